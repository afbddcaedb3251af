"""Real instruments as users meet them: the atmosphere, bad input, older subclasses, and another simulator."""

import astropy.units as u
import numpy as np
import pytest
from attrs import define, frozen
from helpers import NO_CMB, rms, samples
from scipy.integrate import quad

import instrusim as sim
from instrusim import Campaign, InputError, quantity
from instrusim.testing import assert_conforms

PLACES = [[0, 0], [1.05, 0], [0.3, 1.4], [-1.5, 0.7]]
AIRY = {"type": "airy", "diameter": "0.9 m"}


def campaign_with(changes, **tables):
    """Four dishes at latitude 37°, which track a field at declination 30°."""
    instrument = {
        "dish": AIRY,
        "array": {"type": "positions", "unit": "m", "positions": PLACES},
        "correlator": {"type": "dual-polarization", "band": ["29 GHz", "31 GHz"], "system_temperature": "30 K"},
        "site": {"latitude": "37 deg", "longitude": "0 deg"},
    } | tables
    return Campaign(
        seed=1,
        instrument={name: table for name, table in instrument.items() if table is not None},
        strategy={"type": "single-pointing", "time_per_field": "10 h", "centres": [["0 deg", "30 deg"]]},
        bands={"u_edges": [10, 400]},
    ).changed(changes)


def weights(campaign):
    return campaign._pipeline.engine.design().groups[0].weight


@pytest.mark.parametrize("mount", ["platform", "ground"])
def test_the_atmospheres_noise_has_its_closed_form(mount):
    own, (latitude, declination) = np.array([20, 30, 45, 30.0]), np.radians([37, 30])
    changes = {
        "instrument.array": {"type": "positions", "unit": "m", "positions": (3 * np.array(PLACES)).tolist()},
        "instrument.array.mount": mount,
        "instrument.correlator.system_temperature": own * u.K,
        "strategy.hour_angles": ["-20 deg", "65 deg"],
    }
    campaign = campaign_with(changes, atmosphere={"zenith_opacity": 0.08, "temperature": "265 K"})

    def weight_rate(hour_angle, first, second):
        sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
        temperature = (own + 265 * (1 - np.exp(-0.08 / sine))) * np.exp(0.08 / sine)
        per_kelvin = 2 * 1.380649e-23 / (0.64 * np.pi * 0.45**2 * np.sqrt(2 * 2e9)) * 1e26 / np.sqrt(2)
        return 1 / (per_kelvin**2 * temperature[first] * temperature[second])

    track = np.radians([-20, 65])
    wanted = [
        quad(weight_rate, *track, args=pair)[0] / np.ptp(track) * 36_000
        for pair in zip(*np.triu_indices(4, 1), strict=True)
    ]
    np.testing.assert_allclose(weights(campaign)[:, 0].reshape(-1, 6).sum(axis=0), wanted, rtol=1e-5)
    if mount == "platform":
        (chunk,) = campaign.changed({"sky.spectrum": NO_CMB}).chunks()
        np.testing.assert_allclose(chunk.weight[..., 0].sum(axis=0), wanted, rtol=1e-5)
        assert rms(chunk.data * np.sqrt(chunk.weight / 2)) == pytest.approx(1, abs=0.01)


GROUND = {"instrument.array.mount": "ground"}
KINDS = {"dish": None, "dishes": {"small": AIRY, "other": {"type": "gaussian", "diameter": "0.8 m"}}}
IN_A_ROW = {"type": "positions", "unit": "m", "positions": [[0, 0], [0.9, 0]], "mount": "ground"}


def with_kinds(*names):
    return KINDS | {"array": {"type": "positions", "unit": "m", "positions": PLACES, "dishes": list(names)}}


BAD = {
    "no kinds": ({}, KINDS, r"array\.dishes is missing.*small, other"),
    "too few kinds": ({}, with_kinds("small", "other"), r"array\.dishes names 2 kinds.*4 dishes"),
    "unknown kind": ({}, with_kinds("small", "other", "smal", "small"), r'"smal".*no kind of dish.*small'),
    "no site": (GROUND, {"site": None}, r"site is missing.*on the ground"),
    "never rises": (GROUND | {"strategy.centres": [["0 deg", "-70 deg"]]}, {}, r"-70\.0°.*(never|below)"),
    "sets": (GROUND | {"strategy.hour_angles": ["0 deg", "150 deg"]}, {}, r"hour_angles.*horizon"),
    "all shadow": ({"strategy.hour_angles": ["40 deg", "60 deg"]}, {"array": IN_A_ROW}, r"hour_angles is all shadow"),
    "turned ground": (GROUND | {"strategy.orientations": ["10 deg"]}, {}, r"orientations turn a platform"),
    "no such dish": ({"instrument.correlator.dead_dishes": [4]}, {}, r"dead_dishes names dish 4"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_is_refused_with_its_place(name):
    changes, tables, words = BAD[name]
    with pytest.raises(InputError, match=words):
        campaign_with(changes, **tables).forecast()


# Subclasses as the first release allowed them, with members whose names have since become keys.
class PlainArray(sim.Array):
    positions = PLACES * u.m


class ArrayWithInit(sim.Array):
    def __init__(self):
        self.positions, self.dishes, self.mount, self.heights = PLACES * u.m, 4, "hexapod", [1, 2]


class ArrayWithConstants(PlainArray):
    dishes, mount = 4, "alt-az"


@frozen
class ArrayWithFields(sim.Array):
    dishes: int = sim.integer()
    mount: str = "equatorial"

    @property
    def positions(self):
        return PLACES[: self.dishes] * u.m


@frozen
class ArrayWithMembers(sim.Array):
    @property
    def dishes(self):
        return 4

    def mount(self):
        return PLACES * u.m

    @property
    def positions(self):
        return self.mount()[: self.dishes]


@define
class MutableArray(sim.Array):
    heights: float = 2.0
    positions = PLACES * u.m


@frozen(kw_only=True)
class StrategyWithField(sim.Strategy):
    hour_angles: u.Quantity = quantity(u.rad, shape=(None,), default=("0 deg", "100 deg", "170 deg"))

    def schedule(self, instrument):
        assert len(self.hour_angles) == 3
        return self.visit_evenly([[0, 0]] * u.deg)


@frozen(kw_only=True)
class StrategyWithProperty(sim.Strategy):
    @property
    def hour_angles(self):
        return 7

    def schedule(self, instrument):
        return self.visit_evenly([[0, self.hour_angles - 7]] * u.deg)


class StrategyWithMethod(sim.Strategy):
    def hour_angles(self):
        return [[0, 0]] * u.deg

    def schedule(self, instrument):
        return self.visit_evenly(self.hour_angles())


@frozen(kw_only=True)
class CorrelatorWithMembers(sim.DualPolarization):
    dead_dishes: int = 2

    @property
    def channel_shape(self):
        return "top-hat"


TRACK = {"time_per_field": "10 h"}
OLDER = {
    "plain array": lambda: {"instrument.array": PlainArray()},
    "array with __init__": lambda: {"instrument.array": ArrayWithInit()},
    "array with constants": lambda: {"instrument.array": ArrayWithConstants()},
    "array with fields": lambda: {"instrument.array": ArrayWithFields(4)},
    "array with members": lambda: {"instrument.array": ArrayWithMembers()},
    "mutable array": lambda: {"instrument.array": MutableArray(3.0)},
    "strategy with a field": lambda: {"strategy": StrategyWithField(**TRACK)},
    "strategy with a property": lambda: {"strategy": StrategyWithProperty(**TRACK)},
    "strategy with a method": lambda: {"strategy": StrategyWithMethod(**TRACK)},
    "correlator": lambda: {
        "instrument.correlator": CorrelatorWithMembers(band=["29 GHz", "31 GHz"], system_temperature="30 K")
    },
}


@pytest.mark.parametrize("name", OLDER)
def test_older_subclasses_keep_their_own_members(name):
    older, plain = campaign_with(OLDER[name]()), campaign_with({})
    np.testing.assert_allclose(samples(older), samples(plain))


@pytest.mark.parametrize(
    "plugin",
    [PlainArray(), ArrayWithFields(4), ArrayWithMembers(), StrategyWithMethod(**TRACK), StrategyWithProperty(**TRACK)],
)
def test_older_subclasses_still_conform(plugin):
    assert_conforms(plugin)


@pytest.mark.validation
def test_a_ground_array_matches_fftvis_in_stokes_i():
    """fftvis has beams fixed to the zenith, so each source is handed to it already dimmed by the tracking beam."""
    fftvis = pytest.importorskip("fftvis")
    from astropy.coordinates import AltAz, EarthLocation, HADec, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers
    from pyuvdata.analytic_beam import UniformBeam
    from scipy.special import j1

    random, heights = np.random.default_rng(1), [0, 0.4, -0.3, 0.2]
    offsets, fluxes, places = random.uniform(-1.5, 1.5, (40, 2)) * u.deg, random.uniform(1, 2, 40), 3 * np.array(PLACES)
    sources = {"type": "point-sources", "offsets": offsets, "fluxes": fluxes * u.Jy}
    campaign = campaign_with(
        {
            "strategy.hour_angles": ["-60 deg", "45 deg"],
            "sky": {"spectrum": NO_CMB, "components": [sources], "geometry": "curved"},
            "simulation.noise": "none",
        },
        array={"type": "positions", "unit": "m", "positions": places, "mount": "ground", "heights": heights * u.m},
    )
    found, (visits,) = samples(campaign)[..., 0], campaign._pipeline.engine.survey.visits
    centre = SkyCoord(0, 30, unit="deg")
    sky = SkyCoord(offsets[:, 0] / np.cos(offsets[:, 1]), offsets[:, 1], frame=centre.skyoffset_frame()).icrs
    x = np.pi * 0.9 * 30e9 / 299_792_458 * np.sin(centre.separation(sky).rad)
    site, time = EarthLocation(lon=0 * u.deg, lat=37 * u.deg), Time("2020-03-01")
    antennas, pairs = np.column_stack([places, heights]), list(zip(*np.triu_indices(4, 1), strict=True))
    for visit in (0, len(found) // 3, -1):
        hour_angle, local = visits.schedule.hour_angles[visit].mean(), {"obstime": time, "location": site}
        with iers.conf.set_temp("auto_download", False):
            # Places are given as they appear, so that precession and aberration cancel.
            seen, aim = (SkyCoord(hour_angle - each.ra, each.dec, frame=HADec(**local)) for each in (sky, centre))
            aim = aim.transform_to(AltAz(**local))
            unphased = fftvis.simulate_vis(
                ants=dict(enumerate(antennas)),
                fluxes=(fluxes * (2 * j1(x) / x) ** 2)[:, None],
                ra=seen.icrs.ra.rad,
                dec=seen.icrs.dec.rad,
                freqs=np.array([30e9]),
                times=time.reshape(1),
                beam=UniformBeam(),
                telescope_loc=site,
                baselines=pairs,
                precision=2,
                nthreads=1,
                coord_method="CoordinateRotationAstropy",
            )
        north, east, up = aim.cartesian.xyz.value
        delay = np.array([antennas[b] - antennas[a] for a, b in pairs]) @ [east, north, up] / 299_792_458
        # It gives one feed's product, which is half of Stokes I.
        wanted = 2 * unphased.ravel() * np.exp(-2j * np.pi * 30e9 * delay)
        print("differs by", rms(found[visit] - wanted) / rms(wanted))
        assert rms(found[visit] - wanted) < 1e-4 * rms(wanted)
