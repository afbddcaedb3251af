"""Means over probes of which only a few are solved exactly."""

import numpy as np
import pytest
from helpers import rms, small, square
from test_matrix_free import T_ONLY

from instrusim.covariance.iterative import IterativeCovariance, SolverSettings
from instrusim.covariance.matrix_free.conjugate import ConjugateGradients
from instrusim.covariance.matrix_free.probing import average_until_precise, monte_carlo_precision
from instrusim.covariance.matrix_free.two_levels import checks_needed, corrected_draws


def test_corrected_draws_have_the_exact_mean_and_state_their_own_error():
    random = np.random.default_rng(1)
    exact = random.normal(3, 1, (40, 20_000))  # 40 probes, in each of many trials
    rough = 0.8 * exact + random.normal(5, 0.3, exact.shape)
    draws = corrected_draws(rough, exact[:5])
    variance = 1 / 40 + (0.2**2 + 0.3**2) * (1 / 5 - 1 / 40)
    assert draws.mean() == pytest.approx(3, abs=0.005)
    assert draws.mean(axis=0).var() == pytest.approx(variance, rel=0.03)
    assert draws.var(axis=0, ddof=1).mean() / 40 == pytest.approx(variance, rel=0.03)
    np.testing.assert_allclose(corrected_draws(rough, exact), exact, atol=1e-12)


def test_the_worst_quantity_sets_how_many_probes_are_checked():
    assert checks_needed(100, np.array([1.0, 0.0]), np.array([0.0, 0.0])) == 0
    assert checks_needed(100, np.array([1.0, 1.0]), np.array([0.0, 0.2])) == 50
    assert checks_needed(100, np.array([1.0, 0.0]), np.array([0.0, 1.0])) == 100


def test_the_sensitivity_is_corrected_as_the_fisher_matrix_is():
    random = np.random.default_rng(2)
    exact = np.eye(3) + random.normal(0, 0.1, (500, 3, 3))
    rough = 0.7 * exact + random.normal(0, 0.01, exact.shape)
    solved = []

    def exactly(numbers):
        solved.extend(numbers)
        return exact[numbers].sum(axis=0), exact[numbers]

    found = average_until_precise(exactly, 0.005, rough=lambda numbers: (rough[numbers].sum(axis=0), rough[numbers]))
    assert 4 < len(solved) < len(found.draws)
    np.testing.assert_allclose(found.sensitivity, found.draws.mean(axis=0))
    np.testing.assert_allclose(found.fisher, np.eye(3), atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("one_step", [False, True], ids=["as-usual", "far-too-rough"])
def test_traces_and_errors_are_the_dense_ones_within_their_stated_scatter(one_step, monkeypatch):
    if one_step:
        monkeypatch.setattr(ConjugateGradients, "steps_needed", lambda _, __, data, ___: np.ones(data.shape[-1], int))
    analysis = small(square(3), fields=1, time="200 h", **T_ONLY)._pipeline.analysis
    (part,), model = analysis.parts, analysis.model
    data = np.ones((1, *part.weight.shape), complex)
    dense = analysis.changed("analysis", solver="dense").covariances()[0].given(data, 0).at(model.start)
    trace, error = dense.score().trace, np.sqrt(np.diag(np.linalg.inv(dense.fisher())))

    iterative = IterativeCovariance(part, model, model.fiducial, SolverSettings(draws_per_field=64, precision=0.02))
    trace_pulls, error_pulls = [], []
    for seed in range(16):
        inverse = iterative.given(data, seed).at(model.start)
        scatter = np.sqrt(np.diag(inverse.refine_traces()))
        trace_pulls.append((inverse.score().trace - trace) / scatter)
        found = inverse.information()
        ratio = np.sqrt(np.diag(np.linalg.inv(found.fisher))) / error
        error_pulls.append((ratio - 1) / monte_carlo_precision(found.fisher, found.draws))
    for pulls in (np.array(trace_pulls), np.array(error_pulls)):
        print(pulls.mean(axis=0), rms(pulls))
        assert np.abs(pulls.mean(axis=0)).max() < 0.8  # chance gives each 0.25
        assert 0.7 < rms(pulls) < 1.35
