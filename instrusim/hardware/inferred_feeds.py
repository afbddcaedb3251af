"""The feeds of a correlator that states only its factors on T, Q and U, through `stokes_weights`.

The matrix M = j₁ j₂† of a product has rank 1, so its four factors obey f_T² = f_Q² + f_U² + f_V². That gives f_V up to
its sign. Either sign gives a feed for dish 0, and its baselines then give the feeds of all the other dishes. A sign is
ruled out if those feeds do not reproduce the factors of every baseline. Both signs can remain: RR and LL both measure
T, so an array that measures T alone could have either circular polarization.
"""

import numpy as np

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.hardware.feeds import Feeds, product_factors

# Differences below this fraction of the largest factor are rounding errors.
_ROUNDING = 1e-9


def reproduces(feeds: Feeds, weights: Complexes, pairs: Indices, angles: Floats) -> bool:
    """Whether the feeds form one product, with these factors on T, Q and U, (angles, baselines, 3)."""
    return len(feeds.products) == 1 and _agree(feeds.stokes_factors(pairs, angles)[:, :, 0, :3], weights)


def inferred_feeds(weights: Complexes, pairs: Indices, angles: Floats) -> list[Feeds]:
    """The sets of single feeds that give these factors, (angles, baselines, 3), and that differ in their factors on V.

    There are none, one or two. The first of the `angles` is zero.
    """
    of_dish_0 = pairs[:, 0] == 0
    if not np.array_equal(pairs[of_dish_0, 1], np.arange(1, pairs.max() + 1)):
        return []
    found: list[Feeds] = []
    for feed in _feeds_of_dish_0(weights[0, of_dish_0]):
        if (jones := _all_feeds(feed, weights[0], pairs)) is not None:
            candidates = [Feeds(jones[:, None], derotated=derotated) for derotated in (False, True)]
            found += [feeds for feeds in candidates if reproduces(feeds, weights, pairs, angles)][:1]
    if len(found) == 2 and _agree(*(feeds.stokes_factors(pairs, angles) for feeds in found)):
        return found[:1]
    return found


def _agree(first: Complexes, second: Complexes) -> bool:
    return bool(np.abs(first - second).max() <= _ROUNDING * np.abs(second).max())


def _feeds_of_dish_0(weights: Complexes) -> list[Complexes]:
    """Its unit Jones vector for each sign of f_V, from the factors of its baselines, (baselines, 3)."""
    # The square root magnifies rounding errors near zero, so take the baseline with the largest f_V.
    squares = weights**2 @ [1, -1, -1]
    best = np.abs(squares).argmax()
    on_t, on_q, on_u = weights[best]
    sees_v = np.abs(squares[best]) > _ROUNDING * np.abs(weights[best]).max() ** 2
    root = np.sqrt(squares[best])
    vectors = []
    for on_v in (root, -root) if sees_v else (0,):
        matrix = np.array([[on_t + on_q, on_u - 1j * on_v], [on_u + 1j * on_v, on_t - on_q]])
        vectors.append(np.linalg.svd(matrix)[0][:, 0])
    return vectors


def _all_feeds(first: Complexes, weights: Complexes, pairs: Indices) -> Complexes | None:
    """The Jones vectors, (dishes, 2), if dish 0 has this one. None if no feeds give the factors of its baselines."""
    of_dish_0 = pairs[:, 0] == 0
    # The factors are linear in the conjugate of the second feed.
    design = product_factors(first, np.eye(2, dtype=complex))[:, :3]
    conjugates = weights[of_dish_0] @ np.linalg.pinv(design)
    if not _agree(conjugates @ design, weights[of_dish_0]):
        return None
    jones = np.vstack([first, conjugates.conj()])
    if not of_dish_0.all():
        # A gain on dish 0 and its inverse on the rest cancel on all but the other dishes' own baselines.
        other = np.flatnonzero(~of_dish_0)[0]
        predicted = product_factors(*jones[pairs[other]])[:3]
        gain = np.sqrt(np.linalg.norm(predicted) / np.linalg.norm(weights[other]))
        jones[0] *= gain
        jones[1:] /= gain
    return jones
