"""When each of a file's records was taken, and where over the ground the dishes then pointed."""

import numpy as np

from instrusim.base.types import Floats
from instrusim.io.uvdata.dataset import Dataset
from instrusim.io.uvdata.layout import Layout
from instrusim.io.uvdata.placing import Placing, members_of
from instrusim.numerics.grouping import first_of_each
from instrusim.survey.calendar import DAY


def times_of(dataset: Dataset, placing: Placing) -> Floats:
    """In seconds since the first record of the same field, (records,)."""
    dates = dataset.moments.dates[dataset.moment]
    start = np.full(placing.field.max() + 1, np.inf)
    np.minimum.at(start, placing.field, dates)
    return (dates - start[placing.field]) * DAY


def hour_angles_of(dataset: Dataset, placing: Placing, layout: Layout | None) -> Floats:
    """In radians, (records,).

    The dates that instrusim gives a platform need not follow the sidereal time. But fields that were observed alike
    pass over the same ground after the same time on the sky, so that time, as an angle, stands in for the hour angle.
    """
    hour_angles = dataset.moments.hour_angles[dataset.moment]
    if placing.drifting:
        # Rounding takes out the aberration, so that the nights of one scan agree.
        return np.full(len(dataset), np.round(hour_angles[0], 3))
    if layout is None:
        return hour_angles
    if layout.hour_angles is not None:
        # The dates of a scan's passes were set a little apart, although the dishes stood still.
        return np.full(len(dataset), layout.hour_angles[0]) if len(layout.hour_angles) == 1 else hour_angles
    if not layout.dates_give_hour_angles:
        on_sky = _time_at_phase_centre(dataset) if layout.has_calendar else times_of(dataset, placing)
        hour_angles = 2 * np.pi * on_sky / DAY
    # Every pass of a scan repeats the hour angles of the first.
    return np.where(placing.sweeps.any(axis=1), 0.0, hour_angles)


def _time_at_phase_centre(dataset: Dataset) -> Floats:
    """The seconds spent on each record's pointing and pose before it. Unlike the dates, they have no gaps."""
    assert dataset.durations is not None  # instrusim writes them in every format
    present, moment = np.unique(dataset.moment, return_inverse=True)
    durations = dataset.durations[first_of_each(moment)]
    dates = dataset.moments.dates[present]
    before = np.empty(len(present))
    for chosen in members_of(dataset.moments.centre[present]).values():
        in_order = chosen[np.argsort(dates[chosen])]
        before[in_order] = np.cumsum(durations[in_order]) - durations[in_order]
    return before[moment]
