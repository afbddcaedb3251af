"""The built-in correlators."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import BOLTZMANN, STOKES
from instrusim.base.types import Floats
from instrusim.declarations.keys import choices, number, one_of_group, quantity
from instrusim.declarations.units import shown
from instrusim.hardware.correlator import Correlator
from instrusim.hardware.dish import Dish


@frozen(kw_only=True)
class _Radiometer(Correlator):
    """Noise per polarization, σ_b: from the radiometer equation (eq. 10), or given directly."""

    example = {"system_temperature": "70 K"}

    system_temperature: Quantity | None = quantity(
        u.K,
        positive=True,
        default=None,
        group="noise",
        doc="T_sys. One polarization of a baseline then has the noise σ_b = 2k T_sys/(η_s η_a A √(2 Δν t)), for "
        "dishes of area A, a channel of width Δν and a time t.",
    )
    efficiency: float = number(
        positive=True,
        maximum=1,
        default=0.8,
        doc="The system efficiency η_s. The noise that follows from system_temperature goes as 1/η_s.",
    )
    noise: Quantity | None = quantity(
        u.Jy,
        positive=True,
        shape=(None,),
        default=None,
        group="noise",
        doc="σ_b of one baseline and channel after noise_time: one value, or one for each of noise_ell.",
    )
    noise_time: Quantity | None = quantity(
        u.s, positive=True, default=None, doc="The time in which `noise` is reached. Default: one accumulation."
    )
    noise_ell: tuple[float, ...] | None = number(
        minimum=0, shape=(None,), default=None, doc="Multipoles between which `noise` is interpolated linearly."
    )

    def __attrs_post_init__(self) -> None:
        Correlator.__attrs_post_init__(self)
        one_of_group(self, "noise")
        if self.noise is not None and len(self.noise) > 1:
            if len(self.noise) != len(self.noise_ell or ()):
                raise InputError(f"must list {len(self.noise)} multipoles, one for each value of noise.", "noise_ell")
            if (np.diff(self.noise_ell or ()) <= 0).any():
                raise InputError(f"is {shown(self.noise_ell)}. List the multipoles in rising order.", "noise_ell")

    def _per_polarization(self, dish: Dish, ell: Floats) -> Quantity:
        if self.noise is None:
            area = np.pi * dish.diameter**2 / 4 * dish.efficiency * self.efficiency
            system_flux = 2 * BOLTZMANN * u.J / u.K * self.system_temperature / area
            return (system_flux / np.sqrt(2 * self.channel_width)).to(u.Jy * u.s**0.5)
        noise = self.noise[0] if len(self.noise) == 1 else np.interp(ell, self.noise_ell or (), self.noise)[..., None]
        return noise * np.sqrt(self.accumulation if self.noise_time is None else self.noise_time)


@frozen(kw_only=True)
class DualPolarization(_Radiometer):
    """Both polarizations at once: σ_b/√2 on each of T, Q and U."""

    def sensitivity(self, dish: Dish, ell: Floats) -> Quantity:
        return self._per_polarization(dish, ell) / np.sqrt(2)


@frozen(kw_only=True)
class SinglePolarization(_Radiometer):
    """One polarization: σ_b on T, and no Q or U."""

    stokes: tuple[str, ...] = choices(*STOKES, default=("T",), doc="Only T can be recorded.")

    def __attrs_post_init__(self) -> None:
        _Radiometer.__attrs_post_init__(self)
        if self.stokes != ("T",):
            cure = 'Write ["T"], or use type = "dual-polarization".'
            raise InputError(f"is {shown(self.stokes)}, but one polarization measures only T. {cure}", "stokes")

    def sensitivity(self, dish: Dish, ell: Floats) -> Quantity:
        return self._per_polarization(dish, ell)
