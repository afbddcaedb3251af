"""A sweep reuses a stored task only if it is whole, and nothing that it depends on has changed."""

import json
import logging
import os
import shutil
import subprocess
import sys
import threading
import warnings
from functools import partial
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from attrs import field, frozen
from helpers import ROOT, small
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, interp1d

import instrusim as sim
from instrusim.campaign.campaign import bundled_campaigns
from instrusim.sweeps import executors, tasks
from instrusim.sweeps.fingerprint import fingerprint
from instrusim.sweeps.named_by_code import is_installed
from instrusim.sweeps.store import Store

pytestmark = pytest.mark.usefixtures("blank_figures")
SAMPLE = ROOT / "tests" / "formats" / "v3" / "sweep"
TABLE = None
LEVEL = 5


@frozen(kw_only=True)
class Measured(sim.Correlator):
    def sensitivity(self, dish, ell):
        return np.full((*np.shape(ell), 1), self.level()) * u.Jy * u.s**0.5

    def level(self):
        return TABLE(0)


class Imported(Measured):
    def level(self):
        return LEVEL


def campaign(cls=Measured, **keys):
    correlator = cls(band=["85 GHz", "105 GHz"], **keys)
    return small(instrument__correlator=correlator, bands={"spectra": ["EE"], "u_edges": [10, 640]})


def swept(campaign, folder, **options):
    result = sim.sweep(campaign, forecast=True, output=folder, **options)
    assert result.table["error"][0] == pytest.approx(campaign.changed({}).forecast().error[0])
    return result.computed


class Holder:
    def __init__(self, level):
        self.level = level

    def at(self, _):
        return self.level


@pytest.mark.parametrize(
    "make",
    [
        lambda level: np.poly1d([level]),
        lambda level: interp1d([0, 1], [level, 1]),
        lambda level: CubicSpline([0, 1], [level, 1]),
        lambda level: partial(np.interp, xp=[0, 1], fp=[level, 1]),
        lambda level: QTable({"noise": [level] * u.Jy}),
        lambda level: SimpleNamespace(level=level),
        lambda level: MappingProxyType({"level": level}),
        lambda level: Holder(level).at,
        lambda level: np.ma.masked_equal([5, 50], level),
        lambda level: np.array([level, None]),
        lambda level: np.random.default_rng(level),
        lambda level: np.sin if level == 5 else np.cos,
        lambda level: np.mean if level == 5 else np.median,
        lambda level: u.Jy if level == 5 else u.mJy,
        lambda level: sim.Spectrum([2, 3], level),
        lambda level: [[1], [2, 3]] if level == 5 else [[1, 2], [3]],
    ],
)
def test_any_value_that_a_plugin_names_is_in_its_fingerprint(make, monkeypatch):
    def found(level):
        monkeypatch.setitem(globals(), "TABLE", make(level))
        return fingerprint(Measured(band=["85 GHz", "105 GHz"]))

    assert found(5) == found(5)
    assert found(5).digest != found(50).digest
    assert not found(5).doubts


def test_no_bundled_campaign_is_in_doubt():
    assert not any(fingerprint(sim.Campaign.load(name)).doubts for name in bundled_campaigns())


def test_an_edited_table_gives_new_results(tmp_path, monkeypatch):
    for level, computed in ((5, 1), (50, 1), (5, 0)):
        monkeypatch.setitem(globals(), "TABLE", np.poly1d([level]))
        assert swept(campaign(), tmp_path) == computed


def test_a_file_or_a_variable_that_the_code_names_counts(tmp_path, monkeypatch):
    class Reading(Measured):
        def level(self):
            return np.loadtxt("noise.txt") * float(os.environ["NOISE_FACTOR"])

    monkeypatch.chdir(tmp_path)
    for level, factor, computed in (("5", "1", 1), ("5", "1", 0), ("50", "1", 1), ("50", "2", 1)):
        Path("noise.txt").write_text(level)
        monkeypatch.setenv("NOISE_FACTOR", factor)
        assert swept(campaign(Reading), "out") == computed


def test_what_cannot_be_fingerprinted_is_done_again_with_a_warning(tmp_path, monkeypatch):
    class Reading(sim.Correlator):
        sensitivity = Measured.sensitivity

        def level(self):
            return np.loadtxt(f"{self.channels}.txt")

    monkeypatch.chdir(tmp_path)
    Path("1.txt").write_text("5")
    with Path("1.txt").open() as file:
        monkeypatch.setitem(globals(), "TABLE", lambda _: file.seek(0) + float(next(file)))
        for cls, reason in 2 * [(Reading, r"calls loadtxt\(\)"), (Measured, "uses a _io.TextIOWrapper")]:
            with pytest.warns(sim.InstrusimWarning, match=f"{cls.__name__} {reason}.*never reused"):
                assert swept(campaign(cls), "out") == 1


@pytest.mark.parametrize("compared", [False, True])
def test_settings_that_differ_only_in_an_array_share_no_work(compared):
    @frozen(kw_only=True)
    class Tabulated(Measured):
        table: np.ndarray = field(eq=compared)

        def level(self):
            return self.table[0]

    campaigns = [campaign(Tabulated, table=np.full(2, level)) for level in (5.0, 50.0)]
    vary = {"instrument.correlator": [each.instrument.correlator for each in campaigns]}
    errors = sim.sweep(campaigns[0], vary, forecast=True).table["error"]
    np.testing.assert_allclose(errors, [each.forecast().error[0] for each in campaigns])


def test_tasks_of_other_code_with_the_same_version_are_not_reused(tmp_path, monkeypatch):
    assert swept(small(), tmp_path) == 1
    monkeypatch.setattr(tasks, "source_digest", lambda: "another")
    assert swept(small(), tmp_path) == 1


def test_a_damaged_task_is_done_again(tmp_path, caplog):
    swept(small(), tmp_path)
    (file,) = (tmp_path / "tasks").iterdir()
    task = json.loads(file.read_text())
    task["bands"][0]["error"] *= 2
    file.write_text(json.dumps(task))
    with caplog.at_level(logging.INFO, "instrusim"):
        assert [swept(small(), tmp_path) for _ in range(2)] == [1, 0]
    assert f"{file} is damaged" in caplog.text


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.data())
def test_no_flipped_bit_changes_a_stored_task(tmp_path_factory, data):
    folder = shutil.copytree(SAMPLE, tmp_path_factory.getbasetemp() / "flipped", dirs_exist_ok=True)
    (file,) = (folder / "tasks").iterdir()
    whole = Store(folder).finished(file.stem, fitted=True)
    assert (whole["format_version"], Store(folder).seed(7, drawn=True)) == (2, 1)
    content = bytearray(file.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    file.write_bytes(content)
    assert Store(folder).finished(file.stem, fitted=True) in (None, whole)


@pytest.fixture
def local_cluster():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


@pytest.mark.slow
def test_a_cluster_keeps_no_work_from_before_a_plugin_was_edited(local_cluster, monkeypatch):
    for level in (5, 50, 500):
        monkeypatch.setitem(globals(), "TABLE", np.poly1d([level]))
        assert swept(campaign(), None, scheduler=local_cluster[1]) == 1


@pytest.mark.slow
def test_a_sweep_says_that_its_last_worker_has_gone_and_goes_on_with_a_new_one(local_cluster, monkeypatch):
    cluster, client = local_cluster
    heard, keep = [], Store.keep

    def keep_and_end_the_worker(*arguments):
        keep(*arguments)
        monkeypatch.setattr(Store, "keep", keep)
        cluster.scale(0)
        cluster.sync(cluster._correct_state)

    def start_a_worker(message, *_):
        heard.append(str(message))
        if "no workers" in str(message):
            cluster.scale(1)

    monkeypatch.setattr(executors, "_POLL", 0.05)
    monkeypatch.setattr(executors._Cluster, "window", 1)
    monkeypatch.setattr(Store, "keep", keep_and_end_the_worker)
    rescue = threading.Timer(60, cluster.scale, [1])  # a silent sweep fails the test, and does not hang it
    rescue.start()
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = start_a_worker
        result = sim.sweep(small(), {"strategy.fields": [1, 2]}, forecast=True, scheduler=client)
    rescue.cancel()
    assert (result.computed, result.failures) == (2, [])
    assert sum("has no workers left" in message for message in heard) == 1


@pytest.mark.slow
def test_a_table_that_workers_import_afresh_is_warned_of(monkeypatch):
    vary = {"strategy.fields": [1, 2]}
    assert not sim.sweep(campaign(Imported), vary, forecast=True, workers=2).failures
    monkeypatch.setitem(globals(), "LEVEL", 50)
    with pytest.warns(sim.InstrusimWarning, match="Imported, or a value that it uses, is not the same on the worker"):
        sim.sweep(campaign(Imported), vary, forecast=True, workers=2)


SCRIPT = """
import importlib, pathlib, attrs, distributed, instrusim, instrusim_strategies

@attrs.frozen(kw_only=True)
class Shorter(instrusim_strategies.SinglePointing):
    def schedule(self, instrument):
        from helper import FRACTION
        whole = super().schedule(instrument)
        return attrs.evolve(whole, durations=whole.durations * FRACTION)

if __name__ == "__main__":
    campaign = instrusim.Campaign.load("amiba-single", {"strategy.type": Shorter})
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        again = lambda: instrusim.sweep(campaign, forecast=True, scheduler=client, output="out")
        first = again()
        pathlib.Path("helper.py").write_text("FRACTION = 0.25")
        importlib.reload(importlib.import_module("helper"))
        assert "helper has changed" in again().failures[0]["failure"]
        client.restart()
        assert (again().table["error"] > first.table["error"]).all()
"""


@pytest.mark.slow
def test_a_worker_that_has_imported_an_older_plugin_refuses_its_tasks(tmp_path):
    (tmp_path / "helper.py").write_text("FRACTION = 1")
    (tmp_path / "s.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "s.py"], cwd=tmp_path, check=True, timeout=300)


def test_the_libraries_of_another_environment_are_not_the_users_code():
    """A fingerprint would otherwise walk through all of numpy."""
    assert is_installed("/modules/python/lib/python3.11/site-packages/numpy/__init__.py")
    assert not is_installed("/projects/packages/my_dish.py")
