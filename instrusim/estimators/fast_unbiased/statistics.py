"""What the fast unbiased estimator needs of one part of the data: q_a = ½ dᵀE_a d, its mean and its covariance.

The data d are whitened, with any templates projected out. E_a is the whitened derivative of the signal covariance,
B_a = ∂S/∂p_a, or in the diagonal form each visibility's own block of that. No inverse of C = 1 + S is needed:

    ⟨q_a⟩ = ½ tr(E_a C),    cov(q_a, q_b) = ½ tr(E_a C E_b C).

Mock fields are drawn with the matrix-free operator, however these traces are found.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.derivatives import BandDerivatives
from instrusim.covariance.matrix_free.operator import Operator, as_complex, as_real
from instrusim.covariance.matrix_free.probing import covariance_of_mean
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.estimators.fast_unbiased.diagonal import DiagonalWeights
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.threads import in_threads


@frozen(eq=False)
class Expectation:
    """The mean of one field's q: `bias`, plus `sensitivity` times the power that the parameters add.

    `sensitivity` is ½ tr(E ∂S/∂D), (parameters, emissions, spectra, segments). `bias`, (parameters,), is from the noise
    and the fixed power, and `bias_covariance` is its Monte Carlo covariance. Where the sensitivity comes from probes,
    `mixing_draws` holds ∂⟨q⟩/∂p of each.
    """

    sensitivity: Floats
    bias: Floats
    bias_covariance: Floats
    mixing_draws: Floats | None = None

    def monte_carlo_covariance(self, departure: Floats) -> Floats:
        """That of the mean of q, for a sky whose parameters exceed those of the bias's mocks by `departure`."""
        if self.mixing_draws is None:
            return self.bias_covariance
        return self.bias_covariance + covariance_of_mean(self.mixing_draws @ departure)


class Statistics(ABC):
    """Means and covariances are those of one field. A `power` is D_ℓ in µK², (emissions, spectra, segments)."""

    def __init__(self, part: IndependentPart, model: PowerModel, diagonal: bool, precision: float) -> None:
        self.part = part
        self.model = model
        self._precision = precision
        self._diagonal = DiagonalWeights(part, model) if diagonal else None

    def measure(self, data: Complexes) -> Floats:
        """q, (parameters,), summed over the fields of data (fields, rows, stokes) in Jy."""
        whitened = self.part.whiten(data)
        if self._diagonal:
            return self._diagonal.quadratic(np.moveaxis(whitened, 0, -1)).sum(axis=0)
        return self._measure(whitened)

    def expectation(self, seed: int) -> Expectation:
        """How the mean of q depends on the power."""
        # Projecting out templates couples the visibilities, and then the diagonal form has no shortcut.
        if self._diagonal and not len(self.part.template_basis):
            return self._exact_expectation(self._diagonal.sensitivity(), self._diagonal.noise_bias())
        return self._expectation(seed)

    def mocks(self, power: Floats, seed: int, count: int, *, purpose: str = "mocks", gaussian: bool = True) -> Floats:
        """q of simulated fields, (count, parameters). Draws that are not `gaussian` have only the right mean."""
        operator = self._operator
        root = operator.modes.covariance_root(power, operator.real)

        def measured(batch: slice) -> Floats:
            mocks = self._without_templates(operator.draw(root, seed, purpose, range(count)[batch], gaussian=gaussian))
            return self._diagonal.quadratic(mocks) if self._diagonal else self._quadratic(mocks)

        return np.concatenate(self._in_batches(measured, count, operator.batch_size, "Mock observations"))

    @abstractmethod
    def covariance(self, power: Floats, seed: int) -> Floats:
        """The covariance of q in closed form, ½ tr(E_a C E_b C)."""

    @abstractmethod
    def _measure(self, whitened: Complexes) -> Floats:
        """q of the full form, summed over the fields of (fields, rows, stokes)."""

    @abstractmethod
    def _expectation(self, seed: int) -> Expectation: ...

    def _exact_expectation(self, sensitivity: Floats, noise_bias: Floats) -> Expectation:
        bias = noise_bias + np.tensordot(sensitivity, self.model.fixed_power, 3)
        return Expectation(sensitivity, bias, np.zeros((len(bias), len(bias))))

    def _quadratic(self, columns: Complexes) -> Floats:
        """q of the full form, (columns, parameters), of data (rows, stokes, columns)."""
        modes = self._operator.adjoint(columns)
        return self._derivatives.products(modes, modes) / 2

    @cached_property
    def _operator(self) -> Operator:
        return Operator(self.part, self.model)

    @cached_property
    def _derivatives(self) -> BandDerivatives:
        return BandDerivatives(self._operator, self.model)

    @cached_property
    def _templates(self) -> Floats:
        return as_real(self._operator.columns(self.part.template_basis))

    def _without_templates(self, data: Complexes) -> Complexes:
        if not len(self.part.template_basis):
            return data
        amplitudes = self._templates.T @ as_real(data)
        return data - as_complex(self._templates @ amplitudes, data)

    def _in_batches(self, function: Callable[[slice], Floats], count: int, size: int, description: str) -> list[Floats]:
        slices = list(batches(count, size))
        self._derivatives  # noqa: B018 (made before the threads start)
        return list(track(in_threads(function, slices), description, len(slices)))
