"""The cache of stages: what campaigns share, and that sharing changes neither results nor warnings."""

import warnings
from operator import attrgetter

import pytest
from helpers import HEXAGON, small

from instrusim import InstrusimWarning, sweep
from instrusim.base.errors import warn
from instrusim.campaign.stages import fit
from instrusim.campaign.stages.cache import Cache

SHORT = {"ell": [2, 3000], "TT": 1000.0, "EE": 10.0}


def sharing(first, changes):
    second, cache = first.changed(changes), Cache()
    for each in (first, second):
        each._use_cache(cache)
    return first, second


def test_a_stage_is_made_again_only_for_other_inputs_and_keeps_its_warnings():
    cache, made, heard = Cache(), [], []

    def make():
        warn("careful")
        made.append(object())
        return made[-1]

    with pytest.warns(InstrusimWarning, match="careful"):
        first = cache.get("stage", ([1], "a"), make, [])
    assert cache.get("stage", ([1], "a"), make, heard) is first
    assert (len(made), heard) == (1, ["careful"])
    assert cache.get("stage", ([2], "a"), lambda: "other", heard := []) == "other"
    assert heard == []


def test_a_stage_that_fails_leaves_nothing_behind():
    cache = Cache()
    cache.get("stage", (1,), lambda: "old", [])
    with pytest.raises(ZeroDivisionError):
        cache.get("stage", (2,), lambda: 1 / 0, [])
    assert cache.get("stage", (2,), lambda: "new", []) == "new"


@pytest.mark.parametrize(
    ("changes", "shared"),
    [
        ({"seed": 5, "estimator.tolerance": 0.02}, {"engine", "design", "analysis"}),
        ({"bands.u_edges": [10, 300, 640]}, {"engine", "design"}),
        ({"simulation.noise": "per-sample"}, {"design", "analysis"}),
        ({"sky.spectrum": "planck-2018"}, {"design"}),
        ({"pixelizer": {"uv_cell": 20}}, {"engine"}),
        ({"strategy.time_per_field": "20 h"}, set()),
        ({"instrument.correlator.system_temperature": "35 K"}, set()),
    ],
)
def test_campaigns_share_the_stages_whose_inputs_are_alike_and_no_others(changes, shared):
    first, second = sharing(small(fields=2), changes)
    # An analysis is a light copy for each estimator. Its work is shared if its parts are.
    stages = {"engine": attrgetter("engine"), "design": attrgetter("design"), "analysis": attrgetter("analysis.parts")}
    assert {name for name, of in stages.items() if of(first._pipeline) is of(second._pipeline)} == shared
    assert second.forecast().to_dict() == first.changed(changes).forecast().to_dict()


def test_a_warning_about_one_spectrum_is_not_passed_on_with_the_design():
    first, second = sharing(small(fields=2, sky={"spectrum": SHORT}), {"sky.spectrum": "planck-2018"})
    with pytest.warns(InstrusimWarning, match="The spectrum ends"):
        first.forecast()
    assert second.forecast().provenance["warnings"] == []
    second, first = sharing(second, {"sky.spectrum": SHORT})
    second.forecast()
    with pytest.warns(InstrusimWarning, match="The spectrum ends"):
        assert len(first.forecast().provenance["warnings"]) == 1


def test_a_shared_design_keeps_its_dates():
    first, second = sharing(small(fields=1, calendar={"start": "2027-01-01"}), {"sky.spectrum": "planck-2018"})
    assert first.forecast().provenance["calendar"] == second.forecast().provenance["calendar"]


def test_every_realization_carries_the_warning_that_loading_the_sky_gave():
    far_apart = {"type": "mosaic", "pattern": "offsets", "offsets": [["0 deg", "0 deg"], ["11 deg", "0 deg"]]}
    campaign = small(far_apart, fields=1)
    with pytest.warns(InstrusimWarning, match="wide with its beam"):
        first = campaign.observe(seed=1)
    assert campaign.observe(seed=2).provenance["warnings"] == first.provenance["warnings"] != []


def test_a_sweep_makes_one_analysis_for_settings_that_share_it(monkeypatch):
    made, real = [], fit.Analysis
    monkeypatch.setattr(fit, "Analysis", lambda *arguments, **keys: made.append(1) or real(*arguments, **keys))
    result = sweep(small(HEXAGON, fields=2), {"estimator.tolerance": [0.01, 0.02, 0.03]}, forecast=True)
    assert (result.computed, result.failures, len(made)) == (3, [], 1)


def test_a_run_and_an_estimate_warn_alike_of_no_noise():
    campaign = small(simulation={"noise": "none"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InstrusimWarning)
        results = campaign.run(), campaign.estimate(campaign.observe())
    for result in results:
        assert sum("have no noise" in message for message in result.provenance["warnings"]) == 1
