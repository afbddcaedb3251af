"""An approximate Fisher matrix, by counting the sky's modes with their signal-to-noise.

A field of effective area Ω holds Ω modes for each unit area of the uv-plane. At the place m, the data measure them
with the inverse noise power g(m) = Σ |K(m)|²/(Ω · noise variance), summed over the kernels and their mirror images.
With the signal's power S, and the weight h = (1 + gS)⁻¹ g of Feldman, Kaiser and Peacock,

    F_pq = ½ Ω ∫ d²m ⟨ tr[ ∂S/∂θ_p(m + d/2) h(m) ∂S/∂θ_q(m − d/2) h(m) ] ⟩.

The mean is over the distance d between two modes that the finite field couples (`GaussianBeams.coupling`). It gives the
bands their correlations, and mixes E with B. All of g, S and h are matrices over the emissions and T, Q and U.

For Gaussian beams this is exact where noise rules, and also in a very wide mosaic. Where the signal rules on a single
pointing, the edge of the beam is measured well too. The field is then wider than Ω, and narrow bands are better told
apart than is found here. F is smooth in the positions of the dishes, and only g depends on them.
"""

from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.linalg import block_diag

from instrusim.base.types import Floats, FloatsOrComplexes, Indices
from instrusim.covariance.model import PowerModel, stokes_factors
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import expand_ranges
from instrusim.planning.layouts.gaussian_beams import GaussianBeams
from instrusim.running.memory import require_memory

# In units of a beam's width σ: the step between rings, the step along one, and where a beam ends. The rings'
# step blurs the windows, which moves the error of a band in a beam's tail by up to 7%. At a step of 0.2 it is 1%.
_RING_STEP, _ARC_STEP, _BEAM_REACH = 0.3, 1.0, 6.0
# A true beam ends before w = 0, where the power per mode diverges. A Gaussian is cut off at this many σ from there.
_LOWEST_MODE = 0.5
_PAIRS_OF_MODES = 2048
# Multiples of these fill the unit cube evenly: powers of 1/φ, where φ⁴ = φ + 1.
_EVEN_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)
# Which of `_harmonics_of` an angle are even.
_IS_EVEN = np.array([True, True, False, True, False])


@frozen(eq=False)
class Rings:
    """What a layout gives on each ring of the uv-plane, summed over the fields.

    `information`, (rings, emissions, emissions, spectra, harmonics, spectra, harmonics), is the integrand of F for two
    unit powers, summed around the ring. A harmonic is one of `_harmonics_of` a mode's direction from that of m.
    `coverage`, (rings, stokes), is the sum of Ωg there: of T, and of E and B, as far as they are seen.
    """

    information: Floats
    coverage: Floats


class ModeCount:
    """The sum above for `fields` alike fields, with dishes that are at most `diameter` metres apart.

    Attributes
    ----------
    radii
        Of the rings, in wavelengths.
    """

    def __init__(self, beams: GaussianBeams, fields: int, diameter: float, model: PowerModel) -> None:
        self.beams, self._fields, self._emissions = beams, fields, len(model.seds)
        narrowest = beams.width.min()
        self._step, self._margin = _RING_STEP * narrowest, _BEAM_REACH * beams.width.max()
        reach = beams.longest(diameter) + self._margin
        require_memory(
            (reach / narrowest) ** 2 * (1e4 + 150.0 * beams.factors.shape[-1] ** 4),
            f"a search among baselines of up to {reach / narrowest:,.0f} times the width of the uv-beam",
            "Give a smaller radius.",
        )
        self.radii = np.arange(self._step, reach, self._step)
        self._lay_cells(narrowest, reach)
        self._pair_modes()
        self._harmonics = _harmonics_of_spectra(model.spectra)[:, :, beams.stokes][..., beams.stokes]
        pairs = np.einsum("snac,tmbd->abcdsntm", self._harmonics, self._harmonics)
        self._factor_pairs = pairs.reshape(len(beams.stokes) ** 4, -1)
        self._signal = self._mean_signal(model)[self._ring]

    def rings(self, positions: Floats) -> Rings:
        """`positions` are east and north in metres, (dishes, 2)."""
        uv, weight = self.beams.placed(positions)
        used = int(np.searchsorted(self.radii, length(uv).max() + self._margin))
        starts, cells = self._starts[:used], slice(self._starts[used])
        coverage = np.einsum("cb,cbij->cij", self._amplitudes(uv, weight)[cells], self._basis[cells])
        inverse_noise = coverage / self._area
        one = np.eye(coverage.shape[-1])
        mode_weight = np.linalg.solve(one + inverse_noise @ self._signal[cells], inverse_noise)

        emissions, stokes = self._emissions, len(self.beams.stokes)
        blocks = mode_weight.reshape(-1, emissions, stokes, emissions, stokes).transpose(1, 3, 0, 2, 4)
        blocks = blocks.reshape(emissions, emissions, -1, stokes**2)
        by_ring = (blocks[:, :, first:end] for first, end in zip(starts, self._starts[1:], strict=False))
        products = np.stack([(each.conj().swapaxes(-1, -2) @ each).real for each in by_ring])
        traces = products.reshape(used, emissions, emissions, -1) @ self._factor_pairs
        traces = traces.reshape(used, emissions, emissions, *2 * self._harmonics.shape[:2])

        # The cells cover half of the plane, and the other half is its mirror image.
        share = 2 * self._fields * self._cell_area[:used]
        found = Rings(np.zeros((len(self.radii), *traces.shape[1:])), np.zeros((len(self.radii), stokes)))
        found.information[:used] = (traces.T * (self._area / 2 * share)).T
        diagonal = coverage.real.diagonal(axis1=1, axis2=2)[:, :stokes]
        found.coverage[:used] = np.add.reduceat(diagonal, starts) * share[:, None]
        return found

    def _amplitudes(self, uv: Floats, weight: Floats) -> Floats:
        """Ωg at each cell, as a multiple of each matrix of the basis, (cells, basis).

        A Gaussian is a product of one along each axis, so the sum of all of them on a square grid is a matrix product.
        """
        variance = (self.beams.width**2 - self._smoothing**2)[:, None]
        east, north = (np.exp(-((self._axis - each[:, None]) ** 2) / (2 * variance)) for each in uv.T)
        heights = np.einsum("kp,kpb->kb", weight, self._loadings) / (2 * np.pi * variance)
        on_grid = ((east.T * heights.T[:, None]) @ north).reshape(heights.shape[1], -1).T
        return self._onto_cells @ (on_grid + self._mirror_sign * on_grid[::-1])

    def _lay_cells(self, narrowest: float, reach: float) -> None:
        """Cells on half rings, the way to them from a square grid, and the matrices of which g is a sum."""
        counts = 2 + (np.pi * self.radii / (_ARC_STEP * narrowest)).astype(int)
        place, self._ring = expand_ranges(np.zeros_like(counts), counts)
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        self._cell_area = np.pi * self.radii * self._step / counts
        angle = np.pi * (place + 0.5) / counts[self._ring]
        cells = self.radii[self._ring, None] * np.column_stack([np.sin(angle), np.cos(angle)])

        # Beams go on the grid with part of their variance, and a Gaussian interpolation adds the rest.
        self._smoothing = spacing = narrowest / np.sqrt(2)
        near = np.arange(-4, 5)
        half = int(reach / spacing) + len(near)
        self._axis = spacing * np.arange(-half, half + 1)
        index = np.round(cells / spacing).astype(int)[..., None] + half + near  # (cells, 2, near)
        along = np.exp(-(((self._axis[index] - cells[..., None]) / spacing) ** 2) / 2) / np.sqrt(2 * np.pi)
        values = along[:, 0, :, None] * along[:, 1, None]
        columns = index[:, 0, :, None] * len(self._axis) + index[:, 1, None]
        self._onto_cells = sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(len(cells) + 1) * len(near) ** 2),
            (len(cells), len(self._axis) ** 2),
        )

        basis, self._loadings, self._mirror_sign = _basis_of(self.beams.factors)
        # At each cell, Q and U are referred to the direction of the cell itself.
        cos, sin = np.cos(2 * angle), np.sin(2 * angle)
        turn: Floats = np.zeros((len(cells), 3, 3))
        turn[:, 0, 0], turn[:, 1, 1], turn[:, 1, 2], turn[:, 2, 1], turn[:, 2, 2] = 1, cos, -sin, sin, cos
        turn = np.kron(np.eye(self._emissions), turn[:, self.beams.stokes][..., self.beams.stokes])[:, None].astype(
            float
        )
        self._basis = turn.swapaxes(-1, -2) @ basis @ turn

    def _pair_modes(self) -> None:
        """Draw evenly the pairs m ± d/2 about a point m due north on each ring."""
        distances, cumulative = self.beams.coupling(self.beams.typical_width)
        self._area = 1 / cumulative[-1]
        across, quantile, turns = ((0.5 + np.outer(np.arange(_PAIRS_OF_MODES), _EVEN_STEPS)) % 1).T
        # What is found on a ring is interpolated linearly to its neighbours, so m is spread in a triangle.
        offset = np.sign(across - 0.5) * (1 - np.sqrt(1 - np.abs(2 * across - 1)))
        middle = self.radii[:, None] + self._step * offset
        half = np.interp(quantile * cumulative[-1], cumulative, distances) / 2
        east, north = half * np.sin(np.pi * turns), half * np.cos(np.pi * turns)
        # As complex numbers, north + i east, whose argument is the position angle. Each pair comes in both orders.
        plus, minus = middle + north + 1j * east, middle - north - 1j * east
        modes = np.array([np.hstack([plus, minus]), np.hstack([minus, plus])])
        self._radius, self._angle = np.abs(modes), np.angle(modes)
        self._pair_share = np.tile(middle / middle.sum(axis=1, keepdims=True), 2) / 2

    def _mean_signal(self, model: PowerModel) -> Floats:
        """S about each ring, as the field smooths it, (rings, emissions × stokes, emissions × stokes)."""
        signal = []
        for radius, angle, share in zip(self._radius[0], self._angle[0], self._pair_share, strict=True):
            power = model.fiducial[..., _segment_of(radius, model)] * self._per_unit_power(radius) * share
            # Each mode's mirror image about north is as likely, which cancels the sines.
            in_harmonics = power @ _harmonics_of(angle).T * _IS_EVEN
            signal.append(block_diag(*np.tensordot(in_harmonics, self._harmonics, 2)))
        return np.array(signal)

    def coupling(self, profile: Floats, spectrum: int, model: PowerModel) -> Any:
        """The mean over each ring's pairs of S of a `profile` of D at one mode, times ∂S/∂D at the other.

        `profile` is (segments,) of `model`. The result is sparse, (segments, rings × harmonics × harmonics).
        """
        first, second = _segment_of(self._radius, model)
        ring, pair = np.nonzero(profile[first])
        radius, segments = self._radius[:, ring, pair], len(profile)
        values = (self._pair_share * profile[first])[ring, pair] * self._per_unit_power(radius).prod(axis=0)
        place = second[ring, pair] * len(self.radii) + ring
        at_first, at_second = (_harmonics_of(angle) for angle in self._angle[:, ring, pair])
        present = np.abs(self._harmonics).max(axis=(-2, -1)) > 0
        table = np.zeros((segments * len(self.radii), len(_IS_EVEN), len(_IS_EVEN)))
        # A pair's mirror image about north is as likely, which cancels the product of a sine and a cosine.
        needed = np.outer(present[spectrum], present.any(axis=0)) & (_IS_EVEN[:, None] == _IS_EVEN)
        for one, other in np.argwhere(needed):
            table[:, one, other] = np.bincount(place, values * at_first[one] * at_second[other], len(table))
        return sparse.csr_array(table.reshape(segments, -1))

    def _per_unit_power(self, radius: Floats) -> Floats:
        """S for D_ℓ = 1."""
        return np.where(radius > _LOWEST_MODE * self.beams.width.min(), 1 / (2 * np.pi * radius**2), 0)


def _segment_of(radius: Floats, model: PowerModel) -> Indices:
    return np.searchsorted(model.edges[1:-1], radius)


def _harmonics_of(angle: Floats) -> Floats:
    return np.array([np.ones_like(angle), np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle), np.sin(4 * angle)])


def _harmonics_of_spectra(spectra: tuple[str, ...]) -> Floats:
    """The `stokes_factors` as sums of those harmonics, (spectra, harmonics, 3, 3)."""
    angle = np.linspace(0, np.pi, len(_IS_EVEN), endpoint=False)
    factors = stokes_factors(np.cos(2 * angle), np.sin(2 * angle), spectra)
    return np.moveaxis(factors @ np.linalg.inv(_harmonics_of(angle)), -1, 1).round(12)


def _basis_of(factors: FloatsOrComplexes) -> tuple[FloatsOrComplexes, Floats, Floats]:
    """The few matrices of which each product's conj(f) fᵀ is a sum, how much it has of each, and their parities.

    The mirror image of a beam measures the complex conjugate, so an imaginary matrix changes its sign there.
    """
    size = factors.shape[-1]
    outer = (factors.conj()[..., :, None] * factors[..., None, :]).reshape(-1, size**2)
    matrices, loadings, signs = [], [], []
    for part, unit, sign in ((outer.real, 1, 1.0), (outer.imag, 1j, -1.0)):
        left, sizes, right = np.linalg.svd(part, full_matrices=False)
        for index in np.flatnonzero(sizes > 1e-12 * np.abs(outer).max()):
            matrices.append(unit * right[index].reshape(size, size))
            loadings.append((left[:, index] * sizes[index]).reshape(factors.shape[:2]))
            signs.append(sign)
    return np.array(matrices), np.stack(loadings, axis=-1), np.array(signs)
