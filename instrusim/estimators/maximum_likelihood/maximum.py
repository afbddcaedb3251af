"""Finding the maximum of the likelihood (eqs. 12–14), on a covariance of any kind."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.covariance.choice import use_dense
from instrusim.covariance.dense.solver import DenseCovariance
from instrusim.covariance.interface import Covariance, Information, InverseCovariance, Likelihood, NotPositiveError
from instrusim.covariance.matrix_free.probing import error_scatter
from instrusim.covariance.matrix_free.solver import IterativeCovariance, SolverSettings
from instrusim.estimators.maximum_likelihood.profile import with_profile_intervals
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.running.progress import track
from instrusim.running.random_streams import derived_seed

# Steps are in units of each band's error. Below this one, Monte Carlo traces are made precise.
_NEAR = 0.3
_STEPS_ON_ONE_FISHER = 8
_MOST_SHORTENINGS, _MOST_OVERSHOOTS = 30, 8
_ROUGHEST = 0.05


def covariances(analysis: Analysis, solver: str, effort: SolverSettings, *, fitting: bool) -> list[Covariance]:
    """The covariance of each part. Matrix-free ones draw their probes near the weights that they will serve."""
    model, parts = analysis.model, analysis.parts
    if analysis.cached(("dense?", solver), lambda: use_dense(parts, model, solver)):
        return analysis.cached("dense", lambda: [DenseCovariance(part, model) for part in parts])
    reference = model.power(model.start if fitting else None)
    # The errors of independent parts average out, so a small part needs less precision.
    shares = np.array([part.size * part.fields for part in parts]) / sum(part.size * part.fields for part in parts)
    efforts = [
        evolve(effort, precision=min(effort.precision / np.sqrt(share), max(effort.precision, _ROUGHEST)))
        for share in shares
    ]
    return analysis.cached(
        (effort, fitting),
        lambda: [IterativeCovariance(part, model, reference, each) for part, each in zip(parts, efforts, strict=True)],
    )


def fisher_forecast(analysis: Analysis, parts: Sequence[Covariance], seed: int) -> BandPowers:
    likelihoods = [part.given(None, derived_seed(seed, index, "probes")) for index, part in enumerate(parts)]
    found = [likelihood.at(None).information() for likelihood in likelihoods]
    fisher = analysis.total([each.fisher for each in found])
    converged, diagnostics = _solver_report(analysis, likelihoods, found, fisher)
    sensitivity = analysis.total([each.sensitivity for each in found])
    return analysis.result(None, analysis.inverse(fisher), sensitivity, converged=converged, diagnostics=diagnostics)


class _Point:
    def __init__(self, likelihoods: Sequence[Likelihood], values: Floats) -> None:
        self.values = values
        self.weightings: list[InverseCovariance] = [likelihood.at(values) for likelihood in likelihoods]
        self._score()

    def refine_traces(self) -> Floats:
        """The covariance that Monte Carlo traces leave in the gradient."""
        left = [weighting.refine_traces() for weighting in self.weightings]
        if any(each is not None for each in left):
            self._score()
        return sum((each for each in left if each is not None), np.zeros((len(self.values),) * 2))

    def _score(self) -> None:
        self.scores = [weighting.score() for weighting in self.weightings]
        self.gradient = np.sum([score.gradient for score in self.scores], axis=0)


def maximize(
    analysis: Analysis,
    parts: Sequence[Covariance],
    visibilities: Visibilities,
    seed: int,
    *,
    tolerance: float,
    most: int,
) -> BandPowers:
    """Newton's steps on a Fisher matrix that BFGS updates keep current, then one step of eq. 13 with the exact one."""
    data = analysis.data(visibilities)
    likelihoods = [part.given(data[index], derived_seed(seed, index, "probes")) for index, part in enumerate(parts)]
    point = _start(analysis, likelihoods)

    def fisher_here() -> Floats:
        return analysis.total([weighting.fisher() for weighting in point.weightings])

    curvature = analysis.cached((*parts, point.values.tobytes()), fisher_here)
    near, found, iterations = False, None, 0
    for iterations in track(range(most + 1), "Maximizing the likelihood"):
        step, size = _step(analysis, curvature, point.gradient)
        if near := near or size < _NEAR:
            point.refine_traces()
            step, size = _step(analysis, curvature, point.gradient)
        if size < tolerance:
            found = [weighting.information() for weighting in point.weightings]
            curvature = analysis.total([each.fisher for each in found])
            step, size = _step(analysis, curvature, point.gradient)
            if size < 3 * tolerance:
                break
        if iterations == most or (reached := _line_search(likelihoods, point, step)) is None:
            break
        previous, point, found = point, reached, None
        curvature = _updated(curvature, point.values - previous.values, previous.gradient - point.gradient)
        del previous
        if (iterations + 1) % _STEPS_ON_ONE_FISHER == 0 and size > _NEAR:
            curvature = fisher_here()

    scatter = point.refine_traces()
    found = found or [weighting.information() for weighting in point.weightings]
    result = _result(analysis, likelihoods, point, found, scatter, iterations + 1, 3 * tolerance, iterations == most)
    result = evolve(result, fiducial_covariance=_fiducial_covariance(analysis, parts))
    return with_profile_intervals(result, parts, data, point.values)


def _fiducial_covariance(analysis: Analysis, parts: Sequence[Covariance]) -> Floats | None:
    """The inverse Fisher matrix at the fiducial power, where it is quick to find exactly."""
    if not all(isinstance(part, DenseCovariance) and part.is_small for part in parts):
        return None

    def make() -> Floats:
        fisher = analysis.total([part.given(None, 0).at(None).fisher() for part in parts])
        return analysis.inverse(fisher)[: analysis.reported, : analysis.reported]

    return analysis.cached((*parts, "fiducial covariance"), make)


def _start(analysis: Analysis, likelihoods: Sequence[Likelihood]) -> _Point:
    model = analysis.model
    values, positive = model.start, model.profiles[:, :3].any(axis=(1, 2))
    for _ in range(_MOST_SHORTENINGS):
        try:
            return _Point(likelihoods, values)
        except NotPositiveError:
            # Flat TT and EE may be too low for a TE that keeps its fiducial shape.
            values = values * np.where(positive, 1.5, 0.5)
    raise InputError(
        'have no values that make a valid covariance. Use shape = "fiducial", or fit all spectra.', "bands"
    )


def _step(analysis: Analysis, curvature: Floats, gradient: Floats) -> tuple[Floats, float]:
    inverse = analysis.inverse(curvature)
    step = inverse @ gradient
    return step, float(np.abs(step / np.sqrt(np.diag(inverse))).max())


def _line_search(likelihoods: Sequence[Likelihood], point: _Point, step: Floats) -> _Point | None:
    """Shorten the step while it leaves C indefinite, or goes far past the maximum along its line."""
    length, rise, overshoots = 1.0, point.gradient @ step, 0
    for _ in range(_MOST_SHORTENINGS):
        try:
            trial = _Point(likelihoods, point.values + length * step)
        except NotPositiveError:
            length /= 2
            continue
        # A gradient that stays reversed however short the step has been moved by the solver's residual.
        if (slope := trial.gradient @ step) > -0.8 * rise or (overshoots := overshoots + 1) > _MOST_OVERSHOOTS:
            return trial
        length *= max(rise / (rise - slope), 0.4)
    return None


def _updated(curvature: Floats, moved: Floats, fall: Floats) -> Floats:
    """The BFGS update, damped after Powell so that it stays positive where the likelihood is not concave."""
    predicted = curvature @ moved
    expected, seen = moved @ predicted, moved @ fall
    if seen < 0.2 * expected:
        fall = predicted + 0.8 * expected / (expected - seen) * (fall - predicted)
    return curvature - np.outer(predicted, predicted) / expected + np.outer(fall, fall) / (moved @ fall)


def _result(
    analysis: Analysis,
    likelihoods: Sequence[Likelihood],
    point: _Point,
    found: Sequence[Information],
    scatter: Floats,
    iterations: int,
    tolerance: float,
    ran_out: bool,
) -> BandPowers:
    fisher = analysis.total([each.fisher for each in found])
    inverse, (step, size) = analysis.inverse(fisher), _step(analysis, fisher, point.gradient)
    solved, diagnostics = _solver_report(analysis, likelihoods, found, fisher)
    if size >= tolerance:
        worst = analysis.label(np.abs(step / np.sqrt(np.diag(inverse))).argmax())
        warn(
            f"The estimate has not converged after {iterations} iterations: {worst} still moves by {size:.2g}σ. "
            + ("Raise estimator.max_iterations. " if ran_out else "No further step keeps the covariance valid. ")
            + "Bands with very few modes may have no maximum: widen them, or use the estimator fast-unbiased."
        )
    added = inverse @ scatter @ inverse
    diagnostics |= {
        "iterations": iterations,
        "last_step": size,
        "chi_squared": sum(score.chi_squared for score in point.scores),
        "degrees_of_freedom": sum(part.fields * part.degrees_of_freedom for part in analysis.parts),
    }
    if scatter.any():
        diagnostics["monte_carlo_error"] = np.sqrt(np.diag(added))[: analysis.reported].tolist()
    return analysis.result(
        point.values + step,
        inverse + added,
        analysis.total([each.sensitivity for each in found]),
        inverse @ np.sum([score.trace for score in point.scores], axis=0) - point.values,
        converged=solved and size < tolerance,
        diagnostics=diagnostics,
    )


def _solver_report(
    analysis: Analysis, likelihoods: Sequence[Likelihood], found: Sequence[Information], fisher: Floats
) -> tuple[bool, dict[str, Any]]:
    drawn = [
        part.fields * each.draws for part, each in zip(analysis.parts, found, strict=True) if each.draws is not None
    ]
    if not drawn:
        return True, {"solver": "dense"}
    if failed := sum(likelihood.unconverged for likelihood in likelihoods):
        warn(
            f"{failed:,} solves did not converge, so the results are wrong. Raise estimator.solver_steps, "
            'or use solver = "dense".'
        )
    precision = np.sqrt(np.sum([error_scatter(fisher, draws) ** 2 for draws in drawn], axis=0))
    return not failed, {
        "solver": "iterative",
        "unconverged_solves": failed,
        "fisher_draws": sum(map(len, drawn)),
        "error_precision": precision[: analysis.reported].tolist(),
    }
