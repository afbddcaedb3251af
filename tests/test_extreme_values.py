"""Absurd values and keys that do nothing are refused by name, before any work."""

import re

import pytest
from helpers import command, small

import instrusim as sim
from instrusim_strategies.mosaic import Mosaic

GROUND = {"type": "hexagonal", "rings": 1, "spacing": "1 m", "mount": "ground"}
ELLIPTICAL = {"type": "elliptical", "diameter": "60 cm", "beam_fwhm": ["26 arcmin", "19 arcmin"], "frequency": "95 GHz"}
NOISE = {"type": "dual-polarization", "band": ["85 GHz", "105 GHz"], "channels": 2, "noise": "1 Jy"}
TIME = {"time_per_field": "1 h"}


@pytest.mark.parametrize(
    ("table", "keys", "name", "value"),
    [
        ("instrument.array", GROUND, "heights", 6 * ["0 m"] + ["1e30 m"]),
        ("instrument.array", GROUND, "heights", 6 * ["0 m"] + ["1 km"]),
        ("instrument.array", GROUND, "spacing", "1e300 m"),
        ("instrument.atmosphere", {"zenith_opacity": 0.01}, "temperature", "1e300 K"),
        ("instrument.dish", ELLIPTICAL, "beam_fwhm", ["1e6 deg", "1e6 deg"]),
        ("instrument.dish", ELLIPTICAL, "frequency", "95 THz"),
        ("instrument.dish", ELLIPTICAL, "frequency", "1e300 GHz"),
        ("instrument.dish", ELLIPTICAL, "efficiency", 1e-300),
        ("instrument.correlator", NOISE, "noise", "1e300 Jy"),
        ("instrument.correlator", NOISE, "system_temperature", "1e300 K"),
        ("strategy", {"type": "single-pointing"}, "time_per_field", "1e300 h"),
        ("strategy", {"type": "lead-trail", **TIME}, "separation", "1e300 deg"),
        ("strategy", {"type": "mosaic", "pattern": "hexagonal", "rings": 1, **TIME}, "spacing", "1e4 deg"),
        ("strategy", {"type": "uv-mosaic", **TIME}, "angles", 10**12),
        ("estimator", {}, "draws_per_field", 10**12),
    ],
)
def test_an_absurd_value_is_refused_by_its_key(table, keys, name, value):
    with pytest.raises(sim.InputError) as refusal:
        small().changed({table: keys, f"{table}.{name}": value})
    assert refusal.value.key == f"{table}.{name}"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["gaussianity", "--mocks", 10**12], "mocks is 1,000,000,000,000"),
        (["optimize", "--layout", "--starts", 10**9], "starts is 1,000,000,000"),
        (["optimize", "--layout", "--radius", "1e300 m"], "radius is 1e+300 m"),
        (["optimize", "--objective", "snr:TB", "--set", 'bands.spectra=["TT","TB"]'], "the sky has no TB power"),
        (["run", "--set", 'effects=[{type="beam-errors",squint_rms="10 deg"}]'], 'squint_rms = "10 deg"'),
    ],
)
def test_an_absurd_option_is_refused(arguments, words, tmp_path):
    result = command(arguments[0], "amiba-single", *arguments[1:], "-o", tmp_path)
    assert (result.exit_code, words in result.stderr) == (2, True)


@pytest.mark.parametrize("angle", ["176 deg", "180 deg"])
def test_a_budget_refuses_a_rotation_that_has_come_round(angle):
    campaign = small(fields=200, bands__spectra=["EE"], effects=[{"type": "polarization-rotation", "angle": angle}])
    with pytest.raises(sim.InputError, match=r"effects\.0\.angle gives a bias of"):
        sim.budget(campaign, realizations=4)


IDLE = [
    ("bands", {"u_edges": [10, 640]}, "EB", {"ell_edges": [30, 200]}),
    ("bands", {"u_edges": [10, 640], "spectra": ["TT"]}, "EE", {"ell_edges": [30, 200]}),
    ("instrument.correlator", NOISE, "efficiency", 0.5),
    ("instrument.correlator", NOISE, "noise_ell", [100, 2000]),
    ("instrument.correlator", NOISE | {"noise": None, "system_temperature": "70 K"}, "noise_time", "1 h"),
    ("strategy", {"type": "mosaic", "pattern": "offsets", "offsets": [["0 deg", "0 deg"]], **TIME}, "spacing", "1 deg"),
]


@pytest.mark.parametrize(("table", "keys", "name", "value"), IDLE)
def test_a_key_that_does_nothing_is_refused_as_a_change_and_warned_of_in_a_file(table, keys, name, value, tmp_path):
    words = re.escape(f"{table}.{name} does nothing")
    with pytest.raises(sim.InputError, match=words):
        small().changed({table: keys}).changed({f"{table}.{name}": value})
    with pytest.warns(sim.InstrusimWarning, match=words):
        campaign = small().changed({table: keys | {name: value}})
    (tmp_path / "c.toml").write_text(campaign.to_toml())
    for changes in ({}, {"seed": 2}):
        with pytest.warns(sim.InstrusimWarning, match=words):
            sim.Campaign.load(tmp_path / "c.toml", changes).resolved()


def test_a_subclass_may_use_a_key_that_its_base_leaves_idle():
    class Doubled(Mosaic):
        def schedule(self, instrument):
            return self.visit_evenly([*self.offsets, *(self.offsets + self.spacing)])

    strategy = Doubled(pattern="offsets", offsets=[["0 deg", "0 deg"]], spacing="1 deg", **TIME)
    campaign = small().changed({"strategy": strategy}).changed({"strategy.spacing": "2 deg"})
    assert campaign.strategy.spacing.value == 2


def test_fewer_spectra_may_leave_a_table_unused():
    narrowed = small(bands__EE={"u_edges": [10, 640]}).changed({"bands.spectra": ["TT"]})
    assert set(narrowed.forecast().spectrum) == {"TT"}
