"""Laying a schedule along the sky's path over the site."""

import astropy.units as u
import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats
from instrusim.hardware.array import baselines_3d
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.instrument import Instrument
from instrusim.running.memory import require_memory
from instrusim.running.progress import inform
from instrusim.survey.horizon import elevation
from instrusim.survey.schedule import Schedule

USUAL_TRACK = np.array([-np.pi / 4, np.pi / 4])
# In one step the longest baseline moves by at most this share of the uv-beam's FWHM, so that steps blend into a track.
# The other bound, in radians, places the edge of a shadow to within 1% of the usual track.
_STEP_IN_UV_BEAMS, _LONGEST_STEP = 1 / 6, np.radians(1.5)


def hour_angles_of(schedule: Schedule) -> Floats:
    """The hour angle at the start and at the end of each visit, (visits, 2) in radians."""
    if schedule.hour_angles is not None:
        return schedule.hour_angles.to_value(u.rad)
    durations = schedule.durations.to_value(u.s)
    done = np.concatenate([[0], np.cumsum(durations)]) / durations.sum()
    tracks = ~schedule.sweeps.value.any(axis=1)
    return np.ptp(USUAL_TRACK) * (np.column_stack([done[:-1], done[1:]]) - 0.5) * tracks[:, None]


def on_track(schedule: Schedule, track: Floats | None, *, needed: bool) -> Schedule:
    """The schedule with each visit's time spread over the strategy's `track`, or if one is `needed` over the usual one.

    A schedule with hour angles of its own keeps their order, and is stretched to fit the track.
    """
    if schedule.hour_angles is not None:
        own = hour_angles_of(schedule)
        if track is None:
            return schedule
        if np.ptp(own):
            return evolve(schedule, hour_angles=(track[0] + (own - own.min()) / np.ptp(own) * np.ptp(track)) * u.rad)
    elif track is None and not needed:
        return schedule
    if track is None and not schedule.drifts:
        inform("No strategy.hour_angles are given, so each pointing is tracked from −45° to +45°.")
    tracks = ~schedule.sweeps.value.any(axis=1)
    return evolve(schedule, hour_angles=np.outer(tracks, USUAL_TRACK if track is None else track) * u.rad)


def hour_angle_step(instrument: Instrument) -> float:
    """The longest stretch of hour angle, in radians, that one visit of dishes on the ground may stand for."""
    highest, array = float(instrument.correlator.frequencies.max().to_value(u.Hz)), instrument.array
    longest = max(np.linalg.norm(baselines_3d(array, each), axis=1).max() for each in range(len(array.configurations)))
    narrowest = min(dish.uv_fwhm(highest) for dish in baselines_of(instrument).beams)
    return min(_STEP_IN_UV_BEAMS * narrowest / (longest * highest / SPEED_OF_LIGHT), _LONGEST_STEP)


def in_steps(schedule: Schedule, step: float) -> Schedule:
    """Each visit cut into equal ones of at most `step` in hour angle, through which a baseline is taken as still."""
    start, end = hour_angles_of(schedule).T
    counts = np.maximum(np.ceil(np.abs(end - start) / step - 1e-9), 1).astype(int)
    require_memory(200.0 * counts.sum(), f"a track of {counts.sum():,} steps", "Use a shorter one.")
    visit = np.repeat(np.arange(len(schedule)), counts)
    number = np.arange(len(visit)) - (np.cumsum(counts) - counts)[visit]
    edges = start[visit, None] + ((end - start) / counts)[visit, None] * (number[:, None] + [0, 1])
    return evolve(schedule[visit], durations=schedule.durations[visit] / counts[visit], hour_angles=edges * u.rad)


def check_above_horizon(schedule: Schedule, latitude: float, declination: float) -> None:
    """Refuse a field that sets during a visit."""
    start, end = hour_angles_of(schedule).T
    hour_angles = np.linspace(start, end, 9)
    heights = elevation(latitude, hour_angles, declination)
    if heights.min() > 0:
        return
    where = f"a field at declination {np.degrees(declination):.1f}°"
    if elevation(latitude, 0, declination) <= 0:
        raise InputError(
            f"puts {where}, which is always below the horizon at latitude {np.degrees(latitude):.1f}°. Move it.",
            "strategy.centres",
        )
    setting = np.degrees(np.arccos(np.clip(-np.tan(latitude) * np.tan(declination), -1, 1)))
    raise InputError(
        f"reaches {np.degrees(hour_angles.flat[heights.argmin()]):.1f}°, where {where} is below the horizon. "
        f"Keep the track within ±{setting:.1f}°.",
        "strategy.hour_angles",
    )
