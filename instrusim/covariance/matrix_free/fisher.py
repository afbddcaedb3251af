"""The Fisher matrix of a large survey, and its window functions, from random probes.

One field's Fisher matrix is a trace, and so by Hutchinson's method (see `system`) it is a mean over probes x and their
duals u = C₀⁻¹x:

    F_ab = ½ tr(W B_a W B_b) = ⟨ ½ (W B_a u)ᵀ B_b (W x) ⟩.

For each probe:

1. Draw x, a simulated field with the reference covariance C₀.
2. Solve for u and for Wx by conjugate gradients. In a forecast C is usually C₀, and the two are the same.
3. For each parameter a, make B_a u = R (∂P/∂p_a) Rᵀu: grid u onto the sky's modes, keep those of the band, and
   observe them again. Solve for W B_a u.
4. Grid W B_a u and Wx onto the modes. Their cross power, summed over the modes of band b, is F_ab.

So a probe costs one solve for each parameter and at most two more, and each solve gives a whole row of F. Summing the
same cross power over narrow segments of ℓ, in place of bands, gives the *sensitivity* ½ tr(W B_a W ∂S/∂D_ℓ) at no
further cost. F⁻¹ times the sensitivity is the window functions.

Probes are added until the errors are known to the precision asked for (see `probing`). Fields that were observed alike
have the same F, so the survey's is the sum, over its independent parts, of F times the number of fields.
"""

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.interface import Information
from instrusim.covariance.matrix_free.probing import average_until_precise
from instrusim.covariance.matrix_free.system import SkyModel, Solver
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.threads import in_threads

# The relative residual of the solves of step 3, which are nearly all the work. It can be loose: a Fisher matrix is a
# quadratic form, whose error is of second order in it.
_ROW_TOLERANCE = 2e-2
# That of step 2. These solves are few and enter every row, so they are made tighter.
_PROBE_TOLERANCE = _ROW_TOLERANCE / 5
# With this many real data in a field, two probes usually reach a precision as rough as this.
_MANY_DATA, _ROUGH_PRECISION = 20_000, 0.03


def estimate_information(solver: Solver, sky: SkyModel, seed: int, precision: float) -> Information:
    """One field's Fisher matrix and sensitivity, such that the errors have the rms relative error `precision`."""

    def probe(numbers: range) -> tuple[Floats, Floats]:
        # Only two batches of probes are held at a time.
        groups = batches(len(numbers), 2 * solver.system.operator.batch_size)
        found = [_fisher_of_probes(solver, sky, *_solved_probes(solver, sky, seed, numbers[each])) for each in groups]
        sensitivities, fishers = zip(*found, strict=True)
        return np.sum(sensitivities, axis=0), np.concatenate(fishers)

    is_easy = precision >= _ROUGH_PRECISION and solver.system.part.size >= _MANY_DATA
    return average_until_precise(probe, precision, start_with_two=is_easy)


def _solved_probes(solver: Solver, sky: SkyModel, seed: int, numbers: range) -> tuple[Complexes, Complexes]:
    """Steps 1 and 2: RᵀWx and Rᵀu, each (modes, stokes, probes)."""
    reference = solver.system.reference

    def solve(batch: slice) -> tuple[Complexes, Complexes]:
        probes = solver.system.draw_probes(reference, seed, "fisher", numbers[batch])
        return solver.solve_probes(sky, reference, probes, _PROBE_TOLERANCE)

    weighted_modes, dual_modes = zip(*solver.in_batches(solve, len(numbers), "Probes"), strict=True)
    return np.concatenate(weighted_modes, axis=-1), np.concatenate(dual_modes, axis=-1)


def _fisher_of_probes(
    solver: Solver, sky: SkyModel, weighted_modes: Complexes, dual_modes: Complexes
) -> tuple[Floats, Floats]:
    """Steps 3 and 4: the sensitivity summed over the probes, and the Fisher matrix of each."""
    operator, model, derivatives = solver.system.operator, solver.system.model, solver.system.derivatives
    probe_count, parameter_count = dual_modes.shape[-1], len(model)
    # There is one solve for each pair of a probe and a parameter a, and it gives that probe's row a.
    row_count = probe_count * parameter_count
    # A batch takes as many steps as its slowest solve, so the solves of one parameter, which are alike, go together.
    parameter_of_row, probe_of_row = np.divmod(np.arange(row_count), probe_count)

    def solve_rows(batch: slice) -> tuple[slice, Floats, Floats]:
        probe, parameter = probe_of_row[batch], parameter_of_row[batch]
        band_signal = operator.forward(derivatives.apply(dual_modes, probe, parameter))  # B_a u
        weighted_signal = operator.adjoint(solver.solve(sky, band_signal, _ROW_TOLERANCE))  # Rᵀ W B_a u
        by_segment = operator.modes.segment_products(weighted_signal, weighted_modes[..., probe]) / 2
        by_band = model.onto_parameters(by_segment)
        return batch, by_segment, by_band

    sensitivity = np.zeros((parameter_count, *model.fixed_power.shape))
    fisher_rows = np.empty((row_count, parameter_count))
    slices = list(batches(row_count, operator.batch_size))
    for batch, by_segment, by_band in track(in_threads(solve_rows, slices), "Fisher matrix", len(slices)):
        fisher_rows[batch] = by_band
        for parameter, row in zip(parameter_of_row[batch], by_segment, strict=True):
            sensitivity[parameter] += row
    return sensitivity, fisher_rows.reshape(parameter_count, probe_count, parameter_count).swapaxes(0, 1)
