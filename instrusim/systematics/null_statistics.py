"""The band powers of what differs between two halves of the data.

The data d of both halves have the covariance C = S + N, in which S also holds what the halves share. Let P be +1 on one
half and −1 on the other. A further sky that one half saw as it is, and the other with its sign changed, would add
θ_b P B_b P to C, where B_b = ∂S/∂D_b. With W = C⁻¹ and B'_b = P B_b P, its best estimate about θ = 0 is

    q_b = ½ dᵀW B'_b W d,        θ = F⁻¹ (q − ½ tr(W B' W N)),        F_ab = ½ tr(W B'_a W B'_b) = cov(q_a, q_b).

Without systematic errors ⟨q_b⟩ = ½ tr(W B'_b), so ⟨θ⟩ = F⁻¹ ½ tr(W B' W S): the residue of the sky, which comes from
the response. Where the halves have one response, the sky cancels exactly. Then d is half their difference, C = N and
P = 1, and θ are plainly the band powers of that difference.
"""

from collections.abc import Sequence

import numpy as np

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.unbiased import SurveyMoments
from instrusim.base.types import Floats
from instrusim.covariance.moments.bands import BandStatistic
from instrusim.covariance.moments.statistic import Moments, Probes
from instrusim.covariance.plans import Needs
from instrusim.response.visibilities import Visibilities
from instrusim.running.random_streams import derived_seed

# Where traces come from probes, the mean of this many for each field adds 1/this to the variance.
_PROBES = Probes(per_field=64)
# Signs mix the modes and the parities. Beside the solver's own matrices there are W, and two products with it.
_WITH_SIGNS = Needs(basis="whole", extra_matrices=3)
_DIFFERENCES = Needs(solves=False)


class NullStatistics:
    """q for the reported bands of a survey. `signs` has P for the rows of each group, or None if it is a difference.

    Attributes
    ----------
    fisher, mean, noise_bias
        F, ⟨q⟩ and the noise's part of that.
    covariance
        That of q − `mean`: F, plus the Monte Carlo error of the mean if it comes from probes.
    """

    def __init__(self, analysis: Analysis, signs: Sequence[Floats | None]) -> None:
        needs = _DIFFERENCES if all(each is None for each in signs) else _WITH_SIGNS
        self.analysis = analysis = analysis.changed("analysis", needs=needs)
        self._bands = slice(analysis.band_model.reported)
        self._moments: list[Moments] = []
        no_sky = np.zeros_like(analysis.model.fiducial)
        fishers, means, noise_biases, errors_of_mean = [], [], [], []
        for index, (covariance, origin) in enumerate(zip(analysis.covariances(needs), analysis.sources, strict=True)):
            part, sign = covariance.part, signs[origin.group]
            power = no_sky if sign is None else analysis.model.fiducial
            statistic = BandStatistic(part) if sign is None else BandStatistic(part, power, sign[origin.rows])
            moments = covariance.moments(statistic, _PROBES)
            seed = derived_seed(0, index, "null probes")  # fixed, so that realizations share this work
            mean = moments.mean(power, seed)
            self._moments.append(moments)
            fishers.append(moments.covariance(power, seed))
            means.append(mean.value)
            noise_biases.append(mean.value if sign is None else moments.mean(no_sky, seed).value)
            errors_of_mean.append(part.fields * mean.covariance)

        self.fisher = analysis.total(fishers)[self._bands, self._bands]
        self.mean = analysis.total(means)[self._bands]
        self.noise_bias = analysis.total(noise_biases)[self._bands]
        self.covariance = self.fisher + analysis.total(errors_of_mean)[self._bands, self._bands]

    def measure(self, visibilities: Visibilities) -> Floats:
        """q of the halves, (bands,)."""
        survey = SurveyMoments(self.analysis.band_model, self.analysis.parts, self._moments)
        return survey.measure(self.analysis.data(visibilities))[self._bands]
