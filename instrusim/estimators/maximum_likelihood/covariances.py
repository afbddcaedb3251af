"""The covariance of each independent part of the data: by the solver that was chosen."""

import numpy as np
from attrs import evolve

from instrusim.analysis.analysis import Analysis
from instrusim.covariance.choice import FlatSolvers
from instrusim.covariance.dense.solver import DenseCovariance
from instrusim.covariance.interface import Covariance
from instrusim.covariance.matrix_free.solver import IterativeCovariance, SolverSettings
from instrusim.covariance.modes.plane import flat_mode_covariance
from instrusim.estimators.maximum_likelihood.geometry import sphere_plans

# However small a part is, its errors are found to this relative precision: it may be the only one to see some band.
_ROUGHEST_PRECISION = 0.05


def settled_solver(analysis: Analysis, solver: str) -> str:
    """The solver to use: "dense", "modes", "iterative" or "sphere". What would not fit raises an InputError."""
    if analysis.on_sphere:
        return "sphere"
    return analysis.shared(("solver", solver), lambda: _solvers(analysis).settle(solver))


def _solvers(analysis: Analysis) -> FlatSolvers:
    return analysis.shared("solvers", lambda: FlatSolvers(analysis.parts, analysis.model))


def covariances(analysis: Analysis, solver: str, settings: SolverSettings, *, fitting: bool) -> list[Covariance]:
    """The covariance of each of `analysis.parts`.

    Matrix-free ones draw their probes near the power that they will serve: where a fit starts if `fitting`, and the
    fiducial power for a forecast.
    """
    model, parts = analysis.model, analysis.parts
    if analysis.on_sphere:
        plans = sphere_plans(analysis, solver)
        return analysis.shared(("sphere", solver), lambda: [plan.covariance() for plan in plans])
    solver = settled_solver(analysis, solver)
    if solver == "dense":
        return analysis.shared(solver, lambda: [DenseCovariance(part, model) for part in parts])
    if solver == "modes":
        worths = zip(parts, _solvers(analysis).worths, strict=True)
        return analysis.shared(solver, lambda: [flat_mode_covariance(part, model, own) for part, own in worths])

    def matrix_free() -> list[Covariance]:
        reference = model.power(model.start if fitting else None)
        all_data = sum(part.size * part.fields for part in parts)
        return [
            IterativeCovariance(part, model, reference, _for_share(settings, part.size * part.fields / all_data))
            for part in parts
        ]

    return analysis.shared((settings, fitting), matrix_free)


def _for_share(settings: SolverSettings, share: float) -> SolverSettings:
    """The Monte Carlo errors of independent parts average out, so one with a small share of the data needs less."""
    roughest = max(settings.precision, _ROUGHEST_PRECISION)
    return evolve(settings, precision=min(settings.precision / np.sqrt(share), roughest))
