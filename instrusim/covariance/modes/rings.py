"""The response of real, whitened data to the sky's modes, ring by ring.

A ring holds the modes of one multipole: the nodes at one |w| of the flat sky, or the a_ℓm of one ℓ. Each mode is scaled
to unit variance for D = 1. With G_X the response to a ring's modes of X = T, E or B, the ring adds

    D^XX G_X G_Xᵀ      or      D^XY (G_X G_Yᵀ + G_Y G_Xᵀ)

to the signal covariance. This has the interface of `dense.node_response.NodeResponse`, for one block of elements.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.types import Floats
from instrusim.covariance.dense.signal_matrix import SignalMatrix
from instrusim.covariance.symmetric import mirror
from instrusim.numerics.grouping import batches
from instrusim.running.threads import summed_in_threads

# Symmetric matrices are worked on in squares of this side, on and above the diagonal. They stay in the cache.
_SIDE = 384
# Combinations of a ring's modes that are seen with less than this share of the variance of its best one are dropped.
_UNSEEN = 1e-6


@frozen(eq=False)
class Component:
    """G_X on some rings, (rings, modes, elements), for the `span` of elements that see them."""

    span: slice
    response: Floats

    def within(self, elements: slice) -> tuple[slice, Floats]:
        """Those of some elements that are in the span, counted from the first of them, and their response."""
        start = max(elements.start, self.span.start)
        stop = max(min(elements.stop, self.span.stop), start)
        own = self.response[..., start - self.span.start : stop - self.span.start]
        return slice(start - elements.start, stop - elements.start), own


@frozen(eq=False)
class Annulus:
    """Neighbouring `rings`, with a `Component` for each of "T", "E" and "B" that the data see there."""

    rings: slice
    components: dict[str, Component]

    def spectra(self, names: tuple[str, ...]) -> Iterator[tuple[int, Component, Component]]:
        for spectrum, (first, second) in enumerate(map(tuple, names)):
            if first in self.components and second in self.components:
                yield spectrum, self.components[first], self.components[second]


def fewest_modes(response: Floats, signal_to_noise: float) -> Floats:
    """(rings, modes, elements) in the fewest combinations of each ring's modes that give the same covariance.

    Quadrature nodes lie closer than the modes that a field can tell apart. What is dropped stays far below the noise,
    if the best mode has this `signal_to_noise` variance.
    """
    strength, mixture = np.linalg.eigh((response @ response.transpose(0, 2, 1)).astype(float))
    least = min(_UNSEEN, 0.01 / max(signal_to_noise, 1))
    count = max(int((strength > least * strength.max()).sum(axis=1).max()), 1)
    return mixture[..., -count:].transpose(0, 2, 1).astype(response.dtype) @ response


class RingResponse:
    """`to_rings`, (rings, segments), gives each ring's power from the segments'. Products are taken in `precision`."""

    pairs = [(0, 0)]

    def __init__(
        self,
        annuli: list[Annulus],
        to_rings: sparse.csr_array,
        elements: int,
        precision: type,
        spectra: tuple[str, ...],
    ) -> None:
        self.spectra = spectra
        self.annuli, self.to_rings, self.elements, self.precision = annuli, to_rings, elements, precision

    def covariance(self, power: Floats, dtype: type = float) -> SignalMatrix:
        """The signal covariance of a power D, (spectra, segments). It is in `precision`, unless `dtype` has less."""
        ring_power = (self.to_rings @ power.T).T
        terms = [
            (ring_power[spectrum, annulus.rings], first, second)
            for annulus in self.annuli
            for spectrum, first, second in annulus.spectra(self.spectra)
            if ring_power[spectrum, annulus.rings].any()
        ]
        if not terms:
            return SignalMatrix(slice(0, 0), {}, True)
        spans = [each.span for _, first, second in terms for each in (first, second)]
        start, stop = min(span.start for span in spans), max(span.stop for span in spans)
        matrix: Floats = np.zeros((stop - start, stop - start), self.precision)
        for on_rings, first, second in terms:
            used = np.flatnonzero(on_rings)
            rings = slice(used[0], used[-1] + 1)
            for one, other in _both_ways(first, second):
                left: Floats = one.response[rings].astype(self.precision, copy=False)
                left = left.reshape(-1, left.shape[-1])
                right = other.response[rings] * on_rings[rings, None, None].astype(self.precision)
                right = right.reshape(len(left), -1)
                target = matrix[one.span.start - start :, other.span.start - start : other.span.stop - start]
                for rows in batches(left.shape[1], _SIDE):
                    # What lies left of the diagonal is mirrored afterwards.
                    diagonal = max(one.span.start + rows.start - other.span.start, 0)
                    target[rows, diagonal:] += left[:, rows].T @ right[:, diagonal:]
        mirror(matrix)
        positive = all(first is second and on_rings.min() >= 0 for on_rings, first, second in terms)
        return SignalMatrix(slice(start, stop), {(0, 0): matrix if dtype is float else matrix.astype(dtype)}, positive)

    def packed_bytes(self, dtype: type) -> float:
        """What `pack` takes for each matrix, at most."""
        return np.dtype(self.precision).itemsize * self.elements * (self.elements + _SIDE) / 2

    def pack(self, matrices: Iterator[Floats], count: int, dtype: type) -> list[Floats]:
        """`count` symmetric matrices, as `traces` takes them: (count, rows, columns) for each of `_squares`."""
        squares = self._squares()
        packed: list[Floats] = [
            np.empty((count, rows.stop - rows.start, columns.stop - columns.start), self.precision)
            for rows, columns in squares
        ]
        for index, matrix in enumerate(matrices):
            for (rows, columns), target in zip(squares, packed, strict=True):
                target[index] = matrix[rows, columns]
        return packed

    def traces(self, packed: list[Floats]) -> Floats:
        """tr(M ∂S/∂D), (matrices, spectra, segments), for each of the matrices M that went into `pack`."""
        per_ring = summed_in_threads(lambda each: self._ring_traces(*each), zip(packed, self._squares(), strict=True))
        flat = per_ring.reshape(-1, per_ring.shape[-1])
        return (self.to_rings.T @ flat.T).T.reshape(*per_ring.shape[:-1], -1)

    def _squares(self) -> list[tuple[slice, slice]]:
        return list(combinations_with_replacement(batches(self.elements, _SIDE), 2))

    def _ring_traces(self, matrices: Floats, square: tuple[slice, slice]) -> Floats:
        """What one square and its mirror image add to the traces, (matrices, spectra, rings)."""
        total = np.zeros((len(matrices), len(self.spectra), self.to_rings.shape[0]))
        for annulus in self.annuli:
            for spectrum, first, second in annulus.spectra(self.spectra):
                for one, other in _both_ways(first, second):
                    (rows, left), (columns, right) = one.within(square[0]), other.within(square[1])
                    if left.size and right.size:
                        covariances = np.matmul(left.transpose(0, 2, 1), right, dtype=self.precision)
                        seen = matrices[:, rows, columns].reshape(len(matrices), -1)
                        total[:, spectrum, annulus.rings] += seen @ covariances.reshape(len(left), -1).T
        return total if square[0] == square[1] else 2 * total


def _both_ways(first: Component, second: Component) -> list[tuple[Component, Component]]:
    """The factors of each term in G_X G_Xᵀ, or in G_X G_Yᵀ + G_Y G_Xᵀ."""
    return [(first, second)] if first is second else [(first, second), (second, first)]
