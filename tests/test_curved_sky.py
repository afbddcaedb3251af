"""The sphere: against direct sums over HEALPix pixels, with healpy for the maps."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers import DRIFT, HEXAGON, SINGLE, C, baselines_of, planck_slope, pulls, rms, samples, small, with_slow

from instrusim import InputError, InstrusimWarning, Sky
from instrusim.observing import curved
from instrusim.readers.maps.healpix import pixel_window

NSIDE, LMAX = 256, 500
# A small AMiBA at a low frequency, whose baselines a map of this size can hold: λ/D = 3.2°.
WIDE = {
    "dish": {"type": "airy", "diameter": "18 cm"},
    "array": {"type": "hexagonal", "rings": 1, "spacing": "20 cm"},
    "correlator": {
        "type": "dual-polarization",
        "band": ["28 GHz", "32 GHz"],
        "system_temperature": "0.1 K",
        "accumulation": "200 s",
    },
}
SCAN = {"type": "drift-scan", "size": ["3 deg", "2 deg"], "row_spacing": "1 deg"}
MOSAIC = HEXAGON | {"spacing": "2 deg", "orientations": ["25 deg"]}


def synthetic(power, seed, nside=NSIDE, lmax=LMAX):
    ell = np.arange(lmax + 1)
    np.random.seed(seed)  # noqa: NPY002 (healpy has no other stream)
    return hp.synfast(power(ell) * 2 * np.pi / np.maximum(ell * (ell + 1), 1), nside, lmax=lmax, new=True)


@pytest.fixture(scope="module")
def tqu():
    return synthetic(Sky().power, 1)


@pytest.fixture(scope="module")
def map_file(tqu, tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "sky.fits"
    hp.write_map(path, tqu, coord="C", column_units="uK_CMB", dtype=np.float64)
    return path


def on_map(sky_map, strategy, centre=("0 deg", "0 deg"), **changes):
    keys = {"fields": 1, "instrument": WIDE, "sky__map": sky_map, "simulation__noise": "none"} | changes
    return small(strategy | {"centres": [list(centre)]}, **keys)


def direct_sum(tqu, campaign, place, north, hertz=30e9, radius=np.pi / 2):
    """Eq. 1 over all pixels in front of the dishes. `north` is the position angle of the field's north at `place`."""
    nside = hp.get_nside(tqu)
    pixels = hp.query_disc(nside, place.cartesian.xyz.value, radius)
    sky = SkyCoord(*hp.pix2ang(nside, pixels, lonlat=True), unit="deg")
    sine, bearing = np.sin(place.separation(sky).rad), place.position_angle(sky).rad - north
    # A great circle keeps its angle with whatever is carried along it.
    p = (tqu[1] - 1j * tqu[2])[pixels] * np.exp(2j * (bearing - sky.position_angle(place).rad))
    turn = campaign.strategy.orientations[0].to_value(u.rad)
    phase = baselines_of(campaign.instrument, turn) @ [sine * np.sin(bearing), sine * np.cos(bearing)] * hertz / C
    weight = np.exp(2j * np.pi * phase) * campaign.instrument.dish.beam(sine, hertz)
    return weight @ np.column_stack([tqu[0, pixels], p.real, p.imag]) * hp.nside2pixarea(nside) * planck_slope(hertz)


def assert_close(found, wanted, tolerance=1e-3):
    errors = [rms(found[..., stokes] - wanted[..., stokes]) / rms(wanted[..., stokes]) for stokes in range(3)]
    print("T, Q and U differ by", np.round(errors, 6))
    assert max(errors) < tolerance


@pytest.fixture(scope="module", params=with_slow([0, 40, -85, 90], 0, -85))
def summed_mosaic(request, tqu, map_file):
    """A mosaic's centre, and the direct sum for its third pointing."""
    declination = request.param
    centre = ("359.5 deg", f"{declination} deg")
    campaign = on_map(map_file, MOSAIC, centre)
    east, north = campaign.strategy.schedule(campaign.instrument).pointings[2]
    frame = SkyCoord(359.5, declination, unit="deg").skyoffset_frame()
    place, beyond = SkyCoord(east / np.cos(north) * [1, 1], north + [0, 1e-4] * u.deg, frame=frame).icrs
    return centre, direct_sum(tqu, campaign, place, place.position_angle(beyond).rad)


@pytest.mark.parametrize("kernels_per_pointing", [0, 1000], ids=["about-pointings", "along-parallels"])
def test_a_mosaic_matches_the_sum_over_pixels(summed_mosaic, map_file, kernels_per_pointing, monkeypatch):
    monkeypatch.setattr(curved, "_KERNELS_PER_POINTING", kernels_per_pointing)
    centre, wanted = summed_mosaic
    assert_close(samples(on_map(map_file, MOSAIC, centre))[2], wanted)


@pytest.mark.parametrize("declination", with_slow([0, 60, -75], 0, -75))
def test_a_drift_scan_follows_its_parallel(tqu, map_file, declination):
    campaign = on_map(map_file, SCAN, ("1 deg", f"{declination} deg"), instrument__correlator__accumulation="30 s")
    schedule = campaign.strategy.schedule(campaign.instrument)
    (east, north), sweep = schedule.pointings[0], schedule.sweeps[0, 0]
    dec = declination * u.deg + north
    wanted = 0
    for shift in sweep * np.array([-1, 1]) / np.sqrt(12):
        place = SkyCoord(1 * u.deg + (east + shift) / np.cos(dec), dec)
        stopped = np.exp(2j * np.pi * baselines_of(campaign.instrument)[:, :1] * 30e9 / C * shift.to_value(u.rad))
        wanted += direct_sum(tqu, campaign, place, 0) * stopped / 2
    assert_close(samples(campaign)[0], wanted)


def test_the_sky_drifts_at_the_sidereal_rate_times_the_cosine():
    campaign = small(DRIFT | {"centres": [["0 deg", "60 deg"]]}, fields=1, time="1000 h")
    schedule = campaign.strategy.schedule(campaign.instrument)
    rate = (schedule.sweeps[:, 0] / schedule.durations * schedule.passes).to_value(u.arcsec / u.s)
    np.testing.assert_allclose(
        rate, 15.041 * np.cos(60 * u.deg + schedule.pointings[:, 1]), rtol=1e-5 + 1 / schedule.passes
    )
    assert (schedule.durations / schedule.passes <= 8 * u.s).all()


def test_a_drift_scan_of_the_pole_is_refused():
    with pytest.raises(InputError, match="too near the pole"):
        small(DRIFT | {"centres": [["0 deg", "-90 deg"]]}).forecast()


@pytest.mark.slow
def test_a_pure_e_map_gives_no_bb_and_te_of_the_right_sign(tmp_path):
    sky = {"ell": [2, 3000], "TT": 1000, "EE": 100, "TE": 250}
    hp.write_map(tmp_path / "e.fits", synthetic(Sky(spectrum=sky).power, 2), column_units="uK", dtype=np.float32)
    bands = {"spectra": ["TT", "EE", "BB", "TE"], "u_edges": [1, 70]}
    changes = {"fields": 14, "sky__spectrum": sky, "bands": bands, "simulation__noise": "per-visit", "time": "0.01 h"}
    result = on_map(tmp_path / "e.fits", MOSAIC, ("0 deg", "-35 deg"), **changes).run()
    assert np.abs(pulls(result)).max() < 3
    assert result.error[2] < 0.01 * result.power[1]
    assert result.power[3] > 10 * result.error[3]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Fields overlap")
def test_a_gaussian_sphere_has_its_spectrum():
    sky = {"spectrum": {"ell": [2, 3000], "TT": 1000, "EE": 100, "BB": 10, "TE": -250}, "geometry": "curved"}
    bands = {"spectra": ["TT", "EE", "BB", "TE"], "u_edges": [1, 70]}
    result = small(
        SINGLE | {"centres": [["0 deg", "70 deg"]]}, instrument=WIDE, fields=40, sky=sky, bands=bands, time="0.01 h"
    ).run()
    assert np.abs(pulls(result)).max() < 3


FORMS = {
    "nested": lambda m: (hp.reorder(m, r2n=True), {"nest": True, "column_units": "uK"}, {}),
    "kelvin": lambda m: (m * 1e-6, {"column_units": "K_CMB"}, {}),
    "rayleigh-jeans": lambda m: (m / 1.256e3, {"column_units": "mK_RJ"}, {"frequency": "95 GHz"}),
    "intensity": lambda m: (m * 220.7345e-6, {"column_units": "MJy/sr", "extra_header": [("FREQ", "95")]}, {}),
    "iau": lambda m: (m * [[1], [1], [-1]], {"column_units": "uK", "extra_header": [("POLCCONV", "IAU")]}, {}),
    "stated-unit": lambda m: (m / 1e3, {}, {"unit": "mK"}),
    "partial": lambda m: (m, {"column_units": "uK", "partial": True}, {}),
}


@pytest.fixture(scope="module")
def plainly_seen(map_file):
    return samples(on_map(map_file, SINGLE))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_map_is_the_same_sky(tqu, plainly_seen, tmp_path, form):
    values, options, keys = FORMS[form](tqu)
    hp.write_map(tmp_path / "form.fits", values, dtype=np.float32, **options)
    assert_close(samples(on_map({"file": tmp_path / "form.fits", **keys}, SINGLE)), plainly_seen)


def test_galactic_coefficients_are_the_same_sky(tqu, map_file, tmp_path):
    alm = hp.Rotator(coord="CG").rotate_alm(hp.map2alm(tqu, LMAX, iter=0))
    hp.write_alm(tmp_path / "alm.fits", alm)
    galactic = {"file": tmp_path / "alm.fits", "unit": "uK", "coordinates": "galactic"}
    assert_close(*(samples(on_map(each, SINGLE, ("80 deg", "-20 deg"))) for each in (galactic, map_file)))


def test_unseen_pixels_are_left_out_and_warned_of_under_a_field(tqu, plainly_seen, tmp_path):
    holed = tqu.copy()
    holed[:, hp.query_disc(NSIDE, [-1, 0, 0], 0.2)] = hp.UNSEEN
    hp.write_map(tmp_path / "holed.fits", holed, column_units="uK", dtype=np.float32)
    assert_close(samples(on_map(tmp_path / "holed.fits", SINGLE)), plainly_seen)
    with pytest.warns(InstrusimWarning, match="unseen pixels"):
        samples(on_map(tmp_path / "holed.fits", SINGLE, ("180 deg", "0 deg")))


def test_pixel_window_is_that_of_averaged_pixels():
    fine = synthetic(lambda ell: np.outer([1, 0, 0, 0], ell**2 * (ell < 64)), 3)[0]
    sharp, averaged = (hp.anafast(each, lmax=63) for each in (fine, hp.ud_grade(fine, 32)))
    measured = np.sqrt(averaged[8:].reshape(-1, 8).sum(axis=1) / sharp[8:].reshape(-1, 8).sum(axis=1))
    np.testing.assert_allclose(pixel_window(32, 63)[8:].reshape(-1, 8).mean(axis=1), measured, rtol=0.005)


def test_a_coarse_map_is_warned_of_and_one_without_a_unit_refused(tqu, tmp_path):
    hp.write_map(tmp_path / "coarse.fits", hp.ud_grade(tqu, 32), dtype=np.float32)
    with pytest.raises(InputError, match=r"coarse\.fits: states no unit\. Add the key unit"):
        samples(on_map(tmp_path / "coarse.fits", SINGLE))
    with pytest.warns(InstrusimWarning, match="too coarse"):
        samples(on_map({"file": tmp_path / "coarse.fits", "unit": "uK"}, SINGLE))


@pytest.mark.validation
def test_amiba_matches_the_sum_over_pixels_near_the_pole(tmp_path):
    tqu = synthetic(Sky().power, 4, nside=2048, lmax=4096).astype(np.float32)
    hp.write_map(tmp_path / "fine.fits", tqu, column_units="uK", dtype=np.float32)
    changes = {"instrument": "amiba", "instrument__correlator__channels": 1}
    for strategy in (SINGLE | {"orientations": ["25 deg"]}, DRIFT | {"size": ["2 arcmin", "10 arcmin"]}):
        campaign = on_map(tmp_path / "fine.fits", strategy, ("0 deg", "-85 deg"), **changes)
        found = samples(campaign)
        east = campaign.strategy.schedule(campaign.instrument).pointings[0, 0]
        place = SkyCoord(east / np.cos(85 * u.deg), -85 * u.deg)
        assert_close(found[0], direct_sum(tqu, campaign, place, 0, hertz=95e9, radius=0.2))
