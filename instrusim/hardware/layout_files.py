"""Reading antenna layouts: pyuvsim, CASA, OSKAR and plain tables."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import UnitBase

from instrusim.base.errors import InputError, located, warn
from instrusim.base.tables import TextTable, read_table
from instrusim.base.types import Floats
from instrusim.base.units import parse_unit

_AXES = (("east", "easting", "e", "x"), ("north", "northing", "n", "y"), ("up", "u", "z", "height"))
_EARTH_RADII = (6.3e6, 6.4e6)  # m
# Heights beyond this share of the array's width are worth a warning.
_FLAT = 0.01
_ADD_A_HEADER = "Put a line such as `name east north up` above the columns."


def read_layout(path: Path, *, unit: UnitBase | None = None) -> tuple[Floats, str]:
    """East and north in metres, (n, 2), and a line that says how they were read. `unit` overrules the file's."""
    table = read_table(path)
    with located(source=str(path)):
        columns, spellings = _named_axes(table) or _first_numbers(table)
        units = [unit] * len(columns) if unit else _units(spellings, table.notes)
        places = np.column_stack([table.numbers(c) * each.to(u.m) for c, each in zip(columns, units, strict=True)])
    what = f"east and north in {units[0]} from columns {columns[0] + 1} and {columns[1] + 1}"
    if places.shape[1] == 3:
        if _EARTH_RADII[0] < np.linalg.norm(places.mean(axis=0)) < _EARTH_RADII[1] and not _is_projected(table):
            places, what = _from_geocentric(places), "geocentric X, Y and Z, turned to east and north"
        if np.ptp(places[:, 2]) > _FLAT * np.ptp(places[:, :2], axis=0).max():
            warn(
                f"The heights in {path.name} differ by {np.ptp(places[:, 2]):.3g} m. They are left out: "
                "a platform is flat."
            )
    return places[:, :2], f"Read {path.name} as {len(places)} dishes: {what}."


def _named_axes(table: TextTable) -> tuple[list[int], list[str]] | None:
    """Headings such as E, east [cm] or x_m."""
    split = [re.fullmatch(r"(?:pos_?)?([a-z]+)(?:[_ /]+(\w+))?", heading) for heading in table.headings]
    words = [match[1] if match else "" for match in split]
    found = [next((word for word in names if word in words), None) for names in _AXES]
    if not (found[0] or found[1]):
        return None
    if not (found[0] and found[1]) or any(words.count(word) > 1 for word in found if word):
        raise InputError(f"needs one column for east and one for north. {_ADD_A_HEADER}")
    columns = [words.index(word) for word in found if word]
    suffixes = [match[2] if match and match[2] and parse_unit(match[2]) else "" for match in split]
    return columns, [table.units[column] or suffixes[column] for column in columns]


def _first_numbers(table: TextTable) -> tuple[list[int], list[str]]:
    numeric = table.numeric
    if {"lat", "latitude", "lon", "longitude"} & set(table.headings):
        raise InputError("holds latitudes and longitudes. Give east and north as lengths.")
    if len(numeric) < 2:
        raise InputError("has fewer than two columns of numbers. It needs east and north.")
    first = [row[numeric[0]] for row in table.rows]
    if len(numeric) > 2 and all(cell.isdecimal() for cell in first) and len(set(first)) == len(first):
        raise InputError(f"starts with whole numbers that may be the dishes' numbers or their places. {_ADD_A_HEADER}")
    return numeric[:3], [table.units[column] for column in numeric[:3]]


def _units(spellings: list[str], notes: list[str]) -> list[UnitBase]:
    """A column's own unit, or else another column's, or one in a comment, or the metres of every named format."""
    noted = re.search(r"(?:\bin|units?\s*[:=]?)\s+(mm|cm|km|ft|feet|\w*met(?:er|re)s|inches)\b", "\n".join(notes), re.I)
    usual = next((each for each in spellings if each), noted[1] if noted else "m")
    units = []
    for spelling in (each or usual for each in spellings):
        unit = parse_unit(spelling.lower())
        if unit is None or not unit.is_equivalent(u.m):
            raise InputError(f'has positions in "{spelling}". Use m, cm or mm, or settle it with the key unit.')
        units.append(unit)
    return units


def _is_projected(table: TextTable) -> bool:
    return any(re.search(r"coordsys\s*=\s*(utm|loc)", note, re.I) for note in table.notes)


def _from_geocentric(places: Floats) -> Floats:
    from astropy.coordinates import EarthLocation

    centre = places.mean(axis=0)
    longitude, latitude, _ = EarthLocation.from_geocentric(*centre, unit=u.m).geodetic
    east = np.array([-np.sin(longitude.rad), np.cos(longitude.rad), 0])
    up = np.array([east[1] * np.cos(latitude.rad), -east[0] * np.cos(latitude.rad), np.sin(latitude.rad)])
    return (places - centre) @ np.column_stack([east, np.cross(up, east), up])
