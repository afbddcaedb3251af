"""Reading antenna layouts: pyuvsim, CASA, OSKAR and plain tables."""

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
from instrusim.readers.text.headings import name_and_unit
from instrusim.readers.text.tables import TextTable, read_table

# East and north are looked for as a pair, the plainest first: beside x and y, N is the dish's number.
_PAIRS = (("east", "north"), ("e", "n"), ("x", "y"), ("east", "y"), ("x", "north"), ("e", "north"), ("east", "n"))
_HEIGHTS = ("up", "u", "z", "height")
_SYNONYMS = {"easting": "east", "ew": "east", "northing": "north", "ns": "north", "diam": "diameter"}
_AXIS = re.compile(
    r"(?:pos(?:ition)?|ant(?:enna)?|enu|ecef|itrf|local|offset|delta|d(?=[xyz]))?"
    r"(east(?:ing)?|north(?:ing)?|ew|ns|up|height|diam(?:eter)?|[enuxyz])"
    r"(?:pos(?:ition)?|coord(?:inate)?|offset|enu|ecef|itrf|local)?"
)
_NOT_AN_AXIS = re.compile(r"west|south|r|radius|rho|theta|phi|angle|az(imuth)?|id|no|num(ber)?|ant(enna)?|dish")
_UNIT_IN_COMMENT = re.compile(
    r"(?:\bin\s+|\bunits?\s*(?:[:=]|are|is|of)?\s*|[\[(])"
    r"(m|mm|cm|km|ft|feet|\w*met(?:er|re)s?|inch(?:es)?|wavelengths|lambda|ns|nanoseconds)\b",
    re.I,
)
# CASA's header line. Other settings may share it, and words in brackets may explain it.
_COORDSYS = re.compile(r"(?:\w+\s*=\s*\S+\s+)*coordsys\s*=\s*(\w+)\s*(?:[(#].*|\w+\s*=.*|(?P<prose>.+))?", re.I)
_EARTH_RADII = (6.3e6, 6.4e6)  # m
# Heights beyond this share of the array's width are worth a warning.
_FLAT = 0.01
_NAME_THEM = 'Name them in a header, or with the key columns, such as columns = ["name", "east", "north"].'


def read_layout(
    path: Path, *, unit: UnitBase | None = None, columns: Sequence[str] | None = None, on_ground: bool = False
) -> tuple[Floats, str]:
    """East and north in metres, (n, 2), and a line that says how they were read. The keys overrule the file.

    For dishes `on_ground`, the file's heights are a third column if it has any.
    """
    reading = Reading(path)
    with located(source=str(path)):
        table = read_table(path, _axis).renamed(columns)
        axes = _named_axes(table) or _first_numbers(table, reading)
        spellings = [name_and_unit(table.labels[axis])[1] if table.written else table.units[axis] for axis in axes]
        system = _casa_system(table.notes)
        units = _units(spellings, table.notes, unit, bool(system), reading)
        places = np.column_stack([table.numbers(axis) * each.to(u.m) for axis, each in zip(axes, units, strict=True)])
        contents = f"east and north in {units[0]} from columns {axes[0] + 1} and {axes[1] + 1}"
        if _is_geocentric(places, table, system):
            places, contents = _from_geocentric(places), "geocentric X, Y and Z, turned to east and north"
        else:
            axes = axes if on_ground else axes[:2]
            if len(axes) == 3:
                contents += f", and heights from column {axes[2] + 1}"
            if table.written and _axis(table.labels[axes[0]]) == "x":
                reading.assume("x is east and y is north")
            if system == "UTM":
                reading.assume("the north of the UTM grid is true north, from which it may differ by up to 3°")
    reading.leave("column", table.unused(axes))
    if not on_ground and places.shape[1] == 3 and np.ptp(places[:, 2]) > _FLAT * np.ptp(places[:, :2], axis=0).max():
        warn(
            f"The heights in {path.name} differ by {np.ptp(places[:, 2]):.3g} m. They are left out: "
            'a platform is flat. For dishes on their own mounts, set mount = "ground".'
        )
    for column, label in enumerate(table.labels):
        if _axis(label) == "diameter" and len({row[column] for row in table.rows}) > 1:
            warn(
                f"The dishes in {path.name} differ in diameter. That column is not used: they have dish.diameter, "
                "or the kinds that array.dishes gives them."
            )
    return places if on_ground else places[:, :2], reading.line(f"{len(places)} dishes: {contents}")


def _axis(heading: str) -> str:
    """What a heading such as E, east [cm] or pos_x_m measures. Others, such as x_err, give ""."""
    match = _AXIS.fullmatch(name_and_unit(heading)[0])
    return _SYNONYMS.get(match[1], match[1]) if match else ""


def _named_axes(table: TextTable) -> list[int] | None:
    """The columns of east, north and perhaps the height."""
    words = [_axis(label) for label in table.labels]
    pair = next((pair for pair in _PAIRS if set(pair) <= set(words)), None)
    if pair is None and not {word for pair in _PAIRS for word in pair} & set(words):
        return None
    if pair is None or any(words.count(word) > 1 for word in pair):
        raise InputError(f"needs one column for east and one for north, among {', '.join(table.written)}. {_NAME_THEM}")
    heights = ("z", *_HEIGHTS) if pair == ("x", "y") else _HEIGHTS
    height = [word for word in heights if word in words][:1]
    return [words.index(word) for word in (*pair, *height)]


def _first_numbers(table: TextTable, reading: Reading) -> list[int]:
    """A table that does not name its columns starts with east, north and up, as CASA's and OSKAR's do."""
    numeric = table.numeric
    names = [name_and_unit(label)[0] for label in table.labels]
    if {"lat", "latitude", "lon", "long", "longitude"} & set(names):
        raise InputError("holds latitudes and longitudes. Give east and north as lengths.")
    if len(numeric) < 2:
        raise InputError("has fewer than two columns of numbers. It needs east and north.")
    if names and (not table.commented_header or any(_NOT_AN_AXIS.fullmatch(names[each]) for each in numeric[:2])):
        raise InputError(f"has the columns {', '.join(table.written)}, and none is east or north. {_NAME_THEM}")
    for note in table.notes:
        mentioned = [word for word in map(_axis, re.findall(r"\w+", note)) if word in ("east", "north", "x", "y")]
        if mentioned[:2] in (["north", "east"], ["y", "x"]):
            raise InputError(f'has the line "{note.strip()}", which does not fit its columns one to one. {_NAME_THEM}')
    if len(numeric) > 2 and _may_count_dishes(table):
        raise InputError(f"starts with whole numbers that may be the dishes' numbers or their places. {_NAME_THEM}")
    order = ", ".join(("east", "north", "up")[: len(numeric)])
    reading.assume(f"the numbers start with {order} (the key columns overrules it)")
    return numeric[:3]


def _may_count_dishes(table: TextTable) -> bool:
    first, _, third = table.numeric[:3]
    cells = [row[first] for row in table.rows]
    if all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells):
        return True
    # numpy's savetxt writes the numbers 1, 2, 3 as floats.
    numbers = table.numbers(first)
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all() and np.ptp(table.numbers(third)) > 0)


def _casa_system(notes: list[str]) -> str:
    """XYZ, UTM or LOC, as CASA's header line says, or "". A comment that merely mentions a coordsys does not count."""
    found = [match for note in notes if (match := _COORDSYS.fullmatch(note.strip()))]
    headers = [match for match in found if not match["prose"]] or found
    systems = list(dict.fromkeys(match[1].upper()[:3] for match in headers))
    if len(systems) > 1:
        raise InputError(f"has header lines with coordsys={' and coordsys='.join(systems)}. Keep the right one.")
    return systems[0] if systems else ""


def _units(
    spellings: list[str], notes: list[str], key: UnitBase | None, is_casa: bool, reading: Reading
) -> list[UnitBase]:
    """The key, or else a column's own unit, another column's, one in a comment, or the metres of the named formats."""
    statements, asides = mentions(_UNIT_IN_COMMENT, notes)
    stated = [each for each in spellings if each] or [match[1] for match in statements]
    if key is not None:
        if other := next((each for each in stated if parse_unit(each.lower()) != key), None):
            warn(f'{reading.path.name} gives lengths in "{other}". The key unit overrules it with {key}.')
        return [key] * len(spellings)
    if not stated:
        doubts = [match.string.strip() for match in asides if parse_unit(match[1].lower()) != u.m]
        if doubts and not is_casa:
            raise InputError(
                f'has a comment that says "{doubts[0]}", which may not be about its positions. Give their unit with '
                'the key unit, such as unit = "m".'
            )
        reading.assume("lengths in m (the key unit overrules it)")
    elif not any(spellings):
        if len({parse_unit(each.lower()) for each in stated}) > 1:
            raise InputError(f"has comments that speak of {' and '.join(stated)}. Settle it with the key unit.")
        reading.assume(f"lengths in {stated[0]}, as a comment says (the key unit overrules it)")
    units = []
    for spelling in (each or next(iter(stated), "m") for each in spellings):
        unit = parse_unit(spelling.lower())
        if unit is None or not unit.is_equivalent(u.m):
            raise InputError(f'has positions in "{spelling}". Use m, cm or mm, or settle it with the key unit.')
        units.append(unit)
    return units


def _is_geocentric(places: Floats, table: TextTable, system: str) -> bool:
    words = "\n".join([*table.notes, *table.written])
    local_names = {"east", "e"} & set(map(_axis, table.labels))
    if places.shape[1] < 3 or local_names or system in ("UTM", "LOC"):
        return False
    if _EARTH_RADII[0] < np.linalg.norm(places.mean(axis=0)) < _EARTH_RADII[1]:
        # A UTM northing can be as large as the Earth's radius. Its easting is under 1,000 km, and its z is a height.
        easting, _, height = places.mean(axis=0)
        if not system and 0 < easting < 1e6 and abs(height) < 1e4:
            raise InputError(
                'has places that may be geocentric or UTM. Add the header line "# coordsys=XYZ" or "# coordsys=UTM".'
            )
        return True
    if re.search(r"coordsys\s*=\s*xyz|ecef|itrf|geocentric", words, re.I):
        raise InputError(
            "speaks of geocentric axes, but its places are not on the Earth's surface. Add the array's centre to "
            'them. If they are east and north after all, say so with the key columns = ["east", "north", ...].'
        )
    return False


def _from_geocentric(places: Floats) -> Floats:
    from astropy.coordinates import EarthLocation

    centre = places.mean(axis=0)
    longitude, latitude, _ = EarthLocation.from_geocentric(*centre, unit=u.m).geodetic
    east = np.array([-np.sin(longitude.rad), np.cos(longitude.rad), 0])
    up = np.array([east[1] * np.cos(latitude.rad), -east[0] * np.cos(latitude.rad), np.sin(latitude.rad)])
    return (places - centre) @ np.column_stack([east, np.cross(up, east), up])
