"""How finely a survey resolves multipoles."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from instrusim.base.types import Complexes
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.geometry import length


def effective_uv_beam(instrument: Instrument, pointings: Quantity, uv: ArrayLike) -> Complexes:
    """Eq. 33 at mid-band, in steradians, for (n, 2) pointings and (..., 2) wavelengths from a baseline."""
    at = np.asarray(uv, float)
    phases = np.exp(2j * np.pi * at @ pointings.to_value(u.rad).T).mean(axis=-1)
    return instrument.dish.uv_beam(length(at), float(instrument.correlator.band.mean().to_value(u.Hz))) * phases


def resolution_limits(instrument: Instrument, field_size: Quantity = 0 * u.deg) -> dict[str, float]:
    """Widths in ℓ at mid-band.

    `single_pointing` is the sampling theorem's, half the uv-beam's FWHM (eq. 28). `window_fwhm` is the width of a
    Gaussian beam's window, 4√2 ln 2/θ_fwhm. `field` is π/`field_size`, if that is less than the first.
    """
    middle = float(instrument.correlator.band.mean().to_value(u.Hz))
    single = np.pi * instrument.dish.uv_fwhm(middle)
    return {
        "single_pointing": single,
        "window_fwhm": float(4 * np.sqrt(2) * np.log(2) / instrument.dish.fwhm(middle)),
        "field": float(np.pi / max(field_size.to_value(u.rad), np.pi / single)),
    }
