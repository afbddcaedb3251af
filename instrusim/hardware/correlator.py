"""The base class of correlators."""

from abc import ABC, abstractmethod

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import STOKES
from instrusim.base.types import Floats
from instrusim.declarations.keys import choices, integer, quantity
from instrusim.declarations.plugins import Plugin
from instrusim.declarations.units import shown
from instrusim.hardware.dish import Dish

# Each channel has its own beam and uv-points. A few hundred resolve any band, and far more would never finish.
_MOST_CHANNELS = 8192


@frozen(kw_only=True)
class Correlator(Plugin, ABC):
    """Channels, Stokes products and noise. A subclass defines `sensitivity`."""

    entry_point_group = "instrusim.correlators"
    example = {"band": ["85 GHz", "105 GHz"], "channels": 2}

    band: Quantity = quantity(u.Hz, positive=True, shape=(2,), doc="The lowest and the highest frequency.")
    channels: int = integer(
        maximum=_MOST_CHANNELS, default=1, doc="The band is split evenly; each channel is evaluated at its centre."
    )
    stokes: tuple[str, ...] = choices(*STOKES, default=STOKES, doc="The products that are recorded.")
    accumulation: Quantity = quantity(u.s, positive=True, default="8 s", doc="The longest time in one sample.")

    def __attrs_post_init__(self) -> None:
        if self.band[0] >= self.band[1]:
            raise InputError(f"is {shown(self.band)}. Put the lower frequency first.", "band")

    @property
    def channel_width(self) -> Quantity:
        """Δν, the width of the band over the number of channels, as a frequency Quantity."""
        return (self.band[1] - self.band[0]) / self.channels

    @property
    def frequencies(self) -> Quantity:
        """The centre of each channel, as a frequency Quantity, (channels,)."""
        return self.band[0] + (np.arange(self.channels) + 0.5) * self.channel_width

    @abstractmethod
    def sensitivity(self, dish: Dish, ell: Floats) -> Quantity:
        """The noise on the real part of a visibility, and on the imaginary part.

        A sample of duration t has the standard deviation σ = sensitivity/√t in each part.

        Parameters
        ----------
        dish
            The instrument's dish, for its area and its efficiency.
        ell
            The multipole 2π|u| of each baseline in each channel, (baselines, channels).

        Returns
        -------
        Quantity
            In Jy s^½, positive, of any shape that broadcasts to (baselines, channels, stokes).
        """
