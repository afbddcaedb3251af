"""Orthonormal combinations Q of whitened data, grown from the data of trial skies until those add nothing.

This is the adaptive range finder of Halko, Martinsson and Tropp (2011; arXiv:0909.4061). The data z = Rs of a Gaussian
trial sky are a random mixture of all the modes that are seen. What is left of z once Q has been projected out therefore
measures all the signal that Q misses. It is about κ for each earlier trial, where κ is the variance that a mode loses,
in units of the noise. Trials are added until κ is small enough.

The remainders of some trials, side by side, have the Gram matrix LLᵀ. The squares of L's diagonal are what each leaves
after the ones before, and the remainders times L⁻ᵀ are the next columns of Q. A remainder is a small difference of
large numbers, whose rounding would grow from one group of trials to the next. So Q is projected out a second time.

Data come in order of baseline length, and trials in order of multipole. So a column of Q is zero beyond some datum.
All may be complex, and then each transpose is the conjugate one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from instrusim.numerics.grouping import batches

# Real or complex, in either precision.
_Columns = NDArray[Any]

# This many trials in a row must add nothing before it is believed.
_SPARE_TRIALS = 8
# Gram matrices are summed in double precision, over this many data at a time.
_DATA_AT_ONCE = 4096
# A new column that would be rounding to more than this fraction is no direction at all.
_MOST_ROUNDING = 0.03
# A second projection that takes less than this from any column's square leaves them orthonormal.
_UNCHANGED = 1e-6


class Orthonormal:
    """Trials must end no earlier among the data than those that were added before."""

    def __init__(self) -> None:
        self._groups: list[_Columns] = []

    def __len__(self) -> int:
        return sum(group.shape[1] for group in self._groups)

    def add(self, trials: _Columns, data: slice, earlier: int, loss: float) -> bool:
        """Add what these trials, (data, trials), are needed for, to reach κ = `loss`. Say whether they were enough.

        They are zero outside this stretch of the `data`, and follow `earlier` trials of the same kind of sky.
        """
        remainders: _Columns = np.zeros((data.stop, trials.shape[1]), trials.dtype)
        remainders[data] = trials
        for group in self._groups:
            if shared := max(len(group) - data.start, 0):
                remainders[: len(group)] -= group @ _overlaps(group[data.start :], trials[:shared])
        gram = _gram(remainders)
        factor, failed = get_lapack_funcs("potrf", [gram])(gram, lower=True, clean=True)
        # The factorization stops at a trial of which nothing is left.
        left_over = factor.diagonal()[: failed - 1 if failed else None].real ** 2
        inverse = _inverted(factor[: len(left_over), : len(left_over)])
        rounding = np.finfo(trials.dtype).eps * np.linalg.norm(trials[:, 0]) * np.linalg.norm(inverse, axis=1)
        wanted = left_over > loss * (earlier + 1 + np.arange(len(left_over)))
        needed = np.flatnonzero(wanted & (rounding < _MOST_ROUNDING))
        count = int(needed[-1]) + 1 if len(needed) else 0
        enough = bool(failed) or count + _SPARE_TRIALS <= len(left_over)
        if count := count if enough else len(left_over):
            self._groups.append(self._projected_again(_mixed(remainders[:, :count], inverse[:count, :count])))
        return enough

    def columns(self, first: int, data: slice) -> _Columns:
        """Those of Q from `first` on, where one call of `add` began, on a stretch of the data that holds their end."""
        starts = np.cumsum([0, *(group.shape[1] for group in self._groups)])
        own = [group[data] for group, start in zip(self._groups, starts, strict=False) if start >= first]
        return np.hstack(own) if own else np.zeros((data.stop - data.start, 0))

    def take(self, values: _Columns) -> _Columns:
        """Qᵀ, from (data, vectors) to (combinations, vectors)."""
        found = [values[:0]]
        for group in self._groups:
            stretches = batches(len(group), _DATA_AT_ONCE)
            found.append(np.asarray(sum(_overlaps(group[rows], values[rows]) for rows in stretches)))
        return np.vstack(found)

    def add_to(self, total: _Columns, values: _Columns) -> None:
        """Add Q · values to `total`, (data, vectors)."""
        pieces = np.split(values, np.cumsum([group.shape[1] for group in self._groups])[:-1])
        for group, own in zip(self._groups, pieces, strict=False):
            for rows in batches(len(group), _DATA_AT_ONCE):
                total[rows] += group[rows] @ own

    def _projected_again(self, columns: _Columns) -> _Columns:
        removed = np.zeros(columns.shape[1])
        for group in self._groups:
            along = _overlaps(group, columns[: len(group)])
            columns[: len(group)] -= group @ along
            removed += (np.abs(along) ** 2).sum(axis=0)
        if removed.max() < _UNCHANGED:
            return columns
        return _mixed(columns, _inverted(np.linalg.cholesky(_gram(columns))))


def _overlaps(first: _Columns, second: _Columns) -> _Columns:
    """firstᵀ second. BLAS conjugates without making a copy."""
    return get_blas_funcs("gemm", [first, second])(1, second.T, first.T, trans_b=2).T


def _gram(columns: _Columns) -> _Columns:
    """The lower triangle of columnsᵀ columns."""
    total = np.zeros((columns.shape[1],) * 2, np.result_type(columns, float))
    product = get_blas_funcs("herk" if np.iscomplexobj(total) else "syrk", [total])
    for rows in batches(len(columns), _DATA_AT_ONCE):
        total += product(1, columns[rows].astype(total.dtype, copy=False).T).T
    return total


def _inverted(factor: _Columns) -> _Columns:
    """The conjugate of L⁻¹."""
    return np.asarray(get_lapack_funcs("trtri", [factor])(factor.conj(), lower=True)[0]) if len(factor) else factor


def _mixed(columns: _Columns, inverse: _Columns) -> _Columns:
    """columns · L⁻ᵀ, from the conjugate of L⁻¹."""
    product, result = get_blas_funcs("trmm", [inverse]), np.empty(columns.shape, columns.dtype)
    for rows in batches(len(columns), _DATA_AT_ONCE):
        result[rows] = product(1, inverse, columns[rows].astype(inverse.dtype).T, lower=True, overwrite_b=True).T
    return result
