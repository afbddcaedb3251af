"""The fast estimator's statistics with exact traces, from the dense blocks of the covariance.

The blocks are independent, so every trace is a sum over them. The estimate and its windows cost O(N²), and the memory
does not grow with the number of bands.
"""

from functools import cached_property
from itertools import product

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.parity import split
from instrusim.covariance.dense.solver import DenseBlock, build_blocks
from instrusim.estimators.fast_unbiased.statistics import Expectation, Statistics
from instrusim.running.threads import summed_in_threads

# The derivatives of all bands are kept only while they take less than this. Otherwise each is made when it is needed.
_KEPT_BYTES = 2e8


class DenseStatistics(Statistics):
    """Exact, so the seeds are not used."""

    @cached_property
    def _blocks(self) -> list[DenseBlock]:
        return build_blocks(self.part, self.model, split(self.part))

    @cached_property
    def _keeps_derivatives(self) -> bool:
        return sum(16.0 * len(self.model) * block.elements**2 for block in self._blocks) < _KEPT_BYTES

    def covariance(self, power: Floats, seed: int) -> Floats:
        return summed_in_threads(lambda block: self._block_covariance(block, power), self._blocks)

    def _block_covariance(self, block: DenseBlock, power: Floats) -> Floats:
        """½ tr(B_a C B_b C) has the form of a Fisher matrix, with C in the place of C⁻¹, and is found as one."""
        # Unlike C⁻¹, C brings no cancellation, so single precision is enough unless templates are taken out of it.
        signal = block.terms_of(power, np.float32 if block.template_basis is None else float)
        covariance = block.projected(block.assemble(signal) + np.eye(len(block.root)))
        if self._diagonal:
            return _diagonal_form_covariance(self._diagonal.whitened(slice(None), block.half.row), covariance)

        scale = np.abs(block.scaled(covariance)).max()  # keeps products within the range of single precision
        weight = (covariance / scale).astype(np.float32)
        if self._keeps_derivatives:
            return block.pair_traces(weight) * scale**2

        def weighted_derivative(parameter: int) -> Floats:
            return block.derivative(parameter).sandwich(weight, block.elements)  # C B C

        return self.model.onto_parameters(block.sensitivity(weighted_derivative, np.float32)) * scale**2

    def _measure(self, whitened: Complexes) -> Floats:
        per_segment = []
        for block in self._blocks:
            weighted = block.take(whitened) * block.root[:, None]
            per_segment.append([design.power_in(weighted) for design in block.designs])
        return self.model.onto_parameters(np.sum(per_segment, axis=0)) / 2

    def _expectation(self, seed: int) -> Expectation:
        return self._expectation_for_any_seed

    @cached_property
    def _expectation_for_any_seed(self) -> Expectation:
        noise_bias = np.zeros(len(self.model))

        def sensitivity(block: DenseBlock) -> Floats:
            def weights(parameter: int) -> Floats:
                # Each E is made only once, so its trace is taken on the way.
                matrix = self._weight_matrix(block, parameter)
                noise_bias[parameter] += np.trace(matrix) / 2
                return block.scaled(matrix)

            return block.sensitivity(weights)

        return self._exact_expectation(np.sum([sensitivity(block) for block in self._blocks], axis=0), noise_bias)

    def _weight_matrix(self, block: DenseBlock, parameter: int) -> Floats:
        """One parameter's E on a block, with the templates projected out."""
        if self._diagonal:
            per_datum = self._diagonal.whitened(parameter, block.half.row)
            matrix = np.einsum("iab,ij->aibj", per_datum, np.eye(block.elements)).reshape(len(block.root), -1)
        else:
            derivative = block.derivatives[parameter] if self._keeps_derivatives else block.derivative(parameter)
            matrix = block.assemble([derivative])
        return block.projected(matrix)


def _diagonal_form_covariance(weights: Floats, covariance: Floats) -> Floats:
    """½ Σ E_i^ab C_ij^bc E′_j^cd C_ji^da, over data i and j and Stokes products a to d.

    `weights` holds the blocks of every E, (parameters, data, stokes, stokes).
    """
    parameters, elements, stokes, _ = weights.shape
    by_stokes = covariance.reshape(stokes, elements, stokes, elements)
    result = np.zeros((parameters, parameters))
    for a, b, c, d in product(range(stokes), repeat=4):
        result += weights[:, :, a, b] @ (by_stokes[b, :, c] * by_stokes[a, :, d]) @ weights[:, :, c, d].T
    return result / 2
