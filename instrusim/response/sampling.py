"""Applying a response to a periodic sky: an exact finite sum, because kernels are compact."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from attrs import evolve
from numpy.lib.stride_tricks import sliding_window_view

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.numerics.grouping import batches
from instrusim.response.kernels import Kernels
from instrusim.response.response import Response
from instrusim.running.memory import keep_freed_memory
from instrusim.running.threads import in_threads
from instrusim.sky.modes import Patch, SkyModes

# With one row to a kernel the work is in reading the modes, and a batch should stay in the cache.
_VALUES_IN_CACHE, _VALUES_AT_ONCE = 60_000, 500_000
_VALUES_KEPT = 20_000_000


class ModeSampler:
    """The visibilities of any sky on one patch. What does not depend on the sky is worked out once."""

    def __init__(self, response: Response, patch: Patch) -> None:
        keep_freed_memory()
        kernels = response.kernels
        self._rows, self._shape = len(response), patch.shape
        box = np.ceil(2 * kernels.radius.max() * np.array(patch.period)).astype(int) + 1
        keep = len(kernels) * box.prod() <= _VALUES_KEPT
        order = np.argsort(response.kernel, kind="stable")
        start = np.searchsorted(response.kernel[order], np.arange(len(kernels) + 1))
        rows = np.diff(start).max()
        size = min(_VALUES_IN_CACHE * rows, _VALUES_AT_ONCE) / max(box.prod(), rows)

        def batch(part: slice) -> _Batch:
            return _Batch(response, patch, box, part, order[start[part.start] : start[part.stop]], keep)

        # Kernels that reach past the patch's modes read a border of zeros, which is as wide as their box.
        self._border = int(box[1]), int(box[0])
        self._batches = list(in_threads(batch, batches(len(kernels), size)))

    def __call__(self, sky: SkyModes, stokes: Indices) -> Complexes:
        """(rows, stokes) in Jy, for indices into T, Q, U."""
        result = np.zeros((self._rows, len(stokes)), complex)
        columns = [column for column, index in enumerate(stokes) if sky.coefficients[index].any()]
        if columns:
            border = [(width, width) for width in self._border]
            skies = [np.pad(sky.coefficients[stokes[column]], border) for column in columns]
            found = in_threads(lambda batch: batch.observe(skies), self._batches)
            for batch, values in zip(self._batches, found, strict=True):
                result[batch.rows[:, None], columns] = values
        return result

    def adjoint(self, values: Complexes) -> Complexes:
        """The conjugate transpose: (rows, columns) to (columns, the patch's shape)."""
        north, east = self._border
        padded = np.zeros((values.shape[1], self._shape[0] + 2 * north, self._shape[1] + 2 * east), complex)
        for batch in self._batches:
            batch.add_adjoint(values[batch.rows], padded)
        return padded[:, north:-north, east:-east]


class _Batch:
    """Some kernels, each on a box of modes. The phase exp(−2πi w·y) factors into the box's corner, east and north."""

    def __init__(self, response: Response, patch: Patch, box: Indices, part: slice, rows: Indices, keep: bool) -> None:
        self.rows = rows
        self._kernels, self._chosen = response.kernels, np.arange(part.start, part.stop)
        self._kernel = response.kernel[rows] - part.start
        period = np.array(patch.period)
        corner = np.ceil((self._kernels.centre[part] - self._kernels.radius[part, None]) * period).astype(int)
        east, north = (corner[:, axis, None] + np.arange(box[axis]) for axis in (0, 1))
        self._w = east[:, None, :] / period[0], north[:, :, None] / period[1]
        # Where each box begins in the modes with their border.
        self._column, self._line = np.clip(corner + patch.half + box, 0, patch.shape[::-1] + box).T
        self._values = self._kernels.evaluate(self._chosen, *self._w) if keep else None

        turns = response.pointings[response.pointing[rows]] / period
        self._corner_phase = np.exp(-2j * np.pi * (turns * corner[self._kernel]).sum(axis=1))
        (x, self._x), (y, self._y) = (np.unique(column, return_inverse=True) for column in turns.T)
        self._across, self._down = _waves(x, box[0]), _waves(y, box[1])

    def observe(self, skies: Sequence[Complexes]) -> Complexes:
        """(rows, skies)."""
        kernels = self._kernel_values()
        sums = []
        for modes in skies:
            boxes = sliding_window_view(modes, kernels.shape[1:])[self._line, self._column]
            boxes *= kernels
            sums.append(self._at_pointings(boxes) * self._corner_phase)
        return np.column_stack(sums)

    def _at_pointings(self, boxes: Complexes) -> Complexes:
        if len(boxes) * len(self._across) * len(self._down) <= 8 * len(self.rows):
            along_lines = (boxes.reshape(-1, boxes.shape[-1]) @ self._across.T).reshape(*boxes.shape[:2], -1)
            return (self._down @ along_lines)[self._kernel, self._y, self._x]
        sums = np.empty(len(self.rows), complex)
        start = np.searchsorted(self._kernel, np.arange(len(boxes) + 1))
        for box, first, last in zip(boxes, start, start[1:], strict=False):
            rows = slice(first, last)
            sums[rows] = ((self._down[self._y[rows]] @ box) * self._across[self._x[rows]]).sum(axis=1)
        return sums

    def add_adjoint(self, values: Complexes, modes: Complexes) -> None:
        kernels = self._kernel_values().conj()
        values = (values * self._corner_phase.conj()[:, None]).T
        start = np.searchsorted(self._kernel, np.arange(len(kernels) + 1))
        down, across = self._down.conj(), self._across.conj()
        for kernel, line, column, (first, last) in zip(kernels, self._line, self._column, pairwise(start), strict=True):
            rows = slice(first, last)
            box = (down[self._y[rows]].T * values[:, None, rows]) @ across[self._x[rows]]
            modes[:, line : line + kernel.shape[0], column : column + kernel.shape[1]] += box * kernel

    def _kernel_values(self) -> Complexes:
        return self._kernels.evaluate(self._chosen, *self._w) if self._values is None else self._values


def _waves(turns: Floats, count: int) -> Complexes:
    return np.exp(-2j * np.pi * np.outer(turns, np.arange(count)))


def bilinear(response: Response, patch: Patch) -> Response:
    """The response of the paper's method (§2.3): FFT the beam times the sky, and interpolate between four nodes.

    The FFT's value at a node is the exact visibility of a baseline there, so only the nodes in use are evaluated.
    """
    kernels, period = response.kernels, np.array(patch.period)
    node = kernels.terms.uv * period
    corners = np.floor(node)[:, None] + [[0, 0], [1, 0], [0, 1], [1, 1]]
    share = np.prod(1 - np.abs(corners - node[:, None]), axis=-1)
    terms = evolve(kernels.terms[np.repeat(np.arange(len(node)), 4)], uv=(corners / period).reshape(-1, 2))
    weight = (kernels.weight[:, None] * share).ravel()
    return evolve(response, kernels=Kernels(kernels.dishes, terms, weight, 4 * kernels.start))
