"""Phase noise, cross-talk and beam errors, and the older effects on instruments that are not round and co-mounted."""

import numpy as np
import pytest
from helpers import ARCMIN, NO_CMB, C, baselines_of, planck_slope, rms, samples, small
from scipy.integrate import quad
from scipy.special import j1

from instrusim import Campaign, InputError

HERTZ = 30e9
PLACES = [[0, 0], [1.3, 0], [0.3, 1.6]]
PAIRS = [(0, 1), (0, 2), (1, 2)]
SOURCE = np.array([14, -9]) * ARCMIN
CIRCULAR = {"type": "circular-feeds", "hands": ["R", "L", "L"]}
LINEAR = {"type": "linear-feeds", "feed_angles": ["0 deg", "45 deg", "90 deg"]}
PHASE_NOISE = {"type": "phase-noise", "rms": "20 deg", "baseline": "1 m", "frequency": "15 GHz"}
SQUINT = {"type": "beam-errors", "squint": ["4 arcmin", "0 arcmin"]}


def campaign_of(*effects, feeds=None, ground=False, sizes=None, source=SOURCE, angle=30, **changes):
    """Three dishes at latitude 40°, which see one unpolarized source of 1 Jy or, with no source, the CMB."""
    correlator = {"band": ["29 GHz", "31 GHz"], "channels": 1, "system_temperature": "30 K"}
    instrument = {
        "array": {"type": "positions", "unit": "m", "positions": PLACES, "mount": "ground" if ground else "platform"},
        "correlator": correlator | (feeds or {"type": "dual-polarization"}),
        "site": {"latitude": "40 deg", "longitude": "0 deg"},
    }
    if sizes:
        instrument["dishes"] = {str(size): {"type": "gaussian", "diameter": f"{size} m"} for size in sizes}
        instrument["array"]["dishes"] = list(map(str, sizes))
    else:
        instrument["dish"] = {"type": "airy", "diameter": "0.9 m"}
    strategy = {"type": "single-pointing", "fields": 1, "time_per_field": "1 h", "centres": [["0 deg", "20 deg"]]}
    strategy |= {"hour_angles": ["20 deg", "23 deg"]} if ground else {"hour_angles": ["-30 deg", "50 deg"]}
    strategy |= {} if ground else {"orientations": [f"{angle} deg"]}
    sky = {}
    if source is not None:
        sources = {"type": "point-sources", "offsets": [[f"{each} rad" for each in source]], "fluxes": ["1 Jy"]}
        sky = {"spectrum": NO_CMB, "components": [sources | {"frequency": "30 GHz"}]}
    keys = {"instrument": instrument, "strategy": strategy | changes.pop("strategy", {}), "sky": sky | changes}
    return Campaign(seed=1, **keys, effects=list(effects), simulation={"noise": "none"})


def ratio(*effects, **keys):
    return samples(campaign_of(*effects, **keys))[..., 0] / samples(campaign_of(**keys))[..., 0]


def voltage(place):
    x = np.pi * 0.9 * HERTZ / C * np.abs(place) + 1e-12
    return 2 * j1(x) / x


def on_platform(east, north, angle=30):
    return (east + 1j * north) * np.exp(1j * np.radians(angle))


def airmass(hour_angle):
    latitude, declination = np.radians([40, 20])
    return 1 / (np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle))


def test_phase_noise_decorrelates_along_the_track():
    start, end = np.radians([-30, 50])
    variances = (2 * np.radians(20)) ** 2 * np.hypot(*baselines_of(campaign_of().instrument).T) ** (5 / 3)
    wanted = [quad(lambda h, v=v: np.exp(-v * airmass(h) / 2), start, end)[0] / (end - start) for v in variances]
    np.testing.assert_allclose(ratio(PHASE_NOISE)[0], wanted, rtol=1e-6)


def test_phase_noise_on_the_ground_follows_the_projected_baseline():
    uv = campaign_of(ground=True)._pipeline.engine.survey.visits[0].response.uv[:3]
    variance = (2 * np.radians(20)) ** 2 * (np.hypot(*uv.T) * C / HERTZ) ** (5 / 3) * airmass(np.radians(20.75))
    np.testing.assert_allclose(ratio(PHASE_NOISE, ground=True)[0], np.exp(-variance / 2), rtol=1e-4)


def test_slow_phases_close_and_have_the_structure_function():
    slow = PHASE_NOISE | {"rms": "3 deg", "slow_share": 1, "airmass_slope": 0}
    phase = np.angle(
        ratio(slow, strategy={"orientations": [f"{each / 10} deg" for each in range(1000)]}, source=[0, 0])
    )
    np.testing.assert_allclose(phase[:, 0] + phase[:, 2], phase[:, 1], atol=1e-9)
    wanted = np.radians(6) * np.hypot(*baselines_of(campaign_of().instrument).T) ** (5 / 6)
    np.testing.assert_allclose(phase.std(axis=0), wanted, rtol=4 / np.sqrt(2000))


def test_phase_noise_refuses_a_field_that_has_set():
    with pytest.raises(InputError, match="below the horizon"):
        samples(campaign_of(PHASE_NOISE, strategy={"centres": [["0 deg", "-70 deg"]]}))


@pytest.mark.parametrize("feeds", [None, CIRCULAR, LINEAR], ids=["dual", "circular", "linear"])
def test_cross_talk_is_constant_and_falls_with_separation(feeds):
    keys = {"feeds": feeds, "ground": True, "strategy": {"fields": 2}, "spectrum": NO_CMB, "source": None}
    even, falling = (
        campaign_of({"type": "cross-talk", "amplitude": "1 Jy", "baseline_slope": slope}, **keys) for slope in (0, -2)
    )
    first = samples(even)[0]
    assert np.abs(first).min() > 0
    wanted = first * (np.hypot(*baselines_of(even.instrument).T)[:, None] / 1.3) ** -2
    np.testing.assert_allclose(samples(falling, field=1), [wanted] * len(samples(even)))


def test_differencing_takes_out_cross_talk():
    strategy = {"type": "lead-trail", "separation": "1 deg"}
    clean, dirty = (
        small(strategy, fields=1, pixelizer={"type": "difference"}, effects=effects)
        for effects in ([], [{"type": "cross-talk", "amplitude": "1 Jy"}])
    )
    assert rms(samples(dirty) - samples(clean)) > 0.1
    np.testing.assert_allclose(dirty.observe().groups[0].data, clean.observe().groups[0].data, atol=1e-10)


def test_squint_is_first_order_with_one_hand_and_second_order_with_both():
    place = on_platform(*SOURCE)
    right, left, planned = voltage(place - 2 * ARCMIN), voltage(place + 2 * ARCMIN), voltage(place)
    np.testing.assert_allclose(ratio(SQUINT)[0], (right**2 + left**2) / 2 / planned**2, rtol=1e-6)
    np.testing.assert_allclose(ratio(SQUINT, feeds=CIRCULAR | {"hands": "LLL"})[0], left**2 / planned**2, rtol=1e-6)
    # Crossed linear feeds see nothing of an unpolarized source, but for the Stokes V that a squint makes.
    crossed = samples(campaign_of(SQUINT, feeds=LINEAR))[0, 1, 0] / samples(campaign_of())[0, 1, 0]
    assert crossed == pytest.approx(1j * (right**2 - left**2) / 2 / planned**2, rel=1e-6)


def test_beam_errors_give_the_direct_sum():
    errors = SQUINT | {"width": 0.04, "ellipticity": 0.05, "position_angle": "90 deg"}
    campaign = campaign_of(errors, feeds=CIRCULAR, source=None)
    x = np.arange(-300, 301) / 800
    t, q, u = campaign._pipeline.engine.sky_modes(1, 0).image(x, x)
    place = on_platform(x, x[:, None])
    moved = [place - hand * 2 * ARCMIN for hand in (1, -1, -1)]
    each = [voltage((at.real / 1.05 + 1j * at.imag / 0.95) / 1.04) for at in moved]
    uv = baselines_of(campaign.instrument, np.radians(30)) * HERTZ / C
    for (a, b), sky, (east, north), found in zip(PAIRS, [q + 1j * u] * 2 + [t], uv, samples(campaign)[0], strict=True):
        fringe = np.exp(2j * np.pi * (east * x + north * x[:, None]))
        wanted = (sky * each[a] * each[b] * fringe).sum() * planck_slope(HERTZ) / 800**2
        assert found[0] == pytest.approx(wanted, rel=1e-3)


def test_each_dish_has_its_own_width():
    """For Gaussian beams, ln(ratio) is a sum of one term for each dish, whatever the source's direction."""
    errors, keys = {"type": "beam-errors", "width_rms": 0.05}, {"sizes": [0.9, 0.6, 0.9]}
    near, far = (np.log(ratio(errors, source=place, **keys)[0].real) for place in (SOURCE, 2 * SOURCE[::-1]))
    np.testing.assert_allclose(far, 4 * near, rtol=1e-6)
    assert np.abs(np.diff(np.sort(near))).min() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["flat", "curved"])
def test_wider_beams_on_the_ground_are_those_of_smaller_dishes(geometry):
    keys = {"ground": True, "source": None, "geometry": geometry}
    campaign = campaign_of({"type": "beam-errors", "width": 0.05}, sizes=[0.9, 0.6, 0.9], **keys)
    smaller = campaign_of(sizes=[0.9 / 1.05, 0.6 / 1.05, 0.9 / 1.05], **keys)._pipeline.engine.survey.visits[0].response
    wanted = campaign._pipeline.engine._background.observer(1, 0)(smaller)
    assert rms(samples(campaign).reshape(-1, 3) - wanted) < 1e-3 * rms(wanted)


def test_a_mount_on_the_ground_moves_its_beam_and_not_the_phase_centre():
    miss = np.array([2, 1]) * ARCMIN
    found = ratio({"type": "pointing-errors", "offset": ["2 arcmin", "1 arcmin"]}, ground=True)
    np.testing.assert_allclose(found, (voltage((SOURCE - miss) @ [1, 1j]) / voltage(SOURCE @ [1, 1j])) ** 2, rtol=5e-4)


def test_the_tilt_of_a_narrower_beam_counts_for_more():
    tilts = {"type": "pointing-errors", "dish_rms": "1 arcsec"}
    alike, unlike = (np.log(ratio(tilts, sizes=sizes)[0].real) for sizes in ([0.9] * 3, [0.9, 0.45, 0.9]))
    # A Gaussian voltage pattern changes in proportion to its tilt and to D².
    sums = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1]])
    np.testing.assert_allclose(unlike, sums @ (np.linalg.solve(sums, alike) * [1, 0.25, 1]), atol=2e-6)
    assert np.abs(alike).max() > 1e-4


def test_one_hand_takes_in_only_its_own_leakage():
    leakage, keys = {"type": "polarization-leakage", "rms": 0.05}, {"source": None}
    right, left = (samples(campaign_of(leakage, feeds=CIRCULAR | {"hands": hand * 3}, **keys)) for hand in "RL")
    both = samples(campaign_of(leakage, **keys))[..., :1]
    np.testing.assert_allclose((right + left) / 2, both)
    assert rms(right - left) > 1e-4 * rms(both)
