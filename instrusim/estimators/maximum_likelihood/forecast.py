"""The Fisher forecast: the errors and windows of maximum likelihood at the fiducial power, with no data.

With the covariance C of a field and B_a = ∂C/∂p_a, the survey's Fisher matrix is

    F_ab = Σ over fields of ½ tr(C⁻¹ B_a C⁻¹ B_b),

and the band powers have the covariance F⁻¹. Each part of the data finds the matrix of one of its fields: exactly if
it is dense, and from random probes if not (`covariance.matrix_free.fisher`).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import warn
from instrusim.base.types import Floats
from instrusim.covariance.interface import Covariance
from instrusim.covariance.likelihood import Information
from instrusim.covariance.matrix_free.probing import monte_carlo_precision
from instrusim.covariance.matrix_free.system import MORE_STEPS
from instrusim.results.band_powers import BandPowers
from instrusim.running.random_streams import derived_seed


def fisher_forecast(analysis: Analysis, covariances: Sequence[Covariance], seed: int) -> BandPowers:
    """The forecast from the covariance of each of `analysis.parts`. `seed` keys any random probes."""
    return forecast_and_inverse_fisher(analysis, covariances, seed)[0]


def forecast_and_inverse_fisher(
    analysis: Analysis, covariances: Sequence[Covariance], seed: int
) -> tuple[BandPowers, Floats]:
    """The same, with F⁻¹ of all the parameters: guard bands and fitted emissions too."""
    likelihoods = [each.given(None, derived_seed(seed, index, "probes")) for index, each in enumerate(covariances)]
    information = [likelihood.at(None).information() for likelihood in likelihoods]
    fisher = analysis.total([each.fisher for each in information])
    failed = sum(likelihood.unconverged for likelihood in likelihoods)
    converged, diagnostics = solver_report(analysis, covariances, failed, information, fisher)
    sensitivity = analysis.total([each.sensitivity for each in information])
    inverse = analysis.band_model.inverse(fisher)
    return analysis.band_model.result(None, inverse, sensitivity, converged=converged, diagnostics=diagnostics), inverse


def solver_report(
    analysis: Analysis,
    covariances: Sequence[Covariance],
    failed: int,
    information: Sequence[Information],
    fisher: Floats,
) -> tuple[bool, dict[str, Any]]:
    """Whether no solve has `failed`, with a warning if any has, and the diagnostics of the survey's `fisher`."""
    draws_of_parts = [
        part.fields * each.draws
        for part, each in zip(analysis.parts, information, strict=True)
        if each.draws is not None
    ]
    diagnostics = analysis.diagnostics(covariances)
    if not draws_of_parts:
        return True, diagnostics
    if failed:
        warn(f"{failed:,} solves did not converge, so the results are wrong. {MORE_STEPS}")
    # The parts have independent probes, so their Monte Carlo errors add in quadrature.
    precision = np.sqrt(np.sum([monte_carlo_precision(fisher, draws) ** 2 for draws in draws_of_parts], axis=0))
    return not failed, diagnostics | {
        "unconverged_solves": failed,
        "fisher_draws": sum(len(draws) for draws in draws_of_parts),
        "error_precision": precision[: analysis.band_model.reported].tolist(),
    }
