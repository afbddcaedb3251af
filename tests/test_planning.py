import astropy.units as u
import numpy as np
import pytest
from helpers import SINGLE, command, json_of, small, square

from instrusim import (
    Campaign,
    InputError,
    Instrument,
    InstrusimWarning,
    effective_uv_beam,
    optimize,
    plan,
    rectangle,
    resolution_limits,
)

T_ONLY = {
    "instrument__correlator__stokes": ["T"],
    "instrument__correlator__channels": 1,
    "bands": {"u_edges": [129, 283]},
}


def test_the_closed_form_is_the_minimum_of_equation_31():
    found = plan(small(), "180 d", exact=False)
    low, high = found.ell_min / (2 * np.pi), found.ell_max / (2 * np.pi)
    signal, fields = found.power / (2 * np.pi * ((low + high) / 2) ** 2), np.arange(1, 3000)
    noise = (3.7766 / 220.7345) ** 2 * np.pi * (high**2 - low**2) / 2 / (180 * 86400) * fields / 12
    errors = np.sqrt(2 / (3 * fields)) * (signal + noise) * found.power / signal
    assert found.single_pointing.fields == pytest.approx(fields[errors.argmin()], abs=1)
    assert found.single_pointing.error == pytest.approx(errors.min(), rel=1e-3)
    assert found.detection.error == pytest.approx(found.power / 4, rel=0.01)


def test_plan_takes_an_instrument_and_another_sensitivity_is_another_temperature():
    common = ("plan", "amiba", "--time", "10 days")
    cold = json_of(*common, "--set", "instrument.correlator.system_temperature=35 K")
    stated = json_of(*common, "--sensitivity", cold["sensitivity"])
    for name in ("single_pointing", "detection"):
        assert stated[name] == pytest.approx(cold[name])
        assert cold[name]["exact_error"] > cold[name]["error"]


def test_the_exact_forecasts_of_a_plan_pay_for_nuisances():
    """Ground that all fields share costs one of them."""
    campaign = small(fields=3, time="10 h")
    plain = plan(campaign).single_pointing
    with pytest.warns(InstrusimWarning, match="no exact forecast"):
        treated = plan(campaign.changed({"nuisances": [{"type": "ground"}]})).single_pointing
    assert treated.exact_error / plain.exact_error == pytest.approx(np.sqrt(plain.fields / (plain.fields - 1)))


def test_a_plan_that_needs_more_than_the_sky_says_so():
    with pytest.warns(InstrusimWarning, match="times the whole sky"):
        plan(Campaign.load("two-element"), exact=False)


def test_the_uv_beam_of_a_square_mosaic_is_a_dirichlet_kernel():
    amiba, along, step = Instrument.load("amiba"), np.linspace(1, 180, 50), np.radians(0.25)
    found = effective_uv_beam(amiba, rectangle(5, 5) * step * u.rad, np.outer(along, [1, 0]))
    wanted = amiba.dish.uv_beam(along, 95e9) * np.sin(5 * np.pi * along * step) / np.sin(np.pi * along * step) / 5
    np.testing.assert_allclose(found, wanted, atol=1e-15)


def test_a_baselines_window_holds_the_square_of_the_beam():
    amiba, ell, angle = Instrument.load("amiba"), np.arange(0.5, 4200), np.linspace(0, 0.2, 20_001)
    centres, windows = amiba.baseline_windows(ell)
    np.testing.assert_allclose(centres, 2 * np.pi * 205.98 * np.array([1, 3**0.5, 2]), rtol=1e-3)
    np.testing.assert_allclose(
        windows @ ell / (2 * np.pi),
        np.trapezoid(2 * np.pi * angle * amiba.dish.beam(angle, 95e9) ** 2, angle),
        rtol=1e-3,
    )
    assert resolution_limits(amiba, 3 * u.deg)["field"] == pytest.approx(60)


def brute_force(campaign, settings):
    return min(settings, key=lambda changes: campaign.changed(changes).forecast().error[0])


def test_optimize_finds_the_number_of_fields_that_a_grid_does():
    campaign = small(fields=1, time="2 h", **T_ONLY)
    found = optimize(campaign, {"strategy.fields": range(1, 41)}, "error:TT:1")
    best = brute_force(
        campaign, [{"strategy.fields": n, "strategy.time_per_field": f"{2 / n} h"} for n in range(1, 41)]
    )
    assert 1 < found.settings["strategy.fields"] == best["strategy.fields"] < 40
    assert len(found.table) < 20


@pytest.mark.slow
def test_optimize_finds_the_mosaic_size_that_a_grid_does(tmp_path):
    campaign = small(square(1), fields=1, time="2 h", **T_ONLY)
    (tmp_path / "c.toml").write_text(campaign.to_toml())
    found = json_of(
        "optimize", tmp_path / "c.toml", "--vary", "strategy.shape=1..9", "--objective", "error:TT@1300", "-o", tmp_path
    )
    best = brute_force(campaign, [{"strategy.shape": [n, n]} for n in range(1, 10)])["strategy.shape"]
    assert 1 < found["best"]["strategy.shape"] == best[0] < 9
    assert Campaign.load(tmp_path / "best.toml").forecast().error[0] == pytest.approx(found["value"])
    assert (tmp_path / "objective.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:The best")
@pytest.mark.slow
def test_two_keys_are_searched_together():
    campaign, vary = (
        small(square(2), fields=1, time="2 h", **T_ONLY),
        {"fields": range(1, 8), "spacing": "5 arcmin,10 arcmin,20 arcmin"},
    )
    searched, whole = (optimize(campaign, vary, "snr:TT", exhaustive=each) for each in (False, True))
    assert searched.settings == whole.settings
    assert searched.value == whole.table["objective"].max()


def test_a_wider_mosaic_allows_narrower_bands():
    found = optimize(small(square(1), fields=5, **T_ONLY), {"shape": [1, 3]}, "width:TT:0.3")
    assert found.settings == {"strategy.shape": 3}
    assert np.abs(np.diag(found.campaign.forecast().correlation, 1)).max() <= 0.3


def test_an_objective_that_names_no_band_is_refused():
    with pytest.raises(InputError, match="TT has 1"):
        optimize(small(SINGLE, **T_ONLY), {"fields": [1, 2]}, "error:TT:2")
    assert "snr:EE" in command("optimize", "amiba-single", "--objective", "best").stderr
