"""T. Chan's block-circulant preconditioner, for pointings on a lattice.

The signal covariance of two pointings depends only on the step between them. If the survey wrapped around at its
edges, an FFT over the pointings would therefore make it block diagonal, with one small block, over kernels and Stokes
products, for each spatial frequency k of the lattice. It does not wrap around, but the blocks on the diagonal still
hold most of it, and to keep only those is the nearest circulant approximation. Each is the sky's power at the
frequencies near k, smoothed by the window of the finite lattice (the Fejér kernel).

The sky is real, so the data's transform at k is also correlated with the conjugate of that at −k. A block holds both,
and half of the frequencies serve for all. To apply the preconditioner is an FFT, a product with each inverted block,
and an FFT back.

The blocks need the same noise at every pointing, so they take each kernel's mean weight. Uneven noise is met by a
scaling before and after, which gives each datum its own variance. Rows that repeat a kernel at a pointing are
replaced by their weighted mean, and their differences, which hold only noise, pass unchanged.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices
from instrusim.covariance.matrix_free.flat_operator import FlatOperator
from instrusim.covariance.matrix_free.fourier import fourier_sum
from instrusim.covariance.matrix_free.operator import multiply, scaled
from instrusim.covariance.matrix_free.sizes import CIRCULANT_NUMBERS_AT_ONCE
from instrusim.covariance.matrix_free.transforms import OnLattice
from instrusim.numerics.grouping import batches
from instrusim.running.threads import in_threads

# Blocks are inverted about this many numbers at a time, which bounds the copies in double precision.
_NUMBERS_PER_BATCH = 1e6


class BlockCirculant:
    """`signal_to_noise` is each datum's signal variance over its noise variance at `power`, (rows, stokes)."""

    def __init__(self, operator: FlatOperator, transform: OnLattice, power: Floats, signal_to_noise: Floats) -> None:
        self._transform = transform
        opposite = _opposite_frequencies(transform.lattice.shape)
        # One frequency k of each pair, and its −k.
        self._frequencies = np.flatnonzero(np.arange(len(opposite)) <= opposite)
        self._in_pairs = np.column_stack([self._frequencies, opposite[self._frequencies]]).ravel()
        self._out_of_pairs = np.unique(self._in_pairs, return_index=True)[1]

        weight, kernel = operator.part.weight, operator.part.response.kernel
        observed = weight > 0
        self._share: Floats | None = None
        if transform.selection.has_repeats:
            total = self._summed_over_repeats(weight).real
            self._share = np.sqrt(weight / np.where(observed, total, 1))[..., None].astype(operator.real)
            signal_to_noise = signal_to_noise * total / np.where(observed, weight, 1)
            weight = total * observed
        mean_weight = _sum_by_kernel(kernel, weight) / np.maximum(_sum_by_kernel(kernel, observed), 1)
        at_mean_weight = signal_to_noise * mean_weight[kernel] / np.where(observed, weight, 1)
        scale = np.sqrt((1 + at_mean_weight) / (1 + signal_to_noise)) * observed
        self._scale = None if np.allclose(scale, 1) else scale[..., None].astype(operator.real)

        # The blocks of S are replaced, in place, by those of (1 + S)⁻¹.
        self._blocks = self._signal_blocks(operator, power)
        root_weight = np.tile(np.sqrt(mean_weight).ravel(), 2)
        side = len(root_weight)

        def invert_blocks(batch: slice) -> None:
            whitened = self._blocks[batch] * root_weight * root_weight[:, None]
            self._blocks[batch] = np.linalg.inv(whitened + np.eye(side)) / len(opposite)  # the norm of the FFTs

        list(in_threads(invert_blocks, batches(len(self._blocks), _NUMBERS_PER_BATCH / side**2)))

    def __call__(self, data: Complexes) -> Complexes:
        if self._share is None:
            return self._on_lattice(data)
        shared = self._share * data
        return data + self._share * (self._on_lattice(shared) - self._summed_over_repeats(shared))

    def _summed_over_repeats(self, values: Any) -> Any:
        selection = self._transform.selection
        return selection.forward(selection.adjoint(values.reshape(len(values), -1))).reshape(values.shape)

    def _on_lattice(self, data: Complexes) -> Complexes:
        selection, shape = self._transform.selection, self._transform.lattice.shape
        even = data.copy() if self._scale is None else scaled(data, self._scale)
        on_sites = selection.adjoint(even.reshape(len(data), -1)).reshape(*shape, -1)
        spectrum = _transformed(on_sites, sign=1).reshape(shape[0] * shape[1], -1)

        pairs = spectrum.take(self._in_pairs, axis=0)
        np.conjugate(pairs[1::2], out=pairs[1::2])
        pairs = multiply(self._blocks, pairs).reshape(pairs.shape)
        np.conjugate(pairs[1::2], out=pairs[1::2])
        pairs.take(self._out_of_pairs, axis=0, out=spectrum, mode="clip")  # in this mode numpy makes no copy

        on_sites = _transformed(spectrum.reshape(*shape, -1), sign=-1)
        result = selection.forward(on_sites).reshape(data.shape)
        return result if self._scale is None else scaled(result, self._scale, overwrite=True)

    def _signal_blocks(self, operator: FlatOperator, power: Floats) -> FloatsOrComplexes:
        """The blocks of the signal covariance before whitening, (frequencies, side, side).

        A side runs over k and −k, then the kernels, then the Stokes products. A *cell* is a frequency of the periodic
        patch, which is larger than the lattice and so has more of them.
        """
        transform, stokes_count = self._transform, len(operator.part.stokes)
        cell_count, rows_per_cell = int(np.prod(transform.shape)), 2 * transform.kernel_count
        gridding = _paired_gridding(operator, transform)
        degridding = gridding.conj().T.tocsr()
        mode_covariance = np.tile(operator.modes.stokes_covariance(power), (2, 1, 1)).astype(operator.real)
        first_window = _fejer_kernel(transform.lattice.shape[0], transform.shape[0]).astype(operator.real)
        second_window = _fejer_kernel(transform.lattice.shape[1], transform.shape[1]).astype(operator.real)

        def of_modes(a: int, b: int) -> sparse.sparray:
            """The covariance of the gridding's columns, as the products a and b see them."""
            if operator.part.response.kernels.is_mixed:
                return sparse.block_diag([operator.modes.covariance(power, operator.real)] * 2, format="csr")
            return sparse.diags_array(mode_covariance[:, a, b])

        def smoothed(per_cell: FloatsOrComplexes) -> FloatsOrComplexes:
            """From the patch's cells to the lattice's frequencies, along one axis and then the other."""
            along_first = first_window @ per_cell.reshape(transform.shape[0], -1)
            along_both = second_window @ along_first.reshape(len(first_window), transform.shape[1], -1)
            return along_both.reshape(len(first_window) * len(second_window), -1)[self._frequencies]

        shape = (len(self._frequencies), rows_per_cell, stokes_count, rows_per_cell, stokes_count)
        blocks = np.zeros(shape, gridding.dtype)
        # Where many kernels overlap, the patch's blocks are far larger than the lattice's, so a few rows go at a time.
        first_row_of_cell = rows_per_cell * np.arange(cell_count)
        for a, b in combinations_with_replacement(range(stokes_count), 2):
            onto_grid = sparse.csr_array(of_modes(a, b) @ degridding)
            for batch in batches(rows_per_cell, CIRCULANT_NUMBERS_AT_ONCE / (cell_count * rows_per_cell)):
                own_rows = np.arange(batch.start, batch.stop)
                # On the periodic patch the covariance is exactly block diagonal, with a block for each cell.
                covariance = (gridding[np.add.outer(first_row_of_cell, own_rows).ravel()] @ onto_grid).tocoo()
                cell, row = np.divmod(covariance.row, len(own_rows))
                element = row * rows_per_cell + covariance.col % rows_per_cell
                # Most pairs of kernels do not overlap, so only the elements that occur are smoothed.
                occurs = np.bincount(element) > 0
                per_cell = np.zeros((cell_count, np.count_nonzero(occurs)), gridding.dtype)
                per_cell[cell, (np.cumsum(occurs) - 1)[element]] = covariance.data
                rows, columns = np.divmod(np.flatnonzero(occurs), rows_per_cell)
                if len(rows):
                    rows += batch.start
                    blocks[:, rows, a, columns, b] = blocks[:, rows, b, columns, a] = smoothed(per_cell)
        return blocks.reshape(len(blocks), rows_per_cell * stokes_count, -1)


def _transformed(values: Complexes, sign: int) -> Complexes:
    """The FFT over both axes of the lattice."""
    for axis in (0, 1):
        values = fourier_sum(values, axis, values.shape[axis], sign)
    return values


def _paired_gridding(operator: FlatOperator, transform: OnLattice) -> sparse.csr_array:
    """The operator's gridding, with each cell's rows followed by the conjugates of the opposite cell's."""
    kernel_count, mode_count = transform.kernel_count, operator.gridding.shape[1] // 2
    gridding = operator.gridding.tocoo()
    cell, kernel = np.divmod(gridding.row.astype(np.int64), kernel_count)
    opposite_cell = _opposite_frequencies(transform.shape)[cell]
    own_rows = 2 * cell * kernel_count + kernel
    conjugate_rows = (2 * opposite_cell + 1) * kernel_count + kernel
    # To conjugate a row swaps the amplitudes with their conjugates, which are the other half of the columns.
    conjugate_columns = (gridding.col + mode_count) % (2 * mode_count)

    values = np.concatenate([gridding.data, gridding.data.conj()])
    rows, columns = np.concatenate([own_rows, conjugate_rows]), np.concatenate([gridding.col, conjugate_columns])
    return sparse.csr_array((values, (rows, columns)), (2 * transform.grid_size, 2 * mode_count))


def _sum_by_kernel(kernel: Indices, values: np.ndarray) -> Floats:
    """Weights or flags, (rows, stokes), summed to (kernels, stokes)."""
    return np.column_stack([np.bincount(kernel, column) for column in values.T]).astype(float)


def _opposite_frequencies(shape: tuple[int, ...]) -> Indices:
    """The flat index of −k for each frequency k of a two-dimensional FFT."""
    frequencies = np.indices(shape).reshape(2, -1)
    return np.asarray(np.ravel_multi_index(tuple(-frequencies), shape, mode="wrap"))


def _fejer_kernel(sites: int, cells: int) -> Floats:
    """The power that each of the patch's frequencies leaks into each of the lattice's own, (sites, cells)."""
    site = np.arange(sites)
    patch_waves = np.exp(-2j * np.pi * np.outer(site, np.arange(cells)) / cells)
    lattice_transform = np.exp(2j * np.pi * np.outer(site, site) / sites)
    return np.abs(lattice_transform @ patch_waves) ** 2 / sites
