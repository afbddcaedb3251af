"""Quadratic statistics q_p = ½ dᵀE_p d whose E are only operators, with Hutchinson estimates of the traces.

For random signs z, of covariance 1, and simulated fields x, of the fiducial covariance C,

    ∂⟨q_p⟩/∂D = ½ ⟨(E_p z)ᵀ (∂S/∂D) z⟩,     ⟨q_p⟩ = ½ ⟨xᵀE_p x⟩,     cov(q_p, q_q) = ½ ⟨(E_p x)ᵀ C (E_q x)⟩.

The mean is found at the fiducial power, so that the scatter of the first trace acts only on the sky's difference from
it. Both scatters are added to the covariance. Vectors are whitened here, and the templates are projected out on both
sides of E.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.probing import covariance_of_mean
from instrusim.covariance.real_vectors import VECTORS_AT_ONCE, Operators
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.random_streams import stream

# An E that holds iterative solves is symmetric to about 10⁻³. One that lacks its transpose is out by order 1.
_ASYMMETRY_ALLOWED = 0.05
_PROBES_OF_SYMMETRY = 4


class ProbedStatistics:
    """Of one field: q's `sensitivity`, its mean `bias` where all parameters are zero, and its `covariance`.

    `draws` probes are made for each field, from the random stream that `seed` and `name` choose.
    """

    def __init__(self, operators: Operators, statistics: Sequence[Any], draws: int, seed: int, name: str) -> None:
        self._operators, self._statistics = operators, statistics
        self._layout = layout = operators.layout
        self._templates = layout.to_vectors(layout.part.template_basis)
        self._count = count = draws * layout.part.fields
        self._seed, self._name = seed, name
        model, response = operators.model, operators.response
        random = stream(seed, 0, f"signs of {name}")
        self._require_symmetry(random.choice([-1.0, 1.0], (len(layout.kept), _PROBES_OF_SYMMETRY)))

        self.sensitivity = np.zeros((len(model), *model.fiducial.shape))
        self._mixing_draws = np.empty((count, len(model), len(model)))  # each probe's ∂⟨q⟩/∂θ
        for batch in track(list(batches(count, VECTORS_AT_ONCE)), "Monte Carlo windows"):
            signs = random.choice([-1.0, 1.0], (len(layout.kept), batch.stop - batch.start))
            modes_of_signs = response.adjoint(operators.to_columns(signs))
            for parameter, product in enumerate(self._apply(signs)):
                modes = response.adjoint(operators.to_columns(product))
                of_probes = response.modes.segment_products(modes, modes_of_signs) / 2
                self.sensitivity[parameter] += of_probes.sum(axis=0) / count
                self._mixing_draws[batch, parameter] = model.onto_parameters(of_probes)

        simulated_q, covariance = self._simulated(model.fiducial)
        self.bias = simulated_q.mean(axis=0) + np.tensordot(self.sensitivity, model.fixed_power - model.fiducial, 3)
        # The error of the mean is the same in all the fields, so in their sum it grows as fields².
        self._bias_covariance = layout.part.fields * covariance_of_mean(simulated_q)
        self.covariance = covariance + self._bias_covariance

    def covariance_at(self, power: Floats, departure: Floats) -> Floats:
        """The covariance of q for another power, whose parameters exceed the fiducial ones by `departure`."""
        from_sensitivity = self._layout.part.fields * covariance_of_mean(self._mixing_draws @ departure)
        return self._simulated(power)[1] + self._bias_covariance + from_sensitivity

    def _simulated(self, power: Floats) -> tuple[Floats, Floats]:
        """q of fields that are simulated with this power, (probes, parameters), and the covariance of q."""
        operators, response, count = self._operators, self._operators.response, self._count
        mode_root = response.modes.covariance_root(power, response.real)
        mode_covariance = response.modes.covariance(power, response.real)
        simulated_q = np.empty((count, len(self._statistics)))
        covariance = np.zeros((len(self._statistics), len(self._statistics)))
        for batch in track(list(batches(count, VECTORS_AT_ONCE)), "Monte Carlo traces"):
            drawn = response.draw(mode_root, self._seed, f"fields of {self._name}", range(count)[batch])
            simulated = operators.from_columns(drawn)
            products = self._apply(simulated)
            simulated_q[batch] = (products * simulated).sum(axis=1).T / 2
            for row, product in zip(covariance, products, strict=True):
                signal = operators.from_columns(response.signal(mode_covariance, operators.to_columns(product)))
                row += np.tensordot(products, product + signal, 2) / (2 * count)
        return simulated_q, covariance

    def measure(self, data: Complexes) -> Floats:
        """q, summed over the fields of (fields, rows, stokes)."""
        white = self._layout.to_vectors(self._layout.part.whiten(data))
        each_batch = (white[:, batch] for batch in batches(len(data), VECTORS_AT_ONCE))
        return np.sum([np.tensordot(self._apply(vectors), vectors, 2) for vectors in each_batch], axis=0) / 2

    def _apply(self, white: Floats) -> Floats:
        """Every E times the vectors: (parameters, N, vectors)."""
        sigma = self._layout.sigma[:, None]
        in_jansky = sigma * self._projected(white)
        return np.array([self._projected(sigma * np.asarray(each @ in_jansky)) for each in self._statistics])

    def _projected(self, white: Floats) -> Floats:
        return white - self._templates @ (self._templates.T @ white)

    def _require_symmetry(self, probes: Floats) -> None:
        for index, between_probes in enumerate(probes.T @ self._apply(probes)):
            np.fill_diagonal(between_probes, 0)
            asymmetry = np.linalg.norm(between_probes - between_probes.T)
            if not asymmetry <= _ASYMMETRY_ALLOWED * np.linalg.norm(between_probes):
                raise InputError(
                    f"must give finite, symmetric operators, and number {index} is not one. Use (E + E.T) / 2.",
                    "statistics",
                )
