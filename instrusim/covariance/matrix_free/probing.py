"""How many random probes a Fisher matrix needs.

Each probe gives an unbiased but noisy Fisher matrix, and their mean F gives the errors σ_a = √(F⁻¹)_aa. To first
order, a change δF moves them by

    δσ_a / σ_a = −½ (F⁻¹ δF F⁻¹)_aa / (F⁻¹)_aa.

The scatter of that among the probes, over the root of their number, is the Monte Carlo error of σ_a. Probes are added
until its rms over the parameters is the precision that was asked for. A large survey needs few, because each probe
already averages over all of its modes.
"""

from collections.abc import Callable

import numpy as np

from instrusim.base.types import Floats
from instrusim.covariance.interface import Information

# Enough for a first look at the scatter.
_MIN_PROBES = 4
# A precision that this many cannot reach is given up. The result reports the one that was reached.
_MAX_PROBES = 4096
# The scatter of a few probes is itself uncertain, so a round at most multiplies their number by this.
_MAX_GROWTH = 4
# The scatter is looked at again after at most this many.
_MAX_PROBES_PER_ROUND = 64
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


def average_until_precise(
    probe: Callable[[range], tuple[Floats, Floats]], precision: float, *, start_with_two: bool = False
) -> Information:
    """Average over more and more probes, until the rms relative error of the σ's is `precision`.

    `probe` takes the numbers of some probes. It returns the sum of their sensitivities, (parameters, emissions,
    spectra, segments), and the Fisher matrix of each, (probes, parameters, parameters). Two probes are the
    fewest that show a scatter: `start_with_two` where they are likely to be enough.
    """
    summed_sensitivity, fishers = probe(range(2 if start_with_two else _MIN_PROBES))
    while (count := len(fishers)) < _MAX_PROBES:
        # The variance falls as 1/probes, so this is the factor by which their number has to grow.
        growth = np.mean(monte_carlo_precision(_symmetric_mean(fishers), fishers) ** 2) / precision**2
        if growth <= 1:
            break
        lacking = int(np.ceil(count * (min(growth, _MAX_GROWTH) - 1))) + 1
        new_sensitivity, new_fishers = probe(range(count, count + min(lacking, _MAX_PROBES_PER_ROUND)))
        summed_sensitivity = summed_sensitivity + new_sensitivity
        fishers = np.concatenate([fishers, new_fishers])
    return Information(_symmetric_mean(fishers), summed_sensitivity / len(fishers), fishers)


def _symmetric_mean(fishers: Floats) -> Floats:
    """One probe's matrix is symmetric only on average."""
    mean = fishers.mean(axis=0)
    return (mean + mean.T) / 2
