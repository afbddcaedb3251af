"""The commands, their files, and what they say to bad input."""

import json
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest
from astropy.table import Table
from helpers import command, json_of, small

import instrusim
from instrusim import Campaign, Instrument
from instrusim.campaign import outputs
from instrusim.campaign.campaign import bundled_campaigns

HOSTILE = '<script>alert("x")</script> & {{ 7 * 7 }} $\\frac$'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("run")
    (place / "c.toml").write_text(
        small(description=HOSTILE, instrument__name=HOSTILE).to_toml().replace("seed = 1\n", "")
    )
    (place / "printed.json").write_text(json.dumps(json_of("run", place / "c.toml", "-o", place / "out")))
    return place


def test_run_writes_its_files_and_repeats_from_the_resolved_campaign(folder):
    names = {
        "bandpowers.ecsv",
        "bandpowers.h5",
        "visibilities.h5",
        "spectra.png",
        "report.html",
        "campaign.toml",
        "maps.fits",
    }
    assert {file.name for file in (folder / "out").iterdir()} == names
    printed = json.loads((folder / "printed.json").read_text())
    assert list(printed["bands"][0]) == [
        "spectrum",
        "ell_min",
        "ell_max",
        "ell_eff",
        "power",
        "error",
        "expected",
        "lower",
        "upper",
        "limit",
    ]
    assert Campaign.load(folder / "out" / "campaign.toml").run().to_dict() == printed
    assert instrusim.read(folder / "out" / "bandpowers.h5").to_dict() == printed
    assert list(Table.read(folder / "out" / "bandpowers.ecsv")["power"]) == [band["power"] for band in printed["bands"]]


def test_estimate_on_the_stored_visibilities_gives_the_run(folder):
    found = json_of("estimate", folder / "c.toml", folder / "out" / "visibilities.h5")
    np.testing.assert_allclose(
        found["covariance"], json.loads((folder / "printed.json").read_text())["covariance"], rtol=1e-9
    )


def test_hdf5_files_carry_their_version_units_and_origin(folder):
    with h5py.File(folder / "out" / "visibilities.h5") as file:
        assert {"format", "format_version", "package_version", "campaign", "seed"} <= set(file.attrs)
        assert file["groups/0/data"].attrs["unit"] == "Jy"


def test_the_report_is_self_contained_and_keeps_users_text_as_text(folder):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append(tag)
            links.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            words.append(data)

    tags, links, words = [], [], []
    Page().feed((folder / "out" / "report.html").read_text("utf-8"))
    assert HOSTILE in words
    assert "script" not in tags
    assert tags.count("img") == 8
    assert all(link.startswith(("data:image/png", "#")) for link in links)


def test_a_forecast_has_no_power_and_writes_a_report(tmp_path):
    assert "power" not in json_of("forecast", "amiba-single", "-o", tmp_path)["bands"][0]
    assert "<h1>Forecast" in (tmp_path / "report.html").read_text("utf-8")


def test_set_reaches_into_a_named_instrument():
    plain, cold = (
        json_of("forecast", "amiba-single", *more)
        for more in ([], ["--set", "instrument.correlator.system_temperature=35 K"])
    )
    assert cold["bands"][-1]["error"] < 0.6 * plain["bands"][-1]["error"]


def test_paths_are_relative_to_the_file_that_names_them(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "places.txt").write_text("0,0\n0.7,0\n")
    shown = json_of("show", "amiba")["entries"][0]["text"]
    (tmp_path / "parts" / "mine.toml").write_text(
        shown.replace('type = "hexagonal"\nrings = 1\nspacing = "65 cm"', 'type = "positions"\nfile = "places.txt"')
    )
    (tmp_path / "c.toml").write_text('instrument = "parts/mine.toml"')
    assert len(Campaign.load(tmp_path / "c.toml").instrument.array.positions) == 2


BAD = {
    "strategy.feilds=3": 'strategy.feilds is not a known key. Did you mean "fields"?',
    "strategy.spacing=15": 'strategy.spacing is 15, which has no unit. Write an angle, such as "15 arcmin".',
    "strategy.spacing=15 m": "which is not an angle",
    "strategy.time_per_field=-3 h": "must be above zero",
    "strategy.time_per_field=nan h": "not finite",
    "strategy.fields=2.5": "Write a whole number",
    "strategy.type=mosiac": 'Did you mean "mosaic"?',
    "instrument.array.spacing=50 cm": "overlap",
    "instrument=amoeba": 'Did you mean "amiba"?',
    "sky.spectrum={ell=[2,7000],TT=1,EE=1,TE=2}": "TE² > TT·EE",
    "sky.spectrum=nowhere.txt": "there is no file",
    "bands.u_edges=[300,200]": "rising order",
    "bands.u_edges=[100,700,900]": "cannot see",
    'instrument.correlator.stokes=["T"]': "asks for EE, but the correlator records only T",
    "strategy.rings=100000": "GB of memory",
    "strategy.centres=[['0 deg','100 deg']]": "beyond 90°",
    'instrument.correlator.band=["85 MHz","105 MHz"]': "wavelengths across",
    'sky.components=[{type="point-sources",offsets=[["0 deg","0 deg"]],fluxes=["1e19 Jy"]}]': "times their noise",
    "seed=-1": "at least 0",
    "strategy": "KEY=VALUE",
}


@pytest.mark.parametrize("setting", BAD)
def test_bad_input_is_named_and_leaves_earlier_results_alone(folder, setting):
    before = {file: file.read_bytes() for file in (folder / "out").iterdir()}
    result = command("run", "amiba-hex-19", "--set", setting, "-o", folder / "out")
    assert (result.exit_code, result.stdout) == (2, "")
    assert BAD[setting] in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert {file: file.read_bytes() for file in (folder / "out").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("forecast amiba-single -o out", "would replace only some"),
        ("estimate amiba-single other.h5 -o out", "would replace only some"),
        ("observe amiba-single -o out/bandpowers.h5", "would be lost"),
        ("export out/bandpowers.h5 -o out/visibilities.h5", "would be lost"),
        ("maps amiba-single --set sky.map=out/maps.fits -o out/maps.fits", "is an input"),
        ("run amiba-single --set sky.map=out/maps.fits -o out", "is an input"),
        ("sources out/campaign.toml -o out/campaign.toml", "is an input"),
    ],
)
def test_an_output_destroys_no_input_and_no_other_kind_of_result(folder, monkeypatch, arguments, reason):
    monkeypatch.chdir(folder)
    before = {file: file.read_bytes() for file in (folder / "out").iterdir()}
    result = command(*arguments.split())
    assert result.exit_code == 2
    assert reason in result.stderr
    assert {file: file.read_bytes() for file in (folder / "out").iterdir()} == before


@pytest.mark.usefixtures("blank_figures")
def test_an_estimate_names_its_data_and_can_join_them_in_their_folder(folder, tmp_path):
    out = shutil.copytree(folder / "out", tmp_path / "out")
    json_of("estimate", out / "campaign.toml", out / "visibilities.h5", "-o", out)
    first, second = (out / "campaign.toml").read_text("utf-8").splitlines()[:2]
    assert "instrusim estimate" in first
    assert json.loads(second[1:]) == str((out / "visibilities.h5").resolve())


@pytest.mark.parametrize("raw", [False, True])
def test_band_powers_of_stored_visibilities_without_noise_are_warned_of(tmp_path, raw):
    campaign = small(time="80 s", estimator={"type": "fast-unbiased", "mocks": 0})
    campaign.changed({"simulation.noise": "none"}).write_visibilities(tmp_path / "silent.h5", raw=raw)
    with pytest.warns(instrusim.InstrusimWarning, match="have no noise"):
        campaign.estimate(tmp_path / "silent.h5")


def test_a_job_too_large_for_memory_is_refused_with_its_size(tmp_path):
    result = command("run", "amiba-square-28", "--set", "estimator.solver=dense", "-o", tmp_path / "new")
    assert result.exit_code == 2
    assert "84,672 data would need about" in result.stderr
    assert not (tmp_path / "new").exists()


@pytest.mark.usefixtures("blank_figures")
def test_a_failure_while_writing_keeps_the_earlier_files(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    before = {file: file.read_bytes() for file in (folder / "out").iterdir()}
    monkeypatch.setattr(outputs, "report_page", full)
    result = command("run", folder / "c.toml", "-o", folder / "out")
    assert (result.exit_code, "No space left" in result.stderr) == (2, True)
    assert {file: file.read_bytes() for file in (folder / "out").iterdir()} == before


def test_list_show_and_new(tmp_path):
    assert json_of("new")["text"] == command("new").stdout
    assert {"amiba-13", "drift-scan", "known-sources", "cbi-turned-30"} < {
        entry["name"] for entry in json_of("list")["entries"]
    }
    assert "row_spacing: an angle (required)" in command("show", "drift-scan").stdout
    assert command("new", tmp_path / "mine.toml").exit_code == 0
    assert Campaign.load(tmp_path / "mine.toml").strategy.rings == 1
    assert command("new", tmp_path / "mine.toml").exit_code == 2


@pytest.mark.parametrize("name", bundled_campaigns())
def test_bundled_campaigns_survive_toml(tmp_path, name):
    campaign = Campaign.load(name)
    (tmp_path / "c.toml").write_text(campaign.to_toml(), "utf-8")
    assert Campaign.load(tmp_path / "c.toml") == campaign


def test_help_imports_no_heavy_library():
    code = "import sys, instrusim.cli; print([m for m in ('numpy', 'astropy', 'scipy', 'h5py') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_instruments_and_results_display_and_draw_on_given_axes(folder):
    from matplotlib.figure import Figure

    result, instrument = instrusim.read(folder / "out" / "bandpowers.h5"), Campaign.load(folder / "c.toml").instrument
    assert "18.6′" in repr(Instrument.load("amiba"))
    assert "<script>" not in instrument._repr_html_()
    assert result._repr_html_().count("<tr>") == len(result) + 1
    for thing, count in ((result, 3), (instrument, 4)):
        axes = Figure().subplots(1, count)
        assert thing.plot(axes) is axes[0].figure
        assert all(each.has_data() for each in axes)
