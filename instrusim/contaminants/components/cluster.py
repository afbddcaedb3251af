"""The thermal Sunyaev–Zel'dovich effect of a cluster."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.physics import BOLTZMANN, CMB_TEMPERATURE, PLANCK
from instrusim.base.types import Complexes, Floats
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.ranges import OFFSETS, WIDTHS
from instrusim.observing.component import SkyComponent
from instrusim.observing.observation import Observation


@frozen(kw_only=True)
class Cluster(SkyComponent):
    """A Sunyaev–Zel'dovich cluster in each field: y(θ) = y₀ (1 + θ²/θ_c²)^((1 − 3β)/2), with no relativistic terms."""

    example = {"y0": 1e-4, "core_radius": "1 arcmin"}

    y0: float = number(positive=True, maximum=1, doc="The Compton parameter at the centre.")
    core_radius: Quantity = quantity(u.rad, positive=True, within=WIDTHS, doc="The angular radius of the core, θ_c.")
    beta: float = number(minimum=0.4, maximum=20, default=2 / 3, doc="β of the isothermal gas.")
    offset: Quantity = quantity(
        u.rad, within=OFFSETS, shape=(2,), default=("0 deg", "0 deg"), doc="East and north of the field's centre."
    )

    def visibilities(self, observation: Observation) -> Complexes:
        x = PLANCK * observation.response.frequency / (BOLTZMANN * CMB_TEMPERATURE)
        sz_spectrum = x / np.tanh(x / 2) - 4  # ΔT/T per unit of y
        return observation.of_profile(self.offset.to_value(u.rad), self._transform) * sz_spectrum[:, None]

    def _transform(self, w: Floats) -> Floats:
        """T_CMB y(θ) in Fourier space, in µK sr. (1 + θ²/θ_c²)^−p becomes 2π θ_c² (z/2)^(p−1) K_(p−1)(z)/Γ(p)."""
        from scipy.special import gamma, kv

        core, power = self.core_radius.to_value(u.rad), (3 * self.beta - 1) / 2
        z = 2 * np.pi * w * core
        central_microkelvin = 1e6 * CMB_TEMPERATURE * self.y0
        amplitude = central_microkelvin * 2 * np.pi * core**2
        return amplitude * (z / 2) ** (power - 1) * kv(power - 1, z) / gamma(power)
