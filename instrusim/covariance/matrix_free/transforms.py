"""The sum over modes of exp(−2πi w·y), by whichever way suits the pointings.

Each kernel's modes are first laid on a grid of `cells` × `kernels` places. `forward` takes values there, with any
columns, to the rows of the data; `adjoint` is its conjugate transpose.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.matrix_free.lattice import Lattice, find_lattice
from instrusim.covariance.matrix_free.modes import Entries
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import expand_ranges
from instrusim.response.response import Response

# The patch repeats beyond a margin that holds the beam's sidelobes, and the long correlations of a sharp band edge.
_MARGIN_IN_BEAMS = np.array([10.0, 30.0])
_MODES_ACROSS_BAND = 5.0
_MARGIN_OF_EXTENT = 0.5
_POINTINGS_SUMMED_DIRECTLY = 400


class Transform(ABC):
    """`period` holds the edges of the patch as rows, and phases are taken about `origin`."""

    period: Floats
    origin: Floats
    places: int

    @abstractmethod
    def place(self, entries: Entries) -> tuple[Indices, Indices, Complexes]:
        """The place of each value on the grid, the entry that it comes from, and the value."""

    @abstractmethod
    def forward(self, grid: Complexes) -> Complexes: ...

    @abstractmethod
    def adjoint(self, rows: Complexes) -> Complexes: ...


def choose_transform(response: Response, narrowest_band: float) -> Transform:
    """The narrowest band's width is in wavelengths."""
    kernels = response.kernels
    resolving = _MODES_ACROSS_BAND / narrowest_band - np.ptp(response.pointings, axis=0).min()
    margin = float(np.clip(resolving, *_MARGIN_IN_BEAMS * kernels.beam_scale) + length(kernels.spread))
    if len(response) * 4 < len(kernels) * len(response.pointings):
        return RowByRow(response, margin)
    lattice = find_lattice(response.pointings, margin)
    return OffLattice(response, margin) if lattice is None else OnLattice(response, lattice, margin)


def _rectangle(response: Response, margin: float) -> tuple[Floats, Floats]:
    extent = np.ptp(response.pointings, axis=0)
    period = np.diag(extent + np.maximum(margin, _MARGIN_OF_EXTENT * extent))
    return period, response.pointings.min(axis=0) + extent / 2


class _Gather:
    """Picks each row's place from a table of sites × kernels."""

    def __init__(self, places: Indices, count: int) -> None:
        self._places, self._count = places, count
        self._distinct = len(np.unique(places)) == len(places)
        self._all = len(places) == count and bool((places == np.arange(count)).all())

    def forward(self, table: Complexes) -> Complexes:
        table = table.reshape(self._count, -1)
        return table if self._all else table.take(self._places, axis=0)

    def adjoint(self, rows: Complexes) -> Complexes:
        if self._all:
            return rows
        table = np.zeros((self._count, rows.shape[1]), rows.dtype)
        if self._distinct:
            table[self._places] = rows
        else:
            np.add.at(table, self._places, rows)
        return table


class OnLattice(Transform):
    """Modes that differ by a vector of the reciprocal lattice have the same phases, so they fold onto one FFT."""

    def __init__(self, response: Response, lattice: Lattice, margin: float) -> None:
        self.lattice, self.kernels = lattice, len(response.kernels)
        heights = abs(np.linalg.det(lattice.basis)) / length(lattice.basis)[::-1]
        spans = np.array(lattice.shape) - 1
        needed = np.ceil(spans + np.maximum(margin / heights, _MARGIN_OF_EXTENT * spans) - 1e-9)
        self.shape = tuple(fft.next_fast_len(int(count)) for count in needed)
        self.period, self.origin = lattice.basis * np.array(self.shape)[:, None], lattice.origin
        self.places = int(np.prod(self.shape)) * self.kernels
        site = np.ravel_multi_index(tuple(lattice.index.T), lattice.shape)
        self.gather = _Gather(
            site[response.pointing] * self.kernels + response.kernel, int(np.prod(lattice.shape)) * self.kernels
        )

    def place(self, entries: Entries) -> tuple[Indices, Indices, Complexes]:
        cell = np.ravel_multi_index(tuple(entries.index.T), self.shape, mode="wrap")
        return cell * self.kernels + entries.kernel, np.arange(len(cell)), entries.value

    def forward(self, grid: Complexes) -> Complexes:
        first, second = self.lattice.shape
        grid = fft.fft(grid.reshape(*self.shape, -1), axis=0, overwrite_x=True)[:first]
        return self.gather.forward(fft.fft(grid, axis=1, overwrite_x=True)[:, :second])

    def adjoint(self, rows: Complexes) -> Complexes:
        table = self.gather.adjoint(rows).reshape(*self.lattice.shape, -1)
        for axis in (1, 0):
            table = fft.ifft(table, self.shape[axis], axis=axis, norm="forward")
        return table.reshape(self.places, -1)


class OffLattice(Transform):
    """Each kernel's box of modes goes to the pointings by a non-uniform FFT, or by a matrix where they are few."""

    def __init__(self, response: Response, margin: float) -> None:
        self.period, self.origin = _rectangle(response, margin)
        kernels, sides = response.kernels, np.diag(self.period)
        self._kernels = len(kernels)
        self._middle = np.round(kernels.centre * sides).astype(int)
        self._half = np.ceil(kernels.radius.max() * sides).astype(int) + 1
        self._shape = tuple(2 * self._half + 1)
        self.places = int(np.prod(self._shape)) * self._kernels
        self._turns = (response.pointings - self.origin) / sides
        turns = (self._turns[response.pointing] * self._middle[response.kernel]).sum(axis=1)
        self._phase = np.exp(-2j * np.pi * turns)[:, None]
        self._gather = _Gather(response.pointing * self._kernels + response.kernel, len(self._turns) * self._kernels)

    def place(self, entries: Entries) -> tuple[Indices, Indices, Complexes]:
        cell = np.ravel_multi_index(tuple((entries.index - self._middle[entries.kernel] + self._half).T), self._shape)
        return cell * self._kernels + entries.kernel, np.arange(len(cell)), entries.value

    def forward(self, grid: Complexes) -> Complexes:
        grid = grid.reshape(int(np.prod(self._shape)), -1)
        if len(self._turns) <= _POINTINGS_SUMMED_DIRECTLY:
            table = self._waves.astype(grid.dtype, copy=False) @ grid
        else:
            stack = np.ascontiguousarray(grid.T).reshape(-1, *self._shape)
            table = self._plan(grid.dtype, nu2u=False).u2nu(grid=stack, forward=True).T
        return self._gather.forward(table) * self._phase.astype(grid.dtype)

    def adjoint(self, rows: Complexes) -> Complexes:
        table = self._gather.adjoint(rows * self._phase.conj().astype(rows.dtype)).reshape(len(self._turns), -1)
        if len(self._turns) <= _POINTINGS_SUMMED_DIRECTLY:
            grid = self._waves.conj().astype(rows.dtype, copy=False).T @ table
        else:
            stack = self._plan(rows.dtype, nu2u=True).nu2u(points=np.ascontiguousarray(table.T), forward=False)
            grid = stack.reshape(len(stack), -1).T
        return np.ascontiguousarray(grid).reshape(self.places, -1)

    @cached_property
    def _waves(self) -> Complexes:
        index = np.indices(self._shape).reshape(2, -1).T - self._half
        return np.exp(-2j * np.pi * self._turns @ index.T)

    def _plan(self, dtype: Any, *, nu2u: bool) -> Any:
        """A new plan for each call, since threads cannot share one."""
        from ducc0 import nufft

        single = dtype == np.complex64
        return nufft.plan(
            nu2u=nu2u,
            coord=self._turns.astype(np.float32 if single else np.float64),
            grid_shape=self._shape,
            epsilon=5e-6 if single else 1e-10,
            periodicity=1.0,
            fft_order=False,
        )


class RowByRow(Transform):
    """Where pointings share few kernels there is nothing to transform: each row holds its own phases."""

    def __init__(self, response: Response, margin: float) -> None:
        self.period, self.origin = _rectangle(response, margin)
        self.places, self._response = len(response), response

    def place(self, entries: Entries) -> tuple[Indices, Indices, Complexes]:
        response = self._response
        start = np.searchsorted(entries.kernel, np.arange(len(response.kernels) + 1))
        entry, row = expand_ranges(start[response.kernel], np.diff(start)[response.kernel])
        turns = ((response.pointings - self.origin) / np.diag(self.period))[response.pointing]
        return row, entry, entries.value[entry] * np.exp(-2j * np.pi * (turns[row] * entries.index[entry]).sum(axis=1))

    def forward(self, grid: Complexes) -> Complexes:
        return grid

    def adjoint(self, rows: Complexes) -> Complexes:
        return rows
