"""The Gaussian likelihood of the band powers, from explicit matrices.

With W = C⁻¹ and B_p = ∂C/∂θ_p, the gradient of the log-likelihood of a field's data d and the Fisher matrix are

    ∂lnL/∂θ_p = ½ (Wd)ᵀ B_p (Wd) − ½ tr(W B_p),        F_pq = ½ tr(W B_p W B_q)

(eqs. 13 and 14 of the paper). Both are sums over the independent blocks, and one W serves all the fields. The final F
comes from the window functions, ½ tr(W B_p W ∂S/∂D), by summing them over each band.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.dense.fisher import hutchinson_fisher
from instrusim.covariance.likelihood import Information, InverseCovariance, Likelihood, Score
from instrusim.running.threads import in_threads, summed_in_threads

T = TypeVar("T")

# Beyond this many bands × N², the Fisher matrix that steers a fit comes from random probes. The final one is exact.
_PROBED_SIZE = 4e7
# LAPACK holds Python's lock, so blocks of more data than this take turns, each on all the cores.
_LARGEST_THREADED_BLOCK = 500
# The products of a larger block keep all the cores busy, and two at a time would only take more memory.
LARGEST_BLOCK_SIDE_BY_SIDE = 5000
# Up to this ratio of signal to noise variance, single precision changes a large Fisher matrix by under 10⁻⁴.
_SINGLE_PRECISION_LIMIT = 1e3
# Blocks of fewer data than this are quick enough in double precision.
_SINGLE_PRECISION_SIZE = 2500


class DenseLikelihood(Likelihood):
    """The likelihood of independent `blocks`. `white` holds whitened data, (fields, rows, stokes), or None.

    With `rest_is_noise`, the part of the data that is in no block counts towards χ².
    """

    def __init__(self, blocks: Sequence[DenseBlock], white: Complexes | None, *, rest_is_noise: bool) -> None:
        self.blocks = blocks
        self.data: list[Floats] = [np.zeros((len(block.root), 0)) for block in blocks]
        self.chi_squared_of_rest = 0.0
        if white is not None:
            self.data = [block.take(white) for block in blocks]
            if rest_is_noise:
                within = sum(float(np.sum(each**2)) for each in self.data)
                self.chi_squared_of_rest = float(np.vdot(white, white).real) - within

    def at(self, values: Floats | None) -> InverseCovariance:
        return _DenseInverse(self, values)


class _DenseInverse(InverseCovariance):
    """The sums over the blocks."""

    def __init__(self, likelihood: DenseLikelihood, values: Floats | None) -> None:
        blocks, data = likelihood.blocks, likelihood.data
        self._chi_squared_of_rest = likelihood.chi_squared_of_rest
        # The derivatives are cached. Making them now lets the blocks do so side by side.
        list(in_threads(lambda block: block.derivatives, blocks))
        self._inverses = for_each_block(lambda index: _BlockInverse.at(blocks[index], data[index], values), blocks)

    def score(self) -> Score:
        quadratic, trace = summed_in_threads(_BlockInverse.score, self._inverses)
        chi_squared = sum(inverse.chi_squared for inverse in self._inverses)
        return Score(quadratic, trace, chi_squared + self._chi_squared_of_rest)

    def fisher(self) -> Floats:
        return self._summed(_BlockInverse.fisher)

    def information(self) -> Information:
        sensitivity = self._summed(_BlockInverse.sensitivity)
        fisher = self._inverses[0].block.model.onto_parameters(sensitivity)
        return Information((fisher + fisher.T) / 2, sensitivity)

    def _summed(self, function: Callable[["_BlockInverse"], Floats]) -> Floats:
        if len(self._inverses[0].block.root) > LARGEST_BLOCK_SIDE_BY_SIDE:
            return np.sum([function(each) for each in self._inverses], axis=0)
        return np.asarray(summed_in_threads(function, self._inverses))


@frozen(eq=False)
class _BlockInverse:
    """One block's W, (N, N) in 1/Jy², and Wd, (N, fields) in 1/Jy. Like the derivatives, they are not whitened."""

    block: DenseBlock
    weight: Floats
    weighted_data: Floats
    chi_squared: float

    @classmethod
    def at(cls, block: DenseBlock, white_data: Floats, values: Floats | None) -> "_BlockInverse":
        white_weight = block.weight(values)
        solved = white_weight @ white_data
        chi_squared = float(np.vdot(white_data, solved))
        return cls(block, block.scaled(white_weight), solved * block.root[:, None], chi_squared)

    def score(self) -> Floats:
        """½ (Wd)ᵀB(Wd) and ½ tr WB, summed over the fields: (2, parameters)."""
        block, fields = self.block, self.weighted_data.shape[1]
        quadratic = block.band_products(self.weighted_data).sum(axis=0)
        trace = [each.trace_with(self.weight, block.elements) * fields for each in block.derivatives]
        return np.array([quadratic, trace]) / 2

    def fisher(self) -> Floats:
        block = self.block
        if _is_small(block):
            return block.pair_traces(self.weight)
        return hutchinson_fisher(block.derivatives, self.weight, block.elements, self._precision)

    def sensitivity(self) -> Floats:
        """½ tr(W B W ∂S/∂D)."""
        block, dtype = self.block, self._precision
        return block.sensitivity(lambda p: block.derivatives[p].sandwich(self.weight, block.elements, dtype), dtype)

    @property
    def _precision(self) -> type:
        if self.block.precision is not None:
            return self.block.precision
        root = self.block.root
        unflagged = root > 0
        # A whitened datum's weight is about 1 / (1 + signal variance / noise variance).
        least_weight = (self.weight.diagonal()[unflagged] / root[unflagged] ** 2).min(initial=1)
        if len(root) > _SINGLE_PRECISION_SIZE and least_weight > 1 / _SINGLE_PRECISION_LIMIT:
            return np.float32
        return float


def _is_small(block: DenseBlock) -> bool:
    return len(block.model) * len(block.root) ** 2 <= _PROBED_SIZE


def for_each_block(function: Callable[[int], T], blocks: Sequence[DenseBlock]) -> list[T]:
    """The results of a function that factorizes the block whose index it is given."""
    indices = range(len(blocks))
    if len(blocks[0].root) > _LARGEST_THREADED_BLOCK:
        return [function(index) for index in indices]
    return list(in_threads(function, indices))
