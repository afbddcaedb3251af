"""Numbers as tables spell them: decimal commas, grouped thousands, Fortran exponents and sexagesimals."""

import re
from collections.abc import Iterable

from instrusim.base.errors import InputError

# Fortran drops the letter from an exponent of three digits.
_EXPONENT = r"(?:[ed]([+-]?\d+)|([+-]\d{3}))?"


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d+)"
    return re.compile(rf"([+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)){_EXPONENT}", re.I | re.A)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.I)
# 12:30:49.4, 12h30m49.4s, -30°15.5′ and 12 30 49.4
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?)(?P<whole>\d{1,3})(?P<mark>[:hd° ]) ?(?P<minutes>\d\d?(?:\.\d+)?)"
    r"""(?:[:m′' ] ?(?P<seconds>\d\d?(?:[.,]\d*)?)(?:s|′′|''|")?|[m′'])?""",
    re.I | re.A,
)
# LOFAR's and CASA's declinations, -30.15.02.5
_DOTTED = re.compile(r"([+-]?\d{1,3})\.(\d\d?)\.(\d\d?(?:\.\d*)?)", re.A)


def sexagesimal(cell: str) -> tuple[float, str] | None:
    """The value in units of its first field, and the mark after that field (such as h or :). Otherwise None."""
    if dotted := _DOTTED.fullmatch(cell):
        cell = "{}d{}m{}s".format(*dotted.groups())
    if not (match := _SEXAGESIMAL.fullmatch(cell)):
        return None
    minutes, seconds = float(match["minutes"]), float((match["seconds"] or "0").replace(",", "."))
    if minutes >= 60 or seconds > 60:
        return None
    size = int(match["whole"]) + minutes / 60 + seconds / 3600
    return -size if match["sign"] == "-" else size, match["mark"].lower()


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_PATTERNS.values(), _NOT_FINITE))


def to_number(cell: str, mark: str) -> float | None:
    """The value with this decimal mark, or None."""
    if _NOT_FINITE.fullmatch(cell):
        return float(cell)
    if not (match := _PATTERNS[mark].fullmatch(cell)):
        return None
    digits = re.sub(rf"[^\d{mark}+-]", "", match[1]).replace(",", ".")
    return float(f"{digits}e{match[2] or match[3] or 0}")


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The mark that all of a table's numbers use. One such as 1,234 leaves it open, and the others must settle it."""
    proof: dict[str, str] = {}
    unclear: dict[str, str] = {}
    for cell in cells:
        if "," in cell or ("." in cell and "." not in proof):
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                proof.setdefault(marks[0], cell)
            elif marks:
                unclear.setdefault("," if "," in cell else ".", cell)
    if len(proof) > 1:
        raise InputError(f'has both decimal points ("{proof["."]}") and commas ("{proof[","]}"). Use one kind.')
    if proof:
        return next(iter(proof))
    if "," not in unclear:
        return "."
    if delimiter == ";" and "." not in unclear:
        return ","
    raise InputError(f'has "{unclear[","]}", whose comma may mark decimals or thousands. Use decimal points only.')
