"""Hundreds of realizations: are the estimates unbiased, and their errors honest?"""

import warnings

import numpy as np
import pytest
from helpers import DRIFT, HEXAGON, REFERENCE, SINGLE, assert_honest, pulls, small

from instrusim import Campaign, Sky
from instrusim.analysis import strips

pytestmark = pytest.mark.validation

EDGES = [10, 150, 240, 330, 420, 640]


def realizations(campaign, count=200):
    return [campaign.run(seed=seed) for seed in range(1000, 1000 + count)]


@pytest.mark.parametrize(
    ("strategy", "cells"),
    [
        (SINGLE | {"orientations": [f"{angle} deg" for angle in range(0, 60, 5)]}, {"uv_cell": 40}),
        (HEXAGON, {}),
        (DRIFT, {"sky_cell": "10 arcmin"}),
    ],
    ids=["turned-and-binned", "mosaic", "drift"],
)
def test_quadratic_estimator_is_honest(strategy, cells):
    assert_honest(realizations(small(strategy, fields=20, time="200 h", pixelizer=cells, bands__u_edges=EDGES)))


def test_a_pure_e_sky_gives_no_bb_on_average():
    power = Sky().power
    sky = {"ell": power.ell.tolist(), "EE": power.EE.tolist()}
    results = realizations(small(HEXAGON, time="200 h", sky__spectrum=sky, bands__spectra=["EE", "BB"]))
    assert_honest(results)
    assert np.abs(np.mean([result.power[3:] / result.error[3:] for result in results], axis=0)).max() < 0.3


@pytest.mark.parametrize(
    "estimator",
    [
        {"type": "eigenmode"},
        {"type": "eigenmode", "keep_fraction": 0.3},
        {"type": "fast-unbiased", "mocks": 0},
        {"type": "fast-unbiased", "mocks": 0, "diagonal": True},
    ],
    ids=["eigenmode", "eigenmode-30", "fast", "fast-diagonal"],
)
def test_other_estimators_are_honest_on_the_papers_mosaic(estimator):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The eigenmode cut")
        assert_honest(realizations(Campaign.load("amiba-hex-19", {"estimator": estimator})))


def test_matrix_free_pulls_are_standard_normal():
    """Fewer probes than usual save time, and make the Monte Carlo scatter matter more."""
    campaign = Campaign.load("amiba-square-12", {"estimator.draws_per_field": 32, "estimator.precision": 0.016})
    found = np.array([pulls(result) for result in realizations(campaign, 50)])
    print(f"mean {found.mean():+.3f}, width {found.std():.3f}\nmean of each band: {found.mean(axis=0).round(2)}")
    assert abs(found.mean()) < 0.1
    assert abs(found.std() - 1) < 0.1


def curved_scan(declination, **changes):
    """Skies of 100 deg², each observed for six months."""
    keys = {
        "sky.geometry": "curved",
        "strategy.fields": 4,
        "strategy.centres": [["0 deg", f"{declination} deg"]],
        "bands": {"spectra": ["TT", "EE", "BB"], "u_edges": [10, 165, 255, 640], "shape": "fiducial"},
    }
    return Campaign.load("amiba-drift-100", keys | {name.replace("__", "."): value for name, value in changes.items()})


def amplitudes_of(result):
    """Each spectrum's bias as one factor, with its error. BB is relative to EE, from which it would leak."""
    print(result)
    found = {}
    for name, bands in zip(("TT", "EE", "BB"), np.arange(9).reshape(3, 3), strict=True):
        shape = result.expected[bands - 3 * (name == "BB")]
        weight = np.linalg.solve(result.covariance[np.ix_(bands, bands)], shape)
        found[name] = weight @ (result.power - result.expected)[bands] / (weight @ shape), (weight @ shape) ** -0.5
        print("{}: {:+.2%} ± {:.2%}".format(name, *found[name]), flush=True)
    return found


@pytest.mark.parametrize("declination", [60, 30, 0])
def test_the_maximum_likelihood_of_a_curved_drift_scan(declination):
    keys = {"solver": "iterative", "draws_per_field": 8, "precision": 0.03, "tolerance": 0.03}
    amplitudes_of(result := curved_scan(declination, estimator=keys).run())
    assert np.abs(pulls(result)).max() < 3.5


@pytest.mark.parametrize("declination", [60, 30, 0])
def test_the_polarization_of_a_curved_drift_scan_with_little_noise(declination, monkeypatch):
    """Noise would hide a bias of several percent. These weights ignore its level, and are optimal where it rules."""
    keys = {"type": "fast-unbiased", "solver": "iterative", "mocks": 0, "precision": 0.02}
    campaign = curved_scan(declination, estimator=keys, instrument__correlator__system_temperature="1 K")
    observed = campaign.observe()
    found = amplitudes_of(campaign.estimate(observed))
    assert abs(found["EE"][0]) < 3.5 * found["EE"][1]
    assert abs(found["BB"][0]) < 0.005
    if declination == 60:
        monkeypatch.setattr(strips, "_SHEAR_LEFT", np.inf)
        assert amplitudes_of(campaign.estimate(observed))["BB"][0] > 2 * abs(found["BB"][0])


def test_the_pulls_of_a_thousand_square_degrees_are_standard_normal():
    """Four curved skies, each estimated in flat tiles with the default keys."""
    campaign = Campaign.load(REFERENCE / "large" / "amiba-drift-1000.toml")
    results = []
    for seed in (1, 2, 3, 4):
        results.append(result := campaign.run(seed=seed))
        print(f"seed {seed}: {pulls(result).round(2).tolist()}", flush=True)
    found = np.array([pulls(result) for result in results])
    print(f"mean {found.mean():+.3f}, width {found.std():.3f}\nmean of each band: {found.mean(axis=0).round(2)}")
    assert all(result.converged and not result.provenance["warnings"] for result in results)
    assert abs(found.mean()) < 0.3
    assert abs(found.std() - 1) < 0.2
