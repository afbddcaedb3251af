"""Reading a_ℓm from FITS tables.

healpy.read_alm goes by the columns' places, and fails on a table that leaves out zeros, so it is not used.
"""

import re
from typing import Any

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.readers.maps.headers import MapHeader
from instrusim.readers.maps.keys import SkyMap
from instrusim.readers.reading import Reading
from instrusim.sky.harmonics import Harmonics, multipoles

_ALM_COLUMNS = ("INDEX", "REAL", "IMAG")
_ALM_NAMES = {"T": r"T|I|TEMP|TEMPERATURE", "E": r"E|G|GRAD|GRADIENT|ELECTRIC", "B": r"B|C|CURL|MAGNETIC"}


def holds_alm(table: Any) -> bool:
    return set(_ALM_COLUMNS) <= {name.upper() for name in table.columns.names}


def read_alm(keys: SkyMap, hdus: Any, numbers: list[int], lmax: int, reading: Reading) -> tuple[Harmonics, str]:
    """The sky up to `lmax` in the tables of these numbers, and what it is."""
    import healpy

    fields = _fields_of_tables(hdus, numbers, reading)
    first = MapHeader(keys, hdus, numbers[0], reading)
    iau = fields != ["T"] and first.convention("cosmo") == "iau"
    if keys.pixel_window or iau or keys.T or keys.Q or keys.U:
        raise InputError(
            "holds a_ℓm, which are taken with healpy's signs (COSMO) and no pixel window. Remove the keys "
            'pixel_window, T, Q and U, and if it says otherwise of its signs, add polarization = "cosmo".'
        )
    alm, ends, units = np.zeros((1 if fields == ["T"] else 3, len(multipoles(lmax))), complex), [], []
    for field, number in zip(fields, numbers, strict=True):
        table = hdus[number]
        reading.leave("column", (name for name in table.columns.names if name.upper() not in _ALM_COLUMNS))
        stated = table.columns["real"].unit or table.header.get("BUNIT") or hdus[numbers[0]].columns["real"].unit
        factor, per_pixel, unit = MapHeader(keys, hdus, number, reading).to_microkelvin(stated)
        if per_pixel:
            raise InputError(f'holds a_ℓm in {unit}, and has no pixels. Add the key unit, such as "Jy/sr".')
        index = np.ravel(table.data["index"]).astype(np.int64) - 1
        if not len(index) or index.min() < 0 or len(np.unique(index)) < len(index):
            raise InputError("must give each coefficient once, with the index ℓ² + ℓ + m + 1.")
        ell = np.sqrt(index).astype(np.int64)
        m = index - ell * (ell + 1)
        values = np.ravel(table.data["real"] + 1j * table.data["imag"].astype(float))
        if first.missing(values.real).any() or first.missing(values.imag).any():
            raise InputError("has a coefficient that is not finite.")
        if (m < 0).any():
            if not np.isin((index - 2 * m)[m < 0], index).all():
                raise InputError("has coefficients of m < 0 without those of m > 0. Its index must be ℓ² + ℓ + m + 1.")
            reading.assume("a real sky, so that the coefficients of m < 0 are not needed")
        kept = (ell <= lmax) & (m >= 0)
        alm["TEB".index(field), healpy.Alm.getidx(lmax, ell[kept], m[kept])] = factor * values[kept]
        ends.append(int(ell.max()))
        units.append(unit)
    if (highest := min(ends)) < lmax:
        warn(f"{keys.file.name} is too coarse for the baselines: it ends at ℓ = {highest}, and they reach ℓ = {lmax}.")
    if absent := [field for field in "TEB" if field not in fields]:
        reading.assume(f"{' = '.join(absent)} = 0")
    return Harmonics(alm, lmax), f"a_ℓm of {', '.join(fields)} to ℓ = {highest}, in {'; '.join(dict.fromkeys(units))}"


def _fields_of_tables(hdus: Any, numbers: list[int], reading: Reading) -> list[str]:
    """Which of T, E and B each table of a_ℓm holds."""
    fields = []
    for number in numbers:
        words = re.findall(r"[A-Z]+", hdus[number].name.upper())
        found = [field for field, names in _ALM_NAMES.items() if any(re.fullmatch(names, word) for word in words)]
        fields.append(found[0] if len(found) == 1 else "")
    if all(fields) and len(set(fields)) == len(fields):
        return fields
    in_order = list("TEB"[: len(fields)])
    if len(fields) not in (1, 3) or any(own not in ("", usual) for own, usual in zip(fields, in_order, strict=True)):
        raise InputError(
            f"has {len(fields)} tables of a_ℓm, and their names do not tell which is which. Call them T, E and B in "
            "EXTNAME, or choose one with the key extension."
        )
    reading.assume("the a_ℓm are of T" if len(fields) == 1 else "the tables are T, E and B in that order")
    return in_order
