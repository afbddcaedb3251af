"""What a sky file's header says of its unit, frequency, coordinates and sign of U, unless the keys overrule it."""

import re
import unicodedata
from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import intensity_per_microkelvin, rayleigh_jeans_to_cmb
from instrusim.base.types import Floats, Mask
from instrusim.declarations.units import parse_unit
from instrusim.readers.fits_headers import (
    AGREEMENT,
    FREQUENCY_CARDS,
    FREQUENCY_CURE,
    IN_HERTZ,
    card_frequency,
    measure,
)
from instrusim.readers.maps.keys import SkyMap
from instrusim.readers.reading import Reading

_THERMODYNAMIC, _RAYLEIGH_JEANS = "cmb|thermodynamic|thermo", "rj|rayleighjeans|antenna|ant|brightness|tb|b"
_TEMPERATURE = re.compile(rf"(n|u|mu|micro|m|milli|)k(?:elvin)?({_THERMODYNAMIC}|{_RAYLEIGH_JEANS}|)")
# A plain K does not say which of the two it is.
_TEMPERATURES = ("K_CMB", "K_RJ", "K")
_IN_MICROKELVIN = {"n": 1e-3, "u": 1.0, "mu": 1.0, "micro": 1.0, "m": 1e3, "milli": 1e3, "": 1e6}
# Capitals do not tell MJy from mJy, so JY is read only without a prefix.
_FLUX_PER_AREA = re.compile(r"(?:([Mkmu]?)[Jj]y|JY)/?(?i:(sr|pixel|pix|beam))(?:-1)?")
_IN_JANSKY = {"M": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6}
_UNIT_CURE = 'Add the key unit, such as "uK_CMB", "K_RJ" or "MJy/sr".'

_IN_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}
_AIPS_BEAM = re.compile(r"AIPS\s+CLEAN\s+BMAJ=\s*(\d\.\d+E[+-]\d+)\s+BMIN=\s*(\d\.\d+E[+-]\d+)")

_SYSTEMS = {
    "equatorial": r"C|Q|EQ|EQU|EQUATORIAL|CEL|CELESTIAL|ICRS|FK5|J2000",
    "galactic": r"G|GAL|GALACTIC",
    "ecliptic": r"E|ECL|ECLIPTIC",
}
# HEALPix marks a missing pixel with −1.6375e30.
_UNSEEN = 1e29


def warn_of_overruling(keys: SkyMap, name: str, stated: str, given: object) -> None:
    """A key may correct a header, but a slip in the key would look the same, so it is never done in silence."""
    warn(f"{keys.file.name} has {stated}. The key {name} overrules that with {given}.")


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

    def to_microkelvin(
        self, stated: str | None, axis_hertz: float | None = None, listed_beam: tuple[float, float] | None = None
    ) -> tuple[float, bool, str]:
        """The factor to thermodynamic µK, whether it gives µK sr in a pixel instead, and the unit as understood.

        `stated` is the unit of the column or plane, `axis_hertz` its frequency on a spectral axis, and `listed_beam`
        its FWHMs in degrees in a BEAMS table.
        """
        stated = (stated or self.text("BUNIT")).strip()
        spelling = (self._keys.unit or stated).strip()
        if not spelling:
            raise InputError(f"states no unit. {_UNIT_CURE}")
        if (understood := _understood(spelling)) is None:
            raise InputError(f'has the unit "{spelling}", which is unknown or ambiguous. {_UNIT_CURE}')
        kind, scale = understood
        if self._keys.unit:
            self._compare_unit(stated, kind, scale)
        # This holds for any unit, since a template's frequency also sets its spectral law.
        self._compare_frequency(axis_hertz)
        if kind in _TEMPERATURES:
            if not self._is_rayleigh_jeans(kind, spelling):
                return scale, False, f"{spelling} (thermodynamic)"
            # Radio surveys are in this unit too, and 408 is more likely to be MHz than GHz.
            hertz = self._hertz(axis_hertz, most_gigahertz=400)
            return scale * float(rayleigh_jeans_to_cmb(hertz)), False, f"{spelling} (Rayleigh–Jeans) {_at(hertz)}"
        if kind == "beam":
            scale /= self._beam_area(listed_beam)
        hertz = self._hertz(axis_hertz, most_gigahertz=1000)
        return scale / float(intensity_per_microkelvin(hertz)), kind == "pixel", f"{spelling} {_at(hertz)}"

    def ordering(self) -> str:
        """Of HEALPix pixels: "ring" or "nested"."""
        stated = self.text("ORDERING")
        if stated.upper() == "NUNIQ":
            raise InputError("is a multi-order map (NUNIQ). Flatten it to one NSIDE.")
        own = {"RING": "ring", "NEST": "nested"}.get(stated.upper()[:4])
        ordering = self._keys.ordering or own
        if not ordering:
            raise InputError('does not say how its pixels are ordered. Add the key ordering: "ring" or "nested".')
        if own and own != ordering:
            warn_of_overruling(self._keys, "ordering", f"ORDERING = {stated}", ordering)
        return ordering

    def system(self) -> str:
        """The coordinates of a HEALPix map or of a_ℓm."""
        word, stated, _ = self._card("COORDSYS", "COORDTYP", "SKYCOORD", "COORD")
        system = next((name for name, words in _SYSTEMS.items() if re.fullmatch(words, stated.upper())), None)
        if given := self._keys.coordinates:
            if system and system != given:
                warn_of_overruling(self._keys, "coordinates", f"{word} = {stated}", given)
            return given
        cure = 'Add the key coordinates: "equatorial" (ICRS), "galactic" or "ecliptic".'
        if not stated:
            self._reading.assume("equatorial coordinates (the key coordinates overrules it)")
            return "equatorial"
        if system is None:
            raise InputError(f'has {word} = "{stated}", which is unknown. {cure}')
        if system != "galactic" and not re.fullmatch(r"(J?2000(\.0*)?)?", equinox := self.text("EQUINOX")):
            raise InputError(
                f"has EQUINOX = {equinox}, and only J2000 is read. Rotate the map. Or if it is wrong: {cure}"
            )
        return system

    def convention(self, usual: str) -> str:
        """The sign of U: "iau" or "cosmo"."""
        word, stated, _ = self._card("POLCCONV", "POLCONV", "POL_CONV")
        own = {"iau": "iau", "cosmo": "cosmo", "healpix": "cosmo"}.get(stated.lower())
        if given := self._keys.polarization:
            if own and own != given:
                warn_of_overruling(self._keys, "polarization", f"{word} = {stated}", given)
            return given
        if not stated:
            self._reading.assume(f"the {usual.upper()} sign of U (the key polarization overrules it)")
            return usual
        if own is None:
            raise InputError(f'has {word} = "{stated}". Add the key polarization: "iau" or "cosmo".')
        return own

    def _card(self, *words: str) -> tuple[str, str, str]:
        """Keyword, value and comment."""
        for header in self._headers:
            for word in words:
                if header.get(word) is not None and (value := str(header[word]).strip()):
                    return word, value, header.comments[word]
        return "", "", ""

    def _compare_unit(self, stated: str, kind: str, scale: float) -> None:
        """Warn if the key unit, which is of this kind and scale, contradicts the header. K_RJ only adds to a K."""
        if (own := _understood(stated)) is None:
            return
        own_kind, own_scale = own
        if own_kind == "K" and (temperature_type := self._temperature_type()):
            own_kind = temperature_type
            stated = f'{stated}" and TEMPTYPE = "{self.text("TEMPTYPE")}'
        # A key that says only K is taken as thermodynamic unless TEMPTYPE says otherwise.
        kind = (self._temperature_type() or "K_CMB") if kind == "K" else kind
        same_kind = own_kind == kind or (own_kind == "K" and kind in _TEMPERATURES)
        if not (same_kind and np.isclose(own_scale, scale, atol=0)):
            warn_of_overruling(self._keys, "unit", f'the unit "{stated}"', self._keys.unit)

    def _compare_frequency(self, axis_hertz: float | None) -> None:
        """Warn if the key frequency contradicts the header."""
        if self._keys.frequency is None:
            return
        if axis_hertz is None:
            word, stated, comment = self._card(*FREQUENCY_CARDS)
            value, scale = measure(stated, comment, IN_HERTZ)
            readings = value * np.array([scale] if scale else list(IN_HERTZ.values()))
            statement = f"{word} = {stated}"
        else:
            readings = np.array([axis_hertz])
            statement = f"a frequency axis {_at(axis_hertz)}"
        given = float(self._keys.frequency.to_value(u.Hz))
        if readings.max() >= 1e6 and not np.isclose(readings, given, rtol=AGREEMENT).any():
            warn_of_overruling(self._keys, "frequency", statement, f"{given / 1e9:.6g} GHz")

    def _temperature_type(self) -> str:
        """K_CMB or K_RJ, as TEMPTYPE says, or ""."""
        return _temperature_kind(re.sub(r"[^a-z]|temperature", "", self.text("TEMPTYPE").lower()))

    def _is_rayleigh_jeans(self, kind: str, spelling: str) -> bool:
        if kind != "K":
            return kind == "K_RJ"
        stated = self.text("TEMPTYPE")
        if stated.lower() in ("", "temperature"):
            self._reading.assume(f'{spelling} is thermodynamic (the key unit, such as "K_RJ", overrules it)')
        elif not self._temperature_type():
            raise InputError(f'has TEMPTYPE = "{stated}", which is unknown. {_UNIT_CURE}')
        return self._temperature_type() == "K_RJ"

    def _hertz(self, axis_hertz: float | None, most_gigahertz: float) -> float:
        if self._keys.frequency is not None:
            return float(self._keys.frequency.to_value(u.Hz))
        if axis_hertz is not None:
            if np.isnan(axis_hertz):
                raise InputError(f"has a spectral axis whose frequencies are not clear. {FREQUENCY_CURE}")
            if axis_hertz < 1e6:
                raise InputError(f"has a frequency axis at {axis_hertz:g} Hz. {FREQUENCY_CURE}")
            return axis_hertz
        word, stated, comment = self._card(*FREQUENCY_CARDS)
        if not stated:
            raise InputError(f"has a unit that depends on frequency. {FREQUENCY_CURE}")
        hertz, assumed_unit = card_frequency(stated, comment, most_gigahertz)
        if np.isnan(hertz):
            raise InputError(f'has {word} = "{stated}", whose value or unit is not clear. {FREQUENCY_CURE}')
        if assumed_unit:
            self._reading.assume(f"{word} = {stated} is in {assumed_unit} (the key frequency overrules it)")
        return hertz

    def _beam_area(self, listed: tuple[float, float] | None) -> float:
        """Of a Gaussian beam, in sr."""
        major, minor = listed or self._beam_of_cards()
        if self._keys.beam_fwhm is not None:
            given = float(self._keys.beam_fwhm.to_value(u.deg))
            if major > 0 and minor > 0 and not np.isclose(np.sqrt(major * minor), given, rtol=AGREEMENT):
                stated = f"a beam of {60 * major:.4g}′ × {60 * minor:.4g}′"
                warn_of_overruling(self._keys, "beam_fwhm", stated, f"{60 * given:.4g}′")
            major = minor = given
        if not (major > 0 and minor > 0):
            lack = "its BEAMS table has no beam for this plane, or no unit of angle" if listed else "lacks BMAJ or BMIN"
            raise InputError(f'is in Jy/beam, and {lack}. Add the key beam_fwhm, such as "2 arcmin".')
        self._reading.assume(f"a Gaussian beam of {60 * major:.4g}′ × {60 * minor:.4g}′, whose smoothing is not undone")
        return float(np.pi / (4 * np.log(2)) * np.radians(major) * np.radians(minor))

    def _beam_of_cards(self) -> tuple[float, float]:
        """The FWHMs in degrees, or NaN. AIPS gives them in the history, where its last line counts."""
        widths = (measure(*self._card(word)[1:], _IN_DEGREES) for word in ("BMAJ", "BMIN"))
        major, minor = (value * (scale or 1.0) for value, scale in widths)
        history = _AIPS_BEAM.findall(str(self._headers[0].get("HISTORY", "")))
        if history and not self.text("BMAJ", "BMIN"):
            major, minor = map(float, history[-1])
        return major, minor


def _at(hertz: float) -> str:
    return f"at {hertz / 1e9:.6g} GHz"


def _understood(spelling: str) -> tuple[str, float] | None:
    """A unit's kind and size: one of the temperatures, in µK, or else Jy per "sr", "pixel" or "beam", in Jy."""
    standard = unicodedata.normalize("NFKC", spelling).replace("μ", "u")
    plain = re.sub(r"[\s_,.(){}\[\]^*]|(?<=[a-z])-(?!1)", "", standard)
    if (match := _TEMPERATURE.fullmatch(plain.lower())) and not plain.startswith("MK"):
        return _temperature_kind(match[2]) or "K", _IN_MICROKELVIN[match[1]]
    if match := _FLUX_PER_AREA.fullmatch(plain):
        area = match[2].lower()
        return "pixel" if area == "pix" else area, _IN_JANSKY[match[1] or ""]
    unit = parse_unit(standard)
    if unit is not None and unit.is_equivalent(u.Jy / u.sr):
        return "sr", float(unit.to(u.Jy / u.sr))
    return None


def _temperature_kind(word: str) -> str:
    if re.fullmatch(_THERMODYNAMIC, word):
        return "K_CMB"
    return "K_RJ" if re.fullmatch(_RAYLEIGH_JEANS, word) else ""
