"""The locally flat tiles of a wide scan on the curved sky."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from attrs import evolve
from helpers import NO_CMB, SINGLE, rms, small, square

from instrusim import Campaign, InstrusimWarning
from instrusim.analysis import strips
from instrusim.analysis.strips import flat_strips
from instrusim.covariance.dense.block import build_blocks
from instrusim.covariance.dense.parity import split


def scan(width, height, declination):
    """One of AMiBA's kernels at every half degree."""
    one = small(SINGLE)._pipeline.analysis.parts[0].response[np.array([0])]
    east, north = (np.radians(np.arange(-side / 2, side / 2 + 0.1, 0.5)) for side in (width, height))
    pointings = np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
    rows = np.arange(len(pointings))
    return evolve(one, pointings=pointings, pointing=rows, kernel=0 * rows, latitude=np.radians(declination))


@pytest.mark.parametrize("size", [(50, 20, 35), (50, 20, 0), (30, 20, -45), (10, 10, 50)])
def test_neighbours_in_a_tile_are_as_far_apart_as_on_the_sphere(size):
    response, misplaced = scan(*size), []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tiles = list(flat_strips(response))
    assert np.array_equal(np.sort(np.concatenate([rows for rows, _, _ in tiles])), np.arange(len(response)))
    for rows, _, tile in tiles:
        east, north = response.pointings[rows].T
        flat, declination = tile.pointings[tile.pointing], response.latitude + north
        places = SkyCoord(east / np.cos(declination), declination, unit="rad")
        step = np.radians(0.5)
        is_above = np.isclose(east, east[:, None]) & np.isclose(north, north[:, None] + step)
        lower, upper = np.nonzero(is_above)
        # The step between two pointings, east and north of the place halfway.
        first, second = places[lower], places[upper]
        distance = first.separation(second).rad
        angle = first.directional_offset_by(first.position_angle(second), distance / 2 * u.rad).position_angle(second)
        true = distance[:, None] * np.column_stack([np.sin(angle.rad), np.cos(angle.rad)])
        misplaced.append(np.hypot(*(flat[upper] - flat[lower] - true).T) / step)
    assert rms(np.concatenate(misplaced)) < 0.02


def test_tiles_that_are_few_beams_across_are_warned_of():
    with pytest.warns(InstrusimWarning, match="wide with its beam"):
        list(flat_strips(scan(8, 2, 75)))


@pytest.mark.slow
def test_the_wiener_map_has_no_seams_where_tiles_meet(monkeypatch):
    """Four tiles, each five beams across, which is the least that is allowed."""

    def wiener():
        campaign = small(
            square(20) | {"spacing": "10 arcmin", "centres": [["0 deg", "0 deg"]]},
            fields=1,
            time="2000 h",
            sky__geometry="curved",
            estimator={"solver": "iterative"},
            instrument__correlator__stokes=["T"],
            bands__spectra=["TT"],
        )
        return len(campaign._pipeline.analysis.parts), campaign.maps()[0]

    parts, whole = wiener()
    monkeypatch.setattr(strips, "_SHEAR_LEFT", 2.6e-4)
    monkeypatch.setattr(strips, "_LEAST_BEAMS_ACROSS", 1.5)
    tiles, tiled = wiener()
    seams = np.minimum.outer(np.abs(whole.north), np.abs(whole.east)) < np.radians(10 / 60)
    true, best, found = whole.input[0, seams], whole.wiener[0, seams], tiled.wiener[0, seams]
    print(f"On the seams, the rms is {rms(found) / rms(best):.2f} of the whole field's")
    print(f"and the error is {rms(found - true) / rms(best - true):.2f} of it")
    assert parts == 1 < tiles
    # A Wiener filter that knows less recovers less.
    assert 0.7 * rms(best) < rms(found) < 1.05 * rms(best)
    assert rms(found - true) < 1.3 * rms(best - true)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A field is")
def test_the_input_map_of_a_long_scan_does_not_fade_at_its_ends():
    strategy = {"type": "mosaic", "pattern": "offsets", "offsets": [["-50 deg", "0 deg"], ["50 deg", "0 deg"]]}
    keys = {"sky__geometry": "curved", "instrument__correlator__band": ["29 GHz", "31 GHz"]}
    engine = small(strategy | {"centres": [["0 deg", "0 deg"]]}, fields=1, **keys)._pipeline.engine
    east = np.radians(np.linspace(-50, 50, 101))
    image = engine.sky_modes(1, 0).image(east, np.zeros(1))[0, 0]
    true = engine.sky_sphere(1, 0).harmonics.scalars_at(east, 0 * east)[0]
    assert np.abs(image - true).max() < 0.1 * rms(true)


@pytest.mark.slow
def test_tiles_with_the_same_shear_are_all_on_the_map(monkeypatch):
    """About the equator, opposite corners have the same shear."""
    monkeypatch.setattr(strips, "_SHEAR_LEFT", 3e-5)
    monkeypatch.setattr(strips, "_LEAST_BEAMS_ACROSS", 1.5)
    places = [(-25, -25), (25, 25)]
    offsets = [[f"{x} arcmin", f"{y} arcmin"] for x, y in places]
    sources = {"type": "point-sources", "offsets": offsets, "fluxes": ["1 Jy"]}
    campaign = small(
        square(8) | {"spacing": "10 arcmin", "centres": [["0 deg", "0 deg"]]},
        fields=1,
        sky={"geometry": "curved", "spectrum": NO_CMB, "components": [sources]},
        estimator={"solver": "iterative"},
        simulation__noise="none",
        instrument__correlator__channels=1,
        instrument__correlator__stokes=["T"],
        bands__spectra=["TT"],
    )
    shears = [source.shear for source in campaign._pipeline.analysis.sources]
    assert len(np.unique(np.round(shears, 12))) < len(shears)
    (maps,) = campaign.maps()
    for x, y in np.radians(np.array(places) / 60):
        assert maps.dirty[0, np.abs(maps.north - y).argmin(), np.abs(maps.east - x).argmin()] > 0.7


def dense_block(part, model):
    return build_blocks(part, model, split(part, whole=True))[0]


def piece_of_the_large_scan(size, **changes):
    """It has the depth and the bands of `amiba-drift-100`, and one channel."""
    keys = {"strategy.size": [f"{side} arcmin" for side in size], "instrument.correlator.channels": 1}
    keys["strategy.time_per_field"] = f"{43.2 * size[0] * size[1] / 3600} h"
    analysis = Campaign.load("amiba-drift-100", keys | changes)._pipeline.analysis
    return analysis.parts[0], analysis.model


@pytest.mark.validation
def test_the_shear_that_is_left_biases_no_band_of_1000_square_degrees():
    """The bias of the quadratic estimator is F⁻¹ ½ tr(W B W δC). Shears of both signs are left, 0.02 rms at most."""
    part, model = piece_of_the_large_scan((70, 70), **{"bands.spectra": ["TT", "EE", "BB"]})
    block, response = dense_block(part, model), part.response
    sheared = [evolve(response, pointings=response.pointings @ [[1, 0], [shear, 1]]) for shear in (-0.02, 0.02)]
    change = np.mean([dense_block(evolve(part, response=each), model).signal(None) for each in sheared], axis=0)
    weight = block.weight(None)
    weighted_change = weight @ (change - block.signal(None)) @ weight
    gradient = [np.vdot(block.assemble([each]), weighted_change) / 2 for each in block.derivatives]
    covariance = np.linalg.inv(block.pair_traces(block.scaled(weight)))
    bias = covariance @ gradient / np.sqrt(np.diag(covariance) * (70 / 60) ** 2 / 1000)
    print(f"bias in σ: {bias.round(3)}")
    assert np.abs(bias).max() < 0.15


@pytest.mark.validation
def test_a_cut_raises_the_errors_by_a_few_percent_and_leaves_them_true():
    """Temperature, where the signal rules, in two tiles of 3°."""
    part, model = piece_of_the_large_scan((360, 30), **{"instrument.correlator.stokes": ["T"], "bands.spectra": ["TT"]})
    block = dense_block(part, model)
    is_east = part.response.pointings[part.response.pointing[block.half.row], 0] > 0
    in_one_tile = is_east == is_east[:, None]
    covariance = block.signal(None) + np.eye(len(is_east))
    weight = np.linalg.inv(covariance * in_one_tile)
    derivatives = np.array([block.assemble([each]) * in_one_tile for each in block.derivatives])
    statistics = weight @ derivatives @ weight
    quoted = np.linalg.inv(np.tensordot(statistics, derivatives, ((1, 2), (1, 2))) / 2)
    with_covariance = statistics @ covariance
    true = quoted @ np.tensordot(with_covariance, with_covariance, ((1, 2), (2, 1))) @ quoted / 2
    best = np.linalg.inv(block.pair_traces(block.scaled(block.weight(None))))
    loss, understated = (np.sqrt(np.diag(true) / np.diag(each)) - 1 for each in (best, quoted))
    print(f"loss: {loss.round(4)}\nerrors are too small by: {understated.round(4)}")
    assert loss.max() < 0.05  # as docs/curved-sky.md states
    assert np.abs(understated).max() < 0.01
