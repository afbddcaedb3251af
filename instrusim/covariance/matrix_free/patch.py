"""The sky's Fourier modes on a periodic patch, which stand in for the integral over the uv-plane.

The covariance of two visibilities is an integral over the wavevector w, in wavelengths, with ℓ = 2π|w|. If the sky is
taken to repeat outside a patch somewhat larger than the survey, the integral becomes a sum over a grid of w. The modes
on that grid are independent, and one whose cell has the area ΔA has the variance

    ⟨|a(w)|²⟩ = C_ℓ ΔA = D_ℓ ΔA / (2π |w|²),

half of it in the real part and half in the imaginary part. E and B are turned into Q and U by twice the angle χ of w:

    Q = E cos 2χ + B sin 2χ,    U = E sin 2χ − B cos 2χ.

D_ℓ is given on narrow segments of |w|. A mode takes its mean over a short range of |w|, which is the difference of
∫ D d|w| between the two ends of that range. Thus a mode on the edge between two bands is shared by them.
"""

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.physics import spin_factors
from instrusim.base.types import Floats, FloatsOrComplexes, Indices
from instrusim.covariance.matrix_free.modes import Modes
from instrusim.covariance.model import PowerModel
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches
from instrusim.response.kernels import Kernels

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


class PatchModes(Modes):
    """The modes `w`, (modes, 2) in wavelengths, of half the plane. The sky is real, so a(−w) = a(w)*.

    Their components are the `stokes` ones of T, Q and U.
    """

    def __init__(self, w: Floats, period: Floats, model: PowerModel, stokes: Sequence[int]) -> None:
        cos, sin = spin_factors(w)
        zero, one = np.zeros_like(cos), np.ones_like(cos)
        rotation = np.array([[one, zero, zero], [zero, cos, sin], [zero, sin, -cos]])
        super().__init__(model, rotation[list(stokes)])
        self.w = w
        self._edges = edges = model.edges

        mode_steps, radius = np.linalg.inv(period).T, length(w)
        # The range of |w| that each mode averages over: a share of its cell's extent in the radial direction.
        width = _AVERAGED_SHARE_OF_CELL * length(w @ mode_steps.T) / radius
        # The variance of a real part, or of an imaginary part, for D = 1.
        unit_variance = abs(np.linalg.det(mode_steps)) / (4 * np.pi * radius**2)
        across_range = _interpolation(radius + width / 2, edges) - _interpolation(radius - width / 2, edges)
        # (modes, edges): from ∫ D d|w| up to each edge, to each mode's variance.
        self._integral_to_variance = sparse.csr_array(sparse.diags_array(unit_variance / width) @ across_range)

    def variances(self, power: Floats) -> Floats:
        per_segment = power * np.diff(self._edges)
        integrals = np.cumsum(np.pad(per_segment, [(0, 0), (0, 0), (1, 0)]), axis=-1)
        variances = np.hstack([(self._integral_to_variance @ integral.T).T for integral in integrals])
        significant = np.abs(variances) > _ROUNDING * np.abs(variances).max(axis=1, keepdims=True)
        return variances * significant

    def _onto_segments(self, cross_power: Floats) -> Floats:
        per_edge = self._integral_to_variance.T @ cross_power
        # A segment's power enters the integral at every edge above it.
        over_higher_edges = np.cumsum(per_edge[:0:-1], axis=0)[::-1]
        return over_higher_edges * np.diff(self._edges)[:, None]


def _interpolation(points: Floats, edges: Floats) -> sparse.csr_array:
    """The matrix (points, edges) that interpolates linearly between values given at the edges."""
    position = np.interp(points, edges, np.arange(len(edges)))
    below = np.minimum(position.astype(int), len(edges) - 2)
    weights = np.column_stack([below + 1 - position, position - below])
    columns = np.column_stack([below, below + 1])
    row_starts = 2 * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), (len(points), len(edges)))
