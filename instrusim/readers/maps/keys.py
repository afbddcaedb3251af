"""A sky that is read from a file, and the conventions that its header may leave open."""

from os import PathLike
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.declarations.config import build
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choice, flag, integer, key, path, quantity, text
from instrusim.declarations.ranges import FREQUENCIES, WIDTHS
from instrusim.declarations.units import shown


def _extension(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"is {shown(value)}. Give an extension's name in quotes, or its number.")
    return value


@frozen(kw_only=True)
class SkyMap(HasKeys):
    """A HEALPix map, a_ℓm or a flat image with a WCS, in FITS. The keys overrule its header."""

    file: Path = path(doc="It holds T, or T, Q and U; or the a_ℓm of T, or of T, E and B.")
    unit: str | None = text(default=None, doc='Such as "K_CMB", "uK", "mK_RJ", "MJy/sr", "Jy/pixel" or "Jy/beam".')
    frequency: Quantity | None = quantity(
        u.Hz,
        positive=True,
        within=FREQUENCIES,
        default=None,
        doc="Where a Rayleigh–Jeans or an intensity map holds. Default: FREQ.",
    )
    ordering: str | None = choice("ring", "nested", default=None, doc="Of HEALPix pixels. Default: ORDERING.")
    coordinates: str | None = choice(
        "equatorial",
        "galactic",
        "ecliptic",
        default=None,
        doc="The map's coordinate system. Default: COORDSYS or the WCS, or else equatorial.",
    )
    polarization: str | None = choice(
        "iau",
        "cosmo",
        default=None,
        doc="The sign of U. Default: POLCCONV, or else cosmo for HEALPix and iau for images.",
    )
    pixel_window: bool = flag(default=False, doc="Whether pixels are means over their areas. That smoothing is undone.")
    T: str | None = text(
        default=None, doc="The column or image that is T. If any of T, Q and U is given, the others are zero."
    )
    Q: str | None = text(default=None, doc="The column or image that is Q. Default: found by its name.")
    U: str | None = text(default=None, doc="The column or image that is U. Default: found by its name.")
    extension: str | int | None = key(
        _extension, "a name or a number", default=None, doc="The only extension to read. The primary HDU is 0."
    )
    channel: int | None = integer(minimum=0, default=None, doc="The plane of a cube of frequencies, counted from 0.")
    beam_fwhm: Quantity | None = quantity(
        u.rad,
        positive=True,
        within=WIDTHS,
        default=None,
        doc="The beam of a map in Jy/beam. Default: the BEAMS table, or BMAJ and BMIN.",
    )


def to_sky_map(value: Any) -> SkyMap:
    """From a table of keys, or from a path alone."""
    return build(SkyMap, {"file": value} if isinstance(value, str | PathLike) else value)
