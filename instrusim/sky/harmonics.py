"""A sky on the sphere, as the coefficients a_ℓm of T, E and B."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.numerics.sphere import angles_of, basis, rotated, turn_polarization
from instrusim.running.memory import require_memory
from instrusim.running.random_streams import complex_normal
from instrusim.running.threads import thread_count
from instrusim.sky.spectrum import Spectrum, mode_amplitudes

_BYTES_PER_COEFFICIENT = 250
# T is a field of spin 0, and Q and U are one of spin 2.
_SPINS = ((slice(0, 1), 0), (slice(1, 3), 2))


def multipoles(lmax: int) -> Indices:
    """ℓ of each coefficient, in healpy's order."""
    require_memory(_BYTES_PER_COEFFICIENT * lmax**2 / 2, f"a sphere out to ℓ = {lmax:,}", "Use a flat sky.")
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])


@frozen(eq=False)
class Rings:
    """A window of a grid: at each of the `latitudes`, `count` points from the longitude `first`, of `around` in all."""

    latitudes: Floats
    first: float
    count: int
    around: int

    @property
    def longitudes(self) -> Floats:
        return self.first + np.arange(self.count) * (2 * np.pi / self.around)

    @property
    def layout(self) -> dict[str, Any]:
        """The whole rings, as ducc's transforms take them."""
        count = len(self.latitudes)
        return {
            "theta": np.pi / 2 - self.latitudes,
            "phi0": np.full(count, self.first % (2 * np.pi)),
            "nphi": np.full(count, self.around, np.uint64),
            "ringstart": np.arange(count, dtype=np.uint64) * np.uint64(self.around),
        }


@frozen(eq=False)
class Harmonics:
    """`alm` is (1 or 3, coefficients) in µK, in healpy's order and with its signs. Q and U come out as the IAU's."""

    alm: Complexes
    lmax: int

    @classmethod
    def drawn(cls, spectrum: Spectrum, lmax: int, random: np.random.Generator) -> "Harmonics":
        ell, index = np.arange(lmax + 1), multipoles(lmax)
        tt, ee, bb, et, *odd = mode_amplitudes(spectrum(ell) * np.pi / np.maximum(ell * (ell + 1.0), 1) * (ell > 1))
        alm = complex_normal(random, (3, len(index)))
        alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
        alm[2] *= bb[index]
        if odd:
            bt, be = odd
            alm[2] += bt[index] * alm[0] + be[index] * alm[1]
        alm[1] *= ee[index]
        alm[1] += et[index] * alm[0]
        alm[0] *= tt[index]
        return cls(alm, lmax)

    @classmethod
    def of_points(cls, longitude: Floats, latitude: Floats, flux: Floats, lmax: int) -> "Harmonics":
        """From n places in radians, and the T, Q and U that each holds in µK sr, (3, n)."""
        from ducc0 import sht

        alm = np.zeros((3, len(multipoles(lmax))), complex)
        longitude, latitude = angles_of(basis(longitude, latitude)[0])  # into the ranges that ducc takes
        at = np.column_stack([np.pi / 2 - latitude, longitude])
        healpix_signs = flux * np.array([[1.0], [1.0], [-1.0]])
        for place, spin in _SPINS:
            if flux[place].any():
                alm[place] = sht.adjoint_synthesis_general(
                    map=healpix_signs[place], spin=spin, lmax=lmax, loc=at, epsilon=1e-7, nthreads=thread_count()
                )
        return cls(alm, lmax)

    @classmethod
    def of_rings(cls, rings: Rings, flux: Floats, lmax: int) -> "Harmonics":
        """From the T, Q and U that each point of whole rings holds in µK sr. It is the transpose of `on_rings`."""
        from ducc0 import sht

        alm = np.zeros((3, len(multipoles(lmax))), complex)
        healpix_signs = flux.reshape(3, -1) * np.array([[1.0], [1.0], [-1.0]])
        for place, spin in _SPINS:
            if flux[place].any():
                alm[place] = sht.adjoint_synthesis(
                    map=healpix_signs[place], spin=spin, lmax=lmax, nthreads=thread_count(), **rings.layout
                )
        return cls(alm, lmax)

    def up_to(self, lmax: int) -> "Harmonics":
        """Without the multipoles above `lmax`."""
        return self if lmax >= self.lmax else Harmonics(self.alm[:, multipoles(self.lmax) <= lmax], lmax)

    def on_rings(self, rings: Rings) -> Floats:
        """T, Q and U, (3, latitudes, longitudes)."""
        from ducc0 import sht

        count, layout = len(rings.latitudes), rings.layout
        result = np.zeros((3, count, rings.count))
        for place, spin in self._spins():
            whole = sht.synthesis(alm=self.alm[place], lmax=self.lmax, spin=spin, nthreads=thread_count(), **layout)
            result[place] = whole.reshape(len(whole), count, -1)[..., : rings.count]
        result[2] *= -1
        return result

    def on_turned_rings(self, grids: Sequence[tuple[Rings, Floats]]) -> list[Floats]:
        """The same for several grids at once, each with the rotation from its axes to this sky's."""
        places = [rotated(turn, rings.longitudes, rings.latitudes[:, None]) for rings, turn in grids]
        longitude, latitude, north = (
            np.concatenate([each.ravel() for each in part]) for part in zip(*places, strict=True)
        )
        values = self.at(longitude, latitude)
        values[1:] = turn_polarization(values[1], values[2], north)
        pieces = np.split(values, np.cumsum([place[0].size for place in places])[:-1], axis=1)
        return [piece.reshape(3, *place[0].shape) for piece, place in zip(pieces, places, strict=True)]

    def at(self, longitude: Floats, latitude: Floats) -> Floats:
        """T, Q and U at n places in radians, (3, n)."""
        values = self._synthesized(self._spins(), longitude, latitude)
        values[2] *= -1
        return values

    def scalars_at(self, longitude: Floats, latitude: Floats) -> Floats:
        """T, E and B at n places in radians, (3, n), each as a field of spin 0."""
        present = [(slice(place, place + 1), 0) for place, alm in enumerate(self.alm) if alm.any()]
        return self._synthesized(present, longitude, latitude)

    def _synthesized(self, spins: list[tuple[slice, int]], longitude: Floats, latitude: Floats) -> Floats:
        from ducc0 import sht

        at = np.column_stack([np.pi / 2 - latitude, longitude % (2 * np.pi)])
        values = np.zeros((3, len(at)))
        for place, spin in spins:
            values[place] = sht.synthesis_general(
                alm=self.alm[place], spin=spin, lmax=self.lmax, loc=at, epsilon=1e-7, nthreads=thread_count()
            )
        return values

    def _spins(self) -> list[tuple[slice, int]]:
        return [(place, spin) for place, spin in _SPINS if self.alm[place].any()]
