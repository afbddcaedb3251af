"""The covariance of each independent part of the data: dense where that is quick and fits, or else matrix-free."""

import numpy as np
from attrs import evolve

from instrusim.analysis.analysis import Analysis
from instrusim.covariance.choice import use_dense
from instrusim.covariance.dense.solver import DenseCovariance
from instrusim.covariance.interface import Covariance
from instrusim.covariance.matrix_free.solver import IterativeCovariance, SolverSettings

# However small a part is, its errors are found to this relative precision: it may be the only one to see some band.
_ROUGHEST_PRECISION = 0.05


def is_dense(analysis: Analysis, solver: str) -> bool:
    """Settle `solver`: "auto", "dense" or "iterative". What would not fit in memory raises an InputError."""
    return analysis.cached(("dense?", solver), lambda: use_dense(analysis.parts, analysis.model, solver))


def covariances(analysis: Analysis, solver: str, settings: SolverSettings, *, fitting: bool) -> list[Covariance]:
    """The covariance of each of `analysis.parts`.

    Matrix-free ones draw their probes near the power that they will serve: where a fit starts if `fitting`, and the
    fiducial power for a forecast.
    """
    model, parts = analysis.model, analysis.parts
    if is_dense(analysis, solver):
        return analysis.cached("dense", lambda: [DenseCovariance(part, model) for part in parts])

    def matrix_free() -> list[Covariance]:
        reference = model.power(model.start if fitting else None)
        all_data = sum(part.size * part.fields for part in parts)
        return [
            IterativeCovariance(part, model, reference, _for_share(settings, part.size * part.fields / all_data))
            for part in parts
        ]

    return analysis.cached((settings, fitting), matrix_free)


def _for_share(settings: SolverSettings, share: float) -> SolverSettings:
    """The Monte Carlo errors of independent parts average out, so one with a small share of the data needs less."""
    roughest = max(settings.precision, _ROUGHEST_PRECISION)
    return evolve(settings, precision=min(settings.precision / np.sqrt(share), roughest))
