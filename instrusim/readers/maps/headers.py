"""What a sky file's header says of its unit, frequency, coordinates and sign of U, unless the keys overrule it."""

import re
import unicodedata
from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.physics import intensity_per_microkelvin, rayleigh_jeans_to_cmb
from instrusim.base.types import Floats, Mask
from instrusim.readers.maps.keys import SkyMap
from instrusim.readers.reading import Reading

_THERMODYNAMIC, _RAYLEIGH_JEANS = "cmb|thermodynamic|thermo", "rj|rayleighjeans|antenna|ant|brightness|tb|b"
_TEMPERATURE = re.compile(rf"(n|u|mu|micro|m|milli|)k(?:elvin)?({_THERMODYNAMIC}|{_RAYLEIGH_JEANS}|)")
_IN_MICROKELVIN = {"n": 1e-3, "u": 1.0, "mu": 1.0, "micro": 1.0, "m": 1e3, "milli": 1e3, "": 1e6}
# Capitals do not tell MJy from mJy, so JY is read only without a prefix.
_FLUX_PER_AREA = re.compile(r"(?:([Mkmu]?)[Jj]y|JY)/?(?i:(sr|pixel|pix|beam))(?:-1)?")
_IN_JANSKY = {"M": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6}
_UNIT_CURE = 'Add the key unit, such as "uK_CMB", "K_RJ" or "MJy/sr".'

_FREQUENCY_WORDS = ("FREQ", "FREQUENCY", "FREQUENC", "NU_REF", "REF_FREQ", "REFFREQ", "RESTFRQ", "RESTFREQ")
_IN_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_IN_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}
_FREQUENCY_CURE = 'Add the key frequency, such as "95 GHz".'

_SYSTEMS = {
    "equatorial": r"C|Q|EQ|EQU|EQUATORIAL|CEL|CELESTIAL|ICRS|FK5|J2000",
    "galactic": r"G|GAL|GALACTIC",
    "ecliptic": r"E|ECL|ECLIPTIC",
}
# HEALPix marks a missing pixel with −1.6375e30.
_UNSEEN = 1e29


class MapHeader:
    """The header of one HDU, and behind it the primary header. Assumptions are noted in `reading`."""

    def __init__(self, keys: SkyMap, hdus: Any, number: int, reading: Reading) -> None:
        self._keys, self._reading = keys, reading
        self._headers = hdus[number].header, hdus[0].header

    def text(self, *words: str) -> str:
        """The value of the first of these keywords that is there, or ""."""
        return self._card(*words)[1]

    def missing(self, values: Floats, null: float | None = None) -> Mask:
        """Where values are not finite, UNSEEN, BAD_DATA or `null`."""
        missing = ~(np.abs(values) < _UNSEEN)
        if stated := self.text("BAD_DATA"):
            # The data may be in single precision, and the header is not.
            missing |= np.isclose(values, float(stated), rtol=1e-6, atol=0)
        return missing if null is None else missing | (values == null)

    def to_microkelvin(self, stated: str | None, axis_hertz: float | None = None) -> tuple[float, bool, str]:
        """The factor to thermodynamic µK, whether it gives µK sr in a pixel instead, and the unit as understood."""
        spelling = (self._keys.unit or stated or self.text("BUNIT")).strip()
        if not spelling:
            raise InputError(f"states no unit. {_UNIT_CURE}")
        standard = unicodedata.normalize("NFKC", spelling).replace("μ", "u")
        plain = re.sub(r"[\s_,.(){}\[\]^*]|(?<=[a-z])-(?!1)", "", standard)
        if (match := _TEMPERATURE.fullmatch(plain.lower())) and not plain.startswith("MK"):
            scale = _IN_MICROKELVIN[match[1]]
            if not self._is_rayleigh_jeans(match[2], spelling):
                return scale, False, f"{spelling} (thermodynamic)"
            # Radio surveys are in this unit too, and 408 is more likely to be MHz than GHz.
            hertz = self._hertz(axis_hertz, most_gigahertz=400)
            return scale * float(rayleigh_jeans_to_cmb(hertz)), False, f"{spelling} (Rayleigh–Jeans) {_at(hertz)}"

        if match := _FLUX_PER_AREA.fullmatch(plain):
            scale, area = _IN_JANSKY[match[1] or ""], match[2].lower()
        elif (unit := u.Unit(standard, parse_strict="silent")).is_equivalent(u.Jy / u.sr):
            scale, area = float(unit.to(u.Jy / u.sr)), "sr"
        else:
            raise InputError(f'has the unit "{spelling}", which is unknown or ambiguous. {_UNIT_CURE}')
        if area == "beam":
            scale /= self._beam_area()
        hertz = self._hertz(axis_hertz, most_gigahertz=1000)
        return scale / float(intensity_per_microkelvin(hertz)), area.startswith("pix"), f"{spelling} {_at(hertz)}"

    def system(self) -> str:
        """The coordinates of a HEALPix map or of a_ℓm."""
        if self._keys.coordinates:
            return self._keys.coordinates
        cure = 'Add the key coordinates: "equatorial" (ICRS), "galactic" or "ecliptic".'
        word, stated, _ = self._card("COORDSYS", "COORDTYP", "SKYCOORD", "COORD")
        if not stated:
            self._reading.assume("equatorial coordinates (the key coordinates overrules it)")
            return "equatorial"
        system = next((name for name, words in _SYSTEMS.items() if re.fullmatch(words, stated.upper())), None)
        if system is None:
            raise InputError(f'has {word} = "{stated}", which is unknown. {cure}')
        if system != "galactic" and not re.fullmatch(r"(J?2000(\.0*)?)?", equinox := self.text("EQUINOX")):
            raise InputError(
                f"has EQUINOX = {equinox}, and only J2000 is read. Rotate the map. Or if it is wrong: {cure}"
            )
        return system

    def convention(self, usual: str) -> str:
        """The sign of U: "iau" or "cosmo"."""
        if self._keys.polarization:
            return self._keys.polarization
        word, stated, _ = self._card("POLCCONV", "POLCONV", "POL_CONV")
        if not stated:
            self._reading.assume(f"the {usual.upper()} sign of U (the key polarization overrules it)")
            return usual
        if stated.lower() not in ("iau", "cosmo", "healpix"):
            raise InputError(f'has {word} = "{stated}". Add the key polarization: "iau" or "cosmo".')
        return "iau" if stated.lower() == "iau" else "cosmo"

    def _card(self, *words: str) -> tuple[str, str, str]:
        """Keyword, value and comment."""
        for header in self._headers:
            for word in words:
                if header.get(word) is not None and (value := str(header[word]).strip()):
                    return word, value, header.comments[word]
        return "", "", ""

    def _is_rayleigh_jeans(self, suffix: str, spelling: str) -> bool:
        stated = self.text("TEMPTYPE")
        kind = suffix or re.sub(r"[^a-z]|temperature", "", stated.lower())
        if not kind:
            self._reading.assume(f'{spelling} is thermodynamic (the key unit, such as "K_RJ", overrules it)')
        elif not re.fullmatch(f"{_THERMODYNAMIC}|{_RAYLEIGH_JEANS}", kind):
            raise InputError(f'has TEMPTYPE = "{stated}", which is unknown. {_UNIT_CURE}')
        return bool(re.fullmatch(_RAYLEIGH_JEANS, kind))

    def _hertz(self, axis_hertz: float | None, most_gigahertz: float) -> float:
        if self._keys.frequency is not None:
            return float(self._keys.frequency.to_value(u.Hz))
        if axis_hertz is not None:
            if not axis_hertz >= 1e6:
                raise InputError(f"has a frequency axis at {axis_hertz:g} Hz. {_FREQUENCY_CURE}")
            return axis_hertz
        word, stated, comment = self._card(*_FREQUENCY_WORDS)
        if not stated:
            raise InputError(f"has a unit that depends on frequency. {_FREQUENCY_CURE}")
        value, scale = _measure(stated, comment, _IN_HERTZ)
        if scale is None and (value >= 1e7 or 1 <= value <= most_gigahertz):
            scale, unit = (1.0, "Hz") if value >= 1e7 else (1e9, "GHz")
            self._reading.assume(f"{word} = {stated} is in {unit} (the key frequency overrules it)")
        if scale is None or not 1e6 <= value * scale <= 1e13:
            raise InputError(f'has {word} = "{stated}", whose value or unit is not clear. {_FREQUENCY_CURE}')
        return value * scale

    def _beam_area(self) -> float:
        """Of a Gaussian beam, in sr."""
        if self._keys.beam_fwhm is not None:
            major = minor = float(self._keys.beam_fwhm.to_value(u.deg))
        else:
            widths = (_measure(*self._card(word)[1:], _IN_DEGREES) for word in ("BMAJ", "BMIN"))
            major, minor = (value * (scale or 1.0) for value, scale in widths)
        if not (major > 0 and minor > 0):
            raise InputError('is in Jy/beam, and lacks BMAJ or BMIN. Add the key beam_fwhm, such as "2 arcmin".')
        self._reading.assume(f"a Gaussian beam of {60 * major:.4g}′ × {60 * minor:.4g}′, whose smoothing is not undone")
        return float(np.pi / (4 * np.log(2)) * np.radians(major) * np.radians(minor))


def _at(hertz: float) -> str:
    return f"at {hertz / 1e9:.6g} GHz"


def _measure(stated: str, comment: str, units: dict[str, float]) -> tuple[float, float | None]:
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
