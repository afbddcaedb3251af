"""What a spectrum file's numbers are: D_ℓ or C_ℓ, and in which unit."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import CMB_TEMPERATURE, SPECTRA
from instrusim.base.types import Floats
from instrusim.readers.reading import Reading
from instrusim.readers.text.comments import mentions
from instrusim.sky.spectrum import Spectrum

_IN_MICROKELVIN = {"uK2": 1.0, "mK2": 1e6, "K2": 1e12, "dimensionless": (1e6 * CMB_TEMPERATURE) ** 2}
_SQUARED = r"(?:_?\{?cmb\}?)?[\])]?(?:\s*(?:\^|\*\*)?\{?2(?!\d)|[\s_-]*squared?)"
_UNIT_WORDS = {
    "uK2": rf"(?<![a-z])(?:u|μ|\\?mu\s?|micro-?)k(?:elvin)?{_SQUARED}",
    "mK2": rf"(?<![a-z])(?:m|milli-?)k(?:elvin)?{_SQUARED}",
    "K2": rf"(?<![a-zμ])(?<!mu )(?<!o-)(?<!i-)k(?:elvin)?{_SQUARED}",
    "dimensionless": r"dimensionless|unitless",
}
_FACTOR = r"(?:l|ell)\s*\*?\s*\((?:l|ell)\s*\+\s*1\)"
_QUANTITY_WORDS = {
    "D_ell": rf"(?<![a-z])d_?\{{?\\?(?:ell|l)s?(?![a-z])|(?<![a-z])d_?(?:ell|l)?_?(?:tt|ee|bb|te)\b|{_FACTOR}",
    "C_ell": r"(?<![a-z])c_?\{?\\?(?:ell|l)s?(?![a-z])|(?<![a-z])c_?(?:ell|l)_?(?:tt|ee|bb|te)\b",
}
# Misfits are rms distances from the real CMB in powers of ten. A reading must be this near, and this far ahead.
_PLAUSIBLE, _CLEARLY_BETTER = 2.0, 1.0
_CURES = {"unit": 'Add the key unit: "uK2", "mK2", "K2" or "dimensionless"', "quantity": 'quantity: "D_ell" or "C_ell"'}


@frozen
class Scale:
    unit: str | None
    quantity: str | None

    def factor(self, ell: Floats) -> Floats:
        """What turns the numbers into D_ℓ in µK²."""
        shape = ell * (ell + 1) / (2 * np.pi) if self.quantity == "C_ell" else np.ones_like(ell)
        return _IN_MICROKELVIN[self.unit or ""] * shape

    def __str__(self) -> str:
        unit = (self.unit or "").replace("uK", "µK").replace("2", "²")
        return f"{(self.quantity or '').replace('ell', 'ℓ')} {'' if unit == 'dimensionless' else 'in '}{unit}"


def unit_key(text: str) -> str:
    found = _mentioned([text], _UNIT_WORDS)
    if len(found) != 1:
        raise InputError(f'is "{text}". Write "uK2", "mK2", "K2" or "dimensionless".')
    return found[0]


def quantity_key(text: str) -> str:
    found = _mentioned([text if len(text) > 1 else f"{text}l"], _QUANTITY_WORDS)
    if not found:
        raise InputError(f'is "{text}". Write "D_ell" or "C_ell".')
    return found[0]


def settle_scale(
    ell: Floats,
    values: Mapping[str, Floats],
    labels: Sequence[str],
    notes: Sequence[str],
    keys: Scale,
    cmb: Spectrum,
    reading: Reading,
) -> Scale:
    """The keys decide, then the columns' labels, then the comments, and last the likeness to the real CMB."""
    unit = keys.unit or _stated(labels, _statements_of_unit(notes), _UNIT_WORDS, "unit")
    quantity = keys.quantity or _stated(labels, notes, _QUANTITY_WORDS, "quantity")
    _check_statements(labels, notes, keys)
    misfits = {
        scale: _misfit(ell, values, scale, cmb)
        for scale in (Scale(*pair) for pair in product(_IN_MICROKELVIN, _QUANTITY_WORDS))
    }
    nearest = min(misfits, key=misfits.__getitem__)
    # People say "C_l" of any spectrum, so a comment that says no more than that gives way to the numbers.
    if not keys.quantity and quantity == "C_ell" and not _mentioned(labels, _QUANTITY_WORDS):
        quantity = None
    allowed = [scale for scale in misfits if unit in (None, scale.unit) and quantity in (None, scale.quantity)]
    best, *others = sorted(allowed, key=misfits.__getitem__)
    if not others:
        if misfits[best] > misfits[nearest] + _PLAUSIBLE and misfits[nearest] < _CLEARLY_BETTER:
            warn(f"The spectrum is read as {best}, as stated, but its values look like {nearest}.")
        return best
    if not any(each.any() for each in values.values()):
        return best
    # K² and dimensionless differ by only 7.4, and so might two cosmologies. Only µK² is taken unstated.
    if (unit or best.unit == "uK2") and misfits[best] < min(_PLAUSIBLE, misfits[others[0]] - _CLEARLY_BETTER):
        if not unit:
            reading.assume("µK², from the size of the values (the key unit overrules it)")
        if not quantity:
            name = (best.quantity or "").replace("ell", "ℓ")
            reading.assume(f"{name}, from the likeness to the CMB (the key quantity overrules it)")
        return best
    guess = f" They look like {best}." if misfits[best] < _PLAUSIBLE else ""
    cure = "Add the key " + _CURES["quantity"] if unit else _CURES["unit"]
    also = f", and if need be {_CURES['quantity']}" if not (unit or quantity) else ""
    raise InputError(f"does not say what its numbers are, and that cannot be told safely.{guess} {cure}{also}.")


def _check_statements(labels: Sequence[str], notes: Sequence[str], keys: Scale) -> None:
    """What a file says of its numbers is never passed over: it is understood, refused, or overruled aloud."""
    for name, given, words in (("unit", keys.unit, _UNIT_WORDS), ("quantity", keys.quantity, _QUANTITY_WORDS)):
        if given and (stated := _mentioned(labels, words)) and given not in stated:
            warn(f"The spectrum's headings say {stated[0]}. The key {name} overrules them with {given}.")
    for label in labels if not keys.unit else ():
        unit = label.rpartition("[")[2].rstrip("]")
        if re.search(r"k|jy|sr", unit, re.I) and unit.lower() != "unknown" and not _mentioned([unit], _UNIT_WORDS):
            raise InputError(f'has a spectrum in "{unit}", which is no unit of power that is known. {_CURES["unit"]}.')
    statement = next((text for text in (*labels, *notes) if _mentioned([text], _QUANTITY_WORDS)), "").lower()
    if not keys.quantity and re.search(_FACTOR, statement) and not re.search(r"2[\s.*\\]*(pi|π)", statement):
        raise InputError(
            "speaks of ℓ(ℓ+1)C_ℓ, with no 2π. If the values are ℓ(ℓ+1)C_ℓ/2π, add the key "
            'quantity = "D_ell". Otherwise divide them by 2π first.'
        )


def _mentioned(texts: Iterable[str], words: Mapping[str, str]) -> list[str]:
    text = unicodedata.normalize("NFKC", "\n".join(texts)).lower()
    return [name for name, pattern in words.items() if re.search(pattern, text)]


def _statements_of_unit(notes: Sequence[str]) -> list[str]:
    """The units that each comment gives to the table, without those that it mentions in passing."""
    pattern = re.compile("|".join(_UNIT_WORDS.values()))
    plain = (unicodedata.normalize("NFKC", note).lower() for note in notes)
    return ["; ".join(match[0] for match in mentions(pattern, [note])[0]) for note in plain]


def _stated(labels: Sequence[str], notes: Sequence[str], words: Mapping[str, str], key: str) -> str | None:
    if len(found := _mentioned(labels, words)) > 1 and not re.search(_FACTOR, " ".join(labels)):
        raise InputError(f"has columns of both {found[0]} and {found[1]}. Give them all the same {key}.")
    # The first comment that speaks of it is about the table; CLASS's later ones are about other forms.
    for texts in (labels, *([note] for note in notes)):
        if found := _mentioned(texts, words):
            return found[0] if len(found) == 1 or key == "quantity" else None
    return None


def _misfit(ell: Floats, values: Mapping[str, Floats], scale: Scale, cmb: Spectrum) -> float:
    name = next((name for name in SPECTRA[:3] if name in values and values[name].any()), None)
    if name is None or max(ell[0], 10) >= min(ell[-1], 2000):
        return np.inf
    at = np.geomspace(max(ell[0], 10), min(ell[-1], 2000), 60)
    ratio = np.interp(at, ell, values[name] * scale.factor(ell)) / cmb(at)[SPECTRA.index(name)]
    return float(np.sqrt(np.mean(np.log10(ratio[ratio > 0]) ** 2))) if (ratio > 0).any() else np.inf
