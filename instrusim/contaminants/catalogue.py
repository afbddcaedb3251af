"""Lists of point sources, given as keys or as a text table."""

import re
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity, UnitBase
from attrs import frozen

from instrusim.base.errors import InputError, located
from instrusim.base.keys import path, quantity
from instrusim.base.progress import inform
from instrusim.base.tables import TextTable, read_table
from instrusim.base.text import read_text
from instrusim.base.types import Floats, Indices
from instrusim.base.units import parse_unit

# Each column's headings, its unit inside the package, and the unit that goes without saying.
_COLUMNS: dict[str, tuple[tuple[str, ...], UnitBase, UnitBase | None]] = {
    "east": (("east", "x"), u.rad, None),
    "north": (("north", "y"), u.rad, None),
    "ra": (("ra", "raj2000"), u.rad, u.deg),
    "dec": (("dec", "dej2000", "decj2000"), u.rad, u.deg),
    "flux": (("flux", "i"), u.Jy, None),
    "q": (("q",), u.Jy, None),
    "u": (("u",), u.Jy, None),
    "frequency": (("frequency", "freq"), u.Hz, None),
    "spectral_index": (("spectral_index", "spectral index", "alpha"), u.one, u.one),
    "field": (("field",), u.one, u.one),
}


@frozen(kw_only=True)
class SourceList:
    """The keys that say where sources are."""

    offsets: Quantity | None = quantity(
        u.rad, shape=(None, 2), default=None, group="sources", doc="East and north of each field's centre."
    )
    file: Path | None = path(
        default=None, group="sources", doc="A table with the columns east and north (and perhaps field), or ra and dec."
    )

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        if self.file:
            return _read_catalogue(self.file)
        return {} if self.offsets is None else dict(zip(("east", "north"), self.offsets.to_value(u.rad).T, strict=True))

    def _in_field(self, field: int, offsets_of: Callable[[Floats, Floats], Floats]) -> tuple[Indices, Floats]:
        """Which sources a field has, and their offsets."""
        columns = self._columns
        if "east" not in columns:
            return np.arange(len(columns["ra"])), offsets_of(columns["ra"], columns["dec"])
        chosen = np.flatnonzero(columns.get("field", np.full(len(columns["east"]), field)) == field)
        return chosen, np.column_stack([columns["east"], columns["north"]])[chosen]


def _read_catalogue(file: Path) -> dict[str, Floats]:
    if re.search(r"^[^#\d]*\b(east|ra)\b[^\d]*\Z", read_text(file), re.I | re.M):
        inform(f"Read {file.name} as a header and no sources.")
        return {name: np.zeros(0) for name in ("east", "north", "flux")}
    table = read_table(file)
    with located(source=str(file)):
        columns = {name: values for name, kind in _COLUMNS.items() if (values := _column(table, *kind)) is not None}
        for pair in (("east", "north"), ("ra", "dec")):
            if not set(pair) <= set(columns):
                columns = {name: values for name, values in columns.items() if name not in pair}
        if "east" not in columns and "ra" not in columns:
            raise InputError("needs columns headed east and north, or ra and dec, such as `east [arcmin]`.")
        if np.abs(columns.get("dec", 0)).max() > np.pi / 2 + 1e-12:
            raise InputError("has a declination beyond 90°. Check the columns and their units.")
    inform(f"Read {file.name} as {len(table.rows):,} sources, with {', '.join(columns)}.")
    return columns


def _column(table: TextTable, headings: tuple[str, ...], unit: UnitBase, usual: UnitBase | None) -> Floats | None:
    column, suffix = table.find(*headings), ""
    for index, heading in enumerate(table.written if column is None else ()):
        name, _, rest = heading.replace(" ", "_").rpartition("_")
        if name.lower() in headings and (stated := parse_unit(rest)) and stated.is_equivalent(unit):
            column, suffix = index, rest
    if column is None:
        return None
    found = parse_unit(spelling) if (spelling := table.units[column] or suffix) else usual
    if found is None or not found.is_equivalent(unit):
        example = "arcmin" if unit == u.rad else unit
        raise InputError(f"needs a unit for the column {headings[0]}. Head it like `{headings[0]} [{example}]`.")
    return table.numbers(column) * found.to(unit)
