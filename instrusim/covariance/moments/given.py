"""Statistics whose E_p a user has given, as matrices or operators on real vectors in Jy. Plugin estimators use them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.matrix_free.operator import as_real
from instrusim.covariance.matrix_free.system import LinearSystem
from instrusim.covariance.moments.statistic import MatrixForm, OperatorForm, Statistic
from instrusim.covariance.real_vectors import RealVectors
from instrusim.running.random_streams import stream

# For each parameter: its derivative, E as given and as projected, EC, and the copy that contracting EC makes.
MATRICES_PER_PARAMETER = 5
# An E that holds iterative solves is symmetric to about 10⁻³. One that lacks its transpose is out by order 1.
_ASYMMETRY_ALLOWED = 0.05
_PROBES_OF_SYMMETRY = 4


@frozen(eq=False)
class GivenStatistic(Statistic):
    """`given` has one E for each parameter. As matrices they must be arrays, and one block must hold all the data."""

    vectors: RealVectors
    given: Sequence[Any]

    def as_matrices(self, block: DenseBlock) -> MatrixForm:
        return _Matrices(self, block)

    def as_operators(self, system: LinearSystem) -> OperatorForm:
        return _Operators(self, system)


class _Matrices(MatrixForm):
    def __init__(self, statistic: GivenStatistic, block: DenseBlock) -> None:
        super().__init__(block)
        places = statistic.vectors.places_in(block)
        sigma = statistic.vectors.sigma
        self._matrices = np.zeros((len(statistic.given), len(block.root), len(block.root)))
        for white, given in zip(self._matrices, statistic.given, strict=True):
            white[places] = np.asarray(given) * sigma * sigma[:, None]
            white[:] = block.projected((white + white.T) / 2)

    def matrix(self, parameter: int) -> Floats:
        return self._matrices[parameter].copy()

    def measure(self, vectors: Floats) -> Floats:
        return (self._matrices @ vectors * vectors).sum(axis=1).T / 2

    def covariance(self, power: Floats) -> Floats:
        times_covariance = self._matrices @ self.block.total(power)
        return np.tensordot(times_covariance, times_covariance, ((1, 2), (2, 1))) / 2


class _Operators(OperatorForm):
    probes_at_once = 32
    is_thread_safe = False

    def __init__(self, statistic: GivenStatistic, system: LinearSystem) -> None:
        self._vectors = statistic.vectors
        self._given = statistic.given
        self._operator = system.operator
        self._require_symmetry()

    def apply(self, columns: Complexes) -> list[Complexes]:
        products = np.stack([self._times(each, columns) for each in self._given], axis=-1)
        return list(np.ascontiguousarray(np.moveaxis(products, 2, 0)))

    def measure(self, columns: Complexes) -> Floats:
        real = as_real(columns)
        return np.transpose([(as_real(self._times(each, columns)) * real).sum(axis=0) for each in self._given]) / 2

    def _times(self, given: Any, columns: Complexes) -> Complexes:
        """One E, whitened, applied to each column."""
        sigma = self._vectors.sigma[:, None]
        in_jansky = sigma * self._vectors.to_vectors(np.moveaxis(columns, -1, 0))
        white = self._vectors.to_visibilities(sigma * np.asarray(given @ in_jansky))
        return self._operator.project(self._operator.columns(white))

    def _require_symmetry(self) -> None:
        signs = stream(0, 0, "symmetry").choice([-1.0, 1.0], (len(self._vectors.kept), _PROBES_OF_SYMMETRY))
        probes = self._operator.project(self._operator.columns(self._vectors.to_visibilities(signs)))
        for index, given in enumerate(self._given):
            between_probes = as_real(probes).T @ as_real(self._times(given, probes))
            np.fill_diagonal(between_probes, 0)
            asymmetry = np.linalg.norm(between_probes - between_probes.T)
            if not asymmetry <= _ASYMMETRY_ALLOWED * np.linalg.norm(between_probes):
                raise InputError(
                    f"must give finite, symmetric operators, and number {index} is not one. Use (E + E.T) / 2.",
                    "statistics",
                )
