"""How finely a survey resolves multipoles."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from instrusim.base.types import Complexes
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.geometry import length


def effective_uv_beam(instrument: Instrument, pointings: Quantity, uv: ArrayLike) -> Complexes:
    """The uv-beam of a mosaic whose pointings are added in phase, at mid-band (eq. 33).

    It is Ã(u) Σ exp(2πi u·y)/n, over the n pointings y, where Ã is the dish's `uv_beam`.

    Parameters
    ----------
    instrument
        It gives the dish and the band.
    pointings
        Angles east and north of the field's centre, as a Quantity, (n, 2).
    uv
        Distances u from a baseline, east and north in wavelengths, (..., 2).

    Returns
    -------
    Complexes
        In steradians, with the shape of `uv` less its last axis.
    """
    at = np.asarray(uv, float)
    phases = np.exp(2j * np.pi * at @ pointings.to_value(u.rad).T).mean(axis=-1)
    return instrument.dish.uv_beam(length(at), float(instrument.correlator.band.mean().to_value(u.Hz))) * phases


def resolution_limits(instrument: Instrument, field_size: Quantity = 0 * u.deg) -> dict[str, float]:
    """How narrow a band can usefully be, at mid-band.

    Parameters
    ----------
    instrument
        It gives the dish and the band.
    field_size
        The side of a mosaic, as an angle Quantity. Zero is a single pointing.

    Returns
    -------
    dict
        Widths in ℓ. "single_pointing" is the sampling theorem's, 2π times half the uv-beam's FWHM (eq. 28).
        "window_fwhm" is the width of a Gaussian beam's window, 4√2 ln 2/θ_fwhm. "field" is π/`field_size`, or the first
        if that is less.
    """
    middle = float(instrument.correlator.band.mean().to_value(u.Hz))
    single = np.pi * instrument.dish.uv_fwhm(middle)
    return {
        "single_pointing": single,
        "window_fwhm": float(4 * np.sqrt(2) * np.log(2) / instrument.dish.fwhm(middle)),
        "field": float(np.pi / max(field_size.to_value(u.rad), np.pi / single)),
    }
