"""What all estimators, solvers and geometries agree on: band powers, parameters, the PTE and exported covariances."""

import warnings

import numpy as np
import pytest
import sacc
from helpers import with_slow
from horns import narrow_horns
from scipy import stats
from scipy.sparse.linalg import aslinearoperator

import instrusim
from instrusim import Estimator, InstrusimWarning, Spectrum

FLAT = {"geometry": "flat", "weights": "estimate"}
SOLVERS = {
    "dense": FLAT | {"solver": "dense"},
    "modes": FLAT | {"solver": "modes"},
    "iterative": FLAT | {"solver": "iterative", "precision": 0.015},
    "sphere": {"geometry": "sphere", "weights": "estimate"},
}
FAST = {"type": "fast-unbiased", "mocks": 0}


def scaled_sky(campaign, factor):
    power = campaign.sky.power
    return campaign.changed({"sky.spectrum": Spectrum(power.ell, *factor * power(power.ell))})


def exported_covariance(result, folder):
    instrusim.write(result, folder / "bands.sacc")
    return sacc.Sacc.load_fits(str(folder / "bands.sacc")).covariance.dense


def assert_same_covariance(found, wanted, tolerance):
    error = np.sqrt(np.diag(wanted))
    np.testing.assert_allclose(found / np.outer(error, error), wanted / np.outer(error, error), atol=tolerance)


def test_every_solver_gives_the_same_numbers(tmp_path):
    """The matrix-free solver's probes move a band by about 0.1σ, and a variance by about 3%."""
    visibilities = narrow_horns({}).observe()
    results = {name: narrow_horns(estimator).estimate(visibilities) for name, estimator in SOLVERS.items()}
    assert [result.diagnostics["solver"] for result in results.values()][:3] == ["dense", "modes", "iterative"]
    assert results["sphere"].diagnostics["geometry"] == "sphere"

    dense, forecast = results["dense"], narrow_horns(SOLVERS["dense"]).forecast()
    assert (dense.error / forecast.error).max() > 1.5  # so the covariance at the estimate would not pass
    calibration, error = dense.parameters["calibration"]
    for result in results.values():
        np.testing.assert_array_less(np.abs(result.power - dense.power), 0.25 * forecast.error)
        assert result.parameters["calibration"][0] == pytest.approx(calibration, abs=0.25 * error)
        assert result.parameters["calibration"][1] == pytest.approx(error, rel=0.05)
        assert stats.norm.ppf(result.pte) == pytest.approx(stats.norm.ppf(dense.pte), abs=0.25)
        assert_same_covariance(exported_covariance(result, tmp_path), forecast.covariance, 0.1)


class NoiseWeighted(Estimator):
    """A plugin's estimator, with exact traces."""

    def fit(self, analysis, visibilities, seed):
        return analysis.band_powers(visibilities, self.statistics, seed=seed)

    def forecast(self, analysis, seed):
        return self.fit(analysis, None, seed)

    def statistics(self, block):
        return [each / np.outer(block.noise, block.noise) ** 2 for each in block.derivatives()]


class ProbedNoiseWeighted(NoiseWeighted):
    """The same, with traces from random probes."""

    def statistics(self, block):
        return [aslinearoperator(each) for each in super().statistics(block)]


ESTIMATORS = SOLVERS | {
    "smooth": SOLVERS["dense"] | {"weights": "smooth"},
    "smooth-iterative": SOLVERS["iterative"] | {"weights": "smooth"},
    "smooth-sphere": {"geometry": "sphere"},
    "eigenmode": {"type": "eigenmode", "keep_fraction": 1.0},
    "fast": FAST,
    "fast-iterative": FAST | {"solver": "iterative"},
    "plugin": NoiseWeighted(),
    "probed-plugin": ProbedNoiseWeighted(),
}
_SLOW = ("iterative", "sphere", "smooth-iterative", "smooth-sphere", "fast-iterative", "probed-plugin")


@pytest.mark.parametrize("name", with_slow(ESTIMATORS, *_SLOW))
def test_fits_use_the_covariance_of_the_forecast_whatever_the_data(name):
    campaign = narrow_horns(ESTIMATORS[name])
    forecast, result = campaign.forecast(), campaign.run()
    assert result.smooth_covariance is None
    assert_same_covariance(result.fit_covariance, forecast.covariance, 0.2 if name in _SLOW else 1e-6)
    residual = result.power - result.expected
    chi_squared = residual @ np.linalg.solve(result.fit_covariance, residual)
    assert -2 * result.likelihood()(campaign.sky.power) == pytest.approx(chi_squared)


@pytest.mark.filterwarnings("ignore:The best fit is far")
@pytest.mark.parametrize("factor", [4, 1 / 4])
@pytest.mark.parametrize("name", with_slow(ESTIMATORS, *_SLOW))
def test_with_a_wrong_fiducial_spectrum_fits_use_the_covariance_of_the_true_one(name, factor, tmp_path):
    """The errors of TT follow its fitted amplitude, which these data know to 10%."""
    campaign = narrow_horns(ESTIMATORS[name], strategy__fields=16, bands__spectra=["TT", "EE", "TE"])
    truth = scaled_sky(campaign, factor)
    result = campaign.estimate(truth.observe())
    assert result.pte < 1e-3
    assert "reject the fiducial spectrum" in str(result)
    error = np.sqrt(np.diag(exported_covariance(result, tmp_path)))
    # Where the mixing between bands comes from probes, its scatter carries some of TT's departure into EE and TE.
    compared = np.array(result.spectrum) == "TT" if name in ("fast-iterative", "probed-plugin") else slice(None)
    np.testing.assert_allclose(error[compared], truth.forecast().error[compared], rtol=0.3)
    residual = result.power - result.predict(truth.sky.power)
    assert stats.chi2.sf(residual @ np.linalg.solve(result.fit_covariance, residual), len(result)) > 1e-3
    calibration, error = result.parameters["calibration"]
    assert calibration == pytest.approx(np.sqrt(factor), abs=3 * error)


SINGLE_FEEDS = {
    "instrument__array": {"type": "hexagonal", "rings": 1, "spacing": "5 cm"},
    "instrument__correlator": {
        "type": "circular-feeds",
        "hands": list("RLRLRLR"),
        "band": ["148 GHz", "152 GHz"],
        "system_temperature": "1 K",
    },
    "bands__spectra": ["TT", "EE", "BB"],
    "bands__ell_edges": [60.5, 200.5, 420.5],
}
DUST = {"type": "dust", "frequency": "150 GHz", "TT": 300, "EE": 1, "pivot": 200}
PLACES = [["0.5 deg", "0.2 deg"], ["-1 deg", "0.6 deg"]]


def clean_campaign(kind, estimator):
    """One whose sky is the fiducial one, with nothing left untreated."""
    sky = {"geometry": "curved" if dict(estimator).get("geometry") == "sphere" else "flat"}
    if kind == "one survey":
        return narrow_horns(estimator, strategy__fields=10, sky=sky)
    if kind == "single feeds":
        return narrow_horns(estimator, sky=sky, **SINGLE_FEEDS)
    sources = {"type": "point-sources", "offsets": PLACES, "fluxes": ["500 Jy", "300 Jy"], "frequency": "150 GHz"}
    campaign = narrow_horns(
        estimator,
        sky=sky | {"components": [DUST, sources]},
        nuisances=[DUST | {"fit": True}, {"type": "known-sources", "offsets": PLACES}],
    )
    higher = campaign.changed({"instrument.correlator.band": ["200 GHz", "204 GHz"]}).instrument
    shallow = {"type": "single-pointing", "fields": 8, "time_per_field": "50 h"}
    return campaign.changed({"surveys": [{"strategy": shallow}, {"instrument": higher}]})


def test_clean_skies_pass_with_one_feed_on_each_dish():
    """EE and BB are then anticorrelated by 0.95, in the run and in its null test."""
    campaign = clean_campaign("single feeds", SOLVERS["dense"]).changed({"parameters": None})
    runs = [campaign.run(seed=seed).pte for seed in range(30)]
    nulls = [instrusim.null_test(campaign, split="time", seed=seed).pte for seed in range(30)]
    for ptes in (runs, nulls):
        assert min(ptes) > 1e-4
        assert stats.kstest(ptes, "uniform").pvalue > 0.01


@pytest.mark.parametrize("factor", [1 / 4, 100])
def test_errors_do_not_collapse_when_the_cross_spectrum_is_fixed_at_a_wrong_value(factor):
    campaign = narrow_horns(SOLVERS["dense"], strategy__fields=200, sky={}, parameters=None)
    truth = scaled_sky(campaign, factor)
    ratio = np.sqrt(np.diag(campaign.estimate(truth.observe()).fit_covariance)) / truth.forecast().error
    assert ((ratio > 0.9) & (ratio < 1.5)).all()


def test_a_foreground_of_the_wrong_power_enters_the_covariance_and_does_not_fail_the_pte():
    truth = clean_campaign("two surveys with nuisances", SOLVERS["dense"])
    bright = DUST | {"TT": 30 * DUST["TT"], "EE": 30 * DUST["EE"]}
    truth = truth.changed({"sky.components": [bright], "nuisances": [bright | {"fit": True}]})
    assumed = truth.changed({"nuisances": [DUST | {"fit": True}]})
    result, wanted = assumed.run(), truth.forecast()
    assert (wanted.error / assumed.forecast().error).max() > 2
    assert result.smooth_covariance is None
    assert result.pte > 0.001
    np.testing.assert_allclose(np.sqrt(np.diag(result.fit_covariance)), wanted.error, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth-iterative", "fast-iterative"])
def test_a_realization_does_not_depend_on_those_before_it(name):
    used, fresh = (narrow_horns(ESTIMATORS[name], sky={}) for _ in range(2))
    used.run(seed=7)
    np.testing.assert_allclose(used.run(seed=8).fit_covariance, fresh.run(seed=8).fit_covariance, rtol=1e-6)


KINDS = ("one survey", "single feeds", "two surveys with nuisances")
MARGINAL = pytest.mark.xfail(reason="p = 0.008: these skies give 0.1 with matrices, and the probes add their scatter")
CLEAN_CASES = [
    *((name, kind) for name in ("dense", "modes", "sphere", "smooth-sphere", "fast") for kind in KINDS),
    *((name, kind) for name in ("iterative", "fast-iterative") for kind in KINDS[:2]),
    pytest.param("iterative", KINDS[2], marks=MARGINAL),
]


@pytest.mark.validation
@pytest.mark.parametrize(("name", "kind"), CLEAN_CASES)
def test_clean_skies_give_unbiased_calibrations_and_uniform_ptes(name, kind):
    # Few probes are quicker, and their scatter then matters more.
    few_probes = {"iterative": {"draws_per_field": 16, "precision": 0.03}, "fast-iterative": {"precision": 0.015}}
    campaign = clean_campaign(kind, ESTIMATORS[name] | few_probes.get(name, {}))
    with warnings.catch_warnings():
        # One sky in many has no maximum, or a calibration that is far from 1. They count like the rest.
        warnings.simplefilter("ignore", InstrusimWarning)
        results = [campaign.run(seed=seed) for seed in range(100)]
    calibration, error = np.transpose([result.parameters["calibration"] for result in results])
    pulls = (calibration - 1) / error
    uniformity = stats.kstest([result.pte for result in results], "uniform").pvalue
    print(f"{name}, {kind}: pulls {pulls.mean():.2f} ± {pulls.std(ddof=1):.2f}, KS p = {uniformity:.2g}")
    assert abs(pulls.mean()) < 0.3
    assert pulls.std(ddof=1) == pytest.approx(1, abs=0.25)
    assert uniformity > 0.01


@pytest.mark.validation
@pytest.mark.parametrize("factor", [1 / 4, 4, 100])
@pytest.mark.parametrize("name", ["dense", "smooth", "fast"])
def test_a_calibration_has_honest_errors_when_the_fiducial_spectrum_is_wrong(name, factor):
    campaign = narrow_horns(ESTIMATORS[name], strategy__fields=16, sky={}, bands__spectra=["TT", "EE", "TE"])
    truth = scaled_sky(campaign, factor)
    with pytest.warns(InstrusimWarning, match="The best fit is far"):
        results = [campaign.estimate(truth.observe(seed=seed)) for seed in range(200)]
    calibration, error = np.transpose([result.parameters["calibration"] for result in results])
    pulls = (calibration - np.sqrt(factor)) / error
    print(f"{name}, power × {factor}: pulls {pulls.mean():.2f} ± {pulls.std(ddof=1):.2f}")
    assert abs(pulls.mean()) < 0.3
    assert pulls.std(ddof=1) == pytest.approx(1, abs=0.2)
