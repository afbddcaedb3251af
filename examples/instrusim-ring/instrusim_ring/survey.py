"""A strategy and a pixelizer."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve, frozen

from instrusim import (
    Binning,
    GridPixelizer,
    Instrument,
    Pixelizer,
    Response,
    Schedule,
    Strategy,
    integer,
    number,
    quantity,
)


@frozen(kw_only=True)
class Spiral(Strategy):
    """Pointings laid out like the seeds of a sunflower."""

    count: int = integer(doc="How many.")
    spacing: Quantity = quantity(u.rad, positive=True, doc="The side of the square that each one stands for.")

    def schedule(self, instrument: Instrument) -> Schedule:
        number = np.arange(self.count)
        radius, angle = self.spacing * np.sqrt(number / np.pi), number * np.pi * (3 - np.sqrt(5))
        return self.visit_evenly(radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)]))


@frozen(kw_only=True)
class ShortBaselines(Pixelizer):
    """Merge redundant baselines, and drop the long ones."""

    longest: float = number(positive=True, default=500.0, doc="In wavelengths.")

    def binning(self, response: Response, weight: np.ndarray) -> Binning:
        merged = GridPixelizer().binning(response, weight)
        kept = np.unique(merged.cell[np.hypot(*response.uv.T) <= self.longest])
        cell = np.where(np.isin(merged.cell, kept), np.searchsorted(kept, merged.cell), -1)
        return evolve(merged, cell=cell, pointings=merged.pointings[kept])
