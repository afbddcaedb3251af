"""The moments of a statistic from explicit matrices. The blocks are independent, so every trace is a sum over them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.dense.likelihood import LARGEST_BLOCK_SIDE_BY_SIDE, for_each_block
from instrusim.covariance.moments.statistic import MatrixForm, Mean, Moments, Sensitivity, Statistic
from instrusim.running.threads import summed_in_threads


class ExactMoments(Moments):
    """Nothing is drawn, so the seeds are not used."""

    def __init__(self, statistic: Statistic, blocks: Sequence[DenseBlock]) -> None:
        self._statistic = statistic
        self._forms = for_each_block(lambda index: statistic.as_matrices(blocks[index]), blocks)

    def measure(self, white: Complexes) -> Floats:
        of_blocks = [form.measure(form.block.without_templates(form.block.take(white))) for form in self._forms]
        return np.sum(of_blocks, axis=0)

    def apply(self, white: Complexes) -> list[Complexes]:
        products = [np.zeros(white.shape, complex) for _ in self._forms[0].block.model.start]
        for form in self._forms:
            vectors = form.block.take(white)
            for parameter, product in enumerate(products):
                form.block.add_to(product, form.matrix(parameter) @ vectors)
        return products

    def mean(self, power: Floats, seed: int) -> Mean:
        of_blocks = [mean for form in self._forms if (mean := form.mean(power)) is not None]
        if of_blocks:
            value = np.sum(of_blocks, axis=0)
        else:
            sensitivity, noise_bias = self._traces
            value = noise_bias + np.tensordot(sensitivity, power, 3)
        return Mean(value, np.zeros((len(value), len(value))))

    def sensitivity(self, seed: int) -> Sensitivity:
        return Sensitivity(self._traces[0])

    def covariance(self, power: Floats, seed: int) -> Floats:
        if len(self._forms[0].block.root) > LARGEST_BLOCK_SIDE_BY_SIDE:
            return np.sum([form.covariance(power) for form in self._forms], axis=0)
        return summed_in_threads(lambda form: form.covariance(power), self._forms)

    @cached_property
    def _traces(self) -> tuple[Floats, Floats]:
        """½ tr(E ∂S/∂D) and ½ tr E."""
        if (known := self._statistic.closed_form()) is not None:
            return known
        sensitivities, noise_biases = zip(*map(_traces_of_block, self._forms), strict=True)
        return np.sum(sensitivities, axis=0), np.sum(noise_biases, axis=0)


def _traces_of_block(form: MatrixForm) -> tuple[Floats, Floats]:
    block = form.block
    noise_bias = np.zeros(len(block.model))

    def unwhitened_matrix(parameter: int) -> Floats:
        # Each E is made only once, so its trace is taken on the way.
        matrix = form.matrix(parameter)
        noise_bias[parameter] = np.trace(matrix) / 2
        return block.scaled(matrix)

    return block.sensitivity(unwhitened_matrix), noise_bias
