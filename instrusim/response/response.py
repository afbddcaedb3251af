"""The linear response of data to the sky, and how it follows them through binning."""

from typing import Any

import numpy as np
from attrs import astuple, evolve, frozen
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.numerics.grouping import first_of_each, label_points, label_rows
from instrusim.response.ground_response import GroundResponse
from instrusim.response.kernels import SAME_ANGLE, SAME_UV, Kernels


@frozen(eq=False)
class Binning:
    """A linear map from rows of data to cells. Each row enters at most one cell, so the noise stays independent.

    Row r adds coefficient[r] times its value (conjugated first, where `conjugate`) to cell[r].

    Parameters
    ----------
    cell
        The cell of each row, (rows,), numbered from 0 without gaps. A row whose cell is negative is dropped.
    coefficient
        The complex factor of each row, (rows,).
    conjugate
        Whether each row is conjugated, which takes its baseline from u to −u, (rows,).
    pointings
        The place of each cell, east and north of the field's centre in radians, (cells, 2).
    """

    cell: Indices
    coefficient: Complexes
    conjugate: Mask
    pointings: Floats

    def _matrix(self, values: Any) -> Any:
        rows = np.flatnonzero(self.cell >= 0)
        return sparse.csr_array((values[rows], (self.cell[rows], rows)), (len(self.pointings), len(self.cell)))

    def bin_data(self, data: Complexes) -> Complexes:
        """(fields, rows, stokes) to (fields, cells, stokes)."""
        matrix = self._matrix(self.coefficient)
        return np.stack([matrix @ np.where(self.conjugate[:, None], field.conj(), field) for field in data])

    def bin_weight(self, weight: Floats) -> Floats:
        """The inverse variance of each cell, 1/Σ |coefficient|² σ² (eq. 27): (rows, stokes) to (cells, stokes)."""
        variance = np.divide(1, weight, out=np.full(weight.shape, np.inf), where=weight > 0)
        return 1 / (self._matrix(np.abs(self.coefficient) ** 2) @ variance)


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
    ground
        How each antenna pair's ground pickup enters the rows. It is None unless the ground nuisance needs it.
    """

    pointings: Floats
    kernels: Kernels
    pointing: Indices
    kernel: Indices
    latitude: float | None = None
    ground: GroundResponse | None = None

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

    def _with_ground(self, pairs: Indices, hour_angles: Floats, products: Indices | None = None) -> "Response":
        """For rows that each hold one pair of antennas, (rows, 2), at one hour angle in radians, (rows,).

        `products` numbers a pair's mixed products, such as xx and yy, which each have their own ground. By default
        they are numbered in the order of their rows.
        """
        frequency, uv = self.frequency, self.uv
        if products is None:
            places = label_points(np.column_stack([frequency, uv, hour_angles]), SAME_UV)
            sample = label_rows(*pairs.T, self.pointing, places)
            order = np.argsort(sample, kind="stable")
            products = np.empty(len(self), int)
            products[order] = np.arange(len(self)) - np.searchsorted(sample[order], sample[order])
        ground = GroundResponse.of_rows(np.column_stack([pairs, products]), frequency, uv, hour_angles)
        return evolve(self, ground=ground)

    def is_like(self, other: "Response") -> bool:
        """Whether the other has the same rows, pointings, kernels and dish."""
        if self is other:
            return True
        if (self.ground is None) != (other.ground is None):
            return False
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return all(np.array_equal(*pair) for pair in pairs) and (self.kernels.dishes, self.latitude) == (
            other.kernels.dishes,
            other.latitude,
        )

    def _arrays(self) -> tuple[Any, ...]:
        kernels = self.kernels
        sky = self.pointings, kernels.start, kernels.weight, *astuple(kernels.terms), self.pointing, self.kernel
        return sky if self.ground is None else (*sky, *self.ground.arrays())

    def __getitem__(self, rows: Indices | Mask) -> "Response":
        pointings, pointing = np.unique(self.pointing[rows], return_inverse=True)
        kernels, kernel = np.unique(self.kernel[rows], return_inverse=True)
        ground = None if self.ground is None else self.ground[rows]
        return Response(self.pointings[pointings], self.kernels[kernels], pointing, kernel, self.latitude, ground)

    def binned(self, binning: Binning) -> "Response":
        """The response of the binned data. Cells that come out with the same kernel share it."""
        rows = np.flatnonzero(binning.cell >= 0)
        cell, kernel, conjugate = binning.cell[rows], self.kernel[rows], binning.conjugate[rows]
        shift = self.pointings[self.pointing[rows]] - binning.pointings[cell]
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
        members = sparse.csr_array((binning.coefficient[rows], (cell, variant)))
        mixtures = members @ sparse.csr_array((weight, (owner, beam)))
        kernel = label_equal_rows(mixtures)
        distinct = mixtures[first_of_each(kernel)]
        distinct.sort_indices()
        kernels = Kernels(
            self.kernels.dishes,
            beams[first_of_each(beam)[distinct.indices]],
            distinct.data.astype(complex),
            distinct.indptr.astype(np.intp),
        )
        pointing = label_points(binning.pointings[:, ::-1], SAME_ANGLE)
        ground = self.ground
        if ground is not None:
            ground = ground.binned(binning._matrix(binning.coefficient), binning.conjugate)
        return Response(binning.pointings[first_of_each(pointing)], kernels, pointing, kernel, self.latitude, ground)


def label_equal_rows(matrix: Any) -> Indices:
    """Number the rows of a sparse matrix that agree to 1e-9, in order of first appearance, by a 64-bit hash."""
    digest = np.zeros(matrix.nnz, np.uint64)
    for part in (matrix.indices, np.round(matrix.data.real * 2**30), np.round(matrix.data.imag * 2**30)):
        digest += part.astype(np.int64).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for bits, odd in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # the SplitMix64 mixer
            digest = (digest ^ (digest >> np.uint64(bits))) * np.uint64(odd)
    _, first, label = np.unique(np.add.reduceat(digest, matrix.indptr[:-1]), return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]
