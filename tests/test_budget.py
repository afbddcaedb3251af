"""The tolerance budget, against closed forms and ordinary runs."""

import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import json_of, small, square

from instrusim import Effect, GainErrors, InputError, budget, number
from instrusim.running.random_streams import reflecting, stream
from instrusim.systematics.allowed import find_allowed

WIDE = {"bands__u_edges": [10, 640]}
T_ALONE = {"bands__spectra": ["TT"], "instrument__correlator__stokes": ["T"], **WIDE}
GAIN = {"type": "gain-errors", "amplitude": 0.01}


@frozen
class Loss(Effect):
    """A user's effect that does not say which of its keys is its size."""

    share: float = number(minimum=0, maximum=1)

    def corrupt(self, signal, observation):
        return signal * (1 - self.share)


@frozen
class Jitter(Effect):
    """A user's effect that does: a random phase on every visibility."""

    size_keys = ("radians",)
    radians: float = number(minimum=0)

    def corrupt(self, signal, observation):
        return signal * np.exp(1j * observation.random().normal(0, self.radians, (*signal.shape[:2], 1)))


def seen(forecast):
    """All the sky's power in each band, with what the estimator takes off as fixed."""
    return np.tensordot(forecast.windows + forecast.leakage, forecast.fiducial, 2)


def one_baseline(effects, strategy=None, **changes):
    """A mosaic by two dishes in one channel, which has many modes and is quick to simulate."""
    pair = {"type": "positions", "unit": "m", "positions": [[0, 0], [0.8, 0]]}
    keys = {"fields": 4, "time": "1e4 h", "instrument__array": pair, "instrument__correlator__channels": 1, **T_ALONE}
    return small(strategy or square(10), effects=effects, **keys | changes)


def test_a_common_gain_multiplies_the_power_by_its_fourth_power():
    found = budget(one_baseline([GAIN]), realizations=4)
    (gain,), (power,), (sigma,) = found.effects, seen(found.forecast), found.forecast.error
    assert gain.bias[0] == pytest.approx((1.01**4 - 1) * power, rel=0.1)
    assert abs(gain.bias[0] - (1.01**4 - 1) * power) < 5 * gain.bias_error[0]
    assert gain.allowed_factor == pytest.approx(((1 + 0.1 * sigma / power) ** 0.25 - 1) / 0.01, rel=0.1)
    assert gain.allowed.amplitude == pytest.approx(0.01 * gain.allowed_factor)
    assert gain.limited_by.startswith("TT")


def test_phase_noise_takes_its_variance_off_the_power():
    """With one baseline, one channel and no air mass, the phase has one variance."""
    noise = {"type": "phase-noise", "rms": "0.2 rad", "baseline": "0.8 m", "frequency": "95 GHz", "airmass_slope": 0}
    found = budget(one_baseline([noise]), realizations=4)
    (effect,), (power,), (sigma,) = found.effects, seen(found.forecast), found.forecast.error
    assert effect.bias[0] == pytest.approx(np.expm1(-(0.2**2)) * power, rel=0.1)
    assert effect.allowed_factor == pytest.approx(np.sqrt(-np.log(1 - 0.1 * sigma / power)) / 0.2, rel=0.1)


def test_leakage_shares_its_square_times_tt_between_e_and_b():
    """A baseline at 22.5° to the leaked polarization sees E and B alike."""
    pair = {"type": "positions", "unit": "m", "positions": [[0, 0], [0.8 * np.cos(np.pi / 8), 0.8 * np.sin(np.pi / 8)]]}
    keys = {
        "instrument__array": pair,
        "instrument__correlator__stokes": ["T", "Q", "U"],
        "bands__spectra": ["TT", "EE", "BB"],
        "sky__spectrum": {"ell": [2, 7000], "TT": [1000, 1000]},
    }
    campaign = one_baseline([{"type": "polarization-leakage", "to_q": 0.05}], square(8), time="10 h", **keys)
    (effect,) = budget(campaign, realizations=8).effects
    np.testing.assert_allclose(effect.bias[1:], 0.05**2 * 1000 / 2, rtol=0.1)


def test_a_random_effect_is_resolved_far_below_its_scatter():
    """The bias from gains that change with each pointing goes as rms², and one run's shift as rms."""
    gains = {"type": "gain-errors", "amplitude_rms": 0.02, "per": "visit"}
    found = budget(one_baseline([gains]), realizations=4)
    (effect,), (sigma,) = found.effects, found.forecast.error
    assert 0 < 4 * effect.bias_error[0] < effect.bias[0] < 0.2 * sigma


def test_users_effects_are_scaled_by_their_keys_or_else_by_what_they_change():
    found = budget(one_baseline([Loss(0.3), GainErrors(amplitude=-0.01)], square(6), fields=2), realizations=4)
    loss, gain = found.effects
    assert loss.allowed is None and "Loss has no size_keys" in repr(found)
    assert 0.3 * loss.allowed_factor == pytest.approx(1 - (1 + gain.allowed.amplitude) ** 2, rel=0.01)

    # The bias from a random phase goes as its square, and its allowed size does not depend on the stated one.
    full, half = budget(one_baseline([Jitter(0.02), Jitter(0.01)], square(6), fields=2), realizations=4).effects
    assert full.bias[0] == pytest.approx(4 * half.bias[0], rel=0.01)
    assert full.allowed.radians == pytest.approx(half.allowed.radians, rel=0.02)


def test_a_few_of_many_fields_stand_for_them_all():
    found = budget(one_baseline([GAIN], fields=1000), realizations=4)
    assert found.effects[0].bias[0] == pytest.approx((1.01**4 - 1) * seen(found.forecast)[0], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [{"solver": "iterative"}, {"solver": "modes"}, {"type": "eigenmode", "keep_fraction": 1}], ids=str
)
def test_other_solvers_and_estimators_give_the_same_bias(estimator):
    campaign = one_baseline([GAIN], square(6), fields=2)
    (dense,) = budget(campaign, realizations=4).effects
    (other,) = budget(campaign.changed({"estimator": estimator}), realizations=4).effects
    np.testing.assert_allclose([other.bias[0], other.allowed_factor], [dense.bias[0], dense.allowed_factor], rtol=0.1)


@pytest.mark.slow
def test_an_estimator_with_a_fit_of_its_own_is_run_in_pairs():
    found = budget(one_baseline([GAIN], fields=3, estimator={"type": "fast-unbiased"}), realizations=4)
    assert found.effects[0].bias[0] == pytest.approx((1.01**4 - 1) * seen(found.forecast)[0], rel=0.15)


@pytest.mark.validation
@pytest.mark.parametrize(
    "effect",
    [
        GAIN,
        {"type": "phase-noise", "rms": "10 deg", "baseline": "1 m", "frequency": "95 GHz"},
        {"type": "polarization-leakage", "to_q": 0.01},
        {"type": "polarization-leakage", "rms": 0.01},
        {"type": "cross-talk", "amplitude": "0.01 Jy"},
    ],
    ids=lambda effect: effect["type"],
)
def test_ordinary_runs_at_the_allowed_size_show_the_limit(effect):
    """The runs with and without the effect have the same seeds, without which it would take thousands."""
    keys = {
        "instrument__correlator__stokes": ["T", "Q", "U"],
        "bands__spectra": ["TT", "EE"],
        "bands__shape": "fiducial",
    }
    clean = one_baseline([], square(5), fields=1, time="300 h", **keys)
    found = budget(clean.changed({"effects": [effect]}), limit=0.3, realizations=32)
    doubt = found.effects[0].allowed_factor_error / found.effects[0].allowed_factor
    faulty = clean.changed({"effects": [found.effects[0].allowed]})
    runs = 24 if effect["type"] in ("gain-errors", "phase-noise") else 100  # those two scatter least
    shifts = np.array([faulty.run(seed=seed).power - clean.run(seed=seed).power for seed in range(runs)])
    shifts /= found.forecast.error
    worst = np.abs(shifts.mean(axis=0)).argmax()
    mean, error = shifts[:, worst].mean(), shifts[:, worst].std() / np.sqrt(len(shifts))
    print(f"{effect}: {mean:.3f} ± {error:.3f}σ, with the factor known to {doubt:.0%}")
    assert abs(abs(mean) - 0.3) < 3 * np.hypot(error, 2 * doubt * 0.3)
    assert error < 0.07


@pytest.mark.parametrize(
    ("bias", "answer"),
    [
        (lambda f: 1e-3 * f, 100),
        (lambda f: -1e4 * f**2, 10**-2.5),
        (lambda f: 30 * np.expm1(-50 * f**2), np.sqrt(-np.log(1 - 0.1 / 30) / 50)),
        (lambda f: 1e-3 * f**4, 100**0.25),
        (lambda f: 0.05 * np.tanh(f), 1e6),
    ],
)
def test_the_search_finds_where_a_bias_reaches_the_limit(bias, answer):
    found = find_allowed(lambda factor, _: np.array([0, bias(factor)]), 0.1, 1e6, 4)
    assert found.settled and found.factor == pytest.approx(answer, rel=0.03)


def test_reflected_streams_give_the_opposite_draws():
    def draws():
        random = stream(1, 0, "any")
        return [random.standard_normal(), random.normal(5, 2) - 5, *random.spawn(1)[0].standard_normal(2)]

    with reflecting(lambda _: np.array(-1.0)):
        opposite = draws()
    np.testing.assert_allclose(opposite, -np.array(draws()))


def test_an_effect_of_one_survey_biases_that_one_alone():
    keys = {"strategy": square(6), "fields": 1}
    (whole,) = budget(one_baseline([GAIN], surveys=[{}, {}], **keys), realizations=4).effects
    first, second = budget(one_baseline([], surveys=[{"effects": [GAIN]}] * 2, **keys), realizations=4).effects
    assert second.place == "surveys.1.effects.0"
    assert min(first.bias[0], second.bias[0]) > 0
    assert first.bias[0] + second.bias[0] == pytest.approx(whole.bias[0])


@pytest.mark.parametrize(
    ("effects", "options", "message"),
    [
        ([], {}, "nothing to budget"),
        ([GAIN, {"type": "gain-errors"}], {}, "effects.1 has no size"),
        ([GAIN], {"limit": float("nan")}, "positive number"),
        ([GAIN], {"realizations": 2}, "4 or more"),
        ([GAIN], {"only": "r"}, "Choose from: TT"),
    ],
)
def test_a_budget_that_cannot_be_made_is_refused(effects, options, message):
    with pytest.raises(InputError, match=message):
        budget(small(fields=1, effects=effects, **T_ALONE), **options)


@pytest.mark.slow
def test_the_command_gives_the_bias_of_a_free_parameter_and_writes_its_files(tmp_path):
    rotation = {"type": "polarization-rotation", "angle": "1 deg"}
    keys = {"bands__spectra": ["EE", "BB", "EB"], "parameters": {"free": ["birefringence"]}, **WIDE}
    campaign = small(square(3), fields=2, time="1e5 h", effects=[rotation, {"type": "unstopped-fringes"}], **keys)
    (file := tmp_path / "mine.toml").write_text(evolve(campaign, description="A turn").to_toml())
    printed = json_of("budget", file, "--only", "birefringence", "--realizations", 4, "-o", tmp_path / "out")
    turned, harmless = printed["effects"]
    # Birefringence has healpy's sense, which is opposite to the IAU's.
    assert turned["parameter_bias"][0] == pytest.approx(-1, rel=0.1)
    assert turned["allowed_factor"] == pytest.approx(0.1 * printed["parameters"][0]["error"], rel=0.1)
    assert (harmless["allowed_factor"], harmless["limited_by"]) == (None, "nothing")
    assert {each.name for each in (tmp_path / "out").iterdir()} == {"budget.ecsv", "budget.png", "report.html"}
