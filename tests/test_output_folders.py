"""A folder never mixes the results of two campaigns, and a figure is replaced only if it is instrusim's."""

import base64
import os
import shutil
import struct
import zlib

import pytest
from helpers import ROOT, command, json_of, small, with_slow
from matplotlib.figure import Figure
from PIL import Image, PngImagePlugin

from instrusim import Campaign, InputError
from instrusim.campaign.authorship import FIGURE, signed_png, written_as
from instrusim.figures.style import png

pytestmark = pytest.mark.usefixtures("blank_figures")
# Each adds this file to the folder of a run.
LATER_JOBS = {
    "null-time.ecsv": "null c.toml -o out",
    "budget.ecsv": "budget c.toml --realizations 4 -o out",
    "gaussianity.ecsv": "gaussianity c.toml --mocks 30 -o out",
    "cobaya.yaml": "export out/bandpowers.h5 --cobaya -o out",
    "bandpowers.sacc": "export out/bandpowers.h5 -o out/bandpowers.sacc",
    "sources.ecsv": "sources c.toml -o out/sources.ecsv",
}
CHECKS = list(LATER_JOBS.values())[:3]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    place = tmp_path_factory.mktemp("finished")
    keys = {"bands": {"spectra": ["TT"], "u_edges": [10, 640]}, "effects": [{"type": "gain-errors", "amplitude": 0.01}]}
    (place / "c.toml").write_text(small(fields=2, time="10 min", **keys).to_toml())
    json_of("run", place / "c.toml", "-o", place / "out")
    return place


@pytest.fixture
def here(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def refusal(line, folder):
    before = {file: file.read_bytes() for file in folder.rglob("*.*")}
    result = command(*line.split())
    assert result.exit_code == 2, result.stderr
    assert {file: file.read_bytes() for file in folder.rglob("*.*")} == before
    return result.stderr


@pytest.mark.parametrize("name", with_slow(LATER_JOBS, "gaussianity.ecsv"))
def test_what_was_made_from_a_run_stays_only_beside_its_repeat(here, name):
    json_of(*LATER_JOBS[name].split())
    changes = ["strategy.fields=3", "bands.u_edges=[10,300,640]"]
    for change in changes if name == "budget.ecsv" else [*changes, "seed=2"]:
        assert name in refusal(f"run c.toml --set {change} -o out", here)
    json_of("run", "c.toml", "-o", "out")


def test_a_budget_holds_for_any_job_and_seed_of_its_campaign(here):
    for line in (
        "forecast c.toml -o plan",
        "budget c.toml --realizations 4 -o plan",
        "run c.toml -o plan",
        "run c.toml --set seed=2 -o plan",
    ):
        json_of(*line.split())
    assert (here / "plan" / "budget.ecsv").is_file()


@pytest.mark.parametrize("line", with_slow(CHECKS, CHECKS[-1]))
def test_a_check_joins_only_the_results_of_its_campaign(here, line):
    other = f"{line} --set strategy.fields=3"
    assert "of another campaign" in refusal(other, here)
    shutil.rmtree("out")
    json_of(*other.split())
    for job in ("run c.toml -o out", "forecast c.toml -o out", "null c.toml --split channels -o out"):
        assert "of another campaign" in refusal(job, here)
    json_of(*line.split())
    json_of("forecast", "c.toml", "-o", "out")


def test_an_estimate_is_a_repeat_only_on_the_same_unchanged_files(here):
    data = shutil.copy("out/visibilities.h5", "a.h5")
    line = "estimate c.toml a.h5 -o fit"
    for each in (line, "export fit/bandpowers.h5 --cobaya -o fit", line):
        json_of(*each.split())
    assert "cobaya.yaml" in refusal("estimate c.toml out/visibilities.h5 -o fit", here)
    with pytest.raises(InputError, match=r"cobaya\.yaml"):
        Campaign.load("c.toml").estimate(Campaign.load("c.toml").observe(seed=5), output="fit")
    json_of("observe", "c.toml", "--set", "seed=2", "-o", data)
    assert "cobaya.yaml" in refusal(line, here)


def test_a_likelihood_goes_beside_neither_other_band_powers_nor_their_chains(here):
    json_of("run", "c.toml", "--set", "seed=2", "-o", "other")
    assert "bandpowers.h5, of another job" in refusal("export other/bandpowers.h5 --cobaya -o out", here)
    for run in ("other", "out"):
        json_of("export", f"{run}/bandpowers.h5", "--cobaya", "-o", "cobaya")
    (here / "cobaya" / "chains").mkdir()
    (here / "cobaya" / "chains" / "instrusim.1.txt").write_text("# weight minuslogpost\n")
    assert "chains, of other band powers" in refusal("export other/bandpowers.h5 --cobaya -o cobaya", here)
    json_of("export", "out/bandpowers.h5", "--cobaya", "-o", "cobaya")


def test_a_search_of_layouts_leaves_a_search_of_keys_whole(here):
    json_of("optimize", "c.toml", "--vary", "fields=1,2", "-o", "best")
    assert "objective.ecsv, of a search of keys" in refusal("optimize c.toml --layout -o best", here)


def test_a_copy_under_another_name_stops_no_job(here):
    shutil.copy("out/bandpowers.h5", "out/first.h5")
    json_of("run", "c.toml", "--set", "seed=2", "-o", "out")


def test_a_figure_that_a_user_saved_or_edited_is_kept(here):
    file = here / "out" / "spectra.png"
    with Image.open(file) as image:
        edited, notes = image.rotate(180), PngImagePlugin.PngInfo()
        for key in ("Source", "Checksum"):
            notes.add_text(key, image.text[key])
    for save in (
        lambda: edited.save(file, pnginfo=notes),
        lambda: Figure().savefig(file, pil_kwargs={"compress_level": 3}),
        lambda: Figure().savefig(file, metadata={"Source": "instrusim, redrawn"}),
    ):
        save()
        assert "spectra.png: would be overwritten" in refusal("run c.toml -o out", here)


def test_the_figures_of_earlier_releases_are_known_as_ours(tmp_path):
    image, mark = png(Figure()), b"tEXtSource\0instrusim"
    second = image[:33] + struct.pack(">I", 16) + mark + struct.pack(">I", zlib.crc32(mark)) + image[33:]
    for content, form in ((signed_png(image), FIGURE), (second, FIGURE), (image, None)):
        for name in ("spectra.png", "objective.png"):
            (tmp_path / name).write_bytes(content)
            assert written_as(tmp_path / name) == form

    (tmp_path / "report.html").write_bytes(b'<img src="data:image/png;base64,%s">' % base64.b64encode(image))
    table = shutil.copy(ROOT / "tests" / "formats" / "v1" / "objective.ecsv", tmp_path)
    assert written_as(tmp_path / "spectra.png") == written_as(tmp_path / "objective.png") == FIGURE
    os.utime(table, (0, 0))
    assert written_as(tmp_path / "objective.png") is None
