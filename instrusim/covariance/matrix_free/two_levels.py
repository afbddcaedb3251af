"""A mean over many probes, of which only a few are solved to full accuracy (two-level Monte Carlo).

The first steps of conjugate gradients give nearly all of a probe's scatter about the mean. The later ones remove a
bias, which is nearly the same for every probe. So all n probes get a *rough* solve, the first k are *checked* by an
exact one, and

    estimate = (mean of the n rough) + (mean of exact − rough over the k).

Whatever the rough solves leave out, this has the expectation of the exact ones. If one probe has the variance V, and
its difference exact − rough has the variance V′, the estimate has

    V/n + V′ (1/k − 1/n).

Both are measured. Probes are checked until the second term is a small share of the first, if need be all of them.
"""

import numpy as np

from instrusim.base.types import Floats

# The most that the second term may be, as a share of the first.
_ADDED_VARIANCE = 0.2


def checks_needed(count: int, variance: Floats, variance_of_difference: Floats) -> int:
    """The k that `count` probes need, from V and V′ of each quantity that is estimated."""
    allowed = _ADDED_VARIANCE * variance + variance_of_difference
    share = np.divide(variance_of_difference, allowed, out=np.zeros(np.shape(allowed)), where=allowed > 0)
    return int(np.ceil(count * share.max()))


def corrected_draws(rough: Floats, exact: Floats) -> Floats:
    """Draws, (n, ...), whose mean is the estimate, and whose scatter over √n is its error, as for plain probes.

    `rough` has all the n probes, and `exact` the first k. If that is all of them, the draws are the exact ones.
    """
    count, checked = len(rough), len(exact)
    difference = exact - rough[:checked]
    correction = difference.mean(axis=0)
    # With this weight, the k differences add V′/k to the draws' sample variance over n.
    weight = np.sqrt(count * (count - 1) / (checked * (checked - 1)))
    draws = rough + correction
    draws[:checked] += weight * (difference - correction)
    return draws
