"""The back end with explicit matrices: of the data, or of combinations of them. All of its traces are exact."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.dense.likelihood import DenseLikelihood, for_each_block
from instrusim.covariance.interface import Covariance, LinearMap
from instrusim.covariance.likelihood import Likelihood
from instrusim.covariance.matrix_free.operator import SkyOperator
from instrusim.covariance.matrix_free.system import sky_operator
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.moments.exact import ExactMoments
from instrusim.covariance.moments.statistic import Moments, Probes, Statistic

Rest = Literal["none", "noise", "unused"]


class MatrixCovariance(Covariance):
    """C as independent `blocks`, each of orthonormal combinations of the whitened data.

    `rest` says what the data hold outside those combinations: there is "none" of them, they are "noise" alone, or they
    are "unused".
    """

    def __init__(
        self,
        part: IndependentPart,
        model: PowerModel,
        blocks: Sequence[DenseBlock],
        name: str,
        rest: Rest = "none",
        highest_multipole: int | None = None,
    ) -> None:
        super().__init__(part, model)
        self.blocks = blocks
        self.name = name
        self.highest_multipole = highest_multipole
        self._rest = rest

    @property
    def degrees_of_freedom(self) -> int:
        if self._rest != "unused":
            return self.part.degrees_of_freedom
        templates = sum(each.template_basis.shape[1] for each in self.blocks if each.template_basis is not None)
        combinations = sum(len(each.root) for each in self.blocks)
        return min(combinations - templates, self.part.degrees_of_freedom)

    @cached_property
    def operator(self) -> SkyOperator:
        return sky_operator(self.part, self.model, single=True)

    def signal(self, power: Floats) -> LinearMap:
        matrices = [block.signal(power) for block in self.blocks]

        def apply(white: Complexes) -> Complexes:
            result = np.zeros(white.shape, complex)
            for block, matrix in zip(self.blocks, matrices, strict=True):
                block.add_to(result, matrix @ block.take(white))
            return result

        return apply

    def derivative(self, parameter: int) -> LinearMap:
        def apply(white: Complexes) -> Complexes:
            result = np.zeros(white.shape, complex)
            for block in self.blocks:
                vectors = block.take(white) * block.root[:, None]
                product = np.zeros(vectors.shape)
                block.derivatives[parameter].add_product(vectors, block.elements, product)
                block.add_to(result, product * block.root[:, None])
            return result

        return apply

    def cross_sensitivity(self, first: Complexes, second: Sequence[Complexes]) -> Floats:
        def of_block(block: DenseBlock) -> Floats:
            left = block.take(first)

            def symmetric_outer_product(parameter: int) -> Floats:
                outer = left @ block.take(second[parameter]).T
                return block.scaled(outer + outer.T)

            return block.sensitivity(symmetric_outer_product)

        return np.sum([of_block(block) for block in self.blocks], axis=0)

    def inverse(self, power: Floats) -> LinearMap:
        inverses = for_each_block(lambda index: self.blocks[index].inverse(power), self.blocks)
        rest_is_noise = self._rest == "noise"

        def apply(white: Complexes) -> Complexes:
            white = self.part.project(white)
            # Noise alone has the weight 1.
            result = white.astype(complex) if rest_is_noise else np.zeros(white.shape, complex)
            for block, inverse in zip(self.blocks, inverses, strict=True):
                values = block.take(white)
                block.add_to(result, inverse(values) - values if rest_is_noise else inverse(values))
            return self.part.project(result)

        return apply

    def moments(self, statistic: Statistic, probes: Probes) -> Moments:
        return ExactMoments(statistic, self.blocks)

    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        white = None if data is None else self.part.whiten(data)
        return DenseLikelihood(self.blocks, white, rest_is_noise=self._rest == "noise")

    def small_blocks(self, largest: float) -> Sequence[DenseBlock] | None:
        return self.blocks if all(len(block.root) <= largest for block in self.blocks) else None
