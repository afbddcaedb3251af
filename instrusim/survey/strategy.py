"""The base class of observing strategies."""

from abc import ABC, abstractmethod

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.declarations.keys import integer, quantity
from instrusim.declarations.plugins import Plugin
from instrusim.hardware.instrument import Instrument
from instrusim.running.memory import require_memory
from instrusim.survey.schedule import Schedule


@frozen(kw_only=True)
class Strategy(Plugin, ABC):
    """A way to spend time on a field. A subclass defines `schedule`, which deals in geometry and time only."""

    entry_point_group = "instrusim.strategies"
    example = {"time_per_field": "100 h", "fields": 2}

    fields: int = integer(default=1, doc="How many independent skies are observed.")
    time_per_field: Quantity = quantity(u.s, positive=True, doc="Time on the sky, shared evenly within the field.")
    orientations: Quantity = quantity(
        u.rad, shape=(None,), default=("0 deg",), doc="Angles of the platform, from north through east."
    )
    centres: Quantity | None = quantity(
        u.rad,
        shape=(None, 2),
        default=None,
        doc="RA and declination (ICRS) of each field, or of the first, with the rest spread evenly in RA. "
        "Default: 0, 0.",
    )

    @property
    def declination(self) -> Quantity:
        """That of the field whose schedule is being asked for."""
        return 0 * u.deg if self.centres is None else self.centres[0, 1]

    @abstractmethod
    def schedule(self, instrument: Instrument) -> Schedule:
        """The visits to one field."""

    def visit_evenly(self, pointings: Quantity, *, sweep: Quantity = 0 * u.deg, passes: int = 1) -> Schedule:
        """Visit each of the (n, 2) pointings at each orientation, sharing `time_per_field` evenly."""
        turns = len(self.orientations)
        visits = turns * len(pointings)
        require_memory(100.0 * visits, f"a schedule of {visits:,} visits", "Use fewer pointings or orientations.")
        return Schedule(
            pointings=np.tile(pointings, (turns, 1)),
            orientations=np.repeat(self.orientations, len(pointings)),
            durations=self.time_per_field / visits,
            sweeps=sweep,
            passes=passes,
        )
