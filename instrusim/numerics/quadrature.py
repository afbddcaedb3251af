"""Gauss–Legendre rules."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from instrusim.base.types import Floats


@cache
def unit_rule(order: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [−1, 1]."""
    return np.polynomial.legendre.leggauss(order)


def gauss(low: ArrayLike, high: ArrayLike, order: int) -> tuple[Floats, Floats]:
    """Nodes and weights on each interval, along a new last axis."""
    nodes, weights = unit_rule(order)
    start, end = np.asarray(low, float)[..., None], np.asarray(high, float)[..., None]
    half = (end - start) / 2
    return start + half * (1 + nodes), half * weights


def panels(edges: Floats, order: int) -> tuple[Floats, Floats]:
    """A composite rule with one panel between each pair of edges."""
    nodes, weights = gauss(edges[:-1], edges[1:], order)
    return nodes.ravel(), weights.ravel()
