"""instrusim's own files of visibilities: averaged, damaged, and read with another instrument."""

import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from astropy.io import fits
from attrs import evolve
from helpers import ROOT, SINGLE, small
from hypothesis import given, settings
from hypothesis import strategies as st
from pyuvdata import UVData

import instrusim
from instrusim import Campaign, InputError, InstrusimWarning
from instrusim.io.files import describe
from instrusim.io.uvdata.common import UNCHECKED, pyuvdata_offline
from instrusim.io.uvdata.writer import _unpadded_names
from instrusim.response.mixture import Binning

FORMATS = ROOT / "tests" / "formats"
STORED = Campaign.load(FORMATS / "v1" / "campaign.toml")


def rewritten(path, target, change):
    with pyuvdata_offline(path), _unpadded_names():
        file = UVData.from_file(str(path), **UNCHECKED)
        change(file)
        getattr(file, f"write_{target.suffix[1:]}")(str(target), **UNCHECKED)
    return target


def assert_same(found, wanted, share=0.002):
    np.testing.assert_array_less(np.abs(found.power - wanted.power), share * wanted.error)
    np.testing.assert_allclose(found.error, wanted.error, rtol=share)


@pytest.mark.parametrize("name", ["raw.uvh5", "raw.uvfits"])
def test_version_2_gives_the_band_powers_of_version_1(name):
    assert_same(STORED.estimate(FORMATS / "v2" / name), STORED.estimate(FORMATS / "v1" / "raw.h5"))


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Four channels, and noise that differs between baselines. The platform is turned to two angles."""
    correlator = {"type": "dual-polarization", "band": ["93 GHz", "97 GHz"], "channels": 4, "accumulation": "10 h"}
    noise = {"noise": ["0.002 Jy", "0.004 Jy"], "noise_ell": [1000, 3000]}
    strategy = SINGLE | {"orientations": ["140 deg", "20 deg"], "centres": [["0 deg", "-60 deg"]]}
    campaign = small(strategy, fields=3, time="40 h", instrument__correlator=correlator | noise)
    path = tmp_path_factory.mktemp("raw") / "raw.uvh5"
    campaign.write_visibilities(path, raw=True)
    return campaign, path, campaign.estimate(path)


def total_weight(path):
    return sum(len(group.fields) * group.weight.sum() for group in instrusim.read(path).groups)


@pytest.mark.parametrize("suffix", ["uvh5", "uvfits"])
def test_averaging_in_time_changes_nothing(raw, tmp_path, suffix):
    campaign, path, wanted = raw
    averaged = rewritten(path, tmp_path / f"x.{suffix}", lambda file: file.downsample_in_time(n_times_to_avg=2))
    assert_same(campaign.estimate(averaged), wanted)


@pytest.mark.parametrize("summed", [False, True])
def test_averaging_in_frequency_is_the_binning_of_those_channels(raw, tmp_path, summed):
    campaign, path, _ = raw

    def average(file):
        file.frequency_average(2)
        if summed:  # as the option sum_nsample does, which pyuvdata 3.2.0 lacks
            file.nsample_array *= 2

    averaged = rewritten(path, tmp_path / "x.uvh5", average)
    assert total_weight(averaged) == pytest.approx(total_weight(path), rel=1e-6)
    whole = instrusim.read(path)
    (group,) = whole.groups
    cell, weight = np.arange(len(group.response)) // 2, group.weight.sum(axis=1)
    pairs = Binning(cell, weight / np.bincount(cell, weight)[cell], cell < 0, np.zeros((cell.max() + 1, 2)))
    assert_same(
        campaign.estimate(averaged), campaign.estimate(evolve(whole, groups=(group.binned(pairs.mixture),))), 0.02
    )


def test_an_averaged_channel_responds_as_the_mean_of_its_parts(raw, tmp_path):
    averaged = rewritten(raw[1], tmp_path / "x.uvh5", lambda file: file.frequency_average(3))
    kernels = instrusim.read(averaged).groups[0].response.kernels
    np.testing.assert_allclose(kernels.terms.frequency[:4], [93.5e9, 94.5e9, 95.5e9, 96.5e9])
    np.testing.assert_allclose(kernels.weight[:4], [1 / 3, 1 / 3, 1 / 3, 1])


def test_a_selection_is_as_good_as_flags(raw, tmp_path):
    campaign, path, _ = raw

    def flag(file):
        file.flag_array[:, :2] = True
        file.flag_array[file.ant_1_array == 0] = True

    def select(file):
        file.select(freq_chans=[2, 3], antenna_nums=range(1, 7), **UNCHECKED)

    selected, flagged = (rewritten(path, tmp_path / f"{each.__name__}.uvh5", each) for each in (select, flag))
    assert_same(campaign.estimate(selected), campaign.estimate(flagged))


def test_version_1_averaged_in_time_is_refused(tmp_path):
    source = FORMATS / "v1" / "raw.uvh5"
    with pyuvdata_offline(source):
        uvw = UVData.from_file(str(source), **UNCHECKED).uvw_array

    def average(file):
        file.downsample_in_time(n_times_to_avg=2)
        file.uvw_array = np.concatenate([uvw[:21], uvw[-21:]])

    with pytest.raises(InputError, match="resampling in time has spoiled"):
        STORED.estimate(rewritten(source, tmp_path / "x.uvh5", average))


def test_joined_runs_are_refused_with_the_key(tmp_path):
    def join(file):
        file.history += file.history.replace('"seed":5', '"seed":6')

    with pytest.raises(InputError, match=r"joins 2 files.*data\.noise"):
        STORED.estimate(rewritten(FORMATS / "v2" / "raw.uvh5", tmp_path / "x.uvh5", join))


def test_the_stored_noise_is_not_the_campaigns_unless_asked(raw):
    campaign, path, wanted = raw
    noisier = campaign.changed({"instrument.correlator.noise": ["0.004 Jy", "0.008 Jy"]})
    assert_same(noisier.estimate(path), wanted)
    ours = instrusim.read(path, noisier.instrument, instrusim.DataConventions(noise="correlator"))
    np.testing.assert_allclose(ours.groups[0].weight, instrusim.read(path).groups[0].weight / 4, rtol=1e-6)


@pytest.fixture(scope="module")
def two_instruments(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    ours = small(fields=3, bands__spectra=["TT"])
    theirs = ours.changed({"seed": 99, "instrument.dish.diameter": "0.3 m"})
    ours.write_visibilities(folder / "ours.h5")
    for suffix in ("h5", "uvh5", "uvfits"):
        theirs.write_visibilities(folder / f"theirs.{suffix}")
    return ours, theirs, folder


@pytest.mark.parametrize("suffix", ["h5", "uvh5", "uvfits"])
def test_a_stored_file_knows_its_dish(two_instruments, suffix):
    ours, theirs, folder = two_instruments
    path = folder / f"theirs.{suffix}"
    assert_same(ours.estimate(folder / "ours.h5", path), ours.estimate(ours.observe(), theirs.observe()))
    with pytest.warns(InstrusimWarning, match="another dish"):
        replaced = instrusim.read(path, ours.instrument)
    assert replaced.groups[0].response.kernels.dish == ours.instrument.dish
    with pytest.warns(InstrusimWarning) as heard:
        ours.changed({"data.dish": "campaign"}).estimate(path)
    assert "another dish" in str(heard[0].message)


@pytest.mark.parametrize("name", ["raw.h5", "raw.uvh5", "raw.uvfits"])
def test_files_of_version_1_know_their_dish_too(name):
    other = STORED.changed({"instrument.dish.diameter": "0.05 m"})
    assert_same(other.estimate(FORMATS / "v1" / name), STORED.estimate(FORMATS / "v1" / name))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sampled_from(["v1/raw.uvfits", "v2/raw.uvfits", "v2/raw.uvh5", "v1/raw.h5", "v1/visibilities.h5"]),
    st.floats(0, 1, exclude_max=True),
    st.booleans(),
)
def test_a_file_cut_anywhere_is_refused(folder, name, share, at_a_block):
    whole, path = (FORMATS / name).read_bytes(), folder / name[3:]
    size = int(share * len(whole))
    path.write_bytes(whole[: size - size % 2880 if at_a_block else size])
    with pytest.raises(InputError, match="damaged"):
        STORED.estimate(path)


@pytest.mark.parametrize(("name", "dataset"), [("x.uvh5", "Data/visdata"), ("x.h5", "fields/0/data"), ("x.uvfits", "")])
def test_one_wrong_bit_in_the_data_is_refused(tmp_path, name, dataset):
    path = tmp_path / name
    STORED.write_visibilities(path, raw=True)
    if dataset:
        with h5py.File(path) as file:
            start = file[dataset].id.get_chunk_info(0).byte_offset
    else:
        with fits.open(path) as hdus:
            start = hdus.fileinfo(0)["datLoc"] + 8 * hdus[0].header["PCOUNT"]
    content = bytearray(path.read_bytes())
    content[start + 4] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        STORED.estimate(path)


def test_a_damaged_index_of_chunks_is_refused(tmp_path):
    whole = (FORMATS / "v2" / "raw.uvh5").read_bytes()
    with h5py.File(FORMATS / "v2" / "raw.uvh5") as file:
        chunk = file["Data/visdata"].id.get_chunk_info(0)
    # In HDF5's B-tree, a chunk's size, its filters and four coordinates come before its address.
    size_at = whole.index(chunk.byte_offset.to_bytes(8, "little")) - 40
    assert whole[size_at : size_at + 4] == chunk.size.to_bytes(4, "little")
    (tmp_path / "x.uvh5").write_bytes(whole[:size_at] + bytes(4) + whole[size_at + 4 :])
    with pytest.raises(InputError, match="damaged"):
        instrusim.read(tmp_path / "x.uvh5")


def test_uvfits_saved_again_by_pyuvdata_has_no_stale_checksum(tmp_path):
    path = rewritten(FORMATS / "v2" / "raw.uvfits", tmp_path / "x.uvfits", lambda file: file.data_array.__imul__(2))
    whole = instrusim.read(FORMATS / "v2" / "raw.uvfits")
    np.testing.assert_allclose(instrusim.read(path).groups[0].data, 2 * whole.groups[0].data)


@pytest.mark.parametrize(
    ("name", "part", "spoil"),
    [
        ("raw.h5", "fields/0", None),
        ("raw.h5", "fields/0/visit", lambda values: values - 1),
        ("raw.h5", "fields/0/weight", lambda values: values[:-1]),
        ("visibilities.h5", "groups/0/response/terms/uv", lambda values: values * np.nan),
        ("visibilities.h5", "groups/0/fields", lambda values: values[:-1]),
        ("raw.uvh5", "Header/ant_1_array", lambda values: values + 50),
        ("raw.uvh5", "Header/freq_array", lambda values: 0 * values),
        ("raw.uvh5", "Data/flags", lambda values: values[:-1]),
        ("raw.uvh5", "Header/history", lambda text: np.bytes_(text.replace(b'"frames"', b'"fra'))),
        ("raw.uvh5", "Header/history", lambda text: np.bytes_(text[:200])),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(tmp_path, name, part, spoil):
    path = shutil.copyfile(FORMATS / "v1" / name, tmp_path / name)
    with h5py.File(path, "r+") as file:
        values = spoil(file[part][()]) if spoil else None
        del file[part]
        if spoil:
            file[part] = values
    with pytest.raises(InputError, match=f"{name}: "):
        STORED.estimate(path)


def test_a_dish_that_cannot_be_built_gives_way_to_the_campaigns_with_a_warning(tmp_path):
    path = shutil.copyfile(FORMATS / "v1" / "visibilities.h5", tmp_path / "x.h5")
    with h5py.File(path, "r+") as file:
        del file["groups/0/response/dish"]
        file["groups/0/response/dish"] = '{"type": "absent"}'
    with pytest.warns(InstrusimWarning, match="cannot be built here"):
        assert_same(STORED.estimate(path), STORED.estimate(FORMATS / "v1" / "visibilities.h5"))
    with pytest.raises(InputError, match="Give an instrument"):
        instrusim.read(path)


def test_describing_a_file_reads_no_visibilities(tmp_path):
    channels = 20_000
    with h5py.File(shutil.copyfile(FORMATS / "v1" / "visibilities.h5", tmp_path / "x.h5"), "r+") as file:
        del file["groups/0/data"]
        file["groups/0/data"] = np.zeros((200, 2000, 3), complex)
    with h5py.File(shutil.copyfile(FORMATS / "v2" / "raw.uvh5", tmp_path / "x.uvh5"), "r+") as file:
        for name, axis in (("Header/freq_array", 0), ("Data/visdata", 1), ("Data/flags", 1), ("Data/nsamples", 1)):
            file[name] = np.repeat(file.pop(name)[()], 2000, axis=axis)
    names, values = ["UU", "VV", "WW", "BASELINE", "DATE"], np.repeat([[1e-9], [0], [0], [258], [2.4e6]], 50, axis=1)
    groups = fits.GroupsHDU(fits.GroupData(np.ones((50, 1, 1, channels, 1, 3)), parnames=names, pardata=list(values)))
    for number, name in enumerate(["COMPLEX", "STOKES", "FREQ", "RA", "DEC"], 2):
        groups.header.update({f"CTYPE{number}": name, f"CRVAL{number}": 1})
    groups.writeto(tmp_path / "x.uvfits")
    for suffix, words in (("h5", "200 fields"), ("uvfits", "20,000 channels"), ("uvh5", "2,000 channels")):
        path = tmp_path / f"x.{suffix}"
        tracemalloc.start()
        try:
            assert words in describe(path)
            assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 10
        finally:
            tracemalloc.stop()
