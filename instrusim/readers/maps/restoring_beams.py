"""The BEAMS table, in which CASA gives each plane of a cube its own restoring beam."""

from typing import Any

import astropy.units as u
import numpy as np

from instrusim.declarations.units import parse_unit
from instrusim.readers.fits_headers import further_axes
from instrusim.readers.maps.layers import Layer


def beams_extension(hdus: Any) -> int | None:
    """The number of the HDU that is such a table."""
    for number, hdu in enumerate(hdus):
        if hdu.name == "BEAMS" and hasattr(hdu, "columns") and {"BMAJ", "BMIN"} <= _names(hdu):
            return number
    return None


def listed_beam(hdus: Any, layer: Layer) -> tuple[float, float] | None:
    """The major and minor FWHM in degrees of one plane: NaN if the table lacks them, and None without a table."""
    if (number := beams_extension(hdus)) is None:
        return None
    table = hdus[number]
    plane = {"CHAN": 0, "POL": 0}
    for axis, kind, values in further_axes(hdus[layer.number]):
        if len(values) > 1:
            plane["POL" if kind == "STOKES" else "CHAN"] = layer.index[2 - axis]
    count = len(table.data)
    matches = np.ones(count, bool)
    for name, otherwise in (("CHAN", np.arange(count)), ("POL", np.zeros(count))):
        numbers = table.data[name] if name in _names(table) else otherwise
        # A table of one channel, or of one Stokes parameter, holds for all of them.
        if len(set(numbers)) > 1:
            matches &= numbers == plane[name]
    if matches.sum() != 1:
        return np.nan, np.nan
    row = int(matches.argmax())
    return _degrees(table, "BMAJ", row), _degrees(table, "BMIN", row)


def _names(table: Any) -> set[str]:
    return {name.upper() for name in table.columns.names}


def _degrees(table: Any, name: str, row: int) -> float:
    unit = parse_unit((table.columns[name].unit or "").lower())
    if unit is None or not unit.is_equivalent(u.deg):
        return np.nan
    return float(table.data[name][row]) * unit.to(u.deg)
