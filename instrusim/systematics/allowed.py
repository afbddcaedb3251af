"""The factor on an effect's sizes at which the first of some quantities has moved by the limit.

A bias vanishes with its effect, and near any factor f it is close to a f + b f². Two factors give a and b, and so the
next factor to try. All are tried on the same skies, which keeps the bias a smooth function of f.
"""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats

# Fewer skies than this say too little of their own scatter.
FEWEST_SKIES = 4
# Skies are added until the biases at the allowed size are known to this share of the limit.
PRECISION = 0.05
# A factor within this ratio of one that was simulated need not be simulated itself.
_NEAR = 1.15
_LONGEST_STEP_UP = 30.0
_MOST_TRIALS = 12
# In σ. Smaller biases are rounding.
_NO_BIAS = 1e-9
# A factor below 1 that is no simple fraction, so that a periodic bias does not vanish there too.
_SMALLER = 0.37


class NotGrowingError(InputError):
    """An effect is stated at a size beyond the greatest of its bias."""


@frozen
class Allowed:
    """`deciding` is the quantity that reaches the limit at `factor`, or None if none does up to there.

    `error` is the Monte Carlo error of the factor, and `noise` the largest of the biases' there, in units of the limit.
    """

    factor: float
    error: float
    deciding: int | None
    noise: float
    skies: int
    settled: bool = True


def find_allowed(shift: Callable[[float, int], Floats], limit: float, largest: float, most_skies: int) -> Allowed:
    """`shift` takes a factor and the number of a sky, and gives the quantities' shifts in σ. It should cache them."""
    skies = FEWEST_SKIES

    def worst(factor: float) -> float:
        return float(np.abs(np.mean([shift(factor, sky) for sky in range(skies)], axis=0)).max())

    stated = worst(1.0)
    if stated < 2 * limit and worst(_SMALLER) > max(limit, _NEAR * stated):
        raise NotGrowingError(
            f"gives a bias of {stated:.2g}σ, but {worst(_SMALLER):.2g}σ at {_SMALLER} times that size, as an angle may "
            "that has come full circle. A budget needs a bias that grows with its effect. Give a smaller size."
        )
    if stated < _NO_BIAS:
        return Allowed(np.inf, 0.0, None, 0.0, skies)
    # Most biases go as the square of their effect.
    guess = min(float(np.sqrt(limit / stated)), _LONGEST_STEP_UP, largest)
    tried = [1.0, 0.5 if _is_near(guess, 1.0) else guess]
    while True:
        before, latest = tried[-2:]
        if latest > 2 * before and worst(latest) < min(limit, _NEAR * worst(before)):
            # The bias has levelled off below the limit, which no parabola describes.
            if latest == largest:
                return Allowed(largest, 0.0, None, 0.0, skies)
            tried.append(min(_LONGEST_STEP_UP * latest, largest))
            continue
        found = _solved(shift, tried[-2:], skies, limit, largest)
        if not any(_is_near(found.factor, factor) for factor in tried[-2:]):
            if len(tried) >= _MOST_TRIALS:
                return Allowed(found.factor, found.error, found.deciding, found.noise, skies, settled=False)
            tried.append(min(found.factor, _LONGEST_STEP_UP * max(tried)))
        elif found.noise > PRECISION and skies < most_skies:
            skies = min(int(np.ceil(skies * (found.noise / PRECISION) ** 2)), 2 * skies, most_skies)
        else:
            return found


def _is_near(first: float, second: float) -> bool:
    return 1 / _NEAR < first / second < _NEAR


def _solved(
    shift: Callable[[float, int], Floats], factors: list[float], skies: int, limit: float, largest: float
) -> Allowed:
    """From the parabola through zero and two factors."""
    # bias/f = a + b f, for each sky and quantity.
    first, second = (np.array([shift(factor, sky) for sky in range(skies)]) / factor for factor in factors)
    square = (second - first) / (factors[1] - factors[0])
    linear = first - square * factors[0]

    a, b = linear.mean(axis=0), square.mean(axis=0)
    reached_at = np.minimum(_first_root(a, b, limit), _first_root(-a, -b, limit))
    deciding = int(reached_at.argmin())
    factor = min(float(reached_at[deciding]), largest)
    errors = (linear * factor + square * factor**2).std(axis=0, ddof=1) / np.sqrt(skies)
    noise = float(errors.max() / limit)
    if factor == largest:
        return Allowed(factor, 0.0, None, noise, skies)
    slope = abs(a[deciding] + 2 * b[deciding] * factor)
    return Allowed(factor, float(errors[deciding] / slope), deciding, noise, skies)


def _first_root(a: Floats, b: Floats, limit: float) -> Floats:
    """The least f > 0 with a f + b f² = limit, or infinity. This form of the root holds as b goes to zero."""
    discriminant = a**2 + 4 * b * limit
    denominator = a + np.sqrt(np.maximum(discriminant, 0))
    has_root = (discriminant >= 0) & (denominator > 0)
    return np.divide(2 * limit, denominator, out=np.full(a.shape, np.inf), where=has_root)
