"""The likelihood without matrices.

It holds the probes of one fit. At some parameters it gives an inverse covariance, which is asked for the gradient
(`traces`) and the Fisher matrix (`fisher`). What does not depend on the data is in `system`, which realizations share.
"""

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.likelihood import Information, InverseCovariance, Likelihood, Score
from instrusim.covariance.matrix_free.fisher import estimate_information, stepping_fisher
from instrusim.covariance.matrix_free.system import LinearSystem, Solver
from instrusim.covariance.matrix_free.traces import StochasticGradient


class IterativeLikelihood(Likelihood):
    """`white` holds whitened data, (fields, rows, stokes), or None in a forecast. `seed` keys the probes."""

    def __init__(
        self, system: LinearSystem, white: Complexes | None, seed: int, precision: float, draws_per_field: int
    ) -> None:
        self.seed = seed
        self.precision = precision
        self.solver = Solver(system)
        self.gradient: StochasticGradient | None = None
        if white is not None:
            self.gradient = StochasticGradient(self.solver, system.operator.columns(white), seed, draws_per_field)

    @property
    def unconverged(self) -> int:  # type: ignore[override]
        return self.solver.unconverged

    def at(self, values: Floats | None) -> InverseCovariance:
        return _IterativeInverse(self, values)


class _IterativeInverse(InverseCovariance):
    def __init__(self, likelihood: IterativeLikelihood, values: Floats | None) -> None:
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
