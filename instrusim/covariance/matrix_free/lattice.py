"""Finding the lattice that pointings lie on."""

import numpy as np
from attrs import frozen

from instrusim.base.types import Floats, Indices
from instrusim.numerics.geometry import length

# Radians. It is a phase of under 1e-3 at ℓ = 10,000.
_OFF_LATTICE = 1e-7
_EMPTY_SITES_ALLOWED = 4


@frozen(eq=False)
class Lattice:
    """Pointing p is at origin + index[p] @ basis. Indices start from 0."""

    origin: Floats
    basis: Floats
    index: Indices

    @property
    def shape(self) -> tuple[int, int]:
        first, second = self.index.max(axis=0) + 1
        return int(first), int(second)


def find_lattice(pointings: Floats, spare: float) -> Lattice | None:
    """The lattice that the pointings fill fairly well, if any. A direction they do not span gets the step `spare`."""
    offsets = pointings - pointings[0]
    first = _shortest_step(pointings) if len(pointings) > 1 else np.array([spare, 0.0])
    normal = np.array([-first[1], first[0]]) / length(first)
    order = np.argsort(offsets @ normal)
    steps = np.diff(offsets[order], axis=0)
    between_rows = steps[steps @ normal > _OFF_LATTICE]
    second = between_rows[np.argmin(between_rows @ normal)] if len(between_rows) else spare * normal
    second = second - np.round(second @ first / (first @ first)) * first

    candidates = []
    for sides in (
        [first, second],
        [first, second + first],
        [first, second - first],
        [first + second, second],
        [first - second, second],
    ):
        index = np.round(offsets @ np.linalg.inv(sides))
        candidates.append((np.prod(np.ptp(index, axis=0) + 1), np.array(sides), index))
    sites, basis, index = min(candidates, key=lambda candidate: candidate[0])
    if sites > _EMPTY_SITES_ALLOWED * len(pointings) or np.abs(index @ basis - offsets).max() > _OFF_LATTICE:
        return None
    corner = index.min(axis=0)
    return Lattice(pointings[0] + corner @ basis, basis, (index - corner).astype(int))


def _shortest_step(pointings: Floats) -> Floats:
    from scipy.spatial import KDTree

    distance, neighbour = KDTree(pointings).query(pointings, 2)
    start = np.argmin(distance[:, 1])
    return pointings[neighbour[start, 1]] - pointings[start]
