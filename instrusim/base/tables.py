"""The one reader of text tables. It finds the cells and their headings; what they mean is for its callers."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, located
from instrusim.base.numerals import decimal_mark, is_number, to_number
from instrusim.base.text import read_text
from instrusim.base.types import Floats

_DELIMITERS = (";", "\t", "|", ",", " ")
# A spreadsheet's errors, such as #DIV/0!, are damaged cells and not comments.
_COMMENT = re.compile(r"""["']?\s*(?:#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)|!|%|//)""")
_RULE = re.compile(r"[-=_+|:~\s]{3,}|```\w*")
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_BRACKETED = re.compile(r"\s*[\[(]([^\])]*)[\])]\s*$")
_INDEX_HEADINGS = ("", "index", "row", "unnamed: 0")
_LINES_SAMPLED = 50


@frozen(eq=False)
class TextTable:
    """The headings as `written` have any unit split off into `units`. `notes` are the titles and the comments."""

    written: tuple[str, ...]
    units: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]
    notes: list[str]
    mark: str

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

    def find(self, *names: str) -> int | None:
        """The column under the first of these headings that the table has."""
        for name in names:
            if self.headings.count(name) > 1:
                raise InputError(f'has two columns called "{name}". Remove or rename one.')
            if name in self.headings:
                return self.headings.index(name)
        return None

    def numbers(self, column: int) -> Floats:
        values = [to_number(row[column], self.mark) for row in self.rows]
        for value, row, line in zip(values, self.rows, self.lines, strict=True):
            if value is None or not np.isfinite(value):
                found = f'"{row[column]}"' if row[column] else "an empty cell"
                raise InputError(f"line {line} has {found} where a finite number should be. Correct or remove it.")
        return np.array(values)


def read_table(path: Path) -> TextTable:
    text = read_text(path)
    with located(source=str(path)):
        return parse_table(text)


def read_columns(path: Path, count: int) -> Floats:
    """A table of just so many columns of numbers, (rows, count)."""
    table = read_table(path)
    with located(source=str(path)):
        if len(table.numeric) != count:
            raise InputError(f"has {len(table.numeric)} columns of numbers. It should have {count}.")
        return np.column_stack([table.numbers(column) for column in table.numeric])


def parse_table(text: str) -> TextTable:
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "")
    lines = [(number, line) for number, line in enumerate(plain.split("\n"), 1) if not _is_blank(line)]
    body = [(number, line) for number, line in lines if not _COMMENT.match(line.lstrip())]
    delimiter = _delimiter([line for _, line in body[-_LINES_SAMPLED:]])
    rows = [_cells(re.sub(r"\s+#[^\"]*$", "", line), delimiter) for _, line in body]
    start = _first_data_row(rows)
    rows, numbers = rows[start:], [number for number, _ in body[start:]]
    if _SUMMARIES & {cell.lower().rstrip(":") for cell in rows[-1]}:
        raise InputError(f"line {numbers[-1]} sums up the others, and is not one of them. Remove it.")
    width = _width(rows, numbers, delimiter)
    rows = [[*row, *[""] * width][:width] for row in rows]

    above = [line for number, line in lines if number < numbers[0]]
    headings, units = _header(above, delimiter, width)
    if text.lstrip().startswith("# %ECSV"):
        units = _ecsv_units(text)
    # Empty columns and a leading row index are a spreadsheet's, not the user's.
    kept = [column for column in range(width) if any(row[column] for row in rows)]
    if headings and headings[kept[0]].lower() in _INDEX_HEADINGS and all(row[kept[0]].isdecimal() for row in rows):
        kept = kept[1:]
    if not kept:
        raise InputError("has no table of numbers in it.")
    rows = [[row[column] for column in kept] for row in rows]
    return TextTable(
        written=tuple(headings[column] for column in kept) if headings else (),
        units=tuple(units[column] if column < len(units) else "" for column in kept),
        rows=rows,
        lines=numbers,
        notes=[_uncommented(line) for line in above],
        mark=decimal_mark((row[column] for column in _numeric_columns(rows) for row in rows), delimiter),
    )


def _is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"') or bool(_RULE.fullmatch(line))


def _uncommented(line: str) -> str:
    return re.sub(r"""^\s*(["']?)\s*(?:#+|!|%|//)\s*""", r"\1", line)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    elif delimiter == "|":
        line = line.strip().strip("|")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [re.sub(r"^'(.*)'$", r"\1", cell.strip()) for cell in cells]


def _delimiter(lines: Sequence[str]) -> str:
    """The one that leaves the most of the text in cells that are numbers."""

    def merit(delimiter: str) -> int:
        rows = [_cells(line, delimiter) for line in lines]
        return sum(len(cell) + 1 for row in rows if len(row) > 1 for cell in row if is_number(cell))

    return max(_DELIMITERS, key=merit)


def _numeric_columns(rows: Sequence[list[str]]) -> list[int]:
    sample = rows[-_LINES_SAMPLED:]
    counts = Counter(column for row in sample for column, cell in enumerate(row) if is_number(cell))
    return sorted(column for column, count in counts.items() if 2 * count >= len(sample))


def _first_data_row(rows: list[list[str]]) -> int:
    """A row with a slip in it still counts as data, so that it is reported and not skipped as a title."""
    numeric = _numeric_columns([row for row in rows if any(map(is_number, row))])
    for index, row in enumerate(rows):
        found = sum(is_number(row[column]) for column in numeric if column < len(row))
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


def _header(above: list[str], delimiter: str, width: int) -> tuple[tuple[str, ...] | None, list[str]]:
    """The headings and the units, from the nearest line above the data that has a word for each column."""
    units: list[str] = []
    for line in reversed(above):
        cells = _heading_cells(line, delimiter, width)
        if cells is None:
            continue
        if not units and _are_units(cells):
            units = [cell.strip("[]()") for cell in cells]
            continue
        found = [_BRACKETED.search(cell) for cell in cells]
        headings = tuple(_BRACKETED.sub("", cell) for cell in cells)
        return headings, units or [match[1].strip() if match else "" for match in found]
    return None, units


def _heading_cells(line: str, delimiter: str, width: int) -> list[str] | None:
    text = _uncommented(line)
    for splitter in dict.fromkeys((delimiter, ",", " ")):
        # A unit in brackets belongs to the heading before it.
        joined = re.sub(r"(?<=\w)\s+(?=[\[(])", "", text) if splitter == " " else text
        cells = _cells(joined, splitter)
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) == width - 1 > 1 and splitter == delimiter and not _COMMENT.match(line.lstrip()):
            cells = ["", *cells]  # R leaves out the heading of its row names.
        words = [cell for cell in cells if cell]
        if len(cells) == width and len(words) > 1 and (not any(map(is_number, words)) or not cells[0]):
            return cells
    return None


def _are_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if cell not in ("", "-")]
    return all(word[0] in "[(" for word in words) or len(set(words)) == 1


def _ecsv_units(text: str) -> list[str]:
    from astropy.table import meta

    try:
        header = meta.get_header_from_yaml([line[2:] for line in text.strip().split("\n")[1:] if line.startswith("# ")])
        return [str(column.get("unit") or "") for column in header["datatype"]]
    except Exception as error:
        raise InputError("has an ECSV header that cannot be read. Write it again, or remove the header.") from error
