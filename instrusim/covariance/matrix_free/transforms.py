"""The sum over modes of exp(−2πi w·y) at each pointing y, by whichever way suits the pointings.

A visibility is Σ_w K(w) a(w) exp(−2πi w·y). Where pointings share a kernel K, that is one Fourier transform for all
of them. The products K(w) a(w) are first laid on a grid, with a layer for each kernel, and a `Transform` takes the
grid to the rows of the data:

- `OnLattice`, for pointings on a lattice, by an FFT;
- `OffLattice`, for pointings anywhere, by a non-uniform FFT or a matrix of phases;
- `RowByRow`, for pointings that share few kernels, with the phases in the gridding itself.

The transform also chooses the periodic patch, and with it the spacing of the modes. The patch is the survey plus a
margin. The margin keeps the survey from being correlated with its own copies, and makes the modes dense enough to
tell the bands apart.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices
from instrusim.covariance.matrix_free.fourier import (
    SITES_SUMMED_DIRECTLY,
    fft_in_place,
    fourier_sum,
    patch_to_sites,
    sites_to_patch,
)
from instrusim.covariance.matrix_free.lattice import Lattice, find_lattice
from instrusim.covariance.matrix_free.patch import KernelSamples
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import expand_ranges
from instrusim.response.response import Response

# The least margin holds the beam's sidelobes. It grows, up to the greatest, until the narrowest band has this many
# modes across it, for a sharp band edge makes long correlations.
_MIN_MARGIN_IN_BEAMS, _MAX_MARGIN_IN_BEAMS = 10.0, 30.0
_MODES_ACROSS_BAND = 5.0
# A wide survey resolves finer detail in w, so its margin is at least this share of its extent.
_MARGIN_OF_EXTENT = 0.5
# A transform makes every kernel at every pointing. It is not worth it if that is over this many times the data.
_MAX_TABLE_PER_ROW = 4
# Up to this many pointings, a product with the matrix of phases is quicker than a non-uniform FFT.
_POINTINGS_SUMMED_DIRECTLY = 400
# The accuracy of the non-uniform FFT, which is below the tightest tolerance of a solve.
_NUFFT_ACCURACY_SINGLE, _NUFFT_ACCURACY_DOUBLE = 5e-6, 1e-10


class Transform(ABC):
    """From a grid of kernels times modes to the rows of the data, and back.

    Attributes
    ----------
    period
        The two edges of the periodic patch, as rows, in radians.
    origin
        The point of the sky about which phases are taken, in radians.
    grid_size
        The number of points of the grid, counting every kernel's layer.
    """

    period: Floats
    origin: Floats
    grid_size: int

    @abstractmethod
    def lay_out(self, samples: KernelSamples) -> tuple[Indices, Indices, FloatsOrComplexes]:
        """The elements of the gridding matrix: each one's point of the grid, the sample behind it, and its value."""

    @abstractmethod
    def forward(self, grid: Complexes) -> Complexes:
        """(grid_size, columns) to (rows, columns). It may overwrite the grid."""

    @abstractmethod
    def adjoint(self, rows: Complexes) -> Complexes:
        """The conjugate transpose of `forward`."""


def choose_transform(response: Response, narrowest_band: float) -> Transform:
    """The transform that suits these pointings. The narrowest band's width is in wavelengths."""
    kernels = response.kernels
    # Modes are 1/(extent + margin) apart.
    to_resolve_bands = _MODES_ACROSS_BAND / narrowest_band - np.ptp(response.pointings, axis=0).min()
    least, greatest = _MIN_MARGIN_IN_BEAMS * kernels.beam_scale, _MAX_MARGIN_IN_BEAMS * kernels.beam_scale
    margin = float(np.clip(to_resolve_bands, least, greatest) + length(kernels.spread))
    if len(kernels) * len(response.pointings) > _MAX_TABLE_PER_ROW * len(response):
        return RowByRow(response, margin)
    lattice = find_lattice(response.pointings, margin)
    return OffLattice(response, margin) if lattice is None else OnLattice(response, lattice, margin)


def _rectangular_patch(response: Response, margin: float) -> tuple[Floats, Floats]:
    """The period and the centre of a rectangle around the pointings."""
    extent = np.ptp(response.pointings, axis=0)
    period = np.diag(extent + np.maximum(margin, _MARGIN_OF_EXTENT * extent))
    return period, response.pointings.min(axis=0) + extent / 2


class _Selection:
    """Picks the rows of the data, at `places`, from a table of every kernel at every site, of length `table_size`."""

    def __init__(self, places: Indices, table_size: int) -> None:
        self._places = places
        self.table_size = table_size
        self.has_repeats = np.bincount(places).max() > 1
        self._is_identity = np.array_equal(places, np.arange(table_size))
        self._row_at = np.zeros(table_size, int)
        self._row_at[places] = np.arange(len(places))
        self._empty = np.flatnonzero(np.bincount(places, minlength=table_size) == 0)

    def forward(self, table: Complexes) -> Complexes:
        table = table.reshape(self.table_size, -1)
        return table if self._is_identity else table.take(self._places, axis=0)

    def adjoint(self, rows: Complexes) -> Complexes:
        if self._is_identity:
            return rows
        if self.has_repeats:
            table = np.zeros((self.table_size, rows.shape[1]), rows.dtype)
            np.add.at(table, self._places, rows)
        else:
            table = rows.take(self._row_at, axis=0)
            table[self._empty] = 0
        return table


class OnLattice(Transform):
    """Modes that differ by a vector of the reciprocal lattice have the same phases, so they alias onto one FFT.

    The patch is a whole number of the lattice's steps along each side, and `shape` holds those two numbers.
    """

    def __init__(self, response: Response, lattice: Lattice, margin: float) -> None:
        self.lattice = lattice
        self.kernel_count = len(response.kernels)
        row_spacing = abs(np.linalg.det(lattice.basis)) / length(lattice.basis)[::-1]
        extent_in_steps = np.array(lattice.shape) - 1
        margin_in_steps = np.maximum(margin / row_spacing, _MARGIN_OF_EXTENT * extent_in_steps)
        steps = np.ceil(extent_in_steps + margin_in_steps - 1e-9)  # rounding must not add a step
        self.shape = tuple(fft.next_fast_len(int(count)) for count in steps)
        self.period = lattice.basis * np.array(self.shape)[:, None]
        self._is_small = max(lattice.shape) <= SITES_SUMMED_DIRECTLY
        self.origin = lattice.origin + self._is_small * (np.array(lattice.shape) // 2) @ lattice.basis
        self.grid_size = int(np.prod(self.shape)) * self.kernel_count

        site = np.ravel_multi_index(tuple(lattice.index.T), lattice.shape)
        places = site[response.pointing] * self.kernel_count + response.kernel
        self.selection = _Selection(places, int(np.prod(lattice.shape)) * self.kernel_count)

    def lay_out(self, samples: KernelSamples) -> tuple[Indices, Indices, FloatsOrComplexes]:
        cell = np.ravel_multi_index(tuple(samples.index.T), self.shape, mode="wrap")
        return cell * self.kernel_count + samples.kernel, np.arange(len(cell)), samples.value

    def forward(self, grid: Complexes) -> Complexes:
        if self._is_small:
            return self.selection.forward(patch_to_sites(grid.reshape(*self.shape, -1), self.lattice.shape))
        # One axis at a time, so that the margin of the first is dropped before the second is transformed.
        first_sites, second_sites = self.lattice.shape
        along_first = fourier_sum(grid.reshape(*self.shape, -1), 0, first_sites, sign=-1)
        return self.selection.forward(fourier_sum(along_first, 1, second_sites, sign=-1))

    def adjoint(self, rows: Complexes) -> Complexes:
        table = self.selection.adjoint(rows).reshape(*self.lattice.shape, -1)
        if self._is_small:
            return sites_to_patch(table, self.shape).reshape(self.grid_size, -1)
        first_sites, second_sites = self.lattice.shape
        grid = np.empty((*self.shape, table.shape[-1]), table.dtype)
        grid[:first_sites, :second_sites] = table
        grid[:first_sites, second_sites:] = grid[first_sites:] = 0
        fft_in_place(grid[:first_sites], 1, sign=1)
        return fft_in_place(grid, 0, sign=1).reshape(self.grid_size, -1)


class OffLattice(Transform):
    """Each kernel's box of modes goes to the pointings by a non-uniform FFT, or by a matrix where they are few.

    A box is centred on its own kernel, so that all have one small shape. The phase of its centre is put in afterwards.
    """

    def __init__(self, response: Response, margin: float) -> None:
        self.period, self.origin = _rectangular_patch(response, margin)
        kernels, sides = response.kernels, np.diag(self.period)
        self._kernel_count = len(kernels)
        self._box_centre = np.round(kernels.centre * sides).astype(int)
        self._box_radius = np.ceil(kernels.radius.max() * sides).astype(int) + 1
        self._box_shape = tuple(2 * self._box_radius + 1)
        self.grid_size = int(np.prod(self._box_shape)) * self._kernel_count

        # Pointings in units of the patch's sides, in which w·y is a mode's index times the position.
        self._positions = (response.pointings - self.origin) / sides
        turns = (self._positions[response.pointing] * self._box_centre[response.kernel]).sum(axis=1)
        self._centre_phase = np.exp(-2j * np.pi * turns)[:, None]
        places = response.pointing * self._kernel_count + response.kernel
        self.selection = _Selection(places, len(self._positions) * self._kernel_count)

    def lay_out(self, samples: KernelSamples) -> tuple[Indices, Indices, FloatsOrComplexes]:
        index_in_box = samples.index - self._box_centre[samples.kernel] + self._box_radius
        cell = np.ravel_multi_index(tuple(index_in_box.T), self._box_shape)
        return cell * self._kernel_count + samples.kernel, np.arange(len(cell)), samples.value

    def forward(self, grid: Complexes) -> Complexes:
        grid = grid.reshape(int(np.prod(self._box_shape)), -1)
        if len(self._positions) <= _POINTINGS_SUMMED_DIRECTLY:
            table = self._phases.astype(grid.dtype, copy=False) @ grid
        else:
            boxes = np.ascontiguousarray(grid.T).reshape(-1, *self._box_shape)
            table = self._nufft_plan(grid.dtype, to_grid=False).u2nu(grid=boxes, forward=True).T
        return self.selection.forward(table) * self._centre_phase.astype(grid.dtype)

    def adjoint(self, rows: Complexes) -> Complexes:
        centred = rows * self._centre_phase.conj().astype(rows.dtype)
        table = self.selection.adjoint(centred).reshape(len(self._positions), -1)
        if len(self._positions) <= _POINTINGS_SUMMED_DIRECTLY:
            grid = self._phases.conj().astype(rows.dtype, copy=False).T @ table
        else:
            plan = self._nufft_plan(rows.dtype, to_grid=True)
            boxes = plan.nu2u(points=np.ascontiguousarray(table.T), forward=False)
            grid = boxes.reshape(len(boxes), -1).T
        return np.ascontiguousarray(grid).reshape(self.grid_size, -1)

    @property
    def phase_count(self) -> int:
        """The numbers in the matrix of phases, if that is used."""
        pointings = len(self._positions)
        return pointings * int(np.prod(self._box_shape)) if pointings <= _POINTINGS_SUMMED_DIRECTLY else 0

    @cached_property
    def _phases(self) -> Complexes:
        """exp(−2πi w·y) about a box's centre, (pointings, modes of a box)."""
        index = np.indices(self._box_shape).reshape(2, -1).T - self._box_radius
        return np.exp(-2j * np.pi * self._positions @ index.T)

    def _nufft_plan(self, dtype: DTypeLike, *, to_grid: bool) -> Any:
        """A new plan for each call, since threads cannot share one."""
        from ducc0 import nufft

        single = dtype == np.complex64
        return nufft.plan(
            nu2u=to_grid,
            coord=self._positions.astype(np.float32 if single else np.float64),
            grid_shape=self._box_shape,
            epsilon=_NUFFT_ACCURACY_SINGLE if single else _NUFFT_ACCURACY_DOUBLE,
            periodicity=1.0,
            fft_order=False,
        )


class RowByRow(Transform):
    """Where pointings share few kernels there is nothing to transform: the grid is the rows, each with its phases."""

    def __init__(self, response: Response, margin: float) -> None:
        self.period, self.origin = _rectangular_patch(response, margin)
        self.grid_size = len(response)
        self._response = response

    def lay_out(self, samples: KernelSamples) -> tuple[Indices, Indices, FloatsOrComplexes]:
        response = self._response
        # Samples are in order of their kernels, and each row takes all those of its own.
        first_sample = np.searchsorted(samples.kernel, np.arange(len(response.kernels) + 1))
        sample, row = expand_ranges(first_sample[response.kernel], np.diff(first_sample)[response.kernel])
        positions = ((response.pointings - self.origin) / np.diag(self.period))[response.pointing]
        turns = (positions[row] * samples.index[sample]).sum(axis=1)
        return row, sample, samples.value[sample] * np.exp(-2j * np.pi * turns)

    def forward(self, grid: Complexes) -> Complexes:
        return grid

    def adjoint(self, rows: Complexes) -> Complexes:
        return rows
