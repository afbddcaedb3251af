"""The keys that a plugin gives to `Analysis.cached` are its own."""

import numpy as np
import pytest
from attrs import evolve, frozen
from helpers import ROOT, small

import instrusim as sim


@frozen
class Doubling(sim.QuadraticEstimator):
    def forecast(self, analysis, seed):
        factor = analysis.cached("dense", self.factor)
        result = super().forecast(analysis, seed)
        return evolve(result, covariance=factor**2 * result.covariance)

    def factor(self):
        return 2.0


@frozen
class Tripling(Doubling):
    def factor(self):
        return 3.0


def test_a_plugin_may_use_a_key_that_instrusim_or_another_plugin_uses():
    error = small().forecast().error
    table = sim.sweep(small(), {"estimator": [Doubling(), Tripling(), sim.QuadraticEstimator()]}, forecast=True).table
    np.testing.assert_allclose(np.reshape(table["error"], (3, -1)), np.outer([2, 3, 1], error))


def test_a_plugin_keeps_its_work_between_jobs(monkeypatch):
    campaign = small(estimator=Doubling())
    first = campaign.forecast().error
    monkeypatch.setattr(Doubling, "factor", lambda _: pytest.fail("The work was done again."))
    np.testing.assert_array_equal(campaign.forecast().error, first)


def test_instrusim_leaves_the_public_cache_to_plugins():
    users = [file.name for file in (ROOT / "instrusim").rglob("*.py") if ".cached(" in file.read_text("utf-8")]
    assert not users, "Use Analysis.shared."
