"""The back end without matrices: conjugate gradients on operators, and traces from random probes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.data_basis import data_blocks, parities
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.interface import Covariance, LinearMap
from instrusim.covariance.likelihood import Likelihood
from instrusim.covariance.matrix_free.likelihood import IterativeLikelihood
from instrusim.covariance.matrix_free.operator import SkyOperator
from instrusim.covariance.matrix_free.sizes import default_draws
from instrusim.covariance.matrix_free.system import LinearSystem
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.moments.probed import ProbedMoments
from instrusim.covariance.moments.statistic import Moments, Probes, Statistic
from instrusim.numerics.grouping import batches


@frozen(kw_only=True)
class SolverSettings:
    """How hard the matrix-free solver works.

    Parameters
    ----------
    draws_per_field
        Probes of the trace for each field. They add 1/this to the variance. By default, 64 to 256 by size.
    precision
        The rms Monte Carlo error wanted of the band powers' errors, relative to them.
    solver_steps
        The most steps of conjugate gradients in one solve.
    """

    draws_per_field: int | None = None
    precision: float = 0.008
    solver_steps: int = 500


class IterativeCovariance(Covariance):
    """C as operators.

    `reference` is the power at which probes are drawn and the preconditioner is made. Any power gives unbiased traces,
    and one near the truth gives them soonest. With `double`, single precision is not used even where it would do.
    """

    name = "iterative"

    def __init__(
        self,
        part: IndependentPart,
        model: PowerModel,
        reference: Floats,
        settings: SolverSettings,
        *,
        double: bool = False,
    ) -> None:
        super().__init__(part, model)
        self.system = LinearSystem(part, model, reference, settings.solver_steps, double=double)
        self._settings = settings

    @property
    def operator(self) -> SkyOperator:
        return self.system.operator

    def signal(self, power: Floats) -> LinearMap:
        operator = self.operator
        mode_covariance = operator.modes.covariance(power, operator.real)

        def apply(white: Complexes) -> Complexes:
            result = np.empty(white.shape, complex)
            for batch in batches(len(white), operator.batch_size):
                product = operator.signal(mode_covariance, operator.columns(white[batch]))
                result[batch] = np.moveaxis(product, -1, 0)
            return result

        return apply

    def cross_sensitivity(self, first: Complexes, second: Sequence[Complexes]) -> Floats:
        operator = self.operator
        total = np.zeros((len(second), *self.model.fiducial.shape))
        for batch in batches(len(first), operator.batch_size):
            left = operator.adjoint(operator.columns(first[batch]))
            for of_parameter, vectors in zip(total, second, strict=True):
                right = operator.adjoint(operator.columns(vectors[batch]))
                cross_power = operator.modes.cross_power(left, right).sum(axis=-1, keepdims=True)
                of_parameter += operator.modes.onto_segments(cross_power)[0]
        return total

    def inverse(self, power: Floats) -> LinearMap:
        solve = self.system.inverse(power)

        def apply(white: Complexes) -> Complexes:
            # Single precision has a narrow range, so each vector is solved at a size of 1.
            size = np.abs(white).max(axis=(1, 2), keepdims=True)
            size[size == 0] = 1
            weighted = solve(self.operator.columns(self.part.project(white / size)))
            return np.moveaxis(weighted, -1, 0).astype(complex) * size

        return apply

    def moments(self, statistic: Statistic, probes: Probes) -> Moments:
        return ProbedMoments(statistic, self.system, probes)

    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        white = None if data is None else self.part.whiten(data)
        draws_per_field = self._settings.draws_per_field or default_draws(self.part)
        return IterativeLikelihood(self.system, white, seed, self._settings.precision, draws_per_field)

    def small_blocks(self, largest: float) -> Sequence[DenseBlock] | None:
        if self.part.size > 2 * largest:
            return None
        rows = len(self.part.stokes) * max(len(half) for half in parities(self.part))
        return self._blocks if rows <= largest else None

    @cached_property
    def _blocks(self) -> Sequence[DenseBlock]:
        return data_blocks(self.part, self.model)
