"""Each visibility's own 3 × 3 covariance of T, Q and U, which depends on its kernel alone."""

import numpy as np

from instrusim.base.types import Floats
from instrusim.covariance.model import SED, IndependentPart, stokes_factors
from instrusim.covariance.polar import PolarGrid
from instrusim.numerics.geometry import length
from instrusim.running.memory import require_memory


class Diagonal:
    """`per_ring`, (kernels, spectra, stokes, stokes, rings), is the covariance of a real part, or of an imaginary one.

    That is their mean, to be exact: they differ where a kernel overlaps its own mirror image.
    """

    def __init__(self, part: IndependentPart, edges: Floats, breaks: Floats, law: SED = None) -> None:
        kernels, stokes = part.kernels_for(law), np.array(part.stokes_indices)
        self.grid = PolarGrid(part.response.kernels, kernels.spread, edges, breaks)
        shape = (len(kernels), 4, len(stokes), len(stokes), len(self.grid.radii))
        require_memory(
            16.0 * np.prod(shape, dtype=float), f"{len(kernels):,} uv-kernels", "Bin them with pixelizer.uv_cell."
        )
        self.per_ring = np.zeros(shape)
        for tile in self.grid.tiles():
            ahead, behind = tile.values(kernels)
            factors = stokes_factors(np.cos(2 * tile.angles), np.sin(2 * tile.angles))[:, stokes[:, None], stokes]
            power = (np.abs(ahead) ** 2 + np.abs(behind) ** 2) * (tile.share / 2)
            self.per_ring[tile.touching, ..., tile.rings] += np.moveaxis(np.tensordot(power, factors, (2, 3)), 1, -1)

    def covariance(self, power: Floats) -> Floats:
        """(kernels, stokes, stokes) in Jy², for a power (spectra, segments)."""
        return np.einsum("ksabr,sr->kab", self.per_ring, self.grid.ring_powers(power))

    def traces(self, matrices: Floats) -> Floats:
        """Σ tr(M ∂S/∂D) over kernels, from (..., kernels, stokes, stokes) to (..., spectra, segments)."""
        return self.grid.onto_segments(np.tensordot(matrices, self.per_ring, ((-3, -2, -1), (0, 2, 3))))


def noise_trace(part: IndependentPart, edges: Floats) -> tuple[Floats, Floats]:
    """The two factors of eq. 37 on segments: tr(N⁻¹ ∂S/∂D), (spectra, segments), and the data that contribute.

    TE has no trace, so it gets the geometric mean of TT's and EE's.
    """
    kernels, kernel = part.response.kernels, part.response.kernel
    weight = np.column_stack([np.bincount(kernel, column, len(kernels)) for column in part.weight.T])
    trace = 2 * Diagonal(part, edges, edges[:0]).traces(weight[:, :, None] * np.eye(len(part.stokes)))

    middle, rows = (edges[:-1] + edges[1:]) / 2, np.bincount(kernel, minlength=len(kernels))
    count = np.zeros(len(middle) + 1)
    for sign in (-1, 1):
        count -= sign * np.bincount(
            np.searchsorted(middle, length(kernels.centre) + sign * kernels.radius), rows, len(count)
        )
    count = 2 * np.cumsum(count)[:-1]
    trace = np.maximum(trace, 0) * (count > 0)
    trace[3] = np.sqrt(trace[0] * trace[1])
    return part.fields * trace, part.fields * count
