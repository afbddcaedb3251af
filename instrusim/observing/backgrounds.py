"""The main sky of a campaign, Gaussian or from a file, flat or curved, as the engine observes it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np
from attrs import evolve

from instrusim.base.errors import warn
from instrusim.base.types import Complexes, Floats
from instrusim.numerics.sphere import Frame, basis
from instrusim.observing.curved import SphereGrid, highest_multipole
from instrusim.observing.flat import FlatSky, warn_if_wide
from instrusim.observing.sky import Sky
from instrusim.readers.maps.files import read_map
from instrusim.readers.maps.healpix import SphericalMap
from instrusim.response.real_space import beam_radius
from instrusim.response.response import Response
from instrusim.running.random_streams import stream
from instrusim.sky.harmonics import Harmonics
from instrusim.sky.images import FlatImage, PlacedImage
from instrusim.sky.modes import Patch, SkyModes
from instrusim.sky.spectrum import Spectrum
from instrusim.survey.survey import Survey
from instrusim.survey.visits import Visits

# A transform to arbitrary points costs the same for few as for many, so fields share one up to this size.
_POINTS_AT_ONCE = 6e6
# The shear that estimation allows within one strip of a scan.
_MOST_SHEAR = 0.025


class Background(ABC):
    @abstractmethod
    def observer(self, seed: int, field: int) -> Callable[[Response], Complexes]:
        """Draw a field's sky, and return what gives its visibilities through any response, (rows, 3) in Jy."""

    @abstractmethod
    def modes(self, seed: int, field: int) -> SkyModes:
        """The sky in the field's flat coordinates."""

    def sphere(self, seed: int, field: int) -> SphericalMap:
        """The whole sphere that a field lies on. Only a curved sky has one."""
        raise NotImplementedError


def background_of(sky: Sky, survey: Survey, flat: Callable[[Visits], FlatSky], interpolated: bool) -> Background:
    if not sky.is_curved:
        for visits, _ in survey.kinds:
            warn_if_wide(visits.response)
    if sky.map is None:
        return _GaussianSphere(survey, sky.power) if sky.is_curved else _GaussianPatch(survey, sky.power, flat)
    found = read_map(sky.map, max(highest_multipole(visits.response.kernels) for visits, _ in survey.kinds))
    return _Image(survey, found, interpolated) if isinstance(found, FlatImage) else _MappedSphere(survey, found)


class _GaussianPatch(Background):
    def __init__(self, survey: Survey, spectrum: Spectrum, flat: Callable[[Visits], FlatSky]) -> None:
        self._survey, self._spectrum, self._flat = survey, spectrum, flat

    def observer(self, seed: int, field: int) -> Callable[[Response], Complexes]:
        return partial(self._flat(self._survey.visits[field]).observe, modes=self.modes(seed, field))

    def modes(self, seed: int, field: int) -> SkyModes:
        return self._flat(self._survey.visits[field]).draw(self._spectrum, stream(seed, field, "cmb"))


class _Image(Background):
    def __init__(self, survey: Survey, image: FlatImage, interpolated: bool) -> None:
        self._survey, self._interpolated = survey, interpolated
        self._image, self._placed = image, lru_cache(maxsize=2)(self._place)

    def observer(self, seed: int, field: int) -> Callable[[Response], Complexes]:
        flat, modes = self._on_patch(field)
        return partial(flat.observe, modes=modes)

    def modes(self, seed: int, field: int) -> SkyModes:
        return self._on_patch(field)[1]

    def _on_patch(self, field: int) -> tuple[FlatSky, SkyModes]:
        """The patch is wide enough that no copy of the image comes within the beam."""
        visits, frame = self._survey.visits[field], self._survey.frames[field]
        response, (image, covered) = visits.response, self._placed(visits, frame)
        if not covered:
            warn(f"Some pointings of field {field} are off the image. The sky is taken as zero there.")
        radius, (low, high) = beam_radius(response.kernels), _box(response, 0)
        start, end = np.maximum(image.bounds[0], low - radius), np.minimum(image.bounds[1], high + radius)
        flat = FlatSky(response, self._interpolated, np.maximum(end - low, high - start) + radius)
        return flat, image.modes(flat.patch, (start + end) / 2)

    def _place(self, visits: Visits, frame: Frame) -> tuple[PlacedImage, bool]:
        """The image about a field, and whether it holds all the pointings."""
        response, kernels = visits.response, visits.response.kernels
        main_beams, seen = _box(response, kernels.beam_scale), _box(response, beam_radius(kernels))
        placed = self._image.about(frame, main_beams, seen, highest_multipole(kernels))
        if (shear := np.abs(response.pointings[:, 0] * np.tan(frame.latitude)).max()) > _MOST_SHEAR:
            warn(
                f"North turns by {np.degrees(shear):.1f}° from the middle of a scan to its end, and an image is "
                "observed as flat, so it is sheared there. Give a HEALPix map, which is observed on the sphere."
            )
        return placed, bool(self._image.projection.holds(basis(*frame.to_sky(response.pointings)[:2])[0]).all())


def _box(response: Response, margin: float) -> Floats:
    """The south-west and the north-east corner of the pointings, with a margin."""
    return np.array([response.pointings.min(axis=0) - margin, response.pointings.max(axis=0) + margin])


class _Sphere(Background):
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._grid = cache(lambda visits: SphereGrid(visits.response))

    def observer(self, seed: int, field: int) -> Callable[[Response], Complexes]:
        return partial(self._grid(self._survey.visits[field]).observe, values=self._values(seed, field))

    def modes(self, seed: int, field: int) -> SkyModes:
        visits, frame = self._survey.visits[field], self._survey.frames[field]
        grid, flat = self._grid(visits), FlatSky(visits.response)
        latitude, longitude = grid.rings.latitudes[:, None], (grid.rings.longitudes + np.pi) % (2 * np.pi) - np.pi
        offsets = np.stack(np.broadcast_arrays(longitude * np.cos(latitude), latitude - frame.latitude), axis=-1)
        patch, inside = Patch.reaching(np.array(flat.patch.period), grid.lmax / (2 * np.pi)), flat.holds(offsets)
        # A sharp edge would ring across the field. The fade keeps to the outer half of the margin.
        period = np.array(patch.period)
        width = np.minimum(period / 10, (period - visits.response.extent) / 4)
        fade = np.clip((period / 2 - np.abs(offsets - flat.middle)) / width, 0, 1).prod(axis=-1)
        return SkyModes.of_points(
            patch, offsets[inside], (self._values(seed, field) * grid.areas[:, None] * fade)[:, inside]
        )

    @abstractmethod
    def _values(self, seed: int, field: int) -> Floats:
        """T, Q and U on the field's rings."""


class _GaussianSphere(_Sphere):
    """Each field has a sphere of its own. That has no preferred axis, so it is drawn on the field's."""

    def __init__(self, survey: Survey, spectrum: Spectrum) -> None:
        super().__init__(survey)
        self._spectrum = spectrum

    def _values(self, seed: int, field: int) -> Floats:
        return self.sphere(seed, field).harmonics.on_rings(self._grid(self._survey.visits[field]).rings)

    def sphere(self, seed: int, field: int) -> SphericalMap:
        lmax = self._grid(self._survey.visits[field]).lmax
        drawn = Harmonics.drawn(self._spectrum, lmax, stream(seed, field, "cmb"))
        return SphericalMap(drawn, self._survey.frames[field].rotation.T, None)


class _MappedSphere(_Sphere):
    def __init__(self, survey: Survey, sky: SphericalMap) -> None:
        super().__init__(survey)
        self._sky, self._ready = sky, dict[int, Floats]()
        places = [
            frame.to_sky(visits.response.pointings)[:2]
            for frame, visits in zip(survey.frames, survey.visits, strict=True)
        ]
        if share := sky.missing_share(*np.hstack(places)):
            warn(f"{share:.0%} of the pointings fall on unseen pixels of the map. Band powers will be too low.")

    def sphere(self, seed: int, field: int) -> SphericalMap:
        return self._sky

    def _values(self, seed: int, field: int) -> Floats:
        survey, harmonics = self._survey, self._sky.harmonics
        frame, rings = survey.frames[field], self._grid(survey.visits[field]).rings
        if np.allclose((self._sky.rotation @ frame.rotation)[2], [0, 0, 1], rtol=0, atol=1e-12):
            return harmonics.on_rings(evolve(rings, first=rings.first + frame.ra))
        if field not in self._ready:
            fields = range(len(survey.frames))[
                field : field + max(int(_POINTS_AT_ONCE / len(rings.latitudes) / rings.count), 1)
            ]
            grids = [
                (self._grid(survey.visits[each]).rings, self._sky.rotation @ survey.frames[each].rotation)
                for each in fields
            ]
            self._ready = dict(zip(fields, harmonics.on_turned_rings(grids), strict=True))
        return self._ready[field]
