"""A matched filter for point sources, against the CMB and the noise together.

With t the visibilities of a 1 Jy source at some place, and C the covariance of the CMB and the noise, the best estimate
of a flux there is tᵀC⁻¹d / tᵀC⁻¹t, and its S/N is tᵀC⁻¹d / √(tᵀC⁻¹t). The numerator comes for every pixel at once. The
denominator would cost a solve for each pixel, so it is found at the deepest one and scaled by the coverage. That rough
map only proposes peaks. Each is then moved to its best place by Gauss–Newton steps, with its exact S/N, and the best is
kept if it passes the threshold. All the sources so far are fitted again together and taken out of the data, and the
search repeats. A source's template comes with its derivatives by place and by spectral index, so that a bright one
leaves no residue to be taken for another, and its flux error allows for not knowing them.

A flux may have either sign. An object that the array resolves, such as a cluster, would leave a residue that looks like
more sources. So a Gaussian at the place of a known source joins the fit whenever it lowers χ² by more than the best new
source would. With these freedoms a greedy search can take a blend's negative sidelobe for a source. So where they
were used, the search is repeated from sources of one sign, and the model that explains most with the fewest
components is kept.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.imaging.filtering import FieldFilter, Filter
from instrusim.imaging.source_model import FITTING_STEPS, TINY, Source, SourceModel, moves_in_pixels
from instrusim.imaging.source_templates import TemplateMaker, Templates, inner
from instrusim.running.progress import track

if TYPE_CHECKING:
    from astropy.table import Table

# A sparse array's sidelobes are nearly as high as its peak, so several peaks are fitted and the best one is kept.
_PEAKS_TRIED = 6
_MOST_SOURCES = 500
# Sources are sought where the weight is above this share of its peak.
_SEARCHED = 0.003
# The map of S/N is rough, so a peak is tried if it reaches this share of the threshold and of the highest peak.
_ROUGHNESS = 0.7
_BOTH_SIGNS = 0
# Among three or more fields a ghost has at most half the S/N of its source, so a step by this factor finds none.
_THRESHOLD_STEP = 0.6
# Mixed fields have settled when no field's sources change by this much in χ².
_SETTLED_CHI_SQUARED, _MOST_ROUNDS = 0.1, 8
_UNITS = {
    "field": "",
    "east": "arcmin",
    "north": "arcmin",
    "ra": "deg",
    "dec": "deg",
    "flux": "Jy",
    "flux_error": "Jy",
    "snr": "",
    "resolved": "",
}


class _Found(NamedTuple):
    """A field's sources in the order in which they were found, and their visibilities, (rows, stokes) in Jy."""

    sources: list[Source]
    visibilities: Complexes


def find_sources(survey: Filter, threshold: float, spectral_index: float) -> "Table":
    """The sources above `threshold` σ in every field, as `Campaign.find_sources` describes them."""
    from astropy.table import Table

    if "T" not in survey.visibilities.stokes:
        raise InputError("records no T, which the source finder needs.", "instrument.correlator")
    if not threshold >= 3:
        raise InputError(f"is {threshold:g}, at which noise gives sources without end. Use 3 or more.", "threshold")
    found: dict[int, _Found] = {}
    for field in track(survey.fields, "Finding sources"):
        own = FieldFilter(survey, field)
        if "T" not in own.group.stokes_seen:
            warn(f"Field {field} has no T, so it is not searched for sources.")
            continue
        found[field] = _Search(own, spectral_index, threshold, {}).run()
    for companions in {FieldFilter(survey, field).companions for field in found} - {frozenset()}:
        found |= _without_ghosts(survey, {field: found[field] for field in companions}, spectral_index, threshold)
    rows = []
    for field, (sources, _) in found.items():
        frame = FieldFilter(survey, field).frame
        for place, *measured in sources:
            rows.append((field, *np.degrees(place) * 60, *np.degrees(frame.to_sky(place)[:2]), *measured))
    fields, *columns, resolved = np.array(rows, float).reshape(-1, len(_UNITS)).T
    units = [unit or None for unit in _UNITS.values()]
    return Table([fields.astype(int), *columns, resolved.astype(bool)], names=list(_UNITS), units=units)


def _without_ghosts(
    survey: Filter, alone: dict[int, _Found], spectral_index: float, threshold: float
) -> dict[int, _Found]:
    """Search fields that a shared nuisance mixes, given what was found in each `alone`.

    What the fields share is taken as their mean, so a source in one leaves a ghost of the opposite sign in the others.
    Each field is therefore searched again with the others' sources taken out. The threshold comes down in steps, so
    that every source is found before its ghosts could be. The search is then repeated until all the fields settle.
    """
    strongest = {field: max((abs(each.snr) for each in own.sources), default=0.0) for field, own in alone.items()}
    if not any(strongest.values()):
        return alone
    if len(alone) == 2:
        warn("Two fields share a nuisance, so a source in one cannot be told from a negative source in the other.")
    steps = int(np.log(threshold / max(strongest.values())) / np.log(_THRESHOLD_STEP))
    levels = [max(strongest.values()) * _THRESHOLD_STEP**step for step in range(1, steps + 1)]
    found: dict[int, _Found] = {}
    for level in [*levels, *[threshold] * _MOST_ROUNDS]:
        largest_change = 0.0
        for field in track(sorted(alone, key=lambda field: (-strongest[field], field)), "Removing ghosts"):
            own = FieldFilter(survey, field)
            known = {other: each.visibilities for other, each in found.items() if other != field and each.sources}
            before = found[field].visibilities if field in found else 0
            found[field] = _Search(own, spectral_index, level, known).run()
            change = (found[field].visibilities - before)[None]
            largest_change = max(largest_change, float(np.vdot(change, own.inverse(change)).real))
        if level == threshold and largest_change < _SETTLED_CHI_SQUARED:
            return found
    warn("The sources of fields that share a nuisance have not settled, so some may be ghosts of another field's.")
    return found


class _Search:
    """The search of one field. Places are in radians east and north of its centre.

    `known` is as for `FieldFilter.filtered`.
    """

    def __init__(
        self, field: FieldFilter, spectral_index: float, threshold: float, known: dict[int, Complexes]
    ) -> None:
        self._field, self._spectral_index, self._threshold = field, spectral_index, threshold
        self._filtered_data = field.filtered(known)
        self._maker = TemplateMaker(field, spectral_index)
        coverage = field.coverage()[0, 0]
        self._searched = coverage > _SEARCHED * coverage.max()
        self._deepest = self._maker.points(self._places_of(np.array([coverage.argmax()])))
        peak_weight = self._deepest.curvature()[0, 0]
        self._noise = np.sqrt(np.where(self._searched, coverage / coverage.max(), 1) * peak_weight)

    def run(self) -> _Found:
        model = self._grown(self._empty(), _BOTH_SIGNS, _MOST_SOURCES)
        if not len(model):
            return _Found([], np.zeros_like(self._filtered_data))
        if len(model) >= _MOST_SOURCES:
            warn(f"The source finder stopped at {_MOST_SOURCES} sources in a field. Raise its threshold.")
        models = [model]
        if len(model) > 1 and not model.has_only_positive_points:
            # A search that needs many more components than the first will not be the best.
            most = min(2 * len(model), _MOST_SOURCES)
            starts = [self._grown(self._empty(), sign, most) for sign in (1, -1)]
            models += [self._grown(start.copied(), _BOTH_SIGNS, most) for start in starts]
            models += filter(len, starts)
        for each in models:
            each.prune(self._threshold**2)
        best = max(models, key=self._merit)
        return _Found(list(best.sources()), best.visibilities())

    def _merit(self, model: SourceModel) -> float:
        """Each component must pass the threshold, and so must the need for anything but positive points."""
        freedoms = len(model) + (not model.has_only_positive_points)
        return model.explained() - self._threshold**2 * freedoms

    def _empty(self) -> SourceModel:
        return SourceModel(self._maker, self._deepest[:0], self._filtered_data, self._field.pixel)

    def _grown(self, model: SourceModel, sign: int, most: int) -> SourceModel:
        """Add to the model until nothing passes the threshold, or it has `most` components.

        New sources have this `sign`. Positive ones are taken as points, as radio sources mostly are.
        """
        while len(model) < most:
            residual = model.residual()
            place, as_point = self._best_point(model.templates, residual, sign)
            source, width, as_gaussian = model.best_gaussian(residual) if sign <= 0 else (0, 0.0, 0.0)
            if max(as_point, as_gaussian) < self._threshold:
                break
            if as_point >= as_gaussian:
                model.add_source(place)
            else:
                model.add_component(source, width)
        return model

    def _best_point(self, known: Templates, residual: Complexes, sign: int) -> tuple[Floats, float]:
        """The place and the S/N of the best new source, marginalized over the components that are known."""

        def signed(values: Floats) -> Floats:
            return sign * values if sign else np.abs(values)

        image = self._field.source_image(residual, self._spectral_index)[0]
        places = self._peaks(signed(image) / self._noise * self._searched)
        if not len(places):
            return np.zeros(2), 0.0
        known_covariance, snr = known.covariance(), np.zeros(len(places))
        for _ in range(FITTING_STEPS):
            candidates = self._maker.points(places)
            for index, (plain, filtered) in enumerate(zip(candidates.plain, candidates.filtered, strict=True)):
                overlap, gradient = inner(plain, known.filtered), inner(plain, residual)[:, 0]
                curvature = inner(plain, filtered) - overlap @ known_covariance @ overlap.T
                snr[index] = gradient[0] / np.sqrt(max(curvature[0, 0], TINY))
                amplitudes = np.linalg.lstsq(curvature, gradient)[0]
                places[index] += self._field.pixel * moves_in_pixels(amplitudes[None])[0]
        best = signed(snr).argmax()
        return places[best], float(signed(snr)[best])

    def _peaks(self, snr: Floats) -> Floats:
        """The places of the highest local maxima of a map, (peaks, 2)."""
        from scipy.ndimage import maximum_filter

        least = _ROUGHNESS * max(self._threshold, snr.max())
        peaks = np.flatnonzero((snr == maximum_filter(snr, 3)) & (snr > least))
        return self._places_of(peaks[np.argsort(-snr.flat[peaks])[:_PEAKS_TRIED]])

    def _places_of(self, pixels: Indices) -> Floats:
        row, column = np.divmod(pixels, len(self._field.east))
        return np.column_stack([self._field.east[column], self._field.north[row]])
