"""The built-in arrays."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity, UnitBase
from attrs import frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.declarations.keys import column_names, integer, key, one_of_group, path, quantity, unit_name
from instrusim.declarations.ranges import LENGTHS
from instrusim.declarations.units import to_quantity
from instrusim.hardware.array import Array, is_on_ground, require_room_for_dishes
from instrusim.numerics.geometry import hexagon, hexagon_size
from instrusim.running.progress import inform


@frozen(kw_only=True)
class HexagonalArray(Array):
    """A filled hexagon, with one neighbour of the centre due east."""

    example = {"rings": 1, "spacing": "65 cm"}

    rings: int = integer(doc="Rings around the central dish: 1 gives 7 dishes, 2 gives 19.")
    spacing: Quantity = quantity(u.m, positive=True, within=LENGTHS, doc="Between neighbouring centres.")

    def __attrs_post_init__(self) -> None:
        try:
            require_room_for_dishes(hexagon_size(self.rings))
        except InputError as error:
            raise InputError(f"is {self.rings:,}: {error.problem}", "rings") from None

    @property
    def positions(self) -> Quantity:
        """East and north of each dish, (dishes, 2): the centre, then each ring starting due east."""
        return self.spacing * hexagon(self.rings)


def _with_unit(value: Any, unit: UnitBase) -> Any:
    if isinstance(value, list | tuple | np.ndarray) and not isinstance(value, Quantity):
        return [_with_unit(part, unit) for part in value]
    return value * unit if isinstance(value, int | float | np.number) and not isinstance(value, bool) else value


@frozen(kw_only=True)
class ListedArray(Array):
    """Dishes at listed positions."""

    example = {"positions": [[0, 0], [0.7, 0], [0, 1]], "unit": "m"}

    positions: Quantity = key(
        lambda value: value,
        "a list of pairs",
        default=None,
        group="layout",
        doc="East and north of each dish: lengths, or plain numbers with `unit`.",
    )
    file: Path | None = path(default=None, group="layout", doc="A layout file: pyuvsim, CASA, OSKAR or a plain table.")
    unit: UnitBase | None = unit_name(u.m, default=None, doc="The unit of plain numbers.")
    columns: tuple[str, ...] | None = column_names(doc="The file's columns, if it does not name them.")

    def __attrs_post_init__(self) -> None:
        one_of_group(self, "layout")
        if self.file:
            from instrusim.readers.layouts import read_layout

            metres, reading = read_layout(self.file, unit=self.unit, columns=self.columns, on_ground=is_on_ground(self))
            inform(reading)
            positions = metres[:, :2] * u.m
            if metres.shape[1] == 3 and self.heights is not None:
                warn(f"{self.file.name} has heights. The key heights overrules them.")
            elif metres.shape[1] == 3:
                object.__setattr__(self, "heights", metres[:, 2] * u.m)
        elif self.columns is not None:
            raise InputError("describes a file, and none is named. Remove it.", "columns")
        else:
            with located(table="positions"):
                positions = self._listed()
        # The positions take the place of their file, so that a stored campaign needs no other.
        for name, value in {"positions": positions, "file": None, "unit": None, "columns": None}.items():
            object.__setattr__(self, name, value)

    def _listed(self) -> Quantity:
        try:
            return to_quantity(_with_unit(self.positions, self.unit) if self.unit else self.positions, u.m)
        except InputError as error:
            if "no unit" in error.problem:
                error.problem = 'holds numbers with no unit. Add a key such as unit = "m".'
            raise


@frozen(kw_only=True)
class TwoElementArray(Array):
    """Two dishes on an east–west rail. Each separation is one configuration."""

    example = {"separations": ["70 cm", "90 cm"]}

    separations: Quantity = quantity(
        u.m, positive=True, within=LENGTHS, shape=(None,), doc="The distances between the centres."
    )

    @property
    def positions(self) -> Quantity:
        """East and north of the two dishes at the first separation, (2, 2)."""
        return self._on_rail[0] if self._has_own_positions else self.configurations[0]

    @property
    def configurations(self) -> tuple[Quantity, ...]:
        return (self.positions, *self._on_rail[1:]) if self._has_own_positions else self._on_rail

    @property
    def _on_rail(self) -> tuple[Quantity, ...]:
        return tuple(separation * np.array([[-0.5, 0], [0.5, 0]]) for separation in self.separations)

    @property
    def _has_own_positions(self) -> bool:
        """Whether a subclass overrides `positions`, which then stand for the first separation."""
        return type(self).positions is not TwoElementArray.positions
