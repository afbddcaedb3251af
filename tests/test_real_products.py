"""Maps, sources, data blocks, plans and checks of instruments as they are really built."""

import astropy.units as u
import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import ARCMIN, NO_CMB, with_slow
from scipy.ndimage import map_coordinates
from test_real_visibilities import CASES, Case, Lopsided

import instrusim as sim
from instrusim import Campaign, InputError, plan
from instrusim.hardware.dishes import EllipticalDish
from instrusim.testing import assert_conforms

KINDS = ["two sizes", "lopsided", "ground, elliptical", "one hand each", "linear feeds", "two bands", "top-hat"]
PLACE = np.array([17.0, -9.0]) * ARCMIN
SOURCE = {
    "type": "point-sources",
    "offsets": [PLACE] * u.rad,
    "fluxes": ["2 Jy"],
    "polarization": 0.3,
    "polarization_angle": "15 deg",
}


def real(name, **changes):
    case = CASES[name] if isinstance(name, str) else name
    keys = {"bands.u_edges": [10, 700], "simulation.noise": "per-visit"}
    if case.ground:
        keys["strategy.hour_angles"] = ["24 deg", "28 deg"]
    else:
        keys["strategy.orientations"] = [25, 70] * u.deg
    return case.campaign("flat").changed(keys | {name.replace("__", "."): value for name, value in changes.items()})


def at_source(maps):
    where = [[(PLACE[axis] - grid[0]) / (grid[1] - grid[0])] for axis, grid in ((1, maps.north), (0, maps.east))]
    return [map_coordinates(np.nan_to_num(image), where, order=5)[0] for image in maps.dirty]


@pytest.mark.parametrize("name", with_slow(KINDS, "ground, elliptical", "two bands"))
def test_a_dirty_map_gives_a_sources_stokes_parameters(name):
    (maps,) = real(name, sky={"spectrum": NO_CMB, "components": [SOURCE]}, simulation__noise="none").maps()
    np.testing.assert_allclose(at_source(maps), [2, 0.6 * np.cos(np.pi / 6), 0.3], rtol=0.03)


def test_parallel_feeds_that_never_turn_map_the_sum_of_t_and_q():
    changes = {"instrument__correlator__feed_angles": ["0 deg"], "strategy__orientations": ["0 deg"]}
    (maps,) = real("linear feeds", sky={"spectrum": NO_CMB, "components": [SOURCE]}, **changes).maps()
    assert at_source(maps)[0] == pytest.approx(2 + 0.6 * np.cos(np.pi / 6), rel=0.03)
    assert np.isnan(maps.dirty[1:]).all()


@pytest.mark.parametrize("name", with_slow(KINDS, *set(KINDS) - {"one hand each"}))
def test_a_wiener_map_is_uncorrelated_with_its_own_error(name):
    maps = real(name, strategy__fields=40, strategy__time_per_field="3000 h").maps()
    found, truth = (np.array([getattr(each, image) for each in maps]) for image in ("wiener", "input"))
    for plane in (0, 1):
        slopes = (found * truth)[:, plane].sum(axis=(1, 2)) / (found[:, plane] ** 2).sum(axis=(1, 2)).mean()
        print(name, plane, slopes.mean(), slopes.std() / np.sqrt(40))
        assert abs(slopes.mean() - 1) < 3.5 * slopes.std() / np.sqrt(40) < 0.4


@pytest.mark.parametrize("name", with_slow(KINDS, *set(KINDS) - {"linear feeds"}))
def test_the_finder_recovers_a_source(name):
    (found,) = real(name, sky={"components": [SOURCE | {"polarization": 0}]}).find_sources()
    assert abs(found["flux"] - 2) < 3 * found["flux_error"] < 0.5
    np.testing.assert_allclose([found["east"], found["north"]], PLACE / ARCMIN, atol=0.2)


@pytest.mark.parametrize("geometry", with_slow(["flat", "curved"], "curved"))
@pytest.mark.parametrize("name", with_slow(KINDS, *set(KINDS) - {"one hand each", "top-hat"}))
def test_a_known_source_is_projected_out_with_one_flux_in_each_channel(name, geometry):
    sky = {"spectrum": NO_CMB, "components": [SOURCE], "geometry": geometry}
    (group,) = real(name, sky=sky, simulation__noise="none").observe().groups
    (templates,) = sim.KnownSources(offsets=[PLACE] * u.rad).templates(group)
    assert len(templates.values) == 3 * len(CASES[name].gigahertz)
    fluxes = np.tile([2, 0.6 * np.cos(np.pi / 6), 0.3], len(CASES[name].gigahertz))
    np.testing.assert_allclose(np.tensordot(fluxes, templates.values, 1), group.data[0], atol=1e-6)


@pytest.mark.parametrize("name", with_slow(KINDS, *set(KINDS) - {"one hand each"}))
def test_a_data_block_describes_its_data(name):
    campaign = real(name, strategy__fields=200, strategy__time_per_field="1000 h")
    (block,) = campaign._pipeline.analysis.blocks
    assert block.channel.max() + 1 == len(CASES[name].gigahertz)
    data, covariance = block.data(campaign.observe()), block.covariance()
    chi_squared = (data * np.linalg.solve(covariance, data)).mean()
    assert chi_squared == pytest.approx(1, abs=4 * np.sqrt(2 / data.size))
    scale = np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    np.testing.assert_allclose(
        block.covariance(operator=True) @ np.eye(block.size) / scale, covariance / scale, atol=0.02
    )
    if name == "one hand each":
        assert {tuple(each) for each in block.stokes_weights.round(9)} == {(1, 0, 0), (0, 1, 1j), (0, 1, -1j)}
    elif name != "linear feeds":
        assert (block.stokes_weights[block.stokes == "Q"] == [0, 1, 0]).all()


def amiba(**correlator):
    keys = {"type": "dual-polarization", "band": ["85 GHz", "105 GHz"], "channels": 2, "system_temperature": "70 K"}
    return Campaign(instrument="amiba").changed({"instrument.correlator": keys | correlator})


def test_a_plan_counts_the_baselines_that_measure_its_spectrum():
    """The centre is joined to the six others, and those to each other in a ring."""
    dual, hands = plan(amiba(), exact=False), amiba(type="circular-feeds", hands=list("RLLLLLL"))
    for spectrum in ("EE", "TT"):
        found = plan(hands, spectrum=spectrum, exact=False)
        assert (found.baselines, found.independent_baselines) == (6, 3)
        assert found.sensitivity == pytest.approx(np.sqrt(2) * dual.sensitivity)
    assert plan(amiba(type="circular-feeds", hands=list("L" * 7)), exact=False).spectrum == "TT"
    assert plan(amiba(dead_dishes=[0], flagged_baselines=[[1, 2]]), exact=False).baselines == 5
    warm_centre = plan(amiba(system_temperature=["140 K"] + ["70 K"] * 6), exact=False)
    assert warm_centre.sensitivity == pytest.approx(dual.sensitivity / np.sqrt((1 + 1 / 2) / 2))


def test_a_plan_with_q_alone_has_half_the_weight_on_e():
    both, alone = (plan(amiba(stokes=stokes), exact=False) for stokes in (["Q", "U"], ["Q"]))
    assert alone.sensitivity == pytest.approx(np.sqrt(2) * both.sensitivity)


def test_a_plan_takes_the_beam_and_the_area_of_its_baselines():
    alike, unlike = (plan(real(each), "30 d", exact=False) for each in (Case(), "two sizes"))
    assert unlike.ell_max - unlike.ell_min > 1.1 * (alike.ell_max - alike.ell_min)
    assert alike.sensitivity / 1.4**2 < unlike.sensitivity < alike.sensitivity / 1.2


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("ground", {}, "mount is .ground."),
        ("two bands", {}, "has 2 bands"),
        ("linear feeds", {}, "mix T with Q and U"),
        ("two sizes", {"instrument__atmosphere": {"zenith_opacity": 0.1}}, "atmosphere makes the noise"),
    ],
)
def test_a_plan_refuses_what_its_closed_form_cannot_describe(name, changes, words):
    with pytest.raises(InputError, match=f"{words}.*optimize"):
        plan(real(name, **changes), "30 d")


@frozen(kw_only=True)
class ForSixBaselines(sim.Correlator):
    def sensitivity(self, dish, ell):
        return np.arange(1, 7)[:, None, None] * np.ones_like(ell)[..., None] * dish.diameter.value * u.Jy * u.s**0.5


def test_plan_and_check_give_a_subclass_the_real_array():
    campaign = real(Case(), instrument__correlator=ForSixBaselines(band=["29 GHz", "31 GHz"]))
    assert_conforms(campaign.instrument)
    assert_conforms(campaign.instrument.correlator)
    # The last baseline but one is the only one so long.
    found = plan(campaign, "30 d", ell=1500, exact=False)
    assert (found.baselines, found.sensitivity) == (1, pytest.approx(5 * 0.9))
    with pytest.raises(AssertionError, match="broadcast"):
        assert_conforms(evolve(sim.Instrument.load("amiba"), correlator=campaign.instrument.correlator))


@pytest.mark.parametrize("name", with_slow(CASES, *set(CASES) - {"ground, linear feeds", "two sizes"}))
def test_real_instruments_conform(name):
    assert_conforms(CASES[name].campaign("flat").instrument)


@frozen(kw_only=True)
class Mirrored(EllipticalDish):
    def uv_beam_2d(self, u, v, frequency):
        return EllipticalDish.uv_beam_2d(self, -u, v, frequency)


@frozen
class PowerForVoltage(Lopsided):
    def voltage_pattern(self, east, north, frequency):
        return self.beam_2d(east, north, frequency)


@frozen(kw_only=True)
class AlwaysRightLeft(ForSixBaselines):
    def stokes_weights(self, pairs, angle):
        return np.array([0, 1, 1j])


class ShortOfHeights(sim.Array):
    mount, positions, heights = "ground", [[0, 0], [1, 0], [0, 2]] * u.m, [0, 1] * u.m


BROKEN = [
    (Mirrored(diameter="0.6 m", **EllipticalDish.example), "transform of uv_beam_2d"),
    (PowerForVoltage(diameter="0.6 m"), "its square the beam"),
    (AlwaysRightLeft(band=["29 GHz", "31 GHz"]), "as LR is of RL"),
    (ShortOfHeights(), "3 lengths, one for each dish"),
]


@pytest.mark.parametrize(("plugin", "words"), BROKEN, ids=[type(plugin).__name__ for plugin, _ in BROKEN])
def test_check_finds_the_faults_of_real_plugins(plugin, words):
    with pytest.raises(AssertionError, match=words):
        assert_conforms(plugin)
