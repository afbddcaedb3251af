"""Parameters' errors and best fits, against closed forms. Quick tests use a formula in CAMB's place."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from attrs import evolve
from helpers import command, json_of, rms, small
from horns import HORN

import instrusim
from instrusim import Campaign, Cosmology, InputError, InstrusimWarning, Parameters, Spectrum
from instrusim.parameters.derivatives import VARIED, shape_derivatives
from instrusim.parameters.fisher import fit_parameters
from instrusim.sky.bundled import bundled_spectrum

PLANCK = Cosmology()
HORNS = {
    "seed": 1,
    "instrument": {
        "dish": HORN,
        "array": {"type": "positions", "unit": "m", "positions": (0.014 * instrusim.hexagon(2)).tolist()},
        "correlator": {"type": "dual-polarization", "band": ["148 GHz", "152 GHz"], "system_temperature": "0.3125 K"},
    },
    "strategy": {"type": "single-pointing", "fields": 25, "time_per_field": "2000 h"},
    "bands": {"spectra": ["TT", "EE", "BB", "TE"], "ell_edges": [20, 60, 100, 140, 190]},
}


def formula(cosmology):
    """A tilted, damped spectrum with tensors, in which As and τ are exactly degenerate."""
    base = bundled_spectrum("planck-2018")
    ell = base.ell[base.ell <= cosmology.ell_max]
    factor = (
        cosmology.As / PLANCK.As * np.exp(2 * (PLANCK.tau - cosmology.tau)) * (ell / 700) ** (cosmology.ns - 0.96605)
    )
    tt, ee, bb, te = base(ell) * factor
    return Spectrum(ell, tt, ee, bb + cosmology.r * cosmology.As / PLANCK.As, te)


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """The cosmologies that CAMB would have been asked for."""
    asked = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(Cosmology, "spectrum", lambda self: asked.append(self) or formula(self))
    shape_derivatives.cache_clear()
    yield asked
    shape_derivatives.cache_clear()


def campaign(*free, priors=None, **changes):
    keys = {"sky": {"cosmology": {}}, "parameters": {"free": list(free), "priors": priors or {}}}
    return small(**(keys | changes))


def with_power(forecast, power):
    return evolve(forecast, power=power)


def test_an_amplitude_is_known_as_well_as_the_total_signal_to_noise(calls):
    result = campaign("As", bands__outside="fit").forecast()
    signal = result.predict(formula(evolve(PLANCK, As=2 * PLANCK.As))) - result.expected
    assert result.parameters["As"] == pytest.approx(
        (PLANCK.As, PLANCK.As / np.sqrt(signal @ np.linalg.solve(result.covariance, signal))), rel=1e-6, abs=0
    )


def test_the_fisher_matrix_is_the_curvature_of_the_likelihood(calls):
    result = campaign("As", "ns", "r", bands__spectra=["TT", "EE", "BB", "TE"]).forecast()
    fit, likelihood = result.parameters, result.likelihood()
    for direction in np.random.default_rng(1).uniform(0, 1, (4, 3)) * [1, -1, 1]:
        step = 1e-3 * direction * fit.error
        theory = formula(evolve(PLANCK, **dict(zip(fit.names, fit.value + step, strict=True))))
        assert -2 * likelihood(theory) == pytest.approx(step @ np.linalg.solve(fit.covariance, step), rel=2e-3)


def test_priors_on_what_scales_the_spectrum_add_to_the_amplitudes_error_in_quadrature(calls):
    alone = campaign("As").forecast().parameters["As"][1] / PLANCK.As
    fit = campaign("As", "tau", "calibration", priors={"tau": 0.02, "calibration": 0.03}).forecast().parameters
    assert fit["As"][1] / PLANCK.As == pytest.approx(np.sqrt(alone**2 + 0.04**2 + 0.06**2), rel=1e-3)
    assert fit["calibration"] == pytest.approx((1, 0.03))


def test_a_fitted_foreground_widens_the_errors(calls):
    sources = {"type": "unresolved-sources", "frequency": "95 GHz", "shot_noise": 30}
    held, fitted = (campaign("ns", nuisances=[sources | {"fit": fit}]).forecast() for fit in (False, True))
    assert fitted.parameters["ns"][1] > 1.05 * held.parameters["ns"][1]


@pytest.mark.parametrize("truth", [{"As": 2.15e-9, "ns": 0.97}, {"As": 4e-9, "ns": 0.5}])
def test_the_best_fit_to_a_skys_mean_band_powers_is_that_sky(calls, truth):
    forecast = campaign("As", "ns").forecast()
    data = with_power(forecast, forecast.predict(formula(evolve(PLANCK, **truth))))
    calls.clear()
    fit = fit_parameters(data, Parameters(free=["As", "ns"]), PLANCK)
    assert np.abs((fit.value - list(truth.values())) / fit.error).max() < 0.03
    assert fit.converged and fit.chi_squared < 0.01
    assert bool(calls) == (truth["ns"] == 0.5), "CAMB is asked only where the series is in doubt"


def test_best_fits_scatter_as_forecast_and_r_may_be_negative(calls):
    parameters = Parameters(free=["r", "As"])
    forecast = campaign(*parameters.free, bands__spectra=["TT", "BB"]).forecast()
    draws = np.random.default_rng(2).multivariate_normal(forecast.expected, forecast.covariance, 40)
    pulls = [
        (fit_parameters(with_power(forecast, draw), parameters, PLANCK).value - [0, PLANCK.As])
        / forecast.parameters.error
        for draw in draws
    ]
    assert np.abs(np.mean(pulls, axis=0)).max() < 3 / np.sqrt(40)
    assert np.abs(np.std(pulls, axis=0) - 1).max() < 3 / np.sqrt(80)


def test_shifts_give_the_move_of_the_best_fit(calls):
    parameters = Parameters(free=["As", "ns"], priors={"ns": 0.02})
    forecast = campaign(*parameters.free, priors=parameters.priors).forecast()
    bias = 0.02 * forecast.error * np.cos(np.arange(len(forecast)))
    moved = fit_parameters(with_power(forecast, forecast.expected + bias), parameters, PLANCK)
    assert forecast.parameters.shifts(bias) == pytest.approx(moved.value - moved.fiducial, rel=0.01, abs=0)
    with pytest.raises(InputError, match="each of the 9 bands"):
        forecast.parameters.shifts([1.0])


def test_derivatives_are_kept_on_disk(calls):
    first = shape_derivatives(PLANCK, "ns")
    ell = np.arange(2, 7001)
    assert first[0] == pytest.approx(formula(PLANCK)(ell) * np.log(ell / 700), rel=1e-3)
    shape_derivatives.cache_clear()
    calls.clear()
    assert (shape_derivatives(PLANCK, "ns") == first).all()
    assert not calls
    assert not np.allclose(shape_derivatives(evolve(PLANCK, ns=0.9), "ns"), first)


def test_damaged_derivatives_are_made_anew(calls, tmp_path):
    first = shape_derivatives(PLANCK, "ns")
    shape_derivatives(PLANCK, "tau")
    file, other = sorted((tmp_path / "cache" / "instrusim").iterdir())
    whole = file.read_bytes()
    one_bit = whole[:935] + bytes([whole[935] ^ 1]) + whole[936:]
    zeroed = whole[:128] + bytes(4096) + whole[4224:]
    for damaged in (b"", whole[:-8], one_bit, zeroed, other.read_bytes()):
        file.write_bytes(damaged)
        shape_derivatives.cache_clear()
        assert (shape_derivatives(PLANCK, "ns") == first).all()
        assert file.read_bytes() == whole


def test_threads_take_turns_in_camb(monkeypatch):
    import camb

    inside, met = threading.Barrier(2), []

    def get_results(_):
        with suppress(threading.BrokenBarrierError):
            met.append(inside.wait(timeout=0.5))
        raise camb.CAMBError("This stands in for the calculation.")

    monkeypatch.setattr(camb, "get_results", get_results)
    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(Cosmology(H0=hubble, YHe=0.24).spectrum) for hubble in (61.5, 71.5)]
    assert all("stands in" in str(future.exception()) for future in futures)
    assert not met


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"free": ["n_s"]}}, 'parameters.free is "n_s".*Did you mean "ns"'),
        ({"parameters.priors": {"tau": 0.01}}, "parameters.priors.tau is a prior on what is held fixed"),
        ({"parameters.priors": {"As": 0}}, "parameters.priors.As is 0"),
        ({"parameters.priors": 3}, "parameters.priors is 3"),
        ({"sky": {}}, "parameters.free has As.*sky.cosmology"),
        ({"parameters.free": ["YHe"]}, "Set sky.cosmology.YHe"),
        ({"parameters.free": ["birefringence"]}, "Add one to bands.spectra"),
        ({"parameters.free": ["As", "ns", "calibration"]}, "has As and calibration, which these bands cannot tell"),
        ({"parameters.free": ["H0"]}, "has H0, on which no band depends"),
    ],
)
def test_what_cannot_be_fitted_is_refused(calls, changes, message):
    with pytest.raises(InputError, match=message):
        campaign("As").changed(changes).forecast()


def test_a_run_keeps_its_band_powers_if_the_parameters_cannot_be_fitted(calls):
    with pytest.warns(InstrusimWarning, match="No parameters were fitted"):
        result = campaign("As", "calibration", fields=2).run()
    assert result.parameters is None and result.power is not None


def test_a_run_prints_stores_and_reports_its_parameters(calls, tmp_path, blank_figures):
    file = tmp_path / "c.toml"
    file.write_text(campaign("As", "ns", priors={"ns": 0.1}).to_toml())
    printed = json_of("run", file, "-o", tmp_path / "out")
    stored = instrusim.read(tmp_path / "out" / "bandpowers.h5").parameters
    assert stored.to_dict().items() <= printed.items()
    assert [row["name"] for row in printed["parameters"]] == ["As", "ns"]
    assert 0 < np.abs((stored.value - stored.fiducial) / stored.error).max() < 4
    assert f"<td>{stored.error[1]:.3g}</td>" in (tmp_path / "out" / "report.html").read_text()
    assert "prior" in command("forecast", tmp_path / "out" / "campaign.toml").stdout


def test_the_contours_hold_68_and_95_percent(calls):
    from matplotlib.path import Path

    fit = campaign("ns", "calibration").forecast().parameters
    figure = fit.plot(label="one")
    draws = np.random.default_rng(3).multivariate_normal(fit.value, fit.covariance, 20_000)
    inside = [Path(patch.get_xy()).contains_points(draws).mean() for patch in figure.axes[1].patches]
    assert inside == pytest.approx([0.683, 0.954], abs=0.01)
    with pytest.raises(InputError, match="not a plot of As"):
        campaign("As").forecast().parameters.plot(figure)


def test_optimize_finds_the_least_error_of_a_parameter(calls):
    start = campaign("As", bands__spectra=["EE"])
    best = instrusim.optimize(start, {"strategy.fields": [1, 4, 1000]}, "error:as")
    assert best.value == best.campaign.forecast().parameters["As"][1] == best.table["objective"].min()
    with pytest.raises(InputError, match="names r, which is not free"):
        instrusim.optimize(start, {"strategy.fields": [1, 4]}, "error:r")


def test_birefringence_is_recovered_with_the_sign_of_healpix():
    parameters = Parameters(free=["birefringence"])
    forecast = small(bands__spectra=["EE", "BB", "TE", "TB", "EB"], parameters=parameters).forecast()
    sky = bundled_spectrum("lcdm-2002")
    turned = sky._rotated(np.radians(-3))  # from north through east, which is against HEALPix's sense
    assert turned.EB[1000] > 0
    fit = fit_parameters(with_power(forecast, forecast.predict(turned)), parameters, None)
    assert fit.value == pytest.approx([3], abs=1e-3)
    per_degree = forecast.predict(sky._rotated(1e-5)) - forecast.expected
    per_degree /= np.degrees(1e-5)
    error = (per_degree @ np.linalg.solve(forecast.covariance, per_degree)) ** -0.5
    assert forecast.parameters["birefringence"] == pytest.approx((0, error), rel=1e-3)


def test_a_sweep_tabulates_the_parameters_and_names_the_best_setting(calls, tmp_path, blank_figures):
    start = campaign("As", bands__spectra=["EE"])
    result = instrusim.sweep(
        start, {"strategy.fields": [5, 80, 20]}, forecast=True, objective="error:As", output=tmp_path
    )
    errors = np.array(result.parameters["error"])
    assert errors / errors[0] == pytest.approx([1, 1 / 4, 1 / 2])
    assert result.best == result.to_dict()["best"] == {"strategy.fields": 80}
    assert "strategy.fields = 80" in repr(result) and (tmp_path / "parameters.ecsv").exists()
    for objective, message in (("snr:EE", "such as error:r"), ("error:ns", "not free")):
        with pytest.raises(InputError, match=message):
            instrusim.sweep(start, objective=objective)


@pytest.mark.filterwarnings("ignore:A field is")
def test_a_band_at_the_edge_of_the_longest_baselines_can_be_measured():
    """It has next to none of the sensitivity to D_ℓ, which the shortest baselines hold."""
    result = Campaign(**HORNS | {"bands": {"spectra": ["TT"], "ell_edges": [20, 200.5, 220.5]}}).forecast()
    assert result.error[1] > 100 * result.error[0]


@pytest.mark.slow
def test_cobaya_has_the_same_likelihood_alone_and_beside_another(calls, tmp_path):
    from cobaya.model import get_model
    from cobaya.theory import Theory
    from cobaya.yaml import yaml_load_file

    class Formula(Theory):
        params = {"As": None}

        def calculate(self, state, want_derived=True, **values):
            power = formula(evolve(PLANCK, **values))(np.arange(7001))
            state["Cl"] = dict(zip(["tt", "ee", "bb", "te"], power, strict=True))

        def get_Cl(self, ell_factor, units):
            assert ell_factor and units == "muK2"
            return self.current_state["Cl"]

    turned = {"effects": [{"type": "polarization-rotation", "angle": "5 deg"}], "bands__spectra": ["TT", "EE", "EB"]}
    result = campaign("As", "birefringence", "calibration", priors={"calibration": 0.02}, time="5000 h", **turned).run()
    fit = result.parameters
    assert abs(fit["birefringence"][0] + 5) < 3 * fit["birefringence"][1] < 5
    instrusim.write(result, tmp_path / "bandpowers.h5")
    file = json_of("export", tmp_path / "bandpowers.h5", "-o", tmp_path, "--cobaya")["file"]
    exported = yaml_load_file(file)
    own = exported["likelihood"]["instrusim"]
    sampled = {name: exported["params"][name] for name in fit.names}
    model = get_model({"likelihood": {"one": own, "two": own}, "theory": {"formula": Formula}, "params": sampled})
    best = dict(zip(fit.names, fit.value, strict=True))
    assert -2 * model.loglikes(best)[0] == pytest.approx([fit.chi_squared] * 2, abs=0.1)
    at_one_sigma, at_centre = (model.logprior(best | {"calibration": value}) for value in (1.02, 1))
    assert at_one_sigma - at_centre == pytest.approx(-0.5)


def test_an_export_says_what_it_assumes_and_keeps_an_edited_input(tmp_path):
    result = small().forecast()
    with pytest.warns(InstrusimWarning, match="no sky.cosmology"):
        instrusim.export_cobaya(result, tmp_path)
        file = instrusim.export_cobaya(result, tmp_path)
    file.write_text(file.read_text().replace("Rminus1_stop: 0.01", "Rminus1_stop: 0.1"))
    with pytest.raises(InputError, match="has been edited"):
        instrusim.export_cobaya(result, tmp_path)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:A field is")
def test_cobayas_sampler_recovers_the_input_with_the_widths_of_the_forecast(tmp_path):
    from cobaya.run import run

    sky = {"cosmology": {"r": 0.05, "lensed": False, "ell_max": 300}}
    horns = Campaign(**HORNS, sky=sky, parameters={"free": ["r", "As", "ns"]})
    forecast = horns.forecast().parameters
    file = instrusim.export_cobaya(horns.run(), tmp_path)
    _, sampler = run(str(file), override={"sampler": {"mcmc": {"seed": 1}}}, no_mpi=True)
    chain = sampler.samples(skip_samples=0.2)
    assert tuple(chain.sampled_params) == forecast.names
    width = np.sqrt(np.diag(chain.cov()))
    print(f"pulls: {(chain.mean() - forecast.value) / width}, widths over the forecast's: {width / forecast.error}")
    assert (np.abs(chain.mean() - forecast.value) < 3 * width).all()
    assert width / forecast.error == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_plan_chooses_its_own_band_and_leaves_the_parameters_out(calls):
    with_them = campaign("As", "birefringence", bands__spectra=["EE", "EB"])
    instrusim.plan(with_them, "100 h")  # a forecast that is refused would warn, and warnings are errors here


@pytest.mark.validation
@pytest.mark.parametrize("name", ["H0", "ombh2", "omch2", "omk", "tau", "mnu", "YHe"])
def test_the_series_predicts_camb_beyond_its_own_steps(name):
    start = Cosmology(lensed=False, ell_max=600, YHe=0.245)
    distance, ell = 2.5 * VARIED[name].step, np.arange(2, 601)
    first, second = shape_derivatives(start, name)[:, :2]  # TT and EE
    before = start.spectrum()(ell)[:2]
    change = evolve(start, **{name: getattr(start, name) + distance}).spectrum()(ell)[:2] - before
    missed = distance * first + distance**2 / 2 * second - change
    assert rms(missed / before * np.sqrt(ell)) < 0.1 * rms(change / before * np.sqrt(ell))  # weighted by modes
