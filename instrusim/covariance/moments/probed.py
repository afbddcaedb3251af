"""The moments of a statistic from random probes (Hutchinson's method).

For white noise z, and for mock fields x with the covariance C,

    ∂⟨q_p⟩/∂D = ½ ⟨(E_p z)ᵀ (∂S/∂D) z⟩,        ⟨q_p⟩ = ½ ⟨xᵀE_p x⟩,        cov(q_p, q_q) = ½ ⟨(E_p x)ᵀ C (E_q x)⟩.

The probes are made of random signs, which have less scatter than Gaussian draws with the same covariance.

No mock has a negative power. For such a power the last equation takes two vectors x and y in place of x, with
⟨x yᵀ⟩ = C. Both start as one mock of the nearest possible sky, whose modes have the covariance P − Δ. With a diagonal
scale s and random signs h, x then gains R s h, and y gains R Δ s⁻¹ h.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.operator import as_real, multiply, random_signs
from instrusim.covariance.matrix_free.probing import average_until_precise, covariance_of_mean
from instrusim.covariance.matrix_free.system import LinearSystem
from instrusim.covariance.moments.statistic import Mean, Moments, Probes, Sensitivity, Statistic
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.random_streams import stream
from instrusim.running.threads import in_threads
from instrusim.sky.spectrum import attainable

T = TypeVar("T")

# The scatter of a trace falls with the number of data in all its probes together, so that number is what is fixed.
_DATA_IN_COVARIANCE_PROBES = 1e6
_MIN_COVARIANCE_PROBES, _MAX_COVARIANCE_PROBES = 8, 1000


class ProbedMoments(Moments):
    """Unbiased estimates of the traces. `Mean` and `Sensitivity` carry their Monte Carlo scatter."""

    def __init__(self, statistic: Statistic, system: LinearSystem, probes: Probes) -> None:
        self._statistic = statistic
        self._form = statistic.as_operators(system)
        self._operator = system.operator
        self._model = system.model
        self._precision = probes.precision
        self._mocks = probes.per_field * system.part.fields

    def measure(self, white: Complexes) -> Floats:
        def of_batch(numbers: range) -> Floats:
            return self._form.measure(self._operator.columns(white[numbers.start : numbers.stop]))

        return np.concatenate(list(self._mapped(of_batch, range(len(white)), self._operator.batch_size)))

    def apply(self, white: Complexes) -> list[Complexes]:
        def of_batch(numbers: range) -> list[Complexes]:
            return self._form.apply(self._operator.columns(white[numbers.start : numbers.stop]))

        products = np.concatenate(list(self._mapped(of_batch, range(len(white)), self._form.probes_at_once)))
        return list(np.moveaxis(products, -1, 0))

    def mean(self, power: Floats, seed: int) -> Mean:
        if (known := self._closed_form) is not None:
            value = known[1] + np.tensordot(known[0], power, 3)
            return Mean(value, np.zeros((len(value), len(value))))
        root = self._operator.modes.covariance_root(power, self._operator.real)

        def of_batch(numbers: range) -> Floats:
            return self._form.measure(self._draw(root, seed, "mean", numbers))

        mocks = np.concatenate(self._in_batches(of_batch, range(self._mocks), self._operator.batch_size, "Mock fields"))
        return Mean(mocks.mean(axis=0), covariance_of_mean(mocks))

    def sensitivity(self, seed: int) -> Sensitivity:
        if (known := self._closed_form) is not None:
            return Sensitivity(known[0])
        if self._precision is None:
            summed, mixing_draws = self._probe_sensitivity(seed, range(self._mocks))
            return Sensitivity(summed / self._mocks, mixing_draws)
        found = average_until_precise(lambda numbers: self._probe_sensitivity(seed, numbers), self._precision)
        return Sensitivity(found.sensitivity, found.draws)

    def covariance(self, power: Floats, seed: int) -> Floats:
        operator, form = self._operator, self._form
        possible = attainable(power)
        root = operator.modes.covariance_root(possible, operator.real)
        mode_covariance = operator.modes.covariance(power, operator.real)
        excess = operator.modes.covariance(power - possible, operator.real)

        def of_batch(numbers: range) -> Floats:
            mocks = self._draw(root, seed, "covariance", numbers)
            if excess.nnz:
                to_left, to_right = self._excess_probes(excess, seed, numbers)
                left, right = form.apply(mocks + to_left), form.apply(mocks + to_right)
            else:
                left = right = form.apply(mocks)
            total = np.zeros((len(self._model), len(self._model)))
            for first, second in zip(left, right, strict=True):
                times_covariance = second + operator.signal(mode_covariance, second)
                total += as_real(first).T.astype(float) @ as_real(times_covariance) / 2
            return total

        wanted = min(_DATA_IN_COVARIANCE_PROBES / operator.part.size, self._mocks)
        count = int(np.clip(wanted, _MIN_COVARIANCE_PROBES, _MAX_COVARIANCE_PROBES))
        total = np.sum(self._in_batches(of_batch, range(count), form.probes_at_once, "Covariance"), axis=0)
        return (total + total.T) / (2 * count)

    @cached_property
    def _closed_form(self) -> tuple[Floats, Floats] | None:
        return self._statistic.closed_form()

    def _probe_sensitivity(self, seed: int, numbers: range) -> tuple[Floats, Floats]:
        """The sensitivity summed over these probes, and each one's ∂⟨q⟩/∂θ."""
        operator, model = self._operator, self._model
        no_signal = operator.modes.covariance_root(np.zeros_like(model.fiducial), operator.real)

        def of_batch(own: range) -> tuple[Floats, Floats]:
            noise = self._draw(no_signal, seed, "response", own)
            noise_modes = operator.adjoint(noise)
            summed = np.zeros((len(model), *model.fiducial.shape))
            mixing = np.empty((len(own), len(model), len(model)))
            for index, weighted in enumerate(self._form.apply(noise)):
                for_each_parameter = np.repeat(noise_modes[..., index, None], len(model), axis=-1)
                sensitivity = operator.modes.segment_products(operator.adjoint(weighted), for_each_parameter) / 2
                summed += sensitivity
                mixing[index] = model.onto_parameters(sensitivity)
            return summed, mixing

        found = self._in_batches(of_batch, numbers, self._form.probes_at_once, "Window functions")
        return np.sum([summed for summed, _ in found], axis=0), np.concatenate([mixing for _, mixing in found])

    def _excess_probes(self, excess: sparse.csr_array, seed: int, numbers: range) -> tuple[Complexes, Complexes]:
        """R s h and R Δ s⁻¹ h."""
        operator = self._operator
        scale = np.sqrt(abs(excess).sum(axis=1))[:, None]
        signs = np.array([random_signs(stream(seed, number, "excess"), 2 * len(scale)) for number in numbers])
        probes = signs.astype(operator.real).view(operator.complex).T
        shape = (len(operator.modes), -1, len(numbers))
        left = (probes * scale).reshape(shape)
        right = multiply(excess, probes / np.where(scale > 0, scale, 1)).reshape(shape)
        return operator.project(operator.forward(left)), operator.project(operator.forward(right))

    def _draw(self, root: sparse.csr_array, seed: int, purpose: str, numbers: range) -> Complexes:
        return self._operator.project(self._operator.draw(root, seed, purpose, numbers))

    def _in_batches(self, function: Callable[[range], T], numbers: range, size: int, description: str) -> list[T]:
        return list(track(self._mapped(function, numbers, size), description, math.ceil(len(numbers) / size)))

    def _mapped(self, function: Callable[[range], T], numbers: range, size: int) -> Iterator[T]:
        ranges = [numbers[batch] for batch in batches(len(numbers), size)]
        return in_threads(function, ranges) if self._form.is_thread_safe else map(function, ranges)
