"""The Fisher matrix of a large survey, and its window functions, from random probes.

One field's Fisher matrix is a trace, and so by Hutchinson's method (see `system`) it is a mean over probes x and their
duals u = C₀⁻¹x:

    F_ab = ½ tr(W B_a W B_b) = ⟨ ½ (W B_a u)ᵀ B_b (W x) ⟩.

For each probe:

1. Draw x, a simulated field whose covariance C₀ is the nearest to C that a sky can have.
2. Solve for u and for Wx by conjugate gradients. Unless a band is negative, C is usually C₀ and the two are the same.
3. For each parameter a, make B_a u = R (∂P/∂p_a) Rᵀu: grid u onto the sky's modes, keep those of the band, and
   observe them again. Solve for W B_a u.
4. Grid W B_a u and Wx onto the modes. Their cross power, summed over the modes of band b, is F_ab.

So a probe costs one solve for each parameter and at most two more, and each solve gives a whole row of F. Summing the
same cross power over narrow segments of ℓ, in place of bands, gives the *sensitivity* ½ tr(W B_a W ∂S/∂D_ℓ) at no
further cost. F⁻¹ times the sensitivity is the window functions.

Probes are added until the errors are known to the precision asked for (see `probing`). Fields that were observed alike
have the same F, so the survey's is the sum, over its independent parts, of F times the number of fields.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.likelihood import Information
from instrusim.covariance.matrix_free.probing import average_until_precise
from instrusim.covariance.matrix_free.system import SkyModel, Solver
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.threads import in_threads

# The relative residual of the solves of step 3, which are nearly all the work. It can be loose: a Fisher matrix is a
# quadratic form, whose error is of second order in it.
_ROW_TOLERANCE = 2e-2
# That of rough probes, which take a few steps. Exact ones correct them (see `two_levels`), so it sets only the time.
_ROUGH_ROW_TOLERANCE = 0.1
# The solves of step 2 are few and enter every row, so they are made tighter by this factor.
_PROBES_TIGHTER = 5
# The Fisher matrix that a fit steps by sets how soon it arrives, but not where, so it can be rough. Its seed is fixed,
# so that realizations can share it.
_STEPPING_PRECISION, _STEPPING_ROW_TOLERANCE, _STEPPING_SEED = 0.06, 0.15, 0
# With this many real data in a field, two probes usually reach a precision as rough as this.
_MANY_DATA, _ROUGH_PRECISION = 20_000, 0.03

# Step 2, from a batch of x to RᵀWx and Rᵀu; and step 3, from a batch of B_a u to RᵀW B_a u.
_ProbeSolve = Callable[[Complexes], tuple[Complexes, Complexes]]
_RowSolve = Callable[[Complexes], Complexes]
# Sets of parameters, each with the solve of their rows.
_RowSolves = Sequence[tuple[Indices, _RowSolve]]


def estimate_information(solver: Solver, sky: SkyModel, seed: int, precision: float) -> Information:
    """One field's Fisher matrix and sensitivity, such that the errors have the rms relative error `precision`."""
    probes = _Probes(solver, sky, seed, _ROW_TOLERANCE)
    return average_until_precise(
        probes.exactly, precision, rough=probes.roughly, start_with_two=_is_easy(solver, precision)
    )


def stepping_fisher(solver: Solver, sky: SkyModel) -> Floats:
    """One field's Fisher matrix, good enough for a fit to step by."""
    probes = _Probes(solver, sky, _STEPPING_SEED, _STEPPING_ROW_TOLERANCE)
    is_easy = _is_easy(solver, _STEPPING_PRECISION)
    return average_until_precise(probes.exactly, _STEPPING_PRECISION, start_with_two=is_easy).fisher


def _is_easy(solver: Solver, precision: float) -> bool:
    return precision >= _ROUGH_PRECISION and solver.system.part.size >= _MANY_DATA


class _Probes:
    """What probes give: the sum of their sensitivities, and the Fisher matrix of each."""

    def __init__(self, solver: Solver, sky: SkyModel, seed: int, row_tolerance: float) -> None:
        self._solver, self._system = solver, solver.system
        self._sky, self._seed, self._row_tolerance = sky, seed, row_tolerance
        self._reference = self._system.reference_near(sky.power)
        self._parameters = np.arange(len(self._system.model))

    def exactly(self, numbers: range) -> tuple[Floats, Floats]:
        """With every solve taken to its tolerance."""
        solver, sky, tolerance = self._solver, self._sky, self._row_tolerance

        def solve_probes(probes: Complexes) -> tuple[Complexes, Complexes]:
            return solver.solve_probes(sky, self._reference, probes, tolerance / _PROBES_TIGHTER)

        def solve_rows(band_signal: Complexes) -> Complexes:
            return self._system.operator.adjoint(solver.solve(sky, band_signal, tolerance))

        return self._summed(numbers, solve_probes, [(self._parameters, solve_rows)])

    def roughly(self, numbers: range) -> tuple[Floats, Floats]:
        """With a few steps for each solve."""
        probe_steps, row_steps = self._rough_steps
        solve = partial(self._solver.solve_roughly, self._sky)

        def solve_probes(probes: Complexes) -> tuple[Complexes, Complexes]:
            weighted_modes = solve(probes, probe_steps)
            if np.array_equal(self._sky.power, self._reference.power):
                return weighted_modes, weighted_modes
            return weighted_modes, self._solver.solve_roughly(self._reference, probes, probe_steps)

        alike = [(np.flatnonzero(row_steps == steps), partial(solve, steps=steps)) for steps in np.unique(row_steps)]
        return self._summed(numbers, solve_probes, alike)

    @cached_property
    def _rough_steps(self) -> tuple[int, Indices]:
        """Those of a probe and of each parameter's row, from a trial with one probe."""
        system, sky = self._system, self._sky
        probe_steps = self._solver.rough_steps(self._reference, self._seed)
        probe = system.draw_probes(self._reference, self._seed, "trial", [0])
        dual_modes = self._solver.solve_roughly(sky, probe, probe_steps)

        def row_steps(batch: slice) -> Indices:
            parameter = self._parameters[batch]
            band_signal = self._band_signal(dual_modes, np.zeros_like(parameter), parameter)
            return system.conjugate_gradients.steps_needed(sky.mode_covariance, band_signal, _ROUGH_ROW_TOLERANCE)

        return probe_steps, np.concatenate(self._solver.in_batches(row_steps, len(self._parameters), "Probes"))

    def _summed(self, numbers: range, solve_probes: _ProbeSolve, row_solves: _RowSolves) -> tuple[Floats, Floats]:
        # Only two batches of probes are held at a time.
        groups = batches(len(numbers), 2 * self._system.operator.batch_size)
        found = [self._rows(*self._solved_probes(numbers[group], solve_probes), row_solves) for group in groups]
        sensitivities, fishers = zip(*found, strict=True)
        return np.sum(sensitivities, axis=0), np.concatenate(fishers)

    def _solved_probes(self, numbers: range, solve: _ProbeSolve) -> tuple[Complexes, Complexes]:
        """Steps 1 and 2: RᵀWx and Rᵀu, each (modes, stokes, probes)."""

        def of_batch(batch: slice) -> tuple[Complexes, Complexes]:
            return solve(self._system.draw_probes(self._reference, self._seed, "fisher", numbers[batch]))

        weighted_modes, dual_modes = zip(*self._solver.in_batches(of_batch, len(numbers), "Probes"), strict=True)
        return np.concatenate(weighted_modes, axis=-1), np.concatenate(dual_modes, axis=-1)

    def _rows(self, weighted_modes: Complexes, dual_modes: Complexes, solves: _RowSolves) -> tuple[Floats, Floats]:
        """Steps 3 and 4. There is one solve for each pair of a probe and a parameter a, which gives its row a."""
        operator, probe_count = self._system.operator, dual_modes.shape[-1]

        def of_batch(task: tuple[Indices, _RowSolve]) -> tuple[Floats, Floats]:
            rows, solve = task
            parameter, probe = np.divmod(rows, probe_count)
            weighted_signal = solve(self._band_signal(dual_modes, probe, parameter))  # Rᵀ W B_a u
            cross_power = operator.modes.cross_power(weighted_signal, weighted_modes.take(probe, axis=-1))
            # Only the sum of the probes' sensitivities is needed, and it is cheaper to take it first.
            by_parameter = cross_power @ (parameter[:, None] == np.unique(parameter)).astype(cross_power.dtype)
            by_segment = operator.modes.onto_segments(by_parameter)
            return by_segment / 2, self._system.derivatives.onto_parameters(cross_power) / 2

        # A batch takes as many steps as its slowest solve, so the rows of one parameter, which are alike, go together.
        tasks = []
        for parameters, solve in solves:
            rows = np.add.outer(parameters * probe_count, np.arange(probe_count)).ravel()
            tasks += [(rows[batch], solve) for batch in batches(len(rows), operator.batch_size)]

        parameter_count = len(self._parameters)
        sensitivity = np.zeros((parameter_count, *self._system.model.fixed_power.shape))
        fisher_rows = np.empty((parameter_count * probe_count, parameter_count))
        found = track(in_threads(of_batch, tasks), "Fisher matrix", len(tasks))
        for (by_segment, by_band), (rows, _) in zip(found, tasks, strict=True):
            sensitivity[np.unique(rows // probe_count)] += by_segment
            fisher_rows[rows] = by_band
        return sensitivity, fisher_rows.reshape(parameter_count, probe_count, parameter_count).swapaxes(0, 1)

    def _band_signal(self, dual_modes: Complexes, probe: Indices, parameter: Indices) -> Complexes:
        """B_a u for each pair of a probe and a parameter."""
        return self._system.operator.forward(self._system.derivatives.apply(dual_modes, probe, parameter))
