"""A warning for flat bands that describe the fiducial spectrum too badly for a Fisher matrix to give their errors.

At the likelihood's maximum the data are weighted as if the power were flat across a band. If it is steep there, the
estimate rests more on the band's bright end than it would with the fiducial weights, and scatters more than either
Fisher matrix says. Its scatter over the fiducial error is nearly the ratio of signal plus noise under the two weights.
"""

import numpy as np

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import warn
from instrusim.base.physics import is_cross
from instrusim.base.types import Floats
from instrusim.results.band_powers import BandPowers

_EXCESS_SCATTER_ALLOWED = 1.2


def warn_if_too_steep(analysis: Analysis, result: BandPowers, at_maximum: Floats, at_fiducial: Floats) -> None:
    """The two arrays are the sensitivities with each kind of weights, (parameters, emissions, spectra, segments)."""
    assert result.offset is not None
    excess = _mean_power(analysis, at_maximum) - _mean_power(analysis, at_fiducial)
    signal_plus_noise = np.maximum(result.expected + result.offset, result.error)
    is_auto = np.array([not is_cross(name) for name in result.spectrum])
    fraction = is_auto * excess / signal_plus_noise
    if fraction.max() > 1 - 1 / _EXCESS_SCATTER_ALLOWED:
        band = analysis.band_model.label(int(fraction.argmax()))
        warn(
            f"The fiducial spectrum is far from flat across {band}, so that band scatters more than its errors say, "
            'and the PTE is too small. Set bands.shape = "fiducial", or use narrower bands.'
        )


def _mean_power(analysis: Analysis, sensitivity: Floats) -> Floats:
    """The fiducial power of each reported band, averaged over that band with this sensitivity, (bands,) in µK²."""
    model, bands = analysis.model, slice(analysis.band_model.reported)
    within_band = sensitivity[bands, 0] * (model.profiles[bands] != 0)
    to_fiducial = np.tensordot(within_band, (model.fiducial - model.fixed_power)[0], 2)
    return to_fiducial / (within_band * model.profiles[bands]).sum(axis=(1, 2))
