"""The quadratic estimator on the sphere, against the simulation of the curved sky and against healpy's."""

import healpy as hp
import numpy as np
import pytest
from attrs import evolve
from helpers import REFERENCE

from instrusim import Campaign, InputError, Spectrum
from instrusim.covariance.sphere.thinning import fewer_samples
from instrusim.response.real_space import stokes_patterns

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


def one_step_pulls(campaign, skies):
    """F⁻¹ ∂lnL/∂p at the fiducial power, over its error: the estimate with fixed weights, for each sky's data."""
    analysis = campaign.estimator._resolved(campaign._pipeline.analysis)
    (covariance,) = campaign.estimator._covariances(analysis)
    blocks, data = covariance.spaces, np.concatenate([analysis.data(each)[0] for each in skies])
    gradient, fisher = 0, 0
    for block in blocks:
        weight = block.weight(None)
        weighted = weight @ block.take(covariance.part.whiten(data))
        weight, weighted = block.scaled(weight), weighted * block.root[:, None]
        traces = np.array([each.trace_with(weight, block.elements) for each in block.derivatives])
        squares = [[each.quadratic(sky[:, None], block.elements) for each in block.derivatives] for sky in weighted.T]
        gradient, fisher = gradient + (squares - traces) / 2, fisher + block.pair_traces(weight)
    inverse = np.linalg.inv(fisher)
    pulls = (gradient @ inverse / np.sqrt(np.diag(inverse)))[:, : analysis.reported]
    print(f"{len(pulls)} skies\nmean / σ: {pulls.mean(axis=0).round(2)}\nscatter / σ: {pulls.std(axis=0).round(2)}")
    return pulls


def test_auto_takes_the_sphere_for_a_wide_beam_and_says_nothing(recwarn):
    result = horns("horns-single", **SMALL).forecast()
    assert result.diagnostics["geometry"] == "sphere"
    assert not recwarn.list


def test_flat_estimation_of_a_wide_beam_warns():
    with pytest.warns(UserWarning, match='estimator.geometry = "sphere"'):
        result = horns("horns-single", **SMALL, estimator={"geometry": "flat"}).forecast()
    assert "geometry" not in result.diagnostics


def test_a_narrow_beam_stays_flat():
    assert "geometry" not in Campaign.load("amiba-single", {"sky.geometry": "curved"}).forecast().diagnostics


def test_the_sphere_is_refused_where_it_cannot_be(monkeypatch):
    sphere = {"estimator.geometry": "sphere"}
    with pytest.raises(InputError, match="of a flat sky"):
        Campaign.load("amiba-single", sphere).forecast()
    with pytest.raises(InputError, match="which is flat"):
        horns("horns-single", **SMALL, **sphere, **{"estimator.solver": "iterative"}).forecast()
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


@pytest.mark.slow
def test_a_sky_whose_likelihood_has_no_maximum_gets_the_estimate_of_one_step():
    with pytest.warns(UserWarning, match="no maximum") as heard:
        result = horns().run(seed=0)
    assert any("one step from the fiducial" in str(each.message) for each in heard)
    assert not result.converged
    assert np.abs((result.power - result.expected) / result.error).max() < 4


@pytest.mark.validation
@pytest.mark.parametrize("changes", [{}, {"strategy": DRIFT, "pixelizer": CELLS}], ids=["mosaic", "drift"])
def test_band_powers_are_unbiased_and_their_errors_honest(changes):
    campaign = horns(**changes)
    pulls = one_step_pulls(campaign, [campaign.observe(seed=seed) for seed in range(200)])
    assert np.abs(pulls.mean(axis=0)).max() < 0.3
    assert np.abs(pulls.std(axis=0) - 1).max() < 0.2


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
    assert np.abs(one_step_pulls(campaign, skies).mean(axis=0)).max() < 3.5 / np.sqrt(len(skies))
