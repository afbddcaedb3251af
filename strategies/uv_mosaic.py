"""The uv-mosaic of Fig. 3."""

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim import Instrument, Schedule, Strategy, integer


@frozen(kw_only=True)
class UVMosaic(Strategy):
    """Fill an annulus in uv: one pointing, with each of the array's configurations turned through 180°."""

    angles: int = integer(
        maximum=36_000, default=36, doc="Even steps over 180°, starting from each of the orientations."
    )

    def schedule(self, instrument: Instrument) -> Schedule:
        turns = (self.orientations[:, None] + np.arange(self.angles) * 180 * u.deg / self.angles).ravel()
        configurations = len(instrument.array.configurations)
        visits = configurations * len(turns)
        return Schedule(
            pointings=np.zeros((visits, 2)) * u.deg,
            orientations=np.tile(turns, configurations),
            configurations=np.repeat(np.arange(configurations), len(turns)),
            durations=self.time_per_field / visits,
        )
