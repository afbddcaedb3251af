"""The weights that kernels give to the pixels about one pointing on the sphere, in two forms.

Both take `skies`, (Stokes parameters, skies, pixels) in µK sr, to a `table` of real numbers in Jy, (columns, kernels ·
real or imaginary part, skies), and back by the transpose. The Stokes parameters are those that the columns see.
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from instrusim.base.physics import MIXED, intensity_per_microkelvin
from instrusim.base.types import Floats
from instrusim.numerics.grouping import batches
from instrusim.numerics.sphere import on_parallels, seen_from, transport_angle
from instrusim.response.real_space import source_patterns, stokes_patterns
from instrusim.response.response import Response
from instrusim.response.sampling import ModeSampler
from instrusim.sky.modes import Patch, SkyModes

_VALUES_AT_ONCE = 2e6

# A column of the data, the place of a Stokes parameter that it sees, and the weights: (pixels, kernels · 2).
_Link = tuple[int, int, Floats]


def stokes_seen(columns: tuple[str, ...]) -> str:
    """Those of T, Q and U that enter. On the sphere, either of Q and U sees both."""
    names = set("TQU" if columns == MIXED else columns)
    return "T" * ("T" in names) + "QU" * bool(names - {"T"})


class _Weights:
    """`alone` has one row for each kernel, at one pointing. The pixels are at `offsets`, (pixels, 2)."""

    def __init__(self, alone: Response, columns: tuple[str, ...], offsets: Floats, dtype: type) -> None:
        self._alone, self._columns, self._offsets, self._dtype = alone, columns, offsets, dtype
        self._stokes = stokes_seen(columns)
        longitude, latitude = on_parallels(offsets, alone.latitude or 0.0)
        own_latitude = (alone.latitude or 0.0) + alone.pointings[0, 1]
        self._cosines = np.column_stack(seen_from(longitude, latitude, own_latitude)[:2])
        turn = 2 * transport_angle(longitude, latitude, own_latitude)
        self._cos: Floats = np.cos(turn).astype(dtype)
        self._sin: Floats = np.sin(turn).astype(dtype)

    def _turn(self, skies: Floats, direction: int) -> None:
        """Q and U, in place, from the frame's north to the pointing's, or with the `direction` −1 back again."""
        if "Q" in self._stokes:
            q, u = skies[-2:]
            from_u, from_q = u * (direction * self._sin), q * (direction * self._sin)
            skies[-2:] *= self._cos
            q += from_u
            u -= from_q


class PixelWeights(_Weights):
    """As matrices, which serve any kernels. Unless they are to be kept, they are made anew for each use."""

    def __init__(self, alone: Response, columns: tuple[str, ...], offsets: Floats, dtype: type, *, keep: bool) -> None:
        super().__init__(alone, columns, offsets, dtype)
        # Each sample of a scan's cell has a north of its own. Otherwise the sky is turned, which halves the products.
        self._one_north = not alone.kernels.terms.offset.any()
        self._kept: list[tuple[slice, list[_Link]]] = []
        if keep:
            self._kept = [(slice(None), self._links(alone))]

    def observe(self, skies: Floats) -> Floats:
        if self._one_north:
            self._turn(skies, 1)
        table: Floats = np.zeros((len(self._columns), 2 * len(self._alone), skies.shape[1]), self._dtype)
        for rows, links in self._kept or self._in_batches():
            for column, stokes, weight in links:
                table[column, rows] += weight.T @ skies[stokes].T
        return table

    def transpose(self, table: Floats) -> Floats:
        skies: Floats = np.zeros((len(self._stokes), table.shape[-1], len(self._offsets)), self._dtype)
        for rows, links in self._kept or self._in_batches():
            for column, stokes, weight in links:
                skies[stokes] += table[column, rows].T @ weight.T
        if self._one_north:
            self._turn(skies, -1)
        return skies

    def _in_batches(self) -> Iterator[tuple[slice, list[_Link]]]:
        for kernels in batches(len(self._alone), _VALUES_AT_ONCE / len(self._offsets)):
            some = self._alone[np.arange(kernels.start, kernels.stop)]
            yield slice(2 * kernels.start, 2 * kernels.stop), self._links(some)

    def _links(self, response: Response) -> list[_Link]:
        if response.kernels.is_mixed:
            t, q, u = (self._patterns(evolve(response, kernels=response.kernels.of_stokes(each))) for each in range(3))
            if self._one_north:
                return [(0, stokes, each[0]) for stokes, each in enumerate((t, q, u))]
            return [(0, 0, t[0]), (0, 1, q[1] - u[2]), (0, 2, q[2] + u[1])]
        patterns, links = self._patterns(response), []
        for column, name in enumerate(self._columns):
            own = self._stokes.index(name)
            if name == "T" or self._one_north:
                links.append((column, own, patterns[0]))
            else:
                other, sign = (own + 1, 1) if name == "Q" else (own - 1, -1)
                links += [(column, own, patterns[1]), (column, other, sign * patterns[2])]
        return links

    def _patterns(self, response: Response) -> list[Floats]:
        """T from T; and unless there is one north, Q from Q or U from U, and Q from U or −U from Q."""
        found: Floats = np.empty((1 if self._one_north else 3, len(self._offsets), 2 * len(response)), self._dtype)
        for kernels in batches(len(response), _VALUES_AT_ONCE / len(self._offsets)):
            some = response[np.arange(kernels.start, kernels.stop)]
            patterns = (
                (source_patterns(some, self._offsets, intensity_per_microkelvin),)
                if self._one_north
                else stokes_patterns(some, self._offsets, intensity_per_microkelvin, binned=True)
            )
            for target, pattern in zip(found, patterns, strict=True):
                target.view(np.result_type(self._dtype, 1j))[:, kernels] = pattern
        return list(found)


class ProjectedWeights(_Weights):
    """Through the Fourier modes of the sky in direction cosines, on a patch of this `period`.

    A kernel sees few of those, so this suits thousands of kernels and few skies. All their terms must share a pointing.
    """

    def __init__(self, alone: Response, columns: tuple[str, ...], offsets: Floats, dtype: type, period: float) -> None:
        super().__init__(alone, columns, offsets, dtype)
        kernels = alone.kernels
        self._patch = Patch.reaching(np.full(2, period), kernels.reach[1])
        flat = evolve(alone, pointings=np.zeros((1, 2)), latitude=None)
        if kernels.is_mixed:
            samplers = [ModeSampler(evolve(flat, kernels=kernels.of_stokes(each)), self._patch) for each in range(3)]
            self._samplers = [(0, stokes, sampler) for stokes, sampler in enumerate(samplers)]
        else:
            sampler = ModeSampler(flat, self._patch)
            self._samplers = [(column, self._stokes.index(name), sampler) for column, name in enumerate(columns)]

    def observe(self, skies: Floats) -> Floats:
        self._turn(skies, 1)
        table: Floats = np.zeros((len(self._columns), 2 * len(self._alone), skies.shape[1]), self._dtype)
        for column, stokes, sampler in self._samplers:
            found = sampler(SkyModes.of_points(self._patch, self._cosines, skies[stokes]), np.arange(skies.shape[1]))
            table[column, ::2] += found.real
            table[column, 1::2] += found.imag
        return table

    def transpose(self, table: Floats) -> Floats:
        skies: Floats = np.zeros((len(self._stokes), table.shape[-1], len(self._offsets)), self._dtype)
        for column, stokes, sampler in self._samplers:
            modes = sampler.adjoint(table[column, ::2] + 1j * table[column, 1::2]) / np.prod(self._patch.period)
            skies[stokes] += SkyModes(self._patch, modes).at(self._cosines)
        self._turn(skies, -1)
        return skies
