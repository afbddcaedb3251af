"""The sentences under a table of band powers."""

from typing import TYPE_CHECKING

from instrusim.results import tables

if TYPE_CHECKING:
    from instrusim.results.band_powers import BandPowers

ONLY_AT_ESTIMATE = (
    "These band powers were stored by an earlier release, with only the covariance at the estimates. That makes the "
    "PTE too small, and biases fitted amplitudes low. Estimate them again from the visibilities."
)


def on_band_powers(result: "BandPowers") -> list[str]:
    """What the columns mean, how well the fiducial sky fits, and how the estimator ended."""
    remarks = ["D_ℓ in µK². next: the correlation with the next band."]
    if result.power is not None:
        remarks.append("lower to upper: the 68.3% interval. limit: the 95% upper limit.")
        if "weighting_power" in result.diagnostics:
            remarks.append("The errors are those of a smooth spectrum that fits the band powers.")
        remarks.append(f"PTE against the expected values: {result.pte:.2g}.")
    remarks += on_covariance(result)
    remarks += tables.left_out_lines(result.provenance) + tables.nuisance_lines(result.amplitudes)
    if chi_squared := tables.chi_squared_line(result.diagnostics):
        remarks.append(f"{chi_squared}.")
    if dates := result.provenance.get("calendar"):
        remarks.append(
            f"The survey takes {dates['days']:,.1f} days, until {dates['end']}, "
            f"{dates['share_on_sky']:.0%} of them on the sky."
        )
    if not result.converged:
        remarks.append("NOT CONVERGED: these values are not final.")
    elif "iterations" in result.diagnostics:
        count = result.diagnostics["iterations"]
        remarks.append(f"Converged in {count} iteration{'s' * (count != 1)}.")
    return remarks


def on_covariance(result: "BandPowers") -> list[str]:
    """Which covariance fits use, if it is not the fiducial sky's."""
    if result.provenance.get("covariance_is_at_estimate"):
        return [ONLY_AT_ESTIMATE]
    if result.smooth_covariance is not None:
        return ["The data reject the fiducial spectrum, so fits take their covariance at a corrected one."]
    return []
