"""OSKAR's sky models, with fixed columns or with a `Format =` line as in LOFAR's. Each becomes a table with units."""

import re
from pathlib import Path

from instrusim.base.errors import InputError
from instrusim.readers.catalogues.columns import understood
from instrusim.readers.reading import Reading
from instrusim.readers.text.numerals import to_number
from instrusim.readers.text.tables import TextTable

# A named column's unit holds for plain numbers only: a cell may be sexagesimal, or end in "deg" or "rad".
RADIANS_UNLESS_STATED, DEGREES_UNLESS_STATED = "rad unless stated", "deg unless stated"

_FIXED = (
    *("RA", "Dec", "I", "Q", "U", "V", "ReferenceFrequency", "SpectralIndex"),
    *("RotationMeasure", "MajorAxis", "MinorAxis", "Orientation"),
)
_FIXED_UNITS = ("deg", "deg", "Jy", "Jy", "Jy", "Jy", "Hz", "", "rad/m2", "arcsec", "arcsec", "deg")
_NAMED_UNITS = {
    **dict.fromkeys(("ra", "dec"), RADIANS_UNLESS_STATED),
    **dict.fromkeys(("flux", "q", "u"), "Jy"),
    **{"frequency": "Hz", "angle": "deg", "rotation_measure": "rad/m2", "size": "arcsec"},
}
_FORMAT_LINE = re.compile(r"[#\s]*(?:format\s*=(?P<after>.*)|(?P<before>.*)=\s*format\s*)", re.I)
_FIELD = re.compile(r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|[^\s,])+|,""")
_LOWEST_FREQUENCY = 1e6  # Hz


def fixed_sky_model(text: str, path: Path) -> TextTable | None:
    """The table, if the file is marked as OSKAR's, or has frequencies in Hz where OSKAR has them. Otherwise None."""
    lines = _data_lines(text)
    rows = [line.replace(",", " ").split() for line in lines.values()]
    if not rows or any(len(row) not in (*range(3, 10), 11, 12) for row in rows):
        return None
    if any(to_number(cell, ".") is None for row in rows for cell in row):
        return None
    frequencies = [to_number(row[6], ".") or 0 for row in rows if len(row) > 6]
    in_hertz = any(frequencies) and all(each == 0 or each >= _LOWEST_FREQUENCY for each in frequencies)
    marked = ".osm" in path.name.lower() or re.search(r"oskar|#\s*number of sources", text, re.I)
    if not (marked or in_hertz or all(len(row) == 12 and not any(frequencies) for row in rows)):
        return None
    # Eleven columns are the older form, which has no rotation measure. What a row leaves out is zero.
    rows = [[*row[:8], "0", *row[8:]] if len(row) == 11 else row for row in rows]
    width = max(map(len, rows))
    rows = [[*row, *["0"] * (width - len(row))] for row in rows]
    return TextTable(_FIXED[:width], _FIXED_UNITS[:width], rows, list(lines), [], ".")


def named_sky_model(text: str, reading: Reading) -> TextTable | None:
    """The table, if the file has a `Format =` line that names RA and declination. Otherwise None."""
    formats = (match for line in text.split("\n") if "=" in line and (match := _FORMAT_LINE.fullmatch(line)))
    for match in formats:
        listed = (match["after"] or match["before"] or "").strip()
        listed = re.sub(r"\s*=\s*", "=", listed[1:-1] if listed.startswith("(") else listed)
        fields = [field.partition("=") for field in _fields(re.sub(r"\s+(?=\[)", "", listed)) if field]
        labels = [_with_unit(name) for name, _, _ in fields]
        meanings = [found.meaning if (found := understood(name)) else "" for name, _ in labels]
        if {"ra", "dec"} <= set(meanings):
            break
    else:
        return None
    defaults = [default.strip("'\"") for _, _, default in fields]
    rows = {}
    for number, line in _data_lines(text).items():
        if not _FORMAT_LINE.fullmatch(line):
            cells = [cell.strip("'\"") for cell in _fields(line)]
            if any(cells[len(labels) :]):
                raise InputError(f"line {number} has more cells than the {len(labels)} of the Format line. Correct it.")
            cells += [""] * (len(labels) - len(cells))
            if "flux" in meanings and not cells[0] and not cells[meanings.index("flux")] and len(labels) > 3:
                reading.leave("patch line", [number])  # it gives the centre of a group of sources
            else:
                rows[number] = [cell or default for cell, default in zip(cells, defaults, strict=False)]
    if "spectral_index" in meanings and "frequency" not in meanings:
        reading.assume("the spectral indices apply, though OSKAR ignores them without a reference frequency")
    names, units = zip(*labels, strict=True)
    for row in rows.values():
        for column, meaning in enumerate(meanings):
            if meaning == "spectral_index":
                row[column] = f"[{row[column].strip('[] ')}]"  # the terms of a polynomial
            elif meaning not in ("ra", "dec", "flux", "logarithmic", ""):
                row[column] = row[column] or "0"
    return TextTable(names, units, list(rows.values()), list(rows), [], ".")


def _data_lines(text: str) -> dict[int, str]:
    bare = (line.partition("#")[0].strip() for line in text.split("\n"))
    return {number: line for number, line in enumerate(bare, 1) if line}


def _fields(line: str) -> list[str]:
    """Fields are parted by spaces or commas, and two commas in a row leave one empty."""
    fields, after_comma = [], True
    for token in _FIELD.findall(line):
        if token != ",":
            fields.append(token)
        elif after_comma:
            fields.append("")
        after_comma = token == ","
    return fields


def _with_unit(name: str) -> tuple[str, str]:
    """A field's name, and the unit that the format gives it unless the name has its own."""
    if name.lower() in ("rad", "decd"):
        return name[:-1], DEGREES_UNLESS_STATED
    found = understood(name)
    if found and found.meaning in ("ra", "dec") and found.unit == "deg":
        return found.meaning, DEGREES_UNLESS_STATED
    if in_megahertz := re.fullmatch(r"(fint|int_flux_?)(\d+)", name, re.I):
        return f"{in_megahertz[1]} {int(in_megahertz[2])} MHz", "Jy"
    return name, "" if found is None or found.unit else _NAMED_UNITS.get(found.meaning, "")
