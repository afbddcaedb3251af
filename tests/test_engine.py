"""Simulated visibilities against sums in real space, and noise against eq. 10."""

import tracemalloc
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from helpers import ARCMIN, DRIFT, HEXAGON, NO_CMB, SINGLE, C, baselines_of, planck_slope, rms, samples, small, square

from instrusim import Campaign, InstrusimWarning, Sky, Spectrum
from instrusim.running.random_streams import stream
from instrusim.sky.modes import GaussianSky, Patch

ANGLES = np.arange(0, 61.0, 2)
DISHES = {
    "airy": {"type": "airy"},
    "gaussian": {"type": "gaussian"},
    "tapered": {"type": "tapered", "edge_taper": 12, "blockage": "9 cm"},
    "tabulated": {
        "type": "tabulated",
        "efficiency": 0.7,
        "frequency": "95 GHz",
        "unit": "arcmin",
        "profile": np.column_stack([ANGLES, np.exp(-((ANGLES / 13) ** 2))]).tolist(),
    },
}
STRATEGIES = {
    "single": SINGLE | {"orientations": ["0 deg", "20 deg"]},
    "hexagonal": HEXAGON,
    "square": square(2),
    "offsets": {
        "type": "mosaic",
        "pattern": "offsets",
        "offsets": [["3 arcmin", "-8 arcmin"], ["21 arcmin", "5 arcmin"]],
    },
    "drift": DRIFT | {"orientations": ["35 deg"]},
    "lead-trail": {"type": "lead-trail", "separation": "1 deg"},
    "uv-mosaic": {"type": "uv-mosaic", "angles": 3},
}


@cache
def beam_profile(dish, hertz):
    """Angles and the beam at them. It is shared by the strategies, because a tapered dish's takes a second."""
    angles = np.linspace(0, 0.4, 40_001)
    return angles, small(instrument__dish=DISHES[dish] | {"diameter": "0.6 m"}).instrument.dish.beam(angles, hertz)


def direct_sum(campaign, dish, visit):
    """Eq. 1 on a grid of pixels that reaches 50 λ/D from the pointing."""
    instrument, schedule = campaign.instrument, campaign.strategy.schedule(campaign.instrument)
    x = np.arange(-450, 451) / 1700
    east, north = schedule.pointings[visit].to_value(u.rad)
    sky = campaign._pipeline.engine.sky_modes(campaign.seed, 0).image(east + x, north + x)
    baselines = baselines_of(instrument, schedule.orientations[visit].to_value(u.rad), schedule.configurations[visit])
    sweep = schedule.sweeps[visit, 0].to_value(u.rad)
    found = []
    for hertz in instrument.correlator.frequencies.to_value(u.Hz):
        fine, profile = beam_profile(dish, hertz)
        shifts = np.unique(sweep * np.array([-1, 1]) / np.sqrt(12))
        beam = np.mean([np.interp(np.hypot(x - shift, x[:, None]), fine, profile) for shift in shifts], axis=0)
        across, down = (np.exp(2j * np.pi * np.outer(x, column) * hertz / C) for column in baselines.T)
        found.append((((sky * beam) @ across) * down).sum(axis=1).T * planck_slope(hertz) / 1700**2)
    return np.stack(found, axis=1).reshape(-1, 3)


# The quick tests have every strategy and every dish, and the slow ones their other pairs.
PAIRS = [
    pytest.param(strategy, dish, marks=() if dish == "airy" or strategy == "drift" else pytest.mark.slow)
    for strategy in STRATEGIES
    for dish in DISHES
]


@pytest.mark.parametrize(("strategy", "dish"), PAIRS)
def test_visibilities_match_a_direct_sum_in_real_space(strategy, dish):
    changes = {"instrument__dish": DISHES[dish] | {"diameter": "0.6 m"}, "simulation__noise": "none"}
    if strategy == "uv-mosaic":
        changes["instrument__array"] = {"type": "two-element", "separations": ["0.7 m", "1.1 m"]}
    campaign = small(STRATEGIES[strategy], fields=1, **changes)
    simulated = samples(campaign)
    visit = len(simulated) - 1
    error = np.abs(simulated[visit] - direct_sum(campaign, dish, visit))
    for stokes in range(3):
        assert rms(error[:, stokes]) < 1e-4 * rms(simulated[..., stokes])


@pytest.mark.parametrize(("kind", "share"), [("dual-polarization", 0.5**0.5), ("single-polarization", 1)])
def test_an_empty_sky_has_the_noise_of_equation_10(kind, share):
    correlator = {"type": kind, "band": ["85 GHz", "105 GHz"], "channels": 2, "system_temperature": "70 K"}
    campaign = small(fields=1, time="8000 s", sky__spectrum=NO_CMB, instrument__correlator=correlator)
    (chunk,) = campaign.chunks()
    sigma = share * 2 * 1.380649e-23 * 70 / (0.8 * 0.8 * np.pi * 0.3**2 * np.sqrt(2 * 10e9 * 8)) * 1e26
    assert chunk.data.shape[:2] == (1000, 42)
    np.testing.assert_allclose(chunk.weight, sigma**-2)
    for part in (chunk.data.real, chunk.data.imag):
        np.testing.assert_allclose(part.std(axis=(0, 1)), sigma, rtol=4 / np.sqrt(2 * 42_000))


def test_noise_can_be_given_against_multipole():
    campaign = Campaign.load("two-element", {"strategy.fields": 1})
    (group,) = campaign._pipeline.engine.design().groups
    ell = 2 * np.pi * np.hypot(*group.response.uv.T)
    power = Sky().power
    wanted = 0.043 * np.sqrt(power(ell)[0] / ell / (ell + 1) / (power(600)[0] / 600 / 601))
    np.testing.assert_allclose(group.weight[:, 0] ** -0.5, wanted, rtol=0.01)


def test_chunk_size_changes_no_draw():
    campaign = small(DRIFT, fields=2, time="1 h")
    whole, pieces = (list(campaign.changed({"simulation.chunk_size": size}).chunks()) for size in (10**6, 5000))
    assert len(pieces) > 10 * len(whole)
    for name in ("data", "time", "visit"):
        first, second = (np.concatenate([getattr(chunk, name) for chunk in each]) for each in (whole, pieces))
        np.testing.assert_array_equal(first, second)
    assert (np.diff(whole[0].time) > 0).all()
    assert whole[0].duration.sum() == pytest.approx(3600)


def test_a_field_keeps_its_sky_when_fields_are_added():
    np.testing.assert_array_equal(samples(small(fields=2), 1), samples(small(fields=5), 1))
    assert not np.allclose(samples(small(fields=2), 0), samples(small(fields=2), 1))


def test_memory_does_not_grow_with_observing_time():
    peaks = []
    for time in ("5 h", "100 h"):
        campaign = small(fields=1, time=time, simulation={"noise": "per-sample", "chunk_size": 50_000})
        tracemalloc.start()
        campaign.observe()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_bilinear_sampling_is_an_interpolated_fft():
    campaign = small(fields=1, simulation={"noise": "none", "sampling": "fft-bilinear"})
    engine, count = campaign._pipeline.engine, 256
    period = engine.sky_modes(1, 0).patch.period[0]
    x = np.fft.fftfreq(count) * period
    # The sky repeats, so the beam is wrapped onto one period.
    copies = np.arange(-6, 7) * period
    beam = sum(campaign.instrument.dish.beam(np.hypot(x + a, x[:, None] + b), 90e9) for a in copies for b in copies)
    grid = np.fft.ifft2(beam * engine.sky_modes(1, 0).image(x, x)[0]) * period**2 * planck_slope(90e9)
    node = baselines_of(campaign.instrument) * 90e9 / C * period
    (i, j), (s, t) = np.floor(node).astype(int).T, (node % 1).T
    wanted = (1 - t) * ((1 - s) * grid[j, i] + s * grid[j, i + 1]) + t * (
        (1 - s) * grid[j + 1, i] + s * grid[j + 1, i + 1]
    )
    found, exact = samples(campaign)[0, ::2, 0], samples(small(fields=1, simulation__noise="none"))[0, ::2, 0]
    print("bilinear error:", rms(found - exact) / rms(exact))
    assert rms(found - wanted) < 2e-4 * rms(wanted) < rms(found - exact)


def test_drawn_modes_have_the_spectra_even_where_some_are_zero():
    patch = Patch((1.0, 1.0), (150, 150))
    w = patch.wavevectors
    angle, scale = 2 * np.arctan2(w[..., 0], w[..., 1]), 2 * np.pi * (w**2).sum(axis=-1)
    for power in ([100, 4, 1, -12], [0, 4, 0, 0], [100, 4, 0, 20]):
        spectrum = Spectrum([2, 7000], *power)
        t, q, uu = GaussianSky(spectrum, patch).draw(stream(3, 0, "test")).coefficients
        e, b = q * np.cos(angle) + uu * np.sin(angle), q * np.sin(angle) - uu * np.cos(angle)
        found = [np.mean(scale * (x * y.conj()).real) for x, y in ((t, t), (e, e), (b, b), (t, e))]
        np.testing.assert_allclose(found, power, rtol=0.03, atol=1e-9)


def test_platform_turns_from_north_through_east():
    array = {"type": "positions", "positions": [[0, 0], [0.65, 0]], "unit": "m"}
    campaign = small(SINGLE | {"orientations": ["20 deg"]}, instrument__array=array)
    np.testing.assert_allclose(next(campaign.chunks()).response.uv[0] * C / 90e9, [0.6108, -0.2223], atol=1e-4)


def test_hexagons_have_a_neighbour_due_east():
    campaign = small(HEXAGON)
    np.testing.assert_allclose(campaign.instrument.array.positions[1].to_value(u.m), [0.65, 0])
    np.testing.assert_allclose(
        campaign.strategy.schedule(campaign.instrument).pointings[1].to_value(u.rad), [15 * ARCMIN, 0]
    )


def test_a_short_spectrum_is_named_with_its_last_multipole():
    with pytest.warns(InstrusimWarning, match="ends at ℓ = 2500"):
        small(sky__spectrum={"ell": [2, 2500], "TT": 1000}).observe()
