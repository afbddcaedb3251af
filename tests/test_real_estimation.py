"""Every estimator and solver on instruments as they are built."""

import numpy as np
import pytest
from helpers import REFERENCE, assert_honest, pulls

import instrusim
from instrusim import Campaign

CASES = ("two-sizes", "elliptical", "wide-channel", "on-the-ground", "one-hand-each")
FAST = {"type": "fast-unbiased", "mocks": 0}


def case(name, **changes):
    return Campaign.load(REFERENCE / f"{name}.toml", {key.replace("__", "."): value for key, value in changes.items()})


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_solvers_agree_and_every_estimator_recovers_the_input(name, tmp_path):
    campaign = case(name, strategy__fields=6, **({"pixelizer__uv_cell": 20} if "ground" in name else {}))
    dense = campaign.run()
    # The probes scatter a band by 1/√64 of its error, and by half as much again with one hand on each dish.
    probed = campaign.changed({"estimator": {"solver": "iterative", "precision": 0.03, "draws_per_field": 64}}).run()
    np.testing.assert_array_less(np.abs(probed.power - dense.power), 0.6 * dense.error)
    np.testing.assert_allclose(probed.error, dense.error, rtol=0.15)
    for estimator in ({"type": "eigenmode"}, FAST):
        assert np.abs(pulls(campaign.changed({"estimator": estimator}).run())).max() < 4.5
    # The power of a lone Q + iU is EE + BB, so only products of two visibilities tell those apart.
    separable = {"bands.spectra": ["TT", "EE"]} if name == "one-hand-each" else {}
    assert np.abs(pulls(campaign.changed({"estimator": FAST | {"diagonal": True}} | separable).run())).max() < 4.5
    instrusim.write(campaign.observe(), tmp_path / "x.h5")
    np.testing.assert_allclose(campaign.estimate(tmp_path / "x.h5").power, dense.power, rtol=1e-6)


@pytest.mark.parametrize("name", ["one-hand-each", "two-sizes"])
def test_the_operator_gives_the_covariance_that_the_matrix_does(name):
    (block,) = case(name)._pipeline.analysis.blocks
    matrix = block.signal_covariance()
    vector = np.random.default_rng(0).standard_normal(len(matrix))
    wanted = matrix @ vector
    assert np.linalg.norm(block.signal_covariance(operator=True) @ vector - wanted) < 5e-3 * np.linalg.norm(wanted)


@pytest.mark.validation
@pytest.mark.parametrize("name", CASES)
def test_band_powers_are_unbiased_and_their_errors_honest(name):
    campaign = case(name)
    assert_honest([campaign.run(seed=seed) for seed in range(200)])
