"""The sky's modes on a periodic patch, which stand in for the integral over the uv-plane."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.physics import spin_factors
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.model import stokes_factors
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches
from instrusim.response.kernels import Kernels
from instrusim.sky.spectrum import mode_amplitudes

# A mode takes the mean power over this share of its cell. Taking all of it blurs the bands; taking none aliases them.
_SOFTNESS = 0.6


@frozen(eq=False)
class Entries:
    """The values of kernels at the modes w = index @ steps, where they are not zero."""

    kernel: Indices
    index: Indices
    value: Complexes


def kernel_entries(kernels: Kernels, period: Floats) -> Entries:
    """`period` holds the patch's two edges as rows."""
    steps = np.linalg.inv(period).T
    corner = np.ceil(kernels.centre @ period.T - kernels.radius[:, None] * length(period)).astype(np.int32)
    first, second = (2 * kernels.radius.max() * length(period)).astype(int) + 1
    box = np.mgrid[:first, :second].reshape(2, -1).T.astype(np.int32)
    found = []
    for part in batches(len(kernels), 2e6 / len(box)):
        index = corner[part, None] + box
        w = index @ steps
        values = kernels.evaluate(np.arange(part.start, part.stop), w[..., 0], w[..., 1])
        used = (values != 0) & index.any(axis=-1)
        found.append(
            (np.nonzero(used)[0] + part.start, index[used], values[used].real if kernels.is_real else values[used])
        )
    return Entries(*map(np.concatenate, zip(*found, strict=True)))


class Modes:
    """Amplitudes are (emissions · modes, stokes, columns), for half the plane: the mode at −w is the conjugate."""

    def __init__(self, w: Floats, period: Floats, edges: Floats, stokes: Sequence[int], emissions: int) -> None:
        self.w, self._edges, self._stokes, self._emissions = w, edges, list(stokes), emissions
        self._cos, self._sin = spin_factors(w)
        steps, radius = np.linalg.inv(period).T, length(w)
        width = _SOFTNESS * length(w @ steps.T) / radius
        # The variance of a real part, or of an imaginary part, for D = 1.
        variance = abs(np.linalg.det(steps)) / (4 * np.pi * radius**2)
        difference = _interpolation(radius + width / 2, edges) - _interpolation(radius - width / 2, edges)
        self._from_integral = sparse.csr_array(sparse.diags_array(variance / width) @ difference)

    def __len__(self) -> int:
        return self._emissions * len(self.w)

    def variances(self, power: Floats) -> Floats:
        """(emissions, spectra, segments) to (spectra, emissions · modes)."""
        integral = np.cumsum(np.pad(power * np.diff(self._edges), [(0, 0), (0, 0), (1, 0)]), axis=-1)
        values = np.hstack([(self._from_integral @ emission.T).T for emission in integral])
        return values * (np.abs(values) > 1e-13 * np.abs(values).max(axis=1, keepdims=True))

    def stokes_covariance(self, power: Floats) -> Floats:
        """(emissions · modes, stokes, stokes)."""
        factors = stokes_factors(self._cos, self._sin)[:, self._stokes][:, :, self._stokes]
        return np.einsum("sem,sabm->emab", self.variances(power).reshape(4, self._emissions, -1), factors).reshape(
            len(self), *factors.shape[1:3]
        )

    def mixing(self, power: Floats, dtype: type) -> sparse.csr_array:
        """The covariance of the amplitudes, as a matrix on (modes · stokes)."""
        return _block_diagonal(self.stokes_covariance(power), dtype)

    def mixing_root(self, power: Floats, dtype: type) -> sparse.csr_array:
        """What turns (modes · 3) unit draws into amplitudes with this power (eq. 9)."""
        tt, ee, bb, et = mode_amplitudes(self.variances(power))
        cos, sin, zero = np.tile(self._cos, self._emissions), np.tile(self._sin, self._emissions), np.zeros_like(tt)
        root = np.array([[tt, zero, zero], [et * cos, ee * cos, bb * sin], [et * sin, ee * sin, -bb * cos]])
        return _block_diagonal(np.moveaxis(root[self._stokes], -1, 0), dtype)

    def to_teb(self, amplitudes: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """T, E and B, each (emissions, modes, columns). A missing Stokes product counts as zero."""
        split = amplitudes.reshape(self._emissions, len(self.w), *amplitudes.shape[1:])
        zero = np.zeros_like(split[:, :, 0])
        t, q, u = (split[:, :, self._stokes.index(name)] if name in self._stokes else zero for name in range(3))
        cos, sin = (values[:, None].astype(t.real.dtype) for values in (self._cos, self._sin))
        return t, q * cos + u * sin, q * sin - u * cos

    def mode_products(self, first: Complexes, second: Complexes) -> Floats:
        """What multiplies each mode's variance in firstᵀ mixing second, (spectra, emissions, modes, columns)."""
        t, e, b = ours = self.to_teb(first)
        t2, e2, b2 = (part.conj() for part in (ours if second is first else self.to_teb(second)))
        return np.stack([(t * t2).real, (e * e2).real, (b * b2).real, (t * e2 + e * t2).real])

    def products(self, first: Complexes, second: Complexes) -> Floats:
        """firstᵀ (∂mixing/∂D) second for each column and segment, (columns, emissions, spectra, segments)."""
        per_mode = self.mode_products(first, second)
        per_edge = np.stack([self._from_integral.T @ part for part in per_mode.reshape(-1, *per_mode.shape[2:])])
        per_segment = np.cumsum(per_edge[:, :0:-1], axis=1)[:, ::-1] * np.diff(self._edges)[:, None]
        return per_segment.reshape(4, self._emissions, len(self._edges) - 1, -1).transpose(3, 1, 0, 2)


def _interpolation(at: Floats, edges: Floats) -> sparse.csr_array:
    place = np.interp(at, edges, np.arange(len(edges)))
    below = np.minimum(place.astype(int), len(edges) - 2)
    values, columns = np.column_stack([below + 1 - place, place - below]), np.column_stack([below, below + 1])
    return sparse.csr_array((values.ravel(), columns.ravel(), 2 * np.arange(len(at) + 1)), (len(at), len(edges)))


def _block_diagonal(blocks: Floats, dtype: type) -> sparse.csr_array:
    count = len(blocks)
    matrix = sparse.bsr_array((np.ascontiguousarray(blocks, dtype), np.arange(count), np.arange(count + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix
