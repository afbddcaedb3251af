"""Approximate inverses of the whitened covariance, which make conjugate gradients converge in a few steps."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from attrs import evolve
from scipy import fft, sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import split
from instrusim.covariance.dense.solver import build_blocks
from instrusim.covariance.matrix_free.operator import Operator, as_complex, as_real, multiply
from instrusim.covariance.matrix_free.transforms import OnLattice
from instrusim.covariance.model import PowerModel
from instrusim.covariance.symmetric import invert
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track
from instrusim.running.threads import in_threads

Preconditioner = Callable[[Complexes], Complexes]

_CIRCULANT_BYTES = 1.5e9
_LARGEST_BLOCK = 1500
_ROWS_IN_CLUSTER = 400


def choose_preconditioner(
    operator: Operator, model: PowerModel, power: Floats, signal_to_noise: Floats
) -> Preconditioner:
    """`signal_to_noise` is each datum's signal variance over its noise variance, (rows, stokes)."""
    transform = operator.transform
    if isinstance(transform, OnLattice):
        block = 2 * transform.kernels * len(operator.part.stokes)
        if block <= _LARGEST_BLOCK and 4.0 * np.prod(transform.lattice.shape) * block**2 <= _CIRCULANT_BYTES:
            return Circulant(operator, transform, power, signal_to_noise)
    return Clusters(operator, model, power)


class Circulant:
    """T. Chan's block-circulant approximation: one small block for each frequency of the lattice.

    A block couples the data's transform at one frequency with the conjugate of that at the opposite one, so half
    of the frequencies serve for all.
    """

    def __init__(self, operator: Operator, transform: OnLattice, power: Floats, signal_to_noise: Floats) -> None:
        self._transform, shape = transform, transform.lattice.shape
        opposite = _opposite(shape)
        self._half = np.flatnonzero(np.arange(len(opposite)) <= opposite)
        self._opposite = opposite[self._half]

        weight, kernel = operator.part.weight, operator.part.response.kernel
        sums = [np.column_stack([np.bincount(kernel, column) for column in each.T]) for each in (weight, weight > 0)]
        mean = sums[0] / np.maximum(sums[1], 1)
        # Uneven noise is met by a scaling that gives each datum its own variance.
        even = signal_to_noise * mean[kernel] / np.where(weight > 0, weight, 1)
        self._scale = (np.sqrt((1 + even) / (1 + signal_to_noise)) * (weight > 0))[..., None].astype(operator.real)

        self._blocks = self._signal_blocks(operator, power)
        root = np.tile(np.sqrt(mean).ravel(), 2)

        def invert_blocks(part: slice) -> None:
            self._blocks[part] = np.linalg.inv(self._blocks[part] * root * root[:, None] + np.eye(len(root)))

        list(in_threads(invert_blocks, batches(len(self._blocks), 1e6 / len(root) ** 2)))

    def __call__(self, data: Complexes) -> Complexes:
        gather, shape = self._transform.gather, self._transform.lattice.shape
        table = gather.adjoint((data * self._scale).reshape(len(data), -1)).reshape(*shape, -1)
        waves = fft.ifft2(table, axes=(0, 1), overwrite_x=True).reshape(shape[0] * shape[1], -1)
        both = np.empty((len(self._half), 2, waves.shape[1]), waves.dtype)
        both[:, 0] = waves[self._half]
        np.conjugate(waves[self._opposite], out=both[:, 1])
        both = multiply(self._blocks, both).reshape(both.shape)
        waves[self._opposite], waves[self._half] = both[:, 1].conj(), both[:, 0]
        table = fft.fft2(waves.reshape(*shape, -1), axes=(0, 1), overwrite_x=True)
        return gather.forward(table).reshape(data.shape) * self._scale

    def _signal_blocks(self, operator: Operator, power: Floats) -> Complexes:
        transform, modes = self._transform, len(operator.modes)
        kernels, cells, stokes = transform.kernels, int(np.prod(transform.shape)), len(operator.part.stokes)
        fold = operator.fold.tocoo()
        cell, kernel = np.divmod(fold.row.astype(np.int64), kernels)
        rows = np.concatenate(
            [cell * 2 * kernels + kernel, (_opposite(transform.shape)[cell] * 2 + 1) * kernels + kernel]
        )
        columns = np.concatenate([fold.col, (fold.col + modes) % (2 * modes)])
        doubled = sparse.csr_array(
            (np.concatenate([fold.data, fold.data.conj()]), (rows, columns)), (2 * kernels * cells, 2 * modes)
        )
        adjoint = doubled.conj().T.tocsr()

        first, second = (
            _fejer(*sizes).astype(operator.real) for sizes in zip(transform.lattice.shape, transform.shape, strict=True)
        )
        variance = np.tile(operator.modes.stokes_covariance(power), (2, 1, 1)).astype(operator.real)
        blocks = np.zeros((len(self._half), 2 * kernels, stokes, 2 * kernels, stokes), fold.dtype)
        for a, b in combinations_with_replacement(range(stokes), 2):
            product = (doubled @ sparse.diags_array(variance[:, a, b]) @ adjoint).tocoo()
            cell, left = np.divmod(product.row, 2 * kernels)
            pair = left * 2 * kernels + product.col % (2 * kernels)
            used = np.flatnonzero(np.bincount(pair))
            per_cell = np.zeros((cells, len(used)), fold.dtype)
            per_cell[cell, np.searchsorted(used, pair)] = product.data
            smooth = second @ (first @ per_cell.reshape(transform.shape[0], -1)).reshape(
                len(first), transform.shape[1], -1
            )
            left, right = np.divmod(used, 2 * kernels)
            blocks[:, left, a, right, b] = blocks[:, left, b, right, a] = smooth.reshape(len(first) * len(second), -1)[
                self._half
            ]
        return blocks.reshape(len(blocks), 2 * kernels * stokes, -1)


def _opposite(shape: tuple[int, ...]) -> Indices:
    return np.asarray(np.ravel_multi_index(tuple(-np.indices(shape).reshape(2, -1)), shape, mode="wrap"))


def _fejer(sites: int, cells: int) -> Floats:
    """The power that each of the patch's frequencies leaks into each of the lattice's own."""
    steps = np.arange(sites)
    waves = np.exp(2j * np.pi * np.outer(steps, steps) / sites) @ np.exp(
        -2j * np.pi * np.outer(steps, np.arange(cells)) / cells
    )
    return np.abs(waves) ** 2 / sites


class Clusters:
    """Block Jacobi: the exact inverse within each cluster of data that are near in position and in uv."""

    def __init__(self, operator: Operator, model: PowerModel, power: Floats) -> None:
        part, self._blocks = operator.part, []
        response, stokes = part.response, len(part.stokes)
        beam = response.kernels.beam_scale
        # Data are correlated over about one beam on the sky, and one kernel in uv.
        place = np.hstack([response.pointings[response.pointing] / beam, response.uv * beam / 2])
        for rows in track(_bisect(place, np.arange(len(place))), "Preconditioner"):
            cluster = evolve(part, response=response[rows], weight=part.weight[rows], templates=None)
            (space,) = build_blocks(cluster, model, split(cluster, whole=True))
            signal = space.assemble(space.terms_of(power)).reshape(stokes, space.elements, stokes, -1)
            for product in range(stokes):
                numbers = (rows[space.half.row] * stokes + product) * 2 + space.half.imaginary
                inverse = invert(signal[product, :, product] + np.eye(space.elements))
                self._blocks.append((numbers, inverse.astype(operator.real)))

    def __call__(self, data: Complexes) -> Complexes:
        values = as_real(data)
        for numbers, inverse in self._blocks:
            values[numbers] = inverse @ values[numbers]
        return as_complex(values, data)


def _bisect(place: Floats, rows: Indices) -> list[Indices]:
    if len(rows) <= _ROWS_IN_CLUSTER:
        return [rows]
    along = place[rows, place[rows].std(axis=0).argmax()]
    return [
        cluster
        for half in np.array_split(rows[np.argsort(along, kind="stable")], 2)
        for cluster in _bisect(place, half)
    ]
