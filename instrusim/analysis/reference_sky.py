"""The covariances that fits and the PTE use, which must not follow the scatter of the estimates.

Sample variance grows with the power. A covariance taken at the estimates would give more weight to the bands that have
fluctuated low, and would bias every amplitude low. So the covariance is that of the fiducial sky, unless the estimates
reject that sky. The power is then corrected with as few broad shapes as the estimates demand:

1. The candidate shapes come in levels. The first has the amplitudes of the whole CMB, of each spectrum, and of each
   guard band and fitted foreground. Each later level has triangles in ℓ of half the width, down to single bands.
2. Within a level, the most significant shape is chosen, if any is significant (forward selection).
3. The amplitudes of all chosen shapes are fitted by generalized least squares, and the covariance is computed at the
   corrected power, until that has settled. Step 2 then goes on with this covariance.

A power is D_ℓ in µK², (emissions, spectra, segments), and a covariance is (parameters, parameters).
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import frozen
from scipy.special import ndtri

from instrusim.base.physics import is_cross
from instrusim.base.types import Floats
from instrusim.covariance.model import PowerModel
from instrusim.results.intervals import gaussianized, matrix_power
from instrusim.running.random_streams import derived_seed
from instrusim.sky.spectrum import attainable

# The chance that the fiducial sky makes some shape of one level significant: that of 3σ, for a single shape.
_FALSE_ALARM = 0.0027
# A correction grows from nothing to its fitted amplitude over this many σ above the threshold. With a sharp threshold,
# two solvers that agree on the estimates could disagree on the covariance.
_RAMP = 1.0
# The power has settled when its next change would alter no error by more than about this fraction.
_SETTLED = 0.03
_MOST_REFITS = 5
# A shape adds nothing to the chosen ones if under this fraction of its response is independent of theirs.
_LEAST_INDEPENDENT = 1e-3

CovarianceAt = Callable[[Floats], Floats]


@frozen(eq=False)
class Estimates:
    """Unbiased estimates of all the parameters of `model`, of which the first `reported` are the bands.

    `bias`, (parameters,), was subtracted from `values` for noise and fixed power. `windows` is ∂⟨values⟩/∂D,
    (parameters, emissions, spectra, segments).
    """

    model: PowerModel
    reported: int
    values: Floats
    bias: Floats
    windows: Floats

    def response(self, change: Floats) -> Floats:
        """How the mean of the estimates changes with this change of the power."""
        return np.tensordot(self.windows, change, 3)

    def expected(self, power: Floats) -> Floats:
        """The mean of the estimates for a sky with this power."""
        return self.response(power - self.model.fixed_power)


@frozen(eq=False)
class ReferenceCovariances:
    """The covariance of the estimates for two skies.

    `fiducial` is for the fiducial CMB, with any guard bands and fitted foregrounds corrected. `smooth` is for the sky
    whose CMB is corrected too, and is None if the estimates do not reject the fiducial CMB. `power` is that of the
    last of the two.
    """

    fiducial: Floats
    smooth: Floats | None
    power: Floats

    def of_bands(self, reported: int) -> dict[str, Floats]:
        """The fields of `BandPowers` that hold them."""
        named = {"fiducial_covariance": self.fiducial, "smooth_covariance": self.smooth}
        return {name: (each + each.T)[:reported, :reported] / 2 for name, each in named.items() if each is not None}


@frozen(eq=False)
class _Shape:
    """A candidate `change` of the power. A nuisance's leaves the reported bands' own power as it is."""

    change: Floats
    is_nuisance: bool
    is_cross_spectrum: bool


def reference_covariances(
    estimates: Estimates, at_fiducial: Floats, covariance_at: CovarianceAt
) -> ReferenceCovariances:
    """`covariance_at` gives the estimates' covariance for a power. It is not called if the fiducial power fits them."""
    levels = list(_levels(estimates.model, estimates.reported))
    sky = _CorrectedSky(estimates, covariance_at, at_fiducial)
    for shapes in levels:
        sky.correct(shapes, _threshold(len(shapes)))
    if sky.covariance is at_fiducial or all(shape.is_nuisance for shape in sky.chosen):
        return ReferenceCovariances(sky.covariance, None, sky.power)

    with_fiducial_cmb = _CorrectedSky(estimates, covariance_at, at_fiducial)
    with_fiducial_cmb.correct([shape for shape in levels[0] if shape.is_nuisance], _threshold(len(levels[0])))
    return ReferenceCovariances(with_fiducial_cmb.covariance, sky.covariance, sky.power)


def reference_seeds(parts: int) -> list[int]:
    """For any probes of these covariances in each part of the data. They are fixed, so realizations can share them."""
    return [derived_seed(0, index, "reference covariance") for index in range(parts)]


def _threshold(candidates: int) -> float:
    """The significance in σ that one of this many shapes must have (Bonferroni's correction)."""
    return float(-ndtri(_FALSE_ALARM / (2 * candidates)))


class _CorrectedSky:
    """The fiducial power plus the `chosen` shapes, which is `power`, and the `covariance` of the estimates for it."""

    def __init__(self, estimates: Estimates, covariance_at: CovarianceAt, at_fiducial: Floats) -> None:
        self._estimates = estimates
        self._covariance_at = covariance_at
        self.power = estimates.model.fiducial
        self._residual = estimates.values - estimates.expected(self.power)
        self._fractions: list[float] = []  # how much of each chosen shape's fitted amplitude is applied
        self.chosen: list[_Shape] = []
        self.covariance = at_fiducial

    def correct(self, shapes: Sequence[_Shape], threshold: float) -> None:
        """Steps 2 and 3, for one level."""
        for _ in shapes:
            significance = self._significance(shapes)
            best = int(significance.argmax())
            if significance[best] <= threshold:
                return
            self.chosen.append(shapes[best])
            self._fractions.append(min((significance[best] - threshold) / _RAMP, 1))
            self._settle()

    def _settle(self) -> None:
        """Step 3. An error grows in proportion to signal plus noise, which is √(modes/2) times the error."""
        for _ in range(_MOST_REFITS):
            power = self._fitted_power()
            move_in_errors = self._estimates.response(power - self.power) / np.sqrt(np.diag(self.covariance))
            if np.abs(move_in_errors).max() * np.sqrt(2 / self._fewest_modes()) < _SETTLED:
                return
            self.power = power
            self.covariance = self._covariance_at(power)

    def _significance(self, shapes: Sequence[_Shape]) -> Floats:
        """How far each shape's amplitude is from zero in σ, when the chosen shapes are fitted beside it."""
        whiten = self._whitening()
        responses = _unit_columns(whiten @ self._responses(shapes))
        basis = np.linalg.qr(whiten @ self._responses(self.chosen)).Q
        independent = responses - basis @ (basis.T @ responses)
        length = np.linalg.norm(independent, axis=0)
        deviates = (whiten @ self._residual) @ independent / np.maximum(length, _LEAST_INDEPENDENT)
        # The estimate of an auto-spectrum's amplitude is skewed, and would often seem too high by chance.
        return np.where(length > _LEAST_INDEPENDENT, np.abs(gaussianized(deviates, self._modes(shapes))), 0)

    def _modes(self, shapes: Sequence[_Shape]) -> Floats:
        """The effective number of modes that measure each shape's amplitude. A cross-spectrum's is taken as ∞."""
        estimates, whiten = self._estimates, self._whitening()
        signal_plus_noise = whiten @ (estimates.expected(self.power) + estimates.bias)
        in_errors = signal_plus_noise @ _unit_columns(whiten @ self._responses(shapes))
        return np.where([shape.is_cross_spectrum for shape in shapes], np.inf, np.maximum(2 * in_errors**2, 1))

    def _fewest_modes(self) -> float:
        """Those of the worst measured parameter. If all are cross-spectra, their modes are not known and may be few."""
        model, reported = self._estimates.model, self._estimates.reported
        fewest = self._modes([_single_parameter(model, each, reported) for each in range(len(model))]).min()
        return float(fewest) if np.isfinite(fewest) else 1.0

    def _fitted_power(self) -> Floats:
        """In the QR decomposition, each shape has the part of the fit that the shapes before it could not give."""
        model, whiten = self._estimates.model, self._whitening()
        basis, triangle = np.linalg.qr(whiten @ self._responses(self.chosen))
        parts = basis.T @ whiten @ self._residual
        amplitudes = np.linalg.solve(triangle, self._fractions * parts)
        change = np.tensordot(amplitudes, [shape.change for shape in self.chosen], 1)
        return attainable(_with_fixed_cross_spectra(model, model.fiducial + change))

    def _responses(self, shapes: Sequence[_Shape]) -> Floats:
        """(parameters, shapes)."""
        responses = [self._estimates.response(shape.change) for shape in shapes]
        return np.reshape(responses, (len(shapes), len(self._residual))).T

    def _whitening(self) -> Floats:
        """The matrix W for which WᵀW is the inverse of the covariance."""
        error = np.sqrt(np.diag(self.covariance))
        return matrix_power(self.covariance / np.outer(error, error), -0.5) / error


def _unit_columns(matrix: Floats) -> Floats:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)


def _with_fixed_cross_spectra(model: PowerModel, power: Floats) -> Floats:
    """A cross-spectrum of the CMB that is not fitted stays fiducial, but its correlation coefficient may not grow.

    The estimator knows only the fiducial one. With any more, T would seem to predict E, and both errors would collapse.
    """
    fiducial = dict(zip(model.spectra, model.fiducial[0], strict=True))
    corrected = dict(zip(model.spectra, np.maximum(power[0], 0), strict=True))
    is_fitted = model.profiles[model.emission == 0].any(axis=0)  # (spectra, segments)
    power = power.copy()
    for spectrum, name in enumerate(model.spectra):
        if is_cross(name):
            first, second = (2 * field for field in name)
            growth = corrected[first] * corrected[second] / np.maximum(fiducial[first] * fiducial[second], 1e-100)
            fixed = fiducial[name] * np.sqrt(np.minimum(growth, 1))
            power[0, spectrum] = np.where(is_fitted[spectrum], power[0, spectrum], fixed)
    return power


def _levels(model: PowerModel, reported: int) -> Iterator[list[_Shape]]:
    """Step 1."""
    single = [_single_parameter(model, parameter, reported) for parameter in range(len(model))]
    whole_cmb = np.zeros_like(model.fiducial)
    whole_cmb[0] = model.fiducial[0]
    amplitudes = single[reported:]
    if _measures_whole_cmb(model, reported):
        amplitudes.insert(0, _Shape(whole_cmb, is_nuisance=False, is_cross_spectrum=False))

    bands_of_spectra = []
    for spectrum, name in enumerate(model.spectra):
        bands = [single[band] for band in range(reported) if model.profiles[band, spectrum].any()]
        if not bands:
            continue
        bands_of_spectra.append(bands)
        whole_spectrum = np.zeros_like(whole_cmb)
        whole_spectrum[0, spectrum] = whole_cmb[0, spectrum]
        if whole_spectrum.any():
            amplitudes.append(_Shape(whole_spectrum, is_nuisance=False, is_cross_spectrum=is_cross(name)))
        else:
            amplitudes.append(_combined(bands, np.ones(len(bands))))
    yield amplitudes

    intervals = 1
    while bands_of_spectra:
        yield [shape for bands in bands_of_spectra for shape in _triangles(bands, intervals + 1)]
        bands_of_spectra = [bands for bands in bands_of_spectra if len(bands) > intervals + 1]
        intervals *= 2


def _measures_whole_cmb(model: PowerModel, reported: int) -> bool:
    """Only bands of TT or EE do. B modes and cross-spectra can be absent or in excess while those are as assumed."""
    has_bands = model.profiles[:reported].any(axis=(0, 2))
    has_power = model.fiducial[0].any(axis=1)
    return bool((np.isin(model.spectra, ["TT", "EE"]) & has_bands & has_power).any())


def _single_parameter(model: PowerModel, parameter: int, reported: int) -> _Shape:
    """A band of TT, EE or BB scales the fiducial power, if there is any. Any other parameter has its own profile."""
    emission, profile = model.emission[parameter], model.profiles[parameter]
    spectra = [model.spectra[index] for index in np.flatnonzero(profile.any(axis=1))]
    is_cross_spectrum = all(is_cross(name) for name in spectra)
    fiducial = model.fiducial[emission] * (profile != 0)
    change = np.zeros_like(model.fiducial)
    change[emission] = fiducial if fiducial.any() and not is_cross_spectrum else profile
    return _Shape(change, is_nuisance=parameter >= reported, is_cross_spectrum=is_cross_spectrum)


def _triangles(bands: Sequence[_Shape], count: int) -> list[_Shape]:
    """Up to `count` overlapping triangles, whose peaks are evenly spaced from a spectrum's first band to its last."""
    numbers = np.arange(len(bands))
    peaks = np.linspace(0, numbers[-1], min(count, len(bands)))
    return [_combined(bands, np.interp(numbers, peaks, heights)) for heights in np.eye(len(peaks))]


def _combined(bands: Sequence[_Shape], weights: Floats) -> _Shape:
    change = np.tensordot(weights, [band.change for band in bands], 1)
    return _Shape(change, is_nuisance=False, is_cross_spectrum=bands[0].is_cross_spectrum)
