"""When each field can be observed."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve, frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choice, key, quantity
from instrusim.declarations.units import shown
from instrusim.hardware.site import Site
from instrusim.numerics.sphere import Frame, basis
from instrusim.survey.horizon import elevation
from instrusim.survey.schedule import Schedule

SLOT = 300.0  # s
DAY = 86_400.0
_UNIX_EPOCH = 2_440_587.5
_LONGEST_YEARS = 32
# In radians. A scan at exactly the lowest elevation is allowed.
_ELEVATION_ROUNDING = 1e-3


def _moment(value: Any) -> str:
    try:
        moment = datetime.fromisoformat(
            value.isoformat() if isinstance(value, date) else str(getattr(value, "isot", value))
        )
    except ValueError:
        raise InputError(f'is {shown(value)}. Write a date such as "2027-01-31" or "2027-01-31T18:00".') from None
    if not 1900 <= moment.year < 2200:
        raise InputError(f"is in {moment.year}. It must be between 1900 and 2200.")
    return (moment.astimezone(UTC) if moment.tzinfo else moment).replace(tzinfo=None).isoformat()


@frozen(eq=False)
class Booking:
    """The slots that one field gets: their Julian dates, and the platform's angle in each, in the order of use.

    Where the instrument depends on them, `hour_angles` has each slot's, rounded to a step.
    """

    dates: Floats
    angles: Floats
    seconds: float
    hour_angles: Floats | None = None

    def turned(self, schedule: Schedule) -> Schedule:
        """The schedule at each of the platform's angles and each hour angle, for their share of the time."""
        (angles, hour_angles), shares = self._shares()
        if not angles.any() and self.hour_angles is None:
            return schedule
        visit, angle = np.tile(np.arange(len(schedule)), len(angles)), np.repeat(np.arange(len(angles)), len(schedule))
        track = {} if self.hour_angles is None else {"hour_angles": np.outer(hour_angles[angle], [1, 1]) * u.rad}
        return evolve(
            schedule[visit],
            **track,
            orientations=schedule.orientations[visit] + angles[angle] * u.rad,
            durations=schedule.durations[visit] * shares[angle],
            passes=int(np.ceil(schedule.passes * shares.max())),
        )

    def julian_dates(self, time: Floats, passes: int) -> Floats:
        """From seconds on the sky. Every pass goes through all the angles, and each angle has slots of its own."""
        shares = self._shares()[1]
        before = np.cumsum(shares) - shares
        lap, within = np.divmod(time * passes / self.seconds, 1)
        angle = np.searchsorted(before, within, side="right") - 1
        done = before[angle] + (lap * shares[angle] + within - before[angle]) / passes
        slot, part = np.divmod(np.minimum(done, 1 - 1e-12) * len(self.dates), 1)
        return self.dates[slot.astype(int)] + part * self.seconds / len(self.dates) / DAY

    def _shares(self) -> tuple[Floats, Floats]:
        hour_angles = 0 * self.angles if self.hour_angles is None else self.hour_angles
        poses, counts = np.unique(np.array([self.angles, hour_angles]), axis=1, return_counts=True)
        return poses, counts / counts.sum()


@frozen(kw_only=True)
class Calendar(HasKeys):
    """Observing from the instrument's site. Each field in turn takes the earliest free times when it can be seen."""

    start: str = key(_moment, "a date", doc="When the survey begins, in UTC.")
    min_elevation: Quantity = quantity(
        u.deg, minimum=0, default="30 deg", doc="The lowest at which a field's centre is observed."
    )
    sun_distance: Quantity = quantity(
        u.deg,
        minimum=0,
        within=("0 deg", "180 deg"),
        default="45 deg",
        doc="The least angle from a field's centre to the Sun, while it is up.",
    )
    moon_distance: Quantity = quantity(
        u.deg,
        minimum=0,
        within=("0 deg", "180 deg"),
        default="20 deg",
        doc="The least angle from a field's centre to the Moon, while it is up.",
    )
    platform: str = choice(
        "sky",
        "parallactic",
        default="sky",
        doc="Whether the platform holds its angle on the sky, or turns with the parallactic angle.",
    )
    angle_step: Quantity = quantity(
        u.deg,
        positive=True,
        within=("1e-6 deg", "360 deg"),
        default="5 deg",
        doc="Parallactic angles are rounded to this.",
    )

    def book(
        self,
        site: Site | None,
        frames: Sequence[Frame],
        seconds: Sequence[float],
        track: Floats | None = None,
        hour_angle_step: float | None = None,
    ) -> list[Booking]:
        """Time slots for fields at these `frames`, each of which needs its `seconds` on the sky.

        They lie between the two hour angles of any `track`. With an `hour_angle_step`, bookings keep their hour angles.
        """
        if site is None:
            raise InputError("needs to know where the instrument stands. Give the instrument a [site] table.")
        latitude = site.latitude.to_value(u.deg)
        for number, frame in enumerate(frames):
            if (highest := 90 - abs(np.degrees(frame.dec) - latitude)) <= self.min_elevation.to_value(u.deg):
                raise InputError(
                    f"is {shown(self.min_elevation)}, "
                    f"and field {number} at declination {np.degrees(frame.dec):.1f}° never "
                    f"rises above {highest:.1f}° at latitude {latitude:.1f}°. Move it with strategy.centres.",
                    "min_elevation",
                )
        days = 2 + 3 * sum(seconds) / DAY
        while (
            bookings := self._within(min(days, 365.25 * _LONGEST_YEARS), site, frames, seconds, track, hour_angle_step)
        ) is None:
            if days > 365.25 * _LONGEST_YEARS:
                raise InputError(
                    f"cannot fit the survey into {_LONGEST_YEARS} years. Relax its limits, or observe less."
                )
            days *= 3
        return bookings

    def summary(self, bookings: Sequence[Booking]) -> dict[str, Any]:
        """When the survey starts and ends, how many days that is, and the share of them spent on the sky."""
        days = max(booking.dates.max() for booking in bookings) + SLOT / DAY - self._first_date
        end = datetime.fromisoformat(self.start) + timedelta(days=days)
        share = sum(booking.seconds for booking in bookings) / DAY / days
        return {
            "start": self.start,
            "end": end.isoformat(timespec="minutes"),
            "days": float(days),
            "share_on_sky": float(share),
        }

    @property
    def _first_date(self) -> float:
        return datetime.fromisoformat(self.start).replace(tzinfo=UTC).timestamp() / DAY + _UNIX_EPOCH

    def _within(
        self,
        days: float,
        site: Site,
        frames: Sequence[Frame],
        seconds: Sequence[float],
        track: Floats | None,
        hour_angle_step: float | None,
    ) -> list[Booking] | None:
        from instrusim.survey.ephemeris import LocalSky

        dates = self._first_date + np.arange(0, days, SLOT / DAY)
        sky, free, bookings = LocalSky(site, dates + SLOT / DAY / 2), np.ones(len(dates), bool), []
        risen = [
            (body, (body * sky.zenith).sum(axis=1) > 0, np.cos(distance.to_value(u.rad)))
            for body, distance in ((sky.sun, self.sun_distance), (sky.moon, self.moon_distance))
        ]
        for frame, needed in zip(frames, seconds, strict=True):
            direction, count = basis(frame.ra, frame.dec)[0], int(np.ceil(needed / SLOT - 1e-9))
            allowed = free & (sky.zenith @ direction > np.sin(self.min_elevation.to_value(u.rad)))
            for body, up, nearest in risen:
                allowed &= ~up | (body @ direction <= nearest)
            hour_angles = sky.hour_angle(frame.ra) if track is not None or hour_angle_step else np.zeros(len(dates))
            if track is not None:
                allowed &= (hour_angles - track[0]) % (2 * np.pi) <= np.ptp(track)
            if len(slots := np.flatnonzero(allowed)[:count]) < count:
                return None
            free[slots] = False
            step = self.angle_step.to_value(u.rad)
            turning = (
                sky.parallactic_angle(frame.ra, frame.dec)[slots] if self.platform == "parallactic" else 0.0 * slots
            )
            angles, rounded = step * np.round(turning / step), None
            if hour_angle_step and not frame.drifts:
                rounded = hour_angle_step * np.round(hour_angles[slots] / hour_angle_step)
            order = np.lexsort([angles] if rounded is None else [rounded, angles])
            bookings.append(
                Booking(dates[slots[order]], angles[order], needed, None if rounded is None else rounded[order])
            )
        return bookings


def check_elevations(
    calendar: Calendar, schedule: Schedule, site: Site, declination: float, *, follows_dates: bool
) -> None:
    """Refuse a schedule whose own hour angles are too low. Those of a track give way if it `follows_dates`."""
    if schedule.hour_angles is None:
        return
    start, end = schedule.hour_angles.to_value(u.rad).T
    heights = elevation(site.latitude.to_value(u.rad), np.linspace(start, end, 9), declination)
    too_low = heights < calendar.min_elevation.to_value(u.rad) - _ELEVATION_ROUNDING
    lowest = (
        f"the strategy's own hour angles put a field at declination {np.degrees(declination):.1f}° "
        f"as low as {np.degrees(heights.min()):.1f}°"
    )
    if too_low.all() or (too_low.any() and schedule.drifts):
        raise InputError(
            f"is {shown(calendar.min_elevation)}, and {lowest}. Lower it, or observe nearer the meridian.",
            "min_elevation",
        )
    if too_low.any() and not follows_dates:
        warn(
            f"The calendar books times above min_elevation = {shown(calendar.min_elevation)}, but {lowest}. The ground "
            "and the phase noise are simulated at those hour angles. Shorten the strategy's track."
        )
