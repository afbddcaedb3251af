"""Quadrature of ∫ dw/w D(w) ∫ dχ/2π f(w, χ) over the uv-plane, in polar coordinates.

f is a product of two kernels and the phase exp(−2πi w·Δy) between two pointings. It is smooth, and turns at most |Δy|
times per wavelength, where Δy is the widest separation on the sky. That sets the spacing of the nodes. The power D need
not be smooth at all.

In radius, the plane is cut into annuli called panels, which end at the edges of bands. In each, f is replaced by the
polynomial through its values on Gauss–Legendre rings, and that is integrated against D segment by segment (product
integration). So a few rings serve any spectrum, and give window functions for every ℓ. In angle f is periodic, and
even steps are best. Only half the circle is laid out, since the mode at −w is the conjugate of that at w.

Panels are cut into tiles of about a kernel's size, so that each involves few of the kernels.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.numerics.geometry import length
from instrusim.numerics.quadrature import gauss, unit_rule
from instrusim.response.kernels import Kernels

# The nodes resolve separations on the sky up to the pointings' extent plus this many λ/D, for the sidelobes.
MARGIN_IN_BEAMS = 10.0
# Nodes beyond the sampling limit, so that even a narrow panel or a small ring follows the kernels' own shapes.
_SPARE_RINGS, _SPARE_ANGLES = 3, 4
# A band costs all the rings of its panels, and polynomials of high order ring at the panel's ends.
_MOST_RINGS_IN_PANEL = 20
# A tile's sides, in kernel radii. Smaller tiles hold fewer zeros, but make smaller and slower matrix products.
_TILE_DEPTH, _TILE_ARC = 0.7, 1.5


@frozen(eq=False)
class Tile:
    """Nodes w at radii × angles. The kernels `near` are not zero at w, and those `opposite` not zero at −w."""

    rings: slice
    radii: Floats
    angles: Floats
    # The share of the whole circle that one node stands for.
    share: float
    near: Indices
    opposite: Indices

    @property
    def nodes(self) -> tuple[Floats, Floats]:
        """The east and north parts of w in wavelengths, each (radii, angles)."""
        return np.outer(self.radii, np.sin(self.angles)), np.outer(self.radii, np.cos(self.angles))

    @property
    def touching(self) -> Indices:
        return np.union1d(self.near, self.opposite)

    def values(self, kernels: Kernels) -> tuple[Complexes, Complexes]:
        """K(w) and K(−w) of the `touching` kernels, each (kernels, radii, angles)."""
        east, north = self.nodes
        touching = self.touching

        def evaluated(chosen: Indices, sign: int) -> Complexes:
            nonzero = kernels.evaluate(chosen, sign * east[None], sign * north[None])
            values = np.zeros((len(touching), *east.shape), nonzero.dtype)
            values[np.searchsorted(touching, chosen)] = nonzero
            return values

        return evaluated(self.near, 1), evaluated(self.opposite, -1)


class PolarGrid:
    """∫ dw/w D(w) f(w) = Σ (to_rings @ D) f(radii), for any D on the segments and an f that the rings resolve.

    `extent` is that of the pointings, east and north, in radians. `edges` and `breaks` are those of a `PowerModel`.
    """

    def __init__(self, kernels: Kernels, extent: Floats, edges: Floats, breaks: Floats) -> None:
        self._kernels = kernels
        self._turns_per_wavelength = float(length(extent)) + MARGIN_IN_BEAMS * kernels.beam_scale
        # Gauss–Legendre needs π/2 nodes for each turn of the phase.
        self._rings_per_wavelength = np.pi / 2 * self._turns_per_wavelength
        self._kernel_radius = float(np.median(kernels.radius))
        self._panels: list[tuple[float, float, slice]] = []
        radii: list[Floats] = [np.zeros(0)]
        weights, rings = [], 0
        cuts = self._panel_edges(edges, breaks)
        for first, last in pairwise(cuts):
            low, high = edges[first], edges[last]
            order = _SPARE_RINGS + int(self._rings_per_wavelength * (high - low))
            self._panels.append((low, high, slice(rings, rings + order)))
            rings += order
            radii.append(gauss(low, high, order)[0])
            weights.append(_product_weights(edges[first : last + 1], order))
        self.radii = np.concatenate(radii)
        # Segments that no kernel reaches have no rings.
        below, above = np.zeros((0, cuts[0])), np.zeros((0, len(edges) - 1 - cuts[-1]))
        self.to_rings = sparse.csr_array(sparse.block_diag([below, *weights, above]))

    def ring_powers(self, power: Floats) -> Floats:
        """(spectra, segments) to (spectra, rings)."""
        return (self.to_rings @ power.T).T

    def onto_segments(self, per_ring: Floats) -> Floats:
        """The transpose of `ring_powers`, along the last axis."""
        flat = per_ring.reshape(-1, per_ring.shape[-1])
        return (self.to_rings.T @ flat.T).T.reshape(*per_ring.shape[:-1], -1)

    def tiles(self, kernels: Kernels | None = None) -> Iterator[Tile]:
        """The tiles that any kernel touches. Other `kernels`, of the same sizes, may stand in for the grid's own."""
        kernels = self._kernels if kernels is None else kernels
        baseline, position_angle = length(kernels.centre), np.arctan2(*kernels.centre.T)
        for low, high, rings in self._panels:
            half_circle = np.pi * high
            count = _SPARE_ANGLES + int(half_circle * self._turns_per_wavelength)
            angles = (np.arange(count) + 0.5) * np.pi / count
            sectors = min(count, 1 + int(half_circle / self._kernel_radius / _TILE_ARC))
            reaching = np.flatnonzero((baseline + kernels.radius > low) & (baseline - kernels.radius < high))
            discs = baseline[reaching], position_angle[reaching], kernels.radius[reaching]
            for sector in np.array_split(angles, sectors):
                near, opposite = (reaching[_overlap(*discs, low, high, sector + turn)] for turn in (0, np.pi))
                if len(near) or len(opposite):
                    yield Tile(rings, self.radii[rings], sector, 1 / (2 * count), near, opposite)

    def _panel_edges(self, edges: Floats, breaks: Floats) -> Indices:
        """The indices of the segment edges at which panels meet."""
        low, high = np.clip(self._kernels.reach, edges[0], edges[-1])
        most_rings = _MOST_RINGS_IN_PANEL - _SPARE_RINGS
        widest = min(_TILE_DEPTH * self._kernel_radius, most_rings / self._rings_per_wavelength)
        cuts = [low]
        for end in [*np.sort(breaks[(breaks > low) & (breaks < high)]), high]:
            # Near w = 0, where 1/w is steep, each panel ends at 2.5 times its start. That stops short of `end`.
            while 2 * cuts[-1] < min(widest, end / 1.5):
                cuts.append(2.5 * cuts[-1])
            panels = 1 + int((end - cuts[-1]) / widest)
            cuts += list(np.linspace(cuts[-1], end, panels + 1)[1:])
        nearest_edges = np.round(np.interp(cuts, edges, np.arange(len(edges))))
        return np.unique(nearest_edges.astype(int))


def _overlap(baseline: Floats, position_angle: Floats, radius: Floats, low: float, high: float, angles: Floats) -> Mask:
    """Whether each disc overlaps the sector between these radii and angles."""
    middle, half_width = (angles[0] + angles[-1]) / 2, (angles[-1] - angles[0]) / 2
    from_middle = np.abs((position_angle - middle + np.pi) % (2 * np.pi) - np.pi)
    from_side = np.maximum(from_middle - half_width, 0)
    # Each centre, along and across the sector's nearest ray.
    along, across = baseline * np.cos(from_side), baseline * np.sin(from_side)
    return np.hypot(along - np.clip(along, low, high), across) < radius


def _product_weights(edges: Floats, order: int) -> Floats:
    """Each ring's Lagrange polynomial at each segment, times the segment's ∫ dw/w: (rings, segments).

    On Gauss–Legendre nodes x_i with weights g_i, that polynomial is L_i(x) = g_i Σ_n (n + ½) P_n(x_i) P_n(x).
    """
    middles = (edges[:-1] + edges[1:] - edges[0] - edges[-1]) / (edges[-1] - edges[0])  # mapped to (−1, 1)
    nodes, weights = unit_rule(order)
    legendre_at_nodes = np.polynomial.legendre.legvander(nodes, order - 1)
    legendre_at_middles = np.polynomial.legendre.legvander(middles, order - 1)
    lagrange = (weights[:, None] * legendre_at_nodes * (np.arange(order) + 0.5)) @ legendre_at_middles.T
    return lagrange * np.diff(np.log(edges))
