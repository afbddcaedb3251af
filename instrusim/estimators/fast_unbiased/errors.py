"""What the fast estimator's errors rest on: the spectrum at which they are found, and a check of them by mocks.

The covariance of the band powers depends on the true spectrum, which is not known. It is taken at a smooth one that
agrees with the estimates: the fiducial spectrum plus a correction, linear in ℓ between the bands' centres, whose
amounts are chosen so that the windows turn that spectrum into the estimates.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import warn
from instrusim.base.physics import is_cross
from instrusim.base.types import Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.moments.statistic import Moments
from instrusim.numerics.grouping import batches
from instrusim.results.band_powers import BandPowers
from instrusim.results.intervals import SamplingDistribution
from instrusim.running.progress import track
from instrusim.running.threads import in_threads

# The two kinds of error may differ by this many standard errors of the mocks', and by the matrix-free precision.
_STANDARD_ERRORS_ALLOWED = 5.0
_MATRIX_FREE_PRECISION = 0.03


def smooth_power(analysis: Analysis, estimates: Floats, windows: Floats) -> Floats:
    """The smooth power, (emissions, spectra, segments), whose expected values are the estimates. It may be negative.

    `windows` is (parameters, emissions, spectra, segments).
    """
    model = analysis.model
    corrections = _corrections(analysis, windows)
    # How each estimate responds to a unit of each correction. The columns are scaled, as their units differ.
    response = np.tensordot(windows, corrections, ((1, 2, 3), (1, 2, 3)))
    scale = np.abs(np.diag(response))
    excess = estimates - np.tensordot(windows, model.fiducial - model.fixed_power, 3)
    amounts = np.linalg.lstsq(response / scale, excess)[0] / scale
    return model.fiducial + np.tensordot(amounts, corrections, 1)


def _corrections(analysis: Analysis, windows: Floats) -> Floats:
    """One correction to the power for each parameter, in the shape of `windows`.

    A foreground's is its own profile. A band's is a triangle in ℓ, which is 1 at its centre and 0 at its neighbours'.
    The triangle multiplies the fiducial TT, EE or BB, and stands alone for the rest or where the fiducial is zero.
    """
    model, segment_middles = analysis.model, analysis.band_model.segments.middle
    corrections = np.zeros((len(model), *model.fixed_power.shape))
    for parameter in np.flatnonzero(model.emission):
        corrections[parameter, model.emission[parameter]] = model.profiles[parameter]
    is_cmb = model.emission == 0
    for spectrum, name in enumerate(model.spectra):
        in_band = (model.profiles[:, spectrum] != 0) & is_cmb[:, None]  # (parameters, segments)
        bands = np.flatnonzero(in_band.any(axis=1))
        if not len(bands):
            continue
        weights = np.abs(windows[bands, 0, spectrum]) * in_band[bands]
        centres = weights @ segment_middles / weights.sum(axis=1)
        order, fiducial = np.argsort(centres), model.fiducial[0, spectrum]
        for band in bands:
            triangle = np.interp(segment_middles, centres[order], bands[order] == band)
            shape = fiducial if not is_cross(name) and fiducial[in_band[band]].any() else 1.0
            corrections[band, 0, spectrum] = triangle * shape * in_band.any(axis=0)
    return corrections


def with_intervals_from(result: BandPowers, covariance: Floats) -> BandPowers:
    """The result with its intervals from another covariance of the bands, if that is positive definite."""
    if result.power is None or np.linalg.eigvalsh(covariance / np.outer(result.error, result.error)).min() <= 0:
        return result
    distribution = SamplingDistribution(result.spectrum, result.power, covariance, result.offset)
    return evolve(result, bounds=distribution.bounds() / result.error)


def mock_statistics(covariance: Covariance, moments: Moments, seed: int, power: Floats, count: int) -> Floats:
    """The statistics of mocks with this power, (count, parameters), scaled to the covariance of one field."""
    draw = covariance.draw(power, seed, "mocks")
    fields = covariance.part.fields_in_set

    def of_batch(batch: slice) -> Floats:
        mocks = draw(range(batch.start * fields, batch.stop * fields))
        of_fields = moments.measure(covariance.part.project(mocks))
        return of_fields.reshape(-1, fields, of_fields.shape[-1]).sum(axis=1) / np.sqrt(fields)

    slices = list(batches(count, covariance.operator.batch_size / fields))
    return np.concatenate(list(track(in_threads(of_batch, slices), "Mock observations", len(slices))))


def warn_if_mocks_disagree(analysis: Analysis, closed_form: Floats, sampled: Floats, mocks: Sequence[Floats]) -> None:
    """Compare two covariances of the parameters. `mocks`, (count, parameters) for each part, gave the `sampled` one."""
    variance_of_variance = np.zeros(len(sampled))
    for part, of_part in zip(analysis.parts, mocks, strict=True):
        squares = (of_part - of_part.mean(axis=0)) ** 2
        variance_of_variance += part.fields**2 * squares.var(axis=0) / len(squares)
    # The relative error of a sample variance is taken as no less than a Gaussian's. That of σ is half of it.
    gaussian = np.sqrt(2 / len(mocks[0]))
    standard_error = np.maximum(np.sqrt(variance_of_variance) / np.diag(sampled), gaussian) / 2
    allowed = _STANDARD_ERRORS_ALLOWED * standard_error + _MATRIX_FREE_PRECISION
    log_ratio = np.abs(np.log(np.diag(sampled) / np.diag(closed_form))) / 2
    excess = log_ratio / allowed
    if excess.max() > 1:
        band = int(excess.argmax())
        warn(
            f"The two errors of {analysis.band_model.label(band)} disagree: "
            f"{np.sqrt(sampled[band, band]):.3g} µK² from mocks, and "
            f"{np.sqrt(closed_form[band, band]):.3g} µK² in closed form. Use more mocks, or wider bands."
        )
