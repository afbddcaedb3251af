import numpy as np
import pytest
from helpers import FLAT_BAND, HEXAGON, pulls, small, textbook, with_slow
from scipy.optimize import minimize

from instrusim import InstrusimWarning, QuadraticEstimator, Sky, Spectrum
from instrusim.base.physics import SPECTRA
from instrusim.covariance.dense import likelihood as dense
from instrusim.covariance.dense.block import build_blocks
from instrusim.covariance.dense.parity import split

FAST = {"type": "fast-unbiased"}
ESTIMATORS = {
    "quadratic": {},
    "iterative": {"solver": "iterative", "precision": 0.03, "draws_per_field": 16},
    "eigenmode": {"type": "eigenmode"},
    "fast": FAST,
    "diagonal": FAST | {"diagonal": True},
    "fast-iterative": FAST | {"solver": "iterative", "precision": 0.03},
}


def test_the_estimate_is_the_maximum_that_a_general_optimizer_finds():
    campaign = small(fields=40, bands__spectra=["TT", "EE"])
    result, (data, held, derivatives) = campaign.run(), textbook(campaign)

    def cost(step):
        total = np.eye(len(held)) + held + np.tensordot(result.expected + step * result.error, derivatives, 1)
        return (40 * np.linalg.slogdet(total)[1] + np.vdot(data, np.linalg.solve(total, data))) / 2

    best = minimize(cost, np.zeros(len(result)), method="SLSQP", bounds=[(-4, 4)] * len(result), tol=1e-10)
    np.testing.assert_allclose(pulls(result), best.x, atol=0.02)
    assert result.converged


@pytest.mark.parametrize("diagonal", [False, True])
def test_fast_unbiased_is_the_least_squares_of_equations_41_to_45(diagonal):
    campaign = small(HEXAGON, fields=5, estimator=FAST | {"diagonal": diagonal})
    data, held, derivatives = textbook(campaign)
    own = np.tile(np.eye(len(held) // 3), (3, 3)) if diagonal else 1
    products = data @ data.T / 5 - np.eye(len(held)) - held
    wanted = np.linalg.lstsq((derivatives * own).reshape(len(derivatives), -1).T, products.ravel())[0]
    result = campaign.run()
    np.testing.assert_array_less(np.abs(result.power - wanted), 0.01 * result.error)


@pytest.mark.parametrize("name", with_slow(ESTIMATORS, "iterative", "fast-iterative"))
def test_every_estimator_recovers_the_input_and_has_windows_that_sum_to_one(name):
    campaign = small(
        HEXAGON, fields=5, time="300 h", estimator=ESTIMATORS[name], bands={"ell_edges": [60.5, 1250.5, 2070.5, 4000.5]}
    )
    result = campaign.run()
    assert np.abs(pulls(result)).max() < 4
    inside = (result.ell > result.ell_min[:, None]) & (result.ell < result.ell_max[:, None])
    spectrum = [SPECTRA.index(each) for each in result.spectrum]
    np.testing.assert_allclose((result.windows[:, spectrum] * inside).sum(axis=2), np.eye(9), atol=0.01)
    assert ((result.ell_min < result.ell_eff) & (result.ell_eff < result.ell_max)).all()
    # None beats the Fisher bound by three times its Monte Carlo scatter, which is up to twice `precision`.
    least = (0.999 - 6 * ESTIMATORS[name].get("precision", 0)) * campaign.changed({"estimator": {}}).forecast().error
    assert (campaign.forecast().error > least).all()


@pytest.mark.parametrize("name", with_slow(["fast", "diagonal", "fast-iterative"], "fast-iterative"))
def test_errors_from_mocks_agree_with_the_closed_form(name):
    found = small(HEXAGON, fields=2, estimator=ESTIMATORS[name] | {"mocks": 2000}).run().diagnostics
    np.testing.assert_allclose(found["mock_error"], found["closed_form_error"], rtol=0.08)


def test_eigenmode_with_all_modes_is_quadratic():
    whole, plain = (small(HEXAGON, estimator=each).run() for each in ({"type": "eigenmode", "keep_fraction": 1}, {}))
    np.testing.assert_allclose(whole.power, plain.power, rtol=1e-7)
    np.testing.assert_allclose(whole.error, plain.error, rtol=1e-7)


def test_eigenmode_reports_the_growth_of_errors():
    cut, plain = (small(HEXAGON, estimator=each).forecast() for each in ({"type": "eigenmode"}, {}))
    np.testing.assert_allclose(cut.diagnostics["error_growth"], cut.error / plain.error, rtol=1e-6)
    assert (cut.error < 1.05 * plain.error).all()
    assert cut.diagnostics["kept_fraction"] < 1


def test_eigenmode_warns_when_a_weak_band_is_filtered_away():
    with pytest.warns(InstrusimWarning, match="filtering weak bands away.*EE"):
        small(HEXAGON, estimator={"type": "eigenmode", "keep_fraction": 0.3}).forecast()


def test_an_estimate_that_stops_early_says_so():
    with pytest.warns(InstrusimWarning, match="has not converged"):
        assert not small(estimator__max_iterations=1).run().converged


def test_a_pure_e_sky_gives_no_bb():
    power = Sky().power
    sky = {"ell": power.ell.tolist(), "EE": (100 * power.EE).tolist()}
    result = small(HEXAGON, sky__spectrum=sky, bands__spectra=["EE", "BB"], bands__shape="fiducial").run()
    assert (result.power[:3] > 5 * result.error[:3]).all()
    assert (np.abs(result.power[3:]) < 3.5 * result.error[3:]).all()


def test_guard_bands_absorb_power_that_the_fiducial_spectrum_gets_wrong():
    power = Sky().power
    low = power.ell < 2 * np.pi * 200
    truth = Sky(spectrum=Spectrum(power.ell, power.TT * np.where(low, 4, 1)))
    campaign = small(HEXAGON, fields=100, bands={"spectra": ["TT"], "u_edges": [200, 330], "shape": "fiducial"})
    observed = campaign.changed({"sky": truth}).observe()
    fiducial = campaign.changed({"sky": Sky(spectrum=Spectrum(power.ell, power.TT))})
    held, fitted = (fiducial.changed({"bands.outside": way}).estimate(observed) for way in ("fiducial", "fit"))
    assert abs(pulls(fitted)[0]) < 3 < pulls(held)[0]
    assert abs(held.power - held.predict(truth.power))[0] < 3 * held.error[0]


def test_a_spectrum_can_have_its_own_bands():
    result = small(bands__TT={"u_edges": [100, 300]}, bands__spectra=["TE", "TT"]).forecast()
    assert result.spectrum == ("TE", "TE", "TE", "TT")


def test_an_estimator_works_by_itself():
    campaign = small()
    alone = QuadraticEstimator().estimate(campaign.observe(), campaign.bands)
    np.testing.assert_allclose(alone.power, campaign.run().power, rtol=1e-9)


@pytest.mark.parametrize(("edges", "is_too_wide"), [([10, 640], True), ([10, 250, 640], False)])
def test_a_flat_band_that_scatters_more_than_its_error_gets_a_warning(edges, is_too_wide, recwarn):
    campaign = small(bands={"spectra": ["TT"], "u_edges": edges}, instrument__correlator__stokes=["T"])
    result, (_, held, derivatives) = campaign.run(), textbook(campaign)
    assert [('bands.shape = "fiducial"' in str(each.message)) for each in recwarn] == [True] * is_too_wide

    # The exact covariance of the statistics, with the weights of the flat bands and the power of the true sky.
    analysis = campaign._pipeline.analysis
    (block,) = build_blocks(analysis.parts[0], analysis.model, split(analysis.parts[0], whole=True))
    true = np.eye(len(held)) + block.signal(None)
    weight = np.linalg.inv(np.eye(len(held)) + held + np.tensordot(result.power, derivatives, 1))
    products = (weight @ derivatives, weight @ true @ weight @ derivatives)
    fisher, scatter = (20 / 2 * np.einsum("aij,bji->ab", each, each) for each in products)  # for 20 fields
    variance = np.diag(np.linalg.solve(fisher, np.linalg.solve(fisher, scatter).T))
    assert (np.sqrt(variance / np.diag(result.fit_covariance)).max() > 1.2) == is_too_wide
    recwarn.clear()
    campaign.changed({"bands.shape": "fiducial"}).run()
    assert not recwarn.list


@pytest.mark.filterwarnings(FLAT_BAND)
def test_likelihood_of_one_band_has_its_closed_forms():
    result = small(bands={"spectra": ["TT"], "u_edges": [10, 640]}, instrument__correlator__stokes=["T"]).run()
    theory = Spectrum([2, 7000], TT=1.2 * result.power[0])
    (power,), (error,), (offset,), (predicted,) = result.power, result.error, result.offset, result.predict(theory)
    assert predicted == pytest.approx(1.2 * power, rel=1e-3)
    assert result.likelihood()(theory) == pytest.approx(-((predicted - power) ** 2) / result.fit_covariance[0, 0] / 2)
    wanted = -((np.log((predicted + offset) / (power + offset)) * (power + offset) / error) ** 2) / 2
    assert result.likelihood("offset-lognormal")(theory) == pytest.approx(wanted)


@pytest.mark.filterwarnings(FLAT_BAND)
@pytest.mark.parametrize(("time", "share"), [("5 h", 1), ("5000 h", 0.5)])
def test_offset_lognormal_is_nearer_the_exact_likelihood_than_gaussian(time, share):
    """To third order its error is a quarter of the Gaussian's if all modes are alike, and more if their S/N differs."""
    campaign = small(fields=10, time=time, bands={"spectra": ["TT"], "u_edges": [10, 640]})
    result, (data, held, derivatives) = campaign.run(), textbook(campaign)

    def exact(value):
        total = np.eye(len(held)) + held + value * derivatives[0]
        return -(10 * np.linalg.slogdet(total)[1] + np.vdot(data, np.linalg.solve(total, data))) / 2

    def worst_miss(form):
        approximate = result.likelihood(form).of_band_powers
        return max(
            abs(approximate(np.array([value])) - exact(value) + exact(result.power[0]))
            for value in result.power + result.error * np.array([-2, 2])
        )

    assert worst_miss("offset-lognormal") < share * worst_miss("gaussian")


@pytest.mark.parametrize("nuisances", [[], [{"type": "known-sources", "offsets": [["5 arcmin", "0 deg"]]}]])
def test_quadratic_statistics_of_a_plugin_give_the_built_in_estimators(nuisances):
    campaign = small(estimator=FAST | {"mocks": 0}, nuisances=nuisances)
    analysis = campaign._pipeline.analysis
    plain = analysis.quadratic_estimate(campaign.observe(), lambda covariance, derivatives: derivatives)
    np.testing.assert_allclose(plain.power, campaign.run().power, rtol=1e-6)
    np.testing.assert_allclose(plain.error, campaign.forecast().error, rtol=1e-3)
    best = analysis.quadratic_estimate(None, lambda c, derivatives: np.linalg.inv(c) @ derivatives @ np.linalg.inv(c))
    np.testing.assert_allclose(best.covariance, campaign.changed({"estimator": {}}).forecast().covariance, rtol=1e-6)


@pytest.mark.parametrize("nuisances", [[], [{"type": "known-sources", "offsets": [["5 arcmin", "0 arcmin"]]}]])
def test_the_shortcuts_for_large_matrices_change_nothing(nuisances, monkeypatch):
    keys = {"time": "200 h", "nuisances": nuisances, "estimator": {"tolerance": 1e-4}}
    exact = small(HEXAGON, **keys).run()
    monkeypatch.setattr(dense, "_SINGLE_PRECISION_SIZE", 0)
    monkeypatch.setattr(dense, "_PROBED_SIZE", 0)
    quick = small(HEXAGON, **keys).run()
    assert not np.array_equal(quick.error, exact.error)
    np.testing.assert_allclose(quick.error, exact.error, rtol=1e-4)
    np.testing.assert_allclose((quick.power - exact.power) / exact.error, 0, atol=1e-3)
    np.testing.assert_allclose(quick.windows, exact.windows, atol=1e-4 * exact.windows.max())
