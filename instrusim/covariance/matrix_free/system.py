"""The linear system C x = b of one part of the data, and the random probes that give traces.

Hutchinson's method finds a trace from products with vectors alone: if the mean of x uᵀ is the identity, then the mean
of uᵀA x is tr A, for any matrix A. Here the *probe* x is a simulated data set, signal plus noise, with a fixed
reference covariance C₀, and its *dual* is u = C₀⁻¹x, so that ⟨x uᵀ⟩ = C₀ C₀⁻¹ = 1.

That holds at any band powers, so a fit keeps the same probes at every step, and its gradient is a smooth function of
the parameters. The scatter is least where C is near C₀. There Wx = u, and a probe scatters no more than a real field.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.errors import warn
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.conjugate import FINEST_TOLERANCE, ConjugateGradients
from instrusim.covariance.matrix_free.derivatives import BandDerivatives
from instrusim.covariance.matrix_free.flat_operator import FlatOperator
from instrusim.covariance.matrix_free.operator import SkyOperator
from instrusim.covariance.matrix_free.preconditioners import choose_preconditioner
from instrusim.covariance.matrix_free.sizes import SINGLE_PRECISION_LIMIT, signal_to_noise
from instrusim.covariance.matrix_free.sphere_operator import SphereOperator
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.numerics.grouping import batches
from instrusim.running.memory import keep_freed_memory
from instrusim.running.progress import track
from instrusim.running.threads import in_threads
from instrusim.sky.spectrum import attainable

T = TypeVar("T")

# The relative residual of the solves that band powers come from. A band's error falls as the root of the number of
# data, and so must this, as far as single precision allows.
_TOLERANCE_FOR_ONE_DATUM = 0.04
_MAX_TOLERANCE = 2e-4
# That of a rough solve for a probe. It sets only the time: the looser it is, the more probes have to be checked.
_ROUGH_TOLERANCE = 0.03

MORE_STEPS = 'Raise estimator.solver_steps, or set analysis.solver = "dense".'


def sky_operator(part: IndependentPart, model: PowerModel, *, single: bool) -> SkyOperator:
    """The response of a part in its own geometry, in `single` or double precision."""
    return SphereOperator(part, model, single=single) if part.on_sphere else FlatOperator(part, model, single=single)


@frozen(eq=False)
class SkyModel:
    """The sky's `power`, (emissions, spectra, segments), and P, which is how the solves need it."""

    power: Floats
    mode_covariance: sparse.csr_array


@frozen(eq=False)
class Reference(SkyModel):
    """The sky of a reference covariance C₀. Probes are drawn from it with `root`, the L of P = L Lᵀ."""

    root: sparse.csr_array


class LinearSystem:
    """All that is set up once for one part of the data, whatever its values and whatever the parameters.

    C₀, and the preconditioner, are taken at the power nearest to `reference` that a sky can have.
    """

    def __init__(
        self, part: IndependentPart, model: PowerModel, reference: Floats, max_steps: int, *, double: bool = False
    ) -> None:
        keep_freed_memory()
        self.part = part
        self.model = model
        tolerance = _TOLERANCE_FOR_ONE_DATUM / np.sqrt(part.fields * part.size)
        self.tolerance = float(np.clip(tolerance, FINEST_TOLERANCE, _MAX_TOLERANCE))
        self._max_steps = max_steps

        self._power = attainable(reference)
        self._signal_to_noise = signal_to_noise(part, model, self._power)
        single = not double and bool(self._signal_to_noise.max() < SINGLE_PRECISION_LIMIT)
        self.operator = sky_operator(part, model, single=single)
        self.derivatives = BandDerivatives(self.operator, model)

    @cached_property
    def conjugate_gradients(self) -> ConjugateGradients:
        """Made at the first solve, since many statistics need none."""
        preconditioner = choose_preconditioner(self.operator, self.model, self._power, self._signal_to_noise)
        return ConjugateGradients(self.operator, preconditioner, self._max_steps)

    @cached_property
    def reference(self) -> Reference:
        """The sky of C₀."""
        return self.reference_near(self._power)

    def inverse(self, power: Floats) -> Callable[[Complexes], Complexes]:
        """The function that applies W to columns, (rows, stokes, columns). It warns if a solve does not converge."""
        sky = self.sky_model(power)

        def apply(columns: Complexes) -> Complexes:
            solver = Solver(self)
            weighted = solver.solve_all(sky, columns)
            if solver.unconverged:
                warn(f"A solve did not converge, so the results are wrong. {MORE_STEPS}")
            return weighted

        return apply

    def sky_model(self, power: Floats) -> SkyModel:
        """`power` is D_ℓ in µK², (emissions, spectra, segments)."""
        return SkyModel(power, self.operator.modes.covariance(power, self.operator.real))

    def reference_near(self, power: Floats) -> Reference:
        """The nearest sky to this power from which probes can be drawn."""
        power, modes, real = attainable(power), self.operator.modes, self.operator.real
        return Reference(power, modes.covariance(power, real), modes.covariance_root(power, real))

    def draw_probes(self, reference: Reference, seed: int, purpose: str, numbers: Sequence[int]) -> Complexes:
        """Probes x with the reference's covariance C₀, (rows, stokes, probes)."""
        return self.operator.draw(reference.root, seed, purpose, numbers)


class Solver:
    """Solves a system for one fit or forecast, and counts the solves that did not converge."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self._conjugate_gradients = system.conjugate_gradients  # made before any threads start
        self._failures: list[int] = []  # a list, because threads can safely append to one

    @property
    def unconverged(self) -> int:
        """How many columns have fallen short of their tolerance."""
        return sum(self._failures)

    def solve(self, sky: SkyModel, data: Complexes, tolerance: float, guess: Complexes | None = None) -> Complexes:
        """W applied to one batch of columns, (rows, stokes, columns)."""
        solution, failed = self._conjugate_gradients.solve(sky.mode_covariance, data, tolerance, guess)
        self._failures.append(failed)
        return solution

    def rough_steps(self, reference: Reference, seed: int) -> int:
        """The steps of a rough solve for a probe, from a trial with one."""
        probe = self.system.draw_probes(reference, seed, "trial", [0])
        return int(self._conjugate_gradients.steps_needed(reference.mode_covariance, probe, _ROUGH_TOLERANCE)[0])

    def solve_roughly(self, sky: SkyModel, data: Complexes, steps: int) -> Complexes:
        """RᵀW applied to one batch of columns, in so many steps. Exact solves must correct it (see `two_levels`)."""
        return self.system.operator.adjoint(self._conjugate_gradients.solve_roughly(sky.mode_covariance, data, steps))

    def solve_all(self, sky: SkyModel, data: Complexes, guess: Complexes | None = None) -> Complexes:
        """W applied to any number of columns, in threads and to the system's own tolerance."""

        def solve_batch(batch: slice) -> Complexes:
            start = None if guess is None else guess[..., batch]
            return self.solve(sky, data[..., batch], self.system.tolerance, start)

        return np.concatenate(self.in_batches(solve_batch, data.shape[-1], "Solving"), axis=-1)

    def solve_probes(
        self, sky: SkyModel, reference: Reference, probes: Complexes, tolerance: float
    ) -> tuple[Complexes, Complexes]:
        """One batch of probes x, weighted and gridded onto the modes: RᵀWx, and Rᵀu for the duals u = C₀⁻¹x."""
        operator = self.system.operator
        duals = self.solve(reference, probes, tolerance)
        dual_modes = operator.adjoint(duals)
        if np.array_equal(sky.power, reference.power):
            return dual_modes, dual_modes
        weighted = self.solve(sky, probes, tolerance, guess=duals)
        return operator.adjoint(weighted), dual_modes

    def in_batches(self, function: Callable[[slice], T], count: int, description: str) -> list[T]:
        """Call the function, in threads, on slices of `count` columns.

        The batches are of like size and come in pairs, to keep two cores busy. They do not depend on the number of
        threads, so neither do the results.
        """
        pairs = math.ceil(count / (2 * self.system.operator.batch_size))
        batch_size = math.ceil(count / (2 * pairs))
        slices = list(batches(count, batch_size))
        return list(track(in_threads(function, slices), description, len(slices)))
