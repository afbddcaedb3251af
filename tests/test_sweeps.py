"""Sweeps on every executor, and after every kind of interruption."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from attrs import frozen
from filelock import FileLock
from helpers import command, json_of, small

from instrusim import Effect, InputError, InstrusimWarning, sweep
from instrusim.analysis.analysis import Analysis
from instrusim.campaign.variations import parse_values
from instrusim.sweeps import store

VARY = {"strategy.time_per_field": ["20 h", "2 d"]}
COUNT = 12
ARGUMENTS = ("--vary", "strategy.time_per_field=20 h,2 d", "--realizations", COUNT)


def campaign(**changes):
    return small(fields=10, estimator={"type": "fast-unbiased", "mocks": 0}, **changes)


@pytest.fixture(scope="module")
def undisturbed():
    return sweep(campaign(), VARY, realizations=COUNT)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "c.toml").write_text(campaign().to_toml())
    return tmp_path / "c.toml"


def assert_same(table, undisturbed):
    for name in ("setting", "realization", "seed", "band"):
        np.testing.assert_array_equal(table[name], undisturbed.table[name])
    np.testing.assert_allclose(table["power"], undisturbed.table["power"], rtol=1e-9)


def stored(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.glob("tasks/*.json")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_rows_are_single_runs_and_statistics_are_theirs(undisturbed):
    table, statistics = undisturbed.table, undisturbed.statistics
    rows = table[(table["setting"] == 1) & (table["realization"] == 3)]
    np.testing.assert_allclose(rows["power"], campaign(time="2 d", seed=int(rows["seed"][0])).run().power, rtol=1e-9)
    assert rows["strategy.time_per_field"].quantity[0].to_value("h") == 48
    band, row = table[(table["setting"] == 1) & (table["band"] == 4)], statistics[9 + 4]
    wanted = [
        np.mean(band["power"] - band["expected"]),
        np.std(band["power"], ddof=1),
        np.mean(band["pull"]),
        np.std(band["pull"], ddof=1),
    ]
    assert [row[name] for name in ("bias", "scatter", "pull_mean", "pull_width")] == pytest.approx(wanted)
    assert len(set(table["seed"])) == COUNT


def test_shared_work_is_done_once(monkeypatch):
    made, original = [], Analysis.__init__
    monkeypatch.setattr(Analysis, "__init__", lambda *given, **keys: made.append(1) or original(*given, **keys))
    result = sweep(campaign(effects=[{"type": "gain-errors"}]), {"effects.0.amplitude": [0, 0.1]}, realizations=3)
    assert len(made) == 1
    first, second = result.statistics["bias"][[0, 9]] + result.statistics["expected"][0]
    assert second / first == pytest.approx(1.1**4, rel=0.01)


def test_forecasts_can_be_swept(file, tmp_path):
    rows = json_of("sweep", file, "--forecast", "--vary", "strategy.fields=10,40", "-o", tmp_path / "out")["statistics"]
    assert rows[0]["error"] == pytest.approx(2 * rows[9]["error"])
    assert {"summary.ecsv", "statistics.ecsv", "summary.png"} < {each.name for each in (tmp_path / "out").iterdir()}


@pytest.mark.slow
def test_after_sigkill_running_again_does_only_what_is_missing(file, tmp_path, undisturbed):
    out = tmp_path / "out"
    process = subprocess.Popen(
        [sys.executable, "-m", "instrusim", "sweep", file, *map(str, ARGUMENTS), "--workers", "2", "-o", out],
        stderr=subprocess.DEVNULL,
    )
    wait_for(lambda: len(stored(out)) >= 3)
    process.kill()
    process.wait()
    before = stored(out)
    assert len(before) < 2 * COUNT
    assert json_of("sweep", file, *ARGUMENTS, "-o", out)["computed"] == 2 * COUNT - len(before)
    assert before.items() <= stored(out).items()
    assert_same(Table.read(out / "summary.ecsv"), undisturbed)


@pytest.mark.usefixtures("blank_figures")
def test_after_a_full_disk_running_again_does_only_what_is_missing(file, tmp_path, undisturbed, monkeypatch):
    out, original = tmp_path / "out", Path.write_text

    def filling(path, content, *arguments):
        if len(stored(out)) < 5:
            return original(path, content, *arguments)
        original(path, content[:100])
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", filling)
        result = command("sweep", file, *ARGUMENTS, "-o", out)
    assert (result.exit_code, "No space left" in result.stderr) == (2, True)
    assert json_of("sweep", file, *ARGUMENTS, "-o", out)["computed"] == 2 * COUNT - 5
    assert_same(Table.read(out / "summary.ecsv"), undisturbed)


@contextmanager
def cluster(folder):
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    scheduler = ["scheduler", "--host", address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [
        "worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        "1",
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *each], cwd=folder, stderr=subprocess.DEVNULL)
        for each in (scheduler, worker, worker)
    ]
    try:
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_and_survives_a_lost_worker(file, tmp_path, undisturbed):
    out = tmp_path / "out"
    with cluster(tmp_path) as (address, client, worker):
        killer = threading.Thread(target=lambda: (wait_for(lambda: len(stored(out)) >= 3), worker.kill()))
        killer.start()
        assert json_of("sweep", file, *ARGUMENTS, "--scheduler", address, "-o", out)["failures"] == []
        killer.join()
        assert_same(Table.read(out / "summary.ecsv"), undisturbed)
        assert_same(sweep(campaign(), VARY, realizations=COUNT, scheduler=client).table, undisturbed)


@pytest.mark.usefixtures("blank_figures")
def test_failed_tasks_are_recorded_while_the_others_go_on(file, tmp_path):
    result = command("sweep", file, "--vary", "bands.u_edges=[10,300],[900,1000]", "-o", tmp_path / "out")
    assert result.exit_code == 1
    assert "cannot see" in next((tmp_path / "out" / "failed").iterdir()).read_text()
    assert set(Table.read(tmp_path / "out" / "summary.ecsv")["bands.u_edges"]) == {"[10, 300]"}


@pytest.mark.slow
def test_a_task_that_kills_its_worker_fails_alone():
    @frozen
    class Fatal(Effect):
        deadly: bool = False

        def corrupt(self, signal, observation):
            return os.kill(os.getpid(), signal_number) if self.deadly else signal

    signal_number = signal.SIGKILL
    with pytest.warns(InstrusimWarning, match="1 of 2 tasks failed.*worker was lost"):
        result = sweep(campaign(effects=[Fatal()]), {"effects.0.deadly": [True, False]}, workers=2)
    assert set(result.table["setting"]) == {1}


@pytest.mark.usefixtures("blank_figures")
def test_a_changed_campaign_or_input_file_is_never_mixed_with_old_results(tmp_path):
    def power(level, **changes):
        (tmp_path / "cl.txt").write_text(f"L TT\n2 {level}\n7000 {level}\n")
        keys = {"sky": {"spectrum": tmp_path / "cl.txt", "unit": "uK2", "quantity": "D_ell"}} | changes
        result = sweep(campaign(**keys), output=tmp_path / "out")
        return result.computed, round(result.table["expected"][0])

    assert [power(1000), power(1000), power(2000), power(2000, time="9 h"), power(1000)] == [
        (1, 1000),
        (0, 1000),
        (1, 2000),
        (1, 2000),
        (0, 1000),
    ]


SCRIPT = """
import attrs, functools, instrusim, instrusim_strategies, helper
RATIOS = [1.0]

@functools.cache
def share():
    return RATIOS[0] * helper.factor() / 1

@attrs.frozen(kw_only=True)
class Shorter(instrusim_strategies.SinglePointing):
    @functools.cached_property
    def kept(self):
        return share()

    def schedule(self, instrument):
        whole = super().schedule(instrument)
        return attrs.evolve(whole, durations=whole.durations * self.kept)

campaign = instrusim.Campaign.load("amiba-single", {"strategy.type": Shorter})
"""


@pytest.mark.slow
def test_a_setting_changes_with_the_code_that_its_plugins_name_and_with_no_other(tmp_path):
    ending = "from instrusim.sweeps.tasks import Origin, Setting\n"
    ending += "print(Setting.of(campaign, {}, True, Origin.new(is_only_worker=False)).identity)"

    def identity(old="", new="", factor="1"):
        (tmp_path / "helper.py").write_text(f"def factor():\n    return {factor}\n")
        (tmp_path / "s.py").write_text(SCRIPT.replace(old, new) + ending)
        return subprocess.check_output([sys.executable, "-B", "s.py"], cwd=tmp_path)

    first = identity()
    assert identity("campaign = ", "COUNT = 5\ncampaign = ") == first
    assert first not in (identity("/ 1", "/ 2"), identity("[1.0]", "[0.5]"), identity(factor="0.5"))


@pytest.mark.slow
def test_a_sweep_in_a_notebook_resumes_and_then_sees_a_redefined_function(tmp_path):
    cells = """
again = lambda: instrusim.sweep(campaign, forecast=True, output="out")
first, second = again(), again()
share = lambda: 0.5
third = again()
assert (first.computed, second.computed, third.computed) == (1, 0, 1)
assert (third.table["error"] > first.table["error"]).all()
"""
    (tmp_path / "helper.py").write_text("factor = lambda: 1")
    subprocess.run([sys.executable, "-c", SCRIPT + cells], cwd=tmp_path, check=True)


@pytest.mark.usefixtures("blank_figures")
def test_a_campaign_without_a_seed_resumes_with_the_one_it_drew(file, tmp_path):
    file.write_text(file.read_text().replace("seed = 1\n", ""))
    assert [json_of("sweep", file, "-o", tmp_path / "out")["computed"] for _ in range(2)] == [1, 0]


def test_two_sweeps_cannot_share_a_folder(tmp_path):
    with store.locked_store(tmp_path), pytest.raises(InputError, match="in use by another sweep"):
        sweep(campaign(), output=tmp_path)
    with FileLock(tmp_path / ".lock", timeout=0) as lock:
        assert lock.is_locked


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2.5,true", [1, 2.5, True]),
        ("[1,2],[3,4]", [[1, 2], [3, 4]]),
        ("\"a,b\",15', 20'", ["a,b", "15'", "20'"]),
        ("../a.txt,../b.txt", ["../a.txt", "../b.txt"]),
        ("2..5", [2, 3, 4, 5]),
        ("0 deg..1440 arcmin", [f"{n} deg" for n in range(25)]),
    ],
)
def test_values_on_the_command_line(text, values):
    assert parse_values(text, "key") == values
