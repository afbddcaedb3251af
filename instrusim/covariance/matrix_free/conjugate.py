"""Preconditioned conjugate gradients, for many right-hand sides at once and with templates projected out."""

from typing import Any

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.interface import NotPositiveError
from instrusim.covariance.matrix_free.operator import Operator, as_complex, as_real
from instrusim.covariance.matrix_free.preconditioners import Preconditioner
from instrusim.numerics.grouping import batches
from instrusim.running.threads import in_threads


def dot(first: Complexes, second: Complexes) -> Floats:
    """The real inner product of each pair of columns."""
    columns = first.shape[-1]
    # Long inner loops are faster, and partial sums keep single precision accurate.
    stretch = next(count for count in (32, 16, 9, 8, 6, 4, 3, 2, 1) if first.size // columns % count == 0)
    left, right = (
        np.ascontiguousarray(x).view(x.real.dtype).reshape(-1, 2 * columns * stretch) for x in (first, second)
    )
    return np.einsum("ij,ij->j", left, right).reshape(-1, columns, 2).sum(axis=(0, 2), dtype=float)


class Solver:
    """Applies W = (1 + S)⁻¹, or its limit when the templates have infinite variance."""

    def __init__(self, operator: Operator, preconditioner: Preconditioner, most_steps: int) -> None:
        self.operator, self._preconditioner, self._most_steps = operator, preconditioner, most_steps
        self._templates: Floats | None = None
        if len(removed := operator.part.template_basis):
            templates = operator.columns(removed)
            parts = batches(len(removed), operator.width)
            pulled = np.hstack(list(in_threads(lambda part: as_real(preconditioner(templates[..., part])), parts)))
            self._templates = as_real(templates)
            self._amplitudes = np.linalg.inv((self._templates.T @ pulled).astype(float)).astype(pulled.dtype) @ pulled.T

    def solve(
        self, mixing: Any, data: Complexes, tolerance: float, guess: Complexes | None = None
    ) -> tuple[Complexes, int]:
        """W applied to each column, and the number of columns that fell short of the relative `tolerance`."""
        residual = self._cleaned(data.copy())
        direction = self._preconditioner(residual)
        size = dot(residual, direction)
        goal = tolerance**2 * size
        if guess is None:
            solution = np.zeros_like(data)
        else:
            solution = guess.copy()
            residual = self._cleaned(residual - guess - self.operator.signal(mixing, guess))
            direction = self._preconditioner(residual)
            size = dot(residual, direction)
        for _ in range(self._most_steps):
            if not (active := size > goal).any():
                break
            image = self.operator.signal(mixing, direction)
            image += direction
            curvature = dot(direction, image)
            if (curvature[active] <= 0).any():
                raise NotPositiveError
            step = self._ratio(size, curvature, active)
            _real(image)[...] *= step
            residual -= image
            np.multiply(_real(direction), step, out=_real(image))
            solution += image
            residual = self._cleaned(residual)
            smoothed = self._preconditioner(residual)
            previous, size = size, dot(residual, smoothed)
            _real(direction)[...] *= self._ratio(size, previous, active)
            direction += smoothed
        return solution, int(np.count_nonzero(~(size <= goal)))

    def _ratio(self, above: Floats, below: Floats, active: Floats) -> Floats:
        return np.repeat(np.divide(above, below, out=np.zeros_like(above), where=active), 2).astype(self.operator.real)

    def _cleaned(self, residual: Complexes) -> Complexes:
        """Without the templates' share, which keeps every step orthogonal to them."""
        if self._templates is not None:
            residual -= as_complex(self._templates @ (self._amplitudes @ as_real(residual)), residual)
        return residual


def _real(values: Complexes) -> Floats:
    return values.view(values.real.dtype)
