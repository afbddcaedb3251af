"""Tables in ECSV, for people and for other programs."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from instrusim.base.atomic import atomic
from instrusim.base.version import package_version
from instrusim.estimators.results import BandPowers

if TYPE_CHECKING:
    from astropy.table import Table


def write_table(table: "Table", path: Path, form: str, version: int, **meta: Any) -> None:
    table = table.copy(copy_data=False)
    table.meta = {"format": form, "format_version": version, "package_version": package_version(), **table.meta, **meta}
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        table.write(file, format="ascii.ecsv")


def write_band_table(result: BandPowers, path: Path) -> None:
    seed = {name: result.provenance[name] for name in ("seed",) if name in result.provenance}
    write_table(result.to_table(), path, "instrusim-band-table", 1, converged=result.converged, **seed)


def records(table: "Table") -> list[dict[str, Any]]:
    """The rows as JSON takes them, with None for what is not finite."""
    columns = [
        [None if isinstance(value, float) and not math.isfinite(value) else value for value in table[name].tolist()]
        for name in table.colnames
    ]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]
