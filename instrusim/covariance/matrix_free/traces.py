"""The gradient of the likelihood, with Hutchinson traces and a control variate.

For each field, with the whitened data d,

    ∂ ln L / ∂p_a = ½ (Wd)ᵀ B_a (Wd) − ½ tr(W B_a).

The first term takes one solve. The second is the mean of ½ (Wx)ᵀ B_a u over probes x and their duals u (see `system`).
A probe scatters about as a field does, so n probes for each field add about 1/n to the variance of a band power.

To solve that many at every step of a fit would be slow, so there are two sets. A few *stepping* probes are solved at
every step, beside the data, each from its solution at the step before. The many are solved only near the maximum, at
some parameters p₀. From then on the few serve as a control variate:

    trace(p) = many(p₀) + few(p) − few(p₀).

The few are the same vectors at p and at p₀, so their error nearly cancels in the difference. What is left of it is
measured from their scatter, and if the fit moves so far that it matters, the many are solved again.

Most of the many need only one rough solve, y ≈ Wx ≈ u, for ½ yᵀB_a y. The first few correct that (see `two_levels`).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.likelihood import Score
from instrusim.covariance.matrix_free.conjugate import dot
from instrusim.covariance.matrix_free.probing import covariance_of_mean
from instrusim.covariance.matrix_free.sizes import stepping_probes
from instrusim.covariance.matrix_free.system import SkyModel, Solver
from instrusim.covariance.matrix_free.two_levels import checks_needed, corrected_draws

# The many are solved again once the variance of few(p) − few(p₀) is this share of their own.
_DRIFT_ALLOWED = 0.25
# Enough checked probes for a first look at the scatter of what they correct.
_MIN_CHECKED = 6


@frozen(eq=False)
class Evaluation:
    """What the data and the stepping probes give at one sky model, summed over the fields.

    `quadratic` is ½ (Wd)ᵀB(Wd), (parameters,). `traces` has each probe's estimate of ½ tr WB, (probes, parameters).
    """

    sky: SkyModel
    quadratic: Floats
    traces: Floats
    chi_squared: float


@frozen(eq=False)
class _Anchor:
    """The point p₀: the stepping probes' `traces` there, many(p₀) − few(p₀), and the covariance of many(p₀)."""

    traces: Floats
    correction: Floats
    covariance: Floats


class StochasticGradient:
    """The gradient through the steps of one fit. `data` is whitened, (rows, stokes, fields)."""

    def __init__(self, solver: Solver, data: Complexes, seed: int, draws_per_field: int) -> None:
        self._solver = solver
        self._system = solver.system
        self._data = data
        self._fields = data.shape[-1]
        self._seed = seed
        self._draws_per_field = draws_per_field
        self._anchor: _Anchor | None = None
        # W applied to the data and the stepping probes at the last step, from which the next one's solves start.
        self._solutions: Complexes | None = None

    def evaluate(self, sky: SkyModel) -> Evaluation:
        """Solve for the data and the stepping probes. It may raise NotPositiveError."""
        columns, dual_modes = self._stepping_columns
        self._solutions = self._solver.solve_all(sky, columns, guess=self._solutions)
        of_data, of_probes = self._solutions[..., : self._fields], self._solutions[..., self._fields :]
        adjoint = self._system.operator.adjoint

        def quadratic(batch: slice) -> Floats:
            modes = adjoint(of_data[..., batch])
            return self._half_products(modes, modes)

        def traces(batch: slice) -> Floats:
            return self._fields * self._half_products(adjoint(of_probes[..., batch]), dual_modes[..., batch])

        return Evaluation(
            sky=sky,
            quadratic=np.concatenate(self._solver.in_batches(quadratic, self._fields, "Gradient")).sum(axis=0),
            traces=np.concatenate(self._solver.in_batches(traces, of_probes.shape[-1], "Gradient")),
            chi_squared=float(dot(self._data, of_data).sum()),
        )

    def score(self, here: Evaluation) -> Score:
        """The two terms of the gradient. The trace is corrected by the many probes once they have been solved."""
        correction = np.zeros(len(here.quadratic)) if self._anchor is None else self._anchor.correction
        return Score(here.quadratic, here.traces.mean(axis=0) + correction, here.chi_squared)

    def refine_traces(self, here: Evaluation) -> Floats:
        """Solve the many probes, unless that was done near enough. Return the covariance left in the trace."""
        if self._anchor is not None:
            drift = covariance_of_mean(here.traces - self._anchor.traces)
            if (np.diag(drift) <= _DRIFT_ALLOWED * np.diag(self._anchor.covariance)).all():
                return self._anchor.covariance + drift
        precise = self._precise_traces(here.sky)
        correction = precise.mean(axis=0) - here.traces.mean(axis=0)
        self._anchor = _Anchor(here.traces, correction, covariance_of_mean(precise))
        return self._anchor.covariance

    @cached_property
    def _stepping_columns(self) -> tuple[Complexes, Complexes]:
        """The data and the stepping probes side by side, and Rᵀu for the probes' duals."""
        system, numbers = self._system, range(self._fields * stepping_probes(self._draws_per_field))

        def draw(batch: slice) -> Complexes:
            return system.draw_probes(system.reference, self._seed, "stepping", numbers[batch])

        columns = np.concatenate([self._data, *self._solver.in_batches(draw, len(numbers), "Probes")], axis=-1)
        self._solutions = self._solver.solve_all(system.reference, columns)
        duals = self._solutions[..., self._fields :]
        gridded = self._solver.in_batches(
            lambda batch: system.operator.adjoint(duals[..., batch]), len(numbers), "Probes"
        )
        return columns, np.concatenate(gridded, axis=-1)

    def _precise_traces(self, sky: SkyModel) -> Floats:
        """The estimate of each of the many probes, (probes, parameters)."""
        system, solver, count = self._system, self._solver, self._fields * self._draws_per_field
        # These serve at one point only, so they are drawn there. Wx is then u, or a few steps from it.
        reference = system.reference_near(sky.power)

        def exactly(probes: Complexes) -> Floats:
            return self._half_products(*solver.solve_probes(sky, reference, probes, system.tolerance))

        def roughly(probes: Complexes) -> Floats:
            modes = solver.solve_roughly(sky, probes, steps)
            return self._half_products(modes, modes)

        def traces(solved: Callable[[Complexes], Floats], numbers: range) -> Floats:
            def of_batch(batch: slice) -> Floats:
                return self._fields * solved(system.draw_probes(reference, self._seed, "trace", numbers[batch]))

            return np.concatenate(solver.in_batches(of_batch, len(numbers), "Monte Carlo traces"))

        if count <= 2 * _MIN_CHECKED:
            return traces(exactly, range(count))
        steps = solver.rough_steps(reference, self._seed)
        rough, exact = traces(roughly, range(count)), traces(exactly, range(_MIN_CHECKED))
        while True:
            difference = exact - rough[: len(exact)]
            needed = checks_needed(count, rough.var(axis=0, ddof=1), difference.var(axis=0, ddof=1))
            if needed <= len(exact):
                return corrected_draws(rough, exact)
            exact = np.concatenate([exact, traces(exactly, range(len(exact), needed))])

    def _half_products(self, first: Complexes, second: Complexes) -> Floats:
        """½ xᵀB y from Rᵀx and Rᵀy, (columns, parameters)."""
        return self._system.derivatives.products(first, second) / 2
