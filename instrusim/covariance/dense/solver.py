"""The covariance as explicit matrices."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.design import NodeResponse, SignalMatrix, build_designs
from instrusim.covariance.dense.parity import ParityBlock, split
from instrusim.covariance.interface import Covariance, Information, InverseCovariance, Likelihood, Score
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.polar import PolarGrid
from instrusim.covariance.symmetric import any_root, invert, solver
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.random_streams import stream
from instrusim.running.threads import in_threads, summed_in_threads

T = TypeVar("T")

# Matrices that wait for their traces take no more than this, however many bands there are.
_WAITING_BYTES = 4e8
# Beyond this many bands × N², the Fisher matrix that steers a fit comes from random probes. The final one is exact.
_PROBED_SIZE, _PROBES = 4e7, 256
# LAPACK holds Python's lock, so matrices beyond this size take turns on all the cores.
_SHARED_SIZE = 500
# Up to this ratio of signal to noise variance, single precision changes a large Fisher matrix by under 10⁻⁴.
_SINGLE_PRECISION_LIMIT, _SINGLE_PRECISION_SIZE = 1e3, 2500


class DenseBlock:
    """One half of the data, in which C = 1 + root · (held + Σ value · derivative) · root."""

    def __init__(
        self, part: IndependentPart, model: PowerModel, half: ParityBlock, designs: Sequence[NodeResponse]
    ) -> None:
        self.model, self.half, self.designs = model, half, designs
        self.elements = len(half)
        self.root = np.sqrt(part.weight[half.row]).T.ravel()
        self.template_basis = half.take(part.template_basis) if len(part.template_basis) else None

    def take(self, white: Complexes) -> Floats:
        return self.half.take(white)

    def add_to(self, data: Complexes, values: Floats) -> None:
        self.half.add_to(data, values)

    def derivative(self, parameter: int) -> SignalMatrix:
        return self.designs[self.model.emission[parameter]].covariance(self.model.profiles[parameter])

    @cached_property
    def derivatives(self) -> list[SignalMatrix]:
        return [self.derivative(parameter) for parameter in track(range(len(self.model)), "Band covariances")]

    @cached_property
    def fixed_power(self) -> list[SignalMatrix]:
        return self.terms_of(self.model.fixed_power)

    def terms_of(self, power: Floats, dtype: type = float) -> list[SignalMatrix]:
        return [design.covariance(emission, dtype) for design, emission in zip(self.designs, power, strict=True)]

    def signal(self, values: Floats | None) -> Floats:
        """The whitened signal covariance."""
        if values is None:
            return self.assemble(self.terms_of(self.model.fiducial))
        return self.assemble([*self.fixed_power, *self.derivatives], [*[1.0] * len(self.fixed_power), *values])

    def weight(self, values: Floats | None) -> Floats:
        """The whitened C⁻¹, in the limit where the templates have infinite variance."""
        weight = invert(self._total(values))
        if self.template_basis is not None:
            pulled = weight @ self.template_basis
            weight -= pulled @ np.linalg.solve(self.template_basis.T @ pulled, pulled.T)
        return weight

    def fiducial_weight(self) -> Callable[[Floats], Floats]:
        """The same at the fiducial power, as a function of vectors."""
        solve, removed = solver(self._total(None)), self.template_basis
        if removed is None:
            return solve
        pulled = solve(removed)
        amounts = np.linalg.solve(removed.T @ pulled, pulled.T)
        return lambda vectors: solve(vectors) - pulled @ (amounts @ vectors)

    def _total(self, values: Floats | None) -> Floats:
        matrix = self.signal(values)
        matrix.flat[:: len(matrix) + 1] += 1
        return matrix

    def assemble(self, terms: Sequence[SignalMatrix], factors: Sequence[float] | None = None) -> Floats:
        size = self.elements
        matrix = np.zeros((len(self.root), len(self.root)))
        for term, factor in zip(terms, factors or [1.0] * len(terms), strict=True):
            term.add_to(matrix, size, factor)
        for start in range(size, len(matrix), size):
            matrix[start : start + size, :start] = matrix[:start, start : start + size].T
        return self.scaled(matrix)

    def scaled(self, matrix: Floats) -> Floats:
        """root · matrix · root, in place. It whitens a covariance, and undoes that for its inverse."""
        matrix *= self.root
        matrix *= self.root[:, None]
        return matrix

    def projected(self, matrix: Floats) -> Floats:
        """A whitened symmetric matrix without the templates' directions."""
        if self.template_basis is not None:
            for _ in range(2):
                matrix = (matrix - self.template_basis @ (self.template_basis.T @ matrix)).T
        return matrix

    def lifted(self, matrix: Floats) -> Floats:
        """A matrix that acts on this space's data, as one that acts on the designs' elements."""
        return matrix

    def sensitivity(self, matrix_of: Callable[[int], Floats], dtype: type = float) -> Floats:
        """½ tr(M_p ∂S/∂D) for each parameter's matrix, emission, spectrum and segment."""
        design, found = self.designs[0], []
        each = np.dtype(dtype).itemsize * len(design.pairs) * design.elements**2
        matrices = (self.lifted(matrix_of(p)) for p in track(range(len(self.model)), "Window functions"))
        for batch in batches(len(self.model), _WAITING_BYTES / each):
            count = batch.stop - batch.start
            stack = design.pack((next(matrices) for _ in range(count)), count, dtype)
            found.append(np.stack([each_design.traces(stack) for each_design in self.designs], axis=1))
        return np.concatenate(found) / 2

    def pair_traces(self, weight: Floats) -> Floats:
        """½ tr(W B W B′) for every pair of parameters."""
        size, stokes = self.elements, len(weight) // self.elements
        traces = np.zeros((stokes, stokes, len(self.model), len(self.model)))
        # TE's B is its first row of blocks plus the transpose of that, and the two give the same traces.
        crossed = np.array([all(a == 0 < b for a, b in each.blocks) for each in self.derivatives])

        def products(row: int, column: int) -> tuple[Indices, Floats]:
            """One Stokes block of BW, for the parameters that need it."""
            present = np.array([each.touches(row) for each in self.derivatives])
            chosen = np.flatnonzero(present & ~crossed if row and column else present)
            found = np.empty((len(chosen), size, size), weight.dtype)
            for parameter, target in zip(chosen, found, strict=True):
                self.derivatives[parameter].write_product(row, weight[:, column * size : (column + 1) * size], target)
            return chosen, found

        for a, b in track(list(combinations_with_replacement(range(stokes), 2)), "Fisher matrix"):
            first, ahead = products(a, b)
            second, behind = (first, ahead) if a == b else products(b, a)
            traces[a, b][np.ix_(first, second)] = np.tensordot(ahead, behind, ((1, 2), (2, 1)))
            traces[b, a] = traces[a, b].T
        result = traces.sum(axis=(0, 1)) / 2
        result[crossed] = traces[0].sum(axis=0)[crossed]
        result[:, crossed] = result[crossed].T
        return (result + result.T) / 2

    def probed_traces(self, weight: Floats, dtype: type) -> Floats:
        """The same roughly, as the mean of ½ (By)ᵀW(B′y) for y of covariance W."""
        root = any_root(weight)
        probes = root @ stream(0, 0, "steering").choice([-1.0, 1.0], (root.shape[1], _PROBES))
        pushed = np.zeros((len(self.model), *probes.shape))
        for derivative, product in zip(self.derivatives, pushed, strict=True):
            derivative.add_product(probes, self.elements, product)
        weighted: Floats = weight.astype(dtype, copy=False) @ pushed.astype(dtype, copy=False)
        return np.tensordot(pushed, weighted, ((1, 2), (1, 2))) / (2 * _PROBES)


def _for_each(function: Callable[[int], T], spaces: Sequence[DenseBlock]) -> list[T]:
    return list((map if len(spaces[0].root) > _SHARED_SIZE else in_threads)(function, range(len(spaces))))


class DenseCovariance(Covariance):
    def __init__(self, part: IndependentPart, model: PowerModel, spaces: Sequence[DenseBlock] | None = None) -> None:
        self.part, self.model = part, model
        self.spaces = build_blocks(part, model, split(part)) if spaces is None else spaces

    @property
    def is_small(self) -> bool:
        """Whether an exact Fisher matrix takes only a moment."""
        return all(len(self.model) * len(space.root) ** 2 <= _PROBED_SIZE for space in self.spaces)

    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        return _DenseLikelihood(self, data)

    def inverse(self) -> Callable[[Complexes], Complexes]:
        weights = _for_each(lambda index: self.spaces[index].fiducial_weight(), self.spaces)

        def apply(data: Complexes) -> Complexes:
            white, result = self.part.whiten(data), np.zeros(data.shape, complex)
            for space, weight in zip(self.spaces, weights, strict=True):
                space.add_to(result, weight(space.take(white)))
            return result * np.sqrt(self.part.weight)

        return apply


def build_blocks(part: IndependentPart, model: PowerModel, halves: Sequence[ParityBlock]) -> list[DenseBlock]:
    grid = _grid(part, model)
    per_law = [build_designs(part, halves, grid, law) for law in model.seds]
    return [DenseBlock(part, model, half, designs) for half, *designs in zip(halves, *per_law, strict=True)]


def _grid(part: IndependentPart, model: PowerModel) -> PolarGrid:
    return PolarGrid(part.response.kernels, part.response.extent, model.edges, model.breaks)


def dense_cost(part: IndependentPart, model: PowerModel) -> tuple[float, float]:
    """The operations in one Fisher matrix, and the bytes of a whole estimate, roughly."""
    response, halves, stokes = part.response, split(part), len(part.stokes)
    elements = float(len(halves[0]))
    baseline, radius = length(response.uv), response.kernels.radius[response.kernel]
    spans = np.zeros(len(model))
    for parameter, profile in enumerate(model.profiles):
        if len(used := np.flatnonzero(profile.any(axis=0))):
            low, high = model.edges[used[0]], model.edges[used[-1] + 1]
            spans[parameter] = elements * np.mean((baseline + radius > low) & (baseline - radius < high))
    size = stokes * elements
    operations = len(halves) * (size**3 + 4 * size**2 * spans.sum())
    # A kernel's disc holds this many nodes, and the tiles that touch it about three times as many.
    nodes = 15 * (radius.mean() * (length(response.extent) + 10 * response.kernels.beam_scale)) ** 2
    kept = (
        len(halves) * (4 * size**2 + min(stokes, 2) * spans @ spans) + 2 * len(model.seds) * len(response) * nodes * 2
    )
    return operations, 8 * (kept + 3 * size**2) + min(_WAITING_BYTES, 8 * len(model) * size**2)


class _DenseLikelihood(Likelihood):
    def __init__(self, covariance: DenseCovariance, data: Complexes | None) -> None:
        self.part, self.spaces = covariance.part, covariance.spaces
        white = None if data is None else self.part.whiten(data)
        self.data = [np.zeros((len(space.root), 0)) if white is None else space.take(white) for space in self.spaces]

    def at(self, values: Floats | None) -> InverseCovariance:
        return _DenseInverse(self, values)


@frozen(eq=False)
class _Weighted:
    """One half at some weights: W, scaled to act on blocks that are not whitened, and the whitened data times W."""

    space: DenseBlock
    weight: Floats
    solved: Floats
    chi_squared: float

    @classmethod
    def at(cls, space: DenseBlock, data: Floats, values: Floats | None) -> "_Weighted":
        weight = space.weight(values)
        solved = weight @ data
        return cls(space, space.scaled(weight), solved, float(np.vdot(data, solved)))

    def score(self) -> Floats:
        space, vectors = self.space, self.solved * self.space.root[:, None]
        quadratic = [term.quadratic(vectors, space.elements) for term in space.derivatives]
        trace = [term.trace_with(self.weight, space.elements) * vectors.shape[1] for term in space.derivatives]
        return np.array([quadratic, trace]) / 2

    def fisher(self) -> Floats:
        if len(self.space.model) * self.weight.size > _PROBED_SIZE:
            return self.space.probed_traces(self.weight, self._precision)
        return self.space.pair_traces(self.weight)

    def sensitivity(self) -> Floats:
        space, dtype = self.space, self._precision
        return space.sensitivity(lambda p: space.derivatives[p].sandwich(self.weight, space.elements, dtype), dtype)

    @property
    def _precision(self) -> type:
        root = self.space.root
        # A datum's weight falls as its signal rises.
        faintest = (self.weight.diagonal()[root > 0] / root[root > 0] ** 2).min(initial=1)
        return np.float32 if len(root) > _SINGLE_PRECISION_SIZE and faintest > 1 / _SINGLE_PRECISION_LIMIT else float


class _DenseInverse(InverseCovariance):
    def __init__(self, likelihood: _DenseLikelihood, values: Floats | None) -> None:
        spaces, data = likelihood.spaces, likelihood.data
        list(in_threads(lambda space: space.derivatives, spaces))
        self._halves = _for_each(lambda index: _Weighted.at(spaces[index], data[index], values), spaces)

    def score(self) -> Score:
        quadratic, trace = summed_in_threads(_Weighted.score, self._halves)
        return Score(quadratic, trace, sum(half.chi_squared for half in self._halves))

    def fisher(self) -> Floats:
        return summed_in_threads(_Weighted.fisher, self._halves)

    def information(self) -> Information:
        sensitivity = summed_in_threads(_Weighted.sensitivity, self._halves)
        fisher = self._halves[0].space.model.onto_parameters(sensitivity)
        return Information((fisher + fisher.T) / 2, sensitivity)
