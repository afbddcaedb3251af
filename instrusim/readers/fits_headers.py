"""What the headers of beams and of sky maps share: the WCS, the axes after the first two, and cards with a unit."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.units import parse_unit

FREQUENCY_CARDS = ("FREQ", "FREQUENCY", "FREQUENC", "NU_REF", "REF_FREQ", "REFFREQ", "RESTFRQ", "RESTFREQ")
IN_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
FREQUENCY_CURE = 'Add the key frequency, such as "95 GHz".'
# A key that is within this fraction of the header's value agrees with it.
AGREEMENT = 0.01

# The spectral axes of the FITS standard, and FELO of AIPS.
_SPECTRAL = ("FREQ", "ENER", "WAVN", "VRAD", "WAVE", "VOPT", "ZOPT", "AWAV", "VELO", "BETA", "FELO")


def image_wcs(header: Any, hdus: Any = None) -> Any:
    """The WCS of the first two axes. `hdus` may hold its tables of distortions."""
    from astropy.wcs import WCS, WcsError

    try:
        wcs = WCS(_with_standard_units(header), hdus, naxis=2)
        wcs.wcs.set()
    except WcsError as error:
        cause = " ".join(line for line in str(error).splitlines() if not line.startswith("ERROR")).rstrip(". ")
        raise InputError(f"has a WCS that cannot be used ({cause}). Correct its header.") from error
    return wcs


def further_axes(hdu: Any) -> Iterator[tuple[int, str, Floats]]:
    """For each axis after the first two, its FITS number, its kind and its values. It may be in the header alone."""
    header, lengths = hdu.header, hdu.shape[::-1]
    for axis in range(3, max(len(lengths), 4) + 1):
        if axis <= len(lengths) or f"CTYPE{axis}" in header:
            pixels = np.arange(lengths[axis - 1] if axis <= len(lengths) else 1) + 1.0
            step = header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 1) * header.get(f"PC{axis}_{axis}", 1))
            # Whoever gives CRVAL alone means the first plane, though the standard's default is the one before it.
            reference = header.get(f"CRPIX{axis}", 1 if f"CRVAL{axis}" in header else 0)
            values = header.get(f"CRVAL{axis}", 0) + step * (pixels - reference)
            yield axis, str(header.get(f"CTYPE{axis}", "")).strip().upper(), values


def is_spectral(kind: str) -> bool:
    """Whether an axis of this CTYPE runs over frequencies, velocities or wavelengths."""
    return kind.startswith("FREQ") or kind.partition("-")[0] in _SPECTRAL


def axis_frequencies(header: Any, axis: int, kind: str, values: Floats) -> Floats:
    """The frequency in Hz of each plane along a spectral axis of `further_axes`, or NaN if the header does not tell."""
    unknown = np.full(len(values), np.nan)
    if not kind.startswith("FREQ"):
        return _converted(header, axis, len(values))
    scale = IN_HERTZ.get(str(header.get(f"CUNIT{axis}", "")).strip().lower() or "hz", np.nan)
    # MeqTrees and its successors list the frequencies of planes that are unevenly spaced.
    listed = [header.get(f"GFREQ{plane + 1}") for plane in range(len(values))]
    if any(each is not None for each in listed):
        is_whole = all(isinstance(each, int | float) for each in listed)
        hertz = np.array(listed, float) if is_whole else unknown
        return hertz if hertz.min() >= 1e7 else hertz * scale
    if kind.endswith("-LOG"):
        reference = header.get(f"CRVAL{axis}", 0)
        return reference * np.exp(values / reference - 1) * scale if reference else unknown
    return unknown if kind.endswith("-TAB") else values * scale


def card_frequency(stated: str, comment: str, most_gigahertz: float) -> tuple[float, str]:
    """A card's frequency in Hz, or NaN if it is not clear, and the unit that was assumed if the card has none."""
    value, scale = measure(stated, comment, IN_HERTZ)
    assumed = ""
    if scale is None and value >= 1e7:
        scale, assumed = 1.0, "Hz"
    elif scale is None and 1 <= value <= most_gigahertz:
        scale, assumed = 1e9, "GHz"
    if scale is None or not 1e6 <= value * scale <= 1e13:
        return np.nan, ""
    return value * scale, assumed


def measure(stated: str, comment: str, units: dict[str, float]) -> tuple[float, float | None]:
    """A card's number, or NaN, and the size of the unit that its value or its comment names."""
    names = "|".join(units)
    match = re.fullmatch(rf"\+?(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*({names})?", stated.lower())
    if not match:
        return np.nan, None
    bracketed = re.findall(rf"\[({names})\]", comment.lower())
    found = {match[2]} if match[2] else set(bracketed or re.findall(rf"(?<![a-z])({names})", comment.lower()))
    if len(found) > 1:
        return np.nan, None
    return float(match[1]), units[found.pop()] if found else None


def _with_standard_units(header: Any) -> Any:
    """wcslib refuses DEG, Degrees and KM/S, which older programs write."""
    standard = header.copy()
    for word in header["CUNIT?"]:
        unit = parse_unit(str(header[word]).lower())
        if unit is not None and unit.is_equivalent(("rad", "m/s")):
            standard[word] = unit.to_string().replace(" ", "")
    return standard


def _converted(header: Any, axis: int, count: int) -> Floats:
    """From velocities or wavelengths, by wcslib."""
    from astropy.wcs import WCS

    try:
        spectral = WCS(_with_standard_units(header)).sub([axis])
        spectral.wcs.sptr("FREQ-???")
        return spectral.wcs_pix2world(np.arange(count), 0)[0]
    except ValueError:  # such as velocities without a rest frequency
        return np.full(count, np.nan)
