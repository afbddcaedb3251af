"""The response R of binned data to skies on the sphere, and its transpose.

A datum is ∫ dΩ f(n) X(n), where the weight f holds its beams and fringes. So Rᵀv is the harmonic transform of the map
Re Σ v* f. Along a parallel of the field's frame the weights only slide, so each parallel's are worked out once, at
longitude 0, and the sky is moved to meet them: by whole pixels, and by sinc interpolation for the rest.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.sphere.thinning import fewer_samples
from instrusim.covariance.sphere.weights import PixelWeights, ProjectedWeights, stokes_seen
from instrusim.numerics.grouping import batches, label_close
from instrusim.numerics.sphere import on_parallels, seen_from
from instrusim.observing.curved import SphereGrid
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.response import Response
from instrusim.running.threads import in_threads, thread_count

# The pixels of all the skies about all the pointings that are worked on together.
_PIXELS_AT_ONCE = 4e6
# Weights are kept for later skies if one Stokes parameter's have no more values than this.
_VALUES_KEPT = 1e7
# From this many kernels up, weights that are not kept are quicker through Fourier modes.
_MANY_KERNELS = 100


class SphereResponse:
    """`columns` are the data's Stokes products. Skies are in the field's frame, and are summed on the `grid`.

    Skies are a_ℓm in µK, (skies, `modes`, coefficients), in healpy's order and with its signs. Data are real numbers in
    Jy, (rows · columns · real or imaginary part, skies). For `many_skies`, all the weights are kept.
    """

    def __init__(
        self,
        response: Response,
        columns: tuple[str, ...],
        grid: SphereGrid,
        dtype: type = np.float32,
        *,
        many_skies: bool = False,
    ) -> None:
        self.lmax, self._grid, self._dtype = grid.lmax, grid, dtype
        self.modes = stokes_seen(columns).replace("QU", "EB")
        self._size = 2 * len(response) * len(columns)
        parallel = label_close(response.pointings[:, 1], SAME_ANGLE)[response.pointing]
        numbers = np.unique(parallel)
        most_kept = np.inf if many_skies else _VALUES_KEPT / len(numbers)

        def make(number: int) -> _Parallel:
            return _Parallel(response, np.flatnonzero(parallel == number), columns, grid, dtype, most_kept)

        self._parallels = list(in_threads(make, numbers))
        self._overlap = max(each.width for each in self._parallels)
        # The sky's U is the IAU's, and the transform's is its opposite.
        signs = np.array([-1.0 if mode == "B" else 1.0 for mode in self.modes])
        self._areas: Floats = (signs[:, None, None] * grid.areas[:, None]).astype(dtype)

    def observe(self, alm: Complexes) -> Floats:
        """R."""
        from ducc0 import sht

        around, alm = self._grid.rings.around, alm.astype(np.result_type(self._dtype, 1j), copy=False)
        maps: Floats = np.empty((len(alm), len(self.modes), len(self._grid.areas) * around), self._dtype)
        for modes, keys in self._transforms():
            sht.synthesis(alm=alm[:, modes], map=maps[:, modes], **keys)
        maps = maps.reshape(*maps.shape[:2], -1, around)
        # A beam may lie across the first longitude, so each ring runs on past its end.
        maps = np.concatenate([maps, maps[..., : self._overlap]], axis=-1)
        maps *= self._areas
        values: Floats = np.zeros((self._size, len(alm)), self._dtype)
        for parallel in self._parallels:
            parallel.observe(maps, values)
        return values

    def transpose(self, values: Floats) -> Complexes:
        """Rᵀ."""
        from ducc0 import sht

        around, count = self._grid.rings.around, values.shape[1]
        maps: Floats = np.zeros((count, len(self.modes), len(self._grid.areas), around + self._overlap), self._dtype)
        for parallel in self._parallels:
            parallel.add_transpose(values.astype(self._dtype, copy=False), maps)
        maps[..., : self._overlap] += maps[..., around:]
        maps = (maps[..., :around] * self._areas).reshape(count, len(self.modes), -1)
        found = [sht.adjoint_synthesis(map=maps[:, modes], **keys) for modes, keys in self._transforms()]
        return found[0] if len(found) == 1 else np.concatenate(found, axis=1)

    def _transforms(self) -> Iterator[tuple[slice, dict[str, Any]]]:
        """T is a field of spin 0, and Q and U are one of spin 2."""
        keys = {"lmax": self.lmax, "nthreads": thread_count(), **self._grid.rings.layout}
        if "T" in self.modes:
            yield slice(0, 1), keys | {"spin": 0}
        if "E" in self.modes:
            yield slice(-2, None), keys | {"spin": 2}


class _Parallel:
    """The `rows` whose pointings share a parallel. Maps are (skies, Stokes parameters, rings, longitudes) in µK sr."""

    def __init__(
        self,
        response: Response,
        rows: Indices,
        columns: tuple[str, ...],
        grid: SphereGrid,
        dtype: type,
        most_kept: float,
    ) -> None:
        self._around, self._dtype, self._columns = grid.rings.around, dtype, len(columns)
        centre, step = response.latitude or 0.0, 2 * np.pi / grid.rings.around
        pointings, self._pointing = np.unique(response.pointing[rows], return_inverse=True)
        kernels, self._kernel = np.unique(response.kernel[rows], return_inverse=True)
        longitudes, latitudes = on_parallels(response.pointings[pointings], centre)

        # The pixels within the beam of a pointing at longitude 0.
        steps, rings = np.arange(self._around) - self._around // 2, grid.rings.latitudes[:, None]
        seen = seen_from(steps * step, rings, latitudes[0])[2] > np.sqrt(1 - grid.radius**2)
        self._near, across = (slice(*np.flatnonzero(seen.any(axis=axis))[[0, -1]] + [0, 1]) for axis in (1, 0))
        self._seen, self.width = np.flatnonzero(seen[self._near, across]), across.stop - across.start
        offsets = np.stack(np.broadcast_arrays(steps * step * np.cos(rings), rings - centre), axis=-1)[seen]
        position = (longitudes - grid.rings.first) / step + steps[across.start]
        self._starts, self._fractions = np.round(position).astype(int) % self._around, position - np.round(position)

        self._rows, self._kernels = rows, len(kernels)
        own, each = fewer_samples(response.kernels[kernels], latitudes[0]), np.arange(len(kernels))
        alone = Response(np.array([[0, latitudes[0] - centre]]), own, 0 * each, each, centre)
        keep = len(offsets) * len(kernels) <= most_kept
        self._weights: PixelWeights | ProjectedWeights
        if keep or len(kernels) < _MANY_KERNELS or own.terms.offset.any():
            self._weights = PixelWeights(alone, columns, offsets, dtype, keep=keep)
        else:
            self._weights = ProjectedWeights(alone, columns, offsets, dtype, grid.period)

    def observe(self, maps: Floats, values: Floats) -> None:
        """Fill in its rows of `values`."""
        count, stokes = maps.shape[:2]
        for pointings, entries, places in self._batches(count):
            skies: Floats = np.empty((stokes, len(pointings), count, len(self._seen)), self._dtype)
            for place, pointing in enumerate(pointings):
                window = np.ascontiguousarray(self._window(maps, pointing).swapaxes(0, 1))
                moved = window.reshape(-1, self.width) @ self._shift(pointing)
                skies[:, place] = moved.reshape(stokes, count, -1).take(self._seen, axis=-1)
            table = self._weights.observe(skies.reshape(stokes, -1, len(self._seen)))
            values[entries] = table.reshape(-1, count)[places]

    def add_transpose(self, values: Floats, maps: Floats) -> None:
        count, stokes = maps.shape[:2]
        window: Floats = np.zeros((stokes, count, (self._near.stop - self._near.start) * self.width), self._dtype)
        for pointings, entries, places in self._batches(count):
            shape = (self._columns * 2 * self._kernels * len(pointings), len(values))
            table = sparse.csr_array((np.ones(len(places), self._dtype), (places, entries)), shape) @ values
            skies = self._weights.transpose(table.reshape(self._columns, 2 * self._kernels, -1))
            for pointing, sky in zip(
                pointings, skies.reshape(stokes, len(pointings), count, -1).swapaxes(0, 1), strict=True
            ):
                window[..., self._seen] = sky
                moved = window.reshape(-1, self.width) @ self._shift(pointing).T
                self._window(maps, pointing)[:] += moved.reshape(stokes, count, -1, self.width).swapaxes(0, 1)

    def _batches(self, skies: int) -> Iterator[tuple[range, Indices, Indices]]:
        """Some pointings, their entries among the data, and the place of each in the table of their weights."""
        column, imaginary = np.arange(self._columns)[:, None], np.arange(2)
        for batch in batches(len(self._starts), _PIXELS_AT_ONCE / (skies * len(self._seen))):
            pointings = range(batch.start, batch.stop)
            own = np.flatnonzero((self._pointing >= batch.start) & (self._pointing < batch.stop))[:, None, None]
            entries = (self._rows[own] * self._columns + column) * 2 + imaginary
            in_table = (column * self._kernels + self._kernel[own]) * 2 + imaginary
            yield pointings, entries.ravel(), (in_table * len(pointings) + self._pointing[own] - batch.start).ravel()

    def _window(self, maps: Floats, pointing: int) -> Floats:
        return maps[:, :, self._near, self._starts[pointing] : self._starts[pointing] + self.width]

    def _shift(self, pointing: int) -> Floats:
        """From a ring's pixels to places a fraction of one further east, by the periodic sinc of the whole ring."""
        apart = np.arange(self.width) - np.arange(self.width)[:, None] + self._fractions[pointing]
        kernel = np.sinc(apart) / np.sinc(apart / self._around)
        if self._around % 2 == 0:
            kernel *= np.cos(np.pi * apart / self._around)
        return kernel.astype(self._dtype)
