"""The ground nuisance, by antenna pair and by group of fields. Each test adds ground and asks that nothing change."""

import numpy as np
import pytest
from helpers import DRIFT, SINGLE, assert_honest, small

import instrusim
from instrusim import InputError, InstrusimWarning, Visibilities
from instrusim.campaign.stages.pairs import pixelized_by_pair
from instrusim.response.visibilities import FieldGroup, average_repeats
from instrusim.running.random_streams import complex_normal

PICKUP = {"type": "ground-pickup", "amplitude": "30 Jy"}
STEPS = 12
SMALL_SCAN = {**DRIFT, "size": ["30 arcmin", "10 arcmin"]}


def cleaned(strategy=SINGLE, fields=6, **changes):
    keys = {"bands__spectra": ["TT"], "instrument__correlator__stokes": ["T"], "nuisances": [{"type": "ground"}]}
    if strategy is SMALL_SCAN:
        keys["estimator"] = {"type": "fast-unbiased", "mocks": 0}  # It has too few modes for a likelihood to peak.
    return small(strategy, fields=fields, **keys | changes)


def assert_same(found, wanted):
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 1e-4 * wanted.error)


def by_pair(campaign, *, ground=0.0, flagged=0.0, seed=1, steps=STEPS, tracks=None):
    """As a file is read: a row for each pair and time, with its own flag and its own noise.

    A tracked field is cut into `steps` times. `tracks` gives each field's first hour angle, and the ground follows it.
    """
    random = np.random.default_rng(seed)
    engine = campaign.changed({"simulation.noise": "none", "nuisances": []})._pipeline.engine
    pairs = np.repeat(campaign.instrument.array.pairs, campaign.instrument.correlator.channels, axis=0)
    groups = []
    for group in average_repeats(engine.chunks(seed)):
        (field,), (frame,) = group.fields, group.frames
        repeats, start = 1 if frame.drifts else steps, tracks[field] if tracks else 0
        rows = np.tile(np.arange(len(group.response)), repeats)
        hour_angle = start + np.repeat(0.05 * np.arange(repeats), len(group.response))
        product, weight = rows % len(pairs), group.weight[rows] / repeats
        pickup = ground * np.exp(1j * (product**2 + 7 * hour_angle * (1 + product % 3)))
        data = group.data[0, rows] + pickup[:, None] + complex_normal(random, weight.shape) / np.sqrt(weight)
        kept = random.random(len(rows)) >= flagged
        response = group.response[rows]._with_ground(pairs[product], hour_angle)[kept]
        groups.append(FieldGroup(response, group.stokes, weight[kept], (field,), data[None, kept], (frame,)))
    return Visibilities(tuple(groups))


def pixelized(campaign, visibilities):
    return pixelized_by_pair(visibilities, campaign.nuisances, campaign.pixelizer or instrusim.GridPixelizer())


def estimated(campaign, visibilities):
    return campaign.estimator.estimate(pixelized(campaign, visibilities), campaign.bands, nuisances=campaign.nuisances)


@pytest.mark.parametrize(
    ("strategy", "pixelizer"),
    [(SINGLE, {}), (SINGLE, {"uv_cell": 60}), (SMALL_SCAN, {"sky_cell": "10 arcmin"})],
    ids=["tracked", "tracked-in-cells", "scan"],
)
def test_no_ground_is_left_by_flags_that_vary_in_time(strategy, pixelizer):
    campaign = cleaned(strategy, fields=2 if strategy is SMALL_SCAN else 6, pixelizer=pixelizer)
    assert_same(*(estimated(campaign, by_pair(campaign, ground=each, flagged=0.1)) for each in (30.0, 0.0)))


def test_flags_cost_little_more_than_their_own_share():
    campaign = cleaned(fields=12, time="0.2 h")
    whole, flagged = (pixelized(campaign, by_pair(campaign, flagged=each)) for each in (0.0, 0.1))
    assert len(flagged.groups) == 1
    assert flagged.groups[0].weight.sum() / whole.groups[0].weight.sum() == pytest.approx(0.89, abs=0.015)


def test_levelled_fields_have_the_noise_that_their_weights_say():
    campaign = cleaned(fields=8, time="1e-6 h")
    found = [pixelized(campaign, by_pair(campaign, flagged=0.4, seed=seed, steps=4)) for seed in range(12)]
    groups = [group for each in found for group in each.groups if len(group.fields) > 1]
    chi_squared = sum((np.abs(group.data - group.data.mean(axis=0)) ** 2 * group.weight).sum() for group in groups)
    freedom = sum((len(group.fields) - 1) * group.size for group in groups)
    assert chi_squared / freedom == pytest.approx(1, abs=4 * np.sqrt(2 / freedom))


@pytest.mark.validation
def test_band_powers_of_flagged_fields_are_unbiased_and_their_errors_honest():
    campaign = cleaned(fields=12, time="1 h")
    assert_honest([estimated(campaign, by_pair(campaign, ground=30.0, flagged=0.2, seed=seed)) for seed in range(200)])


def test_fields_on_other_tracks_are_not_compared():
    campaign, tracks = cleaned(fields=4), [0, 1, 0, 1]
    assert [group.fields for group in pixelized(campaign, by_pair(campaign, tracks=tracks)).groups] == [(0, 2), (1, 3)]
    assert_same(*(estimated(campaign, by_pair(campaign, ground=each, tracks=tracks)) for each in (30.0, 0.0)))


def test_fields_are_grouped_by_declination_or_by_the_key():
    centres = [[f"{40 * field} deg", f"{dec} deg"] for field, dec in enumerate([0, 30, 0, 30, 0])]
    automatic = cleaned(fields=5, strategy__centres=centres)
    named = cleaned(fields=5, nuisances=[{"type": "ground", "groups": [[1, 3]]}])
    wanted = cleaned(fields=4).forecast().error  # Two groups give up two fields, and one group gives up one.
    for campaign in (automatic, named):
        assert {block.fields for block in campaign._pipeline.analysis.blocks} == {(0, 2, 4), (1, 3)}
        np.testing.assert_allclose(campaign.forecast().error, wanted)
    with pytest.warns(InstrusimWarning, match="No two of these fields have one declination"):
        cleaned(fields=2, strategy__centres=centres[:2]).forecast()


@pytest.mark.parametrize(
    ("groups", "words"), [([0, 1], "Write lists"), ([[0, 1], [1, 2]], "twice"), ([[0, 9]], "names field 9")]
)
def test_bad_groups_are_refused(groups, words):
    with pytest.raises(InputError, match=words):
        cleaned(nuisances=[{"type": "ground", "groups": groups}]).forecast()


UNEQUAL = {
    "instrument.correlator.system_temperature": [f"{kelvin} K" for kelvin in (50, 60, 70, 80, 90, 100, 110)],
    "instrument.correlator.dead_dishes": [3],
    "instrument.correlator.channel_shape": "top-hat",
}


@pytest.mark.parametrize("strategy", [SINGLE, SMALL_SCAN], ids=["tracked", "scan"])
def test_unequal_and_dead_dishes_and_wide_channels_are_cleaned(strategy):
    campaign = cleaned(strategy, fields=2).changed(UNEQUAL)
    assert_same(campaign.changed({"effects": [PICKUP]}).run(), campaign.run())


def on_the_ground(strategy, fields=2, **changes):
    """Two east–west baselines are redundant. One of them is in the shadow of the fourth dish, to the south."""
    places = [[0, 0], [0.7, 0], [1.4, 0], [0, -0.7]]
    array = {"type": "positions", "mount": "ground", "positions": [[f"{x} m" for x in place] for place in places]}
    return cleaned(
        strategy, fields=fields, instrument__array=array, bands__u_edges=[10, 640], bands__shape="fiducial", **changes
    )


def test_tracks_that_run_into_shadow_are_cleaned():
    campaign = on_the_ground(SINGLE, fields=6, strategy__hour_angles=["20 deg", "40 deg"])
    assert len(campaign._pipeline.survey.layout.unbinned.groups[0].response) < 14 * 12
    assert_same(campaign.changed({"effects": [PICKUP]}).run(), campaign.run())


@pytest.mark.validation
def test_a_scan_whose_rows_are_shadowed_differently_is_cleaned():
    edge = 19.5363 - np.degrees(np.arccos(0.6 / 0.7))
    campaign = on_the_ground(
        DRIFT, strategy__centres=[["0 deg", f"{edge} deg"]], sky__geometry="curved", pixelizer={"sky_cell": "10 arcmin"}
    )
    assert campaign._pipeline.design.groups[0].response.ground is not None
    assert_same(campaign.changed({"effects": [PICKUP]}).run(), campaign.run())


def test_the_pairs_are_stored_and_follow_binning(tmp_path):
    campaign = cleaned(SMALL_SCAN, fields=1, pixelizer={"sky_cell": "10 arcmin"})
    binned = [pixelized(campaign, by_pair(campaign, ground=each, flagged=0.1)) for each in (30.0, 0.0)]
    instrusim.write(binned[0], tmp_path / "x.h5")
    stored = instrusim.read(tmp_path / "x.h5")
    assert stored.is_like(binned[0])
    assert stored.groups[0].response.ground.conjugate.any()
    assert_same(*(estimated(campaign, each) for each in (stored, binned[1])))


def test_two_products_of_one_pair_have_separate_ground():
    response = cleaned()._pipeline.engine.design().groups[0].response[np.array([0, 0, 1, 0, 0])]
    ground = response._with_ground(np.tile([0, 1], (5, 1)), np.array([0, 0, 0, 0.1, 0.1])).ground
    assert sorted(ground.constants().toarray().real.tolist()) == [[0, 0, 1, 0, 0], [0, 1, 0, 0, 1], [1, 0, 0, 1, 0]]


def test_other_instruments_carry_nothing_for_the_ground():
    assert cleaned(DRIFT)._pipeline.design.groups[0].response.ground is None
