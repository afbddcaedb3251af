"""Where each direction lies on the image of a beam."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import UnitBase

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.units import parse_unit
from instrusim.readers.fits_headers import image_wcs
from instrusim.readers.reading import Reading

# From direction cosines east and north to an image's column and row, counted from 0.
Projection = Callable[[Floats, Floats], tuple[Floats, Floats]]

_EASTWARD, _NORTHWARD = r"l|east|ra|xi", r"m|north|dec|eta"
_AZIMUTH, _ELEVATION = r"az\w*|xel", r"el\w*|alt\w*"
_OPPOSITES = {"west": "east", "south": "north"}


def even_grid(shape: tuple[int, ...], east_step: float, north_step: float) -> Projection:
    """That of an image centred on the beam's axis, with these steps in radians between columns and between rows."""
    return partial(_on_even_grid, (shape[1] - 1) / 2, (shape[0] - 1) / 2, east_step, north_step)


def image_projection(
    header: Any, shape: tuple[int, ...], pixel: float | None, unit: UnitBase | None, east: str | None, reading: Reading
) -> tuple[Projection, str]:
    """Where each direction is on the image, and the kind of its axes in words."""
    if not any(name in header for name in ("CDELT1", "CD1_1", "CD1_2")):
        if pixel is None:
            raise InputError('does not give the size of its pixels. Add a key such as pixel = "1 arcmin".')
        reading.assume("the beam's axis is the middle of the image, and north is up")
        if east is None:
            reading.assume("east is to the left, as on the sky (the key east overrules it)")
        return even_grid(shape, pixel if east == "right" else -pixel, pixel), "bare pixels"
    if pixel is not None:
        raise InputError("gives the size of its pixels. Remove the key pixel.")
    wcs = image_wcs(header)
    if not wcs.has_celestial:
        return _plain_axes(header, wcs, shape, unit, east, reading), "plain axes"
    if unit is not None or east is not None:
        raise InputError("has sky coordinates, which settle the unit and where east is. Remove the keys unit and east.")
    reading.assume("the beam's axis is the reference point, CRVAL")
    return partial(_on_sky_axes, wcs), "sky coordinates"


def _on_even_grid(
    column: float, row: float, east_step: float, north_step: float, east: Floats, north: Floats
) -> tuple[Floats, Floats]:
    return column + east / east_step, row + north / north_step


def _on_sky_axes(wcs: Any, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    from astropy.coordinates import offset_by

    order = [wcs.wcs.lng, wcs.wcs.lat]
    longitude, latitude = wcs.wcs.crval[order] * u.deg
    away = np.arcsin(np.minimum(np.hypot(east, north), 1))
    lon, lat = offset_by(longitude, latitude, np.arctan2(east, north) * u.rad, away * u.rad)
    world = lon.wrap_at(longitude + 180 * u.deg).deg, lat.deg
    return tuple(wcs.wcs_world2pix(world[order[0]], world[order[1]], 0))


def _plain_axes(
    header: Any, wcs: Any, shape: tuple[int, ...], unit: UnitBase | None, east: str | None, reading: Reading
) -> Projection:
    """Axes of offsets, which are zero on the beam's axis."""
    names, directions = zip(*(_name_and_direction(header, axis) for axis in (1, 2)), strict=True)
    _check_even_spacing(header, wcs, shape)
    swapped = bool(re.fullmatch(f"{_NORTHWARD}|{_ELEVATION}|y", names[0]))
    across = names[swapped]
    if "CRPIX1" not in header and "CRVAL1" not in header:
        reading.assume("the beam's axis is the middle of the image")
        wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    rises_to_right = directions[0] * wcs.pixel_scale_matrix[0, 0] > 0

    if re.fullmatch(f"{_EASTWARD}|{_AZIMUTH}", across) and east is not None:
        raise InputError(f'has the axis "{across}", which settles where east is. Remove the key east.')
    if re.fullmatch(_EASTWARD, across):
        sign = 1
    elif re.fullmatch(_AZIMUTH, across):
        reading.assume("the dish's north is towards the zenith, so that its east is towards lower azimuth")
        sign = -1
    elif swapped:
        raise InputError(f'has "{names[0]}" as its first axis. Name the axes NORTH and EAST, or transpose the image.')
    elif east is None and rises_to_right:
        raise InputError(
            "has a first axis that rises to the right, and does not say whether that is east or west. Add the key "
            'east = "right", or "left" if the image shows the beam as it lies on the sky.'
        )
    else:
        if east is None:
            reading.assume("east is to the left, as on the sky (the key east overrules it)")
        sign = 1 if rises_to_right == (east == "right") else -1

    are_cosines = sorted(names) == ["l", "m"] and not (unit or header.get("CUNIT1"))
    radians = [1.0 if are_cosines else _unit_of(header, axis, unit).to(u.rad) for axis in (1, 2)]
    signed = [direction * size for direction, size in zip(directions, radians, strict=True)]
    return partial(_on_plain_axes, wcs, sign, swapped, signed, are_cosines)


def _name_and_direction(header: Any, axis: int) -> tuple[str, int]:
    """What an axis measures, and −1 if it counts that backwards, as -M and WEST do."""
    ctype = str(header.get(f"CTYPE{axis}", "")).strip().lower()
    name = re.sub(r"^[-+]|[-_ ]*(offset|off)?$", "", ctype)
    direction = -1 if ctype.startswith("-") else 1
    return (_OPPOSITES[name], -direction) if name in _OPPOSITES else (name, direction)


def _check_even_spacing(header: Any, wcs: Any, shape: tuple[int, ...]) -> None:
    """MeqTrees may list the offsets along any axis, in cards such as GL1 and GL2, as it does the frequencies."""
    for axis, count in ((1, shape[1]), (2, shape[0])):
        prefix = "G" + str(header.get(f"CTYPE{axis}", "")).strip(" +-").upper()
        listed = [header.get(f"{prefix}{pixel + 1}") for pixel in range(count)]
        if all(isinstance(each, int | float) for each in listed):
            step = wcs.pixel_scale_matrix[axis - 1, axis - 1]
            even = wcs.wcs.crval[axis - 1] + step * (np.arange(count) + 1 - wcs.wcs.crpix[axis - 1])
            if not np.allclose(np.array(listed, float), even, rtol=0, atol=0.01 * abs(step)):
                raise InputError(
                    f"lists offsets in the cards {prefix}n that differ from those of CDELT{axis}. Resample it onto "
                    "an even grid."
                )


def _on_plain_axes(
    wcs: Any, sign: int, swapped: bool, radians: list[float], are_cosines: bool, east: Floats, north: Floats
) -> tuple[Floats, Floats]:
    sine = np.clip(np.hypot(east, north), 1e-12, 1)
    stretch = 1 if are_cosines else np.arcsin(sine) / sine
    first, second = (north, sign * east) if swapped else (sign * east, north)
    return tuple(wcs.wcs_world2pix(first * stretch / radians[0], second * stretch / radians[1], 0))


def _unit_of(header: Any, axis: int, key: UnitBase | None) -> UnitBase:
    spelling = str(header.get(f"CUNIT{axis}", "")).strip()
    if not spelling:
        if key is None:
            raise InputError('does not give the unit of its axes. Add a key such as unit = "arcmin".')
        return key
    stated = parse_unit(spelling.lower())
    if stated is None or not stated.is_equivalent(u.rad):
        raise InputError(f'has CUNIT{axis} = "{spelling}", which is no unit of angle. Correct it.')
    if key is not None and key != stated:
        raise InputError(f'has axes in {stated}, and the key unit says "{key}". Remove the key, or correct the file.')
    return stated
