"""Full disks, killed jobs, users' own files, and text in tables."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from attrs import frozen
from helpers import ROOT, command, json_of, small
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import instrusim
from instrusim import Campaign, InputError, InstrusimWarning
from instrusim.campaign.authorship import written_as
from instrusim.estimators.quadratic import QuadraticEstimator
from instrusim.io.ecsv import write_table
from instrusim.io.hdf5 import VISIBILITIES, creating, put
from instrusim.running.atomic import atomic, staged
from instrusim.sweeps.results import tabulate
from instrusim.sweeps.store import Store

resource = pytest.importorskip("resource")
FIRST_RELEASE = ROOT / "tests" / "formats" / "v1"
LONG = "x" * 300


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    place = tmp_path_factory.mktemp("finished")
    (place / "c.toml").write_text(small(fields=1, time="10 min", bands__spectra=["TT"]).to_toml())
    json_of("run", place / "c.toml", "-o", place / "out")
    return place


@pytest.fixture
def here(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def refusal(line):
    result = command(*line.split())
    assert result.exit_code == 2, result.stderr
    return result.stderr


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    "line",
    [
        "observe c.toml -o new/a.h5",
        "observe c.toml --raw -o new/a.h5",
        "observe c.toml -o new/a.uvh5",
        "observe c.toml -o new/a.uvfits",
        "export out/bandpowers.h5 -o new/a.sacc",
        "export out/bandpowers.h5 -o new/a.ecsv",
        "maps c.toml out/visibilities.h5 -o new/a.fits",
    ],
)
def test_a_write_that_fails_leaves_a_message_and_the_earlier_file(here, line):
    json_of(*line.split())
    before = contents(here / "new")
    (size,) = map(len, before.values())
    for limit in (size // 3, size - 100):
        with files_limited_to(limit):
            message = refusal(line)
        assert "cannot be written to" in message.splitlines()[-1]
        assert contents(here / "new") == before


def test_hdf5_survives_a_failure_at_any_size(tmp_path):
    def write():
        with creating(tmp_path / "a.h5", VISIBILITIES, {}) as file:
            for number in range(5):
                put(file, f"plain{number}", np.arange(500.0))
                put(file, f"packed{number}", np.arange(500.0), compression="gzip")

    write()
    for limit in range(100, (tmp_path / "a.h5").stat().st_size, 997):
        with files_limited_to(limit), pytest.raises(InputError, match=os.strerror(errno.EFBIG)):
            write()


@pytest.mark.parametrize("name", ["power", "covariance"])
def test_a_flipped_bit_in_stored_band_powers_is_noticed(here, name):
    file = here / "out" / "bandpowers.h5"
    content = bytearray(file.read_bytes())
    content[content.index(getattr(instrusim.read(file), name).tobytes()) + 6] ^= 1
    file.write_bytes(content)
    with pytest.raises(InputError, match="is damaged"):
        instrusim.read(file)


def test_ctrl_c_while_hdf5_is_written_leaves_nothing(tmp_path):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), creating(tmp_path / "a.h5", VISIBILITIES, {}):
            signal.raise_signal(signal.SIGINT)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_scratch_of_a_killed_job_is_cleared_and_that_of_a_live_one_is_not(tmp_path):
    def write():
        with atomic(tmp_path / "a") as scratch:
            scratch.write_text("a")
        return len(list(tmp_path.glob(".partial-*")))

    script = (
        "import pathlib, sys\nfrom instrusim.running.atomic import staged\n"
        "with staged(pathlib.Path(sys.argv[1])):\n    print(flush=True)\n    input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as job:
        job.stdout.readline()
        assert write() == 1
        job.kill()
    assert write() == 0
    with staged(tmp_path):
        assert write() == 1


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("forecast c.toml -o mine", "report.html spectra.png bandpowers.ecsv bandpowers.h5 campaign.toml"),
        ("run c.toml -o mine", "maps.fits visibilities.h5"),
        ("estimate c.toml out/visibilities.h5 -o mine", "maps.fits"),
        ("optimize c.toml -o mine", "best.toml objective.ecsv objective.png"),
        ("sweep c.toml -o mine", "summary.ecsv statistics.ecsv summary.png sweep.json"),
        ("reproduce fig1 -o mine", "fig1.ecsv fig1.png"),
        ("observe c.toml -o mine/{}", "a.h5 a.uvh5 a.uvfits"),
        ("maps c.toml -o mine/{}", "a.fits"),
        ("sources c.toml -o mine/{}", "a.ecsv"),
        ("export out/bandpowers.h5 -o mine/{}", "a.sacc a.ecsv a.fits a.h5"),
    ],
)
def test_a_users_own_file_is_kept(here, line, names):
    writers = {
        ".png": Figure(figsize=(1, 1)).savefig,
        ".ecsv": Table({"a": [1]}).write,
        ".fits": fits.PrimaryHDU().writeto,
    }
    (here / "mine").mkdir()
    for name in names.split():
        file = here / "mine" / name
        if file.suffix in writers:
            writers[file.suffix](file)
        else:
            file.write_text("mine = 1\n")
        before = contents(here)
        assert f"{name}: would be overwritten" in refusal(line.format(name))
        assert contents(here) == before
        file.unlink()


@pytest.mark.parametrize("name", ["campaign.toml", "report.html"])
def test_an_edited_result_is_kept(here, name):
    file = here / "out" / name
    original = file.read_bytes()
    for edited in (original + b"# a note\n", original.replace(b"seed = 1", b"seed = 2")):
        file.write_bytes(edited)
        assert "edited" in refusal("run c.toml -o out")


@pytest.mark.usefixtures("blank_figures")
def test_a_stored_campaign_is_replaced_only_by_its_own_repeat(here):
    before = contents(here)
    assert "is the campaign of this job" in refusal("run out/campaign.toml --set seed=5 -o out")
    with pytest.raises(InputError, match="is the campaign of this job"):
        Campaign.load("out/campaign.toml").run("out", seed=5)
    assert contents(here) == before
    assert json_of("run", "out/campaign.toml", "-o", "out")["seed"] == 1


@pytest.mark.usefixtures("blank_figures")
def test_a_search_replaces_its_winner_unless_it_starts_from_it(here):
    for _ in range(2):
        json_of("optimize", "c.toml", "--vary", "fields=1,2", "-o", "best")
    assert "is an input" in refusal("optimize best/best.toml -o best")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sources c.toml -o out/bandpowers.ecsv", "would be lost"),
        ("export out/bandpowers.h5 -o out/maps.fits", "would be lost"),
        ("export out/bandpowers.h5 -o out/bandpowers.h5", "is an input"),
        ("sources c.toml -o out", "is a folder"),
        ("run c.toml -o c.toml", "not a folder"),
        ("new a.toml -o b.toml", "Give one"),
        ("show out", "is a folder"),
        ("plan c.toml --sigma 1e300", "sigma = 1e+300"),
        ("sweep c.toml --vary seed=1..99999999", "shorter"),
        ("sweep c.toml --vary seed=2020-01-01..2021-01-01", "two numbers"),
        ("optimize c.toml --exhaustive --vary fields=1..9999 --vary sky.x=1..9999", "99,980,001 settings"),
        ("optimize c.toml --exhaustive --vary nothing=1..99999", "not a known key"),
        *(
            (f"{start} {LONG}", "too long")
            for start in ("run", "show", "new", "check", "run c.toml -o", "reproduce -o")
        ),
    ],
    ids=lambda text: text[:40],
)
def test_bad_paths_and_options_are_refused_and_change_nothing(here, line, words):
    before = contents(here)
    assert words in refusal(line)
    assert contents(here) == before


def test_the_first_releases_results_are_known_as_ours(tmp_path):
    for file in FIRST_RELEASE.rglob("*.*"):
        if file.suffix not in (".gz", ".toml") and file.name != "printed.json":
            assert written_as(file), file

    shutil.copy(FIRST_RELEASE / "bandpowers.h5", tmp_path)
    heading = "# Resolved by instrusim 0.1.0. `instrusim run` on this file repeats the job.\n"
    text = heading + instrusim.read(tmp_path / "bandpowers.h5").provenance["campaign"]
    for content, ours in ((text, True), (text.replace("seed = ", "seed = 1"), False)):
        (tmp_path / "campaign.toml").write_text(content, "utf-8")
        assert bool(written_as(tmp_path / "campaign.toml")) == ours


@frozen(kw_only=True)
class FromAScript(QuadraticEstimator):
    pass


@pytest.mark.usefixtures("blank_figures")
def test_a_campaign_with_a_class_from_a_script_says_what_it_needs(here):
    result = Campaign.load("c.toml").changed({"estimator": FromAScript()}).forecast("own")
    text = (here / "own" / "campaign.toml").read_text("utf-8")
    assert 'Campaign.load("campaign.toml", {"estimator.type": FromAScript})' in text
    assert "repeats the job" not in text
    assert "a class from a script" in refusal("forecast own/campaign.toml")
    again = Campaign.load("own/campaign.toml", {"estimator.type": FromAScript}).forecast()
    np.testing.assert_allclose(again.error, result.error)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.lists(st.text(st.sampled_from("a1 #=+-@,\"'\\\n\r\t\x0b\x85\u2028é"), max_size=5), min_size=1, max_size=3))
@example(["a\n#b", "=1+1", ""])
def test_text_in_a_table_reads_back_and_is_no_formula(tmp_path_factory, texts):
    file = tmp_path_factory.getbasetemp() / "text.ecsv"
    write_table(Table({"text": texts, "number": range(len(texts))}), file, "instrusim-test", 1)
    assert Table.read(file)["text"].tolist() == texts
    assert not any(line.startswith(("=", '"=')) for line in file.read_text("utf-8").splitlines())


@pytest.mark.usefixtures("blank_figures")
def test_a_sweep_keeps_a_name_that_looks_like_a_quantity(here):
    json_of("sweep", "c.toml", "--forecast", "--vary", 'instrument.name="7 m","13 m"', "-o", "names")
    assert set(Table.read("names/summary.ecsv")["instrument.name"]) == {"7 m", "13 m"}


def test_a_stored_task_with_a_key_missing_is_named(tmp_path):
    (original,) = (FIRST_RELEASE / "sweep" / "tasks").iterdir()
    assert Store(FIRST_RELEASE / "sweep").finished(original.stem, fitted=True)
    (tmp_path / "tasks").mkdir()
    for key in ("format_version", "seed", "bands", "converged", "warnings", "power", "error", "spectrum"):
        task = json.loads(original.read_text())
        del (task if key in task else task["bands"][-1])[key]
        (tmp_path / "tasks" / "a.json").write_text(json.dumps(task))
        with pytest.raises(InputError, match=rf'a\.json: is damaged: "{key}"'):
            Store(tmp_path).finished("a", fitted=True)


def test_coverage_counts_the_realizations_that_have_intervals():
    band = {"spectrum": "TT", "ell_min": 1, "ell_max": 3, "ell_eff": 2, "power": 9.0, "error": 1.0, "expected": 10.0}
    old = {"seed": 1, "converged": True, "bands": [band]}
    new = [
        old | {"pte": 0.5, "bands": [band | {"lower": lower, "upper": upper, "limit": limit}]}
        for lower, upper, limit in [(9, 10, 12), (11, 12, 13), (7, 9, 11), (5, 7, 8)]
    ]
    with pytest.warns(InstrusimWarning, match="1 of 5 tasks have no intervals"):
        table, statistics = tabulate([{}], [(0, index, task) for index, task in enumerate([old, *new])])
    assert (statistics["coverage"][0], statistics["limit_coverage"][0]) == pytest.approx((1 / 4, 3 / 4))
    assert [table[name].unit for name in ("lower", "upper", "limit", "pte")] == ["uK2", "uK2", "uK2", None]
    np.testing.assert_array_equal(table["pte"], [np.nan, 0.5, 0.5, 0.5, 0.5])


def test_show_describes_each_kind_of_file(here):
    (here / "pair.toml").write_text(json_of("show", "amiba")["entries"][0]["text"], "utf-8")
    (here / "list.txt").write_text("east north\n0 0\n")
    for name, words in {
        "pair.toml": "Instrument",
        "c.toml": "single-pointing",
        "list.txt": "text, with 2 lines",
        "out/bandpowers.ecsv": "3 rows of spectrum",
        "out/maps.fits": "WIENER_T: an image",
    }.items():
        assert words in json_of("show", name)["entries"][0]["summary"]


@pytest.mark.slow
def test_a_closed_pipe_is_no_traceback():
    read, write = os.pipe()
    os.close(read)
    program = [sys.executable, "-c", "from instrusim.cli import main; main()", "--version"]
    ended = subprocess.run(program, stdout=write, stderr=subprocess.PIPE, check=False)
    os.close(write)
    assert ended.returncode in (1, 141)
    assert not ended.stderr


def test_the_second_version_of_a_sweeps_tables():
    folder = FIRST_RELEASE.with_name("v2") / "sweep"
    rows, statistics = (Table.read(folder / name) for name in ("summary.ecsv", "statistics.ecsv"))
    assert rows.meta["format_version"] == statistics.meta["format_version"] == 2
    assert set(rows["instrument.name"]) == {"=a"}
    covered = (rows["lower"] <= rows["expected"]) & (rows["expected"] <= rows["upper"])
    np.testing.assert_allclose(statistics["coverage"], covered.reshape(-1, len(statistics)).mean(axis=0))
