"""The iterated quadratic estimator. Its method is written out in `maximum_likelihood.maximum`."""

from collections.abc import Sequence
from typing import Any

from attrs import frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.options import GEOMETRIES
from instrusim.covariance.choice import SOLVERS
from instrusim.covariance.interface import Covariance
from instrusim.covariance.iterative import SolverSettings
from instrusim.covariance.plans import LIKELIHOOD
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.keys import choice, integer, number
from instrusim.estimators.estimator import Estimator, own_analysis
from instrusim.estimators.maximum_likelihood.forecast import fisher_forecast
from instrusim.estimators.maximum_likelihood.maximum import maximize
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers

_DEFAULTS = SolverSettings()


@frozen(kw_only=True)
class Iterated(Estimator):
    """The keys of estimators that step towards the likelihood's maximum."""

    tolerance: float = number(
        positive=True, minimum=1e-15, default=0.01, doc="Stop when no band moves by more than this many σ."
    )
    max_iterations: int = integer(default=40, doc="Stop, and say so, after this many steps.")


@frozen(kw_only=True)
class QuadraticEstimator(Iterated):
    """Maximum likelihood, with Fisher errors.

    It repeats the step p ← p + F⁻¹ ∂ln L/∂p on the band powers p until they settle. F is the Fisher matrix,
    F_ab = ½ tr(C⁻¹ ∂C/∂p_a C⁻¹ ∂C/∂p_b) for the covariance C of the data, and F⁻¹ at the maximum is the covariance of
    the band powers. Small surveys use matrices of the data, and those with more data than modes use matrices of the
    modes. Large ones use conjugate gradients, and traces from random probes. Wide beams are estimated on the sphere,
    where a smooth spectrum weighs the data in place of the estimate.
    """

    solver: str = choice(*SOLVERS, default="auto", doc="Another name for analysis.solver.")
    geometry: str = choice(*GEOMETRIES, default="auto", doc="Another name for analysis.geometry.", added=True)
    weights: str = choice(
        *("auto", "estimate", "smooth"),
        default="auto",
        doc="The spectrum that weighs the data and gives the errors: the estimate, or a smooth one that suits bands "
        "with few modes. auto is smooth on the sphere, and where the likelihood has no maximum.",
        added=True,
    )
    draws_per_field: int | None = integer(
        minimum=2,
        maximum=100_000,
        default=_DEFAULTS.draws_per_field,
        doc="iterative: probes of the trace. They add 1/this to the variance. Default: 64 to 256, by size.",
    )
    precision: float = number(
        positive=True, default=_DEFAULTS.precision, doc="iterative: the rms Monte Carlo error of the errors, relative."
    )
    solver_steps: int = integer(default=_DEFAULTS.solver_steps, doc="iterative: the most steps in one solve.")

    def check(self, analysis: Analysis) -> None:
        """Raise an InputError if the solver would not fit in memory.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        """
        own_analysis(self, analysis).plan()

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        """The band powers of greatest likelihood, or those of smooth `weights`. It warns if the fit does not converge.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        visibilities
            The data, in Jy, observed as those that `analysis` was made from.
        seed
            Keys the random probes of the iterative solver. The dense one draws nothing.

        Returns
        -------
        The band powers D_ℓ in µK², (bands,), with their covariance in µK⁴, (bands, bands), and their windows.
        """
        analysis = own_analysis(self, analysis)
        return maximize(
            analysis,
            analysis.covariances(fitting=True),
            visibilities,
            seed,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            weights=added_value(self, "weights") or "auto",
        )

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        """The errors and windows from the Fisher matrix at the fiducial spectrum, with no data.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        seed
            Keys the random probes of the iterative solver. The dense one draws nothing.

        Returns
        -------
        Band powers whose `power` is None, with their covariance in µK⁴, (bands, bands), and their windows.
        """
        analysis = own_analysis(self, analysis)
        return fisher_forecast(analysis, analysis.covariances(), seed)

    def __analysis_keys__(self) -> dict[str, Any]:
        settings = SolverSettings(
            draws_per_field=self.draws_per_field, precision=self.precision, solver_steps=self.solver_steps
        )
        geometry = added_value(self, "geometry") or "auto"
        return {"geometry": geometry, "solver": self.solver, "settings": settings, "needs": LIKELIHOOD}

    def __likelihood_covariances__(self, analysis: Analysis) -> Sequence[Covariance] | None:
        if type(self).fit is not QuadraticEstimator.fit:
            return None  # a subclass with a fit of its own
        return own_analysis(self, analysis).covariances()
