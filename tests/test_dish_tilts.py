"""Dishes that point apart, against products of their voltage patterns on the sky."""

import numpy as np
import pytest
from helpers import ARCMIN, NO_CMB, samples, small, with_slow
from hypothesis import given, settings
from hypothesis import strategies as st

from instrusim import AiryDish, EllipticalDish, GaussianDish, TaperedDish
from instrusim.contaminants.effects.beam_overlap import overlap_gain

HERTZ = 95e9
OVAL = EllipticalDish(
    diameter="0.6 m", beam_fwhm=["24 arcmin", "16 arcmin"], position_angle="25 deg", frequency="95 GHz"
)
PAIRS = {
    "airy": [AiryDish(diameter="0.6 m")] * 2,
    "unlike": [AiryDish(diameter="0.9 m"), TaperedDish(diameter="0.6 m", blockage="8 cm")],
    "oval": [OVAL, GaussianDish(diameter="0.6 m")],
}
EAST, NORTH = 3 * ARCMIN * (np.indices((101, 101)) - 50)


@pytest.mark.parametrize("kind", PAIRS)
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.floats(-25, 25), st.floats(-25, 25))
def test_the_gain_gives_the_power_of_the_product_of_the_voltages(kind, east, north):
    first, second = PAIRS[kind]

    def power(east, north):
        return (first.beam_2d(EAST - east, NORTH - north, HERTZ) * second.beam_2d(EAST, NORTH, HERTZ)).sum()

    apart = np.array([[east, north]]) * ARCMIN
    assert overlap_gain(first, second, apart, HERTZ) ** 2 == pytest.approx(power(*apart[0]) / power(0, 0), abs=2e-4)


def test_dishes_that_point_far_apart_see_nothing():
    assert overlap_gain(OVAL, OVAL, np.array([[0.05, 0], [0, 1]]), HERTZ) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("geometry", with_slow(["flat", "curved"], "curved"))
def test_each_visibility_of_a_source_is_a_product_of_two_dishes_own_factors(geometry):
    """So |V₀₁||V₂₃| = |V₀₂||V₁₃|, which the mean of two tilts alone does not give."""
    source = {"type": "point-sources", "offsets": [["4 arcmin", "-3 arcmin"]], "fluxes": ["1 Jy"]}
    campaign = small(
        {"type": "single-pointing", "orientations": ["0 deg", "40 deg"]},
        fields=1,
        sky={"spectrum": NO_CMB, "components": [source], "geometry": geometry},
        instrument__dish={"type": "gaussian", "diameter": "0.6 m"},
        instrument__array={"type": "positions", "unit": "m", "positions": [[0, 0], [0.7, 0], [0, 0.8], [-0.7, -0.3]]},
        effects=[{"type": "pointing-errors", "dish_rms": "5 arcmin"}],
        simulation__noise="none",
    )
    v01, v02, v03, v12, v13, v23 = np.abs(samples(campaign)[..., 0]).reshape(2, 6, 2).swapaxes(0, 1)
    np.testing.assert_allclose([v02 * v13, v03 * v12], [v01 * v23] * 2, rtol=1e-4)
    assert np.ptp(v01 / v02) > 0.01


@pytest.mark.parametrize("mount", ["platform", "ground"])
def test_the_cmb_loses_power_as_the_closed_form_says(mount):
    """Scatter s on each axis leaves 1/(1 + s²/σ²) of the power. On the ground, `rms` is each mount's own."""
    sigma = 20 / np.sqrt(8 * np.log(2))
    on_ground = mount == "ground"
    strategy = {"type": "single-pointing"} | ({"hour_angles": ["-30 deg", "30 deg"]} if on_ground else {})
    clean = small(
        strategy,
        fields=1,
        instrument__dish={"type": "gaussian", "diameter": "0.6 m", "beam_fwhm": "20 arcmin", "frequency": "95 GHz"},
        instrument__array={"type": "hexagonal", "rings": 1 if on_ground else 8, "spacing": "80 cm", "mount": mount},
        instrument__correlator__channels=1,
        sky__spectrum={"ell": [2, 30000], "TT": 1000},
        effects=[{"type": "pointing-errors", "rms" if on_ground else "dish_rms": f"{sigma / 2} arcmin"}],
    )
    engine = clean._pipeline.engine
    response = engine.survey.visits[0].response
    ((effect, observation, _),) = engine._shown(clean.effects, "effects", response, 1, 0)
    tilted = effect.distort(response, observation)
    assert np.mean(np.abs(tilted.kernels.weight[tilted.kernel]) ** 2) == pytest.approx(1 / 1.25, abs=0.025)
