"""The places of a catalogue's sources: offsets in a field, or equatorial or Galactic coordinates turned to ICRS."""

import re
from itertools import product

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.units import parse_unit
from instrusim.readers.catalogues.columns import Columns, Heading
from instrusim.readers.catalogues.declared import DeclaredTable
from instrusim.readers.catalogues.oskar import DEGREES_UNLESS_STATED, RADIANS_UNLESS_STATED
from instrusim.readers.text.comments import mentions
from instrusim.readers.text.numerals import sexagesimal, to_number

# FK5 at J2000 is within 0.03″ of ICRS.
_AS_ICRS = ("", "icrs", "fk5", "j2000", "2000")
# As in FITS, an equinox without a letter is Besselian before this year.
_FIRST_JULIAN_EQUINOX = 1984
# An equinox other than J2000. A number of sources is none.
_YEAR = r"(?!J?2000)[BJ]?(?:18|19|20)\d\d(?!\s+(?:sources|objects|entries|rows))"
_MODERN_FRAME = re.compile(rf"J2000|ICRS|FK5(?!\W+{_YEAR})", re.I)
# Nor is a source's name, such as B1950+08, or the date of a vernal equinox.
_OTHER_EQUINOX = re.compile(
    rf"\b(?:B1950|FK4(?!\W+{_YEAR})|epoch\W+1950|(?:(?<!vernal )equinox|(?:eq_)?FK[45])\W+(?P<year>{_YEAR}))(?![\d+-])",
    re.I,
)
_HOURS = re.compile(r"h|hrs?|hours?|hourangle|h+:?m+:?s+", re.I)
_DEGREES_MINUTES = re.compile(r"d+:?m+:?s+", re.I)


def read_places(columns: Columns) -> tuple[dict[str, Floats], Floats | float]:
    """east, north and perhaps field, or else ra and dec, in radians.

    The second value is the position angle in ICRS of the north of the catalogue's own frame, at each source.
    """
    east, north = columns.find("east"), columns.find("north")
    pair, in_parts = _equatorial_pair(columns), {"rah", "ram", "ded", "dem"} <= set(_part_names(columns))
    # Beside RA and declination, x and y without a unit of angle are a survey's pixels.
    if east and north and (_is_angle(east.unit) or not (pair or in_parts)):
        return _offsets(columns, east, north), 0.0
    if in_parts:
        longitude = np.radians(15 * _from_parts(columns, ("rah", "ram", "ras"), ()))
        latitude = np.radians(_from_parts(columns, ("ded", "dem", "des"), ("de-", "design")))
        frame = _noted_frame(columns, _part_names(columns).index("rah"))
    elif pair:
        longitude, latitude = (_angles(columns, heading) for heading in pair)
        frame = pair[0].frame or pair[1].frame or _noted_frame(columns, pair[0].column)
    elif (first := columns.find("longitude")) and (second := columns.find("latitude")):
        longitude, latitude, frame = _angles(columns, first), _angles(columns, second), "galactic"
    else:
        written, width = ", ".join(columns.table.written), columns.table.width
        has = f"the columns {written}" if written else f"no header with a name for each of its {width} columns"
        raise InputError(
            f"has {has}. It needs east and north, or ra and dec, such as `east [arcmin]`. Name them in a "
            'header, or with the key columns, such as columns = ["ra [deg]", "dec [deg]", "flux [Jy]"].'
        )
    if np.abs(latitude).max() > np.pi / 2 + 1e-12:
        raise InputError("has a declination beyond 90°. Check the columns and their units.")
    if np.abs(longitude).max() > 2 * np.pi + 1e-6:
        raise InputError("has a right ascension beyond 360°, or 24 h. Check the columns and their units.")
    if frame in _AS_ICRS:
        return {"ra": longitude, "dec": latitude}, 0.0
    columns.reading.assume(f"{frame.capitalize()} coordinates, turned to ICRS")
    return _to_icrs(longitude, np.clip(latitude, -np.pi / 2, np.pi / 2), frame)


def _is_angle(spelling: str) -> bool:
    unit = parse_unit(spelling)
    return unit is not None and unit.is_equivalent(u.rad)


def _offsets(columns: Columns, east: Heading, north: Heading) -> dict[str, Floats]:
    places = {"east": columns.values(east, u.rad), "north": columns.values(north, u.rad)}
    if field := columns.find("field"):
        places["field"] = columns.values(field, u.one, "")
        if (places["field"] % 1).any() or places["field"].min() < 0:
            raise InputError("has a field that is not a whole number. Fields are numbered from 0.")
    return places


def _equatorial_pair(columns: Columns) -> tuple[Heading, Heading] | None:
    """RA and declination in one frame. Of several pairs, the first in ICRS is taken."""
    every = list(product(columns.all("ra"), columns.all("dec")))
    pairs = [(ra, dec) for ra, dec in every if ra.frame == dec.frame]
    pairs = pairs or [(ra, dec) for ra, dec in every if not (ra.frame and dec.frame)]
    chosen = min(pairs, key=lambda pair: pair[0].frame not in _AS_ICRS, default=None)
    for heading in chosen or ():
        if columns.table.labels.count(heading.label) > 1:
            raise InputError(f'has two columns called "{heading.label}". Remove or rename one.')
    return chosen


def _part_names(columns: Columns) -> list[str]:
    return [re.sub(r"^dec", "de", re.sub(r"[\s_]", "", heading)) for heading in columns.table.headings]


def _from_parts(columns: Columns, parts: tuple[str, ...], signs: tuple[str, ...]) -> Floats:
    """An angle that is spread over columns such as DE- DEd DEm DEs, in the unit of the first of `parts`."""
    table, names = columns.table, _part_names(columns)
    divisors = {names.index(part): 60**power for power, part in enumerate(parts) if part in names}
    signed = [names.index(name) for name in (parts[0], *signs) if name in names]
    columns.used |= {*divisors, *signed}
    size = np.sum([np.abs(table.numbers(column)) / divisor for column, divisor in divisors.items()], axis=0)
    # The sign is read from the text, since -00 is no negative number.
    negative = [any(row[column].startswith("-") for column in signed) for row in table.rows]
    return np.where(negative, -size, size)


def _noted_frame(columns: Columns, column: int) -> str:
    """The frame that the comments give to the RA in this column. Its own description comes first."""
    description = columns.table.description(column)
    is_described = _OTHER_EQUINOX.search(description) or _MODERN_FRAME.search(description)
    notes = [description] if is_described else columns.table.notes
    other, other_asides = mentions(_OTHER_EQUINOX, notes)
    modern, modern_asides = mentions(_MODERN_FRAME, notes)
    frames = {re.sub(r"^1950$", "b1950", (match["year"] or "1950").lower()) for match in other}
    if len(frames) > 1 or (other and (modern or modern_asides)) or (other_asides and not (other or modern)):
        raise InputError(
            f'has a comment that says "{(other or other_asides)[0].string.strip()}", which leaves the frame in doubt. '
            "Head the columns ra_icrs and dec_icrs, or ra_b1950 and dec_b1950, in the file or in the key columns."
        )
    if not frames:
        columns.reading.assume("places in ICRS")
    return frames.pop() if frames else ""


def _angles(columns: Columns, heading: Heading) -> Floats:
    """In radians. A cell's own unit (20deg, 12h30m) holds before its column's."""
    table, is_ra = columns.table, heading.meaning == "ra"
    columns.used.add(heading.column)
    if isinstance(table, DeclaredTable) and table.holds_numbers(heading.column):
        return table.numbers(heading.column) * _radians_per_unit(columns, heading)
    decimal_unit = None
    angles = []
    for index, row in enumerate(table.rows):
        cell = row[heading.column]
        if parts := sexagesimal(cell):
            value, mark = parts
            in_hours = mark == "h" or (is_ra and mark in ": " and _sexagesimal_ra_is_in_hours(columns, heading))
            angles.append(np.radians(value * (15 if in_hours else 1)))
            continue
        number, own_unit = [*re.split(r"\s*(deg|rad|°)$", cell, flags=re.I), ""][:2]
        decimal = to_number(number, table.mark)
        if decimal is None or not np.isfinite(decimal):
            found = f'"{cell}"' if cell else "an empty cell"
            raise InputError(f"{table.place(index)} has {found} where an angle should be. Correct or remove it.")
        if own_unit:
            angles.append(decimal if own_unit.lower() == "rad" else np.radians(decimal))
        else:
            decimal_unit = decimal_unit or _radians_per_unit(columns, heading)
            angles.append(decimal * decimal_unit)
    return np.array(angles)


def _sexagesimal_ra_is_in_hours(columns: Columns, heading: Heading) -> bool:
    if parse_unit(heading.unit) == u.deg:
        raise InputError(
            f'has sexagesimal values under "{heading.label}", which may be hours or degrees. Head the column '
            "`ra [hms]` or `ra [dms]`, in the file or in the key columns."
        )
    if not heading.unit:
        columns.reading.assume("sexagesimal RA in hours")
    return not _DEGREES_MINUTES.fullmatch(heading.unit)


def _radians_per_unit(columns: Columns, heading: Heading) -> float:
    if heading.unit == DEGREES_UNLESS_STATED:
        return np.pi / 180
    if heading.unit == RADIANS_UNLESS_STATED:
        columns.reading.assume("Ra and Dec in radians, as in OSKAR's named columns (RaD and DecD are in degrees)")
        return 1.0
    if ":" in heading.unit or heading.unit.lower() in ("hms", "dms"):
        raise InputError(f'has plain numbers under "{heading.label}". Write them like 12:30:49.4, or correct the unit.')
    if heading.meaning == "ra" and _HOURS.fullmatch(heading.unit):
        return np.pi / 12
    comment = r"\b(?:ra|dec|coordinates|positions|angles)\b[^\n.;]*?\bin\s+(?:decimal\s+)?(radians|hours)"
    noted = None if heading.unit else re.search(comment, "\n".join(columns.table.notes), re.I)
    if noted and (noted[1].lower() == "radians" or heading.meaning == "ra"):
        raise InputError(
            f'has a comment that says "{noted[0]}". Put the units in the headings, as in `ra [h]` or `ra [rad]`, '
            "in the file or in the key columns."
        )
    return float(columns.unit_of(heading, u.rad, "deg").to(u.rad))


def _to_icrs(longitude: Floats, latitude: Floats, frame: str) -> tuple[dict[str, Floats], Floats]:
    from astropy.coordinates import FK4, FK5, Galactic, SkyCoord

    if frame == "galactic":
        system = Galactic()
    elif frame == "fk4":
        system = FK4()
    elif frame.startswith("b") or (frame.isdecimal() and int(frame) < _FIRST_JULIAN_EQUINOX):
        system = FK4(equinox=f"B{frame.removeprefix('b')}")
    else:
        system = FK5(equinox=f"J{frame.removeprefix('j')}")
    place = SkyCoord(longitude * u.rad, latitude * u.rad, frame=system)
    northwards = place.directional_offset_by(0 * u.deg, 1 * u.arcsec)
    icrs = place.icrs
    return {"ra": icrs.ra.rad, "dec": icrs.dec.rad}, icrs.position_angle(northwards.icrs).rad
