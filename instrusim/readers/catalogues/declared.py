"""Tables whose format declares each column's name, unit and empty cells, so that nothing has to be recognized."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Mask
from instrusim.readers.text.tables import TextTable


@frozen(eq=False)
class Column:
    """`values` are floats with NaN for an empty cell, or else text with ""."""

    name: str
    unit: str
    values: Any
    description: str = ""


@frozen(eq=False, kw_only=True)
class DeclaredTable(TextTable):
    """An empty cell is meant here: it says that a value was not measured.

    A survey has hundreds of columns of which few are used, so they stay arrays, and a cell becomes text on demand.
    """

    columns: tuple[Column, ...]

    @classmethod
    def of(
        cls,
        columns: Sequence[Column],
        *,
        lines: Sequence[int] | None = None,
        notes: Sequence[str] = (),
        passed_over: Sequence[str] = (),
    ) -> "DeclaredTable":
        """`lines` are the rows' lines in a text file. Without them, the rows are counted from 1."""
        count = len(columns[0].values)
        return cls(
            written=tuple(column.name for column in columns),
            units=tuple(_plain_unit(column.unit) for column in columns),
            rows=[_Row(columns, row) for row in range(count)],
            lines=list(range(1, count + 1) if lines is None else lines),
            notes=list(notes),
            mark=".",
            passed_over=tuple(passed_over),
            counted_in="row" if lines is None else "line",
            columns=tuple(columns),
        )

    def description(self, column: int) -> str:
        return self.columns[column].description

    def holds_numbers(self, column: int) -> bool:
        return self.columns[column].values.dtype.kind == "f"

    def empty(self, column: int) -> Mask:
        """Which cells of a column have no value."""
        values = self.columns[column].values
        return np.isnan(values) if self.holds_numbers(column) else values == ""

    def numbers(self, column: int, empty: float | None = None) -> Floats:
        values, is_empty = self.columns[column].values, self.empty(column)
        if not self.holds_numbers(column):
            return super().numbers(column)
        faults = np.isinf(values) | (is_empty if empty is None else False)
        if faults.any():
            raise InputError(
                f"{self.place(int(faults.argmax()))} has no finite number under {self.written[column]}. Correct or "
                "remove it."
            )
        return np.where(is_empty, empty or 0.0, values)

    def with_rows(self, kept: Mask) -> "DeclaredTable":
        columns = tuple(evolve(column, values=column.values[kept]) for column in self.columns)
        rows = [_Row(columns, row) for row in range(int(kept.sum()))]
        return evolve(self, columns=columns, rows=rows, lines=np.array(self.lines)[kept].tolist())


def cells_of(values: Any) -> Any:
    """A column of a FITS table or a VOTable as a `Column` holds it, or None if its cells are arrays or objects."""
    if values.ndim > 1:
        return None
    if values.dtype.kind in "fiub":
        return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    cells = np.ma.asarray(values).tolist()
    if not all(cell is None or isinstance(cell, str | bytes) for cell in cells):
        return None
    texts = (cell.decode("utf-8", "replace") if isinstance(cell, bytes) else cell or "" for cell in cells)
    return np.array([text.strip() for text in texts], str)


def _plain_unit(spelling: str) -> str:
    """VizieR quotes "h:m:s", and writes the logarithm of a flux as [mJy]. FITS writes mJy/beam as mJy beam-1."""
    plain = spelling.strip().strip('"').replace(" / ", "/")
    plain = re.sub(r"[ .]beam(?:\*\*|\^)?-1$", "/beam", plain)
    if plain.startswith("["):
        return f"log {plain.strip('[]')}"
    return plain.replace("(", " ").replace(")", "") if plain.strip("-") else ""


class _Row(Sequence[str]):
    __slots__ = ("_columns", "_row")

    def __init__(self, columns: Sequence[Column], row: int) -> None:
        self._columns, self._row = columns, row

    def __len__(self) -> int:
        return len(self._columns)

    def __iter__(self) -> Iterator[str]:
        return (self[column] for column in range(len(self)))

    @overload
    def __getitem__(self, column: int) -> str: ...
    @overload
    def __getitem__(self, column: slice) -> list[str]: ...
    def __getitem__(self, column: int | slice) -> str | list[str]:
        if isinstance(column, slice):
            return list(self)[column]
        cell = str(self._columns[column].values[self._row])
        return "" if cell == "nan" else cell
