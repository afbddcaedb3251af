"""The sky's Fourier modes on a periodic patch, which stand in for the integral over the uv-plane.

The covariance of two visibilities is an integral over the wavevector w, in wavelengths, with ℓ = 2π|w|. If the sky is
taken to repeat outside a patch somewhat larger than the survey, the integral becomes a sum over a grid of w. The modes
on that grid are independent, and one whose cell has the area ΔA has the variance

    ⟨|a(w)|²⟩ = C_ℓ ΔA = D_ℓ ΔA / (2π |w|²),

half of it in the real part and half in the imaginary part. E and B are turned into Q and U by twice the angle χ of w:

    Q = E cos 2χ + B sin 2χ,    U = E sin 2χ − B cos 2χ.

So P, the covariance of all the amplitudes, has one block of Stokes parameters for each mode. Each emission (the CMB,
and each foreground with a spectral energy distribution of its own) has its own copy of the modes.

D_ℓ is given on narrow segments of |w|. A mode takes its mean over a short range of |w|, which is the difference of
∫ D d|w| between the two ends of that range. Thus a mode on the edge between two bands is shared by them.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.typing import DTypeLike
from scipy import sparse

from instrusim.base.physics import spin_factors
from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices
from instrusim.covariance.model import PowerModel, stokes_factors
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches
from instrusim.response.kernels import Kernels
from instrusim.sky.spectrum import mode_amplitudes

# A mode takes the mean power over this share of its cell. Taking all of it blurs the bands; taking none aliases them.
_AVERAGED_SHARE_OF_CELL = 0.6
# A difference of two integrals leaves rounding of about this relative size outside a band. Zeroing it keeps P sparse.
_ROUNDING = 1e-13
# Kernels are evaluated at this many points at a time, which bounds the memory.
POINTS_PER_BATCH = 2e6


@frozen(eq=False)
class KernelSamples:
    """The kernels' values on the grid of modes, where they are not zero.

    Sample i is `value[i]`, of the kernel `kernel[i]`, at the mode whose two grid coordinates are `index[i]`.
    """

    kernel: Indices
    index: Indices
    value: FloatsOrComplexes


def sample_kernels(kernels: Kernels, period: Floats) -> KernelSamples:
    """Evaluate the kernels at the modes of a patch. `period` holds its two edges as rows, in radians."""
    mode_steps = np.linalg.inv(period).T
    # One box of grid points is large enough for any kernel. It is moved to each kernel's lower corner.
    corner = np.ceil(kernels.centre @ period.T - kernels.radius[:, None] * length(period)).astype(np.int32)
    box_shape = (2 * kernels.radius.max() * length(period)).astype(int) + 1
    box = np.mgrid[: box_shape[0], : box_shape[1]].reshape(2, -1).T.astype(np.int32)

    owners, indices, values = [], [], []
    for batch in batches(len(kernels), POINTS_PER_BATCH / len(box)):
        index = corner[batch, None] + box
        w = index @ mode_steps
        value = kernels.evaluate(np.arange(batch.start, batch.stop), w[..., 0], w[..., 1])
        # The mode w = 0 is the mean of the sky, which has no D_ℓ.
        used = (value != 0) & index.any(axis=-1)
        owners.append(np.nonzero(used)[0] + batch.start)
        indices.append(index[used])
        values.append(value[used].real if kernels.is_real else value[used])
    return KernelSamples(np.concatenate(owners), np.concatenate(indices), np.concatenate(values))


class Modes:
    """The modes `w`, (modes, 2) in wavelengths, of half the plane. The sky is real, so a(−w) = a(w)*.

    Amplitudes are arrays (emissions · modes, stokes, columns). A `power` is D_ℓ in µK², as (emissions, spectra,
    segments), with the spectra and the segments of |w| of the `model`.
    """

    def __init__(self, w: Floats, period: Floats, model: PowerModel, stokes: Sequence[int]) -> None:
        self.w = w
        self._edges = edges = model.edges
        self._stokes = list(stokes)
        self._emissions, self._spectra = len(model.seds), model.spectra
        self._cos, self._sin = spin_factors(w)

        mode_steps, radius = np.linalg.inv(period).T, length(w)
        # The range of |w| that each mode averages over: a share of its cell's extent in the radial direction.
        width = _AVERAGED_SHARE_OF_CELL * length(w @ mode_steps.T) / radius
        # The variance of a real part, or of an imaginary part, for D = 1.
        unit_variance = abs(np.linalg.det(mode_steps)) / (4 * np.pi * radius**2)
        across_range = _interpolation(radius + width / 2, edges) - _interpolation(radius - width / 2, edges)
        # (modes, edges): from ∫ D d|w| up to each edge, to each mode's variance.
        self._integral_to_variance = sparse.csr_array(sparse.diags_array(unit_variance / width) @ across_range)

    def __len__(self) -> int:
        return self._emissions * len(self.w)

    def variances(self, power: Floats) -> Floats:
        """Each spectrum's variance of each mode's real part, (spectra, emissions · modes)."""
        per_segment = power * np.diff(self._edges)
        integrals = np.cumsum(np.pad(per_segment, [(0, 0), (0, 0), (1, 0)]), axis=-1)
        variances = np.hstack([(self._integral_to_variance @ integral.T).T for integral in integrals])
        significant = np.abs(variances) > _ROUNDING * np.abs(variances).max(axis=1, keepdims=True)
        return variances * significant

    def stokes_covariance(self, power: Floats) -> Floats:
        """The blocks of P, (emissions · modes, stokes, stokes)."""
        return self._blocks(self.variances(power), np.arange(len(self)))

    def covariance_among(self, variances: Floats, dtype: DTypeLike) -> tuple[Indices, sparse.csr_array]:
        """The places of the amplitudes that have any of these `variances`, and P among them."""
        modes, stokes_count = np.flatnonzero(variances.any(axis=0)), len(self._stokes)
        places = (modes[:, None] * stokes_count + np.arange(stokes_count)).ravel()
        covariance = _block_diagonal(self._blocks(variances[:, modes], modes), dtype)
        used = np.flatnonzero(np.diff(covariance.indptr))  # the rows that are not empty
        return places[used], covariance[used][:, used]

    def covariance(self, power: Floats, dtype: DTypeLike) -> sparse.csr_array:
        """P, the covariance of the amplitudes, as a square matrix of side emissions · modes · stokes."""
        return _block_diagonal(self.stokes_covariance(power), dtype)

    def covariance_root(self, power: Floats, dtype: DTypeLike) -> sparse.csr_array:
        """L with L Lᵀ = P. It turns three unit draws g for each mode into amplitudes with this power.

        T, E and B are those of `mode_amplitudes`. E and B are then rotated to Q and U.
        """
        t_own, e_own, b_own, e_from_t, *odd = mode_amplitudes(self.variances(power))
        cos, sin = np.tile(self._cos, self._emissions), np.tile(self._sin, self._emissions)
        zero = np.zeros_like(t_own)
        b_from_t, b_from_e = odd or (zero, zero)
        root = np.array(
            [
                [t_own, zero, zero],
                [e_from_t * cos + b_from_t * sin, e_own * cos + b_from_e * sin, b_own * sin],
                [e_from_t * sin - b_from_t * cos, e_own * sin - b_from_e * cos, -b_own * cos],
            ]
        )
        return _block_diagonal(np.moveaxis(root[self._stokes], -1, 0), dtype)

    def cross_power(self, first: Complexes, second: Complexes) -> Floats:
        """What multiplies each mode's variance in firstᵀ P second, (spectra, emissions · modes, columns)."""
        left = self._as_teb(first)
        right = left if second is first else self._as_teb(second)
        products = np.empty((len(self._spectra), len(self), first.shape[-1]), left.dtype)
        for product, spectrum in zip(products, self._spectra, strict=True):
            a, b = map("TEB".index, spectrum)
            parts = left[a] * right[b]
            if a != b:
                parts += left[b] * right[a]
            np.add(parts[:, 0::2], parts[:, 1::2], out=product)  # Re(x y*) = Re x Re y + Im x Im y
        return products

    def segment_products(self, first: Complexes, second: Complexes) -> Floats:
        """firstᵀ (∂P/∂D) second for the D of every segment, (columns, emissions, spectra, segments)."""
        return self.onto_segments(self.cross_power(first, second))

    def onto_segments(self, cross_power: Floats) -> Floats:
        """The transpose of `variances`, applied to each column of a cross power."""
        spectra_of_emissions = cross_power.reshape(-1, len(self.w), cross_power.shape[-1])
        per_edge = np.stack([self._integral_to_variance.T @ each for each in spectra_of_emissions])
        # A segment's power enters the integral at every edge above it.
        over_higher_edges = np.cumsum(per_edge[:, :0:-1], axis=1)[:, ::-1]
        per_segment = over_higher_edges * np.diff(self._edges)[:, None]
        return per_segment.reshape(len(self._spectra), self._emissions, len(self._edges) - 1, -1).transpose(3, 1, 0, 2)

    def _blocks(self, variances: Floats, modes: Indices) -> Floats:
        """The blocks of P of some modes, from their variances."""
        cos, sin = self._cos[modes % len(self.w)], self._sin[modes % len(self.w)]
        factors = stokes_factors(cos, sin, self._spectra)[:, self._stokes][:, :, self._stokes]
        return np.einsum("sm,sabm->mab", variances, factors)

    def _as_teb(self, amplitudes: Complexes) -> Floats:
        """T, E and B, (3, emissions · modes, 2 · columns), with real and imaginary parts alternating."""
        real = amplitudes.real.dtype
        parts = np.ascontiguousarray(amplitudes).reshape(-1, amplitudes.shape[-1]).view(real)
        return (self._stokes_to_teb.astype(real, copy=False) @ parts).reshape(3, len(self), -1)

    @cached_property
    def _stokes_to_teb(self) -> sparse.csr_array:
        """The rotation of each mode's Stokes parameters. One that is missing counts as zero."""
        cos, sin = np.tile(self._cos, self._emissions), np.tile(self._sin, self._emissions)
        zero, one = np.zeros_like(cos), np.ones_like(cos)
        rotation = np.array([[one, zero, zero], [zero, cos, sin], [zero, sin, -cos]])[:, self._stokes]
        return sparse.vstack([_block_diagonal(row.T[:, None], float) for row in rotation], format="csr")


def _interpolation(points: Floats, edges: Floats) -> sparse.csr_array:
    """The matrix (points, edges) that interpolates linearly between values given at the edges."""
    position = np.interp(points, edges, np.arange(len(edges)))
    below = np.minimum(position.astype(int), len(edges) - 2)
    weights = np.column_stack([below + 1 - position, position - below])
    columns = np.column_stack([below, below + 1])
    row_starts = 2 * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), (len(points), len(edges)))


def _block_diagonal(blocks: Floats, dtype: DTypeLike) -> sparse.csr_array:
    count, height, width = blocks.shape
    stored = (np.ascontiguousarray(blocks, dtype), np.arange(count), np.arange(count + 1))
    matrix = sparse.bsr_array(stored, (count * height, count * width)).tocsr()
    matrix.eliminate_zeros()
    return matrix
