"""Other programs' Measurement Sets. The sky is one polarized source, which must come back at its place and flux."""

import os
import shutil
import subprocess
import sys

import astropy.units as u
import foreign_ms
import numpy as np
import pytest
import tomli_w
from astropy.coordinates import FK4, TETE, SkyCoord
from astropy.time import Time
from casacore import tables
from foreign_ms import RandomSky, add_column, add_rows, campaign_keys, create, editing, observe, point_source
from helpers import command
from hypothesis import given, settings
from hypothesis import strategies as st

import instrusim
from instrusim import Campaign, DataConventions, InputError, InstrusimWarning
from instrusim.io.uvdata import astrometry, pieces, poses

CAMPAIGN = Campaign(**campaign_keys(3000, 1000, fwhm=1.5))
PLACE, SOURCE = (40.4, -34.7), np.array([1.0, 0.1, 0.3])
MOSAIC = [(40, -35), (41, -34.5)]
CIRCULAR, LINEAR = "RR RL LR LL", "XX XY YX YY"
WINDOWS = [([29e9, 29.5e9], CIRCULAR), ([32e9], CIRCULAR)]
# Two fields at two times on six baselines, in three channels.
DATA = 2 * 2 * 6 * 3
WEIGHT = 2 / 0.5**2  # of a Stokes parameter, which is the mean of two products


def written(path, windows=WINDOWS, pointings=MOSAIC, **options):
    equatorial = options.get("mount") == "EQUATORIAL"
    return observe(create(path, pointings, windows, **options), point_source(PLACE, SOURCE), equatorial=equatorial)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return written(tmp_path_factory.mktemp("original") / "x.ms")


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "x.ms")


def read(path, **keys):
    return instrusim.read(path, CAMPAIGN.instrument, DataConventions(**({"products": "mean"} | keys)))


def line(path, monkeypatch, **keys):
    """What the user is told."""
    heard = []
    monkeypatch.setattr("instrusim.readers.reading.inform", heard.append)
    read(path, **keys)
    return heard[-1]


def weights(visibilities):
    return np.concatenate([group.weight for group in visibilities.groups for _ in group.fields])


def misfit(visibilities):
    """The largest difference in Jy from the source, as it is seen from where each datum is said to point."""
    worst = 0.0
    for group in visibilities.groups:
        terms = group.response.kernels.terms[group.response.kernel]
        for frame, data in zip(group.frames, group.data, strict=True):
            ra, dec, north = frame.to_sky(group.response.pointings[group.response.pointing])
            east, up, out = (foreign_ms.axes(ra, dec) @ foreign_ms.axes(*np.radians(PLACE))[2]).T
            on_frame = (up + 1j * east) * np.exp(-1j * north)
            turns = terms.uv[:, 0] * on_frame.imag + terms.uv[:, 1] * on_frame.real + terms.w * (out - 1)
            linear = (SOURCE[1] + 1j * SOURCE[2]) * np.exp(-2j * north)
            stokes = np.column_stack([np.full(len(ra), SOURCE[0]), linear.real, linear.imag])
            if group.stokes == ("mixed",):
                stokes = (stokes * terms.stokes).sum(axis=1, keepdims=True)
            wanted = stokes[:, : data.shape[1]] * np.exp(2j * np.pi * turns)[:, None]
            worst = max(worst, np.abs(data - wanted)[group.weight > 0].max())
    return worst


def assert_source(visibilities, count=DATA):
    # The other program knows neither aberration nor nutation, which turn its feeds by up to 2 × 10⁻⁴ rad.
    assert misfit(visibilities) < 5e-4
    assert len(weights(visibilities)) == count


def test_fields_that_share_a_source_and_a_borrowed_name_of_a_telescope(path):
    found = read(path)
    assert_source(found)
    np.testing.assert_allclose(weights(found), WEIGHT, rtol=1e-6)


@settings(derandomize=True, max_examples=4, deadline=None)
@given(st.sampled_from([CIRCULAR, LINEAR]), st.randoms(use_true_random=False), st.booleans())
def test_any_order_of_products_channels_and_rows(tmp_path_factory, products, random, own_scans):
    windows = [
        (random.sample(channels, len(channels)), " ".join(random.sample(products.split(), 4)))
        for channels, _ in WINDOWS
    ]
    path = written(tmp_path_factory.mktemp("order") / "x.ms", windows, own_scans=own_scans)
    with editing(path) as main, main.selectrows(random.sample(range(48), 48)) as shuffled:
        shuffled.copy(str(path.with_name("shuffled.ms")), deep=True).close()
    assert_source(read(path.with_name("shuffled.ms")))


@pytest.mark.parametrize(
    ("second", "stokes", "count"),
    [("RR LL", ("T", "Q", "U"), DATA), ("RR", ("mixed",), 24 * 9), (LINEAR, ("mixed",), 24 * 12)],
)
def test_windows_with_unlike_products_lose_none(tmp_path, second, stokes, count):
    found = read(written(tmp_path / "x.ms", [WINDOWS[0], ([32e9], second)], own_scans=True))
    assert found.groups[0].stokes == stokes
    assert_source(found, count)


def test_each_window_has_its_own_exposure(path):
    with editing(path) as main:
        main.putcol("EXPOSURE", np.where(main.getcol("DATA_DESC_ID") == 1, 15.0, 60.0))
    found, (group,) = read(path, noise="correlator"), read(written(path.with_name("y.ms")), noise="correlator").groups
    assert_source(found)
    for hertz, ratio in ((29e9, 1), (32e9, 0.25)):
        total = found.groups[0].weight[found.groups[0].response.frequency == hertz].sum()
        assert total == pytest.approx(ratio * group.weight[group.response.frequency == hertz].sum())


def test_feeds_that_change_with_time(tmp_path):
    path = written(tmp_path / "x.ms", mount="EQUATORIAL", windows=WINDOWS[:1])
    with editing(path) as main, editing(path, "FEED") as feeds:
        times, data = main.getcol("TIME"), main.getcol("DATA")
        late = times > np.median(times)
        data[late] *= np.exp(-2j * 0.4 * np.array([0, 1, -1, 0]))
        main.putcol("DATA", data)
        feeds.copyrows(feeds, nrow=4)
        feeds.putcol("RECEPTOR_ANGLE", feeds.getcol("RECEPTOR_ANGLE") + np.repeat([0, 0.4], 4)[:, None])
        feeds.putcol("TIME", np.repeat([times[~late].mean(), times[late].mean()], 4))
        feeds.putcol("INTERVAL", np.full(8, np.ptp(times[late]) + 1))
    assert_source(read(path), 48)


@pytest.mark.parametrize("flag", ["FLAG", "FLAG_ROW", "antenna"])
def test_flagged_data_are_left_out_and_counted(tmp_path, flag):
    path = written(tmp_path / "x.ms", WINDOWS[:1])
    with editing(path) as main, editing(path, "ANTENNA") as antennas:
        bad = main.getcol("ANTENNA1") == 0
        main.putcol("DATA", main.getcol("DATA") + 100 * bad[:, None, None])
        if flag == "antenna":
            antennas.putcell("FLAG_ROW", 0, True)
        else:
            main.putcol(flag, bad if flag == "FLAG_ROW" else np.tile(bad[:, None, None], (1, 2, 4)))
    found = read(path)
    assert_source(found, 24)
    assert found.provenance["left_out"]["flagged"] == 12 * 2 * 4


def test_a_spectrum_of_weights_counts_where_it_is_filled(tmp_path):
    path = written(tmp_path / "x.ms", WINDOWS[:1])
    with editing(path) as main:
        add_column(main, "WEIGHT_SPECTRUM", None, "float")
    np.testing.assert_allclose(weights(read(path)), WEIGHT, rtol=1e-6)
    for rows, counts in (([0, 5, 23], [42, 3, 3]), (range(24), [0, 24, 24])):
        with editing(path) as main:
            for row in rows:
                main.putcell("WEIGHT_SPECTRUM", row, np.outer([10.0, 30.0], np.ones(4)))
        found = weights(read(path))[:, 0]
        assert [np.isclose(found, each).sum() for each in (WEIGHT, 20, 60)] == counts


def test_weight_goes_with_corrected_data_and_sigma_with_data(tmp_path):
    path = written(tmp_path / "x.ms", WINDOWS[:1])
    with editing(path) as main:
        add_column(main, "CORRECTED_DATA", main.getcol("DATA"), "complex")
        main.putcol("DATA", 10 * main.getcol("DATA"))
        main.putcol("SIGMA", 10 * main.getcol("SIGMA"))
    corrected, raw = read(path), read(path, column="DATA")
    assert_source(corrected, 48)
    np.testing.assert_allclose(raw.groups[0].data, 10 * corrected.groups[0].data, atol=1e-5)
    np.testing.assert_allclose(weights(corrected), WEIGHT, rtol=1e-6)
    np.testing.assert_allclose(weights(raw), WEIGHT / 100, rtol=1e-6)
    with pytest.raises(InputError, match="has no column MODEL_DATA"):
        read(path, column="MODEL_DATA")


def test_sigma_counts_where_the_weights_are_placeholders(path):
    with editing(path) as main:
        main.putcol("WEIGHT", np.ones((48, 4)))
    np.testing.assert_allclose(weights(read(path)), WEIGHT, rtol=1e-6)


def test_corrected_data_that_were_never_filled_are_warned_of(tmp_path):
    path = written(tmp_path / "x.ms", WINDOWS[:1])
    with editing(path) as main:
        add_column(main, "CORRECTED_DATA", 0 * main.getcol("DATA"), "complex")
    with pytest.warns(InstrusimWarning, match="data.column"):
        read(path)


def test_a_phase_shift_is_undone(tmp_path, monkeypatch):
    path = written(tmp_path / "x.ms", centres=[(42, -33)] * 2)
    found, plain = read(path), read(written(tmp_path / "plain.ms"))
    assert_source(found)
    np.testing.assert_allclose(found.groups[0].response.pointings, plain.groups[0].response.pointings, atol=1e-9)
    assert "REFERENCE_DIR, up to 2.6°" in line(path, monkeypatch)
    assert len(read(path, pointing="phase-centre").groups[0].response.pointings) == 1


def test_a_reference_direction_of_zeros_is_no_pointing(path):
    with editing(path, "FIELD") as fields:
        fields.putcol("REFERENCE_DIR", np.zeros((2, 1, 2)))
    assert_source(read(path))


@pytest.mark.parametrize("turned", [False, True], ids=["uvw in J2000", "uvw in that frame"])
@pytest.mark.parametrize(("name", "frame"), [("GALACTIC", "galactic"), ("B1950", FK4())], ids=["galactic", "B1950"])
def test_fields_in_other_frames(path, name, frame, turned):
    places = SkyCoord(*np.transpose(MOSAIC), unit="deg")
    own = places.transform_to(frame).spherical
    with editing(path, "FIELD") as fields:
        for column in ("PHASE_DIR", "REFERENCE_DIR"):
            fields.putcol(column, np.column_stack([own.lon.rad, own.lat.rad])[:, None])
            fields.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": name})
    if turned:
        north = places.position_angle(SkyCoord(0 * u.deg, 90 * u.deg, frame=frame).icrs).rad
        with editing(path) as main:
            uvw = main.getcol("UVW")
            about = (uvw[:, 1] + 1j * uvw[:, 0]) * np.exp(-1j * north[main.getcol("FIELD_ID")])
            main.putcol("UVW", np.column_stack([about.imag, about.real, uvw[:, 2]]))
    assert_source(read(path))


def test_each_field_may_have_its_own_frame_as_in_almas_files(path):
    galactic = SkyCoord(*MOSAIC[1], unit="deg").galactic
    with editing(path, "FIELD") as fields:
        fields.addcols(tables.maketabdesc(tables.makescacoldesc("PhaseDir_Ref", 0)))
        fields.putcol("PhaseDir_Ref", np.array([21, 8]))
        fields.putcell("PHASE_DIR", 1, np.array([[galactic.l.rad, galactic.b.rad]]))
        codes = {"TabRefTypes": ["GALACTIC", "ICRS"], "TabRefCodes": np.array([8, 21], np.uint32)}
        fields.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "VarRefCol": "PhaseDir_Ref"} | codes)
    assert_source(read(path))


def test_a_direction_given_by_azimuth_and_elevation_drifts(tmp_path):
    path = written(tmp_path / "x.ms", pointings=[(40, -30)], hours=[0.0, 0.02, 0.04])
    with editing(path, "FIELD") as fields:
        for column in ("PHASE_DIR", "REFERENCE_DIR"):
            fields.putcell(column, 0, np.radians([[0.0, 80.0]]))
            fields.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": "AZELGEO"})
    (group,) = read(path).groups
    ra, dec, _ = group.frames[0].to_sky(group.response.pointings)
    np.testing.assert_allclose(np.degrees([np.sort(ra), dec]), [[40, 40.3, 40.6], [-20] * 3], atol=0.015)


def test_apparent_places_are_astropys():
    when, places = Time([2451545.0, 2460400.3], format="jd"), np.radians([[40.0, -35.0], [250.0, 80.0]])
    wanted = SkyCoord(*places.T, unit="rad").transform_to(TETE(obstime=when.tt))
    found = astrometry.icrs_to_apparent(places, when.jd)
    assert SkyCoord(*found.T, unit="rad", frame=wanted.frame).separation(wanted).max() < 0.05 * u.arcsec
    np.testing.assert_allclose(astrometry.apparent_to_icrs(found, when.jd)[0], places, atol=1e-9)


def test_other_units_and_atomic_time(path):
    with editing(path, "SPECTRAL_WINDOW") as windows, editing(path) as main:
        for row in range(2):
            windows.putcell("CHAN_FREQ", row, windows.getcell("CHAN_FREQ", row) / 1e9)
        windows.putcolkeyword("CHAN_FREQ", "QuantumUnits", ["GHz"])
        main.putcol("TIME", main.getcol("TIME") + 32)
        main.putcolkeyword("TIME", "MEASINFO", {"type": "epoch", "Ref": "TAI"})
    assert_source(read(path))


def test_an_unknown_site_is_refused_only_where_it_matters(tmp_path):
    path = written(tmp_path / "x.ms", mount="EQUATORIAL")
    with editing(path, "ANTENNA") as antennas:
        antennas.putcol("POSITION", foreign_ms.LAYOUT)
    assert_source(read(path))
    with pytest.raises(InputError, match="does not give its site"):
        read(path, mount="alt-az")


def test_beams_that_are_off_the_axis_are_not_centred_in_silence(path):
    with editing(path, "FEED") as feeds:
        feeds.putcell("BEAM_OFFSET", 1, np.radians([[0.5, 0], [0.5, 0]]))
    with pytest.warns(InstrusimWarning, match="BEAM_OFFSET"):
        read(path)
    with editing(path, "FEED") as feeds:
        feeds.removecols("BEAM_OFFSET")
    assert_source(read(path))


@pytest.mark.parametrize("target", ["OBSERVE_TARGET#ON_SOURCE", "TARGET"])
def test_scans_of_calibrators_are_left_out(path, monkeypatch, target):
    add_rows(path, "STATE", [{"OBS_MODE": target}, {"OBS_MODE": "CALIBRATE_PHASE#ON_SOURCE"}])
    with editing(path) as main:
        main.putcol("STATE_ID", main.getcol("FIELD_ID"))
    assert_source(read(path), DATA // 2)
    assert "scan for CALIBRATE_PHASE" in line(path, monkeypatch)


def test_a_field_that_follows_an_ephemeris_is_left_out(path, monkeypatch):
    with editing(path, "FIELD") as fields:
        fields.addcols(tables.maketabdesc(tables.makescacoldesc("EPHEMERIS_ID", 0)))
        fields.putcol("EPHEMERIS_ID", np.array([-1, 0]))
        fields.putcell("NAME", 1, "Mars")
    (path / "FIELD" / "EPHEM0_Mars.tab").mkdir()
    assert_source(read(path), DATA // 2)
    assert "moving field Mars" in line(path, monkeypatch)


def test_a_direction_may_be_a_polynomial_in_time(tmp_path):
    path = written(tmp_path / "x.ms", hours=[1.0])
    with editing(path) as main, editing(path, "FIELD") as fields:
        for row, time in enumerate(np.unique(main.getcol("TIME"))):
            fields.putcell("NUM_POLY", row, 1)
            fields.putcell("TIME", row, time - 100)
            for column in ("PHASE_DIR", "REFERENCE_DIR"):
                rate = np.array([[1e-4, -2e-4]])
                fields.putcell(column, row, np.vstack([fields.getcell(column, row) - 100 * rate, rate]))
    assert_source(read(path), DATA // 2)


@pytest.mark.parametrize("subtable", ["POINTING", "HISTORY", "STATE", "OBSERVATION"])
def test_a_subtable_that_is_not_needed_may_be_missing(path, subtable):
    shutil.rmtree(path / subtable)
    assert_source(read(path))


def test_windows_that_repeat_others_are_not_counted_twice_in_silence(tmp_path):
    path = written(tmp_path / "x.ms", [([29e9, 29.1e9], CIRCULAR), ([29.05e9], CIRCULAR)])
    with pytest.warns(InstrusimWarning, match="cover the same frequencies"):
        read(path)
    with editing(path, "SPECTRAL_WINDOW") as windows:
        windows.putcol("NAME", ["BB_1#SW-01#FULL_RES", "BB_1#SW-01#CH_AVG"])
    assert_source(read(path), 48)


@pytest.mark.parametrize("name", ["my data/x.ms", "x.ms.split.cal", "it's $HOME; (1)/~x::y.ms", "données/x.MS"])
def test_any_name_is_read_and_shown(original, tmp_path, name):
    path = shutil.copytree(original, tmp_path / name)
    assert_source(read(path))
    assert "4 antennas" in command("show", path).stdout


def test_reading_in_pieces_changes_nothing(path, monkeypatch):
    whole = read(path)
    monkeypatch.setattr(pieces, "VISIBILITIES_AT_ONCE", 40)
    parts = read(path)
    assert parts.is_like(whole)
    np.testing.assert_allclose(parts.groups[0].data, whole.groups[0].data)


def test_averaged_tracks_keep_the_source_whatever_is_flagged(tmp_path, monkeypatch):
    windows = [(30e9 + 1e8 * np.arange(12), CIRCULAR)]
    path = written(tmp_path / "x.ms", windows, hours=np.linspace(-1, 1, 100))
    with editing(path) as main:
        main.putcol("FLAG", np.repeat(np.random.default_rng(0).random((1200, 12, 1)) < 0.5, 4, axis=2))
    exact = read(path)
    monkeypatch.setattr(poses, "_MANY_KERNELS", 0)
    averaged = read(path)
    assert len(weights(averaged)) < len(weights(exact)) / 10
    assert weights(averaged).sum() == pytest.approx(weights(exact).sum())
    # The source is a third of the FWHM from each pointing, where it loses as much as the sky does on average.
    assert 1e-4 < misfit(averaged) < 0.005
    assert "at most 0.5% (data.averaging_loss" in line(path, monkeypatch)
    assert read(path, averaging_loss=0).is_like(exact)


def without_rows(path):
    shutil.rmtree(path)
    tables.default_ms(str(path)).close()


def changed(subtable, column, value):
    def change(path):
        with editing(path, subtable) as table:
            table.putcell(column, 0, value)

    return change


def in_frame(name):
    def change(path):
        with editing(path, "FIELD") as fields:
            fields.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": name})

    return change


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (without_rows, "has no rows"),
        (in_frame("JUPITER"), "in the frame JUPITER"),
        (changed("POLARIZATION", "CORR_TYPE", np.array([13, 14, 15, 16])), "CORR_TYPE = 13"),
        (lambda path: (path / "table.dat").unlink(), "is not a Measurement Set"),
        (lambda path: shutil.rmtree(path / "FIELD"), "is damaged"),
        (changed("", "ANTENNA2", 9), "is damaged: its column ANTENNA2"),
        (changed("", "FIELD_ID", -1), "is damaged: its column FIELD_ID"),
        (changed("", "TIME", np.nan), "is damaged: its rows do not each have a time"),
        (changed("POLARIZATION", "CORR_TYPE", np.array([5, 8])), "is damaged: its column DATA"),
    ],
)
def test_a_refusal_names_its_cause_and_says_damaged_only_of_damage(path, spoil, words):
    spoil(path)
    with pytest.raises(InputError, match=f"x.ms: .*{words}") as refusal:
        read(path)
    assert ("damaged" in str(refusal.value)) == ("damaged" in words)


@pytest.mark.parametrize("name", ["table.dat", "table.f0", "table.f0i", "FIELD/table.f0", "ANTENNA/table.f0"])
def test_a_file_of_the_folder_that_is_cut_short_is_refused(path, name):
    os.truncate(path / name, (path / name).stat().st_size // 2)
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.slow
def test_the_command_recovers_the_band_powers_with_an_empty_cache(tmp_path):
    pointings = [(30 * field, -20 - 3 * field) for field in range(12)]
    windows = [([29e9], "LL RR LR RL"), ([32e9], CIRCULAR)]
    path = create(tmp_path / "x.ms", pointings, windows, own_scans=True)
    observe(path, RandomSky(3000, 1000, fwhm=1.5, most=200, seed=1), sigma=0.02, random=np.random.default_rng(2))
    (tmp_path / "c.toml").write_text(tomli_w.dumps(campaign_keys(3000, 1000, fwhm=1.5)))
    (tmp_path / "cache" / "astropy").mkdir(parents=True)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    arguments = [sys.executable, "-m", "instrusim", "estimate", "c.toml", "x.ms", "-o", "out"]
    done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    result = instrusim.read(tmp_path / "out" / "bandpowers.h5")
    np.testing.assert_array_less(np.abs(result.power - [3000, 1000, 0]), 3 * result.error)
    np.testing.assert_array_less(result.error, [300, 100, 10])
