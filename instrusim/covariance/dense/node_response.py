"""The response at the nodes of the quadrature, from which every dense signal covariance is a matrix product.

A visibility of Stokes parameter X at the pointing y is V = ∫ d²w K(w) exp(−2πi w·y) X̃(w), with K its uv-kernel. The
sky's modes are independent but for X̃(−w) = X̃(w)*, and ⟨X̃(w) Ỹ(w′)*⟩ = δ(w − w′) Σ_s f_s^XY(χ) D_s(|w|) / (2π |w|²).
Here s is a spectrum, χ the position angle of w, and f is `stokes_factors`. So the covariance of two visibilities is

    ⟨V_i V_j*⟩ = Σ_s ∫ dw/w D_s(w) ∫ dχ/2π f_s(χ) K_i(w) K_j(w)* exp(−2πi w·(y_i − y_j))

(eqs. 6–8 and 15 of the paper). On the rings and angles of a `PolarGrid`, and for real data, this is

    S = R · diag(Σ_s D_s(ring) f_s(angle)) · Rᵀ,

where R, (elements, nodes), is the response to the real and imaginary parts of the mode at each node. R is worked out
once, tile by tile, and serves every band and spectrum. Nothing in this module is whitened: S is in Jy², D in µK².
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import ParityBlock
from instrusim.covariance.dense.signal_matrix import SignalMatrix, StokesPair
from instrusim.covariance.mixed import MixedKernels
from instrusim.covariance.model import SED, TE, IndependentPart, stokes_factors
from instrusim.covariance.polar import PolarGrid, Tile
from instrusim.response.response import Response
from instrusim.running.progress import track


@frozen(eq=False)
class _TileResponse:
    """R on one tile, (elements, rings, nodes of a ring), and f there, (spectra, Stokes pairs, nodes of a ring).

    `elements` are those, in rising order, whose kernels touch the tile.
    """

    rings: slice
    elements: Indices
    response: Floats
    stokes_factors: Floats


class NodeResponse:
    """The response R of one parity block to one emission."""

    def __init__(self, grid: PolarGrid, elements: int, stokes: int, spectra: int) -> None:
        self.grid, self.elements, self._spectra = grid, elements, spectra
        self.pairs: list[StokesPair] = [(a, b) for a, b in combinations_with_replacement(range(stokes), 2)]
        self.tiles: list[_TileResponse] = []
        # A block off the diagonal stands for its transpose too.
        self._copies = np.array([1.0 if a == b else 2.0 for a, b in self.pairs])[:, None]

    def covariance(self, power: Floats, dtype: type = float) -> SignalMatrix:
        """The signal covariance S of a power D, (spectra, segments)."""
        ring_power = self.grid.ring_powers(power)
        tiles = [tile for tile in self.tiles if ring_power[:, tile.rings].any()]
        start = min((int(tile.elements[0]) for tile in tiles), default=0)
        stop = max((int(tile.elements[-1]) + 1 for tile in tiles), default=0)
        width = stop - start

        blocks: dict[StokesPair, Floats] = {}
        for tile in tiles:
            response: Floats = tile.response.reshape(len(tile.elements), -1).astype(dtype, copy=False)
            places = _flat_indices(tile.elements - start, width)
            mode_variances = np.einsum("sr,spn->prn", ring_power[:, tile.rings], tile.stokes_factors)
            for pair, variance in zip(self.pairs, mode_variances, strict=True):
                if not variance.any():
                    continue
                if pair not in blocks:
                    blocks[pair] = np.zeros((width, width), dtype)
                contribution = (response * variance.ravel().astype(dtype)) @ response.T
                # On one axis this is several times faster than += through an index.
                np.add.at(blocks[pair].ravel(), places, contribution.ravel())
        positive = bool(ring_power.min() >= 0 and not ring_power[TE:].any())
        return SignalMatrix(slice(start, stop), blocks, positive)

    def power_in(self, vectors: Floats) -> Floats:
        """vᵀ(∂S/∂D)v, (columns, spectra, segments), for each column v of (stokes · elements, columns)."""
        per_ring = np.zeros((vectors.shape[1], self._spectra, len(self.grid.radii)))
        by_stokes = vectors.reshape(-1, self.elements, vectors.shape[1])
        first, second = np.transpose(self.pairs)
        for tile in self.tiles:
            modes = np.tensordot(by_stokes[:, tile.elements], tile.response, (1, 0))  # Rᵀv
            cross_powers = modes[first] * modes[second]  # (pairs, columns, rings, nodes)
            by_spectrum = np.tensordot(cross_powers, tile.stokes_factors * self._copies, ((0, 3), (1, 2)))
            per_ring[..., tile.rings] += by_spectrum.swapaxes(1, 2)
        return self.grid.onto_segments(per_ring)

    def traces(self, packed: Floats) -> Floats:
        """tr(M ∂S/∂D), (matrices, spectra, segments), for each of the matrices M that went into `pack`."""
        per_ring = np.zeros((packed.shape[-1], self._spectra, len(self.grid.radii)))
        for tile in self.tiles:
            places = _flat_indices(tile.elements, self.elements)
            response = tile.response.transpose(1, 0, 2).astype(packed.dtype, order="C")  # (rings, elements, nodes)
            for pair, matrices in enumerate(packed):
                on_tile = matrices.take(places, axis=0)
                factors = (tile.stokes_factors[:, pair] * self._copies[pair]).astype(packed.dtype)
                for spectrum, factor in enumerate(factors):
                    if factor.any():
                        ring_covariances = (response * factor) @ response.transpose(0, 2, 1)
                        per_ring[:, spectrum, tile.rings] += (ring_covariances.reshape(len(response), -1) @ on_tile).T
        return self.grid.onto_segments(per_ring)

    def packed_bytes(self, dtype: type) -> float:
        """What `pack` takes for each matrix."""
        return np.dtype(dtype).itemsize * len(self.pairs) * self.elements**2

    def pack(self, matrices: Iterator[Floats], count: int, dtype: type) -> Floats:
        """`count` symmetric matrices as (pairs, elements², count), in which a tile's entries are quick to gather."""
        size = self.elements
        packed: Floats = np.empty((len(self.pairs), size, count, size), dtype)
        for index, matrix in enumerate(matrices):
            by_stokes = matrix.reshape(-1, size, len(matrix) // size, size)
            for pair, (a, b) in enumerate(self.pairs):
                packed[pair, :, index] = by_stokes[a, :, b]
        # The last two axes are swapped in place, one row at a time, so that it stays in the cache.
        for row in packed.reshape(-1, count * size):
            row[:] = row.reshape(count, size).T.flatten()
        return packed.reshape(len(self.pairs), -1, count)


def node_responses(
    part: IndependentPart, parities: Sequence[ParityBlock], grid: PolarGrid, sed: SED, spectra: tuple[str, ...]
) -> list[NodeResponse]:
    """The response of each parity block to an emission with this SED. They share the evaluation of the kernels."""
    response, kernels, stokes = part.response, part.kernels_for(sed), np.array(part.stokes_indices)
    results = [NodeResponse(grid, len(parity), len(part.stokes), len(spectra)) for parity in parities]
    first, second = stokes[np.transpose(results[0].pairs)]
    mixed = MixedKernels(kernels, spectra) if kernels.is_mixed else None
    for tile in track(list(grid.tiles()), "Integrating the response"):
        touching = tile.touching
        if mixed:
            kernel_values = tuple(np.concatenate(side, axis=-1) for side in zip(*mixed.components(tile), strict=True))
            factors = np.repeat(mixed.square_weights, len(tile.angles), axis=1)[:, None]
        else:
            kernel_values = tile.values(kernels)
            factors = stokes_factors(np.cos(2 * tile.angles), np.sin(2 * tile.angles), spectra)[:, first, second]
        for parity, result in zip(parities, results, strict=True):
            elements = np.flatnonzero(np.isin(response.kernel[parity.row], touching))
            if len(elements):
                on_tile = _real_response(response, parity, elements, tile, kernel_values)
                # Each angle is a node once for each quadrature of its mode.
                node_factors = np.tile(factors, len(parity.quadratures))
                result.tiles.append(_TileResponse(tile.rings, elements, on_tile, node_factors))
    return results


def _real_response(
    response: Response, parity: ParityBlock, elements: Indices, tile: Tile, kernel_values: tuple[Complexes, ...]
) -> Floats:
    """R of these elements, (elements, rings, quadratures · angles). Mixed products have the angles once a component.

    A mode a + ib at w comes with a − ib at −w. So with G(w) = K(w) exp(−2πi w·y), a visibility responds to a with
    G(w) + G(−w), and to b with i (G(w) − G(−w)). Each of a and b has half the mode's variance.
    """
    rows = parity.row[elements]
    kernel = np.searchsorted(tile.touching, response.kernel[rows])
    at_w, at_minus_w = kernel_values[0][kernel], kernel_values[1][kernel]
    offsets = response.pointings - parity.centre
    if offsets.any():
        east, north = tile.nodes
        turns = offsets[:, 0, None, None] * east + offsets[:, 1, None, None] * north
        phase = np.exp(-2j * np.pi * turns)[response.pointing[rows]]
        if (components := at_w.shape[-1] // len(tile.angles)) > 1:
            phase = np.tile(phase, components)
        at_w, at_minus_w = at_w * phase, at_minus_w * phase.conj()
    per_quadrature = [1j * (at_w - at_minus_w) if imaginary else at_w + at_minus_w for imaginary in parity.quadratures]
    of_visibility = np.concatenate(per_quadrature, axis=2)
    of_element = np.where(parity.imaginary[elements, None, None], of_visibility.imag, of_visibility.real)
    scale = parity.scale[elements] * np.sqrt(tile.share / 2)
    return of_element * scale[:, None, None]


def _flat_indices(indices: Indices, width: int) -> Indices:
    """Where the entries (indices × indices) of a square matrix are, once it is flattened."""
    return (indices[:, None] * width + indices).ravel()
