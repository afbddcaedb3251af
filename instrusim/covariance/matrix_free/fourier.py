"""Fourier sums Σ_j exp(±2πi jk/N) x_j along one of the two axes of a lattice, for arrays (first, second, layers).

They are most of the work of a solve. None is normalized, so the sums with the two signs are each other's adjoints.
"""

from functools import lru_cache

import numpy as np

from instrusim.base.types import Complexes, Floats

# Up to this many sites along an axis, a product with the matrix of phases is quicker than an FFT.
SITES_SUMMED_DIRECTLY = 20


def fourier_sum(values: Complexes, axis: int, count: int, sign: int) -> Complexes:
    """The first `count` terms of the transform. It may overwrite the values."""
    if count <= SITES_SUMMED_DIRECTLY:
        return _direct_sum(values, axis, count, sign)
    transformed = fft_in_place(values, axis, sign)
    return transformed[:count] if axis == 0 else transformed[:, :count]


def fft_in_place(values: Complexes, axis: int, sign: int) -> Complexes:
    # With many layers, ducc's FFT takes about half the time of SciPy's.
    from ducc0.fft import c2c

    c2c(values, axes=(axis,), forward=sign < 0, out=values)
    return values


def patch_to_sites(grid: Complexes, sites: tuple[int, int]) -> Complexes:
    """The sum with the sign − over both axes, at a few sites j that are counted from the middle one, `sites` // 2.

    About the middle, it follows from Hartley's transform, whose kernel cos + sin is real and so takes half the work.
    """
    first, second = _hartley_kernels(sites, grid.shape[:2], grid.real.dtype)
    return _mixed_with_mirror_images(_on_both_axes(first, second, grid), sign=-1)[: sites[0], : sites[1]]


def sites_to_patch(table: Complexes, periods: tuple[int, ...]) -> Complexes:
    """The adjoint of `patch_to_sites`."""
    first, second = _hartley_kernels(table.shape[:2], periods, table.real.dtype)
    symmetric = np.zeros((len(first), len(second), table.shape[-1]), table.dtype)
    symmetric[: table.shape[0], : table.shape[1]] = table
    return _on_both_axes(first.T, second.T, _mixed_with_mirror_images(symmetric, sign=1))


@lru_cache(maxsize=64)
def _hartley_kernels(sites: tuple[int, ...], periods: tuple[int, ...], dtype: np.dtype) -> list[Floats]:
    """(cos + sin)(2π jk/N) / √2 for each axis. An even number of sites gains one, so that each j has its −j."""
    kernels = []
    for count, period in zip(sites, periods, strict=True):
        angle = 2 * np.pi * np.outer(np.arange(-(count // 2), count // 2 + 1), np.arange(period)) / period
        kernels.append(((np.cos(angle) + np.sin(angle)) / np.sqrt(2)).astype(dtype))
    return kernels


def _on_both_axes(first: Floats, second: Floats, values: Complexes) -> Complexes:
    """Real matrices applied along the two axes. Many small products stay in the cache, as one large one would not."""
    along_second = second @ values.view(second.dtype)
    result = np.empty((len(first), *along_second.shape[1:]), first.dtype)
    np.matmul(first, along_second.swapaxes(0, 1), out=result.swapaxes(0, 1))
    return result.view(values.dtype)


def _mixed_with_mirror_images(hartley: Complexes, sign: int) -> Complexes:
    """H(j, −j′) + H(−j, j′) ± i [H(j, j′) − H(−j, −j′)], which turns Hartley's transform into Fourier's."""
    mixed = hartley - hartley[::-1, ::-1]
    mixed *= sign * 1j
    mixed += hartley[::-1]
    mixed += hartley[:, ::-1]
    return mixed


def _direct_sum(values: Complexes, axis: int, count: int, sign: int) -> Complexes:
    phases = _phases(count, values.shape[axis], sign, values.dtype)
    if axis == 1:
        return phases @ values
    return (phases @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])


@lru_cache(maxsize=64)
def _phases(count: int, period: int, sign: int, dtype: np.dtype) -> Complexes:
    return np.exp(sign * 2j * np.pi * np.outer(np.arange(count), np.arange(period)) / period).astype(dtype)
