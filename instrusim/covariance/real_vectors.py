"""One part's covariance in the plainest basis: the real and imaginary parts of the unflagged visibilities, in Jy.

The solvers each whiten and order the data in the way that suits them. `Matrices` and `Operators` undo that, and so give
the same linear algebra in two forms. Vectors are columns, (N, count), ordered by row of the response, then by Stokes
product, then real before imaginary.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock, build_blocks
from instrusim.covariance.dense.parity import split
from instrusim.covariance.matrix_free.operator import Operator, operator_bytes
from instrusim.covariance.matrix_free.solver import IterativeCovariance, SolverSettings
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.numerics.grouping import batches
from instrusim.running.memory import require_memory

# A dense calculation holds about this many N × N matrices apart from those that it returns.
_WORKING_MATRICES = 4
# Vectors go through the response this many at a time, which bounds the memory of its grids.
VECTORS_AT_ONCE = 32


class Layout:
    """Where each entry of a vector comes from. `kept` indexes the flattened (rows, stokes, 2), and `sigma` is in Jy."""

    def __init__(self, part: IndependentPart) -> None:
        self.part = part
        weight = np.repeat(part.weight.ravel(), 2)
        self.kept = np.flatnonzero(weight > 0)
        self.sigma: Floats = weight[self.kept] ** -0.5

    def to_vectors(self, visibilities: Complexes) -> Floats:
        """(count, rows, stokes) to (N, count)."""
        numbers = np.ascontiguousarray(visibilities, complex).view(float)
        return numbers.reshape(len(visibilities), self.part.size)[:, self.kept].T

    def to_visibilities(self, vectors: Floats) -> Complexes:
        """The reverse, with zeros for what is flagged."""
        numbers = np.zeros((vectors.shape[1], self.part.size))
        numbers[:, self.kept] = vectors.T
        return numbers.view(complex).reshape(-1, *self.part.weight.shape)


class Matrices:
    """The dense covariance, reordered and not whitened."""

    def __init__(self, layout: Layout, model: PowerModel) -> None:
        self.layout, self.model = layout, model

    def require_room(self, matrices: int) -> None:
        size = self.layout.part.size
        way_out = "Ask for operators (operator=True), or use fewer data or bands."
        require_memory(8.0 * (matrices + _WORKING_MATRICES) * size**2, f"whole matrices of {size:,} data", way_out)

    @cached_property
    def block(self) -> DenseBlock:
        (block,) = build_blocks(self.layout.part, self.model, split(self.layout.part, whole=True))
        return block

    def noise(self) -> Floats:
        return np.diag(self.layout.sigma**2)

    def signal(self, power: Floats) -> Floats:
        """S for a power, (emissions, spectra, segments)."""
        return self.block.assemble(self.block.terms_of(power))[self._entries] * self._sigma_products()

    def inverse(self, values: Floats | None) -> Floats:
        return self.block.weight(values)[self._entries] / self._sigma_products()

    def whitened_statistic(self, matrix: Floats) -> Floats:
        """The E of a statistic dᵀEd, as it acts on the whitened vectors of `block`."""
        white = np.zeros((self.layout.part.size, self.layout.part.size))
        white[self._entries] = matrix * self._sigma_products()
        return white

    def _sigma_products(self) -> Floats:
        return np.outer(self.layout.sigma, self.layout.sigma)

    @cached_property
    def _entries(self) -> tuple[Any, ...]:
        """The index that takes a matrix of `block` to the layout's order."""
        part = self.layout.part
        places = np.arange(part.size, dtype=float).view(complex).reshape(1, *part.weight.shape)
        in_block = np.argsort(self.block.take(places).ravel())[self.layout.kept]
        return np.ix_(in_block, in_block)


class Operators:
    """The matrix-free covariance, as scipy's linear operators."""

    def __init__(self, layout: Layout, model: PowerModel) -> None:
        self.layout, self.model = layout, model

    @cached_property
    def response(self) -> Operator:
        """The whitened response to the sky's modes, in double precision."""
        part = self.layout.part
        way_out = "Bin the data more coarsely (pixelizer.uv_cell, pixelizer.sky_cell), or use a smaller field."
        require_memory(2 * operator_bytes(part, self.model), f"operators on {part.size:,} data", way_out)
        return Operator(part, self.model, single=False)

    def to_columns(self, white: Floats) -> Complexes:
        """Whitened vectors in the form that `response` takes."""
        return self.response.columns(self.layout.to_visibilities(white))

    def from_columns(self, columns: Complexes) -> Floats:
        return self.layout.to_vectors(np.moveaxis(columns, -1, 0))

    def noise(self) -> Any:
        variance = self.layout.sigma[:, None] ** 2
        return self._symmetric(lambda vectors: variance * vectors)

    def signal(self, power: Floats) -> Any:
        """S for a power, (emissions, spectra, segments)."""
        response, sigma = self.response, self.layout.sigma[:, None]
        mode_covariance = response.modes.covariance(power, response.real)

        def apply(vectors: Floats) -> Floats:
            return sigma * self.from_columns(response.signal(mode_covariance, self.to_columns(sigma * vectors)))

        return self._symmetric(apply)

    def inverse(self, values: Floats | None) -> Any:
        layout, power = self.layout, self.model.power(values)
        solve = IterativeCovariance(layout.part, evolve(self.model, fiducial=power), power, SolverSettings()).inverse()

        def apply(vectors: Floats) -> Floats:
            # The solver may work in single precision, whose range is narrow.
            scale = np.abs(vectors / layout.sigma[:, None]).max(axis=0)
            scale[scale == 0] = 1
            return scale * layout.to_vectors(solve(layout.to_visibilities(vectors / scale)))

        return self._symmetric(apply)

    def _symmetric(self, apply: Callable[[Floats], Floats]) -> Any:
        from scipy.sparse.linalg import LinearOperator

        size = len(self.layout.kept)

        def times(vectors: Any) -> Any:
            columns = np.asarray(vectors).reshape(size, -1)
            if np.iscomplexobj(columns):
                return times(columns.real) + 1j * times(columns.imag)
            result = np.empty(columns.shape)
            for batch in batches(columns.shape[1], VECTORS_AT_ONCE):
                result[:, batch] = apply(columns[:, batch])
            return result

        return LinearOperator((size, size), matvec=times, rmatvec=times, matmat=times, rmatmat=times, dtype=float)
