"""Reading a beam's 2-D pattern from a FITS image."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.units import UnitBase
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.readers.beam_axes import Projection, image_projection
from instrusim.readers.beams import to_power
from instrusim.readers.cut_beams import CutBeam, without_cut_zeros
from instrusim.readers.fits import open_fits
from instrusim.readers.fits_headers import (
    AGREEMENT,
    FREQUENCY_CARDS,
    axis_frequencies,
    card_frequency,
    further_axes,
    is_spectral,
)
from instrusim.readers.reading import Reading
from instrusim.running.progress import inform

_LOWEST_FREQUENCY, _MOST_GIGAHERTZ = 1e6, 1000
_GIVE_FREQUENCY = 'Add a key such as frequency = "31 GHz".'
# On a STOKES axis these are Q, U, V, RL, LR, XY and YX.
_POLARIZED_CODES = (2, 3, 4, -3, -4, -7, -8)
# The row and column of a direction that the projection cannot place.
_NOWHERE = -1e9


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
    return Pattern(frequency, float(pixel), partial(_interpolated, image, project, frequency))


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
        planes, frequencies = _planes(images[0], hdus[0].header, frequency, reading)
        scale = _scale(header, scale, reading)
        project, axes = image_projection(header, planes.shape[1:], pixel, unit, east, reading)
        patterns = [
            image_pattern(_linear(plane, scale), project, hertz)
            for plane, hertz in zip(planes, frequencies, strict=True)
        ]
    gigahertz = ", ".join(f"{hertz / 1e9:g}" for hertz in frequencies)
    reading.report(f"a beam of {planes.shape[2]} × {planes.shape[1]} pixels at {gigahertz} GHz: {scale}, on {axes}")
    return patterns


def _interpolated(image: Floats, project: Projection, frequency: float, east: Floats, north: Floats) -> Floats:
    places = np.nan_to_num(np.array(project(east, north))[::-1], nan=_NOWHERE)
    image = without_cut_zeros(image)
    cut_beam = CutBeam.of(image)
    if cut_beam is None:
        return _between_pixels(image, places)
    inform(
        f"The measured beam at {frequency / 1e9:g} GHz is cut off at {cut_beam.level:.2g} of its peak. Its main lobe "
        "is continued by a fit, and the sidelobes that were cut off are left out."
    )
    padded, corner = cut_beam.with_margin()
    inside = _between_pixels(padded, places - corner.reshape(2, *[1] * east.ndim))
    return np.where(np.isnan(inside), cut_beam.beyond(places), inside)


def _between_pixels(image: Floats, places: Floats) -> Floats:
    """At rows and columns, (2, ...). It is NaN beside a blank pixel, and outside the image."""
    from scipy.ndimage import map_coordinates

    measured = map_coordinates(np.isfinite(image).astype(float), places, order=1) > 0.999
    return np.where(measured, map_coordinates(np.nan_to_num(image), places, order=5, mode="mirror"), np.nan)


def _linear(plane: Floats, scale: str) -> Floats:
    # A null is −∞ in dB, and no blank.
    known = np.isfinite(plane) | (np.isneginf(plane) & (scale == "dB"))
    power = np.full(plane.shape, np.nan)
    power[known] = to_power(plane[known], scale)
    return power


def _planes(hdu: Any, primary: Any, key: float | None, reading: Reading) -> tuple[Floats, Floats]:
    """The images, (frequencies, rows, columns), and their frequencies in Hz."""
    data = np.array(hdu.data, float)
    stated = None
    chosen: list[slice | int] = []
    for axis, kind, values in further_axes(hdu):
        planes: slice | int = 0
        if is_spectral(kind):
            stated = axis_frequencies(hdu.header, axis, kind, values)
            planes = slice(None)
        elif kind == "STOKES":
            planes = _intensity_plane(values, reading)
        elif len(values) > 1:
            raise InputError(f'has {len(values)} planes along axis {axis}, "{kind}". Only FREQ and STOKES are read.')
        if axis <= data.ndim:
            chosen.insert(0, planes)
    images = data[tuple(chosen)].reshape(-1, *data.shape[-2:])
    if stated is not None and not (stated >= _LOWEST_FREQUENCY).all():
        if len(images) > 1:
            raise InputError(
                "has a spectral axis that does not give each plane a radio frequency. Check its CRVAL, CDELT and "
                "CUNIT, and that any cards GFREQn are there for every plane."
            )
        stated = None
    frequencies = _frequencies(_of_card([hdu.header, primary], key, reading) if stated is None else stated, key)
    # CASA leaves the channels blank that have no data.
    filled = (np.isfinite(images) & (images != 0)).any(axis=(1, 2))
    if not filled.any():
        raise InputError("has an image that is all blank or zero.")
    reading.leave("blank plane", (f"at {hertz / 1e9:g} GHz" for hertz in frequencies[~filled]))
    return images[filled], frequencies[filled]


def _intensity_plane(codes: Floats, reading: Reading) -> int:
    """Which plane of a STOKES axis is the response to unpolarized light."""
    if 1 in codes:
        reading.leave("Stokes plane", [f"{each:g}" for each in codes if each != 1])
        return int(np.argmax(codes == 1))
    if len(codes) > 1 or codes[0] in _POLARIZED_CODES:
        listed = ", ".join(f"{each:g}" for each in codes)
        raise InputError(f"has the STOKES planes {listed}. It needs I, which is 1, or else one feed's plane alone.")
    return 0


def _of_card(headers: list[Any], key: float | None, reading: Reading) -> Floats | None:
    """The one frequency in Hz that a card gives. If its unit is not clear, the key settles it."""
    cards = ((word, header) for header in headers for word in FREQUENCY_CARDS if header.get(word))
    word, header = next(cards, ("", None))
    if header is None:
        return None
    stated = str(header[word]).strip()
    hertz, assumed_unit = card_frequency(stated, header.comments[word], _MOST_GIGAHERTZ)
    if np.isnan(hertz):
        if key is None:
            raise InputError(f'has {word} = "{stated}", whose value or unit is not clear. {_GIVE_FREQUENCY}')
        reading.leave("card", [word])
        return None
    if assumed_unit == "GHz":
        reading.assume(f"{word} = {stated} is in GHz")
    return np.array([hertz])


def _frequencies(stated: Floats | None, key: float | None) -> Floats:
    if stated is None:
        if key is None:
            raise InputError(f"does not give its frequency. {_GIVE_FREQUENCY}")
        return np.array([key])
    if key is not None and not (len(stated) == 1 and np.isclose(stated[0], key, rtol=AGREEMENT)):
        raise InputError(
            f"is for {', '.join(f'{hertz / 1e9:g}' for hertz in stated)} GHz, and the key frequency says "
            f"{key / 1e9:g} GHz. Remove the key, or correct the file."
        )
    return stated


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
