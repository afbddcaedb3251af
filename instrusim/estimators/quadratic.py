"""The iterated quadratic estimator (eqs. 12–14)."""

from attrs import frozen

from instrusim.analysis.analysis import Analysis
from instrusim.covariance.choice import use_dense
from instrusim.covariance.interface import Covariance
from instrusim.covariance.matrix_free.solver import SolverSettings
from instrusim.declarations.keys import choice, integer, number
from instrusim.estimators.estimator import Estimator
from instrusim.estimators.maximum_likelihood.maximum import covariances, fisher_forecast, maximize
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers

_USUAL = SolverSettings()


@frozen(kw_only=True)
class Iterated(Estimator):
    """The keys of estimators that step towards the likelihood's maximum."""

    tolerance: float = number(positive=True, default=0.01, doc="Stop when no band moves by more than this many σ.")
    max_iterations: int = integer(default=40, doc="Stop, and say so, after this many steps.")


@frozen(kw_only=True)
class QuadraticEstimator(Iterated):
    """Maximum likelihood, with Fisher errors."""

    solver: str = choice("auto", "dense", "iterative", default="auto", doc="Matrices, conjugate gradients, or by size.")
    draws_per_field: int | None = integer(
        minimum=2,
        default=_USUAL.draws_per_field,
        doc="iterative: probes of the trace. They add 1/this to the variance. Default: 64 to 256, by size.",
    )
    precision: float = number(
        positive=True, default=_USUAL.precision, doc="iterative: the rms Monte Carlo error of the errors, relative."
    )
    solver_steps: int = integer(default=_USUAL.solver_steps, doc="iterative: the most steps in one solve.")

    def check(self, analysis: Analysis) -> None:
        analysis.cached(("dense?", self.solver), lambda: use_dense(analysis.parts, analysis.model, self.solver))

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        parts = self._covariances(analysis)
        return maximize(analysis, parts, visibilities, seed, tolerance=self.tolerance, most=self.max_iterations)

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        return fisher_forecast(analysis, covariances(analysis, self.solver, self._effort, fitting=False), seed)

    def _covariances(self, analysis: Analysis) -> list[Covariance]:
        return covariances(analysis, self.solver, self._effort, fitting=True)

    @property
    def _effort(self) -> SolverSettings:
        return SolverSettings(
            draws_per_field=self.draws_per_field, precision=self.precision, solver_steps=self.solver_steps
        )
