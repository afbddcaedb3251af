"""Keeping antenna pairs apart for a nuisance that needs them, in simulated and in stored data."""

import numpy as np
from attrs import evolve

from instrusim.analysis.nuisance import Nuisance
from instrusim.pixelizers.pixelizer import Compressor, Pixelizer
from instrusim.response.visibilities import FieldGroup, Visibilities
from instrusim.survey.survey import Survey
from instrusim.survey.visits import Visits


def name_pairs(survey: Survey) -> None:
    """Give the survey's responses their `ground`, where the kernels alone would not tell what ground a row holds.

    That is so if fields follow different tracks, or if shadows change the pairs' shares of a scan's weight.
    """
    tracks = [visits.hour_angles for visits, _ in survey.kinds if not visits.schedule.drifts]
    several_tracks = any(not np.array_equal(tracks[0], each) for each in tracks[1:])
    for visits, _ in survey.kinds:
        if _shares_change(visits) if visits.schedule.drifts else several_tracks:
            pairs = np.repeat(visits.instrument.array.pairs, len(visits.frequencies), axis=0)
            hour_angles = np.repeat(visits.hour_angles.mean(axis=1), visits.products)
            one_product = np.zeros(len(hour_angles), int)
            visits.response = visits.response._with_ground(np.tile(pairs, (len(visits), 1)), hour_angles, one_product)


def _shares_change(visits: Visits) -> bool:
    weight = visits.weight(np.arange(len(visits)), visits.durations).sum(axis=-1)
    weight = weight[weight.any(axis=1)]
    shares = weight / weight.sum(axis=1, keepdims=True)
    return not np.allclose(shares, shares[0], rtol=1e-9, atol=0)


def is_by_pair(group: FieldGroup) -> bool:
    """Whether each row is still one pair at one time."""
    return group.response.ground is not None and not group.response.ground.is_binned


def pixelized_by_pair(stored: Visibilities, nuisances: tuple[Nuisance, ...], pixelizer: Pixelizer) -> Visibilities:
    """Let the nuisances see the fields of all the files that are still by pair, and then pixelize those."""
    waiting = [group for group in stored.groups if is_by_pair(group)]
    groups = [group for group in stored.groups if not is_by_pair(group)]
    for nuisance in nuisances:
        waiting = nuisance._prepared(waiting)
    # Groups that come out alike are not joined, since they need not have the same ground.
    for group in waiting:
        groups += Compressor(pixelizer.resolved(group.response)).compress([group]).groups
    return evolve(stored, groups=tuple(groups))
