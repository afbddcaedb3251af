"""Which multipoles a survey measures, and how finely. Default bands follow from these."""

import numpy as np

from instrusim.analysis.bands import well_covered
from instrusim.analysis.parameters import Segments
from instrusim.base.types import Floats
from instrusim.covariance.diagonal import noise_trace
from instrusim.covariance.model import IndependentPart
from instrusim.numerics.geometry import length
from instrusim.response.visibilities import Visibilities


def survey_noise_trace(design: Visibilities, multipoles: Segments) -> tuple[Floats, Floats]:
    """tr(N⁻¹ ∂S/∂D_ℓ) of all the data, (spectra, multipoles), and the number of data that see each multipole."""
    parts = [IndependentPart(group.response, group.stokes, group.weight, len(group.fields)) for group in design.groups]
    traces, counts = zip(*(noise_trace(part, multipoles.edges) for part in parts), strict=True)
    return np.sum(traces, axis=0), np.sum(counts, axis=0)


def uv_coverage(trace: Floats, u: Floats) -> Floats:
    """The data's weight against |u|. The factor u² turns a response to D_ℓ into one to C_ℓ."""
    return trace.sum(axis=0) * u**2


def covered_range(design: Visibilities) -> tuple[float, float]:
    """The range of |u| that default bands span."""
    multipoles = Segments(design.reach[1])
    trace, _ = survey_noise_trace(design, multipoles)
    covered = well_covered(multipoles.middle, uv_coverage(trace, multipoles.middle))
    return float(covered[0]), float(covered[-1])


def resolution(design: Visibilities) -> float:
    """The sampling theorem's narrowest band, in wavelengths: Δu = 1/(2θ) for a field of width θ.

    θ is the inverse of the uv-beam's FWHM for one pointing (eq. 28 of the paper). A mosaic adds its side, taken as its
    diagonal over √2.
    """
    widths = []
    for group in design.groups:
        kernels = group.response.kernels
        beam = 1 / kernels.dish.uv_fwhm(float(kernels.terms.frequency.mean()))
        diagonal = float(length(np.ptp(group.response.pointings, axis=0)))
        widths.append(0.5 / (beam + diagonal / np.sqrt(2)))
    return min(widths)
