"""The solver in the modes of the flat sky, against the dense one, and the choice between them."""

import numpy as np
import pytest
from helpers import REFERENCE

from instrusim import Campaign, InputError
from instrusim.covariance.plans import DensePlan, FlatModesPlan, IterativePlan

SOURCES = {"type": "known-sources", "offsets": [["3 arcmin", "-5 arcmin"], ["-8 arcmin", "1 arcmin"]]}
LOPSIDED = {
    "type": "mosaic",
    "pattern": "offsets",
    "offsets": [["0 arcmin", "0 arcmin"], ["12 arcmin", "3 arcmin"], ["-4 arcmin", "14 arcmin"]],
    "fields": 10,
    "time_per_field": "300 h",
}


def both(name, changes):
    campaign = Campaign.load(REFERENCE / f"{name}.toml", changes)
    return [campaign.changed({"estimator": {"solver": solver}}) for solver in ("dense", "modes")]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("amiba-single", {"nuisances": [SOURCES]}),
        pytest.param("amiba-single", {"strategy": LOPSIDED, "nuisances": [{"type": "ground"}]}, marks=pytest.mark.slow),
        pytest.param("one-hand-each", {}, marks=pytest.mark.slow),
    ],
)
def test_it_finds_what_the_dense_solver_does(name, changes):
    dense, modes = (campaign.run() for campaign in both(name, changes))
    assert (dense.diagnostics["solver"], modes.diagnostics["solver"]) == ("dense", "modes")
    np.testing.assert_array_less(np.abs(modes.power - dense.power), 0.2 * dense.error)
    np.testing.assert_allclose(modes.error, dense.error, rtol=0.03)
    np.testing.assert_array_less(np.abs(modes.expected - dense.expected), 0.1 * dense.error)
    assert modes.diagnostics["chi_squared"] == pytest.approx(dense.diagnostics["chi_squared"], rel=0.01)


def test_its_inverse_weights_the_data_as_the_dense_one_does():
    campaign, _ = both("amiba-single", {"nuisances": [SOURCES]})
    analysis = campaign._pipeline.analysis
    (data,) = analysis.data(campaign.observe())
    covariances = [analysis.changed("analysis", solver=each).covariances()[0] for each in ("dense", "modes")]
    dense, modes = (each.inverse(analysis.model.fiducial)(each.part.whiten(data)) for each in covariances)
    assert np.linalg.norm(modes - dense) < 0.02 * np.linalg.norm(dense)


@pytest.mark.parametrize(
    ("name", "solver"), [("amiba-single", "dense"), ("cbi-turned-30", "modes"), ("amiba-square-28", "iterative")]
)
def test_auto_suits_the_shape_of_the_survey(name, solver):
    assert Campaign.load(name)._pipeline.analysis.plan().name == solver


def test_modes_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "2")
    with pytest.raises(InputError, match="covariance of the modes"):
        Campaign.load("amiba-square-28", {"estimator.solver": "modes"}).forecast()


@pytest.mark.parametrize("stokes", [["T"], ["T", "Q", "U"]])
def test_rings_and_products_with_no_modes_worth_keeping(stokes):
    """No band fits the long baselines, nor Q and U, and all are far below the noise. The survey has no symmetry."""
    changes = {
        "instrument.array": {"type": "positions", "unit": "m", "positions": [[0, 0], [0.65, 0], [0, 2.5]]},
        "instrument.correlator.stokes": stokes,
        "strategy": LOPSIDED | {"time_per_field": "10 s"},
        "bands": {"spectra": ["TT"], "u_edges": [10, 300], "outside": "fiducial"},
    }
    dense, modes = (campaign.run() for campaign in both("amiba-single", changes))
    np.testing.assert_allclose(modes.error, dense.error, rtol=0.03)
    np.testing.assert_array_less(np.abs(modes.power - dense.power), 0.2 * dense.error)


@pytest.mark.parametrize(
    ("gigabytes", "seconds", "wanted"), [(1.4, 101, "dense"), (6, 150, "modes"), (6, 500, "dense")]
)
def test_much_memory_is_saved_for_a_little_time(monkeypatch, gigabytes, seconds, wanted):
    """`gigabytes` are those of the dense solver, and `seconds` those of the solver in modes."""
    monkeypatch.setenv("INSTRUSIM_MEMORY_GB", "20")
    times, sizes = {"dense": 100, "modes": seconds, "iterative": 1e4}, {"dense": gigabytes, "modes": 1, "iterative": 1}
    for plan in (DensePlan, FlatModesPlan, IterativePlan):
        monkeypatch.setattr(plan, "seconds", lambda self, needs: times[self.name])
        monkeypatch.setattr(plan, "memory", lambda self, needs: 1e9 * sizes[self.name])
    assert Campaign.load("amiba-single")._pipeline.analysis.plan().name == wanted
