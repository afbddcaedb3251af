"""The fast unbiased estimator: the quadratic estimator with the data weighted by their noise alone.

For the whitened data d of each field and B_a = ∂S/∂p_a, the statistics are q_a = ½ Σ dᵀE_a d, summed over the fields,
with E_a = B_a or its diagonal (see `covariance.moments`). Their mean is linear in the parameters p,

    ⟨q⟩ = M p + b,    M_ab = ½ Σ tr(E_a B_b),

where the bias b comes from the noise and from any power that is held fixed. So p = M⁻¹(q − b) is unbiased whatever
the true spectrum, with no iteration. Its covariance is M⁻¹ V M⁻ᵀ, where V_ab = ½ Σ tr(E_a C E_b C) is that of q. V is
found in closed form and from mock fields, both at a smooth spectrum that fits the estimates (see `errors`).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.unbiased import SurveyMoments, UnbiasedEstimator
from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.choice import SOLVERS
from instrusim.covariance.interface import Covariance
from instrusim.covariance.model import IndependentPart
from instrusim.covariance.moments.bands import BandStatistic
from instrusim.covariance.moments.diagonal import DiagonalStatistic
from instrusim.covariance.moments.statistic import Probes, Statistic
from instrusim.covariance.plans import Needs
from instrusim.declarations.keys import choice, flag, integer, number
from instrusim.estimators.estimator import Estimator, own_analysis
from instrusim.estimators.fast_unbiased.errors import (
    mock_statistics,
    smooth_power,
    warn_if_mocks_disagree,
    with_intervals_from,
)
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.sky.spectrum import attainable

# Where the bias comes from probes, it adds 1/this to the variance of the band powers.
_DRAWS_PER_FIELD = 256
# n mocks give errors to 1/√(2n): 2% where they are quoted, and 9% where they only check the closed form.
_DEFAULT_MOCKS = {"mocks": 1000, "closed-form": 64}
_MOST_MOCKS = 1_000_000
# A band with this many modes is known to a tenth of its noise, so a negative estimate hardly changes its error.
_MODES_WITHOUT_CLIPPING = 200


@frozen(kw_only=True)
class FastUnbiasedEstimator(Estimator):
    """Least squares on products of whitened visibilities. It inverts no covariance, and its errors are larger.

    The data are weighted by their noise alone, so its errors approach those of maximum likelihood where noise
    dominates. It is unbiased whatever the true spectrum, and does not iterate.
    """

    diagonal: bool = flag(default=False, doc="Use only each visibility's own T, Q and U products, in O(N).")
    errors: str = choice(
        "closed-form", "mocks", default="closed-form", doc="Which errors to quote. The others are in the diagnostics."
    )
    mocks: int | None = integer(
        minimum=0,
        default=None,
        doc="Mock fields drawn from a smooth spectrum fitted to the estimates. Default: 1000 if their errors are "
        "quoted, and 64 as a check otherwise.",
    )
    solver: str = choice(*SOLVERS, default="auto", doc="Another name for analysis.solver.")
    precision: float = number(
        positive=True, default=0.005, doc="iterative: half the rms Monte Carlo error of the errors."
    )

    def __attrs_post_init__(self) -> None:
        if self.mocks is not None and self.mocks > _MOST_MOCKS:
            raise InputError(
                f"is {self.mocks:,}, and would take days. Use at most {_MOST_MOCKS:,}, which give errors to 0.1%.",
                "mocks",
            )
        if self.mocks is not None and self.mocks < 10 and (self.mocks or self.errors == "mocks"):
            raise InputError(
                f"is {self.mocks}, too few to give errors. Use 10 or more, or 0 with the closed form.", "mocks"
            )

    def check(self, analysis: Analysis) -> None:
        """Raise an InputError if the solver would not fit in memory.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        """
        own_analysis(self, analysis).plan(self._needs)

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        """Unbiased band powers, with their errors at a smooth spectrum that fits them.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        visibilities
            The data, in Jy, observed as those that `analysis` was made from.
        seed
            Keys the mock fields, and the random probes of the iterative solver.

        Returns
        -------
        The band powers D_ℓ in µK², (bands,), with their covariance in µK⁴, (bands, bands), and their windows.
        """
        analysis = own_analysis(self, analysis)
        return self._result(analysis, analysis.data(visibilities), seed)

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        """This estimator's errors and windows at the fiducial spectrum, with no data.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        seed
            Keys the mock fields, and the random probes of the iterative solver.

        Returns
        -------
        Band powers whose `power` is None, with their covariance in µK⁴, (bands, bands), and their windows.
        """
        return self._result(own_analysis(self, analysis), None, seed)

    def __analysis_keys__(self) -> dict[str, Any]:
        return {"solver": self.solver, "needs": self._needs}

    @property
    def _needs(self) -> Needs:
        return Needs(basis="data" if self.diagonal else "modes", solves=False)

    def _moments(self, analysis: Analysis, covariances: Sequence[Covariance]) -> SurveyMoments:
        def statistic(part: IndependentPart) -> Statistic:
            return DiagonalStatistic(part, analysis.model) if self.diagonal else BandStatistic(part)

        def make() -> SurveyMoments:
            probes = Probes(per_field=_DRAWS_PER_FIELD, precision=self.precision)
            moments = [each.moments(statistic(each.part), probes) for each in covariances]
            return SurveyMoments(analysis.band_model, analysis.parts, moments)

        return analysis.shared(("fast", *covariances, self.diagonal, self.precision), make)

    def _result(self, analysis: Analysis, data: Sequence[Complexes] | None, seed: int) -> BandPowers:
        """The band powers from each part's data, or with none their forecast."""
        model, reported = analysis.model, analysis.band_model.reported
        covariances = analysis.covariances(self._needs)
        survey = self._moments(analysis, covariances)
        unbiased = UnbiasedEstimator(survey, seed)
        smooth: Floats
        if data is None:
            values, noise_bias, references = None, None, None
            smooth = model.fiducial
        else:
            estimates = unbiased.estimates(data)
            values, noise_bias = estimates.values, estimates.bias
            references = unbiased.references(estimates)
            smooth = smooth_power(analysis, values, estimates.windows)
        clipped = attainable(smooth)

        of_kind: dict[str, Floats] = {"closed-form": unbiased.covariance(clipped)}
        mock_count = _DEFAULT_MOCKS[self.errors] if self.mocks is None else self.mocks
        if mock_count and (data is not None or self.errors == "mocks"):
            of_parts = zip(covariances, survey.moments, unbiased.seeds, strict=True)
            statistics = [mock_statistics(*each, clipped, mock_count) for each in of_parts]
            mocks: list[Floats] = [each @ unbiased.unmixing.T for each in statistics]
            of_kind["mocks"] = analysis.total([np.atleast_2d(np.cov(of_part.T)) for of_part in mocks])
            warn_if_mocks_disagree(analysis, of_kind["closed-form"], of_kind["mocks"], mocks)

        from_probes = unbiased.monte_carlo_covariance(references.power if references else model.fiducial)
        quoted = of_kind[self.errors] + from_probes
        result = analysis.band_model.result(values, quoted, unbiased.sensitivity, noise_bias, references)
        # Clipping negative power makes errors too large on average, so the intervals use the power without it.
        is_clipped = data is not None and not np.array_equal(smooth, clipped)
        if is_clipped and result._distribution.modes.min() < _MODES_WITHOUT_CLIPPING:
            unclipped = unbiased.covariance(smooth) + from_probes
            result = with_intervals_from(result, unclipped[:reported, :reported])
        return evolve(result, diagnostics=analysis.diagnostics(covariances) | _errors(of_kind, from_probes, reported))


def _errors(of_kind: dict[str, Floats], from_probes: Floats, reported: int) -> dict[str, list[float]]:
    """The errors of the reported bands, of each kind that was found."""
    names = {"closed-form": "closed_form_error", "mocks": "mock_error"}
    covariances: dict[str, Floats] = {names[kind]: covariance + from_probes for kind, covariance in of_kind.items()}
    if from_probes.any():
        covariances["monte_carlo_error"] = from_probes
    return {name: np.sqrt(np.diag(covariance))[:reported].tolist() for name, covariance in covariances.items()}
