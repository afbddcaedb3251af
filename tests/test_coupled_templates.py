"""A ground signal that all fields share, with sources that each field has alone, in every estimator and job."""

import numpy as np
import pytest
from helpers import REFERENCE, pulls, with_slow

from instrusim import Campaign, null_test

ESTIMATORS = {
    "dense": {},
    "modes": {"solver": "modes"},
    "iterative": {"solver": "iterative"},
    "eigenmode": {"type": "eigenmode"},
    "fast": {"type": "fast-unbiased"},
    "diagonal": {"type": "fast-unbiased", "diagonal": True},
}


def campaigns(folder, estimator):
    """A clean one, and the same with sources of 30 Jy."""
    clean = Campaign.load(REFERENCE / "ground-and-sources.toml", {"estimator": estimator, "bands.shape": "fiducial"})
    heading, *rows = (REFERENCE / "ground-and-sources.txt").read_text().splitlines()
    (folder / "bright.txt").write_text("\n".join([f"{heading} flux[Jy]", *(f"{row} 30" for row in rows)]))
    sources = {"type": "point-sources", "file": str(folder / "bright.txt"), "frequency": "95 GHz"}
    return clean, clean.changed({"sky.components": [sources]})


@pytest.mark.parametrize("name", with_slow(ESTIMATORS, "iterative"))
def test_bright_sources_change_no_estimate(name, tmp_path):
    clean, bright = campaigns(tmp_path, ESTIMATORS[name])
    wanted, found = clean.run(), bright.run()
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.02 * wanted.error)
    assert np.abs(pulls(bright.changed({"nuisances": [{"type": "ground"}]}).run())).max() > 2


def test_bright_sources_change_no_map_and_no_other_test(tmp_path):
    clean, bright = campaigns(tmp_path, {})
    for wanted, found in zip(clean.maps(), bright.maps(), strict=True):
        np.testing.assert_allclose(found.wiener, wanted.wiener, atol=0.01 * wanted.wiener[0].std())
        np.testing.assert_allclose(found.dirty, wanted.dirty, atol=0.01 * np.nanstd(wanted.dirty[0]))
    assert len(bright.find_sources()) == 0
    assert bright.gaussianity(mocks=40).pte == pytest.approx(clean.gaussianity(mocks=40).pte, abs=0.03)
    wanted, found = (null_test(each, split="channels") for each in (clean, bright))
    np.testing.assert_array_less(np.abs(found.power - wanted.power), 0.02 * wanted.error)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "fast"])
def test_the_estimates_scatter_as_the_forecast_says(name, tmp_path):
    clean, _ = campaigns(tmp_path, ESTIMATORS[name] | ({"weights": "smooth"} if name == "dense" else {"mocks": 0}))
    forecast = clean.forecast()
    deviates = np.array([(clean.run(seed=seed).power - forecast.expected) / forecast.error for seed in range(150)])
    assert np.abs(deviates.mean(axis=0)).max() < 0.3
    np.testing.assert_allclose(deviates.std(axis=0), 1, atol=0.2)
