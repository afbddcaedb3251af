"""Applying a response to a sky on the sphere.

The sky is put on a grid of the field's frame, fine enough for a plain sum to be the integral. Each pointing sees it
in direction cosines about itself, with Q and U carried to it along great circles.
"""

import numpy as np
from attrs import evolve
from scipy import fft

from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.hardware.dish import Dish
from instrusim.numerics.grouping import batches, label_close
from instrusim.numerics.sphere import on_parallels, seen_from, transport_angle, turn_polarization
from instrusim.response.kernels import SAME_ANGLE, Kernels
from instrusim.response.real_space import beam_radius, beam_shapes, swept_beam
from instrusim.response.response import Response
from instrusim.response.sampling import ModeSampler
from instrusim.running.memory import require_memory
from instrusim.running.progress import track
from instrusim.running.threads import in_threads
from instrusim.sky.harmonics import Rings
from instrusim.sky.modes import Patch, SkyModes

# The outer share of the beam's radius over which it fades to zero.
_FADE = 0.3
# One pointing by itself costs about as much as this many kernels along a whole parallel.
_KERNELS_PER_POINTING = 10
# Rings are transformed a few at a time, so that they stay in the cache.
_VALUES_IN_CACHE = 40_000


def highest_multipole(kernels: Kernels) -> int:
    return int(2 * np.pi * kernels.reach[1]) + 2


class SphereGrid:
    """The part of the sphere that a response sees.

    A `radius`, the sine of an angle, cuts the beams there without fading. `lmax` is by default all that they reach.
    """

    def __init__(self, response: Response, *, radius: float | None = None, lmax: int | None = None) -> None:
        kernels = response.kernels
        self.radius, self.lmax = radius or beam_radius(kernels), lmax or highest_multipole(kernels)
        # A beam that reaches the horizon ends there, and its copies on the periodic patch must keep further away.
        self.fade, self.period = (_FADE, 2 * self.radius) if self.radius < 1 else (_FADE / 30, 4.0)
        lon, lat = on_parallels(response.pointings, response.latitude or 0.0)
        # The sky and the weights are each limited to lmax, and the fading edge adds a little.
        self._band = self.lmax + (0 if radius else 4 * np.pi / (_FADE * self.radius))
        count, reach = int(self._band) + 1, np.arcsin(self.radius) + (0 if radius else kernels.beam_scale)
        every = (np.arange(count) + 0.5) * np.pi / count - np.pi / 2
        latitudes = every[(every > lat.min() - reach) & (every < lat.max() + reach)]
        around = fft.next_fast_len(int(2 * self._band * np.cos(latitudes).max()) + 32, real=True)
        margin = _half_width(reach, float(np.abs(lat).max()))
        across = fft.next_fast_len(int((np.ptp(lon) + 2 * margin) * around / (2 * np.pi)) + 2, real=True)
        self.rings = Rings(latitudes, float(lon.min() - margin), min(across, around), around)
        self.areas = np.cos(latitudes) * (np.pi / count) * (2 * np.pi / around)
        require_memory(
            len(latitudes) * (20.0 * around + 200 * across), "the curved sky of this field", "Use a smaller field."
        )

    def observe(self, response: Response, values: Floats) -> Complexes:
        """(rows, 3) in Jy, from T, Q and U on the rings. Each kernel is a single beam."""
        sky = _GriddedSky(self, response, values * self.areas[:, None])
        parallel = label_close(sky.lat, SAME_ANGLE)[response.pointing]
        order = np.argsort(parallel, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(parallel[order])) + 1)
        result = np.empty((len(response), 3), complex)
        for rows, found in zip(
            groups, track(in_threads(sky.observe, groups), "Observing the sphere", len(groups)), strict=True
        ):
            result[rows] = found
        return result


def _half_width(reach: float, latitude: float) -> float:
    """The longitude that a disc spans on either side of its centre."""
    return float(np.arcsin(np.sin(reach) / np.cos(latitude))) if reach + abs(latitude) < np.pi / 2 else np.pi


def _summed_over_rings(weight: Complexes, waves: Complexes) -> Complexes:
    """The transform of the weight on each ring, (rings, steps), times the sky's, (rings, count), summed to (count,)."""
    from ducc0.fft import c2c

    total = np.zeros(waves.shape[1], complex)
    for rings in batches(len(waves), _VALUES_IN_CACHE / waves.shape[1]):
        padded = np.zeros(waves[rings].shape, np.complex64)
        padded[:, : weight.shape[1]] = weight[rings]
        c2c(padded, axes=(1,), out=padded)
        padded *= waves[rings]
        total += padded.sum(axis=0)
    return total


def _fourier_series(coefficients: Complexes, turns: Floats) -> Complexes:
    """Σ_m c_m exp(−2πi m·turns), from (..., count) in the order of an FFT to (..., points)."""
    from ducc0 import nufft

    *shape, count = coefficients.shape
    plan = nufft.plan(
        nu2u=False, coord=turns[:, None], grid_shape=(count,), epsilon=1e-9, periodicity=1.0, fft_order=True
    )
    return plan.u2nu(grid=coefficients.reshape(-1, count), forward=True).reshape(*shape, -1)


class _GriddedSky:
    def __init__(self, grid: SphereGrid, response: Response, flux: Floats) -> None:
        self._grid, self._response, self._flux = grid, response, flux
        self.lon, self.lat = on_parallels(response.pointings, response.latitude or 0.0)
        self._step, self._polarized = 2 * np.pi / grid.rings.around, bool(flux[1:].any())
        self._patch = Patch.reaching(np.full(2, grid.period), response.kernels.reach[1])
        self._samplers: dict[bytes, ModeSampler] = {}
        self._shapes = beam_shapes(response.kernels)
        # T, Q + iU and Q − iU, transformed along each ring.
        spins = [flux[0], flux[1] + 1j * flux[2], flux[1] - 1j * flux[2]]
        self._waves = fft.ifft(np.array(spins[: 3 if self._polarized else 1], np.complex64))
        self._angles = np.linspace(0, 1.5 * grid.radius, 30_001)
        self._profiles: dict[tuple[int, float], Floats] = {}

    def observe(self, rows: Indices) -> Complexes:
        """Rows whose pointings share a parallel."""
        pointing, kernel = self._response.pointing[rows], self._response.kernel[rows]
        if len(np.unique(kernel)) < _KERNELS_PER_POINTING * len(np.unique(pointing)):
            return self._along_parallel(pointing, kernel)
        result = np.empty((len(rows), 3), complex)
        for each in np.unique(pointing):
            result[pointing == each] = self._about_pointing(each, kernel[pointing == each])
        return result

    def _disc(self, latitude: float, shift: float = 0.0) -> tuple[slice, Indices, Floats, Floats, Floats, Floats]:
        """The rings and the steps about a pointing, and there: east, north, the fading edge and the turn of Q and U."""
        rings, reach = self._grid.rings, float(np.arcsin(self._grid.radius))
        near = slice(*np.searchsorted(rings.latitudes, [latitude - reach, latitude + reach]))
        count = min(2 * int(_half_width(reach, latitude) / self._step) + 3, rings.count)
        steps = np.arange(count) - count // 2
        apart, lat = steps * self._step - shift, rings.latitudes[near, None]
        east, north, outward = seen_from(apart, lat, latitude)
        inward = np.clip((1 - np.arccos(np.minimum(outward, 1)) / reach) / self._grid.fade, 0, 1)
        return near, steps, east, north, inward**2 * (3 - 2 * inward), transport_angle(apart, lat, latitude)

    def _about_pointing(self, pointing: int, kernel: Indices) -> Complexes:
        """The projected sky is a flat one, which the kernels sum exactly."""
        nearest, shift = divmod(self.lon[pointing] - self._grid.rings.first, self._step)
        near, steps, east, north, fade, turn = self._disc(self.lat[pointing], shift)
        used = fade > 0
        t, q, u = self._flux[:, near].take(int(nearest) + steps, axis=2, mode="wrap")[:, used] * fade[used]
        flux = np.stack([t, *turn_polarization(q, u, turn[used])])
        modes = SkyModes.of_points(self._patch, np.column_stack([east[used], north[used]]), flux)
        if (sampler := self._samplers.get(kernel.tobytes())) is None:
            kernels, place = np.unique(kernel, return_inverse=True)
            alone = evolve(
                self._response,
                pointings=np.zeros((1, 2)),
                kernels=self._response.kernels[kernels],
                pointing=0 * place,
                kernel=place,
            )
            sampler = ModeSampler(alone, self._patch)
            self._samplers = {kernel.tobytes(): sampler}
        return sampler(modes, np.arange(3))

    def _along_parallel(self, pointing: Indices, kernel: Indices) -> Complexes:
        """Along a parallel the weights only slide, so all of its pointings are one correlation."""
        kernels, count = self._response.kernels, self._grid.rings.count
        near, steps, east, north, fade, turn = self._disc(self.lat[pointing[0]])
        spin = np.exp(-2j * turn).astype(np.complex64)
        used, place = np.unique(kernel, return_inverse=True)
        sums = np.zeros((len(used), 3, count), complex)
        shape, beam = -1, fade
        for index in np.argsort(self._shapes[used], kind="stable"):
            term = used[index]
            if self._shapes[term] != shape:
                shape, beam = self._shapes[term], swept_beam(kernels, term, east, north, self._beam) * fade
                beam = beam.astype(np.complex64 if np.iscomplexobj(beam) else np.float32)
            phase = (2 * np.pi * (kernels.terms.uv[term, 0] * east + kernels.terms.uv[term, 1] * north)).astype(
                np.float32
            )
            weight = beam * (np.cos(phase) + 1j * np.sin(phase))
            weights = [weight, weight * spin, weight * spin.conj()] if self._polarized else [weight]
            for place_of_spin, own in enumerate(weights):
                sums[index, place_of_spin] = _summed_over_rings(own, self._waves[place_of_spin, near])
        sums *= (kernels.weight[used] * intensity_per_microkelvin(kernels.terms.frequency[used]))[:, None, None]

        places, where = np.unique(pointing, return_inverse=True)
        position = (self.lon[places] - self._grid.rings.first) / self._step + steps[0]
        t, plus, minus = _fourier_series(sums, position / count)[place, :, where].T
        return np.column_stack([t, (plus + minus) / 2, (plus - minus) / 2j])

    def _beam(self, dish: Dish, angle: Floats, frequency: float) -> Floats:
        """A round beam by interpolation, which is quicker than most dishes' own."""
        if (id(dish), frequency) not in self._profiles:
            self._profiles[id(dish), frequency] = dish.beam(self._angles, frequency)
        at, values = self._angles, self._profiles[id(dish), frequency]
        place = np.minimum(angle / at[1], len(at) - 1.001)
        below = place.astype(np.intp)
        return values[below] + (place - below) * np.diff(values)[below]
