"""The response of real, whitened data to the sky's modes, ring by ring.

A ring holds the modes of one multipole: the nodes at one |w| of the flat sky, or the a_ℓm of one ℓ. Each mode is scaled
to unit variance for D = 1. With G_X the response to a ring's modes of X = T, E or B, the ring adds

    D^XX G_X G_Xᵀ      or      D^XY (G_X G_Yᵀ + G_Y G_Xᵀ)

to the signal covariance. This has the interface of `dense.node_response.NodeResponse`, for one block of elements.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.types import Floats
from instrusim.covariance.dense.signal_matrix import SignalMatrix
from instrusim.numerics.grouping import batches

# The rings' covariances are made this many rows at a time, so that they stay in the cache.
_STRIP = 96
# Combinations of a ring's modes that are seen with less than this share of the variance of its best one are dropped.
_UNSEEN = 1e-6


@frozen(eq=False)
class Component:
    """G_X on some rings, (rings, modes, elements), for the `span` of elements that see them."""

    span: slice
    response: Floats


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
        """The signal covariance of a power D, (spectra, segments)."""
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
        matrix, positive = np.zeros((stop - start, stop - start)), True
        for on_rings, first, second in terms:
            rows, columns = (slice(each.span.start - start, each.span.stop - start) for each in (first, second))
            used = np.flatnonzero(on_rings)
            if first is second and on_rings.min() >= 0:
                root = self._scaled(first.response[used], np.sqrt(on_rings[used]))
                matrix[rows, rows] += root.T @ root
                continue
            positive = False
            product = self._scaled(first.response[used], on_rings[used]).T @ self._scaled(second.response[used], 1.0)
            matrix[rows, columns] += product
            if first is not second:
                matrix[columns, rows] += product.T
        return SignalMatrix(slice(start, stop), {(0, 0): matrix.astype(dtype, copy=False)}, positive)

    def pack(self, matrices: Iterator[Floats], count: int, dtype: type) -> Floats:
        """`count` symmetric matrices, as `traces` takes them."""
        packed: Floats = np.empty((count, self.elements, self.elements), self.precision)
        for target, matrix in zip(packed, matrices, strict=True):
            target[:] = matrix
        return packed

    def traces(self, packed: Floats) -> Floats:
        """tr(M ∂S/∂D), (matrices, spectra, segments), for each of the matrices M that went into `pack`."""
        per_ring = np.zeros((len(packed), len(self.spectra), self.to_rings.shape[0]))
        for annulus in self.annuli:
            for spectrum, first, second in annulus.spectra(self.spectra):
                per_ring[:, spectrum, annulus.rings] += self._ring_traces(packed, first, second)
        flat = per_ring.reshape(-1, per_ring.shape[-1])
        return (self.to_rings.T @ flat.T).T.reshape(*per_ring.shape[:-1], -1)

    def _ring_traces(self, packed: Floats, first: Component, second: Component) -> Floats:
        """tr M (G_X G_Yᵀ + G_Y G_Xᵀ), or tr M G_X G_Xᵀ, for each matrix and ring."""
        left: Floats = first.response.astype(self.precision, copy=False)
        right: Floats = second.response.astype(self.precision, copy=False)
        matrices, total = packed[:, first.span, second.span], np.zeros((len(packed), len(left)))
        for strip in batches(left.shape[-1], _STRIP):
            # An auto-spectrum is symmetric, so what lies right of the diagonal counts twice and the rest not at all.
            start = strip.start if first is second else 0
            seen = 2 * matrices[:, strip, start:]
            if first is second:
                seen[..., : strip.stop - start] /= 2
            covariances = left[..., strip].transpose(0, 2, 1) @ right[..., start:]
            total += seen.reshape(len(seen), -1) @ covariances.reshape(len(left), -1).T
        return total

    def _scaled(self, response: Floats, factor: Floats | float) -> Floats:
        """(rings, modes, elements) times a factor for each ring, as (rings · modes, elements)."""
        return (response * np.reshape(factor, (-1, 1, 1)).astype(self.precision)).reshape(-1, response.shape[-1])
