"""The base class of arrays."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import define, setters

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.declarations.keys import choice, key, quantity
from instrusim.declarations.plugins import Plugin
from instrusim.declarations.ranges import HEIGHTS
from instrusim.declarations.units import shown
from instrusim.numerics.grouping import label_points
from instrusim.running.memory import require_memory

# Baselines are folded onto the side of this direction, which no regular array is perpendicular to.
FOLDING_DIRECTION = np.array([0.0123456789, 1.0])
_SAME_BASELINE = 1e-6  # m


def require_room_for_dishes(count: int) -> None:
    """Refuse an array whose baselines could not even be listed."""
    require_memory(50.0 * count**2, f"an array of {count:,} dishes", "Use fewer.")


def _kinds(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        raise InputError(f'is {shown(value)}. Name the kind of each dish, as in ["small", "small", "large"].')
    return tuple(map(str, value))


# It is neither frozen nor slotted, so that subclasses may be any kind of class.
@define(kw_only=True, slots=False, eq=False, repr=False, on_setattr=setters.NO_OP)
class Array(Plugin):
    """Dishes on one platform, or on the ground.

    A subclass gives `positions`, a length Quantity of shape (dishes, 2): east and north. If its dishes can move, it
    also overrides `configurations`.
    """

    entry_point_group = "instrusim.arrays"

    mount: str = choice(
        "platform",
        "ground",
        default="platform",
        added=True,
        doc="The dishes share a platform that faces the field, or each tracks on its own alt-azimuth mount.",
    )
    dishes: tuple[str, ...] | None = key(
        _kinds,
        "a list of names",
        default=None,
        added=True,
        doc="Which of the instrument's dishes stands at each position.",
    )
    heights: Quantity | None = quantity(
        u.m,
        within=HEIGHTS,
        shape=(None,),
        default=None,
        added=True,
        doc="On the ground: the height of each dish. Default: level.",
    )

    @property
    def configurations(self) -> tuple[Quantity, ...]:
        """Every arrangement of the dishes, each a length Quantity, (dishes, 2). A schedule picks one by its index."""
        if not hasattr(self, "positions"):
            raise InputError(f"is a {type(self).__name__}, which has no positions. Define them in that class.")
        return (self.positions,)

    @property
    def pairs(self) -> Indices:
        """The two dishes of each baseline, (baselines, 2), numbered from 0: (0, 1), (0, 2), ..., (1, 2), ..."""
        count = len(self.configurations[0])
        require_room_for_dishes(count)
        return np.column_stack(np.triu_indices(count, 1))

    def baselines(self, configuration: int = 0) -> Quantity:
        """The position of the second dish less that of the first, for each of `pairs`.

        Parameters
        ----------
        configuration
            An index into `configurations`.

        Returns
        -------
        Quantity
            Lengths east and north on the platform, (baselines, 2).
        """
        first, second = self.pairs.T
        positions = self.configurations[configuration]
        return positions[second] - positions[first]

    def redundancy(self, configuration: int = 0) -> Indices:
        """A label for each baseline, shared by those that measure the same thing (b and −b do).

        Parameters
        ----------
        configuration
            An index into `configurations`.

        Returns
        -------
        Indices
            Whole numbers from 0, (baselines,). Baselines that agree to 1 µm have the same one.
        """
        metres = self.baselines(configuration).to_value(u.m)
        return label_points(metres * np.sign(metres @ FOLDING_DIRECTION)[:, None], _SAME_BASELINE)


def is_on_ground(array: Array) -> bool:
    """Whether each dish has its own mount. A subclass may use the name `mount` for something else."""
    mount = getattr(array, "mount", None)
    return isinstance(mount, str) and mount == "ground"


def baselines_3d(array: Array, configuration: int) -> Floats:
    """East, north and up in metres, (baselines, 3)."""
    heights = getattr(array, "heights", None) if is_on_ground(array) else None
    first, second = array.pairs.T
    up = np.zeros(len(first)) if heights is None else (heights[second] - heights[first]).to_value(u.m)
    return np.column_stack([array.baselines(configuration).to_value(u.m), up])
