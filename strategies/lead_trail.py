"""Lead and trail fields, as CBI observed."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve, frozen

from instrusim import InputError, Instrument, Schedule, Strategy, quantity

from .angles import check_on_sky


@frozen(kw_only=True)
class LeadTrail(Strategy):
    """Track each pointing, then one further east along the same path over the ground. Both share time_per_field.

    The pixelizer "difference" subtracts them.
    """

    separation: Quantity = quantity(u.rad, positive=True, default="2 deg", doc="From lead to trail, eastwards.")
    offsets: Quantity = quantity(
        u.rad,
        shape=(None, 2),
        default=(("0 deg", "0 deg"),),
        doc="A mosaic: east and north of the middle of each pair.",
    )
    track: Quantity = quantity(u.rad, minimum=0, default="90 deg", doc="The range of hour angle that the pairs share.")

    def __attrs_post_init__(self) -> None:
        check_on_sky(separation=self.separation, offsets=self.offsets)
        if np.ptp(self.offsets[:, 0]) >= self.separation:
            raise InputError(
                "is less than the mosaic's width, so lead and trail would overlap. Raise it.", "separation"
            )

    def schedule(self, instrument: Instrument) -> Schedule:
        pairs = self.offsets[:, None] + self.separation * np.array([[-0.5, 0], [0.5, 0]])
        visits = self.visit_evenly(pairs.reshape(-1, 2))
        edges = self.track * np.linspace(-0.5, 0.5, len(visits) // 2 + 1)
        return evolve(visits, hour_angles=np.repeat(np.column_stack([edges[:-1], edges[1:]]), 2, axis=0))
