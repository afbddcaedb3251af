"""From correlation products to T, Q and U."""

from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats

# pyuvdata's codes. Each recipe is a sum of products; the first that a file can supply is used.
_RR, _LL, _RL, _LR, _XX, _YY, _XY, _YX = range(-1, -9, -1)
_RECIPES: dict[str, list[dict[int, complex]]] = {
    "T": [{1: 1}, {_RR: 0.5, _LL: 0.5}, {_XX: 0.5, _YY: 0.5}, {_RR: 1}, {_LL: 1}, {_XX: 1}, {_YY: 1}],
    "Q": [{2: 1}, {_RL: 0.5, _LR: 0.5}, {_XX: 0.5, _YY: -0.5}],
    "U": [{3: 1}, {_RL: -0.5j, _LR: 0.5j}, {_XY: 0.5, _YX: 0.5}],
}


def to_stokes(
    codes: list[int], data: Complexes, variance: Floats, *, summed: bool, x_is_east: bool
) -> tuple[tuple[str, ...], Complexes, Floats]:
    """Products are on the last axis. Their variance is infinite where they are missing.

    If they are `summed`, I = XX + YY; otherwise it is their mean.
    """
    found: dict[str, Any] = {}
    for name, recipes in _RECIPES.items():
        if recipe := next((recipe for recipe in recipes if set(recipe) <= set(codes)), None):
            columns, factors = [codes.index(code) for code in recipe], np.array(list(recipe.values()))
            factors = (
                factors
                * (2 if summed and min(recipe) < 0 else 1)
                * (-1 if x_is_east and name == "Q" and _XX in recipe else 1)
            )
            found[name] = data[..., columns] @ factors, (variance[..., columns] * np.abs(factors) ** 2).sum(axis=-1)
    if not found:
        raise InputError("has no products from which Stokes I, Q or U can be made.")
    values, variances = zip(*found.values(), strict=True)
    return tuple(found), np.stack(values, axis=-1), np.stack(variances, axis=-1)
