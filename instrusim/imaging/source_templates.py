"""The visibilities of a source of 1 Jy, which is a point or a round Gaussian, and their derivatives."""

import numpy as np
from attrs import evolve, frozen

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.imaging.filtering import FieldFilter
from instrusim.numerics.geometry import length
from instrusim.response.real_space import source_patterns
from instrusim.response.response import Response

# In pixels: the step of the finite differences.
_DIFFERENCE_STEP = 1e-3
# The Gaussians run from that which keeps exp(−0.3) of its flux on the longest baseline, to that which keeps exp(−3) on
# the shortest. Each is this much wider than the last.
_NARROWEST, _WIDEST, _WIDENING = 0.3, 3.0, 1.7
# A Gaussian is summed out to this many σ, and its transform is taken as zero beyond this many wavelengths times 1/σ.
_REACH_ON_SKY, _REACH_IN_UV = 4.5, 0.7


@frozen(eq=False)
class Templates:
    """The templates t of some components, and C⁻¹t. Both are (components, terms, rows, stokes).

    The terms are the visibilities of 1 Jy, their derivatives by east and north in pixels, and with several channels
    their derivative by the spectral index.
    """

    plain: Complexes
    filtered: Complexes

    def __len__(self) -> int:
        return len(self.plain)

    def __getitem__(self, components: Indices | Mask | slice) -> "Templates":
        return Templates(self.plain[components], self.filtered[components])

    def joined(self, other: "Templates") -> "Templates":
        return Templates(np.concatenate([self.plain, other.plain]), np.concatenate([self.filtered, other.filtered]))

    def curvature(self) -> Floats:
        """tᵀC⁻¹t of all the terms of all the components."""
        return inner(self.plain, self.filtered)

    def covariance(self) -> Floats:
        """(tᵀC⁻¹t)⁻¹: that of their amplitudes."""
        return np.linalg.pinv(self.curvature(), hermitian=True)

    def amplitudes(self, filtered_data: Complexes) -> Floats:
        """The least-squares amplitudes from C⁻¹d, (components, terms). The first term's is the flux in Jy."""
        return (self.covariance() @ inner(self.plain, filtered_data)[:, 0]).reshape(self.plain.shape[:2])

    def residual(self, filtered_data: Complexes) -> Complexes:
        """C⁻¹d, less the best fit of these components."""
        return filtered_data - np.tensordot(self.amplitudes(filtered_data), self.filtered, 2)


class TemplateMaker:
    """The templates of one field. Places are in radians east and north of its centre, and widths are rms, in radians.

    `widths` are those of the Gaussians that the field's baselines can tell apart.
    """

    def __init__(self, field: FieldFilter, spectral_index: float) -> None:
        self._field, self._spectral_index = field, spectral_index
        response, kernels = field.group.response, field.group.response.kernels
        self._channels = kernels.terms.channel
        # The sources are unpolarized, so a mixed product sees them through its factor on T.
        self._response = evolve(response, kernels=kernels.of_stokes(0)) if kernels.is_mixed else response
        self._sees_t = np.array(field.group.stokes) == "T" if not kernels.is_mixed else np.ones(1, bool)
        self._lengths = length(kernels.terms.uv)
        self.widths = _distinct_widths(self._lengths)

    def points(self, places: Floats) -> Templates:
        """Of point sources at (sources, 2) places."""
        at_place = source_patterns(self._response, places, self._power_law)
        terms = [at_place]
        for shift in _DIFFERENCE_STEP * self._field.pixel * np.eye(2):
            moved = source_patterns(self._response, places + shift, self._power_law)
            terms.append((moved - at_place) / _DIFFERENCE_STEP)
        if np.ptp(self._channels):
            terms.append(source_patterns(self._response, places, self._by_index))
        return self._with_filtered(terms)

    def gaussian(self, place: Floats, width: float) -> Templates:
        """Of one Gaussian."""
        response, offsets, flux = self._as_points(width)
        by_place = flux * offsets.T * self._field.pixel / width**2
        terms = list(np.vstack([flux, by_place]) @ source_patterns(response, place + offsets, self._power_law))
        if np.ptp(self._channels):
            terms.append(flux @ source_patterns(response, place + offsets, self._by_index))
        return self._with_filtered([term[None] for term in terms])

    def exact_gaussians(self, place: Floats) -> Templates:
        """The first term alone of a Gaussian of each of the `widths`."""
        patterns = [
            flux @ source_patterns(response, place + offsets, self._power_law)
            for response, offsets, flux in map(self._as_points, self.widths)
        ]
        return self._with_filtered([np.array(patterns)])

    def rough_gaussians(self, place: Floats) -> Templates:
        """The same, but quickly: as if the beam were even across each Gaussian."""
        tapers = np.exp(-2 * (np.pi * np.outer(self.widths, self._lengths)) ** 2)
        patterns = [source_patterns(self._weighted(taper), place[None], self._power_law) for taper in tapers]
        return self._with_filtered([np.concatenate(patterns)])

    def _as_points(self, width: float) -> tuple[Response, Floats, Floats]:
        """The response of the baselines that see a Gaussian, and the offsets and fluxes of a grid that serves them."""
        radius = self._response.kernels.term_radius
        sees = (self._lengths - radius) * width < _REACH_IN_UV
        step = 1 / ((self._lengths + radius)[sees].max() + _REACH_IN_UV / width)
        steps = int(_REACH_ON_SKY * width / step)
        offsets = step * np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1).T
        offsets = offsets[length(offsets) < _REACH_ON_SKY * width]
        flux = np.exp(-((length(offsets) / width) ** 2) / 2)
        return self._weighted(sees), offsets, flux / flux.sum()

    def _weighted(self, factors: Floats | Mask) -> Response:
        kernels = self._response.kernels
        return evolve(self._response, kernels=evolve(kernels, weight=kernels.weight * factors))

    def _power_law(self, frequency: float) -> Floats:
        return np.array((frequency / self._channels.mean()) ** self._spectral_index)

    def _by_index(self, frequency: float) -> Floats:
        return np.array(self._power_law(frequency) * np.log(frequency / self._channels.mean()))

    def _with_filtered(self, terms: list[Complexes]) -> Templates:
        """From each term's patterns, (components, rows)."""
        plain = np.stack(terms, axis=1)[..., None] * self._sees_t
        filtered = self._field.inverse(plain.reshape(-1, *self._field.group.weight.shape))
        return Templates(plain, filtered.reshape(plain.shape))


def _distinct_widths(baselines: Floats) -> Floats:
    """Widths σ for these lengths u in wavelengths, on which a Gaussian keeps exp(−2π²σ²u²) of its flux."""
    narrowest = np.sqrt(_NARROWEST / 2) / (np.pi * baselines.max())
    widest = np.sqrt(_WIDEST / 2) / (np.pi * baselines[baselines > 0].min())
    count = 1 + round(np.log(widest / narrowest) / np.log(_WIDENING))
    return np.geomspace(narrowest, widest, count)


def inner(first: Complexes, second: Complexes) -> Floats:
    """Real inner products over the last two axes, with the others flattened."""
    size = first.shape[-2] * first.shape[-1]
    return (first.reshape(-1, size).conj() @ second.reshape(-1, size).T).real
