"""Each visibility's own covariance between its Stokes products, which depends on its kernel K alone.

For the real part, or the imaginary part, of the products X and Y it is

    S^XY = ½ Σ_s ∫ dw/w D_s(w) ∫ dχ/2π f_s^XY(χ) |K(w)|²,

with s a spectrum and f the `stokes_factors`. To be exact, that is the mean of the two parts: they differ where a kernel
overlaps its own mirror image. No pointing enters, so the cost does not grow with the size of a mosaic.
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve
from scipy import sparse

from instrusim.base.physics import EVEN_SPECTRA, is_cross
from instrusim.base.types import Floats
from instrusim.covariance.mixed import MixedKernels
from instrusim.covariance.model import SED, IndependentPart, stokes_factors
from instrusim.covariance.polar import PolarGrid, Tile
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches, first_of_each, label_rows
from instrusim.response.kernels import Kernels
from instrusim.running.memory import require_memory
from instrusim.running.threads import in_threads

_VALUES_AT_ONCE = 1e6
# Fewer kernels than this take only a moment as they are.
_MANY_KERNELS = 500
# Interpolating between lengths this close changes the trace of a Gaussian beam, the sharpest, by 7 × 10⁻⁴ of its peak.
_LENGTHS_IN_RADIUS = 100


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
    weight = np.zeros((len(kernels), 3))
    weight[:, _columns(part)] = np.column_stack([np.bincount(kernel, each, len(kernels)) for each in part.weight.T])
    grid = PolarGrid(kernels, kernels.spread, edges, edges[:0])
    per_ring = np.zeros((len(EVEN_SPECTRA), len(grid.radii)))
    for few, shares in _stand_ins(kernels):
        their_weight = (shares @ weight.ravel()).reshape(-1, 3)
        for tile, squares in _squares_by_tile(grid, few):
            per_ring[:3, tile.rings] += np.tensordot(their_weight[tile.touching], squares, 2)
    # The real and the imaginary part each see half of |K|², and each counts.
    trace = grid.onto_segments(per_ring)
    count = 2 * _rows_reaching(part, (edges[:-1] + edges[1:]) / 2)
    trace = np.maximum(trace, 0) * (count > 0)
    return part.fields * with_cross_traces(trace, EVEN_SPECTRA), part.fields * count


def signal_variance(part: IndependentPart, edges: Floats, breaks: Floats, power: Floats, sed: SED = None) -> Floats:
    """S^XX, (kernels, stokes) in Jy², from the TT, EE and BB of a power (spectra, segments). It needs no table."""
    kernels = part.kernels_for(sed)
    grid = PolarGrid(part.response.kernels, kernels.spread, edges, breaks)
    on_rings, variance = grid.ring_powers(power[:3]), np.zeros(3 * len(kernels))
    for few, shares in _stand_ins(kernels):
        theirs = np.zeros((len(few), 3))
        for tile, squares in _squares_by_tile(grid, few):
            theirs[tile.touching] += np.tensordot(squares, on_rings[:, tile.rings], 2) / 2
        variance += shares.T @ theirs.ravel()
    return variance.reshape(-1, 3)[:, _columns(part)]


def _columns(part: IndependentPart) -> list[int]:
    """The places of the data's products among T, Q and U. One that mixes them takes the first."""
    return part.stokes_indices[: len(part.stokes)]


def _squares_by_tile(grid: PolarGrid, kernels: Kernels) -> Iterator[tuple[Tile, Floats]]:
    """Each tile's ∫ dχ/2π |G|², for the response G of T, Q and U to T, E and B: (touching kernels, 3, 3, rings)."""
    views = [kernels.of_stokes(stokes) for stokes in range(3)] if kernels.is_mixed else [kernels]

    def on_tile(tile: Tile) -> tuple[Tile, Floats]:
        (east, north), touching = tile.nodes, tile.touching
        cos, sin = np.cos(2 * tile.angles), np.sin(2 * tile.angles)
        factors = np.einsum("saax->xas", stokes_factors(cos, sin, EVEN_SPECTRA[:3]))
        squares = np.zeros((len(touching), len(tile.radii), 3, 3))
        for side, sign in ((tile.near, 1), (tile.opposite, -1)):
            for batch in batches(len(side), _VALUES_AT_ONCE / east.size):
                values = [view.evaluate(side[batch], sign * east[None], sign * north[None]) for view in views]
                places = np.searchsorted(touching, side[batch])
                if kernels.is_mixed:
                    t, q, u = values
                    modes = np.stack([t, q * cos + u * sin, q * sin - u * cos], axis=2)
                    squares[places, :, 0] += (np.abs(modes) ** 2).sum(axis=-1)
                else:
                    squares[places] += np.tensordot(np.abs(values[0]) ** 2, factors, 1)
        return tile, np.moveaxis(squares, 1, -1) * tile.share

    return in_threads(on_tile, grid.tiles(kernels))


def _stand_ins(kernels: Kernels) -> list[tuple[Kernels, sparse.csr_array]]:
    """Sets of fewer kernels, each with the shares (its kernels · 3, kernels · 3) that add their |G|² up to these.

    A lone round beam can be turned to the north, if Q and U turn with it. Its integral around a ring is then a smooth
    function of its baseline's length, which is interpolated between the two nearest of a few lengths.
    """
    unchanged = sparse.eye_array(3 * len(kernels), format="csr")
    beams = kernels.terms[kernels.start[:-1]]
    is_round = np.array([dish.is_round for dish in kernels.dishes])[beams.dish]
    is_lone = (np.diff(kernels.start) == 1) & is_round & (beams.w == 0) & ~beams.sweep.any(axis=1)
    if kernels.is_mixed or is_lone.sum() < _MANY_KERNELS:
        return [(kernels, unchanged)]

    # Each lone kernel comes twice: for the length below its own, and for that above.
    lone, others = np.tile(np.flatnonzero(is_lone), 2), np.flatnonzero(~is_lone)
    beams, step = beams[lone], kernels.radius[lone].min() / _LENGTHS_IN_RADIUS
    exact = length(beams.uv) / step
    steps = exact.astype(np.intp) + np.repeat([0, 1], len(lone) // 2)
    label = label_rows(beams.dish, np.unique(beams.frequency, return_inverse=True)[1], steps)
    first = first_of_each(label)
    if len(first) > is_lone.sum():
        return [(kernels, unchanged)]
    few = evolve(beams[first], uv=np.outer(steps[first], [0, step]), offset=np.zeros((len(first), 2)))

    share = (1 - np.abs(steps - exact)) * np.abs(kernels.weight[kernels.start[lone]]) ** 2
    swapped = share * np.sin(2 * np.arctan2(*beams.uv.T)) ** 2
    # T is as it was. Q and U each keep a share, and swap the rest.
    values = np.concatenate([share, share - swapped, share - swapped, swapped, swapped])
    rows, columns = np.add.outer([0, 1, 2, 1, 2], 3 * label), np.add.outer([0, 1, 2, 2, 1], 3 * lone)
    shares = sparse.csr_array((values, (rows.ravel(), columns.ravel())), (3 * len(first), 3 * len(kernels)))
    rest = [(kernels[others], unchanged[np.flatnonzero(np.repeat(~is_lone, 3))])] if len(others) else []
    return [(Kernels.of_single_beams(kernels.dishes, few), shares), *rest]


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
