"""How many random probes a Fisher matrix needs.

Each probe gives an unbiased but noisy Fisher matrix, and their mean F gives the errors σ_a = √(F⁻¹)_aa. To first
order, a change δF moves them by

    δσ_a / σ_a = −½ (F⁻¹ δF F⁻¹)_aa / (F⁻¹)_aa.

The scatter of that among the probes, over the root of their number, is the Monte Carlo error of σ_a. Probes are added
until its rms over the parameters is the precision that was asked for. A large survey needs few, because each probe
already averages over all of its modes. Where many are needed, most are solved only roughly (see `two_levels`).
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from instrusim.base.types import Floats
from instrusim.covariance.likelihood import Information
from instrusim.covariance.matrix_free.two_levels import checks_needed, corrected_draws

# From the numbers of some probes to the sum of their sensitivities, (parameters, emissions, spectra, segments), and
# the Fisher matrix of each, (probes, parameters, parameters).
Probe = Callable[[range], tuple[Floats, Floats]]

# Enough for a first look at the scatter.
_MIN_PROBES = 4
# A precision that this many cannot reach is given up. The result reports the one that was reached.
_MAX_PROBES = 4096
# The scatter of a few probes is itself uncertain, so a round at most multiplies their number by this.
_MAX_GROWTH = 4
# The scatter is looked at again after at most this many.
_MAX_PROBES_PER_ROUND = 64
# About this many rough probes cost what an exact one does.
_ROUGH_PER_EXACT = 2
# The mean of a few probes may be singular. Eigenvalues below this share of the largest are left out of its inverse.
_SINGULAR = 1e-9
# Keeps a parameter with no information from dividing by zero.
_TINY = 1e-300


def monte_carlo_precision(fisher: Floats, draws: Floats) -> Floats:
    """The Monte Carlo error of each σ, relative to it, (parameters,).

    `fisher` is the whole matrix. The mean of `draws`, (probes, parameters, parameters), is one term of it, or all.
    """
    # Band powers differ by orders of magnitude, so the matrices are scaled to give F a unit diagonal.
    root_diagonal = np.sqrt(np.maximum(np.abs(np.diag(fisher)), _TINY))
    scale = root_diagonal * root_diagonal[:, None]
    inverse = np.linalg.pinv(fisher / scale, _SINGULAR, hermitian=True)
    variance_shifts = np.einsum("ij,dji->di", inverse, draws / scale @ inverse)  # the diagonal of F⁻¹ δF F⁻¹
    relative_shifts = variance_shifts / np.maximum(np.abs(np.diag(inverse)), _TINY)
    return relative_shifts.std(axis=0, ddof=1) / np.sqrt(len(draws)) / 2


def covariance_of_mean(draws: Floats) -> Floats:
    """The Monte Carlo covariance, (parameters, parameters), of the mean of these draws, (probes, parameters)."""
    return np.atleast_2d(np.cov(draws.T)) / len(draws)


def average_until_precise(
    probe: Probe, precision: float, *, rough: Probe | None = None, start_with_two: bool = False
) -> Information:
    """Average over more and more probes, until the rms relative error of the σ's is `precision`.

    `rough` is a cheaper `probe`, which may be biased. Two probes are the fewest that show a scatter: `start_with_two`
    where they are likely to be enough.
    """
    average = _Average(probe, rough, 2 if start_with_two else _MIN_PROBES)
    while (count := len(fishers := average.fishers)) < _MAX_PROBES:
        # The variance falls as 1/probes, so this is the factor by which their number has to grow.
        growth = np.mean(monte_carlo_precision(_symmetric_mean(fishers), fishers) ** 2) / precision**2
        if growth <= 1:
            break
        lacking = int(np.ceil(count * (min(growth, _MAX_GROWTH) - 1))) + 1
        average.extend_to(count + min(lacking, _MAX_PROBES_PER_ROUND))
    return Information(_symmetric_mean(fishers), average.sensitivity, fishers)


class _Tally:
    """The summed `sensitivity` of the first probes, and the `fishers` of each."""

    def __init__(self, probe: Probe, count: int) -> None:
        self._probe = probe
        self.sensitivity, self.fishers = probe(range(count))

    def __len__(self) -> int:
        return len(self.fishers)

    def extend_to(self, count: int) -> None:
        sensitivity, fishers = self._probe(range(len(self), count))
        self.sensitivity, self.fishers = self.sensitivity + sensitivity, np.concatenate([self.fishers, fishers])


class _Average:
    """The mean over a growing number of probes. They are exact until enough are wanted for rough ones to pay."""

    def __init__(self, exact: Probe, rough: Probe | None, first: int) -> None:
        self._rough_probe = rough
        self._exact = _Tally(exact, first)
        # The rough results of the probes that are also exact, and of all.
        self._rough: tuple[_Tally, _Tally] | None = None
        self.sensitivity, self.fishers = self._exact.sensitivity / first, self._exact.fishers

    def extend_to(self, count: int) -> None:
        exact = self._exact
        if self._rough is None:
            if self._rough_probe is None or count <= _ROUGH_PER_EXACT * len(exact):
                exact.extend_to(count)
                self.sensitivity, self.fishers = exact.sensitivity / count, exact.fishers
                return
            first = _Tally(self._rough_probe, len(exact))
            self._rough = first, copy(first)
        checked, rough = self._rough
        rough.extend_to(count)
        while (needed := _checks_needed(rough.fishers, exact.fishers)) > len(exact):
            exact.extend_to(needed)
            checked.extend_to(needed)
        self.sensitivity = rough.sensitivity / count + (exact.sensitivity - checked.sensitivity) / len(exact)
        self.fishers = corrected_draws(rough.fishers, exact.fishers)


def _checks_needed(rough: Floats, exact: Floats) -> int:
    fisher = _symmetric_mean(corrected_draws(rough, exact))
    variance = len(rough) * monte_carlo_precision(fisher, rough) ** 2
    variance_of_difference = len(exact) * monte_carlo_precision(fisher, exact - rough[: len(exact)]) ** 2
    return checks_needed(len(rough), variance, variance_of_difference)


def _symmetric_mean(fishers: Floats) -> Floats:
    """One probe's matrix is symmetric only on average."""
    mean = fishers.mean(axis=0)
    return (mean + mean.T) / 2
