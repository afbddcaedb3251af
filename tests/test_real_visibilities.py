"""Each kind of real instrument against a sum over pixels, flat and on the sphere, with its own beams and geometry."""

from functools import cache

import astropy.units as u
import erfa
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from attrs import frozen
from helpers import C, planck_slope, rms, samples
from scipy.special import j0, j1

from instrusim import Campaign, Dish, Sky

# Lengths are in diameters of the small dish. On the sphere it is smaller, so that a small map holds its baselines.
DIAMETER = {"flat": 0.9, "sphere": 0.165}
PLACES = np.array([[0, 0], [1.3, 0.2], [0.3, 1.5], [-1.2, 0.9]])
HEIGHTS = np.array([0, 0.3, -0.2, 0.5])
LATITUDE, RA, DEC = np.radians([37.0, 20.0, 50.0])
TURN, HERTZ = np.radians(25), 30e9
HANDS, FEEDS = "RLLR", np.radians([0, 30, 90, 125])


def airy(size):
    def voltage(x, y):
        phase = np.pi * size * np.hypot(x, y) + 1e-12
        return 2 * j1(phase) / phase

    return voltage


def gaussian(major, minor, angle=0.0):
    def voltage(x, y):
        along, across = x * np.sin(angle) + y * np.cos(angle), x * np.cos(angle) - y * np.sin(angle)
        return 0.5 ** (2 * (along / major) ** 2 + 2 * (across / minor) ** 2)

    return voltage


def tapered(size, decibels, blocked):
    radius, weight = np.polynomial.legendre.leggauss(150)
    radius = blocked + (1 - blocked) * (radius + 1) / 2
    weight = weight * radius * 10 ** (-decibels / 20 * radius**2)
    angles = np.linspace(0, 50, 5000)
    profile = j0(np.pi * size * np.outer(angles, radius)) @ weight / weight.sum()
    return lambda x, y: np.interp(np.hypot(x, y), angles, profile)


def lopsided(x, y):
    """A main lobe with a weaker one to the north-east."""
    return (np.exp(-2 * (x**2 + y**2)) + 0.2 * np.exp(-3 * ((x - 0.9) ** 2 + (y - 0.4) ** 2))) / (
        1 + 0.2 * np.exp(-3 * 0.97)
    )


@frozen
class Lopsided(Dish):
    def beam_2d(self, east, north, frequency):
        return lopsided(east * self.wavelengths(frequency), north * self.wavelengths(frequency))


# Voltage patterns, of direction cosines in units of λ over the small diameter.
VOLTAGES = {
    "airy": airy(1),
    "large": airy(1.4),
    "gaussian": gaussian(1.1, 1.1),
    "tapered": tapered(1.3, 12, 0.15),
    "elliptical": gaussian(1.4, 0.95, np.radians(30)),
    "lopsided": lambda x, y: np.sqrt(lopsided(x, y)),
}


def dish_table(name, diameter):
    size, beam = diameter * u.m, {"frequency": HERTZ * u.Hz, "diameter": diameter * u.m}
    unit = C / HERTZ / diameter * u.rad
    return {
        "airy": {"type": "airy", "diameter": size},
        "large": {"type": "airy", "diameter": 1.4 * size},
        "gaussian": beam | {"type": "gaussian", "beam_fwhm": 1.1 * unit},
        "tapered": {"type": "tapered", "diameter": 1.3 * size, "edge_taper": 12, "blockage": 0.15 * 1.3 * size},
        "elliptical": beam | {"type": "elliptical", "beam_fwhm": [1.4, 0.95] * unit, "position_angle": "30 deg"},
        "lopsided": Lopsided(diameter=size, efficiency=0.7),
    }[name]


@frozen
class Case:
    dishes: tuple[str, ...] = ("airy",) * 4
    ground: bool = False
    feeds: str = "dual-polarization"
    gigahertz: tuple[tuple[float, float], ...] = ((29, 31),)
    top_hat: bool = False

    def campaign(self, sky, sky_map=None):
        diameter = DIAMETER[sky]
        array = {"type": "positions", "unit": "m", "positions": (PLACES * diameter).tolist(), "dishes": self.dishes}
        correlator = {"type": self.feeds, "band": self.gigahertz * u.GHz, "system_temperature": "30 K"}
        correlator["channel_shape"] = "top-hat" if self.top_hat else "centre"
        correlator |= {"circular-feeds": {"hands": list(HANDS)}, "linear-feeds": {"feed_angles": FEEDS * u.rad}}.get(
            self.feeds, {}
        )
        strategy = {"type": "mosaic", "pattern": "offsets", "time_per_field": "10 h", "centres": [[RA, DEC]] * u.rad}
        strategy["offsets"] = np.array([[0, 0], [0.7, -0.4]]) * C / HERTZ / diameter * u.rad
        if self.ground:
            array |= {"mount": "ground", "heights": HEIGHTS * diameter * u.m}
            strategy["hour_angles"] = ["27 deg", "28 deg"]
        else:
            strategy["orientations"] = [TURN] * u.rad
        return Campaign(
            seed=1,
            instrument={
                "dishes": {name: dish_table(name, diameter) for name in self.dishes},
                "array": array,
                "correlator": correlator,
                "site": {"latitude": LATITUDE * u.rad, "longitude": "0 deg"},
            },
            sky={"map": sky_map} if sky_map else {},
            strategy=strategy,
            simulation={"noise": "none"},
        )


CASES = {
    "two sizes": Case(("airy", "large", "airy", "large")),
    "airy and gaussian": Case(("airy", "gaussian", "gaussian", "airy")),
    "tapered and airy": Case(("tapered", "airy", "airy", "gaussian")),
    "elliptical": Case(("elliptical",) * 4),
    "elliptical and airy": Case(("elliptical", "airy", "airy", "elliptical")),
    "lopsided": Case(("lopsided",) * 4),
    "ground": Case(ground=True),
    "ground, elliptical": Case(("elliptical",) * 4, ground=True),
    "ground, lopsided": Case(("lopsided",) * 4, ground=True),
    "ground, linear feeds": Case(("gaussian",) * 4, ground=True, feeds="linear-feeds"),
    "one hand each": Case(feeds="circular-feeds"),
    "linear feeds": Case(feeds="linear-feeds"),
    "two bands": Case(gigahertz=((25, 27), (30, 34))),
    "top-hat": Case(gigahertz=((27, 33),), top_hat=True),
    "top-hat bands on the ground": Case(("gaussian",) * 4, True, "circular-feeds", ((25, 27), (30, 34)), True),
}
QUICK = {("flat", name) for name in ("two sizes", "lopsided", "ground, elliptical", "one hand each", "linear feeds")}


@cache
def whole_sky():
    ell = np.arange(401)
    np.random.seed(1)  # noqa: NPY002 (healpy has no other stream)
    return hp.synfast(Sky().power(ell) * 2 * np.pi / np.maximum(ell * (ell + 1), 1), 256, lmax=400, new=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("maps")


def map_file(folder):
    if not (path := folder / "sky.fits").exists():
        hp.write_map(path, whole_sky(), coord="C", column_units="uK_CMB", dtype=np.float64)
    return path


def flat_pixels(campaign, pointing):
    """Direction cosines; T, Q and U times the pixel's area; the declination; the angle of the field's north."""
    x = np.arange(-270, 271) / 900
    sky = campaign._pipeline.engine.sky_modes(1, 0).image(pointing[0] + x, pointing[1] + x)
    return *(each.ravel() for each in np.meshgrid(x, x)), sky.reshape(3, -1).T / 900**2, DEC, 0.0


def sphere_pixels(campaign, pointing):
    """The same for the half of the sphere that is in front of the dishes."""
    (east, north), (t, q, minus_u) = pointing, whole_sky()
    frame = SkyCoord(RA, DEC, unit="rad").skyoffset_frame()
    place, beyond = SkyCoord([east / np.cos(north)] * 2, [north, north + 1e-6], unit="rad", frame=frame).icrs
    field_north, pixels = place.position_angle(beyond).rad, hp.query_disc(256, place.cartesian.xyz.value, np.pi / 2)
    sky = SkyCoord(*hp.pix2ang(256, pixels, lonlat=True), unit="deg")
    sine, bearing = np.sin(place.separation(sky).rad), place.position_angle(sky).rad - field_north
    carried = (q - 1j * minus_u)[pixels] * np.exp(2j * (bearing - sky.position_angle(place).rad))
    stokes = np.column_stack([t[pixels], carried.real, carried.imag]) * hp.nside2pixarea(256)
    return sine * np.sin(bearing), sine * np.cos(bearing), stokes, place.dec.rad, field_north


def turned(east, north, angle):
    """From north through east."""
    return east * np.cos(angle) + north * np.sin(angle), north * np.cos(angle) - east * np.sin(angle)


def pyuvdata_uvw(east_north_up, hour_angle, declination):
    from pyuvdata.utils.phasing import calc_uvw

    each = np.ones(len(east_north_up))
    return calc_uvw(
        app_ra=0 * each,
        app_dec=declination * each,
        frame_pa=0 * each,
        lst_array=hour_angle * each,
        use_ant_pos=False,
        uvw_array=east_north_up,
        from_enu=True,
        telescope_lat=LATITUDE,
        telescope_lon=0.0,
    )


def recorded(case, first, second, angle):
    """The matrix from T, Q and U to what the baseline records."""
    if case.feeds == "dual-polarization":
        return np.eye(3)
    if case.feeds == "circular-feeds":
        return np.array([{"RL": [0, 1, 1j], "LR": [0, 1, -1j]}.get(HANDS[first] + HANDS[second], [1, 0, 0])]).T
    # Each feed is a unit vector, north and east, on either side of the coherency matrix.
    left, right = ([np.cos(FEEDS[dish] + angle), np.sin(FEEDS[dish] + angle)] for dish in (first, second))
    return (np.array([np.eye(2), [[1, 0], [0, -1]], [[0, 1], [1, 0]]]) @ right @ left)[:, None]


def direct_sum(case, campaign, sky):
    """The last visit, (baselines · channels, columns)."""
    schedule, diameter = campaign._pipeline.engine.survey.visits[0].schedule, DIAMETER[sky]
    pixels = flat_pixels if sky == "flat" else sphere_pixels
    east, north, stokes, declination, field_north = pixels(campaign, schedule.pointings[-1].to_value(u.rad))
    if case.ground:
        hour_angle = schedule.hour_angles[-1].mean().to_value(u.rad)
        x, y, z = pyuvdata_uvw(np.column_stack([PLACES, HEIGHTS]), hour_angle, declination).T
        (x, y), angle = turned(x, y, -field_north), erfa.hd2pa(hour_angle, declination, LATITUDE) - field_north
    else:
        (x, y), z, angle = turned(*PLACES.T, TURN), 0 * HEIGHTS, TURN
    # Each dish's path to each pixel, and each pixel on the dishes' own axes, in diameters.
    path = np.outer(x, east) + np.outer(y, north) + np.outer(z, np.sqrt(np.maximum(1 - east**2 - north**2, 0)) - 1)
    on_dish = np.array(turned(east, north, -angle))
    pairs = list(zip(*np.triu_indices(4, 1), strict=True))
    total = np.zeros((len(pairs), len(case.gigahertz), 3), complex)
    for channel, (low, high) in enumerate(case.gigahertz):
        for node, weight in zip(*np.polynomial.legendre.leggauss(24 if case.top_hat else 1), strict=True):
            hertz = 1e9 * (low + (high - low) * (node + 1) / 2)
            size = diameter * hertz / C
            voltage = {name: VOLTAGES[name](*on_dish * size) for name in set(case.dishes)}
            fields = [voltage[name] * np.exp(2j * np.pi * size * path[n]) for n, name in enumerate(case.dishes)]
            for index, (first, second) in enumerate(pairs):
                total[index, channel] += (fields[second] * fields[first].conj()) @ stokes * planck_slope(hertz) * weight
    return np.concatenate([each / 2 @ recorded(case, *pair, angle) for each, pair in zip(total, pairs, strict=True)])


@pytest.mark.parametrize(
    ("sky", "name"),
    [
        pytest.param(sky, name, marks=() if (sky, name) in QUICK else pytest.mark.slow)
        for sky in DIAMETER
        for name in CASES
    ],
)
def test_visibilities_match_a_direct_sum(sky, name, folder):
    case = CASES[name]
    campaign = case.campaign(sky, map_file(folder) if sky == "sphere" else None)
    found, wanted = samples(campaign)[-1], direct_sum(case, campaign, sky)
    if case.feeds == "circular-feeds":
        # The cross-hands are far fainter than T, and are judged on their own.
        crossed = np.repeat([HANDS[a] != HANDS[b] for a, b in np.transpose(np.triu_indices(4, 1))], len(case.gigahertz))
        errors = [rms((found - wanted)[rows]) / rms(wanted[rows]) for rows in (crossed, ~crossed)]
    else:
        errors = [rms(error) / rms(own) for error, own in zip((found - wanted).T, wanted.T, strict=True)]
    print(sky, name, "differs by", np.round(errors, 6))
    assert max(errors) < 1e-3


def on_track(first, last):
    changes = {"strategy.hour_angles": [first, last] * u.deg, "strategy.offsets": [[0, 0]] * u.deg}
    return Case(("airy", "large", "airy", "airy"), ground=True).campaign("flat").changed(changes)


def test_a_track_has_pyuvdatas_uvw_and_loses_the_time_in_shadow():
    campaign = on_track(-100, 100)
    (visits,) = campaign._pipeline.engine.survey.visits
    (chunk,) = campaign._pipeline.engine.chunks(1)
    first, second = np.triu_indices(4, 1)
    radius, lit = 0.45 * np.array([1, 1.4, 1, 1]), []
    for visit, hour_angle in enumerate(visits.schedule.hour_angles.to_value(u.rad).mean(axis=1)):
        places = pyuvdata_uvw(0.9 * np.column_stack([PLACES, HEIGHTS]), hour_angle, DEC)
        np.testing.assert_allclose(visits.uvw(np.array([visit]))[0], places[second] - places[first], atol=1e-9)
        apart = places[None] - places[:, None]
        hidden = ((apart[..., 2] > 0) & (np.hypot(apart[..., 0], apart[..., 1]) < radius + radius[:, None])).any(axis=1)
        lit.append(~hidden[first] & ~hidden[second])
    assert 0.2 < np.mean(lit) < 0.9
    np.testing.assert_array_equal(chunk.weight[..., 0] > 0, lit)
    np.testing.assert_allclose(chunk.duration, 36_000 / len(lit))
