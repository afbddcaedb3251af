"""Where an array points, how it is turned, and for how long."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import field, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Indices
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import integer, quantity


@frozen(kw_only=True, eq=False)
class Schedule(HasKeys):
    """The visits to one field, in time order. Everything but `pointings` may be one value for all of them.

    The whole list is run through `passes` times, and `durations` are totals over the passes. The engine cuts a
    visit into samples of at most one accumulation. A visit with a sweep is one sample on each pass, during which
    the pointing moves evenly from −sweep/2 to +sweep/2 about its stated place. A schedule with sweeps is laid along
    circles of declination.

    `hour_angles`, at each visit's start and end, matter only to what is fixed to the ground. By default the visits
    share one track from −3 h to +3 h, and one with a sweep stands still on the meridian.
    """

    pointings: Quantity = quantity(u.rad, shape=(None, 2), doc="East and north of the field's centre, (visits, 2).")
    durations: Quantity = quantity(
        u.s, positive=True, shape=None, doc="The time spent on each visit, summed over the passes, (visits,)."
    )
    orientations: Quantity = quantity(
        u.rad,
        shape=None,
        default="0 deg",
        doc="The platform's angle on each visit, from north through east, (visits,).",
    )
    configurations: Indices = field(
        default=0,
        converter=np.asarray,
        metadata={
            "doc": "The index into the array's configurations of each visit, (visits,).",
            "expects": "a whole number, or a list",
        },
    )
    sweeps: Quantity = quantity(
        u.rad,
        shape=None,
        default="0 deg",
        doc="How far the pointing moves, east and north, during each visit, (visits, 2). Zero is tracking.",
    )
    hour_angles: Quantity | None = quantity(
        u.rad,
        shape=None,
        default=None,
        doc="Where the dishes point over the ground at the start and at the end of each visit, (visits, 2).",
    )
    passes: int = integer(default=1, doc="How many times the whole list of visits is run through.")

    def __attrs_post_init__(self) -> None:
        if self.configurations.dtype.kind not in "iu" or self.configurations.min() < 0:
            raise InputError("must be whole numbers from 0 up.", "configurations")
        for name in ("durations", "orientations", "configurations"):
            self._broadcast(name, (len(self),))
        self._broadcast("sweeps", (len(self), 2))
        if self.hour_angles is not None:
            self._broadcast("hour_angles", (len(self), 2))

    def __len__(self) -> int:
        return len(self.pointings)

    def __getitem__(self, visits: Indices) -> "Schedule":
        return Schedule(**{name: values[visits] for name, values in self._per_visit().items()}, passes=self.passes)

    @property
    def drifts(self) -> bool:
        """Whether any visit has a sweep."""
        return bool(self.sweeps.value.any())

    def is_like(self, other: "Schedule") -> bool:
        """Whether the other has the same visits and passes."""
        if self is other:
            return True
        ours, theirs = self._per_visit(), other._per_visit()
        return (self.passes, len(self), ours.keys()) == (other.passes, len(other), theirs.keys()) and all(
            np.array_equal(ours[name], theirs[name]) for name in ours
        )

    def _per_visit(self) -> dict[str, Any]:
        names = ("pointings", "durations", "orientations", "configurations", "sweeps", "hour_angles")
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def _broadcast(self, name: str, shape: tuple[int, ...]) -> None:
        value: Any = getattr(self, name)
        try:
            object.__setattr__(self, name, np.broadcast_to(value, shape, subok=True))
        except ValueError:
            raise InputError(f"has the shape {value.shape}. Give one value, or the shape {shape}.", name) from None
