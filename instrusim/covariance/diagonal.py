"""Each visibility's own covariance between its Stokes products, which depends on its kernel K alone.

For the real part, or the imaginary part, of the products X and Y it is

    S^XY = ½ Σ_s ∫ dw/w D_s(w) ∫ dχ/2π f_s^XY(χ) |K(w)|²,

with s a spectrum and f the `stokes_factors`. To be exact, that is the mean of the two parts: they differ where a kernel
overlaps its own mirror image. No pointing enters, so the cost does not grow with the size of a mosaic.
"""

import numpy as np

from instrusim.base.physics import EVEN_SPECTRA, is_cross
from instrusim.base.types import Floats
from instrusim.covariance.mixed import MixedKernels
from instrusim.covariance.model import SED, IndependentPart, stokes_factors
from instrusim.covariance.polar import PolarGrid
from instrusim.numerics.geometry import length
from instrusim.running.memory import require_memory


class Diagonal:
    """`per_ring`, (kernels, spectra, stokes, stokes, rings), is the angular integral above on each ring."""

    def __init__(
        self, part: IndependentPart, edges: Floats, breaks: Floats, spectra: tuple[str, ...], sed: SED = None
    ) -> None:
        kernels, stokes = part.kernels_for(sed), np.array(part.stokes_indices)
        self.grid = PolarGrid(part.response.kernels, kernels.spread, edges, breaks)
        shape = (len(kernels), len(spectra), len(part.stokes), len(part.stokes), len(self.grid.radii))
        needed = 16.0 * float(np.prod(shape, dtype=float))  # the table and one copy, in double precision
        require_memory(needed, f"{len(kernels):,} uv-kernels", "Bin them with pixelizer.uv_cell.")
        self.per_ring = np.zeros(shape)
        mixed = MixedKernels(kernels, spectra) if kernels.is_mixed else None
        for tile in self.grid.tiles():
            if mixed:
                squares = (np.abs(mixed.components(tile)) ** 2).sum(axis=(1, -1)) * (tile.share / 2)
                self.per_ring[tile.touching, :, 0, 0, tile.rings] += np.einsum(
                    "sc,ckr->ksr", mixed.square_weights, squares
                )
                continue
            at_w, at_minus_w = tile.values(kernels)
            factors = stokes_factors(np.cos(2 * tile.angles), np.sin(2 * tile.angles), spectra)[
                :, stokes[:, None], stokes
            ]
            squared = (np.abs(at_w) ** 2 + np.abs(at_minus_w) ** 2) * (tile.share / 2)
            summed_over_angles = np.tensordot(squared, factors, (2, 3))  # (kernels, rings, spectra, stokes, stokes)
            self.per_ring[tile.touching, ..., tile.rings] += np.moveaxis(summed_over_angles, 1, -1)

    def covariance(self, power: Floats) -> Floats:
        """(kernels, stokes, stokes) in Jy², for a power (spectra, segments)."""
        return np.einsum("ksabr,sr->kab", self.per_ring, self.grid.ring_powers(power))

    def traces(self, matrices: Floats) -> Floats:
        """Σ tr(M ∂S/∂D) over kernels, from (..., kernels, stokes, stokes) to (..., spectra, segments)."""
        return self.grid.onto_segments(np.tensordot(matrices, self.per_ring, ((-3, -2, -1), (0, 2, 3))))


def noise_trace(part: IndependentPart, edges: Floats) -> tuple[Floats, Floats]:
    """tr(N⁻¹ ∂S/∂D), (spectra, segments), and the number of real data whose kernels reach each segment.

    Their ratio is the mean signal-to-noise of a datum for unit power (eq. 37 of the paper). TB and EB are left out.
    """
    kernels, kernel = part.response.kernels, part.response.kernel
    weight_per_kernel = np.column_stack([np.bincount(kernel, column, len(kernels)) for column in part.weight.T])
    inverse_noise = weight_per_kernel[:, :, None] * np.eye(len(part.stokes))
    # The factors of 2 count the real and the imaginary part.
    trace = 2 * Diagonal(part, edges, edges[:0], EVEN_SPECTRA).traces(inverse_noise)
    count = 2 * _rows_reaching(part, (edges[:-1] + edges[1:]) / 2)
    trace = np.maximum(trace, 0) * (count > 0)
    return part.fields * with_cross_traces(trace, EVEN_SPECTRA), part.fields * count


def with_cross_traces(trace: Floats, spectra: tuple[str, ...]) -> Floats:
    """The traces of `spectra` from those of TT, EE and BB. XY has none, so it gets the geometric mean of XX and YY."""
    auto = dict(zip("TEB", trace, strict=False))
    return np.stack([np.sqrt(auto[name[0]] * auto[name[1]]) if is_cross(name) else auto[name[0]] for name in spectra])


def _rows_reaching(part: IndependentPart, radii: Floats) -> Floats:
    """How many rows have a kernel that reaches each of these rising |w|."""
    kernels = part.response.kernels
    rows_per_kernel = np.bincount(part.response.kernel, minlength=len(kernels))
    baseline = length(kernels.centre)
    entering = np.bincount(np.searchsorted(radii, baseline - kernels.radius), rows_per_kernel, len(radii) + 1)
    leaving = np.bincount(np.searchsorted(radii, baseline + kernels.radius), rows_per_kernel, len(radii) + 1)
    return np.cumsum(entering - leaving, dtype=float)[:-1]
