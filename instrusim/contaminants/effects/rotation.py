"""A rotation of the polarization angle."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.types import Complexes
from instrusim.declarations.keys import quantity
from instrusim.numerics.sphere import turn_polarization
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation


@frozen(kw_only=True)
class PolarizationRotation(Effect):
    """Every polarization angle is turned by α, which gives TB = −TE sin 2α and EB = −½ (EE − BB) sin 4α."""

    example = {"angle": "1 deg"}
    size_keys = ("angle",)

    angle: Quantity = quantity(u.rad, doc="α, from north through east: Q + iU is multiplied by exp(2iα).")

    def corrupt(self, signal: Complexes, observation: Observation) -> Complexes:
        t, q, uu = np.moveaxis(signal, -1, 0)
        # To turn the polarization one way is to turn north the other.
        return np.stack([t, *turn_polarization(q, uu, -self.angle.to_value(u.rad))], axis=-1)
