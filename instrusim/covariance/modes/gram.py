"""A = RᵀN⁻¹R between modes of the flat sky, without ever forming R.

A visibility with the kernel K at the pointing y responds to the mode at w with G(w) = K(w) exp(−2πi w·y). Where
pointings have the same kernels and weights, the sum over the data factors:

    Σ G*(w) G(w′) / σ² = [Σ_kernels K*(w) K(w′) / σ²] · [Σ_pointings exp(2πi (w − w′)·y)].

The first factor is zero unless w and w′ are within one kernel. The sky is real, so a mode a + ib at w comes with a − ib
at −w. With P the sum above for (w, w′) plus its conjugate for (−w, −w′), and M the same with w′ reversed, the real
matrix is

    A_aa = Re(P + M),    A_ab = −Im(P − M),    A_ba = Im(P + M),    A_bb = Re(P − M).
"""

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices
from instrusim.numerics.grouping import batches, expand_ranges
from instrusim.response.kernels import Kernels
from instrusim.response.response import Response

_SAMPLES_AT_ONCE = 1e6


@frozen(eq=False)
class PointingGroup:
    """Pointings, as `offsets` from the centre, that all have the `weight`, (kernels,), on each kernel."""

    offsets: Floats
    weight: Floats


def pointing_groups(response: Response, weight: Floats, centre: Floats) -> list[PointingGroup]:
    """Group the pointings by their kernels and their `weight`, (rows,)."""
    shape = (len(response.pointings), len(response.kernels))
    table = sparse.csr_array((weight, (response.pointing, response.kernel)), shape)
    table.sort_indices()
    alike: dict[bytes, list[int]] = {}
    for pointing in range(shape[0]):
        row = slice(*table.indptr[pointing : pointing + 2])
        # Single precision lets weights that differ by rounding count as equal.
        alike.setdefault(table.indices[row].tobytes() + table.data[row].astype(np.float32).tobytes(), []).append(
            pointing
        )
    return [PointingGroup(response.pointings[each] - centre, table[[each[0]]].toarray()[0]) for each in alike.values()]


@frozen(eq=False)
class SampledKernels:
    """K(w) and K(−w) of every kernel at the modes `w`, as sparse matrices (kernels, modes)."""

    w: Floats
    at_w: sparse.csr_array
    at_minus_w: sparse.csr_array

    @classmethod
    def of(cls, views: Sequence[Kernels], w: Floats) -> "SampledKernels":
        """The modes come once for each view: the kernels with which one emission or Stokes parameter is seen."""
        sides = (sparse.hstack([_sampled(kernels, sign * w) for kernels in views], format="csr") for sign in (1, -1))
        return cls(np.tile(w, (len(views), 1)), *sides)

    def __getitem__(self, modes: Indices) -> "SampledKernels":
        return SampledKernels(self.w[modes], self.at_w[:, modes], self.at_minus_w[:, modes])

    def dense(self, kernels: Indices) -> tuple[Indices, FloatsOrComplexes, FloatsOrComplexes]:
        """The modes that these kernels see, and K(w) and K(−w) there."""
        at_w, at_minus_w = self.at_w[kernels], self.at_minus_w[kernels]
        seen = np.flatnonzero(np.bincount(np.concatenate([at_w.indices, at_minus_w.indices]), minlength=1))
        return seen, at_w[:, seen].toarray(), at_minus_w[:, seen].toarray()


def _sampled(kernels: Kernels, w: Floats) -> sparse.csr_array:
    from scipy.spatial import KDTree

    if not len(w):  # a product that no band fits has no modes if its signal is far below the noise
        return sparse.csr_array((len(kernels), 0))
    near = KDTree(w).query_ball_point(kernels.centre, kernels.radius)
    counts = np.array([len(each) for each in near])
    values = []
    for batch in batches(len(kernels), _SAMPLES_AT_ONCE / max(counts.max(), 1)):
        # Each kernel's modes are padded to one length, so that a batch is a plain array.
        used = np.arange(max(counts[batch].max(), 1)) < counts[batch, None]
        modes = np.zeros(used.shape, np.intp)
        modes[used] = np.concatenate(near[batch])
        values.append(kernels.evaluate(np.arange(batch.start, batch.stop), w[modes, 0], w[modes, 1])[used])
    found = np.concatenate(values)
    _, kernel = expand_ranges(0 * counts, counts)
    places = (kernel, np.concatenate(near).astype(np.intp))
    return sparse.csr_array((found.real if kernels.is_real else found, places), (len(kernels), len(w)))


def gram(
    groups: Sequence[PointingGroup],
    kernels: Indices,
    first: tuple[Floats, FloatsOrComplexes, FloatsOrComplexes],
    second: tuple[Floats, FloatsOrComplexes, FloatsOrComplexes],
    *,
    symmetric: bool,
) -> list[Floats]:
    """A between two sets of modes, each given as w, and K(w) and K(−w) of the `kernels` that see both.

    If the survey is `symmetric` about its centre, A_ab vanishes, and this gives A_aa and A_bb. Otherwise it gives one
    matrix, with the a and the b of each mode next to each other.
    """
    (w, ahead, behind), (other_w, other_ahead, other_behind) = first, second
    plus: FloatsOrComplexes = np.zeros((len(w), len(other_w)), float if symmetric else complex)
    minus = np.zeros_like(plus)
    for group in groups:
        weight = group.weight[kernels]
        phases, other_phases = (np.exp(2j * np.pi * each @ group.offsets.T) for each in (w, other_w))
        for total, sign, others in ((plus, -1, (other_ahead, other_behind)), (minus, 1, (other_behind, other_ahead))):
            left, right = np.vstack([ahead.conj(), behind]), np.vstack([others[0], others[1].conj()])
            both = np.flatnonzero(left.any(axis=1) & right.any(axis=1) & np.tile(weight > 0, 2))
            if len(both):
                kernel_sum = left[both].T @ (right[both] * np.tile(weight, 2)[both, None])
                pointing_sum = _pointing_sum(phases, other_phases if sign > 0 else other_phases.conj(), symmetric)
                np.add(total, kernel_sum * pointing_sum, out=total)
    total, difference = plus + minus, plus - minus
    if symmetric:
        return [total.real, difference.real]
    real = np.array([[total.real, -difference.imag], [total.imag, difference.real]])
    return [real.transpose(2, 0, 3, 1).reshape(2 * len(w), 2 * len(other_w))]


def _pointing_sum(phases: Complexes, other_phases: Complexes, symmetric: bool) -> FloatsOrComplexes:
    if symmetric:
        return phases.view(float) @ other_phases.conj().view(float).T
    return phases @ other_phases.T
