"""The statistics of the fast unbiased estimator (eqs. 41–45): q = ½ dᵀEd on whitened data, with no inverse of C.

For each parameter, E is its whitened ∂S/∂parameter, or in the diagonal form each visibility's own block of that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import split
from instrusim.covariance.dense.solver import DenseBlock, build_blocks
from instrusim.covariance.diagonal import Diagonal
from instrusim.covariance.matrix_free.operator import Operator, as_complex, as_real
from instrusim.covariance.matrix_free.probing import BandMixer, mean_information
from instrusim.covariance.model import IndependentPart, PowerModel, attainable
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.threads import in_threads, summed_in_threads

# The derivatives of all bands are kept only while they take less than this. Otherwise each is made when it is needed.
_KEPT_BYTES = 2e8
_DRAWS_PER_FIELD = 256
_DATA_IN_COVARIANCE_DRAWS = 1e6


class OwnBlocks:
    """The diagonal form's E, which costs O(N). `blocks` is (parameters, kernels, stokes, stokes), not whitened."""

    def __init__(self, part: IndependentPart, model: PowerModel) -> None:
        self._diagonals = [Diagonal(part, model.edges, model.breaks, law) for law in model.seds]
        self.blocks = np.stack(
            [self._diagonals[law].covariance(p) for law, p in zip(model.emission, model.profiles, strict=True)]
        )
        self._part, rows = part, len(part.response)
        self._per_kernel = sparse.csr_array(
            (np.ones(rows), (part.response.kernel, np.arange(rows))), (self.blocks.shape[1], rows)
        )
        self._root = np.sqrt(part.weight)

    def whitened(self, parameter: Any, rows: Any = slice(None)) -> Floats:
        root = self._root[rows]
        return self.blocks[parameter][..., self._part.response.kernel[rows], :, :] * root[:, :, None] * root[:, None]

    def quadratic(self, white: Complexes) -> Floats:
        """(rows, stokes, columns) to (columns, parameters)."""
        scaled = white * self._root[..., None].astype(white.real.dtype)
        moments = (scaled[:, :, None] * scaled[:, None].conj()).real.reshape(len(white), -1)
        return (
            (self._per_kernel @ moments).reshape(-1, white.shape[-1]).T
            @ self.blocks.reshape(len(self.blocks), -1).T
            / 2
        )

    def response(self) -> tuple[Floats, Floats]:
        """The sensitivity, and the mean of q for noise alone."""
        weight = self._part.weight
        pairs = (self._per_kernel @ (weight[:, :, None] * weight[:, None]).reshape(len(weight), -1)).reshape(
            self.blocks.shape[1:]
        )
        sensitivity = np.stack([diagonal.traces(self.blocks * pairs) for diagonal in self._diagonals], axis=1)
        return sensitivity, np.einsum("pkaa,ka->p", self.blocks, self._per_kernel @ weight)


class Statistics(ABC):
    """Means and covariances are those of one field."""

    def __init__(self, part: IndependentPart, model: PowerModel, diagonal: bool, precision: float) -> None:
        self.part, self.model, self._precision = part, model, precision
        self.own = OwnBlocks(part, model) if diagonal else None

    def measure(self, data: Complexes) -> Floats:
        """q, summed over the fields of (fields, rows, stokes)."""
        white = self.part.whiten(data)
        return self.own.quadratic(np.moveaxis(white, 0, -1)).sum(axis=0) if self.own else self._measure(white)

    def response(self, seed: int) -> tuple[Floats, Floats, Floats]:
        """The sensitivity, the mean of q where all parameters are zero, and the Monte Carlo covariance of that mean."""
        if self.own and not len(self.part.template_basis):
            return self._exact(*self.own.response())
        return self._response(seed)

    def mocks(self, power: Floats, seed: int, count: int, *, purpose: str = "mocks") -> Floats:
        """q of simulated fields, (count, parameters)."""
        operator = self._operator
        root = operator.modes.mixing_root(power, operator.real)

        def measured(part: slice) -> Floats:
            mocks = self._projected(operator.draw(root, seed, purpose, range(count)[part], gaussian=purpose == "mocks"))
            if self.own:
                return self.own.quadratic(mocks)
            modes = operator.adjoint(mocks)
            return self._bands.products(modes, modes) / 2

        return np.concatenate(self._in_batches(measured, count, operator.width, "Mock observations"))

    @abstractmethod
    def covariance(self, power: Floats, seed: int) -> Floats:
        """The covariance of q in closed form, ½ tr(E C E′ C)."""

    @abstractmethod
    def _measure(self, white: Complexes) -> Floats: ...

    @abstractmethod
    def _response(self, seed: int) -> tuple[Floats, Floats, Floats]: ...

    def _exact(self, sensitivity: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        return (
            sensitivity,
            noise + np.tensordot(sensitivity, self.model.fixed_power, 3),
            np.zeros((len(noise), len(noise))),
        )

    @cached_property
    def _operator(self) -> Operator:
        return Operator(self.part, self.model)

    @cached_property
    def _bands(self) -> BandMixer:
        return BandMixer(self._operator, self.model)

    @cached_property
    def _templates(self) -> Floats:
        return as_real(self._operator.columns(self.part.template_basis))

    def _projected(self, data: Complexes) -> Complexes:
        if not len(self.part.template_basis):
            return data
        return data - as_complex(self._templates @ (self._templates.T @ as_real(data)), data)

    def _in_batches(self, function: Callable[[slice], Any], count: int, size: int, description: str) -> list[Any]:
        parts = list(batches(count, size))
        self._bands  # noqa: B018 (made before the threads start)
        return list(track(in_threads(function, parts), description, len(parts)))


class DenseStatistics(Statistics):
    """Exact. The estimate and its windows cost O(N²), and the memory does not grow with the number of bands."""

    @cached_property
    def _spaces(self) -> list[DenseBlock]:
        return build_blocks(self.part, self.model, split(self.part))

    @cached_property
    def _keeps_all(self) -> bool:
        return sum(16.0 * len(self.model) * space.elements**2 for space in self._spaces) < _KEPT_BYTES

    def covariance(self, power: Floats, seed: int) -> Floats:
        return summed_in_threads(lambda space: self._covariance(space, power), self._spaces)

    def _covariance(self, space: DenseBlock, power: Floats) -> Floats:
        # Unlike C⁻¹, C brings no cancellation, so single precision is enough unless templates are taken out of it.
        terms = space.terms_of(power, np.float32 if space.template_basis is None else float)
        total = space.projected(space.assemble(terms) + np.eye(len(space.root)))
        if self.own:
            return _own_covariance(self.own.whitened(slice(None), space.half.row), total)
        scale = np.abs(space.scaled(total)).max()
        weight = (total / scale).astype(np.float32)
        if self._keeps_all:
            return space.pair_traces(weight) * scale**2
        return (
            self.model.onto_parameters(
                space.sensitivity(lambda p: space.derivative(p).sandwich(weight, space.elements), np.float32)
            )
            * scale**2
        )

    def _measure(self, white: Complexes) -> Floats:
        powers = [
            [design.power_in(space.take(white) * space.root[:, None]) for design in space.designs]
            for space in self._spaces
        ]
        return self.model.onto_parameters(np.sum(powers, axis=0)) / 2

    def _response(self, seed: int) -> tuple[Floats, Floats, Floats]:
        return self._fixed_response

    @cached_property
    def _fixed_response(self) -> tuple[Floats, Floats, Floats]:
        noise = np.zeros(len(self.model))

        def sensitivity(space: DenseBlock) -> Floats:
            def matrix(parameter: int) -> Floats:
                if self.own:
                    blocks = self.own.whitened(parameter, space.half.row)
                    white = np.einsum("iab,ij->aibj", blocks, np.eye(space.elements)).reshape(len(space.root), -1)
                else:
                    white = space.assemble(
                        [space.derivatives[parameter] if self._keeps_all else space.derivative(parameter)]
                    )
                white = space.projected(white)
                noise[parameter] += np.trace(white) / 2
                return space.scaled(white)

            return space.sensitivity(matrix)

        return self._exact(np.sum([sensitivity(space) for space in self._spaces], axis=0), noise)


def _own_covariance(blocks: Floats, total: Floats) -> Floats:
    _, elements, stokes, _ = blocks.shape
    cube = total.reshape(stokes, elements, stokes, elements)
    result = np.zeros((len(blocks), len(blocks)))
    for a, b, c, d in product(range(stokes), repeat=4):
        result += blocks[:, :, a, b] @ (cube[b, :, c] * cube[a, :, d]) @ blocks[:, :, c, d].T
    return result / 2


class FreeStatistics(Statistics):
    """Matrix-free, with traces from random probes."""

    def covariance(self, power: Floats, seed: int) -> Floats:
        operator, parameters = self._operator, np.arange(len(self.model))
        root, mixing = operator.modes.mixing_root(power, operator.real), operator.modes.mixing(power, operator.real)

        def one(part: slice) -> Floats:
            probe = self._projected(operator.draw(root, seed, "covariance", [part.start]))
            pushed = self._pushed(probe, 0 * parameters, parameters)
            return as_real(pushed).T.astype(float) @ as_real(pushed + operator.signal(mixing, pushed)) / 2

        count = int(np.clip(_DATA_IN_COVARIANCE_DRAWS / self.part.size, 8, 1000))
        return np.mean(self._in_batches(one, count, 1, "Covariance"), axis=0)

    def _measure(self, white: Complexes) -> Floats:
        modes = self._operator.adjoint(self._operator.columns(white))
        return self._bands.products(modes, modes).sum(axis=0) / 2

    def _response(self, seed: int) -> tuple[Floats, Floats, Floats]:
        model = self.model
        sensitivity = mean_information(lambda numbers: self._draws(seed, numbers), model, self._precision).sensitivity
        # Mocks near the truth give the mean, so that the sensitivity's own scatter acts on a small difference only.
        reference = attainable(model.power(model.start))
        found = self.mocks(reference, seed, _DRAWS_PER_FIELD * self.part.fields, purpose="mean")
        bias = found.mean(axis=0) + np.tensordot(sensitivity, model.fixed_power - reference, 3)
        return sensitivity, bias, np.atleast_2d(np.cov(found.T)) / len(found)

    def _draws(self, seed: int, numbers: range) -> tuple[Floats, Floats]:
        operator, parameters = self._operator, np.arange(len(self.model))
        silent = operator.modes.mixing_root(0 * self.model.fixed_power, operator.real)

        def one(part: slice) -> Floats:
            probe = self._projected(operator.draw(silent, seed, "response", numbers[part]))
            return (
                operator.modes.products(
                    operator.adjoint(self._pushed(probe, 0 * parameters, parameters)), operator.adjoint(probe)
                )
                / 2
            )

        found = np.stack(self._in_batches(one, len(numbers), 1, "Window functions"))
        return found.sum(axis=0), self.model.onto_parameters(found)

    def _pushed(self, data: Complexes, columns: Indices, parameters: Indices) -> Complexes:
        """E of each parameter applied to its column."""
        if self.own:
            each = [
                np.einsum("rab,rb->ra", self.own.whitened(p), data[..., c])
                for c, p in zip(columns, parameters, strict=True)
            ]
            return self._projected(np.stack(each, axis=-1).astype(data.dtype))
        return self._projected(
            self._operator.forward(self._bands.apply(self._operator.adjoint(data), columns, parameters))
        )
