"""The quadratic estimator on the sphere, against the simulation of the curved sky and against healpy's."""

import healpy as hp
import numpy as np
import pytest
from attrs import evolve
from helpers import REFERENCE, assert_honest, pulls

from instrusim import Campaign, InputError, Spectrum
from instrusim.covariance.sphere.thinning import fewer_samples
from instrusim.response.real_space import stokes_patterns

# Each field has a Gaussian sphere of its own, so many of them make good statistics although they overlap.
pytestmark = pytest.mark.filterwarnings("ignore:Fields overlap")

SPECTRA = ["TT", "EE", "BB", "TE"]
SMALL = {
    "instrument.array": {"type": "hexagonal", "rings": 1, "spacing": "14 mm"},
    "bands": {"spectra": SPECTRA, "ell_edges": [10.5, 45.5, 130.5]},
}
DRIFT = {
    "type": "drift-scan",
    "size": ["36 deg", "14 deg"],
    "row_spacing": "7 deg",
    "fields": 1,
    "time_per_field": "2000 h",
    "centres": [["40 deg", "-60 deg"]],
}
CELLS = {"type": "grid", "sky_cell": "7 deg"}


def horns(name="horns-mosaic", **changes):
    return Campaign.load(REFERENCE / f"{name}.toml", changes)


def test_auto_takes_the_sphere_for_a_wide_beam_and_says_nothing(recwarn):
    result = horns("horns-single", **SMALL, **{"bands.shape": "fiducial"}).forecast()
    assert result.diagnostics["geometry"] == "sphere"
    assert not recwarn.list


def test_flat_estimation_of_a_wide_beam_warns():
    with pytest.warns(UserWarning, match='analysis.geometry = "sphere"'):
        result = horns("horns-single", **SMALL, estimator={"geometry": "flat"}).forecast()
    assert "geometry" not in result.diagnostics


def test_a_narrow_beam_stays_flat():
    assert "geometry" not in Campaign.load("amiba-single", {"sky.geometry": "curved"}).forecast().diagnostics


def test_the_sphere_is_refused_where_it_cannot_be(monkeypatch):
    sphere = {"estimator.geometry": "sphere"}
    with pytest.raises(InputError, match="of a flat sky"):
        Campaign.load("amiba-single", sphere).forecast()
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "2")
    with pytest.raises(InputError, match="on the sphere"):
        Campaign.load("amiba-hex-19", sphere | {"sky.geometry": "curved"}).forecast()


@pytest.mark.slow
def test_a_cell_with_fewer_samples_sees_the_same_sky():
    scan = horns(**SMALL, strategy=DRIFT | {"size": ["7 deg", "7 deg"]}, pixelizer=CELLS)
    response = scan.observe().groups[0].response[np.arange(2)]
    thinned = evolve(response, kernels=fewer_samples(response.kernels, response.latitude))
    assert len(thinned.kernels.weight) < len(response.kernels.weight) / 4
    places = np.random.default_rng(0).normal(0, 0.15, (50, 2))
    whole, rough = (np.array(stokes_patterns(each, places, lambda _: 1.0, binned=True)) for each in (response, thinned))
    assert np.abs(rough - whole).max() < 2e-4 * np.abs(whole).max()


@pytest.mark.slow
def test_a_drift_scan_far_from_the_equator_is_fitted_with_its_ground_removed():
    changes = {"strategy": DRIFT | {"fields": 12}, "pixelizer": CELLS, "nuisances": [{"type": "ground"}]}
    result = horns(**SMALL, **changes).run()
    assert result.diagnostics["geometry"] == "sphere"
    assert np.abs((result.power - result.expected) / result.error).max() < 4
    freedom = result.diagnostics["degrees_of_freedom"]
    assert abs(result.diagnostics["chi_squared"] - freedom) < 4 * np.sqrt(2 * freedom)


@pytest.mark.validation
@pytest.mark.parametrize("changes", [{}, {"strategy": DRIFT, "pixelizer": CELLS}], ids=["mosaic", "drift"])
def test_band_powers_are_unbiased_and_their_errors_honest(changes):
    campaign = horns(**changes)
    assert_honest([campaign.run(seed=seed) for seed in range(200)])


@pytest.mark.validation
def test_bb_is_unbiased_on_pure_e_skies_from_healpy(tmp_path):
    ell = np.arange(301)
    pure_e = Spectrum([2, 300], TT=1000, EE=20)
    c_ell = pure_e(ell) * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    campaign = horns(**{"sky.spectrum": pure_e, "bands.spectra": SPECTRA})
    np.random.seed(1)  # noqa: NPY002 (healpy draws from the global generator)
    skies = []
    for seed in range(40):
        file = tmp_path / f"{seed}.fits"
        header = [("POLCCONV", "COSMO")]
        hp.write_map(
            file, hp.synfast(c_ell, 128, lmax=300, new=True), column_units="uK_CMB", coord="C", extra_header=header
        )
        skies.append(campaign.changed({"sky.map": str(file)}).observe(seed=seed))
    analysis = campaign._pipeline.analysis  # shared, as `estimate` would build it again for each sky
    found = np.array([pulls(campaign.estimator.fit(analysis, each, 0)) for each in skies])
    print(f"mean / σ: {found.mean(axis=0).round(2)}\nscatter / σ: {found.std(axis=0).round(2)}")
    assert np.abs(found.mean(axis=0)).max() < 3.5 / np.sqrt(len(skies))


@pytest.mark.validation
def test_a_rotation_of_one_degree_is_recovered_from_eb():
    rotated = {"effects": [{"type": "polarization-rotation", "angle": "1 deg"}], "strategy.fields": 20}
    campaign = horns(**rotated)
    result = campaign.run()
    own = np.array(result.spectrum) == "EB"
    per_degree = (result.predict(campaign.sky.power._rotated(np.radians(1))) - result.expected)[own]
    weights = np.linalg.solve(result.covariance[np.ix_(own, own)], per_degree)
    information = weights @ per_degree
    angle, error = weights @ (result.power - result.expected)[own] / information, information**-0.5
    print(f"{angle:.3f}° ± {error:.3f}°")
    assert error < 0.1
    assert abs(angle - 1) < 3 * error
