"""A periodic patch of flat sky, as Fourier modes."""

import numpy as np
from attrs import frozen

from instrusim.base.physics import spin_factors
from instrusim.base.types import Complexes, Floats
from instrusim.numerics.geometry import length
from instrusim.running.random_streams import complex_normal
from instrusim.sky.spectrum import Spectrum, mode_amplitudes


@frozen
class Patch:
    """The modes w = index / period, for indices up to ±`half`. Both are (east, north); the period is in radians."""

    period: tuple[float, float]
    half: tuple[int, int]

    @classmethod
    def reaching(cls, period: Floats, reach: float) -> "Patch":
        """The patch with every mode out to |w| = reach."""
        x, y = map(float, period)
        return cls((x, y), (int(reach * x) + 1, int(reach * y) + 1))

    @property
    def shape(self) -> tuple[int, int]:
        """Rows (north), then columns (east)."""
        return 2 * self.half[1] + 1, 2 * self.half[0] + 1

    @property
    def axes(self) -> list[Floats]:
        """The east part of w in each column, and the north part in each row."""
        return [np.arange(-half, half + 1) / period for half, period in zip(self.half, self.period, strict=True)]

    @property
    def wavevectors(self) -> Floats:
        """w of each mode, (rows, columns, 2)."""
        return np.stack(np.meshgrid(*self.axes), axis=-1)


@frozen(eq=False)
class SkyModes:
    """T, Q and U in µK: X(x) = Σ coefficients · exp(−2πi w·x), with coefficients of shape (3, rows, columns)."""

    patch: Patch
    coefficients: Complexes

    @classmethod
    def of_points(cls, patch: Patch, offsets: Floats, flux: Floats) -> "SkyModes":
        """From (n, 2) places, and what each holds in µK sr, (stokes, n)."""
        from ducc0 import nufft

        sums = np.zeros((len(flux), *patch.shape), complex)
        turns = np.ascontiguousarray((offsets / patch.period)[:, ::-1])
        for target, values in zip(sums, flux, strict=True):
            if values.any():
                points = values.astype(complex)
                nufft.nu2u(
                    points=points,
                    coord=turns,
                    forward=False,
                    epsilon=1e-8,
                    out=target,
                    periodicity=1.0,
                    fft_order=False,
                )
        return cls(patch, sums / np.prod(patch.period))

    def at(self, offsets: Floats) -> Floats:
        """The real part of the sky at (n, 2) places, (stokes, n)."""
        from ducc0 import nufft

        turns = np.ascontiguousarray((offsets / self.patch.period)[:, ::-1])
        keys = {"forward": True, "epsilon": 1e-8, "periodicity": 1.0, "fft_order": False}
        return np.array([nufft.u2nu(grid=each, coord=turns, **keys).real for each in self.coefficients])

    def teb(self) -> "SkyModes":
        """With E and B in place of Q and U. The same turn takes them back."""
        (t, q, u), (cos, sin) = self.coefficients, spin_factors(self.patch.wavevectors)
        return SkyModes(self.patch, np.stack([t, q * cos + u * sin, q * sin - u * cos]))

    def image(self, east: Floats, north: Floats, shear: float = 0.0) -> Floats:
        """The sky on a grid of offsets in radians, (3, north, east). Each row is moved east by `shear` · north."""
        w = self.patch.wavevectors
        across = np.exp(-2j * np.pi * np.outer(w[0, :, 0], east))
        down = np.exp(-2j * np.pi * np.outer(north, w[:, 0, 1]))
        return ((down @ self.coefficients * np.exp(-2j * np.pi * shear * np.outer(north, w[0, :, 0]))) @ across).real


class GaussianSky:
    """Draws correlated T, E and B on a patch (eqs. 5 and 9)."""

    def __init__(self, spectrum: Spectrum, patch: Patch) -> None:
        self._patch = patch
        every = patch.wavevectors.reshape(-1, 2)
        # The sky is real, so the modes after w = 0 are the conjugates of those before it.
        w = every[: len(every) // 2]
        variance = spectrum(2 * np.pi * length(w)) / (2 * np.pi * length(w) ** 2 * np.prod(patch.period))
        self._amplitudes = mode_amplitudes(variance / 2)
        self._spin = spin_factors(w)

    def draw(self, random: np.random.Generator) -> SkyModes:
        tt, ee, bb, et, *odd = self._amplitudes
        first, second, third = complex_normal(random, (3, len(tt)))
        e, b = et * first + ee * second, bb * third
        if odd:
            bt, be = odd
            b += bt * first + be * second
        cos, sin = self._spin
        half = np.stack([tt * first, e * cos + b * sin, e * sin - b * cos])
        whole = np.hstack([half, np.zeros((3, 1)), half[:, ::-1].conj()])
        return SkyModes(self._patch, whole.reshape(3, *self._patch.shape))
