"""Preconditioned conjugate gradients, for many right-hand sides at once and with templates projected out.

To apply W = (1 + S)⁻¹ to b is to solve (1 + S) x = b. Each step costs one product with S and one with the
preconditioner M, an approximate inverse of 1 + S. With the residual r = b − (1 + S) x and the search direction p,

    α = rᵀMr / pᵀ(1 + S)p,    x ← x + αp,    r ← r − α(1 + S)p,    p ← Mr + (new rᵀMr / old rᵀMr) p.

A column has converged when rᵀMr ≤ tolerance² · bᵀMb. As M ≈ W, the tolerance is about the relative error of x in
the norm of C. Each column has its own α, which is zero once it has converged.

Templates T, such as known sources, are marginalized by giving them infinite variance. In that limit TᵀW = 0, so x
must be orthogonal to them. Every residual is therefore deflated,

    r ← r − T (TᵀMT)⁻¹ TᵀM r,

after which TᵀMr = 0, and so every search direction is orthogonal to the templates.
"""

import numpy as np
from attrs import define
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.covariance.likelihood import NotPositiveError
from instrusim.covariance.matrix_free.operator import SkyOperator, as_complex, as_real
from instrusim.covariance.matrix_free.preconditioners import Preconditioner
from instrusim.numerics.grouping import batches
from instrusim.running.threads import in_threads

# An inner product is summed in this many interleaved parts: the first of these that divides the length of a column.
# That makes numpy's inner loop long, which is faster, and keeps each sum in single precision short, which is accurate.
_PARTIAL_SUMS = (32, 16, 9, 8, 6, 4, 3, 2, 1)
# What single precision can reach.
FINEST_TOLERANCE = 2e-5
# A guess is the solution at nearby parameters. Even if that is within the tolerance, its error is the response to their
# change, which has the same sign in every part of a survey. So no more than this share of it is left.
_LEFT_OF_GUESS = 0.25


def dot(first: Complexes, second: Complexes) -> Floats:
    """The real inner product Σ Re(first · second*) of each column of two arrays (rows, stokes, columns)."""
    columns = first.shape[-1]
    column_length = first.size // columns
    parts = next(count for count in _PARTIAL_SUMS if column_length % count == 0)
    left = _real_view(np.ascontiguousarray(first)).reshape(-1, 2 * columns * parts)
    right = _real_view(np.ascontiguousarray(second)).reshape(-1, 2 * columns * parts)
    partial_sums = np.einsum("ij,ij->j", left, right).reshape(parts, columns, 2)
    return partial_sums.sum(axis=(0, 2), dtype=float)


@define(eq=False)
class _State:
    """x, r, p, rᵀMr and the last α of a solve under way."""

    solution: Complexes
    residual: Complexes
    direction: Complexes
    residual_norm: Floats
    alpha: Floats


class ConjugateGradients:
    """Applies W = (1 + S)⁻¹, or its limit when the templates have infinite variance."""

    def __init__(self, operator: SkyOperator, preconditioner: Preconditioner, max_steps: int) -> None:
        self._operator = operator
        self._preconditioner = preconditioner
        self._max_steps = max_steps
        self._deflation = _Deflation(operator, preconditioner) if len(operator.part.template_basis) else None

    def solve(
        self, mode_covariance: sparse.csr_array, data: Complexes, tolerance: float, guess: Complexes | None = None
    ) -> tuple[Complexes, int]:
        """W applied to each column of `data`, and the number of columns that fell short of the relative `tolerance`.

        `mode_covariance` is the P of S = R P Rᵀ. Raises NotPositiveError if 1 + S turns out to be indefinite.
        """
        state = self._start(data.copy())
        goal = tolerance**2 * state.residual_norm
        if guess is not None:
            within_rounding = np.minimum(goal, FINEST_TOLERANCE**2 * state.residual_norm)
            residual = state.residual - guess - self._operator.signal(mode_covariance, guess)
            del state  # its arrays are large
            state = self._start(residual)
            state.solution += guess
            goal = np.clip(_LEFT_OF_GUESS**2 * state.residual_norm, within_rounding, goal)
        self._iterate(mode_covariance, state, goal, self._max_steps)
        converged = state.residual_norm <= goal  # False for a NaN too
        return state.solution, int(np.count_nonzero(~converged))

    def steps_needed(self, mode_covariance: sparse.csr_array, data: Complexes, tolerance: float) -> Indices:
        """The steps in which each column reaches the relative `tolerance`, and at least one."""
        state = self._start(data.copy())
        steps = self._iterate(mode_covariance, state, tolerance**2 * state.residual_norm, self._max_steps)
        return np.maximum(steps, 1)

    def solve_roughly(self, mode_covariance: sparse.csr_array, data: Complexes, steps: int) -> Complexes:
        """W applied to each column in a set number of steps, so that all are left with a like error.

        The last step reuses the α of the one before, or is M b if it is the only one. So it needs no product with S.
        """
        state = self._start(data.copy())
        self._iterate(mode_covariance, state, FINEST_TOLERANCE**2 * state.residual_norm, steps - 1)
        _real_view(state.direction)[...] *= state.alpha
        state.solution += state.direction
        return state.solution

    def _start(self, residual: Complexes) -> _State:
        residual = self._deflated(residual)
        direction = self._preconditioner(residual)
        alpha = np.ones(2 * residual.shape[-1], self._operator.real)
        return _State(np.zeros_like(residual), residual, direction, dot(residual, direction), alpha)

    def _iterate(self, mode_covariance: sparse.csr_array, state: _State, goal: Floats, max_steps: int) -> Indices:
        """Step until each column's rᵀMr is within its `goal`. Return the steps that each took."""
        steps = np.zeros(len(goal), int)
        # The arrays are large, so they are updated in place.
        for _ in range(max_steps):
            active = state.residual_norm > goal
            if not active.any():
                break
            steps += active
            product = self._operator.signal(mode_covariance, state.direction)
            product += state.direction  # (1 + S) p
            curvature = dot(state.direction, product)
            if (curvature[active] <= 0).any():
                raise NotPositiveError
            state.alpha = self._column_factors(state.residual_norm, curvature, active)

            # r ← r − α (1 + S) p
            _real_view(product)[...] *= state.alpha
            state.residual -= product
            state.residual = self._deflated(state.residual)

            # x ← x + α p, for which the memory of `product` is used again
            np.multiply(_real_view(state.direction), state.alpha, out=_real_view(product))
            state.solution += product

            # p ← M r + β p
            preconditioned = self._preconditioner(state.residual)
            previous_norm, state.residual_norm = state.residual_norm, dot(state.residual, preconditioned)
            beta = self._column_factors(state.residual_norm, previous_norm, active)
            _real_view(state.direction)[...] *= beta
            state.direction += preconditioned
        return steps

    def _column_factors(self, numerator: Floats, denominator: Floats, active: Mask) -> Floats:
        """The ratio for each active column and zero for the rest, given twice: for the real and the imaginary part."""
        ratio = np.divide(numerator, denominator, out=np.zeros_like(numerator), where=active)
        return np.repeat(ratio, 2).astype(self._operator.real)

    def _deflated(self, residual: Complexes) -> Complexes:
        if self._deflation is not None:
            residual -= self._deflation.best_fit(residual)
        return residual


class _Deflation:
    """Fits the templates T to residuals, with the preconditioner M as the weight."""

    def __init__(self, operator: SkyOperator, preconditioner: Preconditioner) -> None:
        templates = operator.columns(operator.part.template_basis)

        def precondition(batch: slice) -> Floats:
            return as_real(preconditioner(templates[..., batch]))

        weighted = np.hstack(list(in_threads(precondition, batches(templates.shape[-1], operator.batch_size))))  # MT
        self._templates = as_real(templates)
        gram = (self._templates.T @ weighted).astype(float)  # TᵀMT
        self._to_amplitudes = np.linalg.inv(gram).astype(weighted.dtype) @ weighted.T

    def best_fit(self, residual: Complexes) -> Complexes:
        """T (TᵀMT)⁻¹ TᵀM r."""
        amplitudes = self._to_amplitudes @ as_real(residual)
        return as_complex(self._templates @ amplitudes, residual)


def _real_view(values: Complexes) -> Floats:
    """The same memory, with real and imaginary parts alternating along the last axis."""
    return values.view(values.real.dtype)
