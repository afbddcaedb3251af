"""Where an array points, how it is turned, and for how long."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import field, frozen

from instrusim.base.errors import InputError
from instrusim.base.keys import integer, quantity
from instrusim.base.types import Indices


@frozen(kw_only=True, eq=False)
class Schedule:
    """The visits to one field, in time order. Everything but `pointings` may be one value for all of them.

    The whole list is run through `passes` times, and `durations` are totals over the passes. The engine cuts a
    visit into samples of at most one accumulation. A visit with a sweep is one sample on each pass, during which
    the pointing moves evenly from −sweep/2 to +sweep/2 about its stated place.
    """

    pointings: Quantity = quantity(u.rad, shape=(None, 2), doc="East and north of the field's centre.")
    durations: Quantity = quantity(u.s, positive=True, shape=None)
    orientations: Quantity = quantity(u.rad, shape=None, default="0 deg", doc="From north through east.")
    configurations: Indices = field(default=0, converter=np.asarray)
    sweeps: Quantity = quantity(u.rad, shape=None, default="0 deg")
    passes: int = integer(default=1)

    def __attrs_post_init__(self) -> None:
        if self.configurations.dtype.kind not in "iu" or self.configurations.min() < 0:
            raise InputError("must be whole numbers from 0 up.", "configurations")
        for name in ("durations", "orientations", "configurations"):
            self._broadcast(name, (len(self),))
        self._broadcast("sweeps", (len(self), 2))

    def __len__(self) -> int:
        return len(self.pointings)

    def _broadcast(self, name: str, shape: tuple[int, ...]) -> None:
        value: Any = getattr(self, name)
        try:
            object.__setattr__(self, name, np.broadcast_to(value, shape, subok=True))
        except ValueError:
            raise InputError(f"has the shape {value.shape}. Give one value, or the shape {shape}.", name) from None
