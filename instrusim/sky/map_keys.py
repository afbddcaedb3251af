"""A sky that is read from a file, and the conventions that its header may leave open."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.keys import choice, flag, path, quantity, text
from instrusim.base.physics import intensity_per_microkelvin, rayleigh_jeans_to_cmb

_TEMPERATURE = re.compile(r"(u|mu|micro|m|milli|)k(?:elvin)?(cmb|thermodynamic|thermo|rj|rayleighjeans|antenna|b|)")
_IN_MICROKELVIN = {"u": 1.0, "mu": 1.0, "micro": 1.0, "m": 1e3, "milli": 1e3, "": 1e6}
_INTENSITY = re.compile(r"([Mm]?)[Jj]y/?(sr|pix|pixel)(?:-1)?")
_UNIT_CURE = 'Add the key unit, such as "uK_CMB", "K_RJ" or "MJy/sr".'
_SYSTEMS = {
    "C": "equatorial",
    "Q": "equatorial",
    "EQ": "equatorial",
    "I": "equatorial",
    "G": "galactic",
    "E": "ecliptic",
}


@frozen(kw_only=True)
class SkyMap:
    """A HEALPix map, a_ℓm or a flat image with a WCS, in FITS. The keys overrule its header."""

    file: Path = path(doc="It holds T, or T, Q and U; or the a_ℓm of T, or of T, E and B.")
    unit: str | None = text(default=None, doc='Such as "K_CMB", "uK", "mK_RJ", "MJy/sr" or "Jy/pixel".')
    frequency: Quantity | None = quantity(
        u.Hz, positive=True, default=None, doc="Where a Rayleigh–Jeans or an intensity map holds. Default: FREQ."
    )
    ordering: str | None = choice("ring", "nested", default=None, doc="Of HEALPix pixels. Default: ORDERING.")
    coordinates: str | None = choice(
        "equatorial", "galactic", "ecliptic", default=None, doc="Default: COORDSYS, or else equatorial."
    )
    polarization: str | None = choice(
        "iau",
        "cosmo",
        default=None,
        doc="The sign of U. Default: POLCCONV, or else cosmo for HEALPix and iau for images.",
    )
    pixel_window: bool = flag(default=False, doc="Whether pixels are means over their areas. That smoothing is undone.")

    def to_microkelvin(self, stated: str | None, header: Any, pixel_area: float) -> tuple[float, str]:
        """The factor to thermodynamic µK, and the unit as it was understood."""
        spelling = (self.unit or stated or "").strip()
        plain = re.sub(r"[\s_,.(){}^*]|(?<=[a-z])-(?!1)", "", unicodedata.normalize("NFKC", spelling).replace("μ", "u"))
        if (match := _TEMPERATURE.fullmatch(plain.lower())) and not plain.startswith("MK"):
            scale, kind = _IN_MICROKELVIN[match[1]], match[2] or str(header.get("TEMPTYPE", "")).lower()
            if kind in ("rj", "rayleighjeans", "antenna", "b"):
                return scale * float(rayleigh_jeans_to_cmb(self._hertz(header))), f"{spelling} (Rayleigh–Jeans)"
            return scale, f"{spelling} (thermodynamic)"
        if match := _INTENSITY.fullmatch(plain):
            scale = {"M": 1e6, "m": 1e-3, "": 1.0}[match[1]] / (1.0 if match[2] == "sr" else pixel_area)
            return scale / float(intensity_per_microkelvin(self._hertz(header))), spelling
        raise InputError(
            f'has the unit "{spelling}", which is unknown. {_UNIT_CURE}'
            if spelling
            else f"states no unit. {_UNIT_CURE}"
        )

    def system(self, header: Any) -> tuple[str, str]:
        """The coordinates, and how to tell of them."""
        stated = str(header.get("COORDSYS", "")).strip().upper()
        if found := self.coordinates or _SYSTEMS.get(stated[:2]) or _SYSTEMS.get(stated[:1]):
            return found, found
        return "equatorial", "equatorial (it does not say)"

    def convention(self, header: Any, usual: str) -> str:
        stated = str(header.get("POLCCONV", header.get("POLCONV", ""))).strip().lower()
        if not self.polarization and stated not in ("", "iau", "cosmo"):
            raise InputError(f'has POLCCONV = "{stated}". Add the key polarization: "iau" or "cosmo".')
        return self.polarization or stated or usual

    def _hertz(self, header: Any) -> float:
        if self.frequency is not None:
            return float(self.frequency.to_value(u.Hz))
        # Headers give Hz or GHz, and seldom say which. No CMB map is below 1 MHz or above 1 PHz.
        match = re.fullmatch(r"\s*(\d[\d.]*(?:e\+?\d+)?)\s*(?:g?hz)?\s*", str(header.get("FREQ", "")).lower())
        if match and (1 <= (value := float(match[1])) <= 1000 or value > 1e8):
            return value if value > 1e8 else value * 1e9
        raise InputError('has a unit that depends on frequency. Add the key frequency, such as "95 GHz".')
