"""The atmosphere's absorption and emission."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.types import Floats
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import number, quantity


@frozen(kw_only=True)
class Atmosphere(HasKeys):
    """A flat slab of air, the same in all channels.

    The data are corrected for its absorption, which raises the noise.
    """

    zenith_opacity: float = number(minimum=0, maximum=10, doc="The optical depth τ at the zenith.")
    temperature: Quantity = quantity(u.K, minimum=0, within=("0 K", "1e15 K"), default="270 K", doc="That of the air.")

    def effective_temperature(self, system_temperature: Floats, elevation: Floats) -> Floats:
        """The system temperature referred to above the air.

        It is (T_sys + T_atm (1 − e^(−τm))) e^(τm), with the air mass m = 1/sin(elevation).

        Parameters
        ----------
        system_temperature
            Without the air, in K.
        elevation
            In radians. It broadcasts with `system_temperature`.

        Returns
        -------
        The temperature in K.
        """
        depth = np.minimum(self.zenith_opacity / np.sin(elevation), 100)
        return (system_temperature - self.temperature.to_value(u.K) * np.expm1(-depth)) * np.exp(depth)
