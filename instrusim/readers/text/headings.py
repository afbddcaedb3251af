"""Finding the header among the lines above a table, and taking a heading apart."""

import csv
import re
from collections.abc import Callable, Sequence

from instrusim.base.errors import InputError
from instrusim.declarations.units import parse_unit
from instrusim.readers.text.numerals import is_number

# A spreadsheet's errors, such as #DIV/0!, are damaged cells and not comments.
_HASH = r"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)"
COMMENT = re.compile(rf"""["']?\s*(?:{_HASH}|!|%|//)""")
TRAILING_COMMENT = re.compile(rf'\s+{_HASH}[^"]*$')
FREQUENCY = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s_-]*([kmgt]?hz)(?![a-z])", re.I)

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_BRACKETED = re.compile(r"\s*[\[(]([^\])]*)[\])]\s*$")
_UNIT_WORD = re.compile(
    r"deg(rees?)?|°|rad(ians?)?|arc(min|sec)|h|hours?|[hd]:?m:?s|[muμ]?jy(/beam)?|[kmg]?hz|[cmk]?m|met(er|re)s"
    r"|ft|feet|dbi?|linear|%|rad/m\^?2|[uμm]?k\^?2",
    re.I,
)
_COLUMN_NOTE = re.compile(r"col(?:umn|\.)?\s*(\d{1,3})\s*[:=-]\s*(\S.*)", re.I)


def uncommented(line: str) -> str:
    return re.sub(r"""^\s*(["']?)\s*(?:#+|!|%|//)\s*""", r"\1", line)


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    elif delimiter == "|":
        line = line.strip().strip("|")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [re.sub(r"^'(.*)'$", r"\1", cell.strip()) for cell in cells]


def split_unit(cell: str) -> tuple[str, str]:
    """A heading such as `east [cm]`, as its name and what its last brackets hold."""
    match = _BRACKETED.search(cell)
    return (cell[: match.start()], match[1].strip()) if match else (cell, "")


def name_and_unit(heading: str) -> tuple[str, str]:
    """The letters and digits of a heading in lower case, and the unit at its end: `East_cm` gives east and cm."""
    name, unit = split_unit(heading)
    suffixed = re.fullmatch(r"(.+?)(?:[\s_]+in)?[\s_/]+([^\s_/]+)", name.strip())
    if suffixed and _UNIT_WORD.fullmatch(suffixed[2]):
        name, unit = suffixed[1], unit or suffixed[2]
    return re.sub(r"[\W_]", "", name.lower()), unit


def frequencies_in(text: str) -> list[float]:
    """The distinct frequencies that a heading or a comment mentions, in Hz."""
    found = (float(value.replace(",", ".")) * _HERTZ[unit.lower()] for value, unit in FREQUENCY.findall(text))
    return list(dict.fromkeys(found))


def find_header(
    above: Sequence[str], delimiter: str, width: int, numeric: Sequence[int], knows: Callable[[str], object]
) -> tuple[list[str], list[str], str]:
    """The headings, their units and the line that they are on. A table without a header has no headings.

    A title or a comment may happen to have a word for each column. So the header is the line with the most
    headings that the caller `knows`, and among equals the nearest to the data.
    """
    candidates: list[tuple[list[str], str]] = []
    units: list[str] = []
    for line in reversed(above):
        cells = _heading_cells(line, delimiter, width)
        if cells and not units and not candidates and _are_units(cells):
            units = [cell.strip("[]()") for cell in cells]
        elif cells:
            candidates.append((cells, line))
        elif not units and not candidates:
            units = _units_of_numbers(line, width, numeric)
    notes = (_COLUMN_NOTE.fullmatch(uncommented(line).strip()) for line in above)
    described = {note[1]: note[2] for note in notes if note}
    if set(described) == {str(column + 1) for column in range(width)}:
        candidates.insert(0, ([described[str(column + 1)] for column in range(width)], "#"))
    if not units and _has_units_below_header(candidates, knows):
        units = candidates.pop(0)[0]
    units = [unit if unit.strip("-") else "" for unit in units] or [""] * width
    if not candidates:
        return [], units, ""
    cells, line = max(candidates, key=lambda candidate: sum(bool(knows(cell)) for cell in candidate[0]))
    names, bracketed = zip(*map(split_unit, cells), strict=True)
    headings = list(names)
    for column, (own, unit) in enumerate(zip(bracketed, units, strict=True)):
        if own and unit and own.lower() != unit.lower():
            if _UNIT_WORD.fullmatch(own):
                raise InputError(f'has the heading "{cells[column]}" over the unit "{unit}". Correct one of them.')
            headings[column] = cells[column]  # its brackets hold something else, as in RA (J2000)
    return headings, [unit or own for unit, own in zip(units, bracketed, strict=True)], line


def _heading_cells(line: str, delimiter: str, width: int) -> list[str] | None:
    text = re.sub(r"^(?:columns?|fields|format)\s*[:=]\s*", "", uncommented(line), flags=re.I)
    # Spaces come last: OSKAR puts commas between its headings, even over columns that are parted by spaces.
    for splitter in dict.fromkeys((delimiter.replace(" ", ","), ",", "\t", " ")):
        if splitter != delimiter != " " and text.endswith(delimiter):
            break  # a title that a spreadsheet has padded with empty cells
        cells = split_cells(_brackets_joined(text) if splitter == " " else text, splitter)
        if splitter == " " and len(cells) > width:
            cells = re.split(r"\s{2,}", text.strip())  # aligned headings of several words
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) == width - 1 > 1 and splitter == delimiter and not COMMENT.match(line.lstrip()):
            if _are_units(cells):
                return None
            cells = ["", *cells]  # R leaves out the heading of its row names.
        words = [cell for cell in cells if cell]
        if len(cells) == width and len(words) > 1 and (not any(map(is_number, words)) or not cells[0]):
            return cells
    return None


def _brackets_joined(text: str) -> str:
    """What is in brackets belongs to the heading before it."""
    unspaced = re.sub(r"[\[(][^\[\]()]*[\])]", lambda match: match[0].replace(" ", ""), text)
    return re.sub(r"(?<=\w)\s+(?=[\[(])|(?<=\))\s+(?=\[)", "", unspaced)


def _are_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if cell.strip("-")]
    return all(word[0] in "[(" or _UNIT_WORD.fullmatch(word) for word in words) or len(set(words)) == 1


def _has_units_below_header(candidates: list[tuple[list[str], str]], knows: Callable[[str], object]) -> bool:
    """Whether the line nearest to the data is a row of units, some of which are rare ones such as s, mag or 10-7W."""
    if len(candidates) < 2:
        return False
    (lower, _), (upper, _) = candidates[:2]
    others = [cell for cell in lower if not _UNIT_WORD.fullmatch(cell)]
    # A unit's symbol may be a heading too: s is the second, or a flux.
    has_headings = any(knows(cell) and parse_unit(cell) is None for cell in others)
    known_above, known_below = (sum(bool(knows(cell)) for cell in set(cells)) for cells in (upper, others))
    return len(others) < len(lower) and not has_headings and known_above > known_below


def _words(line: str) -> list[str]:
    return [word.strip("[]()") for word in re.split(r"[\s,;|]+", uncommented(line).strip()) if word]


def is_row_of_units(line: str) -> bool:
    words = [word for word in _words(line) if word.strip("-")]
    return len(words) > 1 and all(map(_UNIT_WORD.fullmatch, words))


def _units_of_numbers(line: str, width: int, numeric: Sequence[int]) -> list[str]:
    """A row of units that passes over the columns of text. Any other line gives none."""
    if not is_row_of_units(line):
        return []
    words = _words(line)
    if len(words) != len(numeric):
        raise InputError(
            f'has the units "{" ".join(words)}" over {len(numeric)} columns of numbers. '
            "Give one for each column, and - where there is none."
        )
    units = dict(zip(numeric, words, strict=True))
    return [units.get(column, "") for column in range(width)]
