"""The ground nuisance, by antenna pair and by group of fields. Each test adds ground and asks that nothing change."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import DRIFT, SINGLE, assert_honest, small

import instrusim
from instrusim import InputError, InstrusimWarning, Visibilities, null_test
from instrusim.campaign.stages.stored import aligned_and_pixelized
from instrusim.contaminants.nuisances.ground_signals import constant_signals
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
        response = group.response[rows]
        samples = evolve(response.samples, time=1e3 * hour_angle, hour_angle=hour_angle)
        response = response.with_samples(samples, essential=True)[kept]
        groups.append(FieldGroup(response, group.stokes, weight[kept], (field,), data[None, kept], (frame,)))
    return Visibilities(tuple(groups))


def pixelized(campaign, visibilities):
    return aligned_and_pixelized(visibilities, campaign._pipeline.survey.keys)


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
    samples = evolve(response.samples, product=np.array([0, 1, 0, 0, 1]), hour_angle=np.array([0, 0, 0, 0.1, 0.1]))
    constants = constant_signals(samples)
    assert sorted(constants.toarray().real.tolist()) == [[0, 0, 1, 0, 0], [0, 1, 0, 0, 1], [1, 0, 0, 1, 0]]


def test_other_instruments_carry_nothing_for_the_ground():
    assert cleaned(DRIFT)._pipeline.design.groups[0].response.ground is None


def flagged_copy(path, fraction):
    """The UVH5 file with a random fraction of its records flagged."""
    with h5py.File(path, "r+") as file:
        flags = file["Data/flags"]
        flags[...] = (np.random.default_rng(1).random(len(flags)) < fraction)[:, None, None] | flags[...]
    return path


@frozen(kw_only=True)
class MovingScan(instrusim.Strategy):
    """The dishes slew across the field, and so over 3° of the ground."""

    def schedule(self, instrument):
        edges = np.linspace(-1.5, 1.5, 5)
        return instrusim.Schedule(
            pointings=np.outer(edges[1:] - 0.375, [0.3, 0]) * u.deg,
            sweeps=[0.225, 0] * u.deg,
            durations=self.time_per_field / 4,
            hour_angles=-np.column_stack([edges[:-1], edges[1:]]) * u.deg,
            passes=4,
        )


def moving_scan(**changes):
    keys = {
        "strategy": MovingScan(fields=4, time_per_field="200 h"),
        "bands.shape": "fiducial",
        "estimator.weights": "smooth",
    }
    return cleaned().changed(keys | changes)


def test_the_ground_is_removed_from_a_scan_that_moves_over_it():
    clean, dirty = moving_scan(), moving_scan(effects=[PICKUP])
    assert_same(dirty.run(), clean.run())
    as_if_still = {
        "nuisances": [{"type": "ground", "constant": "within-field"}],
        "effects": [PICKUP | {"amplitude": "2 Jy"}],
    }
    left_in = moving_scan(**as_if_still).run()
    assert ((left_in.power - left_in.expected) / left_in.error).max() > 3


@pytest.mark.parametrize("raw", [False, True], ids=["pixelized", "raw"])
def test_a_stored_scan_remembers_that_it_moved_although_no_nuisance_asked(raw, tmp_path):
    results = []
    for effects in ([PICKUP], []):
        path = tmp_path / f"{len(effects)}.h5"
        moving_scan(effects=effects, nuisances=[]).write_visibilities(path, raw=raw)
        results.append(moving_scan().estimate(path))
    assert_same(*results)


def test_a_file_that_cannot_record_a_moving_scan_says_so(tmp_path):
    with pytest.warns(InstrusimWarning, match="across-fields"):
        moving_scan(effects=[PICKUP]).write_visibilities(tmp_path / "x.uvh5")
    advised = moving_scan(nuisances=[{"type": "ground", "constant": "across-fields"}])
    found, wanted = advised.estimate(tmp_path / "x.uvh5"), advised.run()
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.01 * wanted.error)


@pytest.mark.parametrize("raw", [False, True], ids=["visits", "raw"])
def test_the_gaps_of_a_calendar_do_not_part_the_fields_of_a_file(raw, tmp_path):
    campaign = cleaned(
        {**SINGLE, "orientations": ["0 deg", "20 deg"]},
        fields=3,
        time="2 h",
        calendar={"start": "2027-10-01", "min_elevation": "72 deg", "sun_distance": "10 deg"},
        strategy__centres=[["40 deg", "5 deg"]],
        instrument__correlator__accumulation="1200 s",
        simulation__noise="per-sample",
        bands__shape="fiducial",
    )
    campaign.changed({"effects": [PICKUP]}).write_visibilities(tmp_path / "x.uvh5", raw=raw)
    found, wanted = campaign.estimate(tmp_path / "x.uvh5"), campaign.run()
    assert found.diagnostics["degrees_of_freedom"] == wanted.diagnostics["degrees_of_freedom"]
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.01 * wanted.error)


def test_a_file_loses_the_same_fields_as_the_run_where_a_calendar_gives_them_other_angles(tmp_path):
    calendar = {"start": "2027-10-01", "min_elevation": "72 deg", "sun_distance": "10 deg", "moon_distance": "1 deg"}
    campaign = sampled(
        {**SINGLE, "orientations": ["0 deg", "50 deg"], "centres": [["40 deg", "5 deg"]]},
        fields=3,
        time="2 h",
        calendar=calendar | {"platform": "parallactic", "angle_step": "30 deg"},
        bands__shape="fiducial",
        estimator={"type": "fast-unbiased", "mocks": 0},
    )
    campaign.changed({"effects": [PICKUP]}).write_visibilities(tmp_path / "x.uvh5", raw=True)
    with pytest.warns(InstrusimWarning, match="remove all the data of 1 of the 3 fields"):
        wanted = campaign.run()
    with pytest.warns(InstrusimWarning, match="remove all the data of 1 of the 3 fields"):
        found = campaign.estimate(tmp_path / "x.uvh5")
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.01 * wanted.error)


def test_samples_that_are_compared_although_far_apart_get_a_warning():
    campaign = cleaned(fields=3)
    pixelized(campaign, by_pair(campaign, tracks=[0, 0.01, 0.02]))
    with pytest.warns(InstrusimWarning, match="2.3° apart in hour angle"):
        pixelized(campaign, by_pair(campaign, tracks=[0, 0.02, -0.02]))


def sampled(strategy=SINGLE, fields=4, **changes):
    keys = {"time": "1 h", "instrument__correlator__accumulation": "300 s", "simulation__noise": "per-sample"}
    return cleaned(strategy, fields=fields, **keys | changes)


NULL_CASES = {
    "platform": {},
    "calendar": {"calendar": {"start": "2027-10-01", "min_elevation": "70 deg"}},
    "ground": {"instrument__array__mount": "ground", "strategy__hour_angles": ["3 deg", "5.9 deg"]},
}


@pytest.mark.parametrize(("case", "suffix"), [("platform", ".h5"), *((case, ".uvh5") for case in NULL_CASES)])
def test_a_null_test_of_a_file_removes_the_ground_as_that_of_the_simulation_does(case, suffix, tmp_path):
    campaign = sampled(**NULL_CASES[case])
    campaign.changed({"effects": [PICKUP]}).write_visibilities(path := tmp_path / f"x{suffix}", raw=True)
    for split in ("time", "baselines"):
        found, wanted = null_test(campaign, path, split=split), null_test(campaign, split=split)
        np.testing.assert_allclose(found.error, wanted.error, rtol=1e-4)
        np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.01 * wanted.error)


@pytest.mark.parametrize("scan", [False, True], ids=["tracked", "scan"])
def test_a_null_test_of_a_flagged_file_has_no_ground_left(scan, tmp_path):
    campaign = cleaned(SMALL_SCAN, fields=1, time="8 min") if scan else sampled()
    results = []
    for effects in ([PICKUP | {"amplitude": "300 Jy"}], []):
        campaign.changed({"effects": effects}).write_visibilities(path := tmp_path / f"{len(effects)}.uvh5", raw=True)
        results.append(null_test(campaign, flagged_copy(path, 0.1)))
    found, wanted = results
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 1e-3 * wanted.error)
    assert wanted.pte > 0.001
    if not scan:
        np.testing.assert_allclose(wanted.error, null_test(campaign).error, rtol=0.3)


def test_a_null_test_compares_the_fields_of_separate_files(tmp_path):
    paths = [tmp_path / f"{seed}.uvh5" for seed in (1, 2)]
    for seed, path in enumerate(paths):
        sampled(fields=1, seed=seed).write_visibilities(path, raw=True)
    both = sampled(fields=2)
    np.testing.assert_allclose(null_test(both, *paths).error, null_test(both).error, rtol=1e-4)
