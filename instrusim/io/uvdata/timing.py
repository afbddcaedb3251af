"""When each of a file's records was taken, and where over the ground the dishes then pointed.

instrusim's own files get back the clock of the simulation, which counts only time on the sky. Their dates have gaps if
a calendar chose them, or if the dishes stand on the ground and so must wait for each hour angle.
"""

import numpy as np

from instrusim.base.types import Floats, Indices
from instrusim.io.uvdata.dataset import Dataset
from instrusim.io.uvdata.layout import Layout
from instrusim.io.uvdata.placing import Placing, members_of
from instrusim.numerics.grouping import first_of_each, label_close, label_rows
from instrusim.survey.calendar import DAY
from instrusim.survey.tracks import USUAL_TRACK

# In radians. A file's places and angles are rounded by less.
_SAME_VISIT = 1e-5


def times_of(dataset: Dataset, placing: Placing, layout: Layout | None) -> Floats:
    """In seconds since the field was begun, (records,)."""
    if layout and layout.hour_angles is not None:
        return _time_on_sky(dataset, placing, layout.nearest_step(dataset.moments.hour_angles))
    if layout and layout.has_calendar:
        return _time_on_sky(dataset, placing, np.zeros_like(dataset.moments.centre))
    dates = dataset.moments.dates[dataset.moment]
    start = np.full(placing.field.max() + 1, np.inf)
    np.minimum.at(start, placing.field, dates)
    return (dates - start[placing.field]) * DAY


def hour_angles_of(dataset: Dataset, placing: Placing, layout: Layout | None) -> Floats:
    """In radians, (records,).

    The dates that instrusim gives a platform need not follow the sidereal time. But fields that were observed alike
    pass over the same ground after the same time on the sky, so that time, as an angle, stands in for the hour angle.
    """
    hour_angles = dataset.moments.hour_angles
    if placing.drifting:
        # Rounding takes out the aberration, so that the nights of one scan agree.
        return np.full(len(dataset), np.round(hour_angles[0], 3))
    if layout is None:
        return hour_angles[dataset.moment]
    if layout.hour_angles is not None:
        return np.array(layout.hour_angles)[layout.nearest_step(hour_angles)][dataset.moment]
    if layout.dates_give_hour_angles:
        of_records = hour_angles[dataset.moment]
    elif layout.has_calendar:
        of_records = _track_of_calendar(dataset, placing)
    else:
        of_records = 2 * np.pi * times_of(dataset, placing, layout) / DAY
    # Every pass of a scan repeats the hour angles of the first.
    return np.where(placing.sweeps.any(axis=1), 0.0, of_records)


def _track_of_calendar(dataset: Dataset, placing: Placing) -> Floats:
    """A stand-in for the hour angle of each record, along the usual track.

    A calendar may give fields different times at each of the platform's angles, and so different tracks. Those are set
    whole turns apart, so that only fields with the same visits are compared.
    """
    on_sky = _time_on_sky(dataset, placing, _visit_of_moments(dataset, placing))
    hour_angles = np.empty(len(dataset))
    tracks: dict[bytes, int] = {}
    for records in members_of(placing.field).values():
        times, example = np.unique(on_sky[records].round(3), return_index=True)
        visits = np.concatenate([times, placing.beam_angle[records[example]]])
        turns = tracks.setdefault(visits.tobytes(), len(tracks))
        hour_angles[records] = np.interp(on_sky[records], [0, times[-1]], USUAL_TRACK) + 2 * np.pi * turns
    return hour_angles


def _visit_of_moments(dataset: Dataset, placing: Placing) -> Indices:
    """Numbers the visits by their angle and their place in the field's own frame, so that all fields agree."""
    present, record = np.unique(dataset.moment, return_index=True)
    angle = label_close(placing.beam_angle[record], _SAME_VISIT)
    east, north = (label_close(each, _SAME_VISIT) for each in placing.offsets[record].T)
    visit = np.zeros_like(dataset.moments.centre)
    # Phase centres also tell the configurations apart, which are in the same order in every field.
    visit[present] = label_rows(angle, east, north, dataset.moments.centre[present])
    return visit


def _time_on_sky(dataset: Dataset, placing: Placing, stage: Indices) -> Floats:
    """The middle of each record in seconds, if a field's moments follow each other by `stage`, and then by date."""
    assert dataset.durations is not None  # instrusim writes them in every format
    present, moment = np.unique(dataset.moment, return_inverse=True)
    record = first_of_each(moment)
    durations = dataset.durations[record]
    order = np.lexsort([dataset.moments.dates[present], stage[present]])
    middle = np.empty(len(present))
    for places in members_of(placing.field[record][order]).values():
        own = order[places]
        middle[own] = np.cumsum(durations[own]) - durations[own] / 2
    return middle[moment]
