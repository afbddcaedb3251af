"""Cholesky factors and inverses of symmetric positive matrices, through LAPACK so that they work in place."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, lapack

from instrusim.base.types import Floats
from instrusim.covariance.likelihood import NotPositiveError
from instrusim.numerics.grouping import batches

# This many rows are transposed at a time, so that they stay in the cache.
_STRIP = 64


def invert(matrix: Floats) -> Floats:
    """The inverse, which overwrites the matrix."""
    if not len(matrix):
        return matrix
    inverse = lapack.dpotri(_cholesky(matrix), lower=True, overwrite_c=True)[0].T
    # LAPACK fills one triangle.
    mirror(inverse)
    return inverse


def mirror(matrix: Floats) -> None:
    """Overwrite the lower triangle with the transpose of the upper."""
    for rows in batches(len(matrix), _STRIP):
        matrix[rows.stop :, rows] = matrix[rows, rows.stop :].T
        matrix[rows, rows] = np.triu(matrix[rows, rows]) + np.triu(matrix[rows, rows], 1).T


def solver(matrix: Floats) -> Callable[[Floats], Floats]:
    """The inverse as a function, at a third of the cost. The matrix is overwritten."""
    if not len(matrix):
        return lambda vectors: vectors
    factor = _cholesky(matrix)
    return lambda vectors: cho_solve((factor, True), vectors, check_finite=False)


def narrow_root(matrix: Floats, tolerance: float = -1.0) -> Floats:
    """L with LLᵀ = matrix, and as few columns as its rank. Pivots below `tolerance` (default: rounding) are cut."""
    pivoted_cholesky = lapack.spstrf if matrix.dtype == np.float32 else lapack.dpstrf
    factor, order, rank, _ = pivoted_cholesky(matrix.T, tol=tolerance, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(order)]


def any_root(matrix: Floats) -> Floats:
    """Some L with LLᵀ = matrix. Pivoting is slow, so it is kept for a singular one."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return narrow_root(matrix)


def _cholesky(matrix: Floats) -> Floats:
    # The transpose is the same matrix in Fortran's order, which LAPACK can overwrite without a copy.
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=True)
    if failed:
        raise NotPositiveError
    return factor
