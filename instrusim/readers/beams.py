"""Reading the radial profile of a beam."""

import re
from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import UnitBase

from instrusim.base.errors import InputError, located, warn
from instrusim.base.types import Floats
from instrusim.declarations.units import parse_unit
from instrusim.readers.reading import Reading
from instrusim.readers.text.comments import mentions
from instrusim.readers.text.headings import FREQUENCY, frequencies_in, name_and_unit
from instrusim.readers.text.tables import TextTable, read_table

_ADJECTIVES = r"(?:normali[sz]ed|norm|relative|rel|linear|beam|copol(?:ar)?)*"
_NOUNS = r"(?:pattern|beam|response|linear|norm|normali[sz]ed)*"
# "values" are headings that do not say whether they are of the power or of the field.
_MEANINGS = {
    "angle": r"(?:offaxis|zenith)?(?:angle|theta|θ|offset|radius|r|za|ang|separation)|deg(?:rees)?|arcmin|arcsec|rad",
    "power": rf"{_ADJECTIVES}(?:power|pow|p|intensity|gain|directivity){_NOUNS}",
    "amplitude": rf"{_ADJECTIVES}(?:amplitude|amp|voltage|e?field(?:amplitude)?|e){_NOUNS}",
    "values": rf"{_ADJECTIVES}(?:beam|response|pattern|profile|value|level|magnitude|copol(?:ar)?|a|b|dbi?)",
}
_NOT_A_PROFILE = re.compile(r"err|sigma|phase|cross|x-?pol|freq", re.I)
_DECIBELS = re.compile(r"(?<![a-z])(?:db[im]?|decibels?)(?![a-z])", re.I)
_UNIT_IN_COMMENT = re.compile(
    r"\b(?:angles?|theta|offsets?|radius)\s+(?:(?:is|are)\s+)?(?:in\s+|[\[(])(deg\w*|arc\w+|rad\w*)", re.I
)
_NAME_THEM = 'Name them with the key columns, such as columns = ["angle", "power"].'
_SCALES = 'scale = "power", "amplitude" or "dB"'
# A profile whose stated frequency is further than this from the key's is worth a warning.
_SAME_FREQUENCY = 0.01


def to_power(values: Floats, scale: str) -> Floats:
    """Linear power. A level in dB is the same number for the power and for the field."""
    if scale == "dB":
        return 10 ** ((values - values.max()) / 10)
    return values**2 if scale == "amplitude" else values


def read_beam(
    path: Path, *, frequency: float, unit: UnitBase | None, scale: str | None, columns: Sequence[str] | None
) -> tuple[Floats, Floats]:
    """Rising angles in radians, and the linear power at each. The arguments are the dish's keys; frequency is in Hz."""
    reading = Reading(path)
    with located(source=str(path)):
        table = read_table(path, _meaning).renamed(columns)
        angles, values = _places(table, reading)
        labels = table.labels or [f"[{each}]" if each else "" for each in table.units]
        unit = _angle_unit(labels[angles], table.notes, unit)
        scale = _scale(labels[values], table.notes, scale, reading)
        angle, power = table.numbers(angles) * unit.to(u.rad), to_power(table.numbers(values), scale)
    stated = frequencies_in(labels[values]) or frequencies_in("\n".join(table.notes))
    if stated and not np.isclose(stated, frequency, rtol=_SAME_FREQUENCY).any():
        warn(
            f"{path.name} speaks of {stated[0] / 1e9:g} GHz, but its profile is taken to hold at dish.frequency, "
            f"{frequency / 1e9:g} GHz."
        )
    reading.leave("column", table.unused((angles, values)))
    reading.report(
        f"a beam at {len(angle):,} angles: {unit} from column {angles + 1}, {scale} from column {values + 1}"
    )
    order = np.argsort(angle, kind="stable")
    return angle[order], power[order]


def _meaning(heading: str) -> str | None:
    name = name_and_unit(FREQUENCY.sub("", heading).strip("_ @"))[0]
    return next((meaning for meaning, pattern in _MEANINGS.items() if re.fullmatch(pattern, name)), None)


def _places(table: TextTable, reading: Reading) -> tuple[int, int]:
    """The column of the angles and that of the values."""
    numeric = table.numeric
    meanings = dict(enumerate(map(_meaning, table.labels)))
    angles = [column for column, meaning in meanings.items() if meaning == "angle"]
    values = [column for column, meaning in meanings.items() if meaning == "power"]
    values = values or [column for column, meaning in meanings.items() if meaning in ("amplitude", "values")]
    if {"l", "ell", "multipole"} & set(table.headings):
        raise InputError("holds a beam against the multipole. Give the power against the angle from the axis.")
    if len(angles) == len(values) == 1:
        return angles[0], values[0]
    is_other = any(_NOT_A_PROFILE.search(table.labels[column]) for column in numeric if table.written)
    if len(numeric) != 2 or len(angles) > 1 or len(values) > 1 or is_other:
        names = f" ({', '.join(table.written)})" if table.written else ""
        raise InputError(
            f"has {len(numeric)} columns of numbers{names}. It needs one of angles and one of power. {_NAME_THEM}"
        )
    if not (angles or values):
        reading.assume("the angle comes first (the key columns overrules it)")
    first, second = numeric
    return (second, first) if angles == [second] or values == [first] else (first, second)


def _angle_unit(label: str, notes: list[str], key: UnitBase | None) -> UnitBase:
    name, spelling = name_and_unit(label)
    if not spelling and re.fullmatch(r"deg(rees)?|arcmin|arcsec|rad", name):
        spelling = name
    if not spelling:
        noted = [match[1] for match in mentions(_UNIT_IN_COMMENT, notes)[0]]
        # Comments that disagree settle nothing.
        spelling = noted[0] if len(set(map(parse_unit, noted))) == 1 else ""
    if not spelling:
        if key is None:
            raise InputError('does not give the unit of its angles. Add a key such as unit = "arcmin".')
        return key
    stated = parse_unit(spelling)
    if stated is None or not stated.is_equivalent(u.rad):
        raise InputError(f'has angles in "{spelling}", which is no unit of angle. Correct it, or use the key columns.')
    if key is not None and key != stated:
        raise InputError(f'has angles in {stated}, and the key unit says "{key}". Remove the key, or correct the file.')
    return stated


def _scale(label: str, notes: list[str], key: str | None, reading: Reading) -> str:
    meaning = "amplitude" if re.search(r"\[m?V(/m)?\]", label) else _meaning(label)
    stated = "dB" if _DECIBELS.search(label) else meaning if meaning in ("power", "amplitude") else None
    # A column headed "power" may well be in dB without saying so.
    if key and stated and key != stated and key != "dB":
        raise InputError(
            f'has a column "{label}", and the key scale says "{key}". Remove the key, or correct the file.'
        )
    if key or stated == "dB":
        return key or "dB"
    comments = "\n".join(note for note in notes if not label or label.split(" [")[0] not in note.split())
    hint = re.search(r"\bin\s+(?:db[im]?|decibels)\b|[\[(]dbi?[\])]", comments, re.I)
    if not stated:
        hint = hint or re.search(r"amplitude|voltage|e-?field|field pattern", comments, re.I)
    if hint:
        raise InputError(f'has a comment that says "{hint[0]}". Say what its values are with the key {_SCALES}.')
    if not stated:
        reading.assume("the values are linear power, not the field's amplitude (the key scale overrules it)")
    return stated or "power"
