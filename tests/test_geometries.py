"""The [analysis] table: every estimator and job works in its geometry and with its solver."""

import gc
import logging
import weakref

import numpy as np
import pytest
from helpers import REFERENCE, pulls, small, with_slow
from horns import MOSAIC, SCAN, horns, narrow_horns
from scipy.stats import kstest

from instrusim import Analysis, Campaign, Estimator, InputError, InstrusimWarning, null_test
from instrusim.covariance.plans import LIKELIHOOD


class OneStep(Estimator):
    """A plugin that knows nothing of geometry."""

    def fit(self, analysis, visibilities, seed):
        return analysis.band_powers(visibilities, self.statistics, seed=seed)

    def statistics(self, block):
        weight = block.inverse_covariance()
        return [weight @ derivative @ weight for derivative in block.derivatives()]


ESTIMATORS = {
    "quadratic": {"weights": "smooth"},
    "eigenmode": {"type": "eigenmode", "keep_fraction": 1.0},
    "eigenmode with its own cut": {"type": "eigenmode"},
    "fast": {"type": "fast-unbiased"},
    "diagonal": {"type": "fast-unbiased", "diagonal": True},
    "plugin": OneStep(),
}


@pytest.mark.parametrize("name", with_slow(ESTIMATORS, *(ESTIMATORS.keys() - {"plugin"})))
def test_a_narrow_beam_gives_the_same_in_both_geometries(name):
    campaign = narrow_horns(ESTIMATORS[name], strategy__fields=40, parameters=None)
    observed = campaign.observe()
    flat, sphere = (campaign.changed({"analysis.geometry": each}) for each in ("flat", "sphere"))
    np.testing.assert_allclose(sphere.forecast().error, flat.forecast().error, rtol=0.02)
    on_plane, on_sphere = flat.estimate(observed), sphere.estimate(observed)
    np.testing.assert_array_less(np.abs(on_sphere.power - on_plane.power), 0.3 * on_plane.error)
    assert not np.array_equal(on_sphere.power, on_plane.power)


@pytest.mark.parametrize("name", ["fast", "eigenmode", "plugin"])
def test_a_wide_beam_is_estimated_on_the_sphere(name):
    """The flat-sky approximation would warn, which is an error here."""
    campaign = horns(MOSAIC, fields=6, estimator=ESTIMATORS[name], bands__shape="fiducial")
    result = campaign.run()
    assert result.diagnostics["geometry"] == "sphere"
    assert np.abs(pulls(result)).max() < 4


def test_auto_takes_the_sphere_only_if_the_job_fits_there(monkeypatch):
    campaign = horns(SCAN, pixelizer__sky_cell="1 deg")
    for_likelihood = campaign._pipeline.analysis.plan().memory(LIKELIHOOD)
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", str(1.01 * for_likelihood / 1e9))
    assert campaign.changed({"seed": 2})._pipeline.analysis.geometry == "sphere"
    assert campaign.changed({"estimator": OneStep()})._pipeline.analysis.geometry == "flat"


def test_every_run_carries_the_warning_of_a_wide_field():
    campaign = horns(MOSAIC, analysis__geometry="flat", bands__shape="fiducial", estimator__weights="smooth")
    with pytest.warns(InstrusimWarning, match="A field is"):
        campaign.run()
    assert any("A field is" in each for each in campaign.run(seed=2).provenance["warnings"])


@pytest.mark.parametrize("solver", with_slow(["modes", "iterative"], "iterative"))
@pytest.mark.parametrize("name", ["fast", "diagonal", "eigenmode with its own cut"])
def test_any_solver_serves_any_estimator(name, solver, caplog):
    campaign = narrow_horns(ESTIMATORS[name], strategy__fields=8, parameters=None, sky={})
    dense = campaign.run()
    with caplog.at_level(logging.INFO, "instrusim"):
        result = campaign.changed({"analysis.solver": solver}).run()
    from_probes = np.array(result.diagnostics.get("monte_carlo_error", 0))
    np.testing.assert_array_less(np.abs(result.power - dense.power), 0.2 * dense.error + 3 * from_probes)
    np.testing.assert_allclose(result.error, dense.error, rtol=0.15)
    cannot = (name, solver) in [("diagonal", "modes"), ("eigenmode with its own cut", "iterative")]
    assert (result.diagnostics["solver"] != solver) == cannot == ("cannot do this calculation" in caplog.text)


def test_the_estimators_keys_are_other_names_for_those_of_the_analysis():
    for table in ("analysis", "estimator"):
        campaign = horns(MOSAIC, **{f"{table}__geometry": "sphere", f"{table}__solver": "modes"})
        assert campaign.forecast().diagnostics.items() >= {"solver": "modes", "geometry": "sphere"}.items()
        assert campaign.maps(fields=[0])[0].healpix is not None
        with pytest.raises(InputError, match=f'{table}.geometry is "sphere", but'):
            small(**{f"{table}__geometry": "sphere"}).forecast()
    with pytest.raises(InputError, match=r'analysis\.solver is "modes", but estimator\.solver'):
        small(analysis__solver="modes", estimator__solver="dense")


def test_a_null_test_of_a_wide_beam_is_on_the_sphere():
    """The two channels see different skies, so the residue rests on the response. A flat one would warn."""
    campaign = horns(MOSAIC, correlator={"channels": 2}, bands__spectra=["TT", "EE"])
    found = [null_test(campaign, split="channels", seed=seed) for seed in range(12)]
    assert np.abs(np.mean([pulls(each) for each in found], axis=0)).max() < 1


def test_the_matrices_of_an_analysis_are_freed_with_it():
    """A sweep drops one analysis before it makes the next, and cannot wait for the garbage collector."""
    campaign = narrow_horns({})
    gc.disable()
    try:
        analysis = Analysis(campaign.observe(), campaign.bands, campaign.sky.power)
        OneStep().forecast(analysis, 0)
        analysis.band_powers(None, OneStep().statistics)
        kept = [weakref.ref(analysis.covariances()[0]), weakref.ref(analysis.blocks[0])]
        del analysis
        assert [each() for each in kept] == [None, None]
    finally:
        gc.enable()


TOO_LARGE = pytest.mark.xfail(reason="two bands scatter by under 0.8 of the errors of each sky's own spectrum")


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:.*The throughput")
@pytest.mark.parametrize("name", [pytest.param("fast", marks=TOO_LARGE), "eigenmode with its own cut", "null"])
def test_curved_skies_of_the_horn_mosaic(name):
    campaign = Campaign.load(REFERENCE / "horns-mosaic.toml", {"estimator": ESTIMATORS.get(name, {})})
    run = (lambda seed: null_test(campaign, seed=seed)) if name == "null" else (lambda seed: campaign.run(seed=seed))
    results = [run(seed) for seed in range(200)]
    residuals = np.array([each.power - each.expected for each in results])
    error = np.sqrt(np.mean([each.error**2 for each in results], axis=0))
    bias, scatter = np.abs(residuals.mean(axis=0)) / error, residuals.std(axis=0, ddof=1) / error
    uniformity = kstest([each.pte for each in results], "uniform").pvalue
    print(
        f"{name}: bias {bias.max():.2f}σ, scatter {scatter.min():.2f} to {scatter.max():.2f}, KS p = {uniformity:.2g}"
    )
    assert bias.max() < 0.3
    np.testing.assert_allclose(scatter, 1, atol=0.2)
    assert uniformity > 0.01
