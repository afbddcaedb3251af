"""Sky components and effects against closed forms, and their removal."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from helpers import (
    ARCMIN,
    DRIFT,
    HEXAGON,
    NO_CMB,
    SINGLE,
    C,
    assert_honest,
    baselines_of,
    command,
    planck_slope,
    pulls,
    rms,
    samples,
    small,
    square,
    with_slow,
)

from instrusim import InputError, InstrusimWarning
from instrusim.observing import observation

PLACES = [["5 arcmin", "0 arcmin"], ["-7 arcmin", "11 arcmin"]]
SOURCES = {
    "type": "point-sources",
    "offsets": PLACES,
    "fluxes": ["2 Jy", "0.5 Jy"],
    "spectral_index": -0.7,
    "polarization": 0.1,
}
KNOWN = {"type": "known-sources", "offsets": PLACES}
GROUND = {"type": "ground-pickup", "amplitude": "0.3 Jy"}
FAINT = {"per_square_degree": 3000, "flux_range": ["1 mJy", "3 mJy"]}
SYNCHROTRON = {"type": "synchrotron", "frequency": "95 GHz", "TT": 600, "EE": 30}
DUST = {"type": "dust", "frequency": "95 GHz", "TT": 600, "EE": 30, "te_correlation": 0.3}
LEAD_TRAIL = {"type": "lead-trail", "separation": "1 deg"}
CELLS = {"sky_cell": "10 arcmin"}
HERTZ = np.array([90e9, 100e9])
GROUND_LEFT_OUT = "ignore:A forecast has no effects in it, so it leaves out the effect ground-pickup"


def only(*components, strategy=SINGLE, **changes):
    keys = {"fields": 1, "sky__spectrum": NO_CMB, "sky__components": list(components), "simulation__noise": "none"}
    return small(strategy, **keys | changes)


def source(east, north, **keys):
    return {"type": "point-sources", "offsets": [[f"{east} arcmin", f"{north} arcmin"]], "fluxes": ["1 Jy"], **keys}


def uv_of(campaign):
    return (baselines_of(campaign.instrument)[:, None] * HERTZ[:, None] / C).reshape(-1, 2)


def test_a_source_has_its_closed_form():
    campaign = only(source(-3, 7, spectral_index=-1, frequency="90 GHz", polarization=0.2, polarization_angle="30 deg"))
    place = np.array([-3, 7]) * ARCMIN
    beam = np.resize([campaign.instrument.dish.beam(np.hypot(*place), f) * 90e9 / f for f in HERTZ], 42)
    wanted = np.outer(beam * np.exp(2j * np.pi * uv_of(campaign) @ place), [1, 0.1, 0.1 * np.sqrt(3)])
    np.testing.assert_allclose(samples(campaign)[0], wanted, atol=1e-12)


def test_faint_sources_through_the_modes_are_the_direct_sum(monkeypatch):
    campaign = only({"type": "point-sources", "counts": FAINT | {"per_square_degree": 30}}, strategy=DRIFT)
    direct = samples(campaign)
    monkeypatch.setattr(observation, "_VALUES_SUMMED_DIRECTLY", 0)
    assert 0 < rms(samples(campaign) - direct) < 2e-3 * rms(direct)


def test_a_catalogue_with_coordinates_is_the_list_of_offsets(tmp_path):
    (tmp_path / "sources.csv").write_text("Name;RA;Dec;Flux_mJy\nA;359,9;60,0;1000\nB;180,5;-10,0;5000\n")
    strategy = SINGLE | {"centres": [["0 deg", "60 deg"]]}
    found = samples(only({"type": "point-sources", "file": tmp_path / "sources.csv"}, strategy=strategy))
    np.testing.assert_allclose(found, samples(only(source(-3, 0.00227))), atol=1e-4)


def test_a_cluster_is_the_sum_over_its_profile():
    campaign = only(
        {"type": "sz-cluster", "y0": 1e-4, "core_radius": "2 arcmin", "beta": 1, "offset": ["4 arcmin", "0 deg"]}
    )
    x = np.arange(-500, 501) * 0.3 * ARCMIN
    y = 1e-4 / (1 + ((x - 4 * ARCMIN) ** 2 + x[:, None] ** 2) / (2 * ARCMIN) ** 2)
    ratio = 6.62607015e-34 * 90e9 / 1.380649e-23 / 2.725
    flux = y * 2.725e6 * (ratio * (np.exp(ratio) + 1) / np.expm1(ratio) - 4) * planck_slope(90e9) * (0.3 * ARCMIN) ** 2
    seen = flux * campaign.instrument.dish.beam(np.hypot(x, x[:, None]), 90e9)
    wanted = [np.exp(2j * np.pi * v * x) @ seen @ np.exp(2j * np.pi * w * x) for w, v in uv_of(campaign)[::2]]
    assert rms(samples(campaign)[0, ::2, 0] - wanted) < 1e-3 * rms(wanted)


@pytest.mark.parametrize(
    ("component", "ratio"),
    [(SYNCHROTRON, (30 / 95) ** -1.0), (DUST, (30 / 95) ** 4.55 * np.expm1(0.22796) / np.expm1(0.07199))],
)
def test_foregrounds_follow_their_frequency_laws(component, ratio):
    """At the same baselines and dish size in wavelengths, only the intensity differs."""
    seen = []
    for ghz in (95, 30):
        instrument = {
            "dish": {"type": "airy", "diameter": f"{57 / ghz} m"},
            "array": {"type": "hexagonal", "rings": 1, "spacing": f"{62 / ghz} m"},
            "correlator": {"type": "dual-polarization", "band": [f"{ghz - 1} GHz", f"{ghz + 1} GHz"], "noise": "1 Jy"},
        }
        seen.append(samples(only(component, instrument=instrument)))
    np.testing.assert_allclose(seen[1], ratio * seen[0], rtol=1e-3)


def test_adding_components_and_effects_changes_no_other_draw():
    plain = small(HEXAGON, fields=2)
    counts, extras = {"type": "point-sources", "counts": FAINT | {"per_square_degree": 5}}, {"effects": [GROUND]}
    added = samples(plain.changed({"sky.components": [DUST, counts], **extras}), 1) - samples(plain, 1)
    apart = [
        only(*each, strategy=HEXAGON, fields=2, **more) for each, more in (([counts], {}), ([DUST], {}), ([], extras))
    ]
    np.testing.assert_allclose(added, sum(samples(each, 1) for each in apart), atol=1e-12)


def test_a_common_gain_error_scales_band_powers_by_its_fourth_power():
    bands = {"spectra": ["TT", "EE", "BB", "TE"], "u_edges": [0, 250, 700]}
    plain = small(time="1e9 h", simulation__noise="none", estimator={"type": "fast-unbiased", "mocks": 0}, bands=bands)
    scaled = plain.changed({"effects": [{"type": "gain-errors", "amplitude": 0.1}]})
    with pytest.warns(InstrusimWarning, match="have no noise"):
        np.testing.assert_allclose(scaled.run().power, 1.1**4 * plain.run().power, rtol=1e-4)


def test_phase_errors_close_and_lose_coherence_as_a_gaussian():
    effect = {"type": "gain-errors", "phase_rms": "0.3 rad", "amplitude_rms": 0.1, "per": "visit"}
    found = samples(only(source(0, 0), strategy=SINGLE | {"orientations": ["0 deg"] * 3000}, effects=[effect]))[
        :, ::2, 0
    ]
    np.testing.assert_allclose(np.angle(found[:, 0] * found[:, 6] * found[:, 1].conj()), 0, atol=1e-12)
    assert found.mean() == pytest.approx(np.exp(-(0.3**2)), abs=0.005)
    assert np.abs(found).std() == pytest.approx(0.1 * np.sqrt(2), rel=0.03)


def test_a_pointing_offset_moves_the_sky_the_other_way():
    missed = only(source(5, 1), effects=[{"type": "pointing-errors", "offset": ["2 arcmin", "-3 arcmin"]}])
    np.testing.assert_allclose(samples(missed), samples(only(source(3, 4))), atol=1e-12)


def test_pointing_scatter_has_the_loss_of_a_gaussian_beam():
    dish = {"type": "gaussian", "diameter": "0.6 m", "beam_fwhm": "20 arcmin", "frequency": "90 GHz"}
    effect, visits = {"type": "pointing-errors", "rms": "1 arcmin"}, SINGLE | {"orientations": ["0 deg"] * 3000}
    campaign = only(source(0, 0), strategy=visits, effects=[effect], instrument__dish=dish)
    widening = 1 + 8 * np.log(2) / 400
    wanted = np.exp(-2 * (np.pi * ARCMIN * 0.65 * 90e9 / C) ** 2 / widening) / widening
    assert samples(campaign)[:, 0, 0].mean() == pytest.approx(wanted, abs=0.02)


def test_tilted_dishes_lose_flux_but_keep_the_phase():
    dish = {"type": "gaussian", "diameter": "0.6 m", "beam_fwhm": "20 arcmin", "frequency": "90 GHz"}
    changes = {"effects": [{"type": "pointing-errors", "dish_rms": "3 arcmin"}], "instrument__dish": dish}
    found = np.array([samples(only(source(0, 0), seed=seed, **changes))[0, ::2, 0] for seed in range(25)])
    np.testing.assert_allclose(found.imag, 0, atol=1e-12)
    # Each of the two voltage patterns has twice the variance of the power pattern.
    assert found.real.mean() == pytest.approx((1 + 4.5 * 8 * np.log(2) / 400) ** -2, abs=0.015)


def test_leakage_puts_t_into_q_and_u_and_turns_with_the_platform():
    effect = {"type": "polarization-leakage", "to_q": 0.02, "to_u": 0.01}
    found = samples(only(source(4, 2), strategy=SINGLE | {"orientations": ["0 deg", "45 deg"]}, effects=[effect]))
    np.testing.assert_allclose(
        found[..., 1:] / found[..., :1], np.repeat([[[0.02, 0.01]], [[-0.01, 0.02]]], 42, axis=1), atol=1e-12
    )


def test_unstopped_fringes_lose_nine_percent_on_the_longest_baseline():
    scan = DRIFT | {"size": ["2 arcmin", "10 arcmin"]}
    stopped, turning = (
        only(source(0, 0), strategy=scan, effects=each) for each in ([], [{"type": "unstopped-fringes"}])
    )
    loss = (samples(turning) / np.where(samples(stopped) == 0, 1, samples(stopped)))[0, :, 0]
    np.testing.assert_allclose(loss, np.sinc(uv_of(stopped)[:, 0] * 2 * ARCMIN), atol=1e-3)
    assert np.sort(loss.real)[:2].mean() == pytest.approx(0.91, abs=0.015)


def test_ground_is_constant_in_a_drift_scan_and_changes_while_tracking():
    drifting, tracking = (
        next(only(strategy=each, time="1 h", effects=[GROUND]).chunks()).data for each in (DRIFT, SINGLE)
    )
    assert rms(drifting - drifting[0]) < 1e-12 < 0.05 < rms(drifting)
    assert rms(tracking - tracking[0]) > 0.5 * rms(tracking)
    np.testing.assert_allclose(tracking.mean(axis=0), samples(only(time="1 h", effects=[GROUND]))[0], atol=1e-12)


TREATMENTS = {
    "sources": (HEXAGON, {"sky.components": [SOURCES]}, {"nuisances": [KNOWN]}),
    "sources-in-a-scan": (
        DRIFT,
        {"sky.components": [SOURCES], "pixelizer": CELLS},
        {"nuisances": [KNOWN | {"spectral_index": -0.7}]},
    ),
    "ground-in-a-scan": (DRIFT, {"effects": [GROUND], "pixelizer": CELLS}, {"nuisances": [{"type": "ground"}]}),
    "ground-across-fields": (HEXAGON, {"effects": [GROUND]}, {"nuisances": [{"type": "ground"}]}),
    "ground-differenced": (LEAD_TRAIL, {"effects": [GROUND]}, {"pixelizer": {"type": "difference"}}),
    "unresolved": (
        SINGLE,
        {
            "sky.components": [
                {
                    "type": "point-sources",
                    "counts": FAINT | {"per_square_degree": 300, "flux_range": ["3 mJy", "9 mJy"]},
                }
            ]
        },
        {
            "nuisances": [
                {
                    "type": "unresolved-sources",
                    "frequency": "95 GHz",
                    "counts": FAINT | {"per_square_degree": 300, "flux_range": ["3 mJy", "9 mJy"]},
                }
            ]
        },
    ),
    "synchrotron": (HEXAGON, {"sky.components": [SYNCHROTRON]}, {"nuisances": [SYNCHROTRON]}),
    "dust-fitted": (HEXAGON, {"sky.components": [DUST]}, {"nuisances": [DUST | {"TT": 300, "EE": 15, "fit": True}]}),
}


def contaminated(name, **changes):
    strategy, dirt, cure = TREATMENTS[name]
    dirty = small(strategy, **{"time": "200 h", "bands__shape": "fiducial"} | changes).changed(dirt)
    return dirty, dirty.changed(cure)


@pytest.mark.filterwarnings(GROUND_LEFT_OUT)
@pytest.mark.parametrize("name", with_slow(TREATMENTS, "sources-in-a-scan", "ground-in-a-scan", "synchrotron"))
def test_a_contaminant_biases_band_powers_until_it_is_treated(name):
    dirty, treated = contaminated(name)
    untreated = dirty.changed({"estimator": {"type": "fast-unbiased", "mocks": 0}}).run()
    forecast = dirty.forecast()
    assert ((untreated.power - untreated.expected) / forecast.error).max() > 5
    assert np.abs(pulls(treated.run())).max() < 3
    treated_error = treated.forecast().error
    assert (treated_error > 0.999 * forecast.error).all()
    assert (treated_error / forecast.error).max() > 1.01


@pytest.mark.parametrize(
    "estimator",
    [
        {"solver": "iterative", "precision": 0.05, "draws_per_field": 4},
        {"type": "eigenmode"},
        {"type": "fast-unbiased", "mocks": 0},
        {"type": "fast-unbiased", "mocks": 0, "diagonal": True},
        pytest.param(
            {"type": "fast-unbiased", "mocks": 0, "solver": "iterative", "precision": 0.05}, marks=pytest.mark.slow
        ),
    ],
    ids=["iterative", "eigenmode", "fast", "diagonal", "fast-iterative"],
)
def test_every_estimator_is_blind_to_what_is_projected_out(estimator):
    keys = {
        "estimator": estimator,
        "pixelizer": CELLS,
        "nuisances": [KNOWN, {"type": "ground"}],
        "bands__spectra": ["TT"],
    }
    clean = small(DRIFT, fields=3, instrument__correlator__stokes=["T"], **keys)
    first, second = clean.run(), clean.changed({"sky.components": [SOURCES], "effects": [GROUND]}).run()
    np.testing.assert_array_less(np.abs(first.power - second.power), 0.02 * first.error)
    assert np.abs(pulls(first)).max() < 3.5


def test_matrix_free_forecasts_pay_the_same_price():
    campaign = small(
        square(2), nuisances=[KNOWN, DUST | {"fit": True}], bands__spectra=["TT"], instrument__correlator__stokes=["T"]
    )
    dense, free = (campaign.changed({"estimator.solver": solver}).forecast() for solver in ("dense", "iterative"))
    np.testing.assert_allclose(free.error, dense.error, rtol=0.03)
    assert free.amplitudes["dust"][1] == pytest.approx(dense.amplitudes["dust"][1], rel=0.03)


def test_a_fitted_amplitude_is_found_from_the_frequency_dependence():
    value, error = contaminated("dust-fitted")[1].run().amplitudes["dust"]
    assert abs(value - 2) < 3 * error < 1


def test_ground_across_a_single_field_is_refused():
    with pytest.raises(InputError, match="nuisances remove all of the data"):
        small(fields=1, nuisances=[{"type": "ground"}]).forecast()


def test_found_sources_can_be_projected_out(tmp_path):
    dirty = contaminated("sources", fields=4)[0]
    (tmp_path / "dirty.toml").write_text(dirty.to_toml())
    assert command("sources", tmp_path / "dirty.toml", "-o", tmp_path / "found.ecsv").exit_code == 0
    table = Table.read(tmp_path / "found.ecsv")
    assert list(table["field"]) == [0, 0, 1, 1, 2, 2, 3, 3]
    np.testing.assert_allclose(np.column_stack([table["east"], table["north"]]), [[5, 0], [-7, 11]] * 4, atol=0.1)
    np.testing.assert_array_less(np.abs(table["flux"].quantity.to_value(u.Jy) - [2, 0.5] * 4), 4 * table["flux_error"])
    treated = dirty.changed({"nuisances": [{"type": "known-sources", "file": tmp_path / "found.ecsv"}]})
    assert np.abs(pulls(treated.run())).max() < 3


def test_a_clean_sky_has_no_sources_and_its_empty_catalogue_can_be_read(tmp_path):
    campaign = small(fields=10)
    campaign.find_sources().write(tmp_path / "none.ecsv")
    treated = campaign.changed({"nuisances": [{"type": "known-sources", "file": tmp_path / "none.ecsv"}]})
    np.testing.assert_array_equal(treated.forecast().error, campaign.forecast().error)


@pytest.mark.validation
@pytest.mark.parametrize("name", ["sources", "ground-in-a-scan", "ground-differenced", "dust-fitted", "unresolved"])
@pytest.mark.filterwarnings(GROUND_LEFT_OUT)
def test_forecasts_with_a_treatment_match_the_scatter(name):
    treated = contaminated(name)[1]
    results = [treated.run(seed=seed) for seed in range(1000, 1200)]
    assert_honest(results)
    if name == "dust-fitted":
        # The fits start from a wrong amplitude, but a forecast has only the one that it is given.
        treated = treated.changed({"nuisances": [DUST | {"fit": True}]})
    ratio = np.std([result.power for result in results], axis=0, ddof=1) / treated.forecast().error
    print("scatter / forecast:", ratio.round(2))
    assert np.abs(ratio - 1).max() < 0.2
