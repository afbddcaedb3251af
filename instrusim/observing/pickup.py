"""The mean of an effect's pickup over a sample that stands for many accumulations.

The engine may observe all the accumulations of a visit as one sample, since the sky does not change during a visit.
Pickup does change, so it is evaluated along the track and averaged with the weights that the accumulations would have.
"""

from collections.abc import Callable

import numpy as np

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.numerics.grouping import batches, expand_ranges
from instrusim.observing.effect import Effect
from instrusim.survey.visits import Visits

# In radians. Where accumulations are closer than this in hour angle, pickup is evaluated at this spacing.
_FINEST_STEP = np.radians(0.1)
# The same for pickup that is its own mean, where only the atmosphere's smooth effect on the weight needs steps.
_WEIGHT_STEP = np.radians(1.5)
_VALUES_AT_ONCE = 200_000


def steps_needed(effect: Effect, visits: Visits, visit: Indices, duration: Floats, spans: Floats) -> Indices:
    """Into how many equal steps to cut samples of these visits, durations in seconds and hour angles, (samples, 2)."""
    step = _FINEST_STEP
    if getattr(effect.pickup, "is_mean_over_span", False):
        step = _WEIGHT_STEP if visits.instrument.atmosphere else np.inf
    arc = np.abs(spans[:, 1] - spans[:, 0])
    # Every pass repeats the hour angles of the first.
    fraction_of_visit = np.minimum(duration * visits.schedule.passes / visits.durations[visit], 1)
    accumulations = visits.samples_per_pass()[visit] * fraction_of_visit
    return np.maximum(np.ceil(np.minimum(accumulations, arc / step) * (1 - 1e-9)), 1).astype(np.intp)


def mean_pickup(
    pickup: Callable[[Indices, Floats], Complexes], visits: Visits, visit: Indices, spans: Floats, steps: Indices
) -> Complexes:
    """The weighted mean over the `steps` of each sample, (samples, products, columns) in Jy.

    `pickup` takes the visits and the hour angles of some steps, and gives what the correlator records in them.
    """
    if (steps == 1).all():
        return pickup(visit, spans)
    number, sample = expand_ranges(np.zeros_like(steps), steps)
    width = (spans[:, 1] - spans[:, 0]) / steps
    total = np.zeros_like(visits.weight(visit, np.ones(len(visit))), complex)
    total_weight = np.zeros(total.shape)
    for part in batches(len(sample), _VALUES_AT_ONCE / visits.products):
        own = sample[part]
        edges = spans[own, :1] + width[own, None] * (number[part, None] + [0, 1])
        weight = visits.weight(visit[own], np.ones(len(own)), edges)
        distinct, start = np.unique(own, return_index=True)
        total[distinct] += np.add.reduceat(weight * pickup(visit[own], edges), start)
        total_weight[distinct] += np.add.reduceat(weight, start)
    return np.divide(total, total_weight, out=total, where=total_weight > 0)
