"""Gaussian Galactic emission: what its components and its nuisances share."""

from abc import ABC, abstractmethod

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import BOLTZMANN, PLANCK, rayleigh_jeans_to_cmb
from instrusim.base.types import Complexes, Floats
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.ranges import FREQUENCIES
from instrusim.observing.observation import Observation
from instrusim.sky.spectrum import Spectrum


@frozen(kw_only=True, slots=False)
class PowerLaw(ABC):
    """D_ℓ ∝ ℓ^slope."""

    frequency: Quantity = quantity(
        u.Hz, positive=True, within=FREQUENCIES, doc="The frequency at which the powers hold."
    )
    TT: float = number(minimum=0, default=0.0, doc="D_ℓ of T at the pivot, in thermodynamic µK².")
    EE: float = number(minimum=0, default=0.0, doc="D_ℓ of E at the pivot, in thermodynamic µK².")
    BB: float = number(minimum=0, default=0.0, doc="D_ℓ of B at the pivot, in thermodynamic µK².")
    te_correlation: float = number(minimum=-1, maximum=1, default=0.0, doc="TE / (TT·EE)^½.")
    tb_correlation: float = number(minimum=-1, maximum=1, default=0.0, doc="TB / (TT·BB)^½.")
    eb_correlation: float = number(minimum=-1, maximum=1, default=0.0, doc="EB / (EE·BB)^½.")
    pivot: float = number(positive=True, default=1000.0, doc="The multipole where the powers hold.")
    slope: float = number(minimum=-6, maximum=6, default=-0.5, doc="D_ℓ ∝ ℓ^slope.")

    def __attrs_post_init__(self) -> None:
        if not (self.TT or self.EE or self.BB):
            raise InputError("is 0, and so are EE and BB. Give one of them, in µK².", "TT")
        te, tb, eb = self.te_correlation, self.tb_correlation, self.eb_correlation
        # The matrix of the three correlations must have no negative eigenvalue.
        free = np.sqrt((1 - te**2) * (1 - tb**2))
        if self.TT and self.EE and self.BB and abs(eb - te * tb) > free + 1e-12:
            raise InputError(
                f"is {eb:g}, which no sky has with this te_correlation and tb_correlation. "
                f"Give a value from {te * tb - free:.3g} to {te * tb + free:.3g}.",
                "eb_correlation",
            )

    @abstractmethod
    def _brightness(self, hertz: Floats) -> Floats:
        """The Rayleigh–Jeans temperature, on any scale."""

    def _law(self, hertz: Floats) -> Floats:
        """The spectral energy distribution in thermodynamic units, which is 1 at `frequency`."""
        reference = np.asarray(self.frequency.to_value(u.Hz))
        thermodynamic = self._brightness(hertz) * rayleigh_jeans_to_cmb(hertz)
        return thermodynamic / self._brightness(reference) / rayleigh_jeans_to_cmb(reference)

    def _power(self, ell: Floats) -> Floats:
        te = self.te_correlation * np.sqrt(self.TT * self.EE)
        odd = [self.tb_correlation * np.sqrt(self.TT * self.BB), self.eb_correlation * np.sqrt(self.EE * self.BB)]
        return np.outer([self.TT, self.EE, self.BB, te, *(odd if any(odd) else [])], (ell / self.pivot) ** self.slope)

    def _observed(self, observation: Observation) -> Complexes:
        ell = np.arange(2.0, 2 * np.pi * observation.response.kernels.reach[1] + 200)
        return (
            observation.of_spectrum(Spectrum(ell, *self._power(ell)))
            * self._law(observation.response.frequency)[:, None]
        )


@frozen(kw_only=True, slots=False)
class SynchrotronLaw(PowerLaw):
    spectral_index: float = number(
        minimum=-10, maximum=10, default=-3.0, doc="The Rayleigh–Jeans temperature goes as ν^this."
    )

    def _brightness(self, hertz: Floats) -> Floats:
        return (hertz / 1e9) ** self.spectral_index


@frozen(kw_only=True, slots=False)
class DustLaw(PowerLaw):
    spectral_index: float = number(
        minimum=-10, maximum=10, default=1.55, doc="The intensity goes as ν^this times a black body."
    )
    temperature: Quantity = quantity(u.K, minimum=1, default="20 K", doc="The temperature of the black body.")

    def _brightness(self, hertz: Floats) -> Floats:
        # ν^β B_ν(T) goes as ν^(β + 3)/(eˣ − 1), and a Rayleigh–Jeans temperature as intensity/ν².
        x = PLANCK * hertz / BOLTZMANN / self.temperature.to_value(u.K)
        return (hertz / 1e9) ** (self.spectral_index + 1) / np.expm1(x)
