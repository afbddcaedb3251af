"""Quantities as people type them, and back."""

import re
import unicodedata
import warnings
from functools import cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity, UnitBase

from instrusim.base.errors import InputError

_NUMBER_AND_UNIT = re.compile(
    r"([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|nan|inf(?:inity)?))\s*(.*)", re.I | re.S
)

# Looked up in lower case, so no entry may differ from another useful unit by case alone.
_SPELLINGS = {
    "deg": ("°", "o", "deg", "degs", "degree", "degrees"),
    "arcmin": ("′", "'", "’", "arcmin", "arcmins", "arcminute", "arcminutes", "arc min", "amin"),
    "arcsec": ("′′", "''", '"', "”", "arcsec", "arcsecs", "arcsecond", "arcseconds", "arc sec"),
    "rad": ("rad", "radian", "radians"),
    "s": ("sec", "secs", "second", "seconds"),
    "min": ("min", "mins", "minute", "minutes"),
    "h": ("h", "hr", "hrs", "hour", "hours"),
    "d": ("day", "days"),
    "wk": ("week", "weeks"),
    "yr": ("year", "years"),
    "m": ("meter", "meters", "metre", "metres"),
    "cm": ("cm", "centimeter", "centimeters", "centimetre", "centimetres"),
    "mm": ("millimeter", "millimeters", "millimetre", "millimetres"),
    "um": ("um", "micron", "microns"),
    "Hz": ("hz", "hertz"),
    "kHz": ("khz",),
    "GHz": ("ghz",),
    "km": ("km",),
    "K": ("k", "kelvin"),
    "uK": ("uk", "muk", "microk", "microkelvin"),
    "uK2": ("uk2", "uk^2", "uk**2", "muk2", "muk^2"),
    "Jy": ("jy", "jansky", "janskys"),
    "uJy": ("ujy", "microjy"),
}
_CANONICAL = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}
# These have lost the letter case that tells milli from mega. Only one of the two is ever meant.
_CASE_LOST = {"MHZ": "MHz", "mhz": "MHz", "Mhz": "MHz", "mjy": "mJy", "mJY": "mJy"}

_EXAMPLES = (
    (u.rad, "an angle", "arcmin"),
    (u.m, "a length", "m"),
    (u.s, "a time", "h"),
    (u.Hz, "a frequency", "GHz"),
    (u.K, "a temperature", "K"),
    (u.Jy, "a flux density", "Jy"),
)


def kind_of(unit: UnitBase) -> tuple[str, str]:
    """How to speak of values in this unit, and a usual unit for them."""
    known = ((kind, usual) for example, kind, usual in _EXAMPLES if unit.is_equivalent(example))
    return next(known, (f"a value in {unit}", str(unit)))


@cache
def parse_unit(text: str) -> UnitBase | None:
    """The unit that `text` spells, or None."""
    plain = unicodedata.normalize("NFKC", text).strip().replace("μ", "u")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return u.Unit(_CANONICAL.get(plain.lower(), _CASE_LOST.get(plain, plain)), parse_strict="raise")
    except (ValueError, ArithmeticError, RecursionError):
        return None


def to_quantity(value: Any, unit: UnitBase) -> Quantity:
    """A Quantity from a Quantity, from text such as "15 arcmin", or from nested lists of those."""
    if isinstance(value, list | tuple):
        parts = [to_quantity(part, unit) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise InputError("has entries of different lengths. Give each entry the same number of values.")
        return Quantity(parts) if parts else Quantity([], unit)
    kind, usual = kind_of(unit)
    if isinstance(value, str):
        result = _parse(value, kind, usual)
    elif isinstance(value, Quantity):
        result = Quantity(value, dtype=float)
    else:
        number = value if isinstance(value, int | float) and not isinstance(value, bool) else 1
        raise InputError(f'is {shown(value)}, which has no unit. Write {kind}, such as "{number} {usual}".')
    if not result.unit.is_equivalent(unit):
        raise InputError(f'is {shown(value)}, which is not {kind}. Use a unit such as "{usual}".')
    return result


def parse_quantity(text: str) -> Quantity | None:
    """A number with a unit of any kind, or None."""
    try:
        return _parse(text, "", "")
    except InputError:
        return None


def _parse(text: str, kind: str, usual: str) -> Quantity:
    match = _NUMBER_AND_UNIT.fullmatch(text.strip().replace("−", "-"))
    if not match:
        raise InputError(f'is "{text}", which does not start with a number. Write {kind}, such as "1 {usual}".')
    number, spelling = match.groups()
    if not spelling:
        raise InputError(f'is "{text}", which has no unit. Write {kind}, such as "{number} {usual}".')
    if spelling[0] in ",.0123456789":
        raise InputError(f'is "{text}", whose number is unclear. Use a decimal point and no other separator.')
    unit = parse_unit(spelling)
    if unit is None and spelling.lower() == "mjy":
        raise InputError(f'is "{text}", whose unit may be milli- or megajansky. Write "mJy" or "MJy".')
    if unit is None:
        raise InputError(f'is "{text}", whose unit is unknown. Write {kind}, such as "{number} {usual}".')
    return Quantity(float(number.lower().replace("d", "e")), unit)


def to_text(value: Quantity) -> Any:
    """Text, or nested lists of it, that `to_quantity` reads back to the last bit."""
    if value.ndim:
        return [to_text(part) for part in value]
    return f"{repr(float(value.value)).removesuffix('.0')} {value.unit}"


def shown(value: Any) -> str:
    """A value as the user would have typed it, cut short if it is long."""
    if isinstance(value, Quantity):
        value = to_text(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [shown(item) for item in value[:6]]
        if len(value) > 6:
            items.append("...")
        return f"[{', '.join(items)}]"
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, bool):
        return str(value).lower()
    text = str(value) if len(str(value)) < 80 else str(value)[:77] + "..."
    return f'"{text}"' if isinstance(value, str) else text
