"""A field's measurements as round Gaussian beams, whose places in the uv-plane follow from those of the dishes."""

from collections.abc import Sequence

import numpy as np
from scipy.special import j0

from instrusim.base.physics import SPEED_OF_LIGHT, intensity_per_microkelvin
from instrusim.base.types import Floats
from instrusim.covariance.model import SED
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.dish import Dish
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import first_of_each, label_close, label_rows
from instrusim.response.kernels import SAME_ANGLE
from instrusim.survey.visits import Visits

_POINTS_ACROSS_BEAM = 96
# In units of a uv-beam's width σ. The coupling of two modes, exp(−d²/4σ²), is 10⁻⁴ at this distance d.
_FURTHEST_COUPLING = 6.0


class GaussianBeams:
    """One beam for each orientation of the platform, baseline and channel, with the weight of all the pointings.

    Each has the same ∫|K|² d²w as the true kernel K, and the same mean square distance from its centre.

    Attributes
    ----------
    width
        The σ of each beam's |K|², in wavelengths, (beams,).
    typical_width
        Their mean, weighted by the sensitivity.
    stokes
        Which of T, Q and U matter, numbered from 0.
    factors
        How each emission's Stokes parameters enter each product, (beams, products, emissions × stokes).
    """

    def __init__(self, visits: Visits, seds: Sequence[SED]) -> None:
        self._visits, self._baselines = visits, baselines_of(visits.instrument)
        baselines, frequencies = self._baselines, visits.frequencies
        orientation = label_rows(label_close(visits.orientations, SAME_ANGLE))
        example = first_of_each(orientation)
        self._angles = visits.orientations[example]
        self._shape = len(example), len(baselines.pairs), len(frequencies)

        weight = visits.weight(np.arange(len(visits)), visits.durations)
        summed = np.zeros((len(example), *weight.shape[1:]))
        np.add.at(summed, orientation, weight)
        moments = np.array([[_moments(beam, hertz) for hertz in frequencies] for beam in baselines.beams])
        integral, width = np.moveaxis(moments[baselines.beam], -1, 0)
        # A weight is that of the real part. The complex datum has twice the variance.
        self._weight = summed.reshape(*self._shape, -1) * integral[..., None] / 2
        self.width: Floats = np.broadcast_to(width, self._shape).ravel()
        self.typical_width = float(np.average(self.width, weights=self._weight.sum(axis=-1).ravel()))

        self._distances, self._of_pointings = _pointing_spectrum(visits, weight.sum(axis=(1, 2)), self.width)
        # One Ω serves all the beams. A lone beam's Fisher matrix goes as weight²/Ω, so this puts back its own.
        widths, kind = np.unique(width, return_inverse=True)
        inverse_areas = np.array([self.coupling(each)[1][-1] for each in (*widths, self.typical_width)])
        self._weight *= np.sqrt(inverse_areas[kind.reshape(width.shape)] / inverse_areas[-1])[..., None]

        lengths = length(visits.baselines(example[:1])[0])
        self._noise = baselines.sensitivity(lengths)
        others = (baselines.sensitivity(factor * lengths) for factor in (0.5, 3.0))
        self._noise_varies = not all(np.array_equal(self._noise, other) for other in others)

        on_stokes = visits.stokes_factors(example)[..., :3].reshape(len(self.width), -1, 3)
        # Q and U go together, since E and B are mixtures of them.
        self.stokes = [index for kind in ([0], [1, 2]) if on_stokes[..., kind].any() for index in kind]
        hertz = np.broadcast_to(frequencies, self._shape).ravel()
        brightness = [np.ones(len(hertz)) if sed is None else sed(hertz) for sed in seds]
        self.factors = np.concatenate([each[:, None, None] * on_stokes[..., self.stokes] for each in brightness], -1)

    def placed(self, positions: Floats) -> tuple[Floats, Floats]:
        """Each beam's baseline in wavelengths, (beams, 2), and ∫|K|² d²w over its noise variance, (beams, products)."""
        first, second = self._baselines.pairs.T
        metres, weight = positions[second] - positions[first], self._weight
        if self._noise_varies:
            weight = weight * (self._noise / self._baselines.sensitivity(length(metres))) ** 2
        turned = rotate(metres, self._angles[:, None])
        uv = turned[:, :, None] * (self._visits.frequencies / SPEED_OF_LIGHT)[:, None]
        return uv.reshape(-1, 2), weight.reshape(len(self.width), -1)

    def longest(self, diameter: float) -> float:
        """The longest baseline on a platform of this diameter in metres, in wavelengths."""
        return float(diameter * self._visits.frequencies.max() / SPEED_OF_LIGHT)

    def coupling(self, width: float) -> tuple[Floats, Floats]:
        """Edges in the distance d between two modes, in wavelengths, and ∫ Q d²d within each, for beams of this σ.

        Q(d) is the power spectrum of the field's weight on the sky, Σ_p t_p A²(x − y_p), with Q(0) = 1. For pointings y
        that have the shares t of the time, its mean over directions is exp(−d²/4σ²) Σ_pq t_p t_q J₀(2π d |y_p − y_q|).
        """
        edges = self._distances
        coupling = np.exp(-(((edges[:-1] + edges[1:]) / 2 / width) ** 2) / 4) * self._of_pointings
        return edges, np.concatenate([[0], np.cumsum(coupling * np.pi * np.diff(edges**2))])


def _pointing_spectrum(visits: Visits, weight: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Edges in d, and Σ_pq t_p t_q J₀(2π d |y_p − y_q|) between them, for visits of this weight."""
    from scipy.spatial import KDTree

    # A twentieth of the rms width of A², which is 1/4πσ. Pointings that are closer act as one.
    step = 0.05 / (4 * np.pi * widths.max())
    cells, cell = np.unique(np.round(visits.pointings / step), axis=0, return_inverse=True)
    tree, shares = KDTree(cells), np.bincount(cell.ravel(), weight / weight.sum())
    apart = np.arange(length(np.ptp(cells, axis=0)) + 2)
    pairs = tree.count_neighbors(tree, apart + 0.5, weights=shares, cumulative=False)

    furthest = _FURTHEST_COUPLING * widths.max()
    turns = furthest * apart[-1] * step
    edges = np.linspace(0, furthest, 200 + int(20 * turns))
    middles = (edges[:-1] + edges[1:]) / 2
    return edges, np.maximum(j0(2 * np.pi * np.outer(middles, apart[pairs > 0] * step)) @ pairs[pairs > 0], 0)


def _moments(beam: Dish, frequency: float) -> tuple[float, float]:
    """∫|K|² d²w of the kernel K = ∂B/∂T · Ã, and the rms width of |K|² along one axis in wavelengths."""
    along, step = np.linspace(-1, 1, _POINTS_ACROSS_BEAM, retstep=True)
    radius = beam.uv_radius(frequency)
    east, north = np.meshgrid(radius * along, radius * along)
    square, inside = np.zeros(east.shape), np.hypot(east, north) < radius
    square[inside] = np.abs(beam.uv_beam_2d(east[inside], north[inside], frequency)) ** 2
    integral = square.sum() * (radius * step * intensity_per_microkelvin(frequency)) ** 2
    return float(integral), float(np.sqrt(np.average(east**2 + north**2, weights=square) / 2))
