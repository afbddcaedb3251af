"""Unbiased band powers from any quadratic statistics.

The mean of the statistics q is linear in the power D: ⟨q⟩ = b + (∂⟨q⟩/∂D) · (D − D_fixed), where the bias b comes from
the noise and from the power that is not fitted. Summing that sensitivity over each parameter's profile gives the mixing
matrix M = ∂⟨q⟩/∂θ, which for optimal weights is the Fisher matrix. Then

    θ = M⁻¹ (q − b),        cov θ = M⁻¹ (cov q) M⁻ᵀ,        window functions = M⁻¹ ∂⟨q⟩/∂D.

If the traces come from probes, b is found from mocks of the fiducial sky. The scatter of the sensitivity then acts only
on the sky's difference from that. Both scatters are added to the covariance.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from instrusim.analysis.band_model import BandModel
from instrusim.analysis.reference_sky import Estimates, ReferenceCovariances, reference_covariances, reference_seeds
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.probing import covariance_of_mean
from instrusim.covariance.model import IndependentPart, total_over_fields
from instrusim.covariance.moments.statistic import Moments
from instrusim.running.random_streams import derived_seed


class SurveyMoments:
    """The `moments` of one field of each of the `parts`. Realizations can share this."""

    def __init__(self, band_model: BandModel, parts: Sequence[IndependentPart], moments: Sequence[Moments]) -> None:
        self.band_model = band_model
        self.parts = parts
        self.moments = moments

    def measure(self, data: Sequence[Complexes]) -> Floats:
        """The survey's q, from each part's data in Jy, (fields, rows, stokes)."""
        of_parts = zip(self.moments, self.parts, data, strict=True)
        return np.sum([moments.measure(part.whiten(own)).sum(axis=0) for moments, part, own in of_parts], axis=0)

    def covariance(self, power: Floats) -> Floats:
        """The covariance of q for a sky with this power. Any probes are the same on every call."""
        if np.array_equal(power, self.band_model.model.fiducial):
            return self._fiducial_covariance
        return self._covariance(power)

    @cached_property
    def _fiducial_covariance(self) -> Floats:
        return self._covariance(self.band_model.model.fiducial)

    def _covariance(self, power: Floats) -> Floats:
        seeds = reference_seeds(len(self.parts))
        per_field = [each.covariance(power, seed) for each, seed in zip(self.moments, seeds, strict=True)]
        return total_over_fields(self.parts, per_field)


class UnbiasedEstimator:
    """The equations at the head of this module. `seed` keys any probes of the bias and the sensitivity.

    Attributes
    ----------
    sensitivity, unmixing
        ∂⟨q⟩/∂D, and M⁻¹.
    seeds
        One for each part.
    """

    def __init__(self, survey: SurveyMoments, seed: int) -> None:
        self._survey = survey
        self._model = model = survey.band_model.model
        self.seeds = [derived_seed(seed, index, "probes") for index in range(len(survey.parts))]
        with_seeds = list(zip(survey.moments, self.seeds, strict=True))

        self._sensitivities = [moments.sensitivity(own) for moments, own in with_seeds]
        self.sensitivity = total_over_fields(survey.parts, [each.value for each in self._sensitivities])
        self.unmixing = survey.band_model.inverse(model.onto_parameters(self.sensitivity))
        self._windows = np.tensordot(self.unmixing, self.sensitivity, 1)

        self._means = [moments.mean(model.fiducial, own) for moments, own in with_seeds]
        from_fitted_power = np.tensordot(self.sensitivity, model.fiducial - model.fixed_power, 3)
        self._bias = total_over_fields(survey.parts, [each.value for each in self._means]) - from_fitted_power

    def estimates(self, data: Sequence[Complexes]) -> Estimates:
        """θ, from each part's data in Jy."""
        values = self.unmixing @ (self._survey.measure(data) - self._bias)
        return Estimates(
            self._model, self._survey.band_model.reported, values, self.unmixing @ self._bias, self._windows
        )

    def covariance(self, power: Floats) -> Floats:
        """The covariance of θ for a sky with this power, without the scatter of any probes."""
        return self.unmixing @ self._survey.covariance(power) @ self.unmixing.T

    def monte_carlo_covariance(self, power: Floats) -> Floats:
        """What the scatter of any probes adds to it."""
        departure = np.tensordot(self._windows, power - self._model.fiducial, 3)
        total = np.zeros_like(self.unmixing)
        for part, mean, sensitivity in zip(self._survey.parts, self._means, self._sensitivities, strict=True):
            # All fields of a part share one estimate of the mean, so its variance counts by the square of their number.
            total += part.fields**2 * mean.covariance
            if sensitivity.mixing_draws is not None:
                total += part.fields**2 * covariance_of_mean(sensitivity.mixing_draws @ departure)
        return self.unmixing @ total @ self.unmixing.T

    def total_covariance(self, power: Floats) -> Floats:
        """The sum of the two."""
        return self.covariance(power) + self.monte_carlo_covariance(power)

    def references(self, estimates: Estimates) -> ReferenceCovariances:
        """The covariances for the PTE and for fits."""
        return reference_covariances(estimates, self.total_covariance(self._model.fiducial), self.total_covariance)
