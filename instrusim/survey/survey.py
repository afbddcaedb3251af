"""A strategy laid on the sky: each field's place, its visits and, with a calendar, its dates."""

import copy

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, located, warn
from instrusim.base.types import Floats
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.units import shown
from instrusim.hardware.array import is_on_ground
from instrusim.hardware.instrument import Instrument, depends_on_hour_angle
from instrusim.numerics.sphere import Frame
from instrusim.running.memory import require_memory
from instrusim.survey.calendar import DAY, Booking, Calendar, check_elevations
from instrusim.survey.schedule import Schedule
from instrusim.survey.shares import with_shares
from instrusim.survey.strategy import Strategy
from instrusim.survey.tracks import hour_angle_step, in_steps, on_track
from instrusim.survey.visits import Visits

# Without a calendar, the fields follow each other from this Julian date, the start of 2000.
_FIRST_DATE = 2_451_544.5
_TIME_ROUNDING = 1e-3


class Survey:
    """`kinds` holds each distinct set of visits with the fields that get it."""

    def __init__(
        self,
        instrument: Instrument,
        strategy: Strategy,
        calendar: Calendar | None,
        curved: bool,
        home: tuple[float, float] | None,
        *,
        merged: bool = False,
    ) -> None:
        """`home` is the centre of every field if the strategy names none. `merged` is as for `Visits`."""
        require_memory(500.0 * strategy.fields, f"a survey of {strategy.fields:,} fields", "Use fewer.")
        with located(table="strategy"):
            centres = _centres(strategy, home)
            by_declination = {
                dec: _schedule(instrument, strategy, dec) for dec in dict.fromkeys(centres[:, 1].tolist())
            }
        schedules = [by_declination[dec] for dec in centres[:, 1]]
        drifts = {id(each): each.drifts for each in by_declination.values()}
        self.frames = [
            Frame(ra, dec, drifts[id(each)]) for (ra, dec), each in zip(centres.tolist(), schedules, strict=True)
        ]
        totals = {id(each): float(each.durations.sum().to_value(u.s)) for each in by_declination.values()}
        self._seconds = [totals[id(each)] for each in schedules]
        self.bookings: list[Booking] = []
        step = hour_angle_step(instrument) if depends_on_hour_angle(instrument) else None
        if calendar:
            with located(table="calendar"):
                self.bookings = calendar.book(instrument.site, self.frames, self._seconds, _track(strategy), step)
                assert instrument.site is not None  # `book` refuses an instrument without one
                for dec, schedule in by_declination.items():
                    check_elevations(calendar, schedule, instrument.site, dec, follows_dates=step is not None)
            schedules = [booking.turned(each) for booking, each in zip(self.bookings, schedules, strict=True)]
        else:
            with located(table="strategy"):
                laid = {id(each): _laid(each, strategy, instrument, step) for each in by_declination.values()}
            schedules = [laid[id(each)] for each in schedules]

        self.kinds: list[tuple[Visits, list[int]]] = []
        self.visits: list[Visits] = []
        for field, (schedule, frame) in enumerate(zip(schedules, self.frames, strict=True)):
            latitude = frame.latitude if curved else None
            alike = (
                (visits, fields)
                for visits, fields in self.kinds
                if visits.response.latitude == latitude
                and (step is None or visits.frame.dec == frame.dec)
                and visits.schedule.is_like(schedule)
            )
            kind = next(alike, None)
            if kind is None:
                self.kinds.append(kind := (Visits(instrument, schedule, latitude, frame, merged=merged), []))
            kind[1].append(field)
            self.visits.append(kind[0])
        _mark_essential_samples([visits for visits, _ in self.kinds])

    def julian_dates(self, field: int, time: Floats, passes: int) -> Floats:
        """From a field's seconds on the sky, which run through its visits `passes` times."""
        if self.bookings:
            return self.bookings[field].julian_dates(time, passes)
        return _FIRST_DATE + (sum(self._seconds[:field]) + time) / DAY


def _mark_essential_samples(kinds: list[Visits]) -> None:
    """Mark the responses whose kernels alone would not tell what ground a row holds."""
    tracks = [visits.hour_angles for visits in kinds if not visits.schedule.drifts]
    several_tracks = any(not np.array_equal(tracks[0], each) for each in tracks[1:])
    for visits in kinds:
        if visits.schedule.drifts:
            essential = visits.moves_over_ground or visits.pair_weights_change()
        else:
            essential = several_tracks
        visits.response = visits.response.marked(essential=essential)


def _centres(strategy: Strategy, home: tuple[float, float] | None) -> Floats:
    if strategy.centres is None and home:
        return np.tile(home, (strategy.fields, 1))
    centres = np.zeros((1, 2)) if strategy.centres is None else strategy.centres.to_value(u.rad)
    if np.abs(centres[:, 1]).max() > np.pi / 2 + 1e-12:
        raise InputError("has a declination beyond 90°. Give each centre as [RA, declination].", "centres")
    if len(centres) == 1:
        centres = centres + np.outer(np.arange(strategy.fields), [2 * np.pi / strategy.fields, 0])
    if len(centres) != strategy.fields:
        raise InputError(
            f"lists {len(centres)} places, and fields is {strategy.fields}. Give one, or one for each.", "centres"
        )
    return np.column_stack([centres[:, 0] % (2 * np.pi), centres[:, 1]])


def _schedule(instrument: Instrument, strategy: Strategy, declination: float) -> Schedule:
    if strategy.declination.to_value(u.rad) != declination:
        strategy = copy.copy(strategy)
        object.__setattr__(strategy, "centres", [[0, declination]] * u.rad)
    schedule = strategy.schedule(instrument)
    if not isinstance(schedule, Schedule):
        raise InputError(f"is a {type(strategy).__name__}, whose schedule() must return a Schedule.")
    spent, allowed = (time.sum().to_value(u.h) for time in (schedule.durations, strategy.time_per_field))
    if abs(spent / allowed - 1) > _TIME_ROUNDING:
        warn(
            f"The schedule of {type(strategy).__name__} spends {spent:.4g} h on a field, and time_per_field is "
            f"{allowed:.4g} h. The schedule's time is used. Its durations are for each visit, summed over the passes."
        )
    if schedule.drifts and _track(strategy) is not None:
        raise InputError("are given, but this strategy does not track: the sky drifts by. Remove them.", "hour_angles")
    return with_shares(schedule, strategy)


def _track(strategy: Strategy) -> Floats | None:
    if (track := added_value(strategy, "hour_angles")) is None:
        return None
    first, last = track.to_value(u.rad)
    if not 0 <= last - first <= 2 * np.pi + 1e-9:
        raise InputError(f"is {shown(track)}. Put the earlier one first, at most 360° before the other.", "hour_angles")
    return np.array([first, last])


def _laid(schedule: Schedule, strategy: Strategy, instrument: Instrument, step: float | None) -> Schedule:
    """The schedule along its track, which dishes on the ground follow in steps."""
    schedule = on_track(schedule, _track(strategy), needed=step is not None)
    return in_steps(schedule, step) if step and is_on_ground(instrument.array) else schedule
