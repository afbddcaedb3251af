"""Finding the maximum of the likelihood, on a covariance of any kind.

The data d of each field are Gaussian, with a covariance C = N + S that is linear in the parameters p (the band powers,
and any amplitudes of foregrounds). With W = C⁻¹ and B_a = ∂S/∂p_a, and summing over the fields,

    ln L = −½ Σ (dᵀW d + ln det C),
    g_a  = ∂ ln L / ∂p_a = ½ Σ (dᵀW B_a W d − tr W B_a),
    F_ab = ½ Σ tr(W B_a W B_b).

The quadratic estimator is the step p ← p + F⁻¹g, and to repeat it leads to the maximum, where g = 0. A Fisher matrix
costs far more than a gradient, so few are made:

1. A rough F at the start is the first curvature H.
2. Each step is H⁻¹g, shortened if need be. A BFGS update then corrects H from the change in g (see `ascent`).
3. Near the maximum, any Monte Carlo traces in g are made precise.
4. Once the step is below the tolerance, the precise F is found. If its own step is small too, that is the last one.

The size of a step is always its largest component in units of that parameter's error, √(H⁻¹)_aa.
"""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.band_model import SingularBandsError
from instrusim.base.errors import warn
from instrusim.base.types import Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.likelihood import Information, Likelihood
from instrusim.estimators.maximum_likelihood.ascent import Point, bfgs_update, line_search, starting_point
from instrusim.estimators.maximum_likelihood.flat_bands import warn_if_too_steep
from instrusim.estimators.maximum_likelihood.last_step import LastStep
from instrusim.estimators.maximum_likelihood.profile import with_profile_intervals
from instrusim.estimators.maximum_likelihood.smooth_weights import with_smooth_weights
from instrusim.estimators.maximum_likelihood.without_data import fiducial_information
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.running.progress import track
from instrusim.running.random_streams import derived_seed

# A step below this, in σ, is no larger than the error of the rough Monte Carlo traces, so they are then made precise.
_NEAR_MAXIMUM = 0.3
# Far from the maximum the curvature changes faster than BFGS learns it, so F is found afresh after this many steps.
_STEPS_PER_FISHER = 8
# F is the mean curvature and H that of these data, so their steps differ. F's may be this many times the tolerance.
_FINAL_STEP_ALLOWANCE = 3


@frozen(eq=False)
class _Step:
    """A `change` of the parameters, and the size of each one's in units of its error."""

    change: Floats
    in_errors: Floats

    @property
    def size(self) -> float:
        return float(self.in_errors.max())


@frozen(eq=False)
class _Summit:
    """Where an ascent ended. `information` is each part's there, and `trace_covariance` the probes' in g."""

    point: Point
    information: list[Information]
    trace_covariance: Floats
    iterations: int
    ran_out: bool


def maximize(
    analysis: Analysis,
    covariances: Sequence[Covariance],
    visibilities: Visibilities,
    seed: int,
    *,
    tolerance: float,
    max_iterations: int,
    weights: str = "auto",
) -> BandPowers:
    """The band powers of greatest likelihood, from the covariance of each of `analysis.parts`.

    `tolerance` is the size of the step, in σ, at which to stop. `seed` keys any random probes. With `weights` =
    "smooth" no maximum is sought, and "auto" uses those weights on the sphere and wherever there is no maximum.
    """
    data = analysis.data(visibilities)
    likelihoods = [
        covariance.given(data[index], derived_seed(seed, index, "probes"))
        for index, covariance in enumerate(covariances)
    ]
    # The sphere serves wide beams, whose lowest bands have few modes.
    if weights == "smooth" or (weights == "auto" and analysis.geometry == "sphere"):
        return with_smooth_weights(analysis, covariances, likelihoods, max_iterations)
    # With few modes the likelihood can rise without bound as one mode's variance goes to zero. The ascent then ends
    # at a singular Fisher matrix, or where no step keeps the covariance valid.
    try:
        summit = _ascend(analysis, covariances, likelihoods, tolerance, max_iterations)
        point = summit.point
        last = LastStep(
            analysis, covariances, likelihoods, point.values, point.scores, summit.information, summit.trace_covariance
        )
    except SingularBandsError:
        if weights != "auto":
            raise
        return _without_maximum(analysis, covariances, likelihoods, max_iterations)
    allowed = _FINAL_STEP_ALLOWANCE * tolerance
    if weights == "auto" and not summit.ran_out and last.in_errors.max() >= allowed:
        return _without_maximum(analysis, covariances, likelihoods, max_iterations)
    result = _band_powers(analysis, summit, last, allowed)
    at_fiducial = fiducial_information(analysis, covariances).of_parts
    sensitivities = (analysis.total([part.sensitivity for part in each]) for each in (summit.information, at_fiducial))
    warn_if_too_steep(analysis, result, *sensitivities)
    return with_profile_intervals(result, covariances, data, summit.point.values)


def _ascend(
    analysis: Analysis,
    covariances: Sequence[Covariance],
    likelihoods: Sequence[Likelihood],
    tolerance: float,
    max_iterations: int,
) -> _Summit:
    point = starting_point(analysis.model, likelihoods)
    # The first Fisher matrix does not depend on the data, so realizations share it.
    curvature = analysis.shared((*covariances, point.values.tobytes()), lambda: _rough_fisher(analysis, point))
    information: list[Information] | None = None  # at `point`, once it has been found
    has_come_near, steps_taken = False, 0

    for steps_taken in track(range(max_iterations + 1), "Maximizing the likelihood"):
        step = _newton_step(analysis, curvature, point.gradient)
        has_come_near = has_come_near or step.size < _NEAR_MAXIMUM
        if has_come_near:
            point.refine_traces()
            step = _newton_step(analysis, curvature, point.gradient)
        if step.size < tolerance:
            information = point.information()
            curvature = analysis.total([each.fisher for each in information])
            step = _newton_step(analysis, curvature, point.gradient)
            if step.size < _FINAL_STEP_ALLOWANCE * tolerance:
                break
        if steps_taken == max_iterations:
            break

        reached = line_search(likelihoods, point, step.change)
        if reached is None:
            break
        curvature = bfgs_update(curvature, reached.values - point.values, point.gradient - reached.gradient)
        point, information = reached, None
        if (steps_taken + 1) % _STEPS_PER_FISHER == 0 and step.size > _NEAR_MAXIMUM:
            curvature = _rough_fisher(analysis, point)

    trace_covariance = point.refine_traces()
    if information is None:
        information = point.information()
    return _Summit(point, information, trace_covariance, steps_taken + 1, ran_out=steps_taken == max_iterations)


def _rough_fisher(analysis: Analysis, point: Point) -> Floats:
    """The survey's Fisher matrix, good enough to step by."""
    return analysis.total([inverse.fisher() for inverse in point.inverses])


def _newton_step(analysis: Analysis, curvature: Floats, gradient: Floats) -> _Step:
    inverse = analysis.band_model.inverse(curvature)
    change = inverse @ gradient
    return _Step(change, np.abs(change / np.sqrt(np.diag(inverse))))


def _without_maximum(
    analysis: Analysis, covariances: Sequence[Covariance], likelihoods: Sequence[Likelihood], max_iterations: int
) -> BandPowers:
    """Bands that the data cannot tell apart have a singular Fisher matrix here too, and raise their error."""
    result = with_smooth_weights(analysis, covariances, likelihoods, max_iterations)
    warn(
        "The likelihood of these data has no maximum: it rises as the variance of one mode vanishes. The band "
        'powers are found with smooth weights instead, as by the estimator quadratic with weights = "smooth".'
    )
    return result


def _band_powers(analysis: Analysis, summit: _Summit, last: LastStep, tolerance: float) -> BandPowers:
    """The result of the last step, with a warning if that is not below the tolerance."""
    size = float(last.in_errors.max())
    result = last.band_powers({"iterations": summit.iterations, "last_step": size}, converged=size < tolerance)
    if size >= tolerance:
        cause = "Raise estimator.max_iterations." if summit.ran_out else "No further step keeps the covariance valid."
        warn(
            f"The estimate has not converged after {summit.iterations} iterations: "
            f"{analysis.band_model.label(int(last.in_errors.argmax()))} still moves by {size:.2g}σ. {cause} "
            "Bands with very few modes may have no maximum: widen them, use the estimator quadratic with "
            'weights = "smooth", or use fast-unbiased.'
        )
    return result
