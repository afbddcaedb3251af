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
# A Gram matrix holds squares, so it resolves a remainder only to the root of double precision.
_GRAM_ROUNDING = 1.5e-8
# Columns whose squares may be off by less than this are not made orthonormal a second time.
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
        rounding = max(float(np.finfo(trials.dtype).eps), _GRAM_ROUNDING) * np.linalg.norm(trials[:, 0])
        # A remainder may be small by chance, and then the last trials have much along it.
        of_last = np.tril(gram[-_SPARE_TRIALS:, : len(inverse)] @ inverse.T, max(len(gram) - _SPARE_TRIALS, 0))
        held = np.maximum(left_over, (np.abs(of_last) ** 2).mean(axis=0))
        wanted = held > np.maximum(loss * (earlier + 1 + np.arange(len(held))), (rounding / _MOST_ROUNDING) ** 2)
        sound = int(np.argmax(np.append(rounding * np.linalg.norm(inverse, axis=1) >= _MOST_ROUNDING, True)))
        if wanted[sound:].any():
            # A small remainder magnifies the rounding of those after it. Taken afresh, they show what they hold.
            self._append(remainders, inverse[:sound, :sound])
            return self.add(trials[:, max(sound, 1) :], data, earlier + sound, loss)
        needed = np.flatnonzero(wanted[:sound])
        count = int(needed[-1]) + 1 if len(needed) else 0
        enough = bool(failed) or sound < len(left_over) or count + _SPARE_TRIALS <= len(left_over)
        self._append(remainders, inverse[:count, :count] if enough else inverse)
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

    def _append(self, remainders: _Columns, inverse: _Columns) -> None:
        """The columns that the first remainders give, as many as the `inverse` factor covers."""
        if not len(inverse):
            return
        columns = _mixed(remainders[:, : len(inverse)], inverse)
        # What each column's square may be off by: first from the Gram matrix, and then from the second projection.
        doubt = (_GRAM_ROUNDING * np.linalg.norm(remainders[:, 0]) * np.linalg.norm(inverse, axis=1)) ** 2
        for group in self._groups:
            along = _overlaps(group, columns[: len(group)])
            columns[: len(group)] -= group @ along
            doubt += (np.abs(along) ** 2).sum(axis=0)
        if doubt.max() >= _UNCHANGED:
            columns = _mixed(columns, _inverted(np.linalg.cholesky(_gram(columns))))
        self._groups.append(columns)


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
