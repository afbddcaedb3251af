"""The one reader of text tables. It finds the cells and their headings; what they mean is for its callers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError, located
from instrusim.base.text import read_text
from instrusim.base.types import Floats
from instrusim.readers.text.headings import COMMENT, TRAILING_COMMENT, find_header, split_cells, split_unit, uncommented
from instrusim.readers.text.numerals import decimal_mark, is_number, sexagesimal, to_number

_DELIMITERS = (";", "\t", "|", ",", " ")
_RULE = re.compile(r"[-=_+|:;~\s]{3,}|[-\",;\s]*---[-\",;\s]*|```\w*")
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_INDEX_HEADINGS = ("", "index", "row", "unnamed: 0")
_LINES_SAMPLED = 50


@frozen(eq=False)
class TextTable:
    """The headings as `written` have any unit split off into `units`. `notes` are the titles and the comments.

    `commented_header` says that the headings come from a comment, which might be mere prose. `passed_over` names
    the empty columns and the row index, which are not among the cells. `lines` number the rows in the file, and
    `counted_in` says what they count.
    """

    written: tuple[str, ...]
    units: tuple[str, ...]
    rows: Sequence[Sequence[str]]
    lines: list[int]
    notes: list[str]
    mark: str
    commented_header: bool = False
    passed_over: tuple[str, ...] = ()
    counted_in: str = "line"

    @property
    def headings(self) -> tuple[str, ...]:
        """In lower case. A table without a header has none."""
        return tuple(heading.lower() for heading in self.written)

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @property
    def numeric(self) -> list[int]:
        return _numeric_columns(self.rows)

    @property
    def labels(self) -> list[str]:
        """Each heading with its unit, as in `east [cm]`."""
        pairs = zip(self.written, self.units, strict=False)
        return [f"{heading} [{unit}]" if unit else heading for heading, unit in pairs]

    def renamed(self, columns: Sequence[str] | None) -> "TextTable":
        """The table under the headings of the key `columns`. A column keeps its unit unless the key gives one."""
        if columns is None:
            return self
        if len(columns) != self.width:
            raise InputError(
                f"has {self.width} columns, and the key columns names {len(columns)}. Name each, in order."
            )
        names, units = zip(*map(split_unit, columns), strict=True)
        kept = tuple(new or old for new, old in zip(units, self.units, strict=True))
        return evolve(self, written=names, units=kept, commented_header=False)

    def unused(self, used: Collection[int]) -> list[str]:
        """The other columns, by heading or else by number."""
        names = [name if name.strip("-") else "" for name in self.written or [""] * self.width]
        others = [name or str(column + 1) for column, name in enumerate(names) if column not in used]
        return [*others, *self.passed_over]

    def place(self, row: int) -> str:
        """Where a row is in the file, such as "line 7"."""
        return f"{self.counted_in} {self.lines[row]}"

    def description(self, column: int) -> str:
        """What the file says of one column. Plain text says nothing."""
        return ""

    def numbers(self, column: int, empty: float | None = None) -> Floats:
        """A column's values. `empty` stands for a cell that is declared to have none, which plain text cannot do."""
        values = [to_number(row[column], self.mark) for row in self.rows]
        for index, (value, row) in enumerate(zip(values, self.rows, strict=True)):
            if value is None or not np.isfinite(value):
                found = f'"{row[column]}"' if row[column] else "an empty cell"
                raise InputError(
                    f"{self.place(index)} has {found} where a finite number should be. Correct or remove it."
                )
        return np.array(values)


def read_table(path: Path, knows: Callable[[str], object] = bool) -> TextTable:
    """The table in a file. `knows` is true of the headings that the caller looks for, and helps to find them."""
    text = read_text(path)
    with located(source=str(path)):
        return parse_table(text, knows)


def parse_table(text: str, knows: Callable[[str], object] = bool) -> TextTable:
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "")
    lines = [(number, line) for number, line in enumerate(plain.split("\n"), 1) if not _is_blank(line)]
    body = [(number, line) for number, line in lines if not COMMENT.match(line.lstrip())]
    bare = [TRAILING_COMMENT.sub("", line) for _, line in body]
    delimiter = _delimiter(bare[-_LINES_SAMPLED:])
    rows = [split_cells(line, delimiter) for line in bare]
    start = _first_data_row(rows)
    rows, numbers = rows[start:], [number for number, _ in body[start:]]
    if _SUMMARIES & {cell.lower().rstrip(":") for cell in rows[-1]}:
        raise InputError(f"line {numbers[-1]} sums up the others, and is not one of them. Remove it.")
    width = _width(rows, numbers, delimiter)
    rows = [[*row, *[""] * width][:width] for row in rows]

    above = [line for number, line in lines if number < numbers[0]]
    headings, units, header = find_header(above, delimiter, width, _numeric_columns(rows, _is_value), knows)
    _check_nothing_is_skipped(body[:start], header, delimiter)
    if text.lstrip().startswith("# %ECSV"):
        units = _ecsv_units(text)
    # Empty columns and a leading row index are a spreadsheet's, not the user's.
    kept = [column for column in range(width) if any(row[column] for row in rows)]
    if headings and headings[kept[0]].lower() in _INDEX_HEADINGS and all(row[kept[0]].isdecimal() for row in rows):
        kept = kept[1:]
    if not kept:
        raise InputError("has no table of numbers in it.")
    passed_over = tuple(name for column, name in enumerate(headings) if name and column not in kept)
    rows = [[row[column] for column in kept] for row in rows]
    return TextTable(
        written=tuple(headings[column] for column in kept) if headings else (),
        units=tuple(units[column] if column < len(units) else "" for column in kept),
        rows=rows,
        lines=numbers,
        notes=[uncommented(line) for line in above],
        mark=decimal_mark((row[column] for column in _numeric_columns(rows) for row in rows), delimiter),
        commented_header=bool(COMMENT.match(header.lstrip())),
        passed_over=passed_over,
    )


def _check_nothing_is_skipped(titles: list[tuple[int, str]], header: str, delimiter: str) -> None:
    """Titles stand above the header. A line below it that has a number in it is a damaged first row."""
    texts = [line for _, line in titles]
    for number, line in titles[texts.index(header) + 1 :] if header in texts else ():
        if any(map(_is_value, split_cells(line, delimiter))):
            raise InputError(f'line {number}, "{line.strip()[:60]}", is not a whole row. Correct or remove it.')


def _is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"') or bool(_RULE.fullmatch(line))


def _is_value(cell: str) -> bool:
    return is_number(cell) or sexagesimal(cell) is not None


def _delimiter(lines: Sequence[str]) -> str:
    """The one that leaves the most of the text in cells that are numbers."""

    def merit(delimiter: str) -> int:
        rows = [split_cells(line, delimiter) for line in lines]
        values = (cell for row in rows if len(row) > 1 for cell in row if _is_value(cell))
        # In "5, 0.8" the comma parts the cells, though "5," could be a number.
        return sum(len(cell.rstrip(",")) + 1 for cell in values)

    return max(_DELIMITERS, key=merit)


def _numeric_columns(rows: Sequence[Sequence[str]], counts_as: Callable[[str], bool] = is_number) -> list[int]:
    sample = rows[-_LINES_SAMPLED:]
    counts = Counter(column for row in sample for column, cell in enumerate(row) if counts_as(cell))
    return sorted(column for column, count in counts.items() if 2 * count >= len(sample))


def _first_data_row(rows: list[list[str]]) -> int:
    """A row with a slip in it still counts as data, so that it is reported and not skipped as a title."""
    numeric = _numeric_columns([row for row in rows if any(map(_is_value, row))], _is_value)
    for index, row in enumerate(rows):
        found = sum(_is_value(row[column]) for column in numeric if column < len(row))
        numbered_headings = len(row) > 2 and row == ["", *map(str, range(len(row) - 1))]
        if found and (2 * found >= len(numeric) or all(map(is_number, row))) and not numbered_headings:
            return index
    raise InputError("has no table of numbers in it. It needs two or more columns.")


def _width(rows: list[list[str]], numbers: list[int], delimiter: str) -> int:
    def filled(row: list[str]) -> int:
        return max((column + 1 for column, cell in enumerate(row) if cell), default=0)

    width = Counter(map(len, rows)).most_common(1)[0][0]
    for row, number in zip(rows, numbers, strict=True):
        if filled(row) > width or (len(row) < width and (delimiter == " " or len(row) < filled(rows[0]))):
            raise InputError(f"line {number} has {len(row)} cells, and most lines have {width}. Correct or remove it.")
    return width


def _ecsv_units(text: str) -> list[str]:
    from astropy.table import meta

    try:
        header = meta.get_header_from_yaml([line[2:] for line in text.strip().split("\n")[1:] if line.startswith("# ")])
        return [str(column.get("unit") or "") for column in header["datatype"]]
    except Exception as error:
        raise InputError("has an ECSV header that cannot be read. Write it again, or remove the header.") from error
