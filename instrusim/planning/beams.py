"""How finely a survey resolves multipoles."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from instrusim.base.errors import InputError
from instrusim.base.physics import STOKES
from instrusim.base.types import Complexes
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.dish import Dish
from instrusim.hardware.instrument import Instrument
from instrusim.hardware.products import TRIAL_ANGLES


def mid_band(instrument: Instrument) -> float:
    """The middle of the band in Hz. Between several bands nothing is observed, so they are refused."""
    band = instrument.correlator.band
    if band.ndim > 1:
        raise InputError(
            f"has {len(band)} bands, and the closed forms hold at the middle of one. Take one, or use optimize.",
            "instrument.correlator.band",
        )
    return float(band.mean().to_value(u.Hz))


def stokes_seen(instrument: Instrument) -> tuple[str, ...]:
    """Those of T, Q and U that enter any product of a working baseline."""
    baselines = baselines_of(instrument)
    factors = baselines.products.stokes_factors(TRIAL_ANGLES)[..., :3]
    are_seen = (factors != 0) & baselines.working[:, None, None]
    return tuple(name for index, name in enumerate(STOKES) if are_seen[..., index].any())


def effective_uv_beam(instrument: Instrument, pointings: Quantity, uv: ArrayLike) -> Complexes:
    """The uv-beam of a mosaic whose pointings are added in phase, at mid-band (eq. 33).

    It is Ã(u) Σ exp(2πi u·y)/n, over the n pointings y, where Ã is the dish's `uv_beam_2d`, with the platform at 0°.

    Parameters
    ----------
    instrument
        It gives the band, of which there must be one, and the dish: of several, that with the widest beam.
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
    return instrument.dish.uv_beam_2d(at[..., 0], at[..., 1], mid_band(instrument)) * phases


def resolution_limits(instrument: Instrument, field_size: Quantity = 0 * u.deg) -> dict[str, float]:
    """How narrow a band can usefully be, at mid-band.

    Parameters
    ----------
    instrument
        It gives the band, of which there must be one, and the dish: of several, that with the widest beam.
    field_size
        The side of a mosaic, as an angle Quantity. Zero is a single pointing.

    Returns
    -------
    dict
        Widths in ℓ. "single_pointing" is the sampling theorem's, 2π times half the uv-beam's FWHM (eq. 28).
        "window_fwhm" is the width of a Gaussian beam's window, 4√2 ln 2/θ_fwhm. "field" is π/`field_size`, or the first
        if that is less.
    """
    return limits_of(instrument.dish, mid_band(instrument), field_size)


def limits_of(dish: Dish, middle: float, field_size: Quantity) -> dict[str, float]:
    """`resolution_limits` of one beam, at the frequency `middle` in Hz."""
    single = np.pi * dish.uv_fwhm(middle)
    return {
        "single_pointing": single,
        "window_fwhm": float(4 * np.sqrt(2) * np.log(2) / dish.fwhm(middle)),
        "field": float(np.pi / max(field_size.to_value(u.rad), np.pi / single)),
    }
