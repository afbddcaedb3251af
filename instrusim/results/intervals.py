"""Confidence intervals, from band powers and their covariance alone.

An error taken at the estimate is too small when the band has fluctuated low, because sample variance grows with the
true power. So the interval is Neyman's: it holds every true power P from which the estimate is no unusual draw.

With the other bands known, an estimate plus its offset x is a multiple of a χ² variable. Its variance is then
v (P + x)² / (estimate + x)², where v = 1/(C⁻¹)_bb, and it has 2 (estimate + x)² / v degrees of freedom: its number of
modes. What the other bands add to the variance, C_bb − v, does not depend on P and is taken as Gaussian. The sum is
matched, in variance and skewness, by a shifted gamma distribution. A cross-spectrum has no offset, and stays Gaussian.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from instrusim.base.types import Floats

# The chance of an estimate below the one found, if the true power is `lower`, `upper` and `limit`.
CHANCES_BELOW = np.array([0.841344746, 0.158655254, 0.05])

# Below this skewness a gamma distribution cannot be told from a Gaussian, and its shape parameter would overflow.
_LEAST_SKEWNESS = 1e-4
# With one mode the 95% limit is 254 times the estimate, or 180 errors above it.
_FURTHEST_IN_ERRORS = 1e3
_BISECTIONS = 50
# The cube root is infinitely steep at zero, which an estimate can cross, since the other bands add to its scatter.
# Below this fraction of the mean it is continued as a straight line.
_LOWEST_CUBE_ROOT = 0.2


def skewed_cdf(deviate: ArrayLike, skewness: ArrayLike) -> Floats:
    """The chance of a value below `deviate`, in the gamma distribution of mean 0, variance 1 and this skewness."""
    from scipy.special import gammainc

    shape, side = 4 / np.maximum(np.abs(skewness), _LEAST_SKEWNESS) ** 2, np.where(np.less(skewness, 0), -1, 1)
    below = gammainc(shape, np.maximum(shape + side * np.asarray(deviate) * np.sqrt(shape), 0))
    return np.where(side > 0, below, 1 - below)


def gaussianized(deviates: Floats, modes: Floats) -> Floats:
    """Gaussian deviates as probable as these ones of χ² variables with `modes` degrees of freedom, which may be ∞."""
    # The cube root of a χ² variable is nearly Gaussian (Wilson & Hilferty 1931). Its variance is 2/(9 modes).
    skewed = np.isfinite(modes)
    width = np.sqrt(2 / modes[skewed]) / 3
    over_mean = 1 + 3 * width * deviates[skewed]
    on_curve = np.maximum(over_mean, _LOWEST_CUBE_ROOT)
    root = np.cbrt(on_curve) * (1 + (over_mean - on_curve) / (3 * on_curve))
    gaussian = deviates.copy()
    gaussian[skewed] = (root - 1) / width + width
    return gaussian


class SamplingDistribution:
    """How the estimates scatter. `covariance` holds where the true band powers are `power`.

    Arrays are (bands,), in µK². Without an `offset`, every band is taken as Gaussian.
    """

    def __init__(self, spectra: Sequence[str], power: Floats, covariance: Floats, offset: Floats | None) -> None:
        self._spectra, self.power = np.array(spectra), power
        self.error = np.sqrt(np.diag(covariance))
        self._correlation = covariance / np.outer(self.error, self.error)
        # A covariance from few samples may be singular, and then says nothing of the other bands' share.
        self._conditional = self.error**2 / np.maximum(np.diag(matrix_power(self._correlation, -1)), 1)
        self.total = np.full(len(power), np.inf)
        if offset is not None:
            is_auto = np.array([name[0] == name[1] for name in spectra])
            one_mode = np.sqrt(self._conditional / 2)
            self.total[is_auto] = np.maximum(power + offset, one_mode)[is_auto]

    @property
    def modes(self) -> Floats:
        """The effective number of real modes in each band. It is infinite in a Gaussian one."""
        return 2 * self.total**2 / self._conditional

    def at(self, power: Floats) -> "SamplingDistribution":
        """Nearly the distribution at other true powers: each error grows as the power plus its offset."""
        growth = np.maximum(1 + (power - self.power) / self.total, 1e-3)
        error, offset = self.error * growth, self.total * growth - power
        return SamplingDistribution(self._spectra.tolist(), power, self._correlation * np.outer(error, error), offset)

    def bounds(self, estimate: Floats | None = None) -> Floats:
        """`lower`, `upper` and `limit` for an estimate, by default at `power`, less that estimate, (3, bands)."""
        shift = 0 * self.power if estimate is None else estimate - self.power
        low = np.outer(np.ones(len(CHANCES_BELOW)), -_FURTHEST_IN_ERRORS * self.error)
        high = -low
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = self._chance_below(middle, shift) > CHANCES_BELOW[:, None]
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return (low + high) / 2

    def decorrelated(self, others: Floats) -> Floats:
        """`others` − `power` in combinations of the bands that are uncorrelated and have unit variance.

        The symmetric root of the correlation keeps each combination near its own band, with that band's modes.
        Neighbours, or EE and BB, can be so anticorrelated that correcting the skew of each band by itself would break
        the sum that is well measured.
        """
        return self._decorrelation @ ((others - self.power) / self.error)

    def probability_to_exceed(self, estimate: Floats) -> float:
        """The chance that a sky at `power` gives band powers that fit it worse than these."""
        from scipy.special import chdtrc

        deviates = gaussianized(self.decorrelated(estimate), self.modes)
        return float(chdtrc(len(deviates), deviates @ deviates))

    def _chance_below(self, excess: Floats, shift: Floats) -> Floats:
        """The chance of an estimate below `power` + `shift`, if the true powers exceed that so, (..., bands)."""
        growth = np.maximum(1 + (shift + excess) / self.total, 1e-6)
        variance = self.error**2 + self._conditional * (growth**2 - 1)
        third_cumulant = 2 * self._conditional**2 / self.total * growth**3
        return skewed_cdf(-excess / np.sqrt(variance), third_cumulant / variance**1.5)

    @cached_property
    def _decorrelation(self) -> Floats:
        return matrix_power(self._correlation, -0.5)


def matrix_power(correlation: Floats, exponent: float) -> Floats:
    """A negative power of a correlation matrix, within the directions where it is not singular."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-12
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
