"""The Measurement Sets and UVFITS that instrusim writes, by their formats' definitions. No CASA is needed."""

import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from foreign_ms import add_rows, editing
from helpers import NO_CMB, ROOT, SINGLE, small
from pyuvdata import UVData
from test_formats import unpacked
from test_real_files import campaign_of

import instrusim
from instrusim import Campaign, DataConventions, InputError
from instrusim.io.uvdata.common import UNCHECKED, pyuvdata_offline
from instrusim.io.uvdata.writer import _unpadded_names

FORMATS = ROOT / "tests" / "formats"
STRATEGY = SINGLE | {"orientations": ["140 deg"], "centres": [["30 deg", "-60 deg"]]}
NOISE = small(STRATEGY, fields=2, time="160 s", sky={"spectrum": NO_CMB}, simulation__noise="per-sample")


def total_weight(path, noise="auto", instrument=NOISE.instrument):
    found = instrusim.read(path, instrument, DataConventions(noise=noise))
    return sum(len(group.fields) * group.weight.sum() for group in found.groups)


def scale(path, factor, *columns):
    with editing(path) as main:
        for column in columns:
            main.putcol(column, factor * main.getcol(column))


def average_as_casa_does(path, samples):
    """As if each row were the mean of so many."""
    scale(path, samples, "WEIGHT", "WEIGHT_SPECTRUM", "EXPOSURE", "INTERVAL")


@pytest.fixture
def path(tmp_path):
    NOISE.write_visibilities(tmp_path / "x.ms", raw=True)
    return tmp_path / "x.ms"


def test_the_products_of_a_measurement_set_are_independent_and_scatter_as_their_weights_say(path):
    with editing(path) as main:
        data, weight = main.getcol("DATA"), main.getcol("WEIGHT_SPECTRUM")
        np.testing.assert_allclose(main.getcol("SIGMA_SPECTRUM") ** -2, weight, rtol=1e-5)
        np.testing.assert_allclose(main.getcol("WEIGHT"), weight.mean(axis=1), rtol=1e-5)
        np.testing.assert_allclose(main.getcol("SIGMA") ** -2, weight.mean(axis=1), rtol=1e-5)
    whitened = (data * np.sqrt(weight / 2)).reshape(-1, 4)
    covariance = whitened.T @ whitened.conj() / len(whitened)
    np.testing.assert_allclose(covariance, np.eye(4), atol=4 / np.sqrt(len(whitened)))


def test_data_without_noise_get_none_in_stokes_v(tmp_path):
    NOISE.changed({"simulation.noise": "none"}).write_visibilities(tmp_path / "x.ms")
    with editing(tmp_path / "x.ms") as main:
        assert not main.getcol("DATA").any()


@pytest.mark.parametrize("noise", ["auto", "weights", "correlator"])
def test_the_noise_follows_casas_averaging(path, noise):
    wanted = sum(len(group.fields) * group.weight.sum() for group in NOISE.observe().groups)
    average_as_casa_does(path, 20)
    assert total_weight(path, noise) == pytest.approx(20 * wanted, rel=1e-5)


def test_changed_weights_are_followed(path):
    before = total_weight(path)
    scale(path, 3, "WEIGHT_SPECTRUM")
    assert total_weight(path) == pytest.approx(3 * before)


def test_counts_of_version_2_that_casa_has_changed_are_not_taken_for_counts(tmp_path):
    path = unpacked(FORMATS / "v2" / "raw.ms.tar.gz", tmp_path)
    instrument = Campaign.load(FORMATS / "v1" / "campaign.toml").instrument
    before = total_weight(path, instrument=instrument)
    assert total_weight(path, "weights", instrument) == before
    average_as_casa_does(path, 20)
    with pytest.raises(InputError, match=r"another program has changed them.*data\.noise"):
        total_weight(path, instrument=instrument)
    assert total_weight(path, "correlator", instrument) == pytest.approx(20 * before)
    # 84 rows of T, Q and U, each the mean of two products
    assert total_weight(path, "weights", instrument) == pytest.approx(84 * 3 * 2 * 20)
    add_rows(path, "HISTORY", [{"MESSAGE": "taskname=statwt"}])
    assert total_weight(path, instrument=instrument) == pytest.approx(84 * 3 * 2 * 20)


def sum_channels(file):
    """As the option sum_nsample does, which pyuvdata 3.2.0 lacks."""
    file.frequency_average(2)
    file.nsample_array *= 2


@pytest.mark.parametrize("suffix", ["ms", "uvfits"])
@pytest.mark.parametrize(
    "change",
    [
        lambda file: None,
        lambda file: file.downsample_in_time(n_times_to_avg=4),
        lambda file: file.frequency_average(2),
        sum_channels,
    ],
    ids=["copied", "times", "channels", "channels summed"],
)
def test_pyuvdata_may_convert_and_average_them(tmp_path, suffix, change):
    source = {"type": "point-sources", "offsets": [["0 deg", "0 deg"]], "fluxes": ["1 Jy"], "spectral_index": 0}
    source |= {"polarization": 0.3, "polarization_angle": "30 deg"}
    campaign = NOISE.changed({"sky.components": [source], "simulation.noise": "none", "strategy.fields": 1})
    path = tmp_path / f"x.{suffix}"
    campaign.write_visibilities(path, raw=True)
    with pyuvdata_offline(path), _unpadded_names():
        file = UVData.from_file(str(path), **UNCHECKED)
        change(file)
        file.write_uvh5(str(tmp_path / "y.uvh5"), **UNCHECKED)
    assert total_weight(tmp_path / "y.uvh5") == pytest.approx(total_weight(path), rel=1e-5)
    found, wanted = instrusim.read(tmp_path / "y.uvh5").groups[0].data, campaign.observe().groups[0].data
    assert np.abs(wanted[0, 0, 2]) > 0.01
    np.testing.assert_allclose(found[0] - wanted[0, 0], 0, atol=1e-5)


def test_uvfits_has_the_form_that_casa_imports(tmp_path):
    NOISE.write_visibilities(tmp_path / "x.uvfits", raw=True)
    with fits.open(tmp_path / "x.uvfits") as hdus:
        header, antennas, values = hdus[0].header, hdus["AIPS AN"], hdus[0].data.data
        assert (header["BITPIX"], header["CRVAL3"], header["CDELT3"], header["NAXIS3"]) == (-32, -1, -1, 4)
        assert antennas.data["NOSTA"].tolist() == list(range(1, 8))
        assert hdus[0].data.par("BASELINE").min() == 256 * 1 + 2
        assert (antennas.header["ARRAYX"], antennas.header["TIMSYS"]) == (0, "UTC")
        np.testing.assert_allclose(np.linalg.norm(antennas.data["STABXYZ"], axis=1), 6.379e6, rtol=1e-3)
        assert np.mean(values[..., :2] ** 2 * values[..., 2:]) == pytest.approx(1, abs=0.05)


def test_uvfits_of_q_without_u_keeps_its_stokes_parameters(tmp_path):
    campaign = small(fields=1, time="8 s", instrument__correlator__stokes=["T", "Q"])
    campaign.write_visibilities(tmp_path / "x.uvfits")
    assert instrusim.read(tmp_path / "x.uvfits").stokes == ("T", "Q")


def test_a_copy_without_lock_files_is_whole(path):
    copy = shutil.copytree(path, path.with_name("copy.ms"), ignore=shutil.ignore_patterns("table.lock"))
    assert instrusim.read(copy).is_like(instrusim.read(path))


def test_names_of_antennas_end_where_casas_export_ends_them(tmp_path):
    """It leaves stray bytes after a NUL. Taken for part of the name, they would give these antennas other dishes."""
    campaign, path = campaign_of("two-sizes"), tmp_path / "x.uvfits"
    campaign.write_visibilities(path, raw=True)
    wanted, content = instrusim.read(path), path.read_bytes()
    with fits.open(path) as hdus:
        start = hdus.fileinfo(1)["datLoc"]
    table = re.sub(rb"(dish\d)[ \0]{3}", b"\\1\x003U", content[start:])
    assert table != content[start:]
    path.write_bytes(content[:start].replace(b"DATASUM ", b"NOSUM   ") + table)
    assert instrusim.read(path).is_like(wanted)


def test_a_folder_of_any_name_takes_a_measurement_set(tmp_path):
    path = tmp_path / "it's $HOME ~ a::b" / "x y.ms"
    for _ in range(2):
        NOISE.write_visibilities(path)
    assert list(path.parent.iterdir()) == [path]
    assert instrusim.read(path.rename(tmp_path / "moved.ms")).fields == 2


@pytest.mark.slow
@pytest.mark.parametrize("kilobytes", [1, 8, 30, 200, 700])
def test_a_full_disk_gives_the_message_alone_and_keeps_the_earlier_file(tmp_path, kilobytes):
    resource = pytest.importorskip("resource")

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1024 * kilobytes,) * 2)

    NOISE.write_visibilities(tmp_path / "x.ms")
    changes = ["--set=strategy.fields=1", "--set=strategy.time_per_field=2 h"]
    arguments = [sys.executable, "-B", "-m", "instrusim", "observe", "amiba-single", *changes, "--raw", "-o", "x.ms"]
    done = subprocess.run(arguments, cwd=tmp_path, preexec_fn=limit, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
    assert "cannot be written to" in done.stderr
    assert list(tmp_path.iterdir()) == [tmp_path / "x.ms"]
    assert instrusim.read(tmp_path / "x.ms").fields == 2
