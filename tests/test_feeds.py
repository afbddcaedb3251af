"""Declared feeds: their factors, and effects on them, against sums with Jones matrices."""

import astropy.units as u
import numpy as np
import pytest
from attrs import evolve, field, frozen
from helpers import ARCMIN, NO_CMB, C, baselines_of, samples
from scipy.special import j1

import instrusim as sim
from instrusim import Feeds, InputError, InstrusimWarning
from instrusim.testing import assert_conforms

BAND, HERTZ = ["29 GHz", "31 GHz"], 30e9
PLACES = [[0, 0], [1.3, 0], [0.3, 1.6], [-1.1, 0.9]]
PAIRS = np.array([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)])
ORIENTATIONS = np.radians([30, 100])
SOURCE = np.array([14, -9]) * ARCMIN
T, Q, U = 1, 0.3 * np.cos(np.radians(40)), 0.3 * np.sin(np.radians(40))

# Unit fields along north and east. The IAU's right-handed field goes from north to east, as cos ωt and sin ωt.
RIGHT_FIELD, LEFT_FIELD = np.array([1, -1j]) / np.sqrt(2), np.array([1, 1j]) / np.sqrt(2)
R, L = RIGHT_FIELD.conj(), LEFT_FIELD.conj()
ANGLES = np.radians([10, 55, 100, 170])
LINEAR = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
ELLIPTICAL = np.random.default_rng(1).standard_normal((4, 2, 2)) @ [1, 1j]

SQUINT = {"type": "beam-errors", "squint": ["4 arcmin", "1 arcmin"]}
LEAKAGE = {"type": "polarization-leakage", "to_q": 0.02, "rms": 0.03}
ROTATION = {"type": "polarization-rotation", "angle": "7 deg"}
GAINS = {"type": "gain-errors", "amplitude_rms": 0.1, "phase_rms": "10 deg"}
CROSS_TALK = {"type": "cross-talk", "amplitude": "0.1 Jy"}


@frozen(kw_only=True)
class Plain(sim.Correlator):
    def sensitivity(self, dish, ell):
        return 8 * u.Jy * u.s**0.5


def declaring(feeds, **keys):
    return type("Declaring", (Plain,), {"dish_feeds": lambda self, dishes: feeds})(band=BAND, **keys)


def stating(weights):
    """A correlator that gives only its factors on T, Q and U."""
    return type("Stating", (Plain,), {"stokes_weights": lambda self, pairs, angle: weights(pairs, angle)})(band=BAND)


def circular(hands, cls=sim.CircularFeeds):
    return cls(hands=hands, band=BAND, system_temperature="30 K")


def linear():
    return sim.LinearFeeds(feed_angles=ANGLES * u.rad, band=BAND, system_temperature="30 K")


def campaign_of(correlator, *effects, places=PLACES):
    source = {
        "type": "point-sources",
        "offsets": [SOURCE] * u.rad,
        "fluxes": ["1 Jy"],
        "frequency": "30 GHz",
        "polarization": 0.3,
        "polarization_angle": "20 deg",
    }
    instrument = {
        "dish": {"type": "airy", "diameter": "0.9 m"},
        "array": {"type": "positions", "unit": "m", "positions": places},
        "correlator": correlator,
    }
    return sim.Campaign(
        seed=1,
        instrument=instrument,
        strategy={
            "type": "single-pointing",
            "fields": 1,
            "time_per_field": "16 s",
            "orientations": ORIENTATIONS * u.rad,
        },
        sky={"spectrum": NO_CMB, "components": [source]},
        effects=list(effects),
        simulation={"noise": "none"},
    )


def coherency(t, q, uu, v=0):
    """⟨e e†⟩ as a sum of fully polarized waves, by the definitions of the Stokes parameters."""
    fields = [[1, 0], [0, 1], np.array([1, 1]) / np.sqrt(2), np.array([1, -1]) / np.sqrt(2), RIGHT_FIELD, LEFT_FIELD]
    powers = [t + q, t - q, uu, -uu, v, -v]
    return sum(power * np.outer(each, np.conj(each)) for power, each in zip(powers, fields, strict=True))


def to_mount(angle):
    """From a field's components on the sky to those on a mount whose north is at this position angle."""
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def in_circular_basis(matrix):
    return np.column_stack([RIGHT_FIELD, LEFT_FIELD]) @ matrix @ np.array([R, L])


def voltage(place):
    x = np.pi * 0.9 * HERTZ / C * np.abs(place)
    return 2 * j1(x) / x


def direct_sum(jones, derotated, error):
    """The source's visibilities, (orientations, baselines). `error(dish, place)` is a Jones matrix on the mount."""
    instrument = campaign_of(Plain(band=BAND)).instrument
    found = []
    for angle in ORIENTATIONS:
        place = SOURCE @ [1, 1j] * np.exp(1j * angle)
        back = to_mount(-angle) if derotated else np.eye(2)
        chains = [feed @ back @ error(dish, place) @ to_mount(angle) for dish, feed in enumerate(jones)]
        fringes = np.exp(2j * np.pi * baselines_of(instrument, angle) @ SOURCE * HERTZ / C)
        found.append(fringes * [chains[a] @ coherency(T, Q, U) @ chains[b].conj() for a, b in PAIRS])
    return np.array(found)


def as_planned(dish, place):
    return voltage(place) * np.eye(2)


def weights_of(jones, derotated=False):
    def weights(pairs, angle):
        on_sky = np.array([jones @ to_mount(0 if derotated else each) for each in angle])
        units = [coherency(*unit) for unit in np.eye(3)]
        return np.einsum("pbi,sij,pbj->pbs", on_sky[:, pairs[:, 0]], units, on_sky[:, pairs[:, 1]].conj())

    return weights


# A correlator, its Jones vectors, and whether they are derotated.
CASES = {
    "built-in circular": (circular("RLLR"), [R, L, L, R], True),
    "built-in left": (circular("LLLL"), [L] * 4, True),
    "built-in linear": (linear(), LINEAR, False),
    "declared circular": (declaring(Feeds.circular("RLLR")), [R, L, L, R], True),
    "declared circular that rotates": (declaring(Feeds([[R], [L], [L], [R]])), [R, L, L, R], False),
    "declared elliptical": (declaring(Feeds(ELLIPTICAL[:, None])), ELLIPTICAL, False),
    "stated circular": (stating(weights_of(np.array([L, L, R, L]), True)), [L, L, R, L], True),
    "stated linear": (stating(weights_of(LINEAR)), LINEAR, False),
    "stated elliptical": (stating(weights_of(ELLIPTICAL)), ELLIPTICAL, False),
}


@pytest.mark.parametrize("derotated", [False, True])
def test_factors_are_those_of_the_coherency_matrix(derotated):
    jones = np.random.default_rng(2).standard_normal((4, 2, 2, 2)) @ [1, 1j]
    products, stokes = [(0, 0), (1, 0), (0, 1)], [1.0, 0.2, -0.5, 0.7]
    found = Feeds(jones, products=products, derotated=derotated).stokes_factors(PAIRS, ORIENTATIONS) @ stokes
    for angle, of_pose in zip(ORIENTATIONS, found, strict=True):
        on_sky = jones @ to_mount(0 if derotated else angle)
        wanted = [[on_sky[a, i] @ coherency(*stokes) @ on_sky[b, j].conj() for i, j in products] for a, b in PAIRS]
        np.testing.assert_allclose(of_pose, wanted, atol=1e-12)


def test_ideal_feeds_have_the_textbook_factors():
    rr_rl_lr_ll = [[1, 0, 0, 1], [0, 1, 1j, 0], [0, 1, -1j, 0], [1, 0, 0, -1]]
    assert (Feeds.circular(["RL"]).stokes_factors(PAIRS, ORIENTATIONS) == rr_rl_lr_ll).all()
    xx_xy_yx_yy = [[1, 1, 0, 0], [0, 0, 1, 1j], [0, 0, 1, -1j], [1, -1, 0, 0]]
    assert (Feeds.linear([[0, 90]] * u.deg).stokes_factors(PAIRS, np.zeros(1)) == xx_xy_yx_yy).all()


@pytest.mark.parametrize("name", CASES)
def test_a_squint_gives_the_direct_sum(name):
    def squinted(dish, place):
        half = (4 + 1j) / 2 * ARCMIN
        return in_circular_basis(np.diag([voltage(place - half), voltage(place + half)]))

    correlator, jones, derotated = CASES[name]
    clean, wanted = direct_sum(jones, derotated, as_planned), direct_sum(jones, derotated, squinted)
    assert np.abs(wanted - clean).max() > 0.01
    np.testing.assert_allclose(samples(campaign_of(correlator))[..., 0], clean, atol=1e-6)
    np.testing.assert_allclose(samples(campaign_of(correlator, SQUINT))[..., 0], wanted, atol=1e-6)


@frozen(kw_only=True)
class WatchedLeakage(sim.PolarizationLeakage):
    draws: list = field(factory=list, eq=False)

    def corrupt(self, signal, observation):
        self.draws.append(observation.random(same_in_all_fields=True).standard_normal((2, 4, 2)) @ [1, 1j])
        return sim.PolarizationLeakage.corrupt(self, signal, observation)


@pytest.mark.parametrize("name", CASES)
def test_leakage_gives_the_first_order_of_the_direct_sum(name):
    correlator, jones, derotated = CASES[name]
    effect = WatchedLeakage(to_q=0.02, to_u=-0.01, rms=0.03)
    change = samples(campaign_of(correlator, effect)) - samples(campaign_of(correlator))
    right, left = 0.03 * effect.draws[0] + [[0.01 - 0.005j], [0.01 + 0.005j]]

    def leaking(sign):
        def error(dish, place):
            return voltage(place) * in_circular_basis([[1, sign * right[dish]], [sign * left[dish], 1]])

        return direct_sum(jones, derotated, error)

    np.testing.assert_allclose(change[..., 0], (leaking(1) - leaking(-1)) / 2, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_a_rotation_gives_the_direct_sum(name):
    correlator, jones, derotated = CASES[name]
    wanted = direct_sum(jones, derotated, lambda dish, place: voltage(place) * to_mount(np.radians(-7)))
    np.testing.assert_allclose(samples(campaign_of(correlator, ROTATION))[..., 0], wanted, atol=1e-6)


@pytest.mark.parametrize("built_in", [circular("RLLR"), linear()], ids=["circular", "linear"])
def test_all_effects_together_act_on_a_plugin_as_on_the_built_in(built_in):
    effects = SQUINT | {"squint_rms": "1 arcmin"}, LEAKAGE, ROTATION, GAINS, CROSS_TALK
    wanted = samples(campaign_of(built_in, *effects))
    for plugin in (declaring(built_in.dish_feeds(4)), stating(built_in.stokes_weights)):
        np.testing.assert_allclose(samples(campaign_of(plugin, *effects)), wanted, atol=1e-10)


def test_two_linear_feeds_give_the_stokes_parameters_as_two_circular_ones_do():
    found = samples(campaign_of(declaring(Feeds.linear([[20, 110]] * u.deg)), SQUINT, LEAKAGE))
    np.testing.assert_allclose(found, samples(campaign_of(Plain(band=BAND), SQUINT, LEAKAGE)))
    assert found.shape[-1] == 3


def test_one_product_of_two_feeds_takes_each_dishs_own_beam():
    correlator = declaring(evolve(Feeds.circular(["RL"]), products=[(0, 1)]))
    assert_conforms(correlator)
    # The first three baselines join dish 0 to the others.
    wanted = samples(campaign_of(circular("RLLL"), SQUINT | {"squint_rms": "1 arcmin"}))[:, :3]
    np.testing.assert_allclose(samples(campaign_of(correlator, SQUINT | {"squint_rms": "1 arcmin"}))[:, :3], wanted)


@pytest.mark.parametrize("name", CASES)
def test_an_instrument_has_the_factor_on_v_of_its_feeds(name):
    correlator, jones, derotated = CASES[name]
    found = campaign_of(correlator).instrument.feeds.stokes_factors(PAIRS, np.array([0.8]))[0, :, 0, 3]
    on_sky = jones @ to_mount(0 if derotated else 0.8)
    np.testing.assert_allclose(
        found, [on_sky[a] @ coherency(0, 0, 0, 1) @ on_sky[b].conj() for a, b in PAIRS], atol=1e-9
    )


UNKNOWN = {
    "right or left": (lambda pairs, angle: np.array([1, 0, 0]), PLACES, "fit two sets of feeds"),
    "two linear feeds": (weights_of(LINEAR), PLACES[:2], "fit two sets of feeds"),
    "no feeds": (lambda pairs, angle: weights_of(LINEAR)(pairs, angle) * [1, 0.9, 0.9], PLACES, "fit no set of feeds"),
    "half-wave plate": (lambda pairs, angle: weights_of(LINEAR)(pairs, 2 * angle), PLACES, "fit no set of feeds"),
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_only_effects_that_make_v_warn_of_feeds_that_are_not_known(name):
    weights, places, words = UNKNOWN[name]
    for effect in (SQUINT, LEAKAGE):
        with pytest.warns(InstrusimWarning, match=f"Stokes V that an effect makes is left out.*{words}.*dish_feeds"):
            samples(campaign_of(stating(weights), effect, places=places))
    clean = samples(campaign_of(stating(weights), places=places))
    for effect in ({"type": "beam-errors", "width": 0.05}, GAINS, CROSS_TALK):
        assert np.abs(samples(campaign_of(stating(weights), effect, places=places)) - clean).max() > 1e-3
    # Leakage that all feeds share makes no V.
    assert np.isfinite(samples(campaign_of(stating(weights), LEAKAGE | {"rms": 0}, places=places))).all()


@frozen(kw_only=True)
class Swapped(sim.CircularFeeds):
    def stokes_weights(self, pairs, angle):
        return sim.CircularFeeds.stokes_weights(self, pairs, angle).conj()


@frozen(kw_only=True)
class Inefficient(sim.CircularFeeds):
    def stokes_weights(self, pairs, angle):
        weights = sim.CircularFeeds.stokes_weights(self, pairs, angle)
        weights[0, 1:] *= 0.9
        return weights


def test_a_built_ins_subclass_keeps_its_own_factors():
    swapped, wanted = (samples(campaign_of(each, SQUINT)) for each in (circular("RLLR", Swapped), circular("LRRL")))
    np.testing.assert_allclose(swapped, wanted)
    inefficient = samples(campaign_of(circular("LRRL", Inefficient), SQUINT))
    np.testing.assert_allclose(inefficient[..., 0], wanted[..., 0] * [0.9, 1, 1, 1, 1, 1])


@pytest.mark.filterwarnings("ignore:The uvw_array does not match")  # pyuvdata knows no platform
@pytest.mark.parametrize("name", ["declared circular", "stated circular", "stated linear"])
def test_a_plugins_feeds_are_written_to_a_file(name, tmp_path):
    from pyuvdata import UVData

    correlator, jones, _ = CASES[name]
    campaign_of(correlator).write_visibilities(tmp_path / "feeds.uvh5", raw=True)
    file = UVData.from_file(tmp_path / "feeds.uvh5")
    if name == "stated linear":
        np.testing.assert_allclose(np.sin(file.telescope.feed_angle[:, 0] - ANGLES), 0, atol=1e-9)
        return
    hands = ["r" if each is R else "l" for each in jones]
    unflagged = [file.get_pols()[flags.argmin()] for flags in file.flag_array[:, 0]]
    assert unflagged == [hands[a] + hands[b] for a, b in zip(file.ant_1_array, file.ant_2_array, strict=True)]


def test_feeds_that_a_file_cannot_name_are_refused(tmp_path):
    campaign = campaign_of(CASES["declared elliptical"][0])
    with pytest.raises(InputError, match="one ideal circular or linear feed"):
        campaign.write_visibilities(tmp_path / "feeds.uvh5", raw=True)


def test_a_correlator_with_its_own_feeds_conforms():
    assert_conforms(CASES["declared elliptical"][0])


PARALLEL = evolve(Feeds.linear([[0, 90]] * u.deg), products=[(0, 0), (1, 1)])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Feeds([[1, 0], [0, 1]]), r"jones has the shape \(2, 2\)"),
        (lambda: Feeds([[[0, 0]]]), "not zero"),
        (lambda: Feeds([[[np.nan, 1]]]), "finite"),
        (lambda: Feeds([[R]], products=[(0, 1)]), "numbered 0 to 0"),
        (lambda: Feeds([[R, L]], products=(0, 1)), "List pairs"),
        (lambda: Feeds.circular("RX"), 'Write "R" or "L"'),
        (lambda: Feeds.circular(["R", "RL"]), 'Write "R" or "L"'),
        (lambda: Feeds.linear([1, 2] * u.m), "must be angles"),
        (lambda: campaign_of(declaring(Feeds.circular("RL"))), "feeds of 2 dishes.*the array has 4"),
        (lambda: campaign_of(declaring([[R]])), "must return Feeds"),
        (lambda: campaign_of(declaring(PARALLEL)), "stokes has Q.*Record only T"),
        (lambda: campaign_of(declaring(Feeds.circular("RLLR"), stokes=["Q"])), "stokes cannot be chosen"),
    ],
)
def test_bad_feeds_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_parallel_products_alone_give_t():
    found = samples(campaign_of(declaring(PARALLEL, stokes=["T"])))
    np.testing.assert_allclose(found, samples(campaign_of(Plain(band=BAND)))[..., :1])
