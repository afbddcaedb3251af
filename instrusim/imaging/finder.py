"""A matched filter for point sources, against the CMB and the noise together.

With t the visibilities of a 1 Jy source at some place, and C the covariance of the CMB and the noise, the best estimate
of a flux there is tᵀC⁻¹d / tᵀC⁻¹t, and its S/N is tᵀC⁻¹d / √(tᵀC⁻¹t). The numerator comes for every pixel at once. The
denominator would cost a solve for each pixel, so it is found at the deepest one and scaled by the coverage. That rough
map only proposes peaks. Each is then moved to its best place by Gauss–Newton steps, with its exact S/N, and the best is
kept if it passes the threshold. All the sources so far are fitted again together and taken out of the data, and the
search repeats. A source's template comes with its derivatives by place and by spectral index, so that a bright one
leaves no residue to be taken for another, and its flux error allows for not knowing them.
"""

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.imaging.filtering import FieldFilter, Filter
from instrusim.response.real_space import source_patterns
from instrusim.running.progress import track

if TYPE_CHECKING:
    from astropy.table import Table

# A sparse array's sidelobes are nearly as high as its peak, so several peaks are fitted and the best one is kept.
_PEAKS_TRIED = 6
_FITTING_STEPS = 4
_MOST_SOURCES = 500
# Sources are sought where the weight is above this share of its peak.
_SEARCHED = 0.003
# The map of S/N is rough, so a peak is tried if it reaches this share of the threshold and of the highest peak.
_ROUGHNESS = 0.7
# In pixels: the step of the finite differences; the longest move over which a template is nearly linear, a pixel being
# a third of the finest fringe; and the move below which a source has settled.
_DIFFERENCE_STEP, _LONGEST_MOVE, _SETTLED = 1e-3, 0.7, 2e-3
_TINY = 1e-300
_UNITS = {
    "field": "",
    "east": "arcmin",
    "north": "arcmin",
    "ra": "deg",
    "dec": "deg",
    "flux": "Jy",
    "flux_error": "Jy",
    "snr": "",
}


def find_sources(survey: Filter, threshold: float, spectral_index: float) -> "Table":
    """The sources above `threshold` σ in every field, as `Campaign.find_sources` describes them."""
    from astropy.table import Table

    if "T" not in survey.visibilities.stokes:
        raise InputError("records no T, which the source finder needs.", "instrument.correlator")
    if not threshold >= 3:
        raise InputError(f"is {threshold:g}, at which noise gives sources without end. Use 3 or more.", "threshold")
    rows = []
    for field in track(survey.fields, "Finding sources"):
        own = FieldFilter(survey, field)
        if "T" not in own.group.stokes_seen:
            warn(f"Field {field} has no T, so it is not searched for sources.")
            continue
        for place, flux, error, ratio in _Search(own, spectral_index).run(threshold):
            rows.append((field, *np.degrees(place) * 60, *np.degrees(own.frame.to_sky(place)[:2]), flux, error, ratio))
    columns = np.array(rows, float).reshape(-1, len(_UNITS)).T
    return Table(
        [columns[0].astype(int), *columns[1:]], names=list(_UNITS), units=[unit or None for unit in _UNITS.values()]
    )


@frozen(eq=False)
class _Templates:
    """The templates t of some sources, and C⁻¹t. Both are (sources, terms, rows, stokes).

    The terms are the visibilities of 1 Jy, their derivatives by east and north in pixels, and with several channels
    their derivative by the spectral index.
    """

    plain: Complexes
    filtered: Complexes

    def joined(self, other: "_Templates") -> "_Templates":
        return _Templates(np.concatenate([self.plain, other.plain]), np.concatenate([self.filtered, other.filtered]))

    def covariance(self) -> Floats:
        """(tᵀC⁻¹t)⁻¹: that of the amplitudes of all the terms of all the sources."""
        return np.linalg.pinv(_inner(self.plain, self.filtered), hermitian=True)

    def amplitudes(self, filtered_data: Complexes) -> Floats:
        """The least-squares amplitudes from C⁻¹d, (sources, terms). The first term's is the flux in Jy."""
        return (self.covariance() @ _inner(self.plain, filtered_data)[:, 0]).reshape(self.plain.shape[:2])

    def residual(self, filtered_data: Complexes) -> Complexes:
        """C⁻¹d, less the best fit of these sources."""
        return filtered_data - np.tensordot(self.amplitudes(filtered_data), self.filtered, 2)


class _Search:
    """The search of one field. Places are (sources, 2), in radians east and north of its centre."""

    def __init__(self, field: FieldFilter, spectral_index: float) -> None:
        self._field, self._spectral_index, self._filtered_data = field, spectral_index, field.filtered()
        response, kernels = field.group.response, field.group.response.kernels
        self._channels = kernels.terms.channel
        # The sources are unpolarized, so a mixed product sees them through its factor on T.
        self._response = evolve(response, kernels=kernels.of_stokes(0)) if kernels.is_mixed else response
        self._sees_t = np.array(field.group.stokes) == "T" if not kernels.is_mixed else np.ones(1, bool)

    def run(self, threshold: float) -> list[tuple[Floats, float, float, float]]:
        """The place, the flux, its error and the S/N of each source, in the order in which they were found."""
        field = self._field
        coverage = field.coverage()[0, 0]
        searched = coverage > _SEARCHED * coverage.max()
        deepest = self._templates(self._places_of(np.array([coverage.argmax()])))
        peak_weight = _inner(deepest.plain[0], deepest.filtered[0])[0, 0]
        noise = np.sqrt(np.where(searched, coverage / coverage.max(), 1) * peak_weight)

        places: Floats = np.zeros((0, 2))
        known = _Templates(deepest.plain[:0], deepest.filtered[:0])
        while len(places) < _MOST_SOURCES:
            residual = known.residual(self._filtered_data)
            rough_snr = field.source_image(residual, self._spectral_index)[0] / noise * searched
            candidates = self._peaks(rough_snr, threshold)
            if not len(candidates):
                break
            candidates, snr = self._fit_candidates(candidates, known, residual)
            if snr.max() < threshold:
                break
            places = np.vstack([places, candidates[snr.argmax()]])
            known = known.joined(self._templates(places[-1:]))
            self._refit(places, known)
        else:
            warn(f"The source finder stopped at {_MOST_SOURCES} sources in a field. Raise its threshold.")
        if not len(places):
            return []
        flux = known.amplitudes(self._filtered_data)[:, 0]
        error = np.sqrt(np.diag(known.covariance())).reshape(len(places), -1)[:, 0]
        # The S/N is the matched filter's, for a source alone at a known place, so it exceeds flux/error.
        snr = flux * np.sqrt(np.diag(_inner(known.plain[:, 0], known.filtered[:, 0])))
        return list(zip(places, flux, error, snr, strict=True))

    def _places_of(self, pixels: Indices) -> Floats:
        row, column = np.divmod(pixels, len(self._field.east))
        return np.column_stack([self._field.east[column], self._field.north[row]])

    def _peaks(self, snr: Floats, threshold: float) -> Floats:
        """The places of the highest local maxima of a map."""
        from scipy.ndimage import maximum_filter

        peaks = np.flatnonzero((snr == maximum_filter(snr, 3)) & (snr > _ROUGHNESS * max(threshold, snr.max())))
        return self._places_of(peaks[np.argsort(-snr.flat[peaks])[:_PEAKS_TRIED]])

    def _templates(self, places: Floats) -> _Templates:
        group, middle = self._field.group, self._channels.mean()
        step = _DIFFERENCE_STEP * self._field.pixel

        def power_law(frequency: float) -> Floats:
            return np.array((frequency / middle) ** self._spectral_index)

        def by_index(frequency: float) -> Floats:
            return np.array(power_law(frequency) * np.log(frequency / middle))

        at_place = source_patterns(self._response, places, power_law)
        terms = [at_place]
        for shift in step * np.eye(2):
            terms.append((source_patterns(self._response, places + shift, power_law) - at_place) / _DIFFERENCE_STEP)
        if np.ptp(self._channels):
            terms.append(source_patterns(self._response, places, by_index))
        plain = np.stack(terms, axis=1)[..., None] * self._sees_t
        return _Templates(plain, self._field.inverse(plain.reshape(-1, *group.weight.shape)).reshape(plain.shape))

    def _fit_candidates(self, places: Floats, known: _Templates, residual: Complexes) -> tuple[Floats, Floats]:
        """Each candidate's best place and its S/N, marginalized over the sources that are known."""
        known_covariance, snr = known.covariance(), np.zeros(len(places))
        for _ in range(_FITTING_STEPS):
            candidates = self._templates(places)
            for index, (plain, filtered) in enumerate(zip(candidates.plain, candidates.filtered, strict=True)):
                overlap, gradient = _inner(plain, known.filtered), _inner(plain, residual)[:, 0]
                curvature = _inner(plain, filtered) - overlap @ known_covariance @ overlap.T
                snr[index] = gradient[0] / np.sqrt(max(curvature[0, 0], _TINY))
                amplitudes = np.linalg.lstsq(curvature, gradient)[0]
                places[index] += self._moves(amplitudes[None])[0]
        return places, snr

    def _refit(self, places: Floats, known: _Templates) -> None:
        """Move all the sources together to their best places. Both arguments are updated in place."""
        for _ in range(_FITTING_STEPS):
            moves = self._moves(known.amplitudes(self._filtered_data))
            moving = np.abs(moves).max(axis=1) > _SETTLED * self._field.pixel
            if not moving.any():
                break
            places[moving] += moves[moving]
            moved = self._templates(places[moving])
            known.plain[moving], known.filtered[moving] = moved.plain, moved.filtered

    def _moves(self, amplitudes: Floats) -> Floats:
        """A source of flux F that is δ from its template has F t + F δ·∇t, so δ is a ratio of amplitudes."""
        in_pixels = amplitudes[:, 1:3] / np.maximum(amplitudes[:, :1], _TINY)
        return self._field.pixel * np.clip(in_pixels, -_LONGEST_MOVE, _LONGEST_MOVE)


def _inner(first: Complexes, second: Complexes) -> Floats:
    """Real inner products over the last two axes, with the others flattened."""
    size = first.shape[-2] * first.shape[-1]
    return (first.reshape(-1, size).conj() @ second.reshape(-1, size).T).real
