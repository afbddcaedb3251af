"""The errors of the free parameters, and with data their best fit.

The likelihood is Gaussian in the band powers, with their `fit_covariance` C, which does not follow their scatter (see
`analysis.reference_sky`). C is already marginalized over fitted foregrounds and guard bands. With
J = ∂(band power)/∂(parameter), the Fisher matrix is

    F = Jᵀ C⁻¹ J + diag(1/σ_prior²),        and a shift δb of the band powers moves the best fit by F⁻¹ Jᵀ C⁻¹ δb.
"""

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import is_cross
from instrusim.base.types import Floats
from instrusim.parameters.derivatives import VARIED
from instrusim.parameters.model import BandModel
from instrusim.parameters.table import Parameters
from instrusim.results.band_powers import BandPowers
from instrusim.results.parameter_fit import ParameterFit
from instrusim.sky.cosmology import Cosmology

# The least eigenvalue of a Fisher matrix with a unit diagonal that is more than the noise of CAMB's derivatives.
_DEGENERATE = 1e-7
# In errors. A best fit is final once CAMB itself would move it by less than this.
_SETTLED = 0.1
_MOST_CAMB_CALLS = 8
# The share by which the best fit's power plus noise, and so the bands' errors, may differ from the fiducial sky's.
_FAR_FROM_FIDUCIAL = 0.3


def fit_parameters(result: BandPowers, parameters: Parameters, cosmology: Cosmology | None) -> ParameterFit:
    """`cosmology` is that of the fiducial spectrum of `result`. A forecast's values are the sky's own."""
    model, whiten = BandModel(result, parameters.free, cosmology), whitening(result)
    prior_weight = np.array([1 / parameters.priors.get(name, np.inf) for name in model.names])

    def linearized(values: Floats) -> tuple[Floats, Floats]:
        """F⁻¹, and F⁻¹ Jᵀ C⁻¹."""
        jacobian = whiten @ model.jacobian(values)
        covariance = _inverse(jacobian.T @ jacobian + np.diag(prior_weight**2), model.names)
        return covariance, covariance @ jacobian.T @ whiten

    values, converged = model.start, True
    covariance, response = linearized(values)
    if result.power is not None:
        values, converged = _best_fit(model, result.power, whiten, prior_weight, np.sqrt(np.diag(covariance)))
        covariance, response = linearized(values)
        _check_fiducial(result, model(values))
    return ParameterFit(
        names=model.names,
        value=values,
        covariance=covariance,
        fiducial=model.start,
        priors=dict(parameters.priors),
        response=response,
        chi_squared=None if result.power is None else float(np.sum((whiten @ (result.power - model(values))) ** 2)),
        converged=converged,
    )


def whitening(result: BandPowers) -> Floats:
    """The matrix W with WᵀW = C⁻¹, (bands, bands)."""
    covariance = result.fit_covariance
    error = np.sqrt(np.diag(covariance))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(error, error))
    if not eigenvalues[0] > 1e-12:
        raise InputError("cannot be fitted: the bands' covariance is singular. Use fewer bands, or more samples of it.")
    return eigenvectors.T / np.sqrt(eigenvalues)[:, None] / error


def _inverse(fisher: Floats, names: tuple[str, ...]) -> Floats:
    scale = np.sqrt(np.diag(fisher))
    if not scale.all():
        raise InputError(f"has {names[scale.argmin()]}, on which no band depends. Add spectra, or remove it.", "free")
    scaled = fisher / np.outer(scale, scale)
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    if eigenvalues[0] < _DEGENERATE:
        alike = [name for name, share in zip(names, eigenvectors[:, 0], strict=True) if abs(share) > 0.1]
        raise InputError(
            f"has {' and '.join(alike)}, which these bands cannot tell apart. Give one a prior, or remove it.", "free"
        )
    return np.linalg.inv(scaled) / np.outer(scale, scale)


def _best_fit(
    model: BandModel, power: Floats, whiten: Floats, prior_weight: Floats, error: Floats
) -> tuple[Floats, bool]:
    """Least squares on the series, which is anchored to CAMB at each answer until that stands still."""
    from scipy.optimize import least_squares

    def residuals(pulls: Floats) -> Floats:
        return np.concatenate([whiten @ (model(model.start + pulls * error) - power), prior_weight * pulls * error])

    # The spectra are linear in r, which may go below zero so that the mean of many fits is the truth.
    ranges = [VARIED[name][1:] if name in VARIED and name != "r" else (-np.inf, np.inf) for name in model.names]
    least, most = (np.transpose(ranges) - model.start) / error

    def solved(first: Floats) -> Floats:
        return least_squares(residuals, first, bounds=(np.minimum(least, 0), most), method="dogbox").x

    pulls = solved(np.zeros(len(error)))
    settled = bool(np.linalg.norm(whiten @ model.doubt(model.start + pulls * error)) < _SETTLED)
    for _ in range(_MOST_CAMB_CALLS):
        if settled:
            break
        model.anchor(model.start + pulls * error)
        before, pulls = pulls, solved(pulls)
        settled = bool(np.abs(pulls - before).max() < _SETTLED)
    if not settled:
        warn("The parameters' best fit has not settled. Add priors, or move sky.cosmology towards it and fit again.")
    for name, at_end in zip(
        model.names, np.isclose(pulls, np.minimum(least, 0)) | np.isclose(pulls, most), strict=True
    ):
        if at_end:
            warn(f"The best {name} is at the end of its range, where its error means little. Give it a prior.")
    return model.start + pulls * error, settled


def _check_fiducial(result: BandPowers, best: Floats) -> None:
    """A band's error is proportional to its power plus offset."""
    if result.offset is None:
        return
    total = result.expected + result.offset
    is_auto = np.array([not is_cross(name) for name in result.spectrum]) & (total > 0)
    if (np.abs(best - result.expected) > _FAR_FROM_FIDUCIAL * total)[is_auto].any():
        if result.smooth_covariance is None:
            consequence = "at which the parameters' errors are taken"
        else:
            consequence = "so the parameters' errors are taken at a smooth correction of it, which is approximate"
        warn(
            f"The best fit is far from the sky's spectrum, {consequence}. For the right errors, move sky.cosmology to "
            "the best fit and estimate again."
        )
