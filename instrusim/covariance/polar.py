"""Quadrature over half the uv-plane, on rings that follow the band edges, cut into tiles that few kernels touch."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.numerics.geometry import length
from instrusim.numerics.quadrature import gauss, unit_rule
from instrusim.response.kernels import Kernels

# The nodes resolve separations on the sky up to the pointings' extent plus this many λ/D, for the sidelobes.
_MARGIN_IN_BEAMS = 10.0
_MOST_RINGS_IN_PANEL = 20


@frozen(eq=False)
class Tile:
    """Nodes at radii × angles, and the kernels that are not zero on them or on their mirror images."""

    rings: slice
    radii: Floats
    angles: Floats
    # The share of the whole circle that one node stands for.
    share: float
    near: Indices
    opposite: Indices

    @property
    def nodes(self) -> tuple[Floats, Floats]:
        return np.outer(self.radii, np.sin(self.angles)), np.outer(self.radii, np.cos(self.angles))

    @property
    def touching(self) -> Indices:
        return np.union1d(self.near, self.opposite)

    def values(self, kernels: Kernels) -> tuple[Complexes, Complexes]:
        """K(w) and K(−w) of the `touching` kernels, each (kernels, radii, angles)."""
        east, north = self.nodes
        touching, both = self.touching, []
        for chosen, sign in ((self.near, 1), (self.opposite, -1)):
            found = kernels.evaluate(chosen, sign * east[None], sign * north[None])
            both.append(np.zeros((len(touching), *east.shape), found.dtype))
            both[-1][np.searchsorted(touching, chosen)] = found
        return both[0], both[1]


class PolarGrid:
    """∫ dw/w D(w) f(w) = Σ (to_rings @ D) f(ring), for any D on the segments and an f that the rings resolve."""

    def __init__(self, kernels: Kernels, extent: Floats, edges: Floats, breaks: Floats) -> None:
        self._kernels = kernels
        self._density = float(length(extent)) + _MARGIN_IN_BEAMS * kernels.beam_scale
        self._size = float(np.median(kernels.radius))
        self._panels: list[tuple[float, float, slice]] = []
        radii, blocks = [np.zeros(0)], []
        cuts = self._cuts(edges, breaks)
        for first, last in pairwise(cuts):
            low, high = edges[first], edges[last]
            # Gauss–Legendre needs π/2 nodes for each turn of the phase.
            order = 3 + int(np.pi / 2 * self._density * (high - low))
            count = sum(map(len, radii))
            self._panels.append((low, high, slice(count, count + order)))
            radii.append(gauss(low, high, order)[0])
            blocks.append(_product_weights(edges[first : last + 1], order))
        self.radii = np.concatenate(radii)
        before, after = np.zeros((0, cuts[0])), np.zeros((0, len(edges) - 1 - cuts[-1]))
        self.to_rings = sparse.csr_array(sparse.block_diag([before, *blocks, after]))

    def ring_powers(self, power: Floats) -> Floats:
        """(spectra, segments) to (spectra, rings)."""
        return (self.to_rings @ power.T).T

    def onto_segments(self, per_ring: Floats) -> Floats:
        """The transpose of `ring_powers`, along the last axis."""
        flat = per_ring.reshape(-1, per_ring.shape[-1])
        return (self.to_rings.T @ flat.T).T.reshape(*per_ring.shape[:-1], -1)

    def tiles(self) -> Iterator[Tile]:
        for low, high, rings in self._panels:
            count = 4 + int(np.pi * high * self._density)
            angles = (np.arange(count) + 0.5) * np.pi / count
            for sector in np.array_split(angles, min(count, 1 + int(np.pi * high / self._size / 1.5))):
                near, opposite = (self._within(low, high, sector + turn) for turn in (0, np.pi))
                if len(near) or len(opposite):
                    yield Tile(rings, self.radii[rings], sector, 1 / (2 * count), near, opposite)

    def _cuts(self, edges: Floats, breaks: Floats) -> Indices:
        """The segment edges at which panels meet."""
        low, high = np.clip(self._kernels.reach, edges[0], edges[-1])
        widest = min(0.7 * self._size, (_MOST_RINGS_IN_PANEL - 3) / (np.pi / 2 * self._density))
        cuts = [low]
        for end in [*np.sort(breaks[(breaks > low) & (breaks < high)]), high]:
            # Panels shrink towards w = 0, where 1/w is steep.
            while 2 * cuts[-1] < min(widest, end / 1.5):
                cuts.append(2.5 * cuts[-1])
            cuts += list(np.linspace(cuts[-1], end, 2 + int((end - cuts[-1]) / widest))[1:])
        return np.unique(np.round(np.interp(cuts, edges, np.arange(len(edges)))).astype(int))

    def _within(self, low: float, high: float, angles: Floats) -> Indices:
        centre = self._kernels.centre
        middle, half = (angles[0] + angles[-1]) / 2, (angles[-1] - angles[0]) / 2
        apart = np.abs((np.arctan2(centre[:, 0], centre[:, 1]) - middle + np.pi) % (2 * np.pi) - np.pi)
        beyond = np.maximum(apart - half, 0)
        along, across = length(centre) * np.cos(beyond), length(centre) * np.sin(beyond)
        return np.flatnonzero(np.hypot(along - np.clip(along, low, high), across) < self._kernels.radius)


def _product_weights(edges: Floats, order: int) -> Floats:
    """Each ring's Lagrange polynomial at each segment, times the segment's ∫ dw/w."""
    middle = (edges[:-1] + edges[1:] - edges[0] - edges[-1]) / (edges[-1] - edges[0])
    nodes, weights = unit_rule(order)
    at_nodes, at_segments = (np.polynomial.legendre.legvander(x, order - 1) for x in (nodes, middle))
    return (weights[:, None] * at_nodes * (np.arange(order) + 0.5)) @ at_segments.T * np.diff(np.log(edges))
