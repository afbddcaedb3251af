"""The matrix-free covariance, behind the interface that estimators use.

There are three objects, as for a dense covariance. `IterativeCovariance` holds what does not depend on the data
(`system`), and is shared by realizations. Given data it makes a likelihood, which holds the probes of one fit. At some
parameters that gives an inverse covariance, which is asked for the gradient (`traces`) and the Fisher matrix
(`fisher`).
"""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from instrusim.base.errors import warn
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.interface import Covariance, Information, InverseCovariance, Likelihood, Score
from instrusim.covariance.matrix_free.fisher import estimate_information, stepping_fisher
from instrusim.covariance.matrix_free.sizes import default_draws
from instrusim.covariance.matrix_free.system import LinearSystem, Solver
from instrusim.covariance.matrix_free.traces import StochasticGradient
from instrusim.covariance.model import IndependentPart, PowerModel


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
    """The covariance of one part of the data, solved by conjugate gradients.

    `reference` is the power, (emissions, spectra, segments) in µK², at which probes are drawn and the preconditioner
    is made. Any gives unbiased traces, and one near the truth gives them soonest.
    """

    def __init__(self, part: IndependentPart, model: PowerModel, reference: Floats, settings: SolverSettings) -> None:
        self.part = part
        self.model = model
        self.precision = settings.precision
        self.draws_per_field = settings.draws_per_field or default_draws(part)
        self.system = LinearSystem(part, model, reference, settings.solver_steps)

    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        """The likelihood of `data`, (fields, rows, stokes) in Jy, or None in a forecast. `seed` keys the probes."""
        return _IterativeLikelihood(self, data, seed)

    def inverse(self) -> Callable[[Complexes], Complexes]:
        """What applies C⁻¹ at the fiducial power to (count, rows, stokes) in Jy."""
        operator = self.system.operator
        fiducial = self.system.sky_model(self.model.fiducial)

        def apply(data: Complexes) -> Complexes:
            # In Jy, C⁻¹ = N^−½ W N^−½ for the noise covariance N.
            solver = Solver(self.system)
            weighted = solver.solve_all(fiducial, operator.columns(self.part.whiten(data)))
            if solver.unconverged:
                warn("A solve did not converge, so maps and source fluxes are wrong. Raise estimator.solver_steps.")
            return np.moveaxis(weighted * operator.root_weight, -1, 0).astype(complex)

        return apply

    def quadratic_statistics(self) -> Callable[[Complexes], Floats]:
        """What gives ½ dᵀW B_p W d at the fiducial power, (parameters,), summed over (count, rows, stokes) in Jy."""
        operator = self.system.operator
        fiducial = self.system.sky_model(self.model.fiducial)

        def measure(data: Complexes) -> Floats:
            solver = Solver(self.system)
            modes = operator.adjoint(solver.solve_all(fiducial, operator.columns(self.part.whiten(data))))
            if solver.unconverged:
                warn("A solve did not converge, so the biases are wrong. Raise estimator.solver_steps.")
            return self.system.derivatives.products(modes, modes).sum(axis=0, dtype=float) / 2

        return measure


class _IterativeLikelihood(Likelihood):
    def __init__(self, covariance: IterativeCovariance, data: Complexes | None, seed: int) -> None:
        self.seed = seed
        self.precision = covariance.precision
        self.solver = Solver(covariance.system)
        self.gradient: StochasticGradient | None = None
        if data is not None:
            whitened = covariance.system.operator.columns(covariance.part.whiten(data))
            self.gradient = StochasticGradient(self.solver, whitened, seed, covariance.draws_per_field)

    @property
    def unconverged(self) -> int:  # type: ignore[override]
        return self.solver.unconverged

    def at(self, values: Floats | None) -> InverseCovariance:
        return _IterativeInverse(self, values)


class _IterativeInverse(InverseCovariance):
    def __init__(self, likelihood: _IterativeLikelihood, values: Floats | None) -> None:
        system = likelihood.solver.system
        self._likelihood = likelihood
        self._sky = system.sky_model(system.model.power(values))
        self._gradient = likelihood.gradient
        if self._gradient is not None:
            # The data are solved for at once, since that is what finds out an indefinite covariance.
            self._evaluation = self._gradient.evaluate(self._sky)

    def score(self) -> Score:
        assert self._gradient is not None, "a forecast has no data"
        return self._gradient.score(self._evaluation)

    def refine_traces(self) -> Floats:
        assert self._gradient is not None, "a forecast has no data"
        return self._gradient.refine_traces(self._evaluation)

    def fisher(self) -> Floats:
        return stepping_fisher(self._likelihood.solver, self._sky)

    def information(self) -> Information:
        likelihood = self._likelihood
        return estimate_information(likelihood.solver, self._sky, likelihood.seed, likelihood.precision)
