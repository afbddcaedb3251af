"""Files that earlier releases stored, which every later one must open whole."""

import json
import shutil
import tarfile

import h5py
import numpy as np
import pytest
import sacc
from astropy.io import fits
from astropy.table import Table
from helpers import ROOT

import instrusim
from instrusim import Campaign, InputError, InstrusimWarning, sweep
from instrusim.sweeps.store import Store

V1 = ROOT / "tests" / "formats" / "v1"
PRINTED = json.loads((V1 / "printed.json").read_text())
POWER, ERROR = ([band[name] for band in PRINTED["bands"]] for name in ("power", "error"))
CAMPAIGN = Campaign.load(V1 / "campaign.toml")
pytestmark = pytest.mark.filterwarnings("ignore:.*Each channel is 32% wide")


def test_band_powers():
    result = instrusim.read(V1 / "bandpowers.h5")
    assert list(result.power) == POWER
    np.testing.assert_allclose(result.expected, [band["expected"] for band in PRINTED["bands"]], rtol=1e-12)
    assert (result.diagnostics, result.provenance["seed"]) == (PRINTED["diagnostics"], PRINTED["seed"])
    assert list(Table.read(V1 / "bandpowers.ecsv")["power"]) == POWER
    assert list(sacc.Sacc.load_fits(str(V1 / "bandpowers.sacc")).mean) == POWER


@pytest.mark.parametrize("name", ["visibilities.h5", "raw.h5", "raw.uvh5", "raw.uvfits"])
def test_visibilities_give_the_band_powers_that_they_gave(name):
    np.testing.assert_array_less(np.abs(CAMPAIGN.estimate(V1 / name).power - POWER), 0.02 * np.array(ERROR))


def test_a_source_catalogue_is_projected_out_as_its_places_are():
    table = Table.read(V1 / "sources.ecsv")
    places = np.column_stack([table[name].quantity for name in ("east", "north")])
    listed, stored = (
        CAMPAIGN.changed({"strategy.fields": 1, "nuisances": [{"type": "known-sources", **keys}]}).forecast()
        for keys in ({"offsets": places}, {"file": V1 / "sources.ecsv"})
    )
    np.testing.assert_allclose(stored.error, listed.error, rtol=1e-9)


def test_a_sweeps_tasks_and_seed(tmp_path):
    folder = shutil.copytree(V1 / "sweep", tmp_path / "sweep")
    (task,) = (folder / "tasks").iterdir()
    assert [band["power"] for band in Store(folder).finished(task.stem)["bands"]] == pytest.approx(POWER)
    unseeded = Campaign(instrument=CAMPAIGN.instrument, strategy=CAMPAIGN.strategy, bands=CAMPAIGN.bands)
    assert sweep(unseeded, output=folder).table["seed"][0] == PRINTED["seed"]


def test_tables_and_maps_name_their_format():
    assert {Table.read(file).meta["format"] for file in V1.rglob("*.ecsv")} == {
        f"instrusim-{name}"
        for name in ("band-table", "sources", "search", "comparison", "sweep-summary", "sweep-statistics")
    }
    with fits.open(V1 / "maps.fits.gz") as maps:
        assert (maps[0].header["FORMATV"], maps["WIENER_T"].header["BUNIT"]) == (1, "uK")


def test_band_powers_of_version_2():
    folder = V1.parent / "v2"
    result, table = instrusim.read(folder / "bandpowers.h5"), Table.read(folder / "bandpowers.ecsv")
    stored = sacc.Sacc.load_fits(str(folder / "bandpowers.sacc"))
    assert (table.meta["format_version"], stored.metadata["formatv"]) == (2, 2)
    assert result.pte == pytest.approx(table.meta["pte"])
    for name in ("lower", "upper", "limit"):
        np.testing.assert_allclose(getattr(result, name), table[name])
        np.testing.assert_allclose(stored.get_tag(name), table[name])


def test_band_powers_of_version_3():
    """They are of a sky four times as bright as the fiducial one, so they have all three covariances."""
    folder = V1.parent / "v3"
    result, stored = instrusim.read(folder / "bandpowers.h5"), sacc.Sacc.load_fits(str(folder / "bandpowers.sacc"))
    assert stored.metadata["formatv"] == 3
    np.testing.assert_allclose(result.fit_covariance, stored.covariance.dense)
    assert (np.diag(result.smooth_covariance) > 4 * np.diag(result.fiducial_covariance)).all()


def test_band_powers_with_only_the_covariance_at_the_estimate_say_that_fits_are_biased(tmp_path):
    instrusim.write(instrusim.read(V1 / "bandpowers.h5"), tmp_path / "again.h5")
    for file in (V1 / "bandpowers.h5", tmp_path / "again.h5"):
        result = instrusim.read(file)
        assert "Estimate them again" in str(result)
        with pytest.warns(InstrusimWarning, match="only the covariance at the estimates"):
            instrusim.write(result, tmp_path / "old.sacc")


@pytest.mark.parametrize("name", ["visibilities.h5", "raw.h5"])
def test_visibilities_of_version_2(name):
    """Unlike dishes on the ground, with one hand each and a top-hat channel. The power is that of the run itself."""
    folder = V1.parent / "v2"
    found = Campaign.load(folder / "real.toml").estimate(folder / name)
    assert abs(found.power[0] - 2797.6) < 0.01 * found.error[0]


def unpacked(sample, folder):
    """A Measurement Set is stored as an archive."""
    if sample.suffix != ".gz":
        return sample
    with tarfile.open(sample) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(folder)
    return folder / sample.name.removesuffix(".tar.gz")


@pytest.mark.parametrize("sample", ["real.ms.tar.gz", "real.uvfits"])
def test_measurement_sets_and_uvfits_of_version_3(tmp_path, sample):
    """They were written from the campaign of version 2's samples."""
    folder = V1.parent / "v2"
    found, wanted = (
        instrusim.read(unpacked(V1.parent / "v3" / sample, tmp_path)),
        instrusim.read(folder / "real.uvfits"),
    )
    for ours, theirs in zip(found.groups, wanted.groups, strict=True):
        np.testing.assert_allclose(ours.response.uv, theirs.response.uv, atol=1e-3)
        np.testing.assert_allclose(ours.weight, theirs.weight, rtol=1e-5)
        np.testing.assert_allclose(ours.data, theirs.data, atol=1e-5)


@pytest.mark.parametrize(
    ("sample", "twin"), [("raw.ms.tar.gz", "raw.uvh5"), ("real.ms.tar.gz", "raw.h5"), ("real.uvfits", "raw.h5")]
)
def test_measurement_sets_and_uvfits_of_version_2(tmp_path, sample, twin):
    folder = V1.parent / "v2"
    campaign = Campaign.load(folder / "real.toml") if sample.startswith("real") else CAMPAIGN
    campaign = campaign.changed({"bands.spectra": ["TT", "EE"]})
    found, wanted = campaign.estimate(unpacked(folder / sample, tmp_path)), campaign.estimate(folder / twin)
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.01 * wanted.error)
    np.testing.assert_allclose(found.error, wanted.error, rtol=0.005)


def test_a_later_version_is_refused_by_name(tmp_path):
    with h5py.File(shutil.copy(V1 / "bandpowers.h5", tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99"):
        instrusim.read(tmp_path / "bandpowers.h5")
