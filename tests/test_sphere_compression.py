"""Compressed surveys on the sphere, against the covariance of all their data and against the engine."""

import numpy as np
import pytest
from helpers import rms
from horns import GRID, MOSAIC, SCAN, horns
from hypothesis import example, given, settings
from hypothesis import strategies as st

from instrusim import InputError, Spectrum
from instrusim.campaign.stages import survey as stages
from instrusim.covariance.sphere import response as sphere_response
from instrusim.covariance.sphere.orthonormal import Orthonormal
from instrusim.covariance.sphere.weights import ProjectedWeights
from instrusim.running.random_streams import complex_normal

# Each field has a Gaussian sphere of its own, so many of them make good statistics although they overlap.
pytestmark = pytest.mark.filterwarnings("ignore:The spectrum ends", "ignore:Fields overlap")

MODES, DENSE = {"estimator.solver": "modes"}, {"estimator.solver": "dense"}
TURNED = {"orientations": [f"{angle} deg" for angle in range(0, 60, 15)]}
HANDS = {"type": "circular-feeds", "hands": ["R", "L", "R", "L"]}
NOISY = {"system_temperature": "37.5 K"}
POLARIZED = NOISY | {"stokes": ["U", "Q"]}
SOURCES = [{"type": "known-sources", "offsets": [["3 deg", "1 deg"], ["-6 deg", "2 deg"]]}]
DUST = {"type": "dust", "frequency": "150 GHz", "TT": 1e3, "EE": 1, "BB": 1, "pivot": 50, "fit": True}
LOPSIDED = {
    "type": "mosaic",
    "pattern": "offsets",
    "offsets": [["0 deg", "0 deg"], ["9 deg", "1 deg"], ["2 deg", "-7 deg"]],
}
CASES = {
    "six spectra": lambda: horns(GRID | TURNED, bands__spectra=["TT", "EE", "BB", "TE", "TB", "EB"]),
    "lopsided": lambda: horns(LOPSIDED | TURNED, correlator=POLARIZED),
    "Q alone": lambda: horns(GRID | TURNED, correlator=NOISY | {"stokes": ["Q"]}),
    "scan": lambda: horns(SCAN, correlator=POLARIZED),
    "hands": lambda: horns(MOSAIC | TURNED, correlator=HANDS, bands__spectra=["TT"]),
    "sources": lambda: horns(MOSAIC | TURNED, correlator={"stokes": ["T"]}, nuisances=SOURCES),
    "dust": lambda: horns(
        GRID, correlator=POLARIZED | {"band": ["120 GHz", "180 GHz"], "channels": 3}, nuisances=[DUST]
    ),
    "airy": lambda: horns(GRID, correlator=POLARIZED, instrument__dish={"type": "airy", "diameter": "1.2 cm"}),
}
QUICK = ("lopsided", "sources")


@pytest.mark.parametrize(
    "case", [each if each in QUICK else pytest.param(each, marks=pytest.mark.slow) for each in CASES]
)
def test_combinations_give_the_estimate_of_all_the_data(case):
    campaign = CASES[case]().changed({"strategy.fields": 30})
    whole, compressed = (campaign.changed(solver).forecast() for solver in (DENSE, MODES))
    assert "highest_multipole_used" in compressed.diagnostics.keys() - whole.diagnostics.keys()
    # Less of the data can only give larger errors.
    assert np.all((compressed.error > 0.998 * whole.error) & (compressed.error < 1.015 * whole.error))
    assert np.abs(compressed.correlation - whole.correlation).max() < 0.01

    whole, compressed = (campaign.changed(solver).run() for solver in (DENSE, MODES))
    # An estimate whose variance is larger by 3% differs from the best one by 0.17σ rms.
    assert rms((compressed.power - whole.power) / whole.error) < 0.17
    freedom = compressed.diagnostics["degrees_of_freedom"]
    assert abs(compressed.diagnostics["chi_squared"] - freedom) < 4 * np.sqrt(2 * freedom)


@pytest.mark.parametrize("spectra", [["EE"], pytest.param(["EE", "BB"], marks=pytest.mark.slow)])
def test_power_that_the_fiducial_spectrum_lacks_leaks_as_with_all_the_data(spectra):
    fiducial, theory = Spectrum([30, 70], EE=10), Spectrum([2, 400], EE=10, BB=10)
    campaign = horns(GRID, fields=30, correlator=POLARIZED, sky__spectrum=fiducial, bands__spectra=spectra)
    whole, compressed = (campaign.changed(solver).forecast() for solver in (DENSE, MODES))
    wanted, found = ((each.predict(theory) - each.expected) / each.error for each in (whole, compressed))
    assert np.abs(wanted).max() > 3
    np.testing.assert_allclose(found, wanted, rtol=0.03, atol=0.05)


def long_array(**changes):
    """Its baselines reach three times as far as the bands."""
    array = {"type": "positions", "unit": "cm", "positions": [[0, 0], [1.3, 0], [0.65, 1.13], [2.6, 0], [5.2, 0]]}
    return horns(GRID | TURNED, correlator={"stokes": ["Q", "U"]}, instrument__array=array, **changes)


@pytest.mark.slow
def test_baselines_beyond_the_bands_are_left_out_of_the_fit_and_the_wiener_map():
    campaign = long_array(sky__spectrum={"ell": [2, 400], "EE": 10, "BB": 10})
    result = campaign.changed(MODES).run()
    highest, freedom = result.diagnostics["highest_multipole_used"], result.diagnostics["degrees_of_freedom"]
    assert 70 < highest < 100
    # The signal in the long baselines would swamp χ², if they were taken to hold noise.
    assert abs(result.diagnostics["chi_squared"] - freedom) < 4 * np.sqrt(2 * freedom)
    assert result.error == pytest.approx(campaign.changed(DENSE).run().error, rel=0.05)

    def wiener(solver):
        survey = campaign.changed(solver)._filter(())
        space = survey.space(0)
        return space.harmonics(space.wiener(survey.inverse(0, survey.data[0])[0], 0))

    compressed, whole = wiener(MODES), wiener(DENSE)
    assert compressed.lmax == highest < whole.lmax
    assert rms(compressed.up_to(70).alm - whole.up_to(70).alm) < 0.05 * rms(whole.up_to(70).alm)
    assert campaign.changed(MODES).maps()[0].healpix.nside == 64


def test_a_guard_band_beyond_a_gap_in_the_baselines_is_still_measured():
    array = {"type": "positions", "unit": "cm", "positions": [[0, 0], [1.3, 0], [7.8, 0]]}
    campaign = horns(GRID, correlator=POLARIZED, instrument__array=array, bands__outside="fit")
    whole, compressed = (campaign.changed(solver).forecast() for solver in (DENSE, MODES))
    assert compressed.error == pytest.approx(whole.error, rel=0.01)


def test_a_survey_that_is_too_large_is_refused_before_the_work(monkeypatch):
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "3")
    wide = GRID | {"shape": [12, 12]}
    array = {"type": "hexagonal", "rings": 5, "spacing": "14 mm"}
    campaign = horns(wide, instrument__array=array, estimator__geometry="sphere", bands={"ell_edges": [30.5, 400.5]})
    with pytest.raises(InputError, match="End the bands at a lower ℓ"):
        campaign.forecast()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), dtype=st.sampled_from(["float32", "complex64", "float64"]), seen=st.integers(2, 12))
@example(seed=3, dtype="float32", seen=5)  # rounding that looks like a direction
@example(seed=6, dtype="float64", seen=5)  # a remainder that is small by chance
@example(seed=17, dtype="float64", seen=5)  # a Gram matrix that is nearly singular
def test_combinations_stay_orthonormal_and_hold_their_trials(seed, dtype, seen):
    """Each group of trials is weak at its far end, which makes the trials together ever nearer to dependent."""
    random, combinations, every = np.random.default_rng(seed), Orthonormal(), []
    for start in range(0, 20 * seen, seen):
        data = slice(start, start + 3 * seen)
        trials = complex_normal(random, (3 * seen, 3 * seen + 10)) * np.logspace(2, -1, 3 * seen)[:, None]
        trials = (trials if dtype == "complex64" else trials.real).astype(dtype)
        assert combinations.add(trials, data, 0, 1e-6)
        every.append(np.pad(trials, [(data.start, 22 * seen - data.stop), (0, 0)]))
    columns = np.zeros((22 * seen, len(combinations)), np.result_type(dtype, float))
    combinations.add_to(columns, np.eye(len(combinations)))
    assert np.abs(combinations.take(columns) - np.eye(len(combinations))).max() < 1e-5
    assert np.abs(columns @ combinations.take(np.hstack(every)) - np.hstack(every)).max() < 0.05


@pytest.mark.parametrize("changes", [{}, {"correlator": HANDS, "bands__spectra": ["TT"]}], ids=["stokes", "hands"])
def test_weights_through_fourier_modes_give_the_engines_visibilities(changes, monkeypatch):
    monkeypatch.setattr(sphere_response, "_VALUES_KEPT", 0)
    monkeypatch.setattr(sphere_response, "_MANY_KERNELS", 0)
    campaign = horns(MOSAIC, simulation__noise="none", **changes)
    survey, alm = campaign._filter(()), campaign._pipeline.true_sky(campaign.seed, 0, "sphere").harmonics.alm
    space, data = survey.space(0), survey.data[0][0]
    assert (np.abs(space.observe(alm, None) - data).max(axis=0) < 2e-3 * np.abs(data).max(axis=0)).all()
    assert isinstance(space._response(None)._parallels[0]._weights, ProjectedWeights)
    through_modes = space.back_project(data, None)
    monkeypatch.undo()
    by_pixels = campaign._filter(()).space(0).back_project(data, None)
    assert np.abs(through_modes - by_pixels).max() < 1e-3 * np.abs(by_pixels).max()


@pytest.mark.parametrize("correlator", [{"dead_dishes": [1], "channels": 2}, HANDS | {"hands": list("RLRRLRL")}])
def test_merging_redundant_baselines_first_gives_the_same_pixels(correlator, monkeypatch):
    def observed(noise):
        array = {"type": "hexagonal", "rings": 1, "spacing": "14 mm"}
        keys = {f"instrument__correlator__{key}": value for key, value in correlator.items()}
        campaign = horns(GRID, instrument__array=array, simulation__noise=noise, **keys)
        return campaign.observe().groups[0], campaign._pipeline.survey

    (by_pair, _), (noisy_by_pair, _) = observed("none"), observed("per-visit")
    monkeypatch.setattr(stages, "_MANY_BASELINES", 21)
    (merged, survey), (noisy, _) = observed("none"), observed("per-visit")
    assert len(survey.layout.unbinned.groups[0].response) < len(survey.engine.design().groups[0].response)
    assert merged.response.uv == pytest.approx(by_pair.response.uv)
    assert merged.weight == pytest.approx(by_pair.weight, rel=1e-9)
    assert np.abs(merged.data - by_pair.data).max() < 1e-6 * np.abs(by_pair.data).max()
    # Runs with one seed are subtracted, whether or not an effect keeps the pairs of one of them apart.
    noise = noisy_by_pair.data - by_pair.data
    assert np.abs(noisy.data - merged.data - noise).max() < 1e-6 * np.abs(noise).max()


def test_baselines_are_not_merged_for_an_effect(monkeypatch):
    monkeypatch.setattr(stages, "_MANY_BASELINES", 1)
    survey = horns(GRID, effects=[{"type": "polarization-rotation", "angle": "1 deg"}])._pipeline.survey
    assert survey.simulator_for_pixels is survey.simulator
