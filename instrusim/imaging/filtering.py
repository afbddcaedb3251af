"""One field's data weighted by C⁻¹, and taken back to the sky. Maps and the source finder are made from this.

The data are d = R s + n, with R the response, s the sky's Fourier modes and n the noise. Their covariance is
C = R S Rᵀ + N, at the fiducial spectrum S and with the nuisances in it. Every image here has two steps: weight the
data, and apply Rᵀ, which spreads each visibility back over the modes that it saw. The Wiener map, the mean sky given
the data, is S Rᵀ C⁻¹ d. With t the visibilities of a 1 Jy source at a pixel, the dirty map is tᵀN⁻¹d / tᵀN⁻¹t, and the
matched filter is tᵀC⁻¹d. A point source has the same amplitude in every mode, so tᵀ for all the pixels at once is Rᵀ
and a Fourier transform.

C⁻¹ is the analysis's own. It acts on the analysis's independent parts, which are not the fields: a nuisance shared by
fields mixes them, and a field on the curved sky may be cut into flat strips. `FieldFilter` gathers one field's share of
each. If the analysis is on the sphere, the modes are the a_ℓm.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError
from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.interface import LinearMap
from instrusim.covariance.model import SED
from instrusim.imaging.coverage import coverage_of
from instrusim.imaging.spaces import ModeSpace, mode_space
from instrusim.numerics.sphere import on_sphere
from instrusim.response.visibilities import Visibilities
from instrusim.running.threads import in_threads

# Across the finest fringe. Two would only just sample it, and a source's peak could fall between pixels.
_PIXELS_PER_FRINGE = 3
# How far an image runs beyond the outermost pointings.
_BORDER_IN_BEAMS = 1.2
# Beyond its own pointings, a strip's share of the sky's image fades as the beam does, and at last is dropped.
_BLEND_IN_BEAMS, _STRIP_REACH_IN_BEAMS = 0.5, 3.0

T = TypeVar("T")


class Filter:
    """C⁻¹ at the fiducial power, for a whole survey."""

    def __init__(self, analysis: Analysis, visibilities: Visibilities) -> None:
        self.analysis = analysis
        self.visibilities = visibilities
        self.data = analysis.data(visibilities)
        self._covariances = analysis.covariances(fitting=True)  # those that a fit has already made
        self._inverses: dict[int, LinearMap] = {}
        self._spaces: dict[int, ModeSpace] = {}
        self._power_laws: dict[tuple[float, float], SED] = {}
        self._coverage: tuple[int, Floats] | None = None

    @property
    def fields(self) -> list[int]:
        """The numbers of the fields that have data, in order."""
        return sorted(field for group in self.visibilities.groups for field in group.fields)

    def inverse(self, part: int, data: Complexes) -> Complexes:
        """C⁻¹ of one independent part on (count, rows, stokes). It is prepared when it is first needed."""
        if part not in self._inverses:
            self._inverses[part] = self._covariances[part].inverse(self.analysis.model.fiducial)
        root_weight = np.sqrt(self.analysis.parts[part].weight)
        return self._inverses[part](data * root_weight) * root_weight

    def space(self, part: int) -> ModeSpace:
        """The sky's modes that a part sees. The parts of one group and strip share them."""
        source, own, model = self.analysis.sources[part], self.analysis.parts[part], self.analysis.model
        if (key := id(own.response)) not in self._spaces:
            self._spaces[key] = mode_space(own, model, source.shear, self._covariances[part].highest_multipole)
        return self._spaces[key]

    def power_law(self, middle: float, spectral_index: float) -> SED:
        """The SED with which R takes Jy/sr at the frequency `middle`, and not µK. Responses are kept for each SED."""

        def law(frequency: Floats) -> Floats:
            return (frequency / middle) ** spectral_index / intensity_per_microkelvin(frequency)

        return self._power_laws.setdefault((middle, spectral_index), law)

    def coverage(self, group: int, east: Floats, north: Floats) -> Floats:
        """`coverage_of` a group on its grid. The last is kept, since all the fields of a group share it."""
        if self._coverage is None or self._coverage[0] != group:
            own = self.visibilities.groups[group]
            coverage = coverage_of(own, east, north)
            if own.response.latitude is not None:
                coverage *= on_sphere(np.stack(np.meshgrid(east, north), axis=-1), own.response.latitude)
            self._coverage = group, coverage
        return self._coverage[1]


class FieldFilter:
    """Arrays of visibilities are (rows, stokes) on the field's own response. Images lie on `east` and `north`."""

    def __init__(self, survey: Filter, field: int) -> None:
        found = [(n, g) for n, g in enumerate(survey.visibilities.groups) if field in g.fields]
        if not found:
            raise InputError(f"there is no field {field}. The fields are numbered from 0.")
        ((number, self.group),) = found
        place, self._survey, self._group_number = self.group.fields.index(field), survey, number
        self.frame = self.group.frames[place]
        # The independent parts that hold some of this field, and its weight in each of their combinations of fields.
        self._pieces = [
            (part, source, source.share_of(place))
            for part, source in enumerate(survey.analysis.sources)
            if source.group == number and place in source.fields
        ]
        response, kernels = self.group.response, self.group.response.kernels
        self.pixel = 1 / (_PIXELS_PER_FRINGE * kernels.reach[1])
        border = kernels.spread / 2 + _BORDER_IN_BEAMS * kernels.beam_scale
        low = (response.pointings.min(axis=0) - border) / self.pixel
        high = (response.pointings.max(axis=0) + border) / self.pixel
        self.east, self.north = (
            self.pixel * np.arange(np.floor(a), np.ceil(b) + 1) for a, b in zip(low, high, strict=True)
        )

    @property
    def reach(self) -> tuple[float, float]:
        """The range of |u|, in wavelengths, that the Wiener filter can recover."""
        lows, highs = zip(*(space.reach for space in self._strips), strict=True)
        return min(lows), max(highs)

    @property
    def companions(self) -> frozenset[int]:
        """The fields, this one among them, that a shared nuisance mixes into its filtered data."""
        parts = self._survey.analysis.parts
        mixed = [source for part, source, _ in self._pieces if source.mixture is not None or parts[part].coupled]
        return frozenset(self.group.fields[place] for source in mixed for place in source.fields)

    def filtered(self, known: Mapping[int, Complexes] | None = None) -> Complexes:
        """C⁻¹d. Any `known` visibilities of companions, by the number of their field, are first taken out of d."""
        return self._gathered(self._survey.inverse, known or {})

    def weighted(self) -> Complexes:
        """N⁻¹d, less what is projected out."""
        parts = self._survey.analysis.parts
        return self._gathered(lambda part, data: parts[part].whiten(data) * np.sqrt(parts[part].weight), {})

    def inverse(self, patterns: Complexes) -> Complexes:
        """C⁻¹ on (count, rows, stokes) that are in this field alone."""
        result = np.zeros(patterns.shape, complex)
        for part, source, share in self._pieces:
            own = patterns[:, source.rows]
            # Independent fields all have the same C⁻¹, so one stands for them all.
            factors = share if self._survey.analysis.parts[part].coupled else np.array([np.linalg.norm(share)])
            in_fields = own[:, None] * factors[:, None, None]
            weighted = self._survey.inverse(part, in_fields.reshape(-1, *own.shape[1:]))
            result[:, source.rows] += np.tensordot(factors, weighted.reshape(in_fields.shape), (0, 1))
        return result

    def wiener(self, filtered: Complexes, emission: int) -> list[tuple[ModeSpace, Complexes]]:
        """An emission's S Rᵀ C⁻¹d from C⁻¹d, as the modes of each strip. On the sphere there is only one."""
        modes = self._of_each_strip(lambda space, own: space.wiener(own, emission), filtered)
        return list(zip(self._strips, modes, strict=True))

    def sky_image(self, skies: list[tuple[ModeSpace, Complexes]]) -> Floats:
        """T, E and B, (3, north, east), from the modes of each strip.

        Where strips meet, each has an estimate of the same sky. So they are averaged, and not added.
        """
        if len(skies) == 1:
            ((space, modes),) = skies
            return space.image(modes, self.east, self.north)
        response, kernels = self.group.response, self.group.response.kernels
        summed, total = np.zeros((3, len(self.north), len(self.east))), np.zeros((len(self.north), len(self.east)))
        for space, modes in skies:
            pointings = response.pointings[response.pointing[self._strips[space]]]
            low, high = pointings.min(axis=0) - kernels.spread / 2, pointings.max(axis=0) + kernels.spread / 2
            columns, across = _nearness(self.east, low[0], high[0], kernels.beam_scale)
            lines, down = _nearness(self.north, low[1], high[1], kernels.beam_scale)
            weight = np.outer(down, across)
            summed[:, lines[:, None], columns] += weight * space.image(modes, self.east[columns], self.north[lines])
            total[lines[:, None], columns] += weight
        return np.divide(summed, total, out=summed, where=total > 0)

    def source_image(self, values: Complexes, spectral_index: float = 0.0) -> Floats:
        """tᵀ values, with t the pattern of a 1 Jy source at each pixel, (3, north, east)."""
        law = self._survey.power_law(float(self.group.response.kernels.terms.frequency.mean()), spectral_index)

        def image(space: ModeSpace, own: Complexes) -> Floats:
            return space.image(space.back_project(own, law), self.east, self.north, stokes=True)

        return sum(self._of_each_strip(image, values), np.zeros((3, len(self.north), len(self.east))))

    def coverage(self) -> Floats:
        """tᵀN⁻¹t between sources of unit T, Q and U at each pixel, (3, 3, north, east)."""
        return self._survey.coverage(self._group_number, self.east, self.north)

    @cached_property
    def _strips(self) -> dict[ModeSpace, Indices | slice]:
        """The modes of each strip, and its rows."""
        return {self._survey.space(part): source.rows for part, source, _ in self._pieces}

    def _of_each_strip(self, function: Callable[[ModeSpace, Complexes], T], values: Complexes) -> Iterator[T]:
        strips = self._strips
        return in_threads(lambda space: function(space, values[strips[space]]), strips)

    def _gathered(self, weigh: Callable[[int, Complexes], Complexes], known: Mapping[int, Complexes]) -> Complexes:
        """This field's data, with each part's share of them weighted by `weigh`."""
        result = np.zeros(self.group.weight.shape, complex)
        for part, source, share in self._pieces:
            data = self._survey.data[part]
            for field, visibilities in known.items():
                data = data - np.multiply.outer(
                    source.share_of(self.group.fields.index(field)), visibilities[source.rows]
                )
            if self._survey.analysis.parts[part].coupled:
                result[source.rows] += np.tensordot(share, weigh(part, data), 1)
            else:
                result[source.rows] += weigh(part, np.tensordot(share, data, 1)[None])[0]
        return result


def _nearness(pixels: Floats, low: float, high: float, beam_scale: float) -> tuple[Indices, Floats]:
    """Along one axis, the pixels near a strip and its weight in them: 1 from `low` to `high`, and falling beyond."""
    beyond = np.abs(pixels - np.clip(pixels, low, high)) / beam_scale
    near = np.flatnonzero(beyond < _STRIP_REACH_IN_BEAMS)
    return near, np.exp(-((beyond[near] / _BLEND_IN_BEAMS) ** 2))
