"""The matrix-free covariance: solves by conjugate gradients, and traces from random probes.

A probe x is drawn from a fixed covariance C₀, and paired with u = C₀⁻¹x. The mean of x uᵀ is then the identity, so
the mean of (Wx)ᵀB u is tr WB whatever the weights, and the same probes serve every step of a fit.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import warn
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.diagonal import Diagonal
from instrusim.covariance.interface import Covariance, Information, InverseCovariance, Likelihood, Score
from instrusim.covariance.matrix_free.conjugate import Solver, dot
from instrusim.covariance.matrix_free.operator import Operator
from instrusim.covariance.matrix_free.preconditioners import choose_preconditioner
from instrusim.covariance.matrix_free.probing import BandMixer, mean_information
from instrusim.covariance.model import IndependentPart, PowerModel, attainable
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.threads import in_threads

# Relative residuals. A Fisher matrix is a quadratic form, whose error is of second order in them.
# A band's error falls as the root of the number of data, and so must the tight one, as far as single precision allows.
TIGHT, _TIGHT_FOR_ONE_DATUM = (2e-5, 2e-4), 0.04
LOOSE = 2e-2
# Beyond this ratio of a datum's signal variance to its noise variance, single precision is too coarse.
_SINGLE_PRECISION_LIMIT = 3e3
_STEPPING_PRECISION = 0.06
_STEPPING_PROBES, _STEPPING_SHARE = 4, 16
# The many probes are solved again once the few have drifted by this share of their variance.
_DRIFT_ALLOWED = 0.25
# A shift of the estimates changes their errors by less in a larger survey, so the probes of all fields hold about
# this many data.
_PROBED_DATA, _DRAWS_PER_FIELD = 4e6, (64, 256)


@frozen(kw_only=True)
class SolverSettings:
    """How hard to work: probes of the trace for each field, the relative error wanted of σ, and steps in a solve."""

    draws_per_field: int | None = None
    precision: float = 0.008
    solver_steps: int = 500


class IterativeCovariance(Covariance):
    """C₀ is taken at the power nearest to `reference` that a sky can have."""

    def __init__(self, part: IndependentPart, model: PowerModel, reference: Floats, effort: SolverSettings) -> None:
        self.part, self.model, self.effort = part, model, effort
        usual = int(np.clip(_PROBED_DATA / (part.fields * part.size), *_DRAWS_PER_FIELD))
        self.tolerance = float(np.clip(_TIGHT_FOR_ONE_DATUM / np.sqrt(part.fields * part.size), *TIGHT))
        self.draws_per_field = effort.draws_per_field or usual
        power = self.reference = attainable(reference)
        variance = np.sum(
            [
                Diagonal(part, model.edges, model.breaks, law).covariance(each)
                for law, each in zip(model.seds, power, strict=True)
            ],
            axis=0,
        )
        signal_to_noise = np.maximum(np.einsum("kaa->ka", variance), 0)[part.response.kernel] * part.weight
        self.operator = Operator(part, model, single=signal_to_noise.max() < _SINGLE_PRECISION_LIMIT)
        preconditioner = choose_preconditioner(self.operator, model, power, signal_to_noise)
        self.solver = Solver(self.operator, preconditioner, effort.solver_steps)
        self.mixing = self.operator.modes.mixing(power, self.operator.real)
        self.root = self.operator.modes.mixing_root(power, self.operator.real)
        self.bands = BandMixer(self.operator, model)

    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        return _IterativeLikelihood(self, data, seed)

    def inverse(self) -> Callable[[Complexes], Complexes]:
        operator = self.operator
        mixing = operator.modes.mixing(self.model.fiducial, operator.real)

        def apply(data: Complexes) -> Complexes:
            solves = _IterativeLikelihood(self, None, 0)
            solved = solves.solve_all(mixing, operator.columns(self.part.whiten(data)))
            if solves.unconverged:
                warn("A solve did not converge, so maps and source fluxes are wrong. Raise estimator.solver_steps.")
            return np.moveaxis(solved * operator.root, -1, 0).astype(complex)

        return apply


class _IterativeLikelihood(Likelihood):
    """A fit steps with a few probes for each field. Many more, solved near the end, correct their mean."""

    def __init__(self, covariance: IterativeCovariance, data: Complexes | None, seed: int) -> None:
        self.covariance, self.operator, self.seed = covariance, covariance.operator, seed
        self.data = None if data is None else self.operator.columns(covariance.part.whiten(data))
        self.correction = np.zeros(len(covariance.model))
        # The traces of the few probes where they were corrected, and the covariance of that correction.
        self.anchor: tuple[Floats, Floats] | None = None
        self.latest: Complexes | None = None
        self._failures: list[int] = []

    @property
    def unconverged(self) -> int:  # type: ignore[override]
        return sum(self._failures)

    def at(self, values: Floats | None) -> InverseCovariance:
        return _IterativeInverse(self, values)

    def solve(self, mixing: Any, data: Complexes, tolerance: float, guess: Complexes | None = None) -> Complexes:
        solution, failed = self.covariance.solver.solve(mixing, data, tolerance, guess)
        self._failures.append(failed)
        return solution

    def in_batches(self, function: Callable[[slice], Any], count: int, description: str) -> list[Any]:
        """The batches do not depend on the number of threads, so neither do the results."""
        parts = list(batches(count, -(-count // (2 * -(-count // (2 * self.operator.width))))))
        return list(track(in_threads(function, parts), description, len(parts)))

    def solve_all(self, mixing: Any, data: Complexes, guess: Complexes | None = None) -> Complexes:
        def solve(part: slice) -> Complexes:
            start = None if guess is None else guess[..., part]
            return self.solve(mixing, data[..., part], self.covariance.tolerance, start)

        return np.concatenate(self.in_batches(solve, data.shape[-1], "Solving"), axis=-1)

    @cached_property
    def stepping(self) -> tuple[Complexes, Complexes]:
        """The data and the few probes side by side, and the modes of the probes' partners."""
        assert self.data is not None
        count = self.data.shape[-1] * max(_STEPPING_PROBES, self.covariance.draws_per_field // _STEPPING_SHARE)
        probes = self.operator.draw(self.covariance.root, self.seed, "stepping", range(count))
        columns = np.concatenate([self.data, probes], axis=-1)
        self.latest = self.solve_all(self.covariance.mixing, columns)
        return columns, self.operator.adjoint(self.latest[..., self.data.shape[-1] :])


class _IterativeInverse(InverseCovariance):
    def __init__(self, likelihood: _IterativeLikelihood, values: Floats | None) -> None:
        self._likelihood, self._covariance, self._operator = likelihood, likelihood.covariance, likelihood.operator
        self._model = self._covariance.model
        power = self._model.power(values)
        self._at_reference = np.array_equal(power, self._covariance.reference)
        self._mixing = self._operator.modes.mixing(power, self._operator.real)
        if likelihood.data is not None:
            (columns, partners), fields = likelihood.stepping, likelihood.data.shape[-1]
            likelihood.latest = likelihood.solve_all(self._mixing, columns, likelihood.latest)
            self._solved = likelihood.latest[..., :fields]
            modes = self._operator.adjoint(likelihood.latest)
            self._quadratic = self._products(modes[..., :fields], modes[..., :fields]).sum(axis=0)
            self._rough_traces = fields * self._products(modes[..., fields:], partners)

    def score(self) -> Score:
        assert self._likelihood.data is not None
        chi_squared = float(dot(self._likelihood.data, self._solved).sum())
        return Score(self._quadratic, self._rough_traces.mean(axis=0) + self._likelihood.correction, chi_squared)

    def refine_traces(self) -> Floats:
        if self._likelihood.anchor:
            then, scatter = self._likelihood.anchor
            drift = _covariance_of_mean(self._rough_traces - then)
            if (np.diag(drift) <= _DRIFT_ALLOWED * np.diag(scatter)).all():
                return scatter + drift
        fields = self._covariance.part.fields
        count = fields * self._covariance.draws_per_field

        def traces(part: slice) -> Floats:
            probes = self._probes(self._likelihood.seed, "trace", range(count)[part], self._covariance.tolerance)
            return fields * self._products(*probes)

        draws = np.concatenate(self._likelihood.in_batches(traces, count, "Monte Carlo traces"))
        self._likelihood.correction = draws.mean(axis=0) - self._rough_traces.mean(axis=0)
        self._likelihood.anchor = self._rough_traces, _covariance_of_mean(draws)
        return self._likelihood.anchor[1]

    def fisher(self) -> Floats:
        return mean_information(lambda numbers: self._fisher_draws(0, numbers), self._model, _STEPPING_PRECISION).fisher

    def information(self) -> Information:
        precision = self._covariance.effort.precision
        return mean_information(
            lambda numbers: self._fisher_draws(self._likelihood.seed, numbers), self._model, precision
        )

    def _products(self, first: Complexes, second: Complexes) -> Floats:
        return self._covariance.bands.products(first, second) / 2

    def _probes(self, seed: int, purpose: str, numbers: Sequence[int], tolerance: float) -> tuple[Complexes, Complexes]:
        """The modes of Wx, and of u."""
        probes = self._operator.draw(self._covariance.root, seed, purpose, numbers)
        partners = self._likelihood.solve(self._covariance.mixing, probes, tolerance)
        modes = self._operator.adjoint(partners)
        if self._at_reference:
            return modes, modes
        return self._operator.adjoint(self._likelihood.solve(self._mixing, probes, tolerance, partners)), modes

    def _fisher_draws(self, seed: int, numbers: range) -> tuple[Floats, Floats]:
        """½ (W B u)ᵀ (∂S/∂D) (Wx) summed over these probes, and the Fisher matrix of each."""
        likelihood, operator, count = self._likelihood, self._operator, len(self._model)
        found = likelihood.in_batches(
            lambda part: self._probes(seed, "fisher", numbers[part], LOOSE / 5), len(numbers), "Probes"
        )
        weighted, partners = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
        draw, parameter = np.transpose(list(product(range(len(numbers)), range(count))))
        sensitivity = np.zeros((count, *self._model.fixed_power.shape))

        def rows(part: slice) -> tuple[slice, Floats, Floats]:
            pushed = operator.forward(self._covariance.bands.apply(partners, draw[part], parameter[part]))
            solved = operator.adjoint(likelihood.solve(self._mixing, pushed, LOOSE))
            products = operator.modes.products(solved, weighted[..., draw[part]]) / 2
            return part, products, self._model.onto_parameters(products)

        fisher, parts = np.empty((len(draw), count)), list(batches(len(draw), operator.width))
        for part, products, fisher[part] in track(in_threads(rows, parts), "Fisher matrix", len(parts)):
            for index, each in zip(parameter[part], products, strict=True):
                sensitivity[index] += each
        return sensitivity, fisher.reshape(-1, count, count)


def _covariance_of_mean(draws: Floats) -> Floats:
    return np.atleast_2d(np.cov(draws.T)) / len(draws)
