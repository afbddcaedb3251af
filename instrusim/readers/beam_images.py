"""Reading a beam's 2-D pattern from a FITS image."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import UnitBase
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.units import parse_unit
from instrusim.readers.beams import to_power
from instrusim.readers.fits import open_fits
from instrusim.readers.reading import Reading

# From direction cosines east and north to an image's column and row, counted from 0.
Projection = Callable[[Floats, Floats], tuple[Floats, Floats]]

_EASTWARD, _NORTHWARD = r"l|east|ra|xi", r"m|north|dec|eta"
_AZIMUTH, _ELEVATION = r"az\w*|xel", r"el\w*|alt\w*"


@frozen(eq=False)
class Pattern:
    """A power pattern at one frequency in Hz, on pixels of the size `pixel` in radians.

    `power(east, north)` takes direction cosines, and gives NaN where nothing was measured.
    """

    frequency: float
    pixel: float
    power: Callable[[Floats, Floats], Floats]


def image_pattern(image: Floats, project: Projection, frequency: float) -> Pattern:
    """The pattern that interpolates an image of linear power, (rows, columns), whose blank pixels are NaN."""
    small = 1e-6
    columns, rows = project(np.array([0, small, 0]), np.array([0, 0, small]))
    pixels_per_radian = np.array([columns[1:] - columns[0], rows[1:] - rows[0]]) / small
    if not (np.isfinite(pixels_per_radian).all() and np.linalg.det(pixels_per_radian)):
        raise InputError("has axes that do not place its pixels about the beam's axis. Correct its header.")
    pixel = 1 / np.linalg.svd(pixels_per_radian, compute_uv=False).min()
    return Pattern(frequency, float(pixel), partial(_interpolated, image, project))


def even_grid(shape: tuple[int, ...], east_step: float, north_step: float) -> Projection:
    """That of an image centred on the beam's axis, with these steps in radians between columns and between rows."""
    return partial(_on_even_grid, (shape[1] - 1) / 2, (shape[0] - 1) / 2, east_step, north_step)


def is_beamfits(path: Path) -> bool:
    """Whether the file is in pyuvdata's format."""
    with open_fits(path) as hdus:
        first, second = (str(hdus[0].header.get(f"CTYPE{axis}", "")).upper() for axis in (1, 2))
    return first in ("PIX_IND", "ZENX-SIN") or second == "ZENANGLE"


def read_beam_image(
    path: Path,
    *,
    frequency: float | None,
    pixel: float | None,
    unit: UnitBase | None,
    scale: str | None,
    east: str | None,
) -> list[Pattern]:
    """A pattern for each frequency of the file. The arguments are the dish's keys, in Hz and radians."""
    reading = Reading(path)
    with open_fits(path) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and hdu.header.get("NAXIS", 0) >= 2]
        if not images:
            raise InputError('holds no image. For a table of angle and power, use the dish type = "tabulated".')
        reading.leave("extension", [hdu.name or hdus.index(hdu) for hdu in hdus[1:] if hdu is not images[0]])
        header = images[0].header
        planes, frequencies = _planes(header, np.array(images[0].data, float), frequency, reading)
        scale = _scale(header, scale, reading)
        project, axes = _projection(header, planes.shape[1:], pixel, unit, east, reading)
        patterns = [
            image_pattern(_linear(plane, scale), project, hertz)
            for plane, hertz in zip(planes, frequencies, strict=True)
        ]
    gigahertz = ", ".join(f"{hertz / 1e9:g}" for hertz in frequencies)
    reading.report(f"a beam of {planes.shape[2]} × {planes.shape[1]} pixels at {gigahertz} GHz: {scale}, on {axes}")
    return patterns


def _on_even_grid(
    column: float, row: float, east_step: float, north_step: float, east: Floats, north: Floats
) -> tuple[Floats, Floats]:
    return column + east / east_step, row + north / north_step


def _interpolated(image: Floats, project: Projection, east: Floats, north: Floats) -> Floats:
    from scipy.ndimage import map_coordinates

    places = np.nan_to_num(np.array(project(east, north))[::-1], nan=-1)
    measured = map_coordinates(np.isfinite(image).astype(float), places, order=1) > 0.999
    return np.where(measured, map_coordinates(np.nan_to_num(image), places, order=5, mode="mirror"), np.nan)


def _linear(plane: Floats, scale: str) -> Floats:
    # A null is −∞ in dB, and no blank.
    known = np.isfinite(plane) | (np.isneginf(plane) & (scale == "dB"))
    if not np.isfinite(plane).any():
        raise InputError("has an image that is all blank.")
    power = np.full(plane.shape, np.nan)
    power[known] = to_power(plane[known], scale)
    return power


def _planes(header: Any, data: Floats, key: float | None, reading: Reading) -> tuple[Floats, Floats]:
    """The images, (frequencies, rows, columns), and their frequencies in Hz."""
    stated = next((np.array([float(header[name])]) for name in ("FREQ", "RESTFRQ", "RESTFREQ") if name in header), None)
    chosen: list[slice | int] = []
    for axis in range(data.ndim, 2, -1):
        name, count = str(header.get(f"CTYPE{axis}", "")).upper(), header[f"NAXIS{axis}"]
        step = header.get(f"CDELT{axis}", header.get(f"CD{axis}_{axis}", 1))
        values = header.get(f"CRVAL{axis}", 0) + (np.arange(count) + 1 - header.get(f"CRPIX{axis}", 1)) * step
        if name.startswith("FREQ"):
            stated = values * u.Unit(header.get(f"CUNIT{axis}") or "Hz").to(u.Hz)
            chosen.append(slice(None))
        elif count == 1:
            chosen.append(0)
        elif name == "STOKES" and 1 in values:
            reading.leave("Stokes plane", [f"{each:g}" for each in values if each != 1])
            chosen.append(int(np.argmax(values == 1)))
        else:
            raise InputError(f'has {count} planes along axis {axis}, "{name}". Only FREQ, and STOKES with I, are read.')
    if stated is None:
        if key is None:
            raise InputError('does not give its frequency. Add a key such as frequency = "31 GHz".')
        stated = np.array([key])
    elif key is not None and not (len(stated) == 1 and np.isclose(stated[0], key, rtol=0.01)):
        raise InputError(
            f"is for {', '.join(f'{hertz / 1e9:g}' for hertz in stated)} GHz, and the key frequency says "
            f"{key / 1e9:g} GHz. Remove the key, or correct the file."
        )
    return data[tuple(chosen)].reshape(-1, *data.shape[-2:]), stated


def _scale(header: Any, key: str | None, reading: Reading) -> str:
    label = f"{header.get('BUNIT', '')} {header.get('BTYPE', '')}".strip()
    meanings = {"dB": r"\bdb[im]?\b", "amplitude": r"amplitude|voltage|field|\bm?v\b", "power": r"power|intensity|gain"}
    stated = next((scale for scale, words in meanings.items() if re.search(words, label, re.I)), None)
    # "Power" may well be in dB without saying so.
    if key and stated and key != stated and (key, stated) != ("dB", "power"):
        raise InputError(f'holds "{label}", and the key scale says "{key}". Remove the key, or correct the file.')
    if not (key or stated):
        reading.assume("the values are linear power, not the field's amplitude (the key scale overrules it)")
    return key or stated or "power"


def _projection(
    header: Any, shape: tuple[int, ...], pixel: float | None, unit: UnitBase | None, east: str | None, reading: Reading
) -> tuple[Projection, str]:
    """Where each direction is on the image, and the kind of its axes in words."""
    from astropy.wcs import WCS

    if not any(name in header for name in ("CDELT1", "CD1_1", "CD1_2")):
        if pixel is None:
            raise InputError('does not give the size of its pixels. Add a key such as pixel = "1 arcmin".')
        reading.assume("the beam's axis is the middle of the image, and north is up")
        if east is None:
            reading.assume("east is to the left, as on the sky (the key east overrules it)")
        return even_grid(shape, pixel if east == "right" else -pixel, pixel), "bare pixels"
    if pixel is not None:
        raise InputError("gives the size of its pixels. Remove the key pixel.")
    wcs = WCS(header, naxis=2)
    if not wcs.has_celestial:
        return _plain_axes(header, wcs, shape, unit, east, reading), "plain axes"
    if unit is not None or east is not None:
        raise InputError("has sky coordinates, which settle the unit and where east is. Remove the keys unit and east.")
    reading.assume("the beam's axis is the reference point, CRVAL")
    return partial(_on_sky_axes, wcs), "sky coordinates"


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
    names = [re.sub(r"[-_ ]*(offset|off)?$", "", str(header.get(f"CTYPE{axis}", "")).lower()) for axis in (1, 2)]
    swapped = bool(re.fullmatch(f"{_NORTHWARD}|{_ELEVATION}|y", names[0]))
    across = names[swapped]
    if "CRPIX1" not in header and "CRVAL1" not in header:
        reading.assume("the beam's axis is the middle of the image")
        wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    rises_to_right = wcs.pixel_scale_matrix[0, 0] > 0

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
    return partial(_on_plain_axes, wcs, sign, swapped, radians, are_cosines)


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
