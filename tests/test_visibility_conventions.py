"""Other programs' UVH5 and UVFITS: feeds, mounts, frames, units and counts.

The sky is one polarized source. Its products come from Jones matrices, and its geometry from astropy.
"""

from itertools import combinations

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, AltAz, EarthLocation, Galactic, SkyCoord
from astropy.io import fits
from astropy.time import Time
from helpers import C, command, small
from hypothesis import given, settings
from hypothesis import strategies as st
from pyuvdata import Telescope, UVData, utils

import instrusim
from instrusim import DataConventions, InputError, InstrusimWarning
from instrusim.io.uvdata.common import UNCHECKED, pyuvdata_offline
from instrusim.io.uvdata.stokes import feed_recipes
from instrusim.io.uvdata.writer import _unpadded_names

INSTRUMENT = small().instrument
SITE = EarthLocation.from_geodetic(20 * u.deg, -30 * u.deg, 1000 * u.m)
DATE = 2459000.5
WHEN = Time(DATE, format="jd")
FREQUENCIES = np.array([90e9, 100e9])
POSITIONS = np.array([[0, 0, 0], [0.7, 0.1, 0], [0.2, 0.9, 0]])
PAIRS = list(combinations(range(3), 2))
BASELINES = np.array([POSITIONS[j] - POSITIONS[i] for i, j in PAIRS])
NUMBERS = [7, 2, 4]
SOURCE = np.array([1.0, 0.1, 0.3])
CODES = {"xx": -5, "yy": -6, "xy": -7, "yx": -8, "rr": -1, "ll": -2, "rl": -3, "lr": -4}
LINEAR, CIRCULAR = list(CODES)[:4], list(CODES)[4:]


@pytest.fixture(autouse=True)
def _offline(tmp_path):
    with pyuvdata_offline(tmp_path):
        yield


def local(azimuth, elevation):
    return SkyCoord(azimuth * u.deg, elevation * u.deg, frame=AltAz(obstime=WHEN, location=SITE))


def products(names, first, second, stokes=SOURCE, v=0.0):
    """Of two antennas whose feeds have these position angles. Fields are given along north and east."""
    i, q, uu = stokes
    coherency = np.array([[i + q, uu + 1j * v], [uu - 1j * v, i - q]])

    def jones(feed, angles):
        angle = angles["xryl".index(feed) // 2]
        along, across = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
        return along if feed in "xy" else (along + (1j if feed == "r" else -1j) * across) / np.sqrt(2)

    return np.array([jones(p, first) @ coherency @ jones(r, second).conj() for p, r in names])


def observed(names, on_sky, *, mounts="equatorial", on_mount=None, centre=None, positions=POSITIONS):
    """pyuvdata's object for one moment. `on_sky` and `on_mount` are the feeds' angles, (antennas, 2)."""
    feeds = {"feed_array": np.tile([names[0][0], "y" if names[0] == "xx" else "l"], (3, 1)), "feed_angle": on_mount}
    telescope = Telescope.new(
        name="other",
        instrument="other",
        location=SITE,
        antenna_positions=utils.ECEF_from_ENU(positions, center_loc=SITE) - u.Quantity(SITE.geocentric).value,
        antenna_numbers=np.array(NUMBERS),
        antenna_names=["a", "b", "c"],
        mount_type=mounts,
        update_from_known=False,
        **(feeds if on_mount is not None else {}),
    )
    file = UVData.new(
        freq_array=FREQUENCIES,
        channel_width=10e9,
        polarization_array=np.array([CODES[name] for name in names]),
        telescope=telescope,
        times=np.array([DATE]),
        antpairs=[(NUMBERS[i], NUMBERS[j]) for i, j in PAIRS],
        do_blt_outer=True,
        integration_time=100.0,
        vis_units="Jy",
        empty=True,
        update_telescope_from_known=False,
        **({"phase_center_catalog": {1: centre}} if centre else {}),
    )
    file.pol_convention, file.nsample_array[:], file.flag_array[:] = "avg", 1, False
    file.data_array[:] = np.array([products(names, on_sky[i], on_sky[j]) for i, j in PAIRS])[:, None]
    if centre:
        file.uvw_array = BASELINES.copy()
    return file


def sidereal(place, frame="icrs", epoch=2000.0):
    angles = {"cat_lon": place.spherical.lon.rad, "cat_lat": place.spherical.lat.rad}
    return {"cat_name": "source", "cat_type": "sidereal", "cat_frame": frame, "cat_epoch": epoch, **angles}


PLACE = SkyCoord(local(130, 50).icrs.data)
NORTH = np.tile([0, np.pi / 2], (3, 1))


def plain(names=LINEAR):
    angles = NORTH if names[0] == "xx" else 0 * NORTH
    return observed(names, angles, mounts="other", on_mount=angles, centre=sidereal(PLACE))


def saved(file, folder, suffix="uvh5"):
    path = folder / f"other.{suffix}"
    if suffix == "uvh5":
        file.write_uvh5(str(path), clobber=True, **UNCHECKED)
    else:
        with _unpadded_names():
            file.write_uvfits(str(path), **UNCHECKED)
    return path


def group_of(path, **keys):
    (group,) = instrusim.read(path, INSTRUMENT, DataConventions(**keys)).groups
    return group


def assert_source(group, atol=1e-6):
    np.testing.assert_allclose(group.data[0], np.tile(SOURCE, (6, 1)), atol=atol)


def said(path, *options):
    """What a user is told of the file."""
    result = command("maps", "amiba-single", path, "-o", path.with_name("maps.fits"), *options)
    return " ".join(result.stderr.split())


angles = st.floats(-np.pi, np.pi)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(angles, angles, st.floats(1, 2), st.permutations(range(4)), st.booleans(), st.booleans(), st.booleans())
def test_four_products_give_the_stokes_parameters_at_any_angles(a, b, between, order, linear, summed, conjugated):
    names = [(LINEAR if linear else CIRCULAR)[place] for place in order]
    feeds = np.array([[a, a + between], [b, b - between]])
    values = products(names, *feeds, v=0.2) / (2 if summed else 1)
    recipes = feed_recipes(names, "xy" if linear else "rl", feeds[None], summed=summed, conjugated=conjugated)
    found = [recipes[name].data((values.conj() if conjugated else values)[None, None]).item() for name in "TQU"]
    np.testing.assert_allclose(found, SOURCE, atol=1e-5)


def mount_angle(mount):
    """The position angle of a feed at 0°, from directions that astropy gives."""
    zenith = PLACE.position_angle(local(0, 90).icrs).rad
    return {
        "equatorial": PLACE.position_angle(local(180, 30).icrs).rad + np.pi,
        "alt-az": zenith,
        "alt-az+nasmyth-r": zenith + np.radians(50),
        "alt-az+nasmyth-l": zenith - np.radians(50),
        "fixed": PLACE.position_angle(local(0, 0).icrs).rad,
        "x-y": PLACE.position_angle(local(90, 0).icrs).rad,
        "other": 0.0,
    }[mount]


@pytest.mark.parametrize("names", [LINEAR, CIRCULAR], ids=["linear", "circular"])
@pytest.mark.parametrize(
    "mounts",
    [["equatorial", "alt-az", "fixed"], ["alt-az+nasmyth-r", "alt-az+nasmyth-l", "x-y"], ["other"] * 3],
    ids=lambda mounts: mounts[0],
)
def test_each_antennas_feeds_and_mount_are_followed(tmp_path, names, mounts):
    on_mount = np.radians([[45], [10], [-70]]) + (NORTH if names is LINEAR else 0 * NORTH)
    on_sky = on_mount + np.array([mount_angle(mount) for mount in mounts])[:, None]
    file = observed(names, on_sky, mounts=mounts, on_mount=on_mount, centre=sidereal(PLACE))
    assert_source(group_of(saved(file, tmp_path)), atol=4e-4)
    file.conjugate_bls("ant1<ant2")
    assert_source(group_of(saved(file, tmp_path)), atol=4e-4)


def test_feeds_can_turn_with_the_platform_or_be_corrected_already(tmp_path):
    file = observed(LINEAR, NORTH + 0.6, mounts="alt-az", on_mount=NORTH, centre=sidereal(PLACE))
    turned = (BASELINES[:, 0] + 1j * BASELINES[:, 1]) * np.exp(-0.6j)
    file.uvw_array[:, :2] = np.column_stack([turned.real, turned.imag])
    path = saved(file, tmp_path)
    assert_source(group_of(path, mount="platform"))
    assert_source(group_of(path, mount="sky", feed_angle=["0.6 rad", f"{0.6 + np.pi / 2} rad"]))


@pytest.mark.parametrize("suffix", ["uvh5", "uvfits"])
def test_feeds_that_are_not_stated_are_warned_of_and_have_a_key(tmp_path, suffix):
    path = saved(observed(LINEAR, NORTH[:, ::-1], mounts="other", centre=sidereal(PLACE)), tmp_path, suffix)
    with pytest.warns(InstrusimWarning, match="data.feed_angle"):
        np.testing.assert_allclose(group_of(path).data[0, 0], SOURCE * [1, -1, 1], atol=1e-6)
    assert_source(group_of(path, feed_angle="90 deg"))


def test_linear_feeds_both_at_zero_are_placeholders(tmp_path):
    file = observed(LINEAR, NORTH, mounts="other", on_mount=0 * NORTH, centre=sidereal(PLACE))
    with pytest.warns(InstrusimWarning, match="does not say how its feeds lie"):
        assert_source(group_of(saved(file, tmp_path)))


def test_the_x_orientation_of_old_files_is_followed(tmp_path):
    path = saved(observed(LINEAR, NORTH[:, ::-1], mounts="other", centre=sidereal(PLACE)), tmp_path)
    with h5py.File(path, "r+") as file:
        del file["Header/mount_type"]
        file["Header/x_orientation"] = np.bytes_("east")
    assert_source(group_of(path))


def test_uvfits_stores_rl_as_q_plus_iu(tmp_path):
    path = saved(plain(CIRCULAR), tmp_path, "uvfits")
    assert_source(group_of(path, rl="Q-iU"))  # pyuvdata has conjugated what it was given.
    with fits.open(path, mode="update") as hdus:
        hdus[0].data.data[..., :2] = [[1, 0], [1, 0], [0.1, 0.3], [0.1, -0.3]]
    assert_source(group_of(path))


def test_parallel_hands_at_45_degrees_measure_u(tmp_path):
    angles = NORTH + np.pi / 4
    file = observed(["xx", "yy"], angles, mounts="other", on_mount=angles, centre=sidereal(PLACE))
    group = group_of(saved(file, tmp_path))
    assert group.stokes == ("T", "U")
    np.testing.assert_allclose(group.data[0, 0], SOURCE[[0, 2]], atol=1e-6)


def test_a_flagged_cross_hand_leaves_t_and_q(tmp_path):
    file = plain()
    file.flag_array[..., 2] = True
    assert (group_of(saved(file, tmp_path)).weight[0] > 0).tolist() == [True, True, False]


def assert_placed(group, place, north, atol=1e-5):
    """The file's baselines are about a north with this position angle in ICRS."""
    (frame,) = group.frames
    assert SkyCoord(frame.ra, frame.dec, unit="rad").separation(place) < 1 * u.arcsec
    found = group.response.uv[group.response.frequency == FREQUENCIES[0]] @ [1, 1j] * C / FREQUENCIES[0]
    np.testing.assert_allclose(np.sort(found), np.sort(BASELINES[:, :2] @ [1, 1j] * np.exp(-1j * north)), atol=atol)
    assert_source(group, atol=20 * atol)


@pytest.mark.parametrize(
    ("frame", "epoch", "suffix"),
    [(Galactic(), None, "uvh5"), (FK4(equinox="B1950"), 1950.0, "uvfits"), (FK5(equinox="J1975"), 1975.0, "uvh5")],
    ids=["galactic", "fk4", "fk5"],
)
def test_other_frames_are_turned_to_icrs(tmp_path, frame, epoch, suffix):
    north = PLACE.position_angle(SkyCoord(0 * u.deg, 90 * u.deg, frame=frame).icrs).rad
    centre = sidereal(PLACE.transform_to(frame), frame.name, epoch)
    file = observed(LINEAR, NORTH + north, mounts="other", on_mount=NORTH, centre=centre)
    assert_placed(group_of(saved(file, tmp_path, suffix)), PLACE, north)


def test_an_ephemeris_gives_icrs_places(tmp_path):
    path = {name: np.full(3, sidereal(PLACE)[name]) for name in ("cat_lon", "cat_lat")}
    centre = sidereal(PLACE) | path | {"cat_type": "ephem", "cat_times": DATE + np.arange(-1.0, 2)}
    file = observed(LINEAR, NORTH, mounts="other", on_mount=NORTH, centre=centre)
    assert_placed(group_of(saved(file, tmp_path)), PLACE, 0)


@pytest.mark.parametrize("kind", ["unprojected", "driftscan"])
def test_the_zenith_is_placed_in_icrs_and_a_high_dish_keeps_its_phase(tmp_path, kind):
    zenith = SkyCoord(local(0, 90).icrs.data)
    north = zenith.position_angle(local(0, 89).icrs).rad
    heights = np.array([0, 0.006, 0])
    positions = POSITIONS + np.outer(heights, [0, 0, 1])
    file = observed(LINEAR, NORTH + north, mounts="fixed", on_mount=NORTH, positions=positions)
    delays = np.array([heights[j] - heights[i] for i, j in PAIRS]) / C
    file.data_array *= np.exp(2j * np.pi * np.outer(delays, FREQUENCIES))[..., None]
    if kind == "driftscan":
        file.phase(lon=0, lat=np.pi / 2, cat_name="zenith", cat_type=kind, phase_frame="altaz")
    assert abs(north) > 1e-3
    assert_placed(group_of(saved(file, tmp_path)), zenith, north, atol=2e-5)


def test_kelvin_steradians_are_converted(tmp_path):
    file = plain()
    kelvin = (1 * u.Jy / u.sr).to_value(u.K, u.brightness_temperature(FREQUENCIES * u.Hz))
    wanted = group_of(saved(file, tmp_path)).weight
    file.data_array, file.vis_units = file.data_array * kelvin[:, None], "K str"
    group = group_of(saved(file, tmp_path))
    assert_source(group)
    np.testing.assert_allclose(group.weight, wanted)


@pytest.mark.parametrize("suffix", ["uvh5", "uvfits"])
def test_counts_scale_the_correlators_noise(tmp_path, suffix):
    file = plain()
    wanted = group_of(saved(file, tmp_path)).weight
    file.nsample_array[0, 0] = 0.25
    ratio = group_of(saved(file, tmp_path, suffix)).weight / wanted
    np.testing.assert_allclose(np.sort(ratio[:, 0]), [0.25, 1, 1, 1, 1, 1], rtol=1e-6)
    file.nsample_array[:] = 30
    np.testing.assert_allclose(group_of(saved(file, tmp_path, suffix)).weight, 30 * wanted, rtol=1e-6)


def test_the_weights_of_aips_are_inverse_variances(tmp_path):
    file = plain()
    file.nsample_array[:] = 30
    path = saved(file, tmp_path, "uvfits")
    with fits.open(path, mode="update") as hdus:
        del hdus[0].header["HISTORY"]
    np.testing.assert_allclose(group_of(path).weight, 60)


@pytest.mark.parametrize("change", ["descending", "flex-pol"])
def test_the_order_of_channels_does_not_matter(tmp_path, change):
    file = plain()
    file.data_array *= (FREQUENCIES / 1e11)[:, None]
    if change == "descending":
        file.reorder_freqs(channel_order="-freq")
    else:
        file.convert_to_flex_pol()
    group = group_of(saved(file, tmp_path))
    np.testing.assert_allclose(group.data[0], np.outer(group.response.frequency / 1e11, SOURCE), atol=1e-6)


def test_the_user_is_told_what_was_assumed_and_what_was_not_used(tmp_path):
    path = saved(plain(CIRCULAR), tmp_path, "uvfits")
    fits.append(path, np.zeros(1, [("gain", float)]), fits.Header({"EXTNAME": "AIPS SN"}))
    line = said(path)
    for words in ("data.mount", "data.rl", "data.noise", "Not used: extension AIPS SN"):
        assert words in line


def test_a_file_of_other_dishes_is_warned_of(tmp_path):
    file = plain()
    file.telescope.antenna_diameters = np.full(3, 0.5)
    with pytest.warns(InstrusimWarning, match="has dishes of 0.5 m"):
        group_of(saved(file, tmp_path))


def test_axes_in_another_order_are_refused(tmp_path):
    path = saved(plain(), tmp_path, "uvfits")
    with fits.open(path, mode="update") as hdus:
        hdus[0].header.update(CTYPE6="DEC", CTYPE7="RA")
    with pytest.raises(InputError, match="its axes are"):
        group_of(path)


@pytest.mark.parametrize("names", [["xx"], ["xx", "yy"], ["xx", "xy"], ["rl"], ["rr", "lr"]], ids="-".join)
def test_products_too_few_for_stokes_parameters_keep_their_true_factors(tmp_path, names):
    linear = names[0] == "xx"
    on_mount = np.radians([[35], [10], [-70]]) + (NORTH if linear else 0 * NORTH)
    on_sky = on_mount + mount_angle("alt-az")
    file = observed(LINEAR if linear else CIRCULAR, on_sky, mounts="alt-az", on_mount=on_mount, centre=sidereal(PLACE))
    file.select(polarizations=names, **UNCHECKED)
    group = group_of(saved(file, tmp_path))
    assert (group.stokes, len(group.response)) == (("mixed",), 6 * len(names))
    np.testing.assert_allclose(group.data[0, :, 0], group.response.stokes_weights @ SOURCE, atol=4e-4)


def drifting(hours, latitude, seconds=120.0):
    """A zenith drift in 2023 that sees nothing, with a sample every two minutes."""
    telescope = plain().telescope
    telescope.location = EarthLocation.from_geodetic(20 * u.deg, latitude * u.deg)
    centre = u.Quantity(telescope.location.geocentric).value
    telescope.antenna_positions = utils.ECEF_from_ENU(POSITIONS, center_loc=telescope.location) - centre
    telescope.mount_type = ["fixed"] * 3
    file = UVData.new(
        freq_array=FREQUENCIES,
        channel_width=10e9,
        polarization_array=np.array([1, 2, 3]),
        telescope=telescope,
        times=2460000.5 + np.arange(hours * 30) / 720,
        antpairs=[(NUMBERS[i], NUMBERS[j]) for i, j in PAIRS],
        do_blt_outer=True,
        integration_time=seconds,
        vis_units="Jy",
        empty=True,
        update_telescope_from_known=False,
    )
    file.nsample_array[:], file.flag_array[:], file.data_array[..., 0] = 1, False, 1
    return file


@pytest.mark.parametrize(("latitude", "drifts"), [(-30.7, True), (0, True), (78, False)])
def test_a_whole_day_of_drift_shares_its_kernels_and_lies_where_the_zenith_was(tmp_path, latitude, drifts):
    file = drifting(24, latitude)
    groups = instrusim.read(saved(file, tmp_path), INSTRUMENT).groups
    assert sum(len(group.fields) * len(group.response) for group in groups) == 720 * 6
    assert {frame.drifts for group in groups for frame in group.frames} == {drifts}
    if drifts:
        assert len(groups) <= 3
        assert {len(group.response.kernels) for group in groups} == {6}
    pointed = [frame.to_sky(group.response.pointings)[:2] for group in groups for frame in group.frames]
    when = AltAz(obstime=Time(np.unique(file.time_array), format="jd"), location=file.telescope.location)
    zenith = SkyCoord(SkyCoord(np.zeros(720) * u.deg, np.full(720, 90) * u.deg, frame=when).icrs.data)
    apart = zenith.match_to_catalog_sky(SkyCoord(*np.concatenate(pointed, axis=1), unit="rad"))[1]
    assert apart.max() < 1 * u.arcmin
    terms = groups[0].response.kernels.terms
    swept = np.radians(0.5) * 1.0027379 * np.cos(np.radians(latitude))
    np.testing.assert_allclose(np.hypot(*terms.sweep.T), swept, rtol=1e-4)
    assert not terms.stopped.any()


def test_a_drift_that_was_phased_to_one_place_is_put_back(tmp_path):
    file = drifting(1, -30.7, seconds=1e4)
    wanted = instrusim.read(saved(file, tmp_path), INSTRUMENT)
    assert not wanted.groups[0].response.kernels.terms.sweep.any()
    file.phase_to_time(Time(file.time_array[0], format="jd"))
    found = instrusim.read(saved(file, tmp_path), INSTRUMENT)
    for ours, theirs in zip(found.groups, wanted.groups, strict=True):
        np.testing.assert_allclose(ours.response.uv, theirs.response.uv, atol=1e-4)
        np.testing.assert_allclose(ours.data, theirs.data, atol=1e-5)
