"""The step F⁻¹g that gives the band powers, with the precise Fisher matrix.

The estimates have the covariance F⁻¹ + F⁻¹ V F⁻¹, where V is the Monte Carlo covariance of g, and zero for a dense C.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.reference_sky import Estimates, ReferenceCovariances, reference_covariances
from instrusim.base.types import Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.likelihood import Information, Likelihood, Score
from instrusim.estimators.maximum_likelihood.forecast import solver_report
from instrusim.estimators.maximum_likelihood.without_data import SurveyInformation, fiducial_information, information_at
from instrusim.results.band_powers import BandPowers


class LastStep:
    """The step from the `weighting`: values of the parameters, or a whole power as `PowerModel.power` gives it.

    `scores` and `information` are each part's there, and `trace_covariance` is V. The step goes from `origin` to
    `estimates`, both (parameters,).
    """

    def __init__(
        self,
        analysis: Analysis,
        covariances: Sequence[Covariance],
        likelihoods: Sequence[Likelihood],
        weighting: Floats,
        scores: Sequence[Score],
        information: Sequence[Information],
        trace_covariance: Floats,
    ) -> None:
        self._analysis, self._covariances, self._likelihoods = analysis, covariances, likelihoods
        self._scores, self._information = scores, information
        self._fisher = analysis.total([each.fisher for each in information])
        self._sensitivity = analysis.total([each.sensitivity for each in information])
        self._inverse = inverse = analysis.band_model.inverse(self._fisher)
        self._monte_carlo = inverse @ trace_covariance @ inverse
        self.covariance, self.error = inverse + self._monte_carlo, np.sqrt(np.diag(inverse))
        unmixing = analysis.band_model.inverse(analysis.model.onto_parameters(self._sensitivity))
        self._windows = np.tensordot(unmixing, self._sensitivity, 1)
        self.origin = weighting if weighting.ndim == 1 else self.expected(weighting)
        self.estimates = self.origin + inverse @ np.sum([score.gradient for score in scores], axis=0)
        self.in_errors = np.abs(self.estimates - self.origin) / self.error

    def expected(self, power: Floats) -> Floats:
        """The mean estimates of a sky with this power, (emissions, spectra, segments)."""
        return np.tensordot(self._windows, power - self._analysis.model.fixed_power, 3)

    def band_powers(self, diagnostics: dict[str, Any], *, converged: bool) -> BandPowers:
        """The result. It adds the solver's diagnostics, and has not converged if a solve did not."""
        analysis, covariances = self._analysis, self._covariances
        # ½ tr WB = ½ tr(W B W C) is Fp plus the share of the noise and the fixed power, which F⁻¹ makes their bias.
        noise_bias = self._inverse @ np.sum([score.trace for score in self._scores], axis=0) - self.origin
        references, failed = self._references(noise_bias)
        failed += sum(likelihood.unconverged for likelihood in self._likelihoods)
        solved, of_solver = solver_report(analysis, covariances, failed, self._information, self._fisher)
        diagnostics = of_solver | diagnostics
        diagnostics["chi_squared"] = sum(score.chi_squared for score in self._scores)
        diagnostics["degrees_of_freedom"] = round(
            sum(each.part.fields * each.degrees_of_freedom for each in covariances)
        )
        if self._monte_carlo.any():
            diagnostics["monte_carlo_error"] = np.sqrt(np.diag(self._monte_carlo))[
                : analysis.band_model.reported
            ].tolist()
        return analysis.band_model.result(
            self.estimates,
            self.covariance,
            self._sensitivity,
            noise_bias,
            references,
            converged=solved and converged,
            diagnostics=diagnostics,
        )

    def _references(self, noise_bias: Floats) -> tuple[ReferenceCovariances, int]:
        """The covariances for the PTE and for fits, and the number of their solves that did not converge."""
        analysis, covariances = self._analysis, self._covariances
        # V itself follows the data's scatter. Its mean fraction of the variance does not.
        with_probes = 1 + np.trace(self._fisher @ self._monte_carlo) / len(self._fisher)
        found = [fiducial_information(analysis, covariances)]

        def covariance_from(information: SurveyInformation) -> Floats:
            return with_probes * analysis.band_model.inverse(
                analysis.total([each.fisher for each in information.of_parts])
            )

        def covariance_at(power: Floats) -> Floats:
            found.append(information_at(covariances, power))
            return covariance_from(found[-1])

        estimates = Estimates(analysis.model, analysis.band_model.reported, self.estimates, noise_bias, self._windows)
        references = reference_covariances(estimates, covariance_from(found[0]), covariance_at)
        return references, sum(each.unconverged for each in found)
