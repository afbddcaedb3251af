"""The warning of a flat band across a steep spectrum, against the scatter that such a band really has."""

import warnings

import numpy as np
import pytest
from test_solver_contract import SOLVERS, narrow_horns

from instrusim import Spectrum

ELL = np.arange(2.0, 1500)


@pytest.mark.parametrize(
    ("slope", "shape", "is_too_steep"),
    [(0, "flat", False), (-4, "fiducial", False), (-4, "flat", True), (4, "flat", True)],
)
def test_a_band_is_warned_of_when_it_scatters_more_than_its_errors_say(slope, shape, is_too_steep):
    power = 3000 * (np.maximum(ELL, 100) / 200) ** slope
    campaign = narrow_horns(
        SOLVERS["dense"],
        sky={"spectrum": Spectrum(ELL, power, 0 * ELL, 0 * ELL, 0 * ELL)},
        bands={"spectra": ["TT"], "ell_edges": [60.5, 420.5], "shape": shape},
        instrument__correlator__stokes=["T"],
        strategy__fields=40,
        parameters=None,
    )
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        results = [campaign.run(seed=seed) for seed in range(20)]
    pulls = [(result.power - result.expected) / np.sqrt(result.fiducial_covariance[0]) for result in results]
    assert (np.std(pulls) > 2) == is_too_steep
    assert sum("far from flat across TT" in str(each.message) for each in heard) == is_too_steep * len(results)
