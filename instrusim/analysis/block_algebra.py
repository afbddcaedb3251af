"""The covariance of a `DataBlock`, and the moments of a user's statistics: on real vectors in Jy, in either form."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.covariance.data_basis import data_blocks
from instrusim.covariance.interface import LinearMap
from instrusim.covariance.iterative import IterativeCovariance, SolverSettings
from instrusim.covariance.matrices import MatrixCovariance
from instrusim.covariance.matrix_free.sizes import matrix_free_bytes
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.moments.given import MATRICES_PER_PARAMETER, GivenStatistic
from instrusim.covariance.moments.statistic import Moments, Probes
from instrusim.covariance.real_vectors import RealVectors
from instrusim.running.memory import require_memory

# A dense calculation holds about this many N × N matrices apart from those that it returns.
_WORKING_MATRICES = 4


class BlockAlgebra:
    """Each method gives a numpy matrix, or with `operator` a scipy linear operator."""

    def __init__(self, part: IndependentPart, model: PowerModel) -> None:
        self.part = part
        self.model = model
        self.vectors = RealVectors(part)
        self._sigma = self.vectors.sigma

    def require_room(self, matrices: int) -> None:
        """Refuse this many matrices if they would not fit."""
        size = self.part.size
        way_out = "Ask for operators (operator=True), or use fewer data or bands."
        if self.part.on_sphere:
            way_out += ' The flat-sky approximation, analysis.geometry = "flat", cuts a wide field into smaller blocks.'
        require_memory(8.0 * (matrices + _WORKING_MATRICES) * size**2, f"whole matrices of {size:,} data", way_out)

    def noise(self, *, operator: bool) -> Any:
        if operator:
            return self._as_operator(lambda white: white, self._sigma)
        self.require_room(1)
        return np.diag(self._sigma**2)

    def signal(self, power: Floats, *, operator: bool) -> Any:
        if operator:
            return self._as_operator(self._operators.signal(power), self._sigma)
        self.require_room(1)
        (block,) = self._matrices.blocks
        return block.signal(power)[self.vectors.places_in(block)] * np.outer(self._sigma, self._sigma)

    def inverse(self, power: Floats, *, operator: bool) -> Any:
        if operator:
            # The preconditioner is made for this power.
            covariance = IterativeCovariance(self.part, self.model, power, SolverSettings())
            return self._as_operator(covariance.inverse(power), 1 / self._sigma)
        self.require_room(1)
        (block,) = self._matrices.blocks
        return block.weight(power)[self.vectors.places_in(block)] / np.outer(self._sigma, self._sigma)

    def moments(self, statistics: Sequence[Any], draws: int) -> Moments:
        """The moments of the statistics ½ dᵀEd: exact for matrices, and otherwise from `draws` probes a field."""
        count, shape = len(self.model), (len(self._sigma), len(self._sigma))
        shapes = [getattr(each, "shape", None) for each in statistics]
        if shapes != [shape] * count:
            raise InputError(
                f"must give {count} matrices or operators of the shape {shape}, one for each of parameter_names. "
                f"It gave {len(shapes)}, of the shapes {list(dict.fromkeys(shapes))[:3]}.",
                "statistics",
            )
        if any(np.iscomplexobj(each) for each in statistics):
            raise InputError("must be real, as the data vectors are, but some are complex.", "statistics")
        statistic = GivenStatistic(self.vectors, statistics)
        if not all(isinstance(each, np.ndarray) for each in statistics):
            return self._operators.moments(statistic, Probes(per_field=draws))
        if not all(np.isfinite(each).all() for each in statistics):
            raise InputError("must give finite matrices, but some hold NaN or infinity.", "statistics")
        self.require_room(MATRICES_PER_PARAMETER * count)
        return self._matrices.moments(statistic, Probes(per_field=draws))

    @cached_property
    def _matrices(self) -> MatrixCovariance:
        return MatrixCovariance(self.part, self.model, data_blocks(self.part, self.model, whole=True), "dense")

    @cached_property
    def _operators(self) -> IterativeCovariance:
        way_out = "Bin the data more coarsely (pixelizer.uv_cell, pixelizer.sky_cell), or use a smaller field."
        needed = 2 * matrix_free_bytes([self.part], self.model)
        require_memory(needed, f"operators on {self.part.size:,} data", way_out)
        return IterativeCovariance(self.part, self.model, self.model.fiducial, SolverSettings(), double=True)

    def _as_operator(self, on_white: LinearMap, scale: Floats) -> Any:
        """diag(scale) · on_white · diag(scale)."""

        def apply(columns: Floats) -> Floats:
            white = self.vectors.to_visibilities(scale[:, None] * columns)
            return scale[:, None] * self.vectors.to_vectors(on_white(white))

        return _symmetric_operator(apply, len(scale))


def _symmetric_operator(apply: Callable[[Floats], Floats], size: int) -> Any:
    from scipy.sparse.linalg import LinearOperator

    def times(vectors: Any) -> Any:
        columns = np.asarray(vectors).reshape(size, -1)
        if np.iscomplexobj(columns):
            return apply(columns.real) + 1j * apply(columns.imag)
        return apply(columns)

    return LinearOperator((size, size), matvec=times, rmatvec=times, matmat=times, rmatmat=times, dtype=float)
