"""The power of weighted data in each band: E_p = Aᵀ B_p A, with B_p = ∂S/∂θ_p and A = (signs) × (weighting).

| Statistic          | Weighting               | Signs                          |
|--------------------|-------------------------|--------------------------------|
| Maximum likelihood | W = C⁻¹                 | None                           |
| Fast estimator     | The inverse noise       | None                           |
| Null test          | W = C⁻¹                 | +1 and −1 on the two halves    |

The covariance ½ tr(B_p M B_q M), with M = A C Aᵀ, has the form of a Fisher matrix and is found as one.
"""

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.dense.signal_matrix import SignalMatrix
from instrusim.covariance.matrix_free.operator import scaled
from instrusim.covariance.matrix_free.system import LinearSystem
from instrusim.covariance.model import IndependentPart
from instrusim.covariance.moments.statistic import MatrixForm, OperatorForm, Statistic, signal_precision

# The solves of this many probes, for all their parameters, are enough to fill the threads.
_PROBES_SOLVED_AT_ONCE = 8
# The products B_p M of all the parameters are held together only if they take less than this.
_PRODUCTS_BYTES = 4e8


@frozen(eq=False)
class BandStatistic(Statistic):
    """`power` is the one whose C⁻¹ weights the data, or None for the inverse noise.

    `signs` has one for each row of the data. With signs, matrices must hold all the data in one block.
    """

    part: IndependentPart
    power: Floats | None = None
    signs: Floats | None = None

    @property
    def weighting(self) -> Floats | None:
        return self.power

    def as_matrices(self, block: DenseBlock) -> MatrixForm:
        if self.weighting is None and self.signs is None:
            return _NoiseWeightedMatrices(block)
        weight = block.weight(np.zeros_like(block.model.fiducial) if self.weighting is None else self.weighting)
        if self.signs is not None:
            row = block.entries(self.part) // (2 * len(self.part.stokes))
            weight *= self.signs[row, None]
        return _WeightedMatrices(block, weight)

    def as_operators(self, system: LinearSystem) -> OperatorForm:
        return _Operators(self, system)


class _NoiseWeightedMatrices(MatrixForm):
    """A only projects the templates out. Nothing costs more than N² but the covariance."""

    def matrix(self, parameter: int) -> Floats:
        block = self.block
        return block.projected(block.assemble([_derivative(block, parameter)]))

    def measure(self, vectors: Floats) -> Floats:
        return self.block.band_products(vectors * self.block.root[:, None]) / 2

    def covariance(self, power: Floats) -> Floats:
        block = self.block
        total = block.total(power, signal_precision(block))
        # Without a signal this is a Fisher matrix, whose inverse is needed. That takes double precision.
        return _pair_traces(block, block.projected(total), np.float32 if power.any() else float)


class _WeightedMatrices(MatrixForm):
    """`weight` is A, (N, N), for whitened data."""

    def __init__(self, block: DenseBlock, weight: Floats) -> None:
        super().__init__(block)
        self._weight = weight

    def matrix(self, parameter: int) -> Floats:
        block = self.block
        unwhitened = self._weight * block.root[:, None]
        return block.derivatives[parameter].sandwich(unwhitened, block.elements).astype(float, copy=False)

    def measure(self, vectors: Floats) -> Floats:
        return self.block.band_products(self._weight @ vectors * self.block.root[:, None]) / 2

    def covariance(self, power: Floats) -> Floats:
        return _pair_traces(self.block, self._weighted_covariance(power), self.block.precision or float)

    def mean(self, power: Floats) -> Floats:
        block = self.block
        middle = block.scaled(self._weighted_covariance(power))
        return np.array([each.trace_with(middle, block.elements) for each in block.derivatives]) / 2

    def _weighted_covariance(self, power: Floats) -> Floats:
        """M = A C Aᵀ."""
        if not power.any():
            return self._weight @ self._weight.T
        return self._weight @ self.block.total(power) @ self._weight.T


def _derivative(block: DenseBlock, parameter: int) -> SignalMatrix:
    return block.derivatives[parameter] if block.keeps_derivatives else block.derivative(parameter)


def _pair_traces(block: DenseBlock, white: Floats, dtype: type) -> Floats:
    """½ tr(B_p M B_q M), in the precision `dtype`, for a whitened M that is overwritten."""
    scale = np.abs(block.scaled(white)).max()  # keeps products within the range of single precision
    middle: Floats = (white / scale).astype(dtype, copy=False)
    if block.keeps_derivatives and len(block.model) * block.elements**2 * middle.itemsize < _PRODUCTS_BYTES:
        return block.pair_traces(middle) * scale**2

    def weighted_derivative(parameter: int) -> Floats:
        return _derivative(block, parameter).sandwich(middle, block.elements)  # M B M

    return block.model.onto_parameters(block.sensitivity(weighted_derivative, dtype)) * scale**2


class _Operators(OperatorForm):
    def __init__(self, statistic: BandStatistic, system: LinearSystem) -> None:
        self._operator = operator = system.operator
        self._derivatives = system.derivatives
        self._parameters = np.arange(len(system.model))
        self._signs = None if statistic.signs is None else statistic.signs[:, None, None].astype(operator.real)
        self._weighted = operator.project
        if statistic.weighting is not None:
            self._weighted = system.inverse(statistic.weighting)  # type: ignore[assignment]
            self.probes_at_once = _PROBES_SOLVED_AT_ONCE
            self.is_thread_safe = False  # The solves have threads of their own.

    def apply(self, columns: Complexes) -> list[Complexes]:
        modes = self._weighted_modes(columns)
        products = []
        for column in range(columns.shape[-1]):
            in_bands = self._derivatives.apply(modes, np.full_like(self._parameters, column), self._parameters)
            products.append(self._signed(self._operator.forward(in_bands)))
        weighted = self._weighted(np.concatenate(products, axis=-1))
        return np.split(weighted, len(products), axis=-1)

    def measure(self, columns: Complexes) -> Floats:
        modes = self._weighted_modes(columns)
        return self._derivatives.products(modes, modes) / 2

    def _weighted_modes(self, columns: Complexes) -> Complexes:
        """Rᵀ A x."""
        return self._operator.adjoint(self._signed(self._weighted(columns)))

    def _signed(self, columns: Complexes) -> Complexes:
        return columns if self._signs is None else scaled(columns, self._signs)
