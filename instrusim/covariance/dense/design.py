"""The response at the quadrature nodes, from which every dense signal covariance is a matrix product (eqs. 6–8, 15)."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import ParityBlock
from instrusim.covariance.model import SED, IndependentPart, stokes_factors
from instrusim.covariance.polar import PolarGrid, Tile
from instrusim.covariance.symmetric import narrow_root
from instrusim.running.progress import track

Pair = tuple[int, int]

# Relative to a block's largest variance.
_NEGLIGIBLE = 1e-10


@frozen(eq=False)
class SignalMatrix:
    """A symmetric matrix over (stokes, elements) that is zero outside one `span` of elements.

    It keeps one block, itself symmetric, for each pair a ≤ b of Stokes products that is not zero.
    """

    span: slice
    blocks: dict[Pair, Floats]
    positive: bool = False

    def _each(self, matrix: Floats, elements: int) -> Iterator[tuple[Floats, Floats, bool]]:
        cube = matrix.reshape(-1, elements, len(matrix) // elements, elements)
        for (a, b), block in self.blocks.items():
            yield block, cube[a, self.span, b, self.span], a == b

    def add_to(self, matrix: Floats, elements: int, factor: float = 1.0) -> None:
        """Add to the upper blocks of `matrix`."""
        for block, target, _ in self._each(matrix, elements):
            target += factor * block

    def trace_with(self, matrix: Floats, elements: int) -> float:
        """tr(BM) for a symmetric M."""
        return sum((2 - same) * float(np.einsum("ij,ij->", *both)) for *both, same in self._each(matrix, elements))

    def add_product(self, vectors: Floats, elements: int, total: Floats) -> None:
        """Add BV to `total`."""
        rows, target = self._rows(vectors, elements), self._rows(total, elements)
        for (a, b), block in self.blocks.items():
            target[a] += block @ rows[b]
            if a != b:
                target[b] += block @ rows[a]

    def touches(self, stokes: int) -> bool:
        return any(stokes in pair for pair in self.blocks)

    def write_product(self, stokes: int, vectors: Floats, target: Floats) -> None:
        """Set `target`, (elements, columns), to the rows of BV of one Stokes product that this `touches`."""
        rows, blocks = self._rows(vectors, len(target)), self._single if vectors.dtype == np.float32 else self.blocks
        first, *others = [(block, rows[sum(pair) - stokes]) for pair, block in blocks.items() if stokes in pair]
        target[: self.span.start], target[self.span.stop :] = 0, 0
        np.matmul(*first, out=target[self.span])
        for block, other in others:
            target[self.span] += block @ other

    @cached_property
    def _single(self) -> dict[Pair, Floats]:
        return {pair: block.astype(np.float32) for pair, block in self.blocks.items()}

    def sandwich(self, vectors: Floats, elements: int, dtype: type = float) -> Floats:
        """VᵀBV. Single precision is used, if asked for, only in a product that has no cancellation."""
        if (root := self._root_times(vectors, elements)) is not None:
            root = root if dtype is float else root.astype(dtype)
            return root.T @ root
        left, right = self._factors(vectors, elements)
        half = left.T @ right
        return half + half.T

    def quadratic(self, vectors: Floats, elements: int) -> float:
        """tr VᵀBV."""
        return 2 * float(np.vdot(*self._factors(vectors, elements)))

    def _root_times(self, vectors: Floats, elements: int) -> Floats | None:
        """LᵀV where B = LLᵀ, if B is one positive block. L is narrow, since neighbouring data see the same modes."""
        if not (self.positive and len(self.blocks) == 1):
            return None
        ((stokes, _),) = self.blocks
        return self._root.astype(vectors.dtype, copy=False).T @ self._rows(vectors, elements)[stokes]

    @cached_property
    def _root(self) -> Floats:
        (block,) = self.blocks.values()
        return narrow_root(block, _NEGLIGIBLE * block.diagonal().max())

    def _rows(self, vectors: Floats, elements: int) -> Floats:
        return vectors.reshape(len(vectors) // elements, elements, vectors.shape[1])[:, self.span]

    def _factors(self, vectors: Floats, elements: int) -> tuple[Floats, Floats]:
        """Two matrices whose product leftᵀ right, with its transpose, is VᵀBV."""
        rows, sums = self._rows(vectors, elements), dict[int, Any]()
        for (a, b), block in self.blocks.items():
            product = block.astype(rows.dtype, copy=False) @ rows[b]
            sums[a] = sums.get(a, 0) + (product / 2 if a == b else product)
        nothing = vectors[:0]
        return np.concatenate([nothing, *(rows[a] for a in sums)]), np.concatenate([nothing, *sums.values()])


@frozen(eq=False)
class _Piece:
    """One tile's response, (elements, rings, nodes), and Table 1 at its nodes, (spectra, pairs, nodes)."""

    rings: slice
    elements: Indices
    response: Floats
    factors: Floats


class NodeResponse:
    """One half's response to one emission. Nothing here is whitened."""

    def __init__(self, grid: PolarGrid, elements: int, stokes: int) -> None:
        self.grid, self.elements = grid, elements
        self.pairs = [(a, b) for a, b in combinations_with_replacement(range(stokes), 2)]
        self.pieces: list[_Piece] = []
        # A block off the diagonal stands for its transpose too.
        self._count = np.array([1.0 if a == b else 2.0 for a, b in self.pairs])[:, None]

    def covariance(self, power: Floats, dtype: type = float) -> SignalMatrix:
        """The signal covariance of a power, (spectra, segments)."""
        weights = self.grid.ring_powers(power)
        pieces = [piece for piece in self.pieces if weights[:, piece.rings].any()]
        first = min((int(piece.elements[0]) for piece in pieces), default=0)
        last = max((int(piece.elements[-1]) + 1 for piece in pieces), default=0)
        blocks: dict[Pair, Floats] = {}
        for piece in pieces:
            flat: Floats = piece.response.reshape(len(piece.elements), -1).astype(dtype, copy=False)
            place = ((piece.elements[:, None] - first) * (last - first) + piece.elements - first).ravel()
            per_pair = np.einsum("sr,spn->prn", weights[:, piece.rings], piece.factors)
            for pair, weight in zip(self.pairs, per_pair, strict=True):
                if weight.any():
                    if pair not in blocks:
                        blocks[pair] = np.zeros((last - first, last - first), dtype)
                    # On one axis this is several times faster than += through an index.
                    np.add.at(blocks[pair].ravel(), place, ((flat * weight.ravel().astype(dtype)) @ flat.T).ravel())
        return SignalMatrix(slice(first, last), blocks, positive=bool(weights.min() >= 0 and not weights[3].any()))

    def power_in(self, vectors: Floats) -> Floats:
        """vᵀ(∂S/∂D)v for each segment, summed over the columns of (stokes · elements, columns)."""
        result = np.zeros((4, len(self.grid.radii)))
        per_stokes = vectors.reshape(-1, self.elements, vectors.shape[1])
        first, second = np.transpose(self.pairs)
        for piece in self.pieces:
            modes = np.tensordot(per_stokes[:, piece.elements], piece.response, (1, 0))
            products = (modes[first] * modes[second]).sum(axis=1)
            result[:, piece.rings] += np.einsum("spn,prn->sr", piece.factors * self._count, products)
        return self.grid.onto_segments(result)

    def traces(self, stack: Floats) -> Floats:
        """tr(M ∂S/∂D) for each segment, (matrices, spectra, segments), from what `pack` has filled."""
        result = np.zeros((stack.shape[-1], 4, len(self.grid.radii)))
        for piece in self.pieces:
            place = (piece.elements[:, None] * self.elements + piece.elements).ravel()
            response = piece.response.transpose(1, 0, 2).astype(stack.dtype, order="C")
            for pair, matrices in enumerate(stack):
                local = matrices.take(place, axis=0)
                for spectrum, factor in enumerate((piece.factors[:, pair] * self._count[pair]).astype(stack.dtype)):
                    if factor.any():
                        per_ring = ((response * factor) @ response.transpose(0, 2, 1)).reshape(len(response), -1)
                        result[:, spectrum, piece.rings] += (per_ring @ local).T
        return self.grid.onto_segments(result)

    def pack(self, matrices: Iterator[Floats], count: int, dtype: type) -> Floats:
        """Symmetric matrices as (pairs, elements², matrices), in which a tile's entries are quick to gather."""
        size = self.elements
        stack: Floats = np.empty((len(self.pairs), size, count, size), dtype)
        for index, matrix in enumerate(matrices):
            cube = matrix.reshape(-1, size, len(matrix) // size, size)
            for pair, (a, b) in enumerate(self.pairs):
                stack[pair, :, index] = cube[a, :, b]
        # Each row is interleaved while it is in the cache.
        for row in stack.reshape(-1, count * size):
            row[:] = row.reshape(count, size).T.flatten()
        return stack.reshape(len(self.pairs), -1, count)


def build_designs(
    part: IndependentPart, halves: Sequence[ParityBlock], grid: PolarGrid, law: SED
) -> list[NodeResponse]:
    """The design of each half. They share the evaluation of the kernels."""
    response, kernels, stokes = part.response, part.kernels_for(law), np.array(part.stokes_indices)
    designs = [NodeResponse(grid, len(half), len(stokes)) for half in halves]
    first, second = stokes[np.transpose(designs[0].pairs)]
    for tile in track(list(grid.tiles()), "Integrating the response"):
        touching, values = tile.touching, tile.values(kernels)
        factors = stokes_factors(np.cos(2 * tile.angles), np.sin(2 * tile.angles))[:, first, second]
        for half, design in zip(halves, designs, strict=True):
            elements = np.flatnonzero(np.isin(response.kernel[half.row], touching))
            if len(elements):
                rows = half.row[elements]
                kernel = np.searchsorted(touching, response.kernel[rows])
                offsets = response.pointings - half.centre
                real = _real_response(tile, values, kernel, offsets, response.pointing[rows], half, elements)
                design.pieces.append(_Piece(tile.rings, elements, real, np.tile(factors, len(half.quadratures))))
    return designs


def _real_response(
    tile: Tile,
    values: tuple[Complexes, Complexes],
    kernel: Indices,
    offsets: Floats,
    pointing: Indices,
    half: ParityBlock,
    elements: Indices,
) -> Floats:
    """A mode a + ib at w comes with a − ib at −w. This is the response to a and to b, at their own variance."""
    ahead, behind = values[0][kernel], values[1][kernel]
    if offsets.any():
        east, north = tile.nodes
        phase = np.exp(-2j * np.pi * (offsets[:, 0, None, None] * east + offsets[:, 1, None, None] * north))[pointing]
        ahead, behind = ahead * phase, behind * phase.conj()
    both = np.concatenate([1j * (ahead - behind) if q else ahead + behind for q in half.quadratures], axis=2)
    scale = half.scale[elements] * np.sqrt(tile.share / 2)
    return np.where(half.imaginary[elements, None, None], both.imag, both.real) * scale[:, None, None]
