"""Unequal times for pointings and orientations."""

import astropy.units as u
import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.declarations.added_keys import added_value
from instrusim.numerics.grouping import first_of_each, label_points
from instrusim.response.kernels import SAME_ANGLE
from instrusim.survey.schedule import Schedule
from instrusim.survey.strategy import Strategy


def with_shares(schedule: Schedule, strategy: Strategy) -> Schedule:
    """The schedule with its time shared as the strategy's keys ask. The total stays."""
    columns = {
        "pointing_shares": schedule.pointings.to_value(u.rad),
        "orientation_shares": schedule.orientations.to_value(u.rad)[:, None],
    }
    durations = schedule.durations
    for name, values in columns.items():
        if (shares := added_value(strategy, name)) is None:
            continue
        number, what = _in_order_of_appearance(values), name.removesuffix("_shares")
        if what == "pointing" and schedule.drifts:
            raise InputError(
                "are given, but in a drift scan the sky sets the time on each pointing. Remove them.", name
            )
        if len(shares) != number.max() + 1:
            raise InputError(
                f"has {len(shares)} values, and the schedule has {number.max() + 1} {what}s. Give one for each, in the "
                "order in which they are first visited.",
                name,
            )
        durations = durations * np.array(shares)[number]
    if durations is schedule.durations:
        return schedule
    return evolve(schedule, durations=durations * (schedule.durations.sum() / durations.sum()))


def _in_order_of_appearance(values: Floats) -> Indices:
    label = label_points(values, SAME_ANGLE)
    return np.argsort(np.argsort(first_of_each(label)))[label]
