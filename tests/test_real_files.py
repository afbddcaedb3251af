"""Instruments as they are really built, through UVH5, UVFITS and Measurement Sets and back."""

import numpy as np
import pytest
from casacore import tables
from helpers import SINGLE, command, small
from pyuvdata import UVData

import instrusim
from instrusim import InputError
from instrusim.campaign.authorship import UV_DATA, written_as
from instrusim.campaign.describing import describe_file
from instrusim.io.uvdata import pieces
from instrusim.io.uvdata.common import UNCHECKED, pyuvdata_offline
from instrusim.io.uvdata.measurement_set import atomic_folder

CORRELATOR = {"band": ["29 GHz", "33 GHz"], "channels": 1, "accumulation": "1000 h", "system_temperature": "20 K"}
ARRAY = {"type": "positions", "positions": [["0 m", "0 m"], ["0.62 m", "0 m"], ["0.1 m", "0.7 m"], ["-0.6 m", "0.4 m"]]}
ROUND = {"type": "gaussian", "diameter": "0.5 m", "beam_fwhm": "80 arcmin", "frequency": "30 GHz"}
ELLIPSE = {
    "type": "elliptical",
    "diameter": "0.5 m",
    "beam_fwhm": ["100 arcmin", "70 arcmin"],
    "position_angle": "30 deg",
    "efficiency": 0.7,
    "frequency": "30 GHz",
}
SITE = {"latitude": "-23 deg", "longitude": "-68 deg", "height": "5000 m"}
GROUND = ARRAY | {"mount": "ground", "heights": ["0 m", "0.05 m", "0 m", "-0.1 m"]}
HANDS = {"type": "circular-feeds", "hands": ["R", "L", "L", "R"]}
LINEAR = {"type": "linear-feeds", "feed_angles": ["10 deg", "45 deg", "90 deg", "135 deg"]}
TWO_SIZES = {
    "dishes": {"large": ROUND, "small": ROUND | {"diameter": "0.3 m", "beam_fwhm": "130 arcmin"}},
    "array": ARRAY | {"dishes": ["large", "small", "large", "small"]},
    "correlator": {"system_temperature": ["20 K", "30 K", "25 K", "40 K"], "flagged_baselines": [[0, 3]]},
}
KINDS = {
    "plain": {},
    "two-sizes": TWO_SIZES,
    "elliptical": {"dish": ELLIPSE},
    "bands": {"correlator": {"band": [["26 GHz", "28 GHz"], ["33 GHz", "36 GHz"]], "channel_shape": "top-hat"}},
    "hands": {"correlator": HANDS},
    "linear": {"correlator": LINEAR},
    "ground": {"array": GROUND, "dish": ELLIPSE, "atmosphere": {"zenith_opacity": 0.1}},
    "ground-hands": {"array": GROUND, "correlator": HANDS},
    "ground-linear": {"array": GROUND, "correlator": LINEAR},
}


def campaign_of(kind):
    keys = {"array": ARRAY, "site": SITE} | ({} if "dishes" in KINDS[kind] else {"dish": ROUND}) | KINDS[kind]
    keys["correlator"] = {"type": "dual-polarization"} | CORRELATOR | keys.get("correlator", {})
    # The first pair is shadowed in the last part of this track.
    poses = {"hour_angles": ["47 deg", "59 deg"]} if "ground" in kind else {"orientations": ["140 deg", "25 deg"]}
    strategy = SINGLE | poses | {"centres": [["10 deg", "-35 deg"]]}
    changes = {"bands__u_edges": [10, 90, 220], "pixelizer": {"type": "grid"}, "simulation__noise": "per-sample"}
    return small(strategy, fields=2, time="200 h", instrument=keys, **changes)


def opened(path, **options):
    with pyuvdata_offline(path):
        return UVData.from_file(str(path), **(UNCHECKED | options))


def assert_same_view_of_the_sky(found, wanted):
    """Both give the same Σ weight · conj(kernel) · datum and Σ weight · |kernel|², on which all estimates rest."""
    modes = np.random.default_rng(0).uniform(-120, 120, (2, 1, 200))

    def sums(visibilities):
        result = np.zeros((visibilities.fields, 2, 3, 200), complex)
        for group in visibilities.groups:
            fields = [round(frame.ra / np.pi) for frame in group.frames]  # The two lie half a turn apart.
            kernels, rows = group.response.kernels, group.response.kernel
            for stokes in range(3):
                own, column = (kernels.of_stokes(stokes), 0) if kernels.is_mixed else (kernels, stokes)
                # A datum's conjugate measures the opposite mode, and either may be the one that is kept.
                ahead, behind = (own.evaluate(rows, *(sign * modes)) for sign in (1, -1))
                weight = group.weight[:, column]
                data = group.data[..., column] * weight
                result[fields, 0, stokes] = data @ ahead.conj() + data.conj() @ behind
                result[fields, 1, stokes] = weight @ (np.abs(ahead) ** 2 + np.abs(behind) ** 2)
        return result / np.abs(result).max(axis=(0, 3), keepdims=True), np.abs(result).max(axis=(0, 3))

    (shape, size), (wanted_shape, wanted_size) = sums(found), sums(wanted)
    np.testing.assert_allclose(shape, wanted_shape, atol=2e-3)
    np.testing.assert_allclose(size, wanted_size, rtol=2e-3)


QUICK = {"two-sizes": "uvh5", "bands": "uvfits", "hands": "uvfits", "ground": "ms", "ground-linear": "uvh5"}


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        pytest.param(kind, suffix, marks=() if QUICK.get(kind) == suffix else pytest.mark.slow)
        for kind in KINDS
        for suffix in ("uvh5", "uvfits", "ms")
    ],
)
def test_every_kind_of_instrument_comes_back(tmp_path, kind, suffix):
    campaign, path = campaign_of(kind), tmp_path / f"x.{suffix}"
    campaign.write_visibilities(path, raw=True)
    assert_same_view_of_the_sky(instrusim.read(path), campaign.observe())


@pytest.mark.parametrize("kind", ["two-sizes", "ground-hands", "ground"])
def test_without_the_note_the_campaign_gives_the_same_dishes_and_noise(tmp_path, kind):
    campaign = campaign_of(kind)
    campaign.write_visibilities(tmp_path / "own.uvh5", raw=True)
    file = opened(tmp_path / "own.uvh5")
    file.history, file.nsample_array[:] = "From somewhere else.", 1
    file.telescope.antenna_names = list("abcd")
    with pyuvdata_offline(tmp_path):
        file.write_uvh5(str(tmp_path / "other.uvh5"), **UNCHECKED)
    assert_same_view_of_the_sky(instrusim.read(tmp_path / "other.uvh5", campaign.instrument), campaign.observe())


def test_a_measurement_set_as_casa_leaves_it_has_weights_and_stores_the_conjugate(tmp_path, monkeypatch):
    campaign, path = campaign_of("ground-hands"), tmp_path / "x.ms"
    campaign.write_visibilities(path, raw=True)
    wanted = campaign.observe()
    with tables.table(str(path / "HISTORY"), readonly=False, ack=False) as history:
        for column in ("APPLICATION", "ORIGIN", "MESSAGE"):
            history.putcol(column, ["casa"] * history.nrows())
    assert_same_view_of_the_sky(instrusim.read(path, campaign.instrument), wanted)
    # Averaging in cells, as for long tracks, keeps that view too.
    monkeypatch.setattr("instrusim.io.uvdata.poses._MANY_POSES", 0)
    assert_same_view_of_the_sky(instrusim.read(path, campaign.instrument), wanted)


def test_pyuvdata_finds_our_uvw_at_the_written_times(tmp_path):
    campaign_of("ground-hands").write_visibilities(tmp_path / "x.uvh5", raw=True)
    file = opened(tmp_path / "x.uvh5", run_check_acceptability=True, strict_uvw_antpos_check=True)
    written = file.uvw_array.copy()
    with pyuvdata_offline(tmp_path):
        file.set_uvws_from_antenna_positions(update_vis=False)
    np.testing.assert_allclose(file.uvw_array, written, atol=3e-4)
    assert np.abs(written[:, 2]).max() > 0.3
    assert set((~file.flag_array).sum(axis=-1).ravel()) == {0, 1}  # shadowed, or one product


@pytest.mark.parametrize("suffix", ["uvh5", "uvfits"])
def test_reading_in_pieces_changes_nothing(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"x.{suffix}"
    campaign_of("ground-hands").write_visibilities(path, raw=True)
    whole = instrusim.read(path)
    monkeypatch.setattr(pieces, "VISIBILITIES_AT_ONCE", 100)
    parts = instrusim.read(path)
    assert parts.is_like(whole)
    assert parts.provenance["left_out"] == whole.provenance["left_out"]
    np.testing.assert_allclose(parts.groups[0].data, whole.groups[0].data, rtol=1e-6)


def test_a_measurement_set_is_shown_and_replaces_only_our_own(tmp_path):
    path = tmp_path / "x.ms"
    campaign_of("plain").write_visibilities(path)
    assert "4 antennas" in describe_file(path)
    assert written_as(path) == UV_DATA
    with pytest.raises(KeyError), atomic_folder(path):
        raise KeyError
    assert (list(tmp_path.iterdir()), written_as(path)) == ([path], UV_DATA)

    with tables.table(str(path / "HISTORY"), readonly=False, ack=False) as history:
        history.putcell("APPLICATION", history.nrows() - 1, "flagdata")
    assert written_as(path) is None
    with pytest.raises(InputError, match="did not write it"), atomic_folder(path):
        pass


def test_a_folder_that_is_no_measurement_set_is_refused(tmp_path):
    (tmp_path / "x.ms").mkdir()
    with pytest.raises(InputError, match="is not a Measurement Set"):
        instrusim.read(tmp_path / "x.ms")


@pytest.mark.parametrize("kind", ["ground-hands", "bands"])
def test_one_sample_for_each_visit_is_written_again_shown_and_estimated(tmp_path, kind):
    campaign = campaign_of(kind).changed({"strategy.fields": 12, "bands.spectra": ["TT", "EE"]})
    path = tmp_path / "x.ms"
    for _ in range(2):
        campaign.write_visibilities(path)
    assert "4 antennas" in command("show", path).stdout
    found, wanted = campaign.estimate(path), campaign.run()
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.02 * wanted.error)
