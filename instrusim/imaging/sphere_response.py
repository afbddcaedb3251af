"""The response R of binned data to a sky on the sphere, and its transpose.

A datum is ∫ dΩ f(n) X(n), where the weight f holds its beams and fringes. So Rᵀv is the harmonic transform of the map
Re Σ v* f. Along a parallel of the field's frame the weights only slide, so each parallel's are worked out once, at
longitude 0, and the sky is turned to meet them.
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve
from scipy import fft

from instrusim.base.physics import STOKES, intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.numerics.grouping import batches, label_close
from instrusim.numerics.sphere import on_parallels
from instrusim.observing.curved import SphereGrid
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.real_space import stokes_patterns, within_beams
from instrusim.response.response import Response
from instrusim.sky.harmonics import Harmonics, Rings

_VALUES_AT_ONCE = 2e6
# The weights are kept for later skies if one Stokes parameter's have no more values than this.
_VALUES_KEPT = 1e7

# A column of the data, the one of T, Q and U that it sees, and the weights: (pixels, kernels · real or imaginary).
_Link = tuple[int, int, Floats]


class SphereResponse:
    """`columns` are the data's Stokes products. The sky is in the field's frame."""

    def __init__(self, response: Response, columns: tuple[str, ...]) -> None:
        grid = SphereGrid(response)
        self.lmax, self._shape = grid.lmax, (len(response), len(columns))
        self._rings = Rings(grid.rings.latitudes, 0.0, grid.rings.around, grid.rings.around)
        self._areas = grid.areas[:, None]
        parallel = label_close(response.pointings[:, 1], SAME_ANGLE)[response.pointing]
        self._parallels = [
            _Parallel(response, np.flatnonzero(parallel == number), self._rings, columns)
            for number in np.unique(parallel)
        ]
        if sum(each.size for each in self._parallels) <= _VALUES_KEPT:
            for each in self._parallels:
                each.keep_weights()

    def observe(self, alm: Complexes) -> Complexes:
        """R: from the a_ℓm of T, E and B in µK to (rows, columns) in Jy."""
        waves = fft.rfft(Harmonics(alm, self.lmax).on_rings(self._rings) * self._areas)
        values = np.zeros(self._shape, complex)
        for parallel in self._parallels:
            values[parallel.rows] = parallel.observe(waves)
        return values

    def transpose(self, values: Complexes) -> Complexes:
        """Rᵀ: from (rows, columns) to a_ℓm, (3, coefficients)."""
        waves = np.zeros((3, len(self._areas), self._rings.around // 2 + 1), complex)
        for parallel in self._parallels:
            parallel.add_transpose(values[parallel.rows], waves)
        return Harmonics.of_rings(self._rings, fft.irfft(waves, self._rings.around) * self._areas, self.lmax).alm


class _Parallel:
    """The `rows` whose pointings share a parallel. `waves` are T, Q and U, Fourier transformed along each ring."""

    def __init__(self, response: Response, rows: Indices, rings: Rings, columns: tuple[str, ...]) -> None:
        self.rows, self._columns, self._around = rows, columns, rings.around
        centre = response.latitude or 0.0
        pointings, self._pointing = np.unique(response.pointing[rows], return_inverse=True)
        kernels, self._kernel = np.unique(response.kernel[rows], return_inverse=True)
        longitudes, _ = on_parallels(response.pointings[pointings], centre)
        self._turns = np.exp(1j * np.outer(longitudes, np.arange(rings.around // 2 + 1)))

        at_origin, each = np.array([[0, response.pointings[pointings[0], 1]]]), np.arange(len(kernels))
        self._alone = Response(at_origin, response.kernels[kernels], 0 * each, each, centre)
        longitude, latitude = (rings.longitudes + np.pi) % (2 * np.pi) - np.pi, rings.latitudes[:, None]
        offsets = np.stack(np.broadcast_arrays(longitude * np.cos(latitude), latitude - centre), axis=-1)
        seen = within_beams(self._alone, offsets.reshape(-1, 2)).reshape(offsets.shape[:2])
        self._near = seen.any(axis=1)
        self._seen, self._offsets = seen[self._near], offsets[seen]
        self.size = len(self._offsets) * len(kernels)
        self._kept: list[tuple[slice, list[_Link]]] = []

    def keep_weights(self) -> None:
        self._kept = list(self._weights())

    def observe(self, waves: Complexes) -> Complexes:
        near = waves[:, self._near]
        skies = np.array([fft.irfft(near * turn, self._around)[:, self._seen] for turn in self._turns], np.float32)
        table = np.zeros((len(self._columns), len(skies), len(self._alone)), np.complex64)
        for kernels, links in self._kept or self._weights():
            for column, stokes, weight in links:
                table[column, :, kernels] += (skies[:, stokes] @ weight).view(np.complex64)
        return table[:, self._pointing, self._kernel].T

    def add_transpose(self, values: Complexes, waves: Complexes) -> None:
        table = np.zeros((len(self._columns), len(self._turns), len(self._alone)), np.complex64)
        np.add.at(np.moveaxis(table, 0, -1), (self._pointing, self._kernel), values)
        skies = np.zeros((len(self._turns), 3, len(self._offsets)), np.float32)
        for kernels, links in self._kept or self._weights():
            for column, stokes, weight in links:
                skies[:, stokes] += table[column, :, kernels].view(np.float32) @ weight.T
        on_rings = np.zeros((3, *self._seen.shape))
        for sky, turn in zip(skies, self._turns, strict=True):
            on_rings[:, self._seen] = sky
            waves[:, self._near] += fft.rfft(on_rings) * turn.conj()

    def _weights(self) -> Iterator[tuple[slice, list[_Link]]]:
        for kernels in batches(len(self._alone), _VALUES_AT_ONCE / len(self._offsets)):
            some = self._alone[np.arange(kernels.start, kernels.stop)]
            yield kernels, list(self._links(some))

    def _links(self, response: Response) -> Iterator[_Link]:
        def patterns(seen_through: Response) -> list[Floats]:
            """T from T; Q from Q, or U from U; and Q from U, or −U from Q."""
            found = stokes_patterns(seen_through, self._offsets, intensity_per_microkelvin, binned=True)
            return [np.ascontiguousarray(each, np.complex64).view(np.float32) for each in found]

        if response.kernels.is_mixed:
            t, q, u = (patterns(evolve(response, kernels=response.kernels.of_stokes(each))) for each in range(3))
            yield from ((0, 0, t[0]), (0, 1, q[1] - u[2]), (0, 2, q[2] + u[1]))
            return
        plain, kept, turned = patterns(response)
        for column, name in enumerate(self._columns):
            yield column, STOKES.index(name), plain if name == "T" else kept
            if name != "T":
                yield (column, 2, turned) if name == "Q" else (column, 1, -turned)
