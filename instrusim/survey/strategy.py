"""The base class of observing strategies."""

from abc import ABC, abstractmethod

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.declarations.keys import integer, number, quantity
from instrusim.declarations.plugins import Plugin
from instrusim.declarations.ranges import TIMES
from instrusim.hardware.instrument import Instrument
from instrusim.running.memory import require_memory
from instrusim.survey.schedule import Schedule


@frozen(kw_only=True)
class Strategy(Plugin, ABC):
    """A way to spend time on a field. A subclass defines `schedule`, which deals in geometry and time only."""

    entry_point_group = "instrusim.strategies"
    example = {"time_per_field": "100 h", "fields": 2}

    fields: int = integer(default=1, doc="How many independent skies are observed.")
    time_per_field: Quantity = quantity(
        u.s, positive=True, within=TIMES, doc="Time on the sky in each field, over all its visits."
    )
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
    hour_angles: Quantity | None = quantity(
        u.rad,
        shape=(2,),
        default=None,
        added=True,
        doc="The first and the last of the track, over which each pointing's time is spread evenly. It matters to "
        "dishes on the ground, to an atmosphere and to ground pickup. Default: −45° to +45°.",
    )
    pointing_shares: tuple[float, ...] | None = number(
        positive=True,
        shape=(None,),
        default=None,
        added=True,
        doc="The relative time on each pointing. Default: equal.",
    )
    orientation_shares: tuple[float, ...] | None = number(
        positive=True,
        shape=(None,),
        default=None,
        added=True,
        doc="The relative time at each orientation. Default: equal.",
    )

    @property
    def declination(self) -> Quantity:
        """The declination of the field whose schedule is being asked for, as an angle Quantity."""
        return 0 * u.deg if self.centres is None else self.centres[0, 1]

    @abstractmethod
    def schedule(self, instrument: Instrument) -> Schedule:
        """The visits to one field. It is called once for each declination at which there are fields.

        Parameters
        ----------
        instrument
            What observes, for a schedule that depends on its beam, its configurations or its accumulation time.

        Returns
        -------
        Schedule
            Its durations should add up to `time_per_field`. `visit_evenly` makes one from a list of pointings.
        """

    def visit_evenly(self, pointings: Quantity, *, sweep: Quantity = 0 * u.deg, passes: int = 1) -> Schedule:
        """Visit each pointing at each of `orientations`, sharing `time_per_field` evenly.

        Parameters
        ----------
        pointings
            Angles east and north of the field's centre, as a Quantity, (pointings, 2).
        sweep
            How far the pointing moves, east and north, during a visit: an angle Quantity, (2,). Zero is tracking.
        passes
            How many times the whole list is run through. It does not change the total time.

        Returns
        -------
        Schedule
            All the pointings at the first orientation, then all at the second, and so on.
        """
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
