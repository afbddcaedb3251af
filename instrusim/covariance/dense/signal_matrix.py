"""A signal covariance B, stored without its zeros, and the products that estimators take with it.

A vector of real data is ordered by Stokes product, and within each by element, with the elements in order of baseline
length. A band of ℓ is seen only by the baselines within a dish's width of it, so its B is zero outside one range of
elements. It is also zero for most pairs of Stokes products: TT has only the block (T, T), and TE only (T, Q) and
(T, U). Each block is itself symmetric, since all Stokes products of an element have the same kernel.

Below, V is a matrix of column vectors, (stokes · elements, columns).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from attrs import frozen

from instrusim.base.types import Floats
from instrusim.covariance.symmetric import narrow_root
from instrusim.numerics.grouping import batches

StokesPair = tuple[int, int]

# A block's low-rank factor leaves out pivots below this share of its largest variance: far less than the error of the
# quadrature, and far more than rounding.
_NEGLIGIBLE_VARIANCE = 1e-10
# In single precision, pivots below this share are the block's own rounding.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_ROWS_AT_ONCE = 64


@frozen(eq=False)
class SignalMatrix:
    """A symmetric matrix over (stokes, elements) that is zero outside one `span` of elements.

    `blocks` has a (span, span) matrix for each pair a ≤ b of Stokes products that is not zero. `positive` says that
    the matrix is known to be positive semidefinite. Blocks in single precision take their products in it, which rounds
    them no more than they are already.
    """

    span: slice
    blocks: dict[StokesPair, Floats]
    positive: bool = False

    def add_to(self, matrix: Floats, elements: int, factor: float = 1.0) -> None:
        """Add factor · B to the blocks of `matrix` on and above its diagonal."""
        for _, block, target in self._beside(matrix, elements):
            for rows in batches(len(block), _ROWS_AT_ONCE):
                target[rows] += np.multiply(block[rows], factor, dtype=target.dtype)

    def trace_with(self, matrix: Floats, elements: int) -> float:
        """tr(BM) for a symmetric M."""
        traces = []
        for (a, b), block, other in self._beside(matrix, elements):
            copies = 1 if a == b else 2
            traces.append(copies * float(np.einsum("ij,ij->", block, other)))
        return sum(traces)

    def add_product(self, vectors: Floats, elements: int, total: Floats) -> None:
        """Add BV to `total`."""
        rows, target = self._rows_in_span(vectors, elements), self._rows_in_span(total, elements)
        for (a, b), block in self.blocks.items():
            target[a] += _product(block, rows[b])
            if a != b:
                target[b] += _product(block, rows[a])

    def touches(self, stokes: int) -> bool:
        """Whether B has anything in the rows of this Stokes product."""
        return any(stokes in pair for pair in self.blocks)

    def write_product(self, stokes: int, vectors: Floats, target: Floats) -> None:
        """Set `target`, (elements, columns), to the rows of BV of one Stokes product that this `touches`."""
        rows = self._rows_in_span(vectors, len(target))
        blocks = self._single_precision_blocks if vectors.dtype == np.float32 else self.blocks
        factors = [(block, rows[b if a == stokes else a]) for (a, b), block in blocks.items() if stokes in (a, b)]
        target[: self.span.start] = 0
        target[self.span.stop :] = 0
        np.matmul(*factors[0], out=target[self.span])
        for block, other in factors[1:]:
            target[self.span] += block @ other

    @property
    def has_root(self) -> bool:
        """Whether B = LLᵀ, with L in the rows of one Stokes product."""
        return self.positive and len(self.blocks) == 1

    def reduced(self, vectors: Floats, elements: int) -> Floats:
        """LᵀV, if this `has_root`."""
        stokes, _ = next(iter(self.blocks))
        return _product(self._low_rank_factor.T, self._rows_in_span(vectors, elements)[stokes])

    def sandwich(self, vectors: Floats, elements: int, dtype: type = float) -> Floats:
        """VᵀBV. Single precision is used, if asked for, only in a product that has no cancellation."""
        if self.has_root:
            # With B = LLᵀ this is (LᵀV)ᵀ(LᵀV). L is narrow, since neighbouring data see the same modes of the sky.
            reduced = self.reduced(vectors, elements)
            if dtype is not float:
                reduced = reduced.astype(dtype, copy=False)
            return reduced.T @ reduced
        left, right = self._upper_factors(vectors, elements)
        upper = left.T @ right
        return upper + upper.T

    def quadratic(self, vectors: Floats, elements: int) -> Floats:
        """vᵀBv for each column v."""
        return 2 * np.einsum("ij,ij->j", *self._upper_factors(vectors, elements), dtype=float)

    @cached_property
    def _single_precision_blocks(self) -> dict[StokesPair, Floats]:
        return {pair: block.astype(np.float32, copy=False) for pair, block in self.blocks.items()}

    @cached_property
    def _low_rank_factor(self) -> Floats:
        (block,) = self.blocks.values()
        share = _ROUNDING if block.dtype == np.float32 else _NEGLIGIBLE_VARIANCE
        return narrow_root(block, share * block.diagonal().max())

    def _beside(self, matrix: Floats, elements: int) -> Iterator[tuple[StokesPair, Floats, Floats]]:
        """Each block, with a view of the same place in a whole matrix."""
        stokes = len(matrix) // elements
        by_stokes = matrix.reshape(stokes, elements, stokes, elements)
        for (a, b), block in self.blocks.items():
            yield (a, b), block, by_stokes[a, self.span, b, self.span]

    def _rows_in_span(self, vectors: Floats, elements: int) -> Floats:
        """A view of V as (stokes, span, columns)."""
        return vectors.reshape(len(vectors) // elements, elements, vectors.shape[1])[:, self.span]

    def _upper_factors(self, vectors: Floats, elements: int) -> tuple[Floats, Floats]:
        """V and UV without their empty rows, where B = U + Uᵀ: U has the upper blocks and half the diagonal ones."""
        rows = self._rows_in_span(vectors, elements)
        products: dict[int, Floats] = {}
        for (a, b), block in self.blocks.items():
            product = _product(block, rows[b])
            products[a] = products.get(a, 0) + (product / 2 if a == b else product)
        if not products:
            return vectors[:0], vectors[:0]
        right = np.concatenate(list(products.values()))
        return np.concatenate([rows[a] for a in products], dtype=right.dtype), right


def _product(first: Floats, second: Floats) -> Floats:
    """In the lesser of their precisions."""
    dtype = np.float32 if np.float32 in (first.dtype, second.dtype) else float
    return first.astype(dtype, copy=False) @ second.astype(dtype, copy=False)
