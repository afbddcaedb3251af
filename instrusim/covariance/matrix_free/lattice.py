"""Finding the lattice that pointings lie on.

Pointings on a lattice, square, hexagonal or any other, are reached from the sky's modes by a plain FFT. The first
basis vector is the shortest step between two pointings. The pointings then fall into rows parallel to it, and the
second is the step between the two closest rows. Of the equivalent bases near that one, the best is the one whose
parallelogram around the pointings has the fewest sites, since that sets the size of the FFT.
"""

from functools import cached_property
from itertools import product

import numpy as np
from attrs import frozen

from instrusim.base.types import Floats, Indices
from instrusim.numerics.geometry import length

# How far a pointing may be from its site, in radians. It is a phase of under 1e-3 at ℓ = 10,000.
_OFF_LATTICE = 1e-7
# The FFT pays for empty sites too, so a lattice with more sites than this for each pointing is not used.
_MAX_SITES_PER_POINTING = 4


@frozen(eq=False)
class Lattice:
    """Pointing p is at origin + index[p] @ basis, in radians. `index` is (pointings, 2), and starts from 0."""

    origin: Floats
    basis: Floats
    index: Indices

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of sites along each basis vector."""
        first, second = self.index.max(axis=0) + 1
        return int(first), int(second)


def find_lattice(pointings: Floats, default_step: float) -> Lattice | None:
    """The lattice that the pointings, (pointings, 2) in radians, fill fairly well, if there is one.

    A direction that they do not span, as in a single row, gets a basis vector of length `default_step`.
    """
    offsets = pointings - pointings[0]
    first = _shortest_step(pointings) if len(pointings) > 1 else np.array([default_step, 0.0])
    second = _step_between_rows(offsets, first, default_step)

    def nearest_sites(basis: Floats) -> Floats:
        return np.round(offsets @ np.linalg.inv(basis))

    def site_count(basis: Floats) -> float:
        return float(np.prod(np.ptp(nearest_sites(basis), axis=0) + 1))

    equivalent_bases = [
        np.array([first, second]),
        np.array([first, second + first]),
        np.array([first, second - first]),
        np.array([first + second, second]),
        np.array([first - second, second]),
    ]
    basis = min(equivalent_bases, key=site_count)
    index = nearest_sites(basis)
    too_empty = site_count(basis) > _MAX_SITES_PER_POINTING * len(pointings)
    if too_empty or np.abs(index @ basis - offsets).max() > _OFF_LATTICE:
        return None
    basis = _in_order_of_pointings(basis, index)
    index = nearest_sites(basis)
    corner = index.min(axis=0)
    return Lattice(pointings[0] + corner @ basis, basis, (index - corner).astype(int))


def _in_order_of_pointings(basis: Floats, index: Floats) -> Floats:
    """The basis, swapped or reversed if the sites then come in the pointings' order. Data then need no sorting."""
    for axes, signs in product(([0, 1], [1, 0]), product((1, -1), repeat=2)):
        first, second = (index[:, axes] * signs).T
        if (np.diff(np.lexsort((second, first))) == 1).all():
            return basis[axes] * np.array(signs)[:, None]
    return basis


def _shortest_step(pointings: Floats) -> Floats:
    from scipy.spatial import KDTree

    # The nearest point to each is itself, so its neighbour is the second.
    distance, neighbour = KDTree(pointings).query(pointings, 2)
    start = np.argmin(distance[:, 1])
    return pointings[neighbour[start, 1]] - pointings[start]


def _step_between_rows(offsets: Floats, along_row: Floats, default_step: float) -> Floats:
    """The shortest lattice vector that joins the two closest rows."""
    normal = np.array([-along_row[1], along_row[0]]) / length(along_row)
    steps = np.diff(offsets[np.argsort(offsets @ normal)], axis=0)
    to_next_row = steps[steps @ normal > _OFF_LATTICE]
    step = to_next_row[np.argmin(to_next_row @ normal)] if len(to_next_row) else default_step * normal
    whole_steps_along_row = np.round(step @ along_row / (along_row @ along_row))
    return step - whole_steps_along_row * along_row
