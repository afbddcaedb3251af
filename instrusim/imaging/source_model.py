"""The sources of one field, fitted together by least squares with the weights C⁻¹.

Each source has a point component. One that the array resolves also has Gaussian components at the same place.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.imaging.source_templates import TemplateMaker, Templates, inner
from instrusim.numerics.geometry import length

FITTING_STEPS = 4
# In pixels: the longest move over which a template is nearly linear, a pixel being a third of the finest fringe; and
# the move below which a source has settled.
_LONGEST_MOVE, _SETTLED = 0.7, 2e-3
# Sources that are closer than this many pixels, a tenth of the finest fringe, are one.
_MERGED = 0.3
# A Gaussian adds nothing but rounding errors if the other components leave less than this fraction of its weight.
_LEAST_NEW = 1e-5
TINY = 1e-300


class Source(NamedTuple):
    """The place is in radians east and north of the field's centre, and the flux and its error are in Jy."""

    place: Floats
    flux: float
    flux_error: float
    snr: float
    resolved: bool


class SourceModel:
    """It starts with no components. `nothing` is their empty `templates`, and `pixel` is in radians."""

    def __init__(self, maker: TemplateMaker, nothing: Templates, filtered_data: Complexes, pixel: float) -> None:
        self._maker, self._filtered_data, self._pixel = maker, filtered_data, pixel
        self.templates = nothing
        self._places: list[Floats] = []
        self._trials: list[Templates] = []
        self._source_of: Indices = np.zeros(0, int)
        self._width_of: Floats = np.zeros(0)

    def __len__(self) -> int:
        """The number of components."""
        return len(self.templates)

    def copied(self) -> "SourceModel":
        twin = copy(self)
        twin.templates = Templates(self.templates.plain.copy(), self.templates.filtered.copy())
        twin._places = list(self._places)
        twin._trials = list(self._trials)
        return twin

    @property
    def has_only_positive_points(self) -> bool:
        return not self._width_of.any() and bool((self._amplitudes()[:, 0] > 0).all())

    def residual(self) -> Complexes:
        return self.templates.residual(self._filtered_data)

    def visibilities(self) -> Complexes:
        """Those of the fitted sources, (rows, stokes) in Jy."""
        return np.tensordot(self._amplitudes(), self.templates.plain, 2)

    def explained(self) -> float:
        """The fall in χ² that the model brings."""
        return float(self._amplitudes().ravel() @ self._gradient())

    def add_source(self, place: Floats) -> None:
        self._places.append(place)
        self._trials.append(self._maker.rough_gaussians(place))
        self.add_component(len(self._places) - 1, 0.0)

    def add_component(self, source: int, width: float) -> None:
        self.templates = self.templates.joined(self._made(self._places[source], width))
        self._source_of = np.append(self._source_of, source)
        self._width_of = np.append(self._width_of, width)
        self._refit()
        if width:
            # Off the axis, rough templates tell that a source is resolved, but not which further widths it needs.
            self._trials[source] = self._maker.exact_gaussians(self._places[source])

    def best_gaussian(self, residual: Complexes) -> tuple[int, float, float]:
        """The source, the width and the |S/N| of the best new Gaussian, marginalized over the present components."""
        best, covariance = (0, 0.0, 0.0), self.templates.covariance()
        for source in np.unique(self._source_of):
            trials = self._trials[source]
            alone = np.diag(trials.curvature())
            overlap = inner(trials.plain, self.templates.filtered)
            curvature = alone - (overlap @ covariance * overlap).sum(axis=1)
            is_new = curvature > _LEAST_NEW * alone
            is_new &= ~np.isin(self._maker.widths, self._width_of[self._source_of == source])
            snr = is_new * np.abs(inner(trials.plain, residual)[:, 0]) / np.sqrt(np.maximum(curvature, TINY))
            if snr.max() > best[2]:
                best = int(source), float(self._maker.widths[snr.argmax()]), float(snr.max())
        return best

    def prune(self, least: float) -> None:
        """Drop sources that have merged with another, and components that lower χ² by less than `least`."""
        while len(self) > 1:
            dropped = self._merged()
            if not dropped.any():
                dropped = self._weakest(least)
            if not dropped.any():
                return
            self.templates = self.templates[~dropped]
            self._source_of = self._source_of[~dropped]
            self._width_of = self._width_of[~dropped]
            self._refit()

    def _merged(self) -> Mask:
        """The components of a source that has run into an earlier one. Such a pair has huge, opposite fluxes."""
        places = np.array(self._places)[self._source_of]
        is_near = length(places[:, None] - places) < _MERGED * self._pixel
        has_merged = (is_near & (self._source_of[:, None] > self._source_of)).any(axis=1)
        return has_merged & (self._source_of == self._source_of[has_merged].max(initial=0))

    def _weakest(self, least: float) -> Mask:
        """The Gaussian or unresolved source that lowers χ² least, if that is by less than `least`."""
        amplitudes = self._amplitudes()
        blocks = self.templates.covariance().reshape(*amplitudes.shape, *amplitudes.shape)
        worth = np.array([own @ np.linalg.pinv(blocks[n, :, n]) @ own for n, own in enumerate(amplitudes)])
        is_resolved = np.bincount(self._source_of)[self._source_of] > 1
        worth[is_resolved & (self._width_of == 0)] = np.inf
        return (np.arange(len(self)) == worth.argmin()) & (worth < least)

    def sources(self) -> Iterator[Source]:
        """A resolved source is measured as a point, without its own Gaussians, which its flux would trade against."""
        terms = self.templates.plain.shape[1]
        curvature, gradient, of_all = self.templates.curvature(), self._gradient(), self.templates.covariance()
        for source in np.unique(self._source_of):
            point, *gaussians = np.flatnonzero(self._source_of == source)
            used = np.repeat(~np.isin(np.arange(len(self)), gaussians), terms)
            covariance = np.linalg.pinv(curvature[np.ix_(used, used)], hermitian=True) if gaussians else of_all
            # A source's point comes before its Gaussians, so leaving them out does not change its index.
            index = point * terms
            flux = covariance[index] @ gradient[used]
            # The S/N is the matched filter's, for a source alone at a known place, so it exceeds flux/error.
            snr = flux * np.sqrt(curvature[index, index])
            yield Source(self._places[source], flux, np.sqrt(covariance[index, index]), snr, bool(gaussians))

    def _made(self, place: Floats, width: float) -> Templates:
        return self._maker.gaussian(place, width) if width else self._maker.points(place[None])

    def _gradient(self) -> Floats:
        return inner(self.templates.plain, self._filtered_data)[:, 0]

    def _amplitudes(self) -> Floats:
        return self.templates.amplitudes(self._filtered_data)

    def _refit(self) -> None:
        """Move all the sources together to their best places, by Gauss–Newton steps."""
        for _ in range(FITTING_STEPS):
            moves = self._moves()
            moving = np.flatnonzero(np.abs(moves).max(axis=1) > _SETTLED)
            if not len(moving):
                break
            for source in moving:
                self._places[source] = self._places[source] + self._pixel * moves[source]
            is_moved = np.isin(self._source_of, moving)
            points = np.flatnonzero(is_moved & (self._width_of == 0))
            self._replace(points, self._maker.points(np.array(self._places)[self._source_of[points]]))
            for each in np.flatnonzero(is_moved & (self._width_of > 0)):
                self._replace([each], self._made(self._places[self._source_of[each]], self._width_of[each]))

    def _replace(self, components: Indices | list[int], templates: Templates) -> None:
        self.templates.plain[components] = templates.plain
        self.templates.filtered[components] = templates.filtered

    def _moves(self) -> Floats:
        """Each source's step in pixels, (sources, 2). A resolved one takes the step that best suits all its parts."""
        amplitudes = self._amplitudes()
        moves = np.zeros((len(self._places), 2))
        moves[self._source_of] = moves_in_pixels(amplitudes)
        for source in np.flatnonzero(np.bincount(self._source_of) > 1):
            own = self._source_of == source
            by_place = self.templates[own]
            slopes = Templates(by_place.plain[:, 1:3], by_place.filtered[:, 1:3])
            per_move = np.kron(amplitudes[own, :1], np.eye(2))
            weighted = per_move.T @ slopes.curvature()
            move = np.linalg.lstsq(weighted @ per_move, weighted @ amplitudes[own, 1:3].ravel())[0]
            moves[source] = np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
        return moves


def moves_in_pixels(amplitudes: Floats) -> Floats:
    """A source of flux F that is δ from its template has F t + F δ·∇t, so δ is a ratio of amplitudes."""
    flux = amplitudes[:, :1]
    moves = amplitudes[:, 1:3] * np.sign(flux) / np.maximum(np.abs(flux), TINY)
    return np.clip(moves, -_LONGEST_MOVE, _LONGEST_MOVE)
