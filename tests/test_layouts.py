"""The search for a layout: its approximate forecast against the exact one, its constraints, and its files."""

import astropy.units as u
import numpy as np
import pytest
from attrs import frozen
from helpers import HEXAGON, SINGLE, command, json_of, small, with_slow
from scipy.spatial.distance import pdist

from instrusim import (
    Array,
    Campaign,
    DualPolarization,
    InputError,
    Instrument,
    InstrusimWarning,
    ListedArray,
    optimize_layout,
)
from instrusim.numerics.geometry import length, rotate
from instrusim.planning.layouts.fast_forecast import FastForecast
from instrusim.planning.layouts.platform import Platform
from instrusim.planning.layouts.search import moved
from instrusim.planning.objectives import objective_from

PLACES = np.array([[0, 0], [0.85, 0.1], [0.2, 0.95], [-0.8, 0.7]])
OTHER_PLACES = np.array([[0, 0], [0.9, 0], [0.45, 0.8], [1.35, 0.85]])
GAUSSIAN = {
    "type": "gaussian",
    "diameter": "0.6 m",
    "beam_fwhm": "22 arcmin",
    "frequency": "95 GHz",
    "efficiency": 0.75,
}
FEEDS = {"band": ["85 GHz", "105 GHz"], "channels": 2, "system_temperature": "70 K"}
AMIBA = Instrument.load("amiba")
TWO_SIZES = {
    "dishes": {"small": {"type": "airy", "diameter": "0.5 m"}, "large": {"type": "airy", "diameter": "0.7 m"}},
    "array": {"type": "positions", "positions": PLACES * u.m, "dishes": ["large", "small", "small", "small"]},
    "correlator": AMIBA.correlator,
}


@frozen(kw_only=True)
class NoisyWhenShort(DualPolarization):
    def sensitivity(self, dish, ell):
        return super().sensitivity(dish, ell) * (2000 / ell[..., None]) ** 2


@frozen
class Line(Array):
    count: int = 2

    @property
    def positions(self):
        return np.outer(np.arange(self.count), [0.9, 0]) * u.m


@frozen
class Chain(Line):
    @property
    def pairs(self):
        return np.array([[0, 1], [1, 2]])


def four_dishes(strategy=SINGLE, **changes):
    keys = {"time": "1 min", "instrument__dish": GAUSSIAN, "bands__u_edges": [100, 330, 700]}
    return small(strategy, instrument__array=ListedArray(positions=PLACES * u.m), **(keys | changes))


CASES = {
    "one pointing": lambda: four_dishes(bands__spectra=["TT", "EE", "BB", "TE", "TB", "EB"]),
    "turned": lambda: four_dishes(SINGLE | {"orientations": ["0 deg", "10 deg"]}, bands__spectra=["EE"]),
    "one hand each": lambda: four_dishes(
        instrument__correlator={"type": "circular-feeds", "hands": ["R", "L", "L", "R"], **FEEDS}
    ),
    "noise that depends on the baseline": lambda: four_dishes(instrument__correlator=NoisyWhenShort(**FEEDS)),
    "unlike dishes": lambda: small(time="1 min", instrument=TWO_SIZES, bands__u_edges=[100, 330, 700]),
    "mosaic": lambda: four_dishes(HEXAGON, bands__spectra=["TT"], instrument__correlator__stokes=["T"]),
    "two surveys": lambda: four_dishes(
        surveys=[{}, {"strategy": {**SINGLE, "fields": 5, "time_per_field": "3 min"}}], bands__spectra=["EE"]
    ),
    "fitted dust": lambda: four_dishes(
        instrument__correlator__band=[["85 GHz", "95 GHz"], ["110 GHz", "120 GHz"]],
        instrument__correlator__channels=1,
        nuisances=[{"type": "dust", "frequency": "95 GHz", "EE": 30, "fit": True}],
        bands__spectra=["EE"],
    ),
}


@pytest.mark.parametrize("case", with_slow(CASES, "turned", "mosaic", "two surveys", "fitted dust"))
def test_where_noise_rules_a_trial_has_the_errors_of_the_exact_forecast_of_the_moved_dishes(case):
    campaign = CASES[case]()
    trial, exact = FastForecast(campaign, 2.0).at(OTHER_PLACES).forecast(), moved(campaign, OTHER_PLACES).forecast()
    assert trial.spectrum == exact.spectrum
    # One width stands for those of all the channels, and Airy beams are not Gaussian. The rings' step
    # shows most in the few cross-hands.
    tolerance = {"one hand each": 0.08, "unlike dishes": 0.1, "fitted dust": 0.2}.get(case, 0.04)
    assert trial.error == pytest.approx(exact.error, rel=tolerance)
    assert trial.correlation == pytest.approx(exact.correlation, abs=0.06)
    for name, (_, error) in exact.amplitudes.items():
        assert trial.amplitudes[name][1] == pytest.approx(error, rel=tolerance)


def test_a_trial_knows_that_sample_variance_limits_a_long_integration():
    campaign = four_dishes(time="500 h", bands__spectra=["EE"])
    trial, exact = FastForecast(campaign, 2.0).at(PLACES).forecast(), campaign.forecast()
    from_noise = four_dishes(time="1 min", bands__spectra=["EE"]).forecast().error / (500 * 60)
    assert exact.error[0] > 2 * from_noise[0]
    # The trial weights each mode, where the exact forecast of a lone baseline has one weight for its whole beam.
    assert trial.error == pytest.approx(exact.error, rel=0.4)


@pytest.mark.parametrize(("count", "symmetry"), [(5, 1), (4, 2), (6, 3), (7, 3), (5, 4), (7, 6)])
def test_random_layouts_fit_the_platform_keep_the_gap_and_have_the_symmetry(count, symmetry):
    random, diameters = np.random.default_rng(count), np.array([0.6] * (count - 1) + [0.9 if count % 2 else 0.6])
    platform = Platform(diameters, list(diameters), random.normal(size=(count, 2)), 1.4, 0.05, symmetry)
    for draw in (platform.scattered, platform.on_lattice):
        places = platform.built(next(each for each in (draw(random) for _ in range(20)) if each is not None))
        first, second = np.triu_indices(count, 1)
        assert (pdist(places) >= (diameters[first] + diameters[second]) / 2 + 0.05).all()
        assert (length(places) + diameters / 2 <= 1.4).all()
        apart = length(rotate(places, 2 * np.pi / symmetry)[:, None] - places)
        assert apart.min(axis=1).max() < 1e-5
        assert (diameters[apart.argmin(axis=1)] == diameters).all()


def two_dishes(**changes):
    keys = {"instrument__array": Line(), "bands__spectra": ["EE"], "bands__u_edges": [10, 600]}
    return small(**(keys | {"instrument__dish": GAUSSIAN, "instrument__correlator__channels": 1} | changes))


def test_two_dishes_go_to_the_distance_that_exact_forecasts_favour():
    # Horns with this beam resolve the acoustic peak of EE at ℓ = 1000, and can stand on either side of it.
    horn = GAUSSIAN | {"diameter": "0.2 m", "beam_fwhm": "65 arcmin"}
    campaign = two_dishes(
        instrument__dish=horn, sky={"spectrum": {"ell": [2, 700, 1000, 1300, 7000], "EE": [0, 0, 40, 0, 0]}}
    )
    found = optimize_layout(campaign, "snr:EE", radius="0.6 m", starts=1)
    best, aim = pdist(found.positions.value)[0], objective_from("snr:EE")
    assert best == pytest.approx(1000 / (2 * np.pi) * 3e8 / 95e9, rel=0.05)
    for factor in (0.96, 1.04):
        assert aim.measure(moved(campaign, found.positions.value * factor))[0] < found.value


def test_a_start_that_cannot_be_bettered_is_kept():
    campaign = moved(two_dishes(), np.array([[-0.3, 0], [0.3, 0]]))
    found = optimize_layout(campaign, lambda bands: bands.error[0], starts=1)
    assert found.gain == 1
    assert (found.positions == campaign.instrument.array.positions).all()


def test_the_winner_still_measures_every_band():
    campaign = two_dishes(instrument__array=Line(3), instrument__dish=AMIBA.dish, bands__u_edges=[10, 600, 800])
    with pytest.warns(InstrusimWarning, match="only just measures"):
        found = optimize_layout(campaign, "snr:EE", starts=1)
    assert found.gain > 1
    assert len(found.campaign.forecast()) == 2


@pytest.mark.usefixtures("blank_figures")
def test_the_command_writes_an_instrument_that_gives_its_result(tmp_path):
    campaign = small(instrument=TWO_SIZES, bands__spectra=["EE"], bands__u_edges=[10, 300, 640])
    (file := tmp_path / "start.toml").write_text(campaign.to_toml())
    options = ("--radius", "1.2 m", "--gap", "2 cm", "--symmetry", 3, "--starts", 1, "--objective", "error:EE:2")
    found = json_of("optimize", file, "--layout", *options, "-o", tmp_path)
    again = campaign.changed({"instrument": str(tmp_path / "instrument.toml")})
    assert again.forecast().error[1] == pytest.approx(found["value"], rel=1e-9)
    assert Campaign.load(tmp_path / "best.toml").instrument.array.dishes == ("large", "small", "small", "small")
    assert again.instrument.array.positions.value.tolist() == found["positions"]
    assert found["positions"][0] == [0, 0]
    assert found["gain"] == pytest.approx(campaign.forecast().error[1] / found["value"])
    # It would otherwise be lost to a search that starts from it.
    refused = command("optimize", tmp_path / "best.toml", "--layout", "-o", tmp_path)
    assert "is an input of this job" in refused.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::instrusim.InstrusimWarning")
@pytest.mark.parametrize("objective", ["error:calibration", "width:EE:0.3"])
def test_the_other_objectives_serve_too(objective):
    campaign = two_dishes(instrument__array=Line(3), parameters={"free": ["calibration"]})
    found = optimize_layout(campaign, objective, symmetry=2, starts=1)
    assert found.gain >= 1
    assert len(found.table) > 1
    assert list(found.table["approximate"]) == pytest.approx(list(found.table["objective"]), rel=0.5)
    assert objective_from(objective).measure(found.campaign)[0] == pytest.approx(found.value)


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({}, {"radius": "0.5 m", "starts": 1}, "radius is 0.5 m, within which no room"),
        ({}, {"radius": 2}, "radius is 2"),
        ({}, {"gap": "-1 cm"}, "gap is -1.0 cm"),
        ({}, {"symmetry": 3}, "symmetry is 3, which 2 dishes"),
        ({}, {"starts": 0}, "starts is 0"),
        ({"instrument__array": Chain(3)}, {}, "pairs of its own"),
        ({"instrument": "two-element"}, {}, "configurations"),
        ({"instrument": "sza"}, {}, 'mount is "ground"'),
        ({"surveys": [{}, {"instrument": "cbi"}]}, {}, "surveys.1.instrument"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, arguments, words):
    with pytest.raises(InputError, match=words):
        optimize_layout(small(**({"instrument__array": Line()} | changes)), "snr:EE", **arguments)


@pytest.mark.parametrize("options", [("--layout", "--vary", "fields=1,2"), ("--radius", "1 m")])
def test_the_options_of_the_two_searches_do_not_mix(options):
    result = command("optimize", "amiba-single", *options)
    assert result.exit_code == 2
    assert "--layout" in result.stderr
