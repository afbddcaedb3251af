"""The registry, and the conformance checks."""

from importlib import metadata

import astropy.units as u
import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import command, json_of, small, with_slow

import instrusim as sim
from instrusim.campaign.catalogue import PLUGIN_KINDS, entries
from instrusim.declarations import plugins
from instrusim.testing import assert_conforms, check
from instrusim_strategies import SinglePointing

BUILT_IN = [f"{entry.kind}:{entry.name}" for entry in entries() if entry.kind in (*PLUGIN_KINDS, "instrument")]
# The check of an estimator fits many realizations.
ESTIMATORS = [name for name in BUILT_IN if name.startswith("estimator:")]


@pytest.mark.parametrize("name", with_slow(BUILT_IN, *ESTIMATORS))
def test_every_built_in_conforms(name):
    result = command("check", name)
    assert result.exit_code == 0, result.stdout + result.stderr


@frozen
class FieldPatternForPower(sim.AiryDish):
    def beam(self, angle, frequency):
        return np.sqrt(super().beam(angle, frequency))

    def uv_beam(self, radius, frequency):
        return super().uv_beam(radius, frequency)


@frozen
class Unnormalized(sim.Dish):
    def beam(self, angle, frequency):
        return 2 * np.exp(-((angle * self.wavelengths(frequency)) ** 2) * 3)


class Overlapping(sim.Array):
    positions = np.array([[0, 0], [1, 0], [1, 0]]) * u.m


@frozen
class PerSample(sim.Correlator):
    def sensitivity(self, dish, ell):
        return 2 * u.Jy


@frozen
class Greedy(SinglePointing):
    def schedule(self, instrument):
        return sim.Schedule(pointings=[[0, 0], [1, 0]] * u.deg, durations=self.time_per_field)


@frozen
class Calibrating(sim.GridPixelizer):
    def pixelize(self, chunks):
        return super().pixelize(evolve(chunk, data=1.02 * chunk.data) for chunk in chunks)


@frozen
class Unfolded(sim.GridPixelizer):
    def binning(self, response, weight):
        right = super().binning(response, weight)
        return evolve(right, coefficient=np.abs(right.coefficient) * np.exp(1j * np.arange(len(response)) ** 2))


@frozen
class Oracle(sim.Estimator):
    def fit(self, analysis, visibilities, seed):
        forecast = self.forecast(analysis, seed)
        return evolve(
            forecast, power=forecast.expected + forecast.error * np.random.default_rng(seed).normal(size=len(forecast))
        )


@frozen
class Overconfident(sim.QuadraticEstimator):
    def fit(self, analysis, visibilities, seed):
        result = super().fit(analysis, visibilities, seed)
        return evolve(result, covariance=result.covariance / 4)


class Imaginary(sim.SkyComponent):
    def visibilities(self, observation):
        return np.full((len(observation.response), 3), 1j)


class Unseeded(sim.Effect):
    def corrupt(self, signal, observation):
        return signal * np.random.default_rng().normal()


class Peeking(sim.Nuisance):
    def templates(self, group):
        return [sim.Templates(values=np.ones((1, *group.weight.shape)) if group.data is None else group.data[:1])]


BROKEN = [
    (FieldPatternForPower(diameter="60 cm"), "transform of uv_beam"),
    (Unnormalized(diameter="60 cm"), "is 2 on the axis"),
    (Overlapping(), "Dishes 2 and 3 are in the same place"),
    (PerSample(band=["85 GHz", "105 GHz"]), "must be in Jy s\\^½"),
    (Greedy(time_per_field="10 h"), "last 20 h in all, and time_per_field is 10 h"),
    (Calibrating(), "differs by 0.02 from its response"),
    (Unfolded(uv_cell=60, sky_cell="30 arcmin"), "keeps only"),
    (Imaginary(), "not real"),
    (Unseeded(), "observation.random"),
    (Peeking(), "depend on the data"),
    (evolve(sim.Instrument.load("amiba"), dish=Unnormalized(diameter="60 cm", efficiency=0.5)), "is 2 on the axis"),
]


@pytest.mark.parametrize(("plugin", "words"), BROKEN, ids=[type(plugin).__name__ for plugin, _ in BROKEN])
def test_a_broken_plugin_fails_with_a_useful_message(plugin, words):
    with pytest.raises(AssertionError, match=words):
        assert_conforms(plugin)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "words"),
    [(Oracle(), "is biased by -"), (Overconfident(), "times its stated error")],
    ids=["Oracle", "Overconfident"],
)
def test_a_broken_estimator_fails_with_a_useful_message(estimator, words):
    with pytest.raises(AssertionError, match=words):
        assert_conforms(estimator)


@pytest.mark.usefixtures("blank_figures")
def test_an_unregistered_subclass_works_in_a_script(tmp_path):
    class Pair(sim.Array):
        positions = np.array([[0, 0], [0.65, 0]]) * u.m

    mine, listed = (
        small(instrument__array=each) for each in (Pair(), {"type": "two-element", "separations": ["65 cm"]})
    )
    bands = {"bands.u_edges": [10, 400]}
    np.testing.assert_allclose(mine.changed(bands).run(tmp_path).power, listed.changed(bands).run().power)
    assert check(Pair()).passed


@pytest.fixture
def strangers(tmp_path, monkeypatch):
    claims = {
        "one": "mosaic = one:Mine\ntwice = one:Mine\nfine = one:Mine\nbroken = faulty:Thing",
        "two": "twice = one:Mine",
    }
    for package, lines in claims.items():
        (info := tmp_path / f"{package}-1.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[instrusim.strategies]\n{lines}\n")
    (tmp_path / "one.py").write_text(
        "from instrusim_strategies import SinglePointing\nclass Mine(SinglePointing): pass\n"
    )
    (tmp_path / "faulty.py").write_text("import not_installed_anywhere\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(plugins, "_installed", metadata.entry_points)
    plugins.registered.cache_clear()
    yield
    plugins.registered.cache_clear()


def test_clashes_and_import_failures_are_named_and_stop_nothing_else(strangers):
    def forecast(kind):
        return command("forecast", "amiba-single", "--set", f"strategy.type={kind}")

    problems = {entry["name"]: entry["problem"] for entry in json_of("list")["entries"]}
    assert "not_installed_anywhere" in problems["broken"]
    assert '"one:mosaic"' in problems["mosaic"]
    assert [forecast(kind).exit_code for kind in ("fine", "two:twice", "twice", "broken")] == [0, 0, 2, 2]
    assert '"one:twice"' in forecast("twice").stderr
    with pytest.warns(sim.InstrusimWarning, match="built-in one is used"):
        assert type(sim.Campaign.load("amiba-hex-19").strategy).__name__ == "Mosaic"
