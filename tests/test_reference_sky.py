"""The covariance for fits, when only a cross-spectrum has bands and it is not as assumed."""

import numpy as np
import pytest
from test_solver_contract import ESTIMATORS, narrow_horns

from instrusim import Spectrum

ELL = np.arange(2.0, 1500)
ONE = np.ones_like(ELL)


def horns(estimator, spectrum, **changes):
    return narrow_horns(ESTIMATORS[estimator], sky={"spectrum": spectrum}, parameters=None, **changes)


def errors_over_forecast(covariance, truth):
    return np.sqrt(np.diag(covariance)) / truth.forecast().error


@pytest.mark.parametrize("name", ["dense", "fast", "plugin"])
def test_a_cross_spectrum_that_is_absent_does_not_take_the_auto_spectra_with_it(name):
    keys = {"bands__spectra": ["TE"], "strategy__fields": 200}
    assumed = horns(name, Spectrum(ELL, 3000 * ONE, 30 * ONE, 0 * ONE, 100 * ONE), **keys)
    truth = horns(name, Spectrum(ELL, 3000 * ONE, 30 * ONE, 0 * ONE, 0 * ONE), **keys)
    result = assumed.estimate(truth.observe())
    assert result.smooth_covariance is not None
    np.testing.assert_allclose(errors_over_forecast(result.fit_covariance, truth), 1, atol=0.05)


@pytest.mark.parametrize("name", ["dense", "fast", "plugin"])
def test_a_cross_spectrum_in_excess_is_not_taken_for_leakage_from_a_far_brighter_sky(name):
    keys = {"bands__spectra": ["EB"], "strategy__fields": 200}
    without = [3000 * ONE, 30 * ONE, 30 * ONE, 0 * ONE]
    assumed = horns(name, Spectrum(ELL, *without), **keys)
    truth = horns(name, Spectrum(ELL, *without, 0 * ONE, 15 * ONE), **keys)
    result = assumed.estimate(truth.observe())
    assert result.smooth_covariance is not None
    np.testing.assert_allclose(errors_over_forecast(result.fit_covariance, truth), 1, atol=0.05)
