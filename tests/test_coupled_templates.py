"""A ground signal that all fields share, with sources that each field has alone, in every estimator and job."""

import numpy as np
import pytest
from helpers import REFERENCE, pulls, with_slow

from instrusim import Campaign, Estimator, InputError, null_test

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


def crowded(folder, count, **changes):
    """With this many known sources in each field."""
    places = np.random.default_rng(0).uniform(-8, 8, (4 * count, 2))
    rows = [f"{east:.2f} {north:.2f} {index % 4}" for index, (east, north) in enumerate(places)]
    (folder / "known.txt").write_text("\n".join(["east[arcmin] north[arcmin] field", *rows]))
    nuisances = [{"type": "ground"}, {"type": "known-sources", "file": str(folder / "known.txt")}]
    return campaigns(folder, {})[0].changed({"nuisances": nuisances, **changes})


def test_the_eigenmode_cut_counts_the_modes_that_the_sources_take(tmp_path):
    best = crowded(tmp_path, 6).forecast()
    cut = crowded(tmp_path, 6, estimator={"type": "eigenmode"}).forecast()
    np.testing.assert_allclose(cut.diagnostics["error_growth"], cut.error / best.error, rtol=1e-4)
    assert (cut.error < 1.05 * best.error).all()


class OneStep(Estimator):
    def fit(self, analysis, visibilities, seed):
        return analysis.quadratic_estimate(
            visibilities, lambda total, each: np.linalg.inv(total) @ each @ np.linalg.inv(total)
        )


def test_a_plugins_default_forecast_is_that_of_its_blocks(tmp_path):
    campaign = crowded(tmp_path, 3, estimator=OneStep())
    np.testing.assert_allclose(campaign.forecast().error, campaign.run().error, rtol=1e-4)
    assert (campaign.forecast().error > 1.1 * crowded(tmp_path, 3).forecast().error).all()


def test_a_source_that_all_fields_already_have_adds_nothing(tmp_path):
    (tmp_path / "one.txt").write_text("east[arcmin] north[arcmin] field\n5 0 0")
    in_all = [{"type": "ground"}, {"type": "known-sources", "offsets": [["5 arcmin", "0 arcmin"]]}]
    again = [*in_all, {"type": "known-sources", "file": str(tmp_path / "one.txt")}]
    once, twice = (campaigns(tmp_path, {})[0].changed({"nuisances": each}).run() for each in (in_all, again))
    np.testing.assert_allclose(twice.power, once.power)


@pytest.mark.parametrize("known", [0, 1])
def test_a_source_leaves_no_ghost_in_the_fields_that_share_the_ground(known, tmp_path):
    (tmp_path / "new.txt").write_text("east[arcmin] north[arcmin] field flux[Jy]\n-4 -3 1 1\n3 5 2 0.4")
    sources = {"type": "point-sources", "file": str(tmp_path / "new.txt"), "frequency": "95 GHz"}
    campaign = campaigns(tmp_path, {})[0].changed({"sky.components": [sources]})
    found = (campaign if known else campaign.changed({"nuisances": [{"type": "ground"}]})).find_sources()
    assert list(found["field"]) == [1, 2]
    np.testing.assert_array_less(np.abs(found["flux"] - [1, 0.4]), 4 * found["flux_error"])


def test_too_many_coupled_templates_are_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "0.5")
    with pytest.raises(InputError, match="templates of 3 fields that share a nuisance"):
        crowded(tmp_path, 400).forecast()
