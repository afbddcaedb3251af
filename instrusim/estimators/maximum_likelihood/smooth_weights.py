"""The quadratic estimator with the weights of a smooth and possible sky, for bands with few modes.

With W = C⁻¹ at any power D, the step of `maximum` gives unbiased band powers,

    p = (the band powers of D) + F⁻¹g,

whose covariance is F⁻¹ if D is the true power. The likelihood's maximum takes the estimates themselves for D. With few
modes and little noise that fails: a band that has fluctuated low, or a chance cross-spectrum, takes one mode's variance
nearly to zero. That mode then gets nearly all the weight, and the errors are far too small. There may be no maximum.

So here D is the fiducial power, moved only as far as the data demand. A spectrum as a whole, and then each band, moves
by the share 1 − (threshold / z)² of a departure of z σ, and not at all below the threshold (Breiman's non-negative
garrote). Chance hardly moves it, and a fiducial spectrum that is plainly wrong is replaced by the estimates.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import warn
from instrusim.base.types import Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.likelihood import Likelihood
from instrusim.covariance.model import PowerModel
from instrusim.estimators.maximum_likelihood.ascent import Point
from instrusim.estimators.maximum_likelihood.last_step import LastStep
from instrusim.estimators.maximum_likelihood.without_data import fiducial_information
from instrusim.results.band_powers import BandPowers
from instrusim.results.intervals import SamplingDistribution
from instrusim.running.progress import track
from instrusim.sky.spectrum import attainable

# The thresholds, in σ. There are many more bands than spectra, and their departures are skewed.
_SPECTRUM_DEPARTS, _BAND_DEPARTS = 2.0, 3.0
# A move of the weights by less than this, in σ, changes the error of a band with ten modes by under a ninth.
_SETTLED = 0.25


def with_smooth_weights(
    analysis: Analysis, covariances: Sequence[Covariance], likelihoods: Sequence[Likelihood], max_iterations: int
) -> BandPowers:
    """Unbiased band powers, with the errors of a smooth power that fits them."""
    step = _step_from(analysis, covariances, likelihoods, None)
    power, error, move, stride, iterations = analysis.model.fiducial, step.error, 0 * step.error, 1.0, 1
    for iterations in track(range(1, max_iterations + 2), "Fitting the weights"):
        # Errors grow with the weights' power, which would take back a departure that has been found.
        error = np.minimum(error, step.error)
        accepted = _nearest_accepted(analysis.model, step, error)
        before, move = move, (step.expected(accepted) - step.origin) / step.error
        if move @ before < 0:
            stride /= 2  # The last move went too far, and the two could repeat for ever.
        size = stride * float(np.abs(move).max())
        if size < _SETTLED or iterations > max_iterations:
            break
        power = power + stride * (accepted - power)
        step = _step_from(analysis, covariances, likelihoods, power)
    if size >= _SETTLED:
        worst = analysis.band_model.label(int(np.abs(move).argmax()))
        warn(
            f"The weights have not settled after {iterations} iterations: {worst} still "
            f"moves them by {size:.2g}σ, so the errors may be wrong. Raise estimator.max_iterations, or use a "
            "fiducial spectrum that is nearer to the data."
        )

    shown = slice(analysis.band_model.reported)
    diagnostics = {"iterations": iterations, "weighting_power": step.origin[shown].tolist()}
    result = step.band_powers(diagnostics, converged=size < _SETTLED)
    scatter = SamplingDistribution(result.spectrum, step.origin[shown], result.covariance, result.offset)
    return evolve(result, bounds=scatter.bounds(step.estimates[shown]) / result.error)


def _step_from(
    analysis: Analysis, covariances: Sequence[Covariance], likelihoods: Sequence[Likelihood], power: Floats | None
) -> LastStep:
    """The step with the weights of this power, or of the fiducial one."""
    weighting = analysis.model.fiducial if power is None else power
    point = Point(likelihoods, weighting)
    trace_covariance = point.refine_traces()
    information = fiducial_information(analysis, covariances).of_parts if power is None else point.information()
    return LastStep(analysis, covariances, likelihoods, weighting, point.scores, information, trace_covariance)


def _nearest_accepted(model: PowerModel, step: LastStep, error: Floats) -> Floats:
    """The fiducial power, (emissions, spectra, segments), moved as far as the estimates demand, given this `error`."""
    power, fiducial = model.fiducial.copy(), step.expected(model.fiducial)
    for spectrum in range(len(model.spectra)):
        bands = np.flatnonzero(model.profiles[:, spectrum].any(axis=1) & (model.emission == 0))
        if len(bands) < 2:
            continue
        # A spectrum that the survey can detect is scaled. Any other is raised by the same in each band's σ.
        shape, in_errors = (model.fiducial - model.fixed_power)[0, spectrum], (fiducial / error)[bands]
        if np.linalg.norm(in_errors) < _BAND_DEPARTS:
            shape, in_errors = error[bands] @ model.profiles[bands, spectrum], np.ones(len(bands))
        norm = np.linalg.norm(in_errors)
        departure = in_errors @ ((step.estimates - fiducial) / error)[bands] / norm
        power[0, spectrum] += _share(departure, _SPECTRUM_DEPARTS) * departure / norm * shape

    shares, estimated = (
        _share((step.estimates - step.expected(power)) / error, _BAND_DEPARTS),
        model.power(step.estimates),
    )
    for emission, profile, share in zip(model.emission, model.profiles, shares, strict=True):
        power[emission] += share * (profile != 0) * (estimated - power)[emission]
    return attainable(power)


def _share(departure: Floats, threshold: float) -> Floats:
    """That of a departure, in σ, which is not put down to chance."""
    return 1 - threshold**2 / np.maximum(departure**2, threshold**2)
