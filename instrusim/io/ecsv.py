"""Tables in ECSV, for people and for other programs."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from instrusim.base.version import package_version
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import atomic

if TYPE_CHECKING:
    from astropy.table import Table


def write_table(table: "Table", path: Path, form: str, version: int, **meta: Any) -> None:
    table = table.copy(copy_data=False)
    table.meta = {"format": form, "format_version": version, "package_version": package_version(), **table.meta, **meta}
    for name in table.colnames:
        column = table[name]
        if column.info.dtype.kind == "U" and not all(map(_is_plain, np.ravel(column).tolist())):
            # ECSV holds a column of objects as JSON, which quotes and escapes any text and reads back exactly.
            table.replace_column(name, column.astype(object))
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        table.write(file, format="ascii.ecsv")


def _is_plain(text: str | None) -> bool:
    """Whether a bare cell would read back as it is, and not as a comment, a gap or a spreadsheet's formula."""
    if text is None:  # masked
        return True
    return bool(text) and text.isprintable() and text == text.strip() and not text.startswith(tuple('#=+-@"'))


def write_band_table(result: BandPowers, path: Path) -> None:
    seed = {name: result.provenance[name] for name in ("seed",) if name in result.provenance}
    pte = {} if result.power is None else {"pte": result.pte}
    write_table(result.to_table(), path, "instrusim-band-table", 2, converged=result.converged, **seed, **pte)


def records(table: "Table") -> list[dict[str, Any]]:
    """The rows as JSON takes them, with None for what is not finite."""
    columns = [
        [None if isinstance(value, float) and not math.isfinite(value) else value for value in table[name].tolist()]
        for name in table.colnames
    ]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]
