"""What a quadratic statistic gives to a back end, and the moments that the back end gives in return."""

from abc import ABC, abstractmethod

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.matrix_free.system import LinearSystem


class MatrixForm(ABC):
    """The E_p of a statistic on one block. Vectors are whitened and free of templates, (N, count)."""

    def __init__(self, block: DenseBlock) -> None:
        self.block = block

    @abstractmethod
    def matrix(self, parameter: int) -> Floats:
        """E_p, (N, N), as a new array."""

    @abstractmethod
    def measure(self, vectors: Floats) -> Floats:
        """q of each vector, (count, parameters)."""

    @abstractmethod
    def covariance(self, power: Floats) -> Floats:
        """½ tr(E_p C E_q C) for a sky with this power."""

    def mean(self, power: Floats) -> Floats | None:
        """½ tr(E_p C), if that can be had for less than the sensitivity costs."""
        return None


def signal_precision(block: DenseBlock) -> type:
    """Unlike C⁻¹, C brings no cancellation. So single precision is enough, unless templates are taken out of it."""
    return np.float32 if block.template_basis is None else float


class OperatorForm(ABC):
    """The E_p of a statistic as operators. Columns are whitened and free of templates, (rows, stokes, count).

    Attributes
    ----------
    probes_at_once
        How many columns `apply` is best given together.
    is_thread_safe
        Whether the methods may be called from several threads at once.
    """

    probes_at_once = 1
    is_thread_safe = True

    @abstractmethod
    def apply(self, columns: Complexes) -> list[Complexes]:
        """For each column x, every E_p x: (rows, stokes, parameters)."""

    @abstractmethod
    def measure(self, columns: Complexes) -> Floats:
        """q of each column, (count, parameters)."""


class Statistic(ABC):
    """The statistics q_p = ½ dᵀE_p d of one part of the data, one for each parameter of its model."""

    @property
    def weighting(self) -> Floats | None:
        """The power whose C⁻¹ weights the data before anything else is done to them, if there is one."""
        return None

    @abstractmethod
    def as_matrices(self, block: DenseBlock) -> MatrixForm:
        """For a back end with explicit matrices."""

    @abstractmethod
    def as_operators(self, system: LinearSystem) -> OperatorForm:
        """For a back end without them."""

    def closed_form(self) -> tuple[Floats, Floats] | None:
        """½ tr(E ∂S/∂D) and ½ tr E, if the statistic can find them exactly at little cost."""
        return None


@frozen(kw_only=True)
class Probes:
    """How many random probes a back end may use for traces that it cannot take exactly.

    Parameters
    ----------
    per_field
        The mock fields behind the mean, for each real field. They add 1/this to the variance of the band powers.
    precision
        If given, probes of the sensitivity are added until it is known to about twice this fraction. Otherwise there
        are as many as for the mean.
    """

    per_field: int
    precision: float | None = None


@frozen(eq=False)
class Mean:
    """The mean `value` of one field's q, (parameters,), and the Monte Carlo `covariance` of that value."""

    value: Floats
    covariance: Floats


@frozen(eq=False)
class Sensitivity:
    """∂⟨q⟩/∂D of one field, (parameters, emissions, spectra, segments).

    If it comes from probes, `mixing_draws` holds each one's ∂⟨q⟩/∂θ, (probes, parameters, parameters).
    """

    value: Floats
    mixing_draws: Floats | None = None


class Moments(ABC):
    """The moments of one field's q. A `power` is D_ℓ in µK², (emissions, spectra, segments). Seeds key any probes."""

    @abstractmethod
    def measure(self, white: Complexes) -> Floats:
        """q of each field, (fields, parameters), from data as `IndependentPart.whiten` gives them."""

    @abstractmethod
    def apply(self, white: Complexes) -> list[Complexes]:
        """For each parameter, E_p applied to such data."""

    @abstractmethod
    def mean(self, power: Floats, seed: int) -> Mean:
        """⟨q⟩ for a sky with this power."""

    @abstractmethod
    def sensitivity(self, seed: int) -> Sensitivity:
        """∂⟨q⟩/∂D, which does not depend on the power."""

    @abstractmethod
    def covariance(self, power: Floats, seed: int) -> Floats:
        """The covariance of q, (parameters, parameters). The power need not be one that a sky can have."""
