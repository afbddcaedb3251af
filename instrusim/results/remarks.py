"""The sentences under a table of band powers."""

from collections.abc import Mapping
from typing import Any

from instrusim.results import tables

ONLY_AT_ESTIMATE = (
    "These band powers were stored by an earlier release, with only the covariance at the estimates. That makes the "
    "PTE too small, and biases fitted amplitudes low. Estimate them again from the visibilities."
)


def on_columns(pte: float | None, diagnostics: Mapping[str, Any]) -> list[str]:
    """What the columns mean, and how well the fiducial sky fits. A forecast has no `pte`."""
    remarks = ["D_ℓ in µK². next: the correlation with the next band."]
    if pte is not None:
        remarks.append("lower to upper: the 68.3% interval. limit: the 95% upper limit.")
        if "weighting_power" in diagnostics:
            remarks.append("The errors are those of a smooth spectrum that fits the band powers.")
        remarks.append(f"PTE against the expected values: {pte:.2g}.")
    return remarks


def on_covariance(provenance: Mapping[str, Any], *, is_corrected: bool) -> list[str]:
    """Which covariance fits use, if it is not the fiducial sky's."""
    if provenance.get("covariance_is_at_estimate"):
        return [ONLY_AT_ESTIMATE]
    if is_corrected:
        return ["The data reject the fiducial spectrum, so fits take their covariance at a corrected one."]
    return []


def on_job(diagnostics: Mapping[str, Any], provenance: Mapping[str, Any], *, converged: bool) -> list[str]:
    """The data's χ², the survey's dates, and how the estimator ended."""
    remarks = []
    if chi_squared := tables.chi_squared_line(diagnostics):
        remarks.append(f"{chi_squared}.")
    if dates := provenance.get("calendar"):
        remarks.append(
            f"The survey takes {dates['days']:,.1f} days, until {dates['end']}, "
            f"{dates['share_on_sky']:.0%} of them on the sky."
        )
    if not converged:
        remarks.append("NOT CONVERGED: these values are not final.")
    elif "iterations" in diagnostics:
        count = diagnostics["iterations"]
        remarks.append(f"Converged in {count} iteration{'s' * (count != 1)}.")
    return remarks
