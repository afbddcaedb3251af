"""The linear response of data to the sky, and how it follows them through binning."""

from typing import Any

import numpy as np
from attrs import astuple, evolve, field, frozen
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.numerics.grouping import first_of_each, label_points, label_rows
from instrusim.response.kernels import SAME_ANGLE, Kernels
from instrusim.response.mixture import Mixture
from instrusim.response.samples import LazySamples, Samples


def _as_lazy(samples: LazySamples | Samples | None) -> LazySamples | None:
    """A response's own `ground` may be given back to it."""
    return LazySamples.of(samples, essential=True) if isinstance(samples, Samples) else samples


@frozen(eq=False)
class Response:
    """What each row of data measures of the sky. `len(response)` is the number of rows.

    Row r measures ∫ d²w K(w) exp(−2πi w·y) X̃(w), where X̃ is the Fourier transform of T, Q or U, w is in wavelengths,
    y = pointings[pointing[r]] and K = kernels[kernel[r]]. For a single baseline u that tracks, K(w) = ∂B/∂T · Ã(u − w),
    with Ã the dish's `uv_beam`.

    On a curved sky that holds about each pointing, and pointings are offsets along the parallels about `latitude`.

    Attributes
    ----------
    pointings
        The distinct pointings, east and north of the field's centre in radians, (pointings, 2).
    pointing
        The index into `pointings` of each row, (rows,).
    """

    pointings: Floats
    kernels: Kernels
    pointing: Indices
    kernel: Indices
    latitude: float | None = None
    lazy_samples: LazySamples | None = field(default=None, alias="ground", converter=_as_lazy)

    def __len__(self) -> int:
        return len(self.pointing)

    @property
    def uv(self) -> Floats:
        """The mean baseline of each row, east and north in wavelengths, (rows, 2)."""
        return self.kernels.centre[self.kernel]

    @property
    def frequency(self) -> Floats:
        """The mean frequency of each row, in Hz, (rows,)."""
        return self.kernels.mean(self.kernels.terms.frequency)[self.kernel]

    @property
    def channel(self) -> Floats:
        """The mean centre of the channels in each row, in Hz, (rows,)."""
        return self.kernels.mean(self.kernels.terms.channel)[self.kernel]

    @property
    def stokes_weights(self) -> Complexes | None:
        """The mean factors on T, Q and U of each row, (rows, 3), if the data have one mixed product. Otherwise None."""
        if not self.kernels.is_mixed:
            return None
        factors = self.kernels.terms.stokes
        return (self.kernels.mean(factors.real) + 1j * self.kernels.mean(factors.imag))[self.kernel]

    @property
    def extent(self) -> Floats:
        """How far apart, east and north, the dishes ever point, in radians, (2,)."""
        return np.ptp(self.pointings, axis=0) + self.kernels.spread

    @property
    def samples(self) -> Samples | None:
        """The antennas, time and channel of each sample, and the sparse matrix that bins the samples into the rows.

        It is None where redundant pairs were averaged at once, as `read` does unless it is told to `keep_samples`.
        """
        return self.lazy_samples.value if self.lazy_samples else None

    @property
    def ground(self) -> Samples | None:
        """The `samples`, if they are needed to tell how ground pickup enters the rows. Otherwise None."""
        return self.samples if self.lazy_samples and self.lazy_samples.essential else None

    def with_samples(self, samples: Samples, *, essential: bool) -> "Response":
        """The same response, whose rows hold these samples. `essential` is as for `LazySamples`."""
        return evolve(self, ground=LazySamples.of(samples, essential=essential))

    def marked(self, *, essential: bool) -> "Response":
        """The same response, whose samples, if it has any, are `essential` or not."""
        if self.lazy_samples is None or self.lazy_samples.essential == essential:
            return self
        return evolve(self, ground=evolve(self.lazy_samples, essential=essential))

    def is_like(self, other: "Response") -> bool:
        """Whether the other has the same rows, pointings, kernels and dish, and holds the same ground."""
        if self is other:
            return True
        if not all(map(np.array_equal, self.arrays(), other.arrays())):
            return False
        if (self.kernels.dishes, self.latitude) != (other.kernels.dishes, other.latitude):
            return False
        ours, theirs = self.ground, other.ground
        return ours is theirs or (ours is not None and theirs is not None and ours.is_like(theirs))

    def arrays(self) -> tuple[Any, ...]:
        """The arrays that say what the rows see of the sky."""
        kernels = self.kernels
        return self.pointings, kernels.start, kernels.weight, *astuple(kernels.terms), self.pointing, self.kernel

    def __getitem__(self, rows: Indices | Mask) -> "Response":
        pointings, pointing = np.unique(self.pointing[rows], return_inverse=True)
        kernels, kernel = np.unique(self.kernel[rows], return_inverse=True)
        samples = self.lazy_samples and self.lazy_samples.then(Samples.of_rows, rows)
        return Response(self.pointings[pointings], self.kernels[kernels], pointing, kernel, self.latitude, samples)

    def binned(self, mixture: Mixture) -> "Response":
        """The response of the mixture's cells. Cells that come out with the same kernel share it."""
        cell, row, coefficient, conjugate = mixture.entries()
        kernel = self.kernel[row]
        shift = self.pointings[self.pointing[row]] - mixture.pointings[cell]
        shift[np.abs(shift) < SAME_ANGLE] = 0

        # Many rows bring the same kernel with the same shift, so those are worked out once.
        variant = label_rows(kernel, conjugate, label_points(shift, SAME_ANGLE))
        first = first_of_each(variant)
        term, owner = self.kernels.terms_of(kernel[first])
        flipped, moved = conjugate[first][owner], shift[first][owner]
        beams, weight = self.kernels.terms[term], self.kernels.weight[term]
        beams = evolve(beams.conjugated(flipped), offset=beams.offset + moved)
        weight = np.where(flipped, weight.conj(), weight) * np.exp(-2j * np.pi * (beams.uv * moved).sum(axis=1))

        beam = beams.labels()
        members = sparse.csr_array((coefficient, (cell, variant)))
        of_cells = members @ sparse.csr_array((weight, (owner, beam)))
        kernel = label_equal_rows(of_cells)
        distinct = of_cells[first_of_each(kernel)]
        distinct.sort_indices()
        kernels = Kernels(
            self.kernels.dishes,
            beams[first_of_each(beam)[distinct.indices]],
            distinct.data.astype(complex),
            distinct.indptr.astype(np.intp),
        )
        pointing = label_points(mixture.pointings[:, ::-1], SAME_ANGLE)
        samples = self.lazy_samples and self.lazy_samples.then(Samples.mixed, mixture)
        return Response(mixture.pointings[first_of_each(pointing)], kernels, pointing, kernel, self.latitude, samples)


def label_equal_rows(matrix: Any) -> Indices:
    """Number the rows of a sparse matrix that agree to 1e-9, in order of first appearance, by a 64-bit hash."""
    digest = np.zeros(matrix.nnz, np.uint64)
    for part in (matrix.indices, np.round(matrix.data.real * 2**30), np.round(matrix.data.imag * 2**30)):
        digest += part.astype(np.int64).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for bits, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # the SplitMix64 mixer
            digest = (digest ^ (digest >> np.uint64(bits))) * np.uint64(odd)
    _, first, label = np.unique(np.add.reduceat(digest, matrix.indptr[:-1]), return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]
