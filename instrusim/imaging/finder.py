"""A matched filter for point sources, against the CMB and the noise together."""

from typing import TYPE_CHECKING

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Complexes, Floats
from instrusim.imaging.filtering import FieldFilter, Filter
from instrusim.response.real_space import source_patterns
from instrusim.running.progress import track

if TYPE_CHECKING:
    from astropy.table import Table

# A sparse array's sidelobes are nearly as high as its peak, so several peaks are fitted and the best one is kept.
_PEAKS_TRIED = 6
_FITTING_STEPS = 4
_MOST_SOURCES = 500
# Sources are sought where the weight is above this share of its peak. The map of S/N is rough by the other factor.
_SEARCHED, _ROUGHNESS = 0.003, 0.7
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
    from astropy.table import Table

    if "T" not in survey.visibilities.stokes:
        raise InputError("records no T, which the source finder needs.", "instrument.correlator")
    if not threshold >= 3:
        raise InputError(f"is {threshold:g}, at which noise gives sources without end. Use 3 or more.", "threshold")
    rows = []
    for field in track(
        sorted(field for group in survey.visibilities.groups for field in group.fields), "Finding sources"
    ):
        own = FieldFilter(survey, field)
        for place, flux, error, ratio in _Search(own, spectral_index).run(threshold):
            rows.append((field, *np.degrees(place) * 60, *np.degrees(own.frame.to_sky(place)[:2]), flux, error, ratio))
    columns = np.array(rows, float).reshape(-1, len(_UNITS)).T
    return Table(
        [columns[0].astype(int), *columns[1:]], names=list(_UNITS), units=[unit or None for unit in _UNITS.values()]
    )


class _Search:
    """Sources are taken one at a time, the most significant first, and each is fitted together with those before it."""

    def __init__(self, own: FieldFilter, spectral_index: float) -> None:
        self._own, self._index, self._data = own, spectral_index, own.filtered()
        self._frequencies = own.group.response.kernels.terms.frequency
        self._terms = 4 if np.ptp(self._frequencies) else 3

    def run(self, threshold: float) -> list[tuple[Floats, float, float, float]]:
        own, places = self._own, np.zeros((0, 2))
        coverage = own.coverage()[own.group.stokes.index("T")]
        searched = coverage > _SEARCHED * coverage.max()
        patterns, weighted = self._linearized(self._pixels(np.array([coverage.argmax()])))
        noise = np.sqrt(np.where(searched, coverage / coverage.max(), 1) * _inner(patterns[0], weighted[0])[0, 0])
        known = patterns[:0], weighted[:0]
        while len(places) < _MOST_SOURCES:
            tried = self._peaks(own.source_image(self._residual(*known), self._index)[0] / noise * searched, threshold)
            if not len(tried):
                break
            tried, ratios = self._fitted_beside(tried, *known)
            if ratios.max() < threshold:
                break
            places = np.vstack([places, tried[ratios.argmax()]])
            known = self._joined(known, self._linearized(places[-1:]))
            places, known = self._refitted(places, known)
        else:
            warn(f"The source finder stopped at {_MOST_SOURCES} sources in a field. Raise its threshold.")
        if not len(places):
            return []
        inverse = np.linalg.pinv(_inner(*known), hermitian=True)
        flux, error = (
            values[:: self._terms]
            for values in (inverse @ _inner(known[0], self._data)[:, 0], np.sqrt(np.diag(inverse)))
        )
        alone = np.sqrt(np.diag(_inner(known[0][:, 0], known[1][:, 0])))
        return list(zip(places, flux, error, flux * alone, strict=True))

    def _pixels(self, flat: Floats) -> Floats:
        row, column = np.divmod(flat, len(self._own.east))
        return np.column_stack([self._own.east[column], self._own.north[row]])

    def _peaks(self, ratio: Floats, threshold: float) -> Floats:
        from scipy.ndimage import maximum_filter

        peaks = np.flatnonzero((ratio == maximum_filter(ratio, 3)) & (ratio > _ROUGHNESS * max(threshold, ratio.max())))
        return self._pixels(peaks[np.argsort(-ratio.flat[peaks])[:_PEAKS_TRIED]])

    def _linearized(self, places: Floats) -> tuple[Complexes, Complexes]:
        """Each source's pattern and its derivatives by place in pixels and by spectral index; and C⁻¹ on those."""
        group, middle, step = self._own.group, self._frequencies.mean(), 1e-3

        def pattern(shift: list[float], order: int = 0) -> Complexes:
            at = places + step * self._own.pixel * np.array(shift)
            return source_patterns(
                group.response, at, lambda f: np.array((f / middle) ** self._index * np.log(f / middle) ** order)
            )

        plain = pattern([0, 0])
        terms = [plain, (pattern([1, 0]) - plain) / step, (pattern([0, 1]) - plain) / step, pattern([0, 0], 1)][
            : self._terms
        ]
        patterns = np.stack(terms, axis=1)[..., None] * (np.array(group.stokes) == "T")
        return patterns, self._own.inverse(patterns.reshape(-1, *group.weight.shape)).reshape(patterns.shape)

    def _residual(self, patterns: Complexes, weighted: Complexes) -> Complexes:
        amounts = np.linalg.pinv(_inner(patterns, weighted), hermitian=True) @ _inner(patterns, self._data)[:, 0]
        return self._data - np.tensordot(amounts, weighted.reshape(-1, *self._data.shape), 1)

    def _fitted_beside(self, places: Floats, patterns: Complexes, weighted: Complexes) -> tuple[Floats, Floats]:
        """Each candidate's best place and its S/N, given the sources that are known."""
        residual, inverse = (
            self._residual(patterns, weighted),
            np.linalg.pinv(_inner(patterns, weighted), hermitian=True),
        )
        ratios = np.zeros(len(places))
        for _ in range(_FITTING_STEPS):
            for index, (own, own_weighted) in enumerate(zip(*self._linearized(places), strict=True)):
                shared, pull = _inner(own, weighted), _inner(own, residual)[:, 0]
                curvature = _inner(own, own_weighted) - shared @ inverse @ shared.T
                ratios[index] = pull[0] / np.sqrt(max(curvature[0, 0], 1e-300))
                places[index] += self._move(np.linalg.lstsq(curvature, pull)[0][None])[0]
        return places, ratios

    def _refitted(
        self, places: Floats, known: tuple[Complexes, Complexes]
    ) -> tuple[Floats, tuple[Complexes, Complexes]]:
        for _ in range(_FITTING_STEPS):
            amounts = np.linalg.pinv(_inner(*known), hermitian=True) @ _inner(known[0], self._data)[:, 0]
            move = self._move(amounts.reshape(len(places), -1))
            if not (moved := np.abs(move).max(axis=1) > 2e-3 * self._own.pixel).any():
                break
            places[moved] += move[moved]
            known[0][moved], known[1][moved] = self._linearized(places[moved])
        return places, known

    def _move(self, amounts: Floats) -> Floats:
        return self._own.pixel * np.clip(amounts[:, 1:3] / np.maximum(amounts[:, :1], 1e-300), -0.7, 0.7)

    @staticmethod
    def _joined(first: tuple[Complexes, Complexes], second: tuple[Complexes, Complexes]) -> tuple[Complexes, Complexes]:
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])


def _inner(first: Complexes, second: Complexes) -> Floats:
    """Real inner products over the last two axes, with the others flattened."""
    size = first.shape[-2] * first.shape[-1]
    return (first.reshape(-1, size).conj() @ second.reshape(-1, size).T).real
