"""Constants and conventions shared by every layer."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from instrusim.base.types import Floats

# Exact in the SI.
SPEED_OF_LIGHT = 299_792_458.0
BOLTZMANN = 1.380649e-23
PLANCK = 6.62607015e-34

JANSKY = 1e-26
CMB_TEMPERATURE = 2.725

STOKES = ("T", "Q", "U")
# The one column of data whose every row has its own factors on T, Q and U.
MIXED = ("mixed",)
# An axis of spectra runs over the even ones, which a mirror leaves as they are, or over all six.
EVEN_SPECTRA, ODD_SPECTRA = ("TT", "EE", "BB", "TE"), ("TB", "EB")
SPECTRA = (*EVEN_SPECTRA, *ODD_SPECTRA)


def spectra_axis(names: Iterable[str]) -> tuple[str, ...]:
    """The shorter axis of spectra that holds all of these."""
    return EVEN_SPECTRA if set(names).isdisjoint(ODD_SPECTRA) else SPECTRA


def is_cross(spectrum: str) -> bool:
    """Whether a spectrum, such as "TE", is of two different fields and so can be negative."""
    return spectrum[0] != spectrum[1]


def intensity_per_microkelvin(frequency: ArrayLike) -> Floats:
    """∂B/∂T at the CMB's temperature, in Jy/sr per µK, for a frequency in Hz."""
    hertz = np.asarray(frequency, float)
    return 2 * BOLTZMANN * (hertz / SPEED_OF_LIGHT) ** 2 / rayleigh_jeans_to_cmb(hertz) * 1e-6 / JANSKY


def rayleigh_jeans_to_cmb(frequency: ArrayLike) -> Floats:
    """The thermodynamic temperature of a unit of Rayleigh–Jeans temperature."""
    x = PLANCK * np.asarray(frequency, float) / (BOLTZMANN * CMB_TEMPERATURE)
    return (2 * np.sinh(x / 2) / x) ** 2


def spin_factors(w: Floats) -> tuple[Floats, Floats]:
    """cos 2χ and sin 2χ of vectors (..., 2), with χ their angle from north through east."""
    angle = 2 * np.arctan2(w[..., 0], w[..., 1])
    return np.cos(angle), np.sin(angle)
