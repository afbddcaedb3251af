"""The base class of arrays."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from instrusim.base.errors import InputError
from instrusim.base.types import Indices
from instrusim.declarations.plugins import Plugin
from instrusim.numerics.grouping import label_points
from instrusim.running.memory import require_memory

# Baselines are folded onto the side of this direction, which no regular array is perpendicular to.
FOLDING_DIRECTION = np.array([0.0123456789, 1.0])
_SAME_BASELINE = 1e-6  # m


def require_room_for_dishes(count: int) -> None:
    """Refuse an array whose baselines could not even be listed."""
    require_memory(50.0 * count**2, f"an array of {count:,} dishes", "Use fewer.")


class Array(Plugin):
    """Dishes on one platform.

    A subclass gives `positions`, a length Quantity of shape (dishes, 2): east and north on the platform. If its dishes
    can move, it also overrides `configurations`.
    """

    __slots__ = ()
    entry_point_group = "instrusim.arrays"
    positions: Quantity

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
