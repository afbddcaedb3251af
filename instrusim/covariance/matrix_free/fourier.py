"""Fourier sums Σ_j exp(±2πi jk/N) x_j along one of the two axes of a lattice, for arrays (first, second, layers).

They are most of the work of a solve. None is normalized, so the sums with the two signs are each other's adjoints.
"""

from functools import lru_cache

import numpy as np

from instrusim.base.types import Complexes

# Up to this many sites along an axis, a product with the matrix of phases is quicker than an FFT.
SITES_SUMMED_DIRECTLY = 20


def fourier_sum(values: Complexes, axis: int, count: int, sign: int) -> Complexes:
    """The first `count` terms of the transform. It may overwrite the values."""
    if count <= SITES_SUMMED_DIRECTLY:
        return direct_sum(values, axis, values.shape[axis], count, sign)
    transformed = fft_in_place(values, axis, sign)
    return transformed[:count] if axis == 0 else transformed[:, :count]


def fft_in_place(values: Complexes, axis: int, sign: int) -> Complexes:
    # With many layers, ducc's FFT takes about half the time of SciPy's.
    from ducc0.fft import c2c

    c2c(values, axes=(axis,), forward=sign < 0, out=values)
    return values


def direct_sum(values: Complexes, axis: int, period: int, count: int, sign: int) -> Complexes:
    """The first `count` terms of the transform with N = `period`, of values that are zero beyond those given."""
    phases = _phases(count, values.shape[axis], period, sign, values.dtype)
    if axis == 1:
        return phases @ values
    return (phases @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])


@lru_cache(maxsize=64)
def _phases(rows: int, columns: int, period: int, sign: int, dtype: np.dtype) -> Complexes:
    return np.exp(sign * 2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / period).astype(dtype)
