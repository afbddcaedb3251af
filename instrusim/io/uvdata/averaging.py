"""How coarsely the long tracks and many channels of another program's file are averaged as they are read.

The cost of an estimate grows with the number of distinct beams in the response. So records in one cell of (u, v, w),
and channels in one group, become one datum with one beam at their weighted mean baseline. That is right to first
order. A spread σ in u, in wavelengths, lowers the power by the fraction (2πσ)² ⟨x²⟩, where ⟨x²⟩ = FWHM² / (16 ln 2)
is the mean over the square of a Gaussian beam. Cells of the side h λ / FWHM have σ² = (h / FWHM)² / 12 in each of u
and v, and a group of channels adds at most as much again along the baseline.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices
from instrusim.hardware.dish import Dish
from instrusim.numerics.grouping import label_rows

USUAL_LOSS = 0.005
_LOSS_PER_SQUARED_SIDE = 3 * (2 * np.pi) ** 2 / 12 / (16 * np.log(2))
# Each level has cells twice as wide as the one before.
_LEVELS = 5
# The width of a group of channels over its frequency, and of a cell in angles and factors, for each unit of h.
_BANDWIDTH_PER_SIDE, _TURN_PER_SIDE = 0.25, 2.0


@frozen
class Cells:
    """One level of averaging. `side` is h, `aperture` is λ / FWHM in metres, and `fwhm` is in radians."""

    side: float
    aperture: float
    fwhm: float

    @classmethod
    def levels(cls, beams: tuple[Dish, ...], frequencies: Floats, most_loss: float) -> Iterator["Cells"]:
        """From fine to coarse. The last loses at most the fraction `most_loss` of the power."""
        ends = (float(frequencies.min()), float(frequencies.max()))
        aperture = min(SPEED_OF_LIGHT / hertz / beam.fwhm(hertz) for beam in beams for hertz in ends)
        fwhm = max(beam.fwhm(ends[0]) for beam in beams)
        largest = float(np.sqrt(most_loss / _LOSS_PER_SQUARED_SIDE))
        return (cls(largest / 2**halvings, aperture, fwhm) for halvings in reversed(range(_LEVELS)))

    @property
    def loss(self) -> float:
        """The largest fraction of the power that is lost."""
        return float(_LOSS_PER_SQUARED_SIDE * self.side**2)

    def of_baselines(self, uvw: Floats) -> Indices:
        """The cell of each (u, v, w) in metres. Within the beam, w turns a phase far less than u and v do."""
        sides = self.side * self.aperture * np.array([1, 1, 1 / min(self.fwhm, 1)])
        return label_rows(
            *(np.round(column / side).astype(np.int64) for column, side in zip(uvw.T, sides, strict=True))
        )

    def of_turns(self, turns: Floats) -> Indices:
        """The cell of each row of sines, cosines and factors on T, Q and U."""
        return label_rows(*np.round(turns / (_TURN_PER_SIDE * self.side)).astype(np.int64).T)

    def of_channels(self, frequencies: Floats, longest: float) -> Indices:
        """The group of each of a window's channels, if the longest baseline has this many metres."""
        step = self.side * min(_BANDWIDTH_PER_SIDE, self.aperture / longest)
        return label_rows(np.floor(np.log(frequencies / frequencies.min()) / step).astype(np.int64))
