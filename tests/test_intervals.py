"""Intervals, limits and the PTE, against closed forms and a general optimizer; and what results hand on."""

import logging

import numpy as np
import pytest
import sacc
from attrs import evolve, frozen
from helpers import ROOT, small, textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import instrusim
from instrusim import Campaign, InputError, InstrusimWarning, Schedule, Spectrum, Strategy
from instrusim.results.intervals import CHANCES_BELOW, SamplingDistribution, gaussianized

FAST = {"type": "fast-unbiased", "mocks": 0}
ESTIMATORS = {"quadratic": {}, "eigenmode": {"type": "eigenmode"}, "fast": FAST, "diagonal": FAST | {"diagonal": True}}


def three_dishes(fields, **changes):
    """Three baselines in one channel, so that a band has two to four real modes in each field."""
    instrument = {
        "dish": {"type": "airy", "diameter": "0.12 m"},
        "array": {"type": "positions", "positions": [[0, 0], [0.13, 0], [0.04, 0.18]], "unit": "m"},
        "correlator": {"type": "dual-polarization", "band": ["85 GHz", "105 GHz"], "system_temperature": "70 K"},
    }
    bands = {"spectra": ["TT", "EE", "BB"], "u_edges": [10, 54, 104]}
    return small(fields=fields, time="200 h", **{"instrument": instrument, "bands": bands} | changes)


def columns(results, *names):
    return [np.array([getattr(result, name) for result in results]) for name in names]


@given(modes=st.floats(1.5, 1e4), noise=st.floats(0, 50), power=st.floats(0.1, 1e4))
@settings(derandomize=True, max_examples=30, deadline=None)
def test_one_band_of_equal_modes_has_the_interval_of_chi_squared(modes, noise, power):
    total = power + noise
    scatter = SamplingDistribution(["TT"], np.array([power]), np.array([[2 * total**2 / modes]]), np.array([noise]))
    wanted = total * modes / stats.chi2.ppf(CHANCES_BELOW, modes) - noise
    np.testing.assert_allclose(power + scatter.bounds()[:, 0], wanted, atol=1e-6 * total)


@given(modes=st.floats(3, 1e4), noise=st.floats(0, 50), assumed=st.floats(0.1, 1e3), ratio=st.floats(0.3, 3))
@settings(derandomize=True, max_examples=30, deadline=None)
def test_the_interval_does_not_depend_on_the_power_at_which_the_error_was_taken(modes, noise, assumed, ratio):
    total = ratio * (assumed + noise)
    variance = np.array([[2 * (assumed + noise) ** 2 / modes]])
    scatter = SamplingDistribution(["TT"], np.array([assumed]), variance, np.array([noise]))
    estimate, wanted = np.array([total - noise]), total * modes / stats.chi2.ppf(CHANCES_BELOW, modes) - total
    np.testing.assert_allclose(scatter.bounds(estimate)[:, 0], wanted, atol=1e-6 * total)
    np.testing.assert_allclose(scatter.at(estimate).bounds()[:, 0], wanted, atol=1e-6 * total)


def test_a_cross_spectrum_has_gaussian_bounds_and_the_pte_of_chi_squared():
    covariance = np.array([[4.0, -1.0], [-1.0, 1.0]])
    scatter = SamplingDistribution(["TE", "TE"], np.zeros(2), covariance, np.ones(2))
    np.testing.assert_allclose(scatter.bounds()[:, 0], [-2, 2, 2 * 1.64485], rtol=1e-4)
    estimate = np.array([3.0, 0.5])
    wanted = stats.chi2.sf(estimate @ np.linalg.solve(covariance, estimate), 2)
    assert scatter.probability_to_exceed(estimate) == pytest.approx(wanted)


@pytest.mark.parametrize("spectra", [("EE", "BB"), ("TT", "TT")])
def test_ptes_are_uniform_when_two_bands_see_nearly_the_same_modes(spectra):
    """Each of 40 independent data has the variance 1 + response · power. These are their optimal estimates."""
    share = np.linspace(0.4, 0.6, 40)
    response, power = np.array([share, 1 - share]), np.array([30.0, 1.0])
    variance = 1 + power @ response
    fisher = response / variance @ (response / variance).T / 2
    covariance = np.linalg.inv(fisher)
    assert covariance[0, 1] < -0.95 * np.sqrt(covariance[0, 0] * covariance[1, 1])
    squares = variance * np.random.default_rng(0).chisquare(1, (1000, len(share)))
    estimates = (squares - 1) / variance**2 @ response.T / 2 @ covariance
    offset = (response / variance).sum(axis=1) / 2 / np.diag(fisher) - power
    scatter = SamplingDistribution(spectra, power, covariance, offset)
    ptes = np.array([scatter.probability_to_exceed(estimate) for estimate in estimates])
    assert stats.kstest(ptes, "uniform").pvalue > 0.01
    assert ptes.min() > 1e-5


@given(modes=st.floats(8, 1e4), chance=st.floats(0.02, 0.999))
@settings(derandomize=True, max_examples=30, deadline=None)
def test_a_gaussianized_deviate_is_as_probable_as_its_chi_squared(modes, chance):
    deviate = (stats.chi2.ppf(chance, modes) - modes) / np.sqrt(2 * modes)
    assert gaussianized(np.array([deviate]), np.array([modes]))[0] == pytest.approx(stats.norm.ppf(chance), abs=0.03)


@pytest.mark.parametrize(("fields", "profiled", "tolerance"), [(4, True, 0.3), (100, False, 0.15)])
def test_bounds_are_near_those_of_the_profile_likelihood(fields, profiled, tolerance):
    """The two differ by about a sixth of the skewness, by which the plain profile is biased low."""
    campaign = three_dishes(fields, bands__spectra=["TT"])
    result, (data, held, derivatives) = campaign.run(), textbook(campaign)
    assert bool(result.diagnostics.get("profiled_bands")) == profiled

    def cost(first, second):
        total = np.eye(len(held)) + held + first * derivatives[0] + second * derivatives[1]
        if np.linalg.eigvalsh(total)[0] <= 0:
            return 1e9
        return fields * np.linalg.slogdet(total)[1] + np.vdot(data, np.linalg.solve(total, data))

    for bound, wanted in ((result.lower, 1), (result.upper, 1), (result.limit, 1.645)):
        best = optimize.minimize_scalar(lambda x, at=bound[0]: cost(at, x), result.power[1] + [0, result.error[1]])
        assert np.sqrt(best.fun - cost(*result.power)) == pytest.approx(wanted, abs=tolerance)


def test_a_spike_in_the_likelihood_does_not_hide_the_true_power():
    """With two fields the peak is sometimes where one mode has next to no variance, and its error is then tiny."""
    campaign = three_dishes(2, bands__spectra=["TT", "EE", "TE"])
    result = campaign.run(seed=43)
    assert result.expected[0] > result.power[0] + 20 * result.error[0]
    assert result.lower[0] < result.expected[0] < result.upper[0] < result.limit[0]
    with pytest.warns(InstrusimWarning, match="modes, and then this likelihood is too narrow"):
        result.likelihood("offset-lognormal")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_offsets_are_positive_and_the_true_spectrum_is_likely(name):
    campaign = Campaign.load("amiba-single", {"strategy.fields": 40, "estimator": ESTIMATORS[name]})
    result = campaign.run(seed=1)
    assert (result.offset[np.array(result.spectrum) != "TE"] > 0).all()
    assert stats.chi2.sf(-2 * result.likelihood("offset-lognormal")(campaign.sky.power), len(result)) > 1e-3
    assert ((result.lower < result.power) & (result.power < result.upper) & (result.upper < result.limit)).all()


def test_the_pte_rejects_another_sky():
    campaign = three_dishes(60)
    power = campaign.sky.power
    brighter = campaign.changed({"sky.spectrum": Spectrum(power.ell, *2 * power(power.ell))}).observe()
    assert campaign.estimate(brighter).pte < 1e-4 < 0.01 < campaign.run().pte


def test_intervals_are_stored_and_follow_a_plugins_own_errors(tmp_path):
    result = three_dishes(4).run()
    for name in ("x.h5", "x.ecsv"):
        instrusim.write(result, tmp_path / name)
    stored = instrusim.read(tmp_path / "x.h5")
    assert stored.to_dict() == result.to_dict()
    assert "limit" in (tmp_path / "x.ecsv").read_text()
    wider = evolve(result, covariance=4 * result.covariance)
    np.testing.assert_allclose(wider.upper - result.power, 2 * (result.upper - result.power))
    np.testing.assert_array_equal(wider.fit_covariance, wider.covariance)
    assert evolve(result, diagnostics={}).fit_covariance is result.fiducial_covariance
    both = evolve(result, covariance=wider.covariance, fiducial_covariance=4 * result.fiducial_covariance)
    np.testing.assert_array_equal(both.fit_covariance, 4 * result.fiducial_covariance)
    assert three_dishes(4).forecast().lower is None


@pytest.mark.filterwarnings("ignore:Each channel is 32% wide")
def test_band_powers_of_version_1_get_the_intervals_of_a_new_fit():
    folder = ROOT / "tests" / "formats" / "v1"
    old, new = instrusim.read(folder / "bandpowers.h5"), Campaign.load(folder / "campaign.toml").run()
    np.testing.assert_allclose((old.limit - evolve(new, bounds=None).limit) / new.error, 0, atol=0.02)


@pytest.mark.parametrize("shape", ["flat", "fiducial"])
def test_effective_multipoles_are_inside_their_bands(shape):
    result = small(fields=40, bands={"spectra": ["TT"], "ell_edges": [600, 1200, 1800, 2600], "shape": shape}).run()
    assert ((result.ell_min < result.ell_eff) & (result.ell_eff < result.ell_max)).all()


def test_a_theory_that_is_too_short_gets_a_warning_that_names_the_range():
    campaign = small()
    result, power = campaign.forecast(), campaign.sky.power

    def between(first, last):
        return Spectrum(ell := np.arange(first, last + 1), *power(ell))

    for first, last in ((2, 1500), (1000, 7000)):
        with pytest.warns(InstrusimWarning, match=r"need ℓ = \d+ to \d+") as heard:
            result.likelihood()(between(first, last))
    first, last = (int(word.strip(",")) for word in str(heard[0].message).split("need ℓ = ")[1].split()[:3:2])
    np.testing.assert_array_less(np.abs(result.predict(between(first, last)) - result.expected), 0.1 * result.error)


def test_sacc_windows_sum_to_one_and_leave_the_residuals_as_they_are(tmp_path):
    campaign = small(sky__spectrum="planck-2018", bands__spectra=["TT", "TE", "EE", "BB"])
    result, power = campaign.run(), campaign.sky.power
    instrusim.write(result, tmp_path / "x.sacc")
    file, predicted = sacc.Sacc.load_fits(str(tmp_path / "x.sacc")), []
    for kind, name in (("cl_00", "TT"), ("cl_0e", "TE"), ("cl_ee", "EE"), ("cl_bb", "BB")):
        window = file.get_bandpower_windows(file.indices(kind))
        np.testing.assert_allclose(window.weight.sum(axis=0), 1, atol=1e-6)
        predicted += list(np.interp(window.values, power.ell, getattr(power, name)) @ window.weight)
    np.testing.assert_allclose(file.mean - predicted, result.power - result.expected, rtol=1e-8)
    np.testing.assert_allclose(file.get_tag("band_power"), result.power)
    np.testing.assert_allclose(file.covariance.dense, campaign.forecast().covariance, rtol=1e-6, atol=1e-9)
    assert file.metadata["quantity"] == "D_ell"


def test_a_forecast_says_what_it_leaves_out():
    dust = {"type": "dust", "frequency": "95 GHz", "TT": 10}
    campaign = small(effects=[{"type": "gain-errors", "amplitude": 0.1}], sky__components=[dust])
    with pytest.warns(InstrusimWarning, match="leaves out the effect gain-errors"):
        result = campaign.forecast()
    assert result.to_dict()["not_in_forecast"] == ["the effect gain-errors", "the component dust"]


def test_a_schedule_that_overspends_gets_a_warning_with_both_times():
    @frozen(kw_only=True)
    class Twice(Strategy):
        def schedule(self, instrument):
            return Schedule(pointings=[["0 deg", "0 deg"]] * 2, durations=self.time_per_field)

    with pytest.warns(InstrusimWarning, match="spends 20 h on a field, and time_per_field is 10 h"):
        evolve(small(), strategy=Twice(fields=5, time_per_field="10 h")).forecast()


def test_wide_channels_are_pointed_out(caplog):
    with pytest.warns(InstrusimWarning, match="25% wide.*channels to 4"):
        small(instrument__correlator__channels=1, instrument__correlator__band=["83 GHz", "107 GHz"]).forecast()
    with caplog.at_level(logging.INFO, "instrusim"):
        small().forecast()
        assert not caplog.text
        small(instrument__correlator__channels=1).forecast()
    assert "21% wide" in caplog.text


def test_absurdly_many_mocks_are_refused():
    with pytest.raises(InputError, match="mocks is 1,000,000,000"):
        small(estimator=FAST | {"mocks": 10**9})


@pytest.mark.validation
@pytest.mark.parametrize("name", ["quadratic", "fast"])
@pytest.mark.parametrize("fields", [6, 20])
def test_intervals_cover(fields, name):
    campaign = three_dishes(fields, estimator=ESTIMATORS[name])
    results = [campaign.run(seed=seed) for seed in range(1000)]
    lower, upper, limit, truth, pte = columns(results, "lower", "upper", "limit", "expected", "pte")
    inside, below = ((lower < truth) & (truth < upper)).mean(axis=0), (truth < limit).mean(axis=0)
    print(
        f"interval {inside}\nlimit {below}\nPTE under 0.01, 0.05, 0.5: {(pte < [[0.01], [0.05], [0.5]]).mean(axis=1)}"
    )
    assert ((inside > 0.6) & (inside < 0.76) & (below >= 0.9)).all()
    assert stats.kstest(pte, "uniform").statistic < 0.06


@pytest.mark.validation
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_offset_lognormal_likelihood_seldom_rejects_the_truth(name):
    campaign = Campaign.load("amiba-single", {"strategy.fields": 40, "estimator": ESTIMATORS[name]})
    results = [campaign.run(seed=seed) for seed in range(200)]
    found = np.array([result.likelihood("offset-lognormal")(campaign.sky.power) for result in results])
    rejected = (stats.chi2.sf(-2 * found, len(results[0])) < 0.01).mean()
    print(f"rejected at 1%: {rejected}")
    assert np.isfinite(found).all()
    assert rejected <= 0.05
