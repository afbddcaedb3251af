"""Computing the paper's items, and setting its values beside ours."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, suggest
from instrusim.campaign.authorship import FIGURE, signed_png
from instrusim.campaign.overwriting import check_outputs
from instrusim.figures.style import png
from instrusim.io.ecsv import records, write_table
from instrusim.paper import ideal_strategy, mosaics, optimal_surveys, single_pointings
from instrusim.running.atomic import atomic
from instrusim.running.progress import track

if TYPE_CHECKING:
    from astropy.table import Table

ITEMS = {
    "fig1": single_pointings.fig1,
    "fig2": single_pointings.fig2,
    "table2": single_pointings.table2,
    "fig3": single_pointings.fig3,
    "fig4": mosaics.fig4,
    "fig5": mosaics.fig5,
    "table3": optimal_surveys.table3,
    "fig6": mosaics.fig6,
    "dasi": single_pointings.dasi,
    "ideal": ideal_strategy.ideal,
}


@frozen(repr=False, eq=False)
class Comparison:
    table: "Table"

    def to_dict(self) -> dict[str, Any]:
        return {"values": records(self.table)}

    def __repr__(self) -> str:
        width = max(map(len, self.table["quantity"]))
        lines = [f"{'':7}{'':{width}}{'paper':>9}{'ours':>9}{'difference':>12}"]
        for item, quantity, paper, ours, difference in self.table.iterrows():
            given, apart = ("", "") if np.isnan(paper) else (f"{paper:.3g}", f"{difference:+.2g}")
            lines.append(f"{item:7}{quantity:{width}}{given:>9}{ours:9.3g}{apart:>12}".rstrip())
        return "\n".join(lines)


def reproduce(items: Sequence[str], folder: Path) -> Comparison:
    """Each item's figure and table are written as soon as it is done."""
    from astropy.table import Table, vstack

    asked = [re.sub(r"[\W_]", "", item.lower()).replace("figure", "fig") for item in items] or list(ITEMS)
    for item in asked:
        if item not in ITEMS:
            raise InputError(f'The paper has no item "{item}". {suggest(item, ITEMS)}')
    figures = {f"{item}.png": FIGURE for item in asked if not item.startswith("table")}
    check_outputs(folder, {f"{item}.ecsv": "instrusim-comparison" for item in asked} | figures)
    stated, tables = tomllib.loads((Path(__file__).parent / "values.toml").read_text("utf-8")), []
    for item in track([item for item in ITEMS if item in asked], "Reproducing the paper"):
        found, paper = ITEMS[item](asked), dict(_flattened(stated.get(item, {})))
        rows = [
            (item, name, paper.get(name, np.nan), ours, ours - paper.get(name, np.nan))
            for name, ours in _flattened(found.values)
        ]
        tables.append(Table(rows=rows, names=("item", "quantity", "paper", "ours", "difference")))
        write_table(tables[-1], folder / f"{item}.ecsv", "instrusim-comparison", 1)
        if found.figure:
            with atomic(folder / f"{item}.png") as scratch:
                scratch.write_bytes(signed_png(png(found.figure, dpi=120)))
    return Comparison(vstack(tables))


def _flattened(values: dict[str, Any]) -> Iterator[tuple[str, float]]:
    for name, value in values.items():
        if np.ndim(value):
            yield from ((f"{name} {index}", float(each)) for index, each in enumerate(value, 1))
        else:
            yield name, float(value)
