"""UVH5, UVFITS and SACC, read and written by their own libraries."""

import re
import sys
import warnings

import numpy as np
import pytest
import sacc
from astropy.io import fits
from helpers import ARCMIN, DRIFT, HEXAGON, NO_CMB, SINGLE, C, command, small, with_slow
from pyuvdata import UVData

import instrusim
from instrusim import InputError, InstrusimWarning

UNCHECKED = {"run_check_acceptability": False}
TURNED = HEXAGON | {"orientations": ["140 deg"], "centres": [["0 deg", "-60 deg"]]}


def opened(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return UVData.from_file(str(path), **UNCHECKED)


def assert_same(found, wanted):
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.02 * wanted.error)
    np.testing.assert_allclose(found.error, wanted.error, rtol=0.005)


@pytest.mark.parametrize("suffix", ["uvh5", "uvfits"])
@pytest.mark.parametrize("strategy", [TURNED, SINGLE | {"orientations": ["180 deg", "20 deg"]}], ids=["140", "180"])
def test_estimating_from_an_exported_file_gives_the_run(tmp_path, suffix, strategy):
    campaign = small(strategy, fields=4)
    campaign.write_visibilities(tmp_path / f"x.{suffix}")
    assert len(instrusim.read(tmp_path / f"x.{suffix}", campaign.instrument).groups) == 1
    assert_same(campaign.estimate(tmp_path / f"x.{suffix}"), campaign.run())


@pytest.fixture(scope="module")
def scan():
    changes = {"pixelizer__sky_cell": "10 arcmin", "instrument__correlator__system_temperature": "4 K"}
    campaign = small(DRIFT | {"orientations": ["140 deg"]}, fields=3, time="0.25 h", **changes)
    return campaign, campaign.changed({"simulation.noise": "per-sample"}).run()


@pytest.mark.parametrize("suffix", with_slow(["uvh5", "uvfits", "h5"], "uvfits"))
def test_raw_samples_of_a_scan_give_the_run_that_draws_noise_per_sample(scan, tmp_path, suffix):
    campaign, wanted = scan
    campaign.write_visibilities(tmp_path / f"x.{suffix}", raw=True)
    assert_same(campaign.estimate(tmp_path / f"x.{suffix}"), wanted)


def test_binned_data_are_refused_with_a_pointer_to_raw(tmp_path):
    result = command("observe", "amiba-drift-4", "-o", tmp_path / "x.uvh5")
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "--raw" in result.stderr


@pytest.mark.parametrize("suffix", ["uvh5", "uvfits"])
def test_an_off_centre_source_has_the_phase_of_pyuvdatas_convention(tmp_path, suffix):
    source = {"type": "point-sources", "offsets": [["5 arcmin", "2 arcmin"]], "fluxes": ["1 Jy"]}
    strategy = SINGLE | {"orientations": ["140 deg"], "centres": [["30 deg", "20 deg"]]}
    campaign = small(strategy, fields=1, sky={"spectrum": NO_CMB, "components": [source]}, simulation__noise="none")
    campaign.write_visibilities(tmp_path / f"x.{suffix}")
    file = opened(tmp_path / f"x.{suffix}")
    turns = np.outer(file.uvw_array[:, :2] @ [5 * ARCMIN, 2 * ARCMIN], file.freq_array / C)
    beam = [campaign.instrument.dish.beam(np.hypot(5, 2) * ARCMIN, each) for each in file.freq_array]
    np.testing.assert_allclose(file.data_array[..., 0], beam * np.exp(2j * np.pi * turns), atol=1e-5)
    assert (file.vis_units, file.get_pols()) == (
        "Jy",
        ["pI", "pQ", "pU"] if suffix == "uvh5" else ["rr", "ll", "rl", "lr"],
    )


def test_pyuvdata_rephases_a_source_to_the_centre(tmp_path):
    """Its own phasing, with its own uvw, is the independent word on the sign."""
    source = {"type": "point-sources", "offsets": [["5 arcmin", "2 arcmin"]], "fluxes": ["1 Jy"]}
    campaign = small(fields=1, time="8 s", sky={"spectrum": NO_CMB, "components": [source]}, simulation__noise="none")
    campaign.write_visibilities(tmp_path / "x.uvh5")
    file = opened(tmp_path / "x.uvh5")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file.phase(lon=5 * ARCMIN, lat=2 * ARCMIN, cat_name="source", use_ant_pos=False)
    np.testing.assert_allclose(np.angle(file.data_array[..., 0]), 0, atol=2e-3)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    campaign, path = small(TURNED, fields=3, time="300 h"), tmp_path_factory.mktemp("uv") / "own.uvh5"
    campaign.write_visibilities(path)
    return campaign, path, campaign.run()


def foreign(path, mixture=None, codes=None):
    """The file as another program would have written it, with 1/σ² in nsample, perhaps in other products."""
    file = opened(path)
    level = float(re.search(r"(\S+) / \(nsample", file.history)[1])
    file.nsample_array *= np.outer(file.integration_time, file.channel_width)[..., None] / level
    file.history = "From somewhere else."
    for number, entry in file.phase_center_catalog.items():
        entry["cat_name"] = f"pointing {number}"
    if mixture is not None:
        noise = np.random.default_rng(0).normal(size=(*file.data_array.shape[:2], 2)).view(complex)
        stokes = np.concatenate([file.data_array, noise / np.sqrt(file.nsample_array[..., :1])], axis=-1)
        file.data_array, file.polarization_array, file.Npols = stokes @ np.transpose(mixture), np.array(codes), 4
        file.nsample_array = np.repeat(file.nsample_array[..., :1], 4, axis=-1) / (np.abs(mixture) ** 2).sum(axis=1)
        file.flag_array = np.zeros(file.data_array.shape, bool)
    return file


def saved(file, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file.write_uvh5(str(tmp_path / "other.uvh5"), **UNCHECKED)
    return tmp_path / "other.uvh5"


CIRCULAR = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1j, 0], [0, 1, -1j, 0]])
LINEAR = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 1j], [0, 0, 1, -1j]])


@pytest.mark.parametrize("noise", ["weights", "correlator"])
@pytest.mark.parametrize(
    ("mixture", "codes", "convention", "x"),
    [
        (None, None, "avg", None),
        (CIRCULAR, [-1, -2, -3, -4], "avg", None),
        (LINEAR / 2, [-5, -6, -7, -8], "sum", "north"),
        (LINEAR[[1, 0, 3, 2]], [-5, -6, -7, -8], "avg", "east"),
    ],
    ids=["stokes", "circular", "linear-summed", "linear-east"],
)
def test_files_of_other_programs_give_the_same_band_powers(exported, tmp_path, mixture, codes, convention, x, noise):
    campaign, path, wanted = exported
    file = foreign(path, mixture, codes)
    file.pol_convention = convention
    if x:
        file.telescope.set_feeds_from_x_orientation(x, feeds=["x", "y"])
    if noise == "correlator":
        file.nsample_array[:] = 1
    assert_same(campaign.changed({"data.noise": noise}).estimate(saved(file, tmp_path)), wanted)


def test_nsample_that_looks_like_the_correlators_weights_is_taken_so_with_a_warning(exported, tmp_path):
    campaign, path, wanted = exported
    with pytest.warns(InstrusimWarning, match="could be a count or 1/σ²"):
        assert_same(campaign.estimate(saved(foreign(path), tmp_path)), wanted)


def test_flags_and_nans_get_no_weight_and_are_counted(exported, tmp_path):
    campaign, path, wanted = exported
    file = foreign(path)
    file.flag_array[:5], file.data_array[:5], file.data_array[30, 0, 0] = True, 1e6, np.nan
    result = campaign.changed({"data.noise": "weights"}).estimate(saved(file, tmp_path))
    assert result.diagnostics["left_out"] == {"flagged": 30, "not_finite": 1}
    np.testing.assert_array_less(np.abs(result.power - wanted.power), 0.7 * wanted.error)


@pytest.mark.parametrize("scan", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["tracked", "scan"])
def test_the_ground_is_removed_from_a_file_with_flags_on_single_samples(tmp_path, scan):
    strategy = {**DRIFT, "size": ["30 arcmin", "10 arcmin"]} if scan else {"type": "single-pointing"}
    keys = {"nuisances": [{"type": "ground"}], "estimator": {"type": "fast-unbiased", "mocks": 0}}
    campaign = small(strategy, fields=2 if scan else 4, time="2 min", bands__spectra=["TT"], **keys)
    results = []
    for amplitude in (300, 0):
        dirty = campaign.changed({"effects": [{"type": "ground-pickup", "amplitude": f"{amplitude} Jy"}]})
        dirty.write_visibilities(tmp_path / "own.uvh5", raw=True)
        file = opened(tmp_path / "own.uvh5")
        file.flag_array[np.random.default_rng(1).random(file.Nblts) < 0.1] = True
        (tmp_path / "other.uvh5").unlink(missing_ok=True)
        results.append(campaign.estimate(saved(file, tmp_path)))
    found, wanted = results
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 1e-3 * wanted.error)

    merged = instrusim.read(tmp_path / "other.uvh5")
    with pytest.warns(InstrusimWarning, match="some of the ground is left in"):
        campaign.nuisances[0].__check_design__(merged)


def test_wrong_weights_show_in_chi_squared(exported, tmp_path):
    campaign, path, _ = exported
    file = foreign(path)
    file.nsample_array *= 2
    with pytest.warns(InstrusimWarning, match="χ² is 1"):
        campaign.changed({"data.noise": "weights"}).estimate(saved(file, tmp_path))


def test_an_uncalibrated_file_is_described_then_refused(exported, tmp_path):
    file = foreign(exported[1])
    file.vis_units, file.pol_convention, file.uvw_array[:, 2] = "uncalib", None, 0.3
    result = command("estimate", "amiba-single", saved(file, tmp_path))
    assert result.exit_code == 2
    for words in ("7 antennas", "uncalibrated"):
        assert words in result.stderr
    assert "90–100 GHz" in command("show", tmp_path / "other.uvh5").stdout


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyuvdata", None)
    with pytest.raises(InputError, match=r"pip install 'instrusim\[uvdata\]'"):
        small().write_visibilities(tmp_path / "x.uvh5")


def test_stored_band_powers_are_exported_to_sacc(tmp_path):
    result = small(sky__spectrum="planck-2018", bands__spectra=["TT", "TE", "EE", "BB"]).run()
    instrusim.write(result, tmp_path / "bandpowers.h5")
    assert command("export", tmp_path / "bandpowers.h5", "-o", tmp_path / "x.sacc").exit_code == 0
    file = sacc.Sacc.load_fits(str(tmp_path / "x.sacc"))
    np.testing.assert_allclose(file.mean + file.get_tag("from_other_spectra"), result.power)
    np.testing.assert_allclose(file.covariance.dense, result.fiducial_covariance)
    assert file.metadata["quantity"] == "D_ell"


@pytest.mark.parametrize(("w", "unit", "reason"), [(2.0, "UNCALIB", "uncalibrated"), (0.0, "JY", "cannot read")])
def test_older_uvfits_is_described_and_then_refused_with_the_reason(tmp_path, w, unit, reason):
    """Its IF axis comes before its frequency axis, and it has no AIPS antenna table."""
    names = ["UU---SIN", "VV---SIN", "WW---SIN", "BASELINE", "DATE"]
    values = [[3 / C, 1 / C], [4 / C, 0], [w / C, 0], [258, 259], [2453662.5, 2453662.5]]
    hdu = fits.GroupsHDU(fits.GroupData(np.ones((2, 1, 1, 2, 1, 1, 3)), parnames=names, pardata=np.array(values)))
    axes = {"COMPLEX": 1, "STOKES": -1, "IF": 1, "FREQ": 30e9, "RA": 50, "DEC": 41}
    for number, (name, value) in enumerate(axes.items(), 2):
        hdu.header.update({f"CTYPE{number}": name, f"CRVAL{number}": value, f"CDELT{number}": 1e9})
    hdu.header.update(TELESCOP="SZA", BUNIT=unit)
    hdu.writeto(tmp_path / "old.uvf")
    result = command("estimate", "amiba-single", tmp_path / "old.uvf")
    assert "SZA, 3 antennas, baselines up to 5 m, 1 times, 1 phase centres, 2 channels at 30–31 GHz" in result.stderr
    assert (result.exit_code, reason in result.stderr) == (2, True)
