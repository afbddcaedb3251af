"""The fast estimator's statistics for a large survey, with Hutchinson traces. None of them needs a solve.

- The sensitivity ½ tr(E_a ∂S/∂D) is the mean of ½ (E_a z)ᵀ (∂S/∂D) z over probes z of white noise.
- The covariance ½ tr(E_a C E_b C) is the mean of ½ (E_a x)ᵀ C (E_b x) over probes x with the covariance C.
- The bias is the mean q of mocks near the true power, less what the sensitivity says that their bands add. The
  sensitivity's own scatter then acts only on the difference between the mocks' power and the truth. The errors
  include it, since with a wrong fiducial spectrum it can carry much of TT into EE.
"""

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.operator import as_real
from instrusim.covariance.matrix_free.probing import average_until_precise, covariance_of_mean
from instrusim.estimators.fast_unbiased.statistics import Expectation, Statistics
from instrusim.sky.spectrum import attainable

# Mocks for the bias. They add 1/this to the variance of the band powers.
_DRAWS_PER_FIELD = 256
# The scatter of a trace falls with the number of data in all its probes together, so that is what is fixed.
_DATA_IN_COVARIANCE_PROBES = 1e6
_MIN_COVARIANCE_PROBES, _MAX_COVARIANCE_PROBES = 8, 1000


class MatrixFreeStatistics(Statistics):
    """Traces from random probes, which the seeds key."""

    def covariance(self, power: Floats, seed: int) -> Floats:
        operator = self._operator
        root = operator.modes.covariance_root(power, operator.real)
        mode_covariance = operator.modes.covariance(power, operator.real)

        def of_one_probe(batch: slice) -> Floats:
            probe = self._without_templates(operator.draw(root, seed, "covariance", [batch.start]))
            weighted = self._apply_weights(probe)  # E x
            times_covariance = weighted + operator.signal(mode_covariance, weighted)  # C E x
            return as_real(weighted).T.astype(float) @ as_real(times_covariance) / 2

        count = np.clip(_DATA_IN_COVARIANCE_PROBES / self.part.size, _MIN_COVARIANCE_PROBES, _MAX_COVARIANCE_PROBES)
        return np.mean(self._in_batches(of_one_probe, int(count), 1, "Covariance"), axis=0)

    def _measure(self, whitened: Complexes) -> Floats:
        return self._quadratic(self._operator.columns(whitened)).sum(axis=0)

    def _expectation(self, seed: int) -> Expectation:
        model = self.model
        information = average_until_precise(lambda numbers: self._probe_sensitivity(seed, numbers), self._precision)
        reference = attainable(model.power(model.start))
        mocks = self.mocks(reference, seed, _DRAWS_PER_FIELD * self.part.fields, purpose="mean", gaussian=False)
        bias = mocks.mean(axis=0) + np.tensordot(information.sensitivity, model.fixed_power - reference, 3)
        return Expectation(information.sensitivity, bias, covariance_of_mean(mocks), information.draws)

    def _probe_sensitivity(self, seed: int, numbers: range) -> tuple[Floats, Floats]:
        """The sensitivity summed over these probes, and each one's ½ tr(E_a B_b)."""
        operator = self._operator
        no_signal = operator.modes.covariance_root(np.zeros_like(self.model.fixed_power), operator.real)

        def of_one_probe(batch: slice) -> Floats:
            probe = self._without_templates(operator.draw(no_signal, seed, "response", numbers[batch]))
            weighted_modes = operator.adjoint(self._apply_weights(probe))
            for_each_band = np.repeat(operator.adjoint(probe), weighted_modes.shape[-1], axis=-1)
            return operator.modes.segment_products(weighted_modes, for_each_band) / 2

        sensitivities = np.stack(self._in_batches(of_one_probe, len(numbers), 1, "Window functions"))
        return sensitivities.sum(axis=0), self.model.onto_parameters(sensitivities)

    def _apply_weights(self, probe: Complexes) -> Complexes:
        """Every parameter's E applied to one probe: (rows, stokes, 1) to (rows, stokes, parameters)."""
        parameters = np.arange(len(self.model))
        if self._diagonal:
            columns = [np.einsum("rab,rb->ra", self._diagonal.whitened(each), probe[..., 0]) for each in parameters]
            return self._without_templates(np.stack(columns, axis=-1).astype(probe.dtype))
        in_bands = self._derivatives.apply(self._operator.adjoint(probe), np.zeros_like(parameters), parameters)
        return self._without_templates(self._operator.forward(in_bands))
