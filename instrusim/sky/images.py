"""An image with a WCS, and how it is laid on a field's flat sky."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.numerics.sphere import Frame, angles_of, basis, turn_polarization
from instrusim.sky.modes import Patch, SkyModes

# An image is taken as a regular grid if that turns no fringe and no Q + iU in the main beams by more radians than this.
_PHASE_ERROR = 2e-3
# Derivatives are taken over this share of a pixel, and north is found over this many radians.
_PIXEL_STEP, _NORTH_STEP = 1e-3, 1e-7
# The pixels near a field are sought in blocks of this side.
_BLOCK = 8


class Projection:
    """Where pixels are on the sky. Pixels are (..., 2) as column and row, and directions are unit vectors in ICRS."""

    def __init__(self, wcs: Any, system: Any, shape: tuple[int, ...]) -> None:
        """`wcs` has the two celestial axes, `system` is its astropy frame, and `shape` is (rows, columns)."""
        self._wcs, self._system, self.size = wcs, system, np.array(shape[::-1])
        self._axes = [wcs.wcs.lng, wcs.wcs.lat]
        self._full_turn = np.zeros(2)
        if wcs.wcs.ctype[0][5:8] in ("CAR", "CEA", "MER"):
            self._full_turn = np.linalg.solve(wcs.pixel_scale_matrix, 360 * np.eye(2)[wcs.wcs.lng])

    @property
    def middle(self) -> Floats:
        return (self.size - 1) / 2

    def directions(self, pixels: Floats | Indices) -> Floats:
        """NaN for pixels that are off the sphere."""
        return self._to_icrs(*self._world(pixels))

    def pixels(self, directions: Floats) -> Floats:
        from astropy.coordinates import SkyCoord

        longitude, latitude = angles_of(directions)
        if self._system.name != "icrs":
            own = SkyCoord(longitude, latitude, unit="rad").transform_to(self._system).spherical
            longitude, latitude = own.lon.rad, own.lat.rad
        world = np.degrees(np.stack([longitude, latitude], axis=-1))[..., self._axes]
        pixels = self._unbounded_wcs().all_world2pix(world.reshape(-1, 2), 0, quiet=True).reshape(world.shape)
        if (turn := self._full_turn).any():
            pixels -= np.round((pixels - self.middle) @ turn / (turn @ turn))[..., None] * turn
        return pixels

    def holds(self, directions: Floats) -> Mask:
        return (np.abs(self.pixels(directions) - self.middle) < self.size / 2 + 0.5).all(axis=-1)

    def sides(self, pixels: Floats) -> Floats:
        """The vectors along a pixel's two sides, (2, ..., 3), in radians."""
        here = self.directions(pixels)
        return np.stack([(self.directions(pixels + _PIXEL_STEP * step) - here) / _PIXEL_STEP for step in np.eye(2)])

    def north(self, pixels: Floats) -> Floats:
        """A vector towards the north of the image's own coordinates."""
        longitude, latitude = self._world(pixels)
        step = np.where(latitude > 0, -_NORTH_STEP, _NORTH_STEP)  # never across a pole
        return (self._to_icrs(longitude, latitude + step) - self._to_icrs(longitude, latitude)) / step[..., None]

    def _unbounded_wcs(self) -> Any:
        """A cylinder has no edge, and its images may lie more than 180° from the reference point.

        wcslib turns its check of that on again whenever it sets itself up, so it is turned off before each use.
        """
        if self._full_turn.any():
            self._wcs.wcs.set()
            self._wcs.wcs.bounds_check(False, False)
        return self._wcs

    def _world(self, pixels: Floats | Indices) -> tuple[Floats, Floats]:
        world = np.radians(self._unbounded_wcs().all_pix2world(pixels.reshape(-1, 2), 0)).reshape(pixels.shape)
        return world[..., self._axes[0]], world[..., self._axes[1]]

    def _to_icrs(self, longitude: Floats, latitude: Floats) -> Floats:
        from astropy.coordinates import SkyCoord

        if self._system.name != "icrs":
            place = SkyCoord(longitude, latitude, unit="rad", frame=self._system).icrs
            longitude, latitude = place.ra.rad, place.dec.rad
        return basis(longitude, latitude)[0]


@frozen(eq=False)
class FlatImage:
    """`values` is (1 or 3, rows, columns), with the IAU's Q and U about the north of the WCS at each pixel.

    A plane is in µK, or where `per_pixel` in µK sr. Pixels are means over their areas if `averaged`.
    """

    values: Floats
    per_pixel: Mask
    projection: Projection
    averaged: bool

    def about(self, frame: Frame, main_beams: Floats, seen: Floats, lmax: int) -> "PlacedImage":
        """The image in a field's offsets. `main_beams` and all that is `seen` are boxes, given by two corners."""
        projection = self.projection
        centre, east, north = basis(frame.ra, frame.dec)
        if not projection.holds(centre):
            raise InputError(
                f"has a field at RA {np.degrees(frame.ra):.3f}°, declination {np.degrees(frame.dec):.3f}°, which is "
                "off the image.",
                "strategy.centres",
            )
        origin = projection.pixels(centre)
        steps = projection.sides(origin) @ np.column_stack([east, north])
        if self._is_regular(frame, origin, steps, main_beams, lmax):
            flux = self._flux(self.values, np.abs(np.linalg.det(steps)), frame, origin)
            return _Grid(flux, steps, self.averaged, origin)

        pixels = self._pixels_near(frame, seen)
        offsets = frame.from_sky(*angles_of(projection.directions(pixels)))
        inside = ((offsets >= seen[0]) & (offsets <= seen[1])).all(axis=-1)
        pixels, offsets = pixels[inside], offsets[inside]
        areas = np.linalg.norm(np.cross(*projection.sides(pixels)), axis=-1)
        flux = self._flux(self.values[:, pixels[:, 1], pixels[:, 0]], areas, frame, pixels)
        # A pixel on the very rim of a projection has no area.
        return _Points(np.nan_to_num(flux), steps, self.averaged, offsets)

    def _flux(self, values: Floats, areas: Floats, frame: Frame, pixels: Floats) -> Floats:
        """In µK sr, with Q and U about the frame's north."""
        flux = np.stack(
            [plane if summed else plane * areas for plane, summed in zip(values, self.per_pixel, strict=True)]
        )
        if len(flux) == 3:
            flux[1:] = turn_polarization(flux[1], flux[2], -self._north_angle(frame, pixels))
        return flux

    def _north_angle(self, frame: Frame, pixels: Floats) -> Floats:
        """The position angle of the image's north, in the frame."""
        _, east, north = basis(*angles_of(self.projection.directions(pixels) @ frame.rotation))
        own = self.projection.north(pixels) @ frame.rotation
        return np.arctan2((own * east).sum(axis=-1), (own * north).sum(axis=-1))

    def _is_regular(self, frame: Frame, origin: Floats, steps: Floats, main_beams: Floats, lmax: int) -> bool:
        """Whether the scale and the orientation at the field's centre serve for all of the field."""
        if not np.linalg.norm(self.projection.size[:, None] * steps, axis=1).max() < 1:
            return False  # its far edge may come round into the sidelobes
        offsets = np.stack(np.meshgrid(*np.linspace(main_beams[0], main_beams[1], 5).T), axis=-1).reshape(-1, 2)
        pixels = self.projection.pixels(basis(*frame.to_sky(offsets)[:2])[0])
        if not lmax * np.abs((pixels - origin) @ steps - offsets).max() < _PHASE_ERROR:
            return False
        if len(self.values) == 1:
            return True
        spin = np.exp(2j * self._north_angle(frame, np.vstack([origin, pixels])))
        return bool(np.abs(spin - spin[0]).max() < _PHASE_ERROR)

    def _pixels_near(self, frame: Frame, box: Floats) -> Indices:
        """(n, 2), among them all that are in the box. The rest of a large image costs little."""
        from scipy.ndimage import binary_dilation

        columns, rows = self.projection.size
        corners = np.stack(np.meshgrid(np.arange(0, columns, _BLOCK), np.arange(0, rows, _BLOCK)), axis=-1)
        offsets = frame.from_sky(*angles_of(self.projection.directions(corners.astype(float))))
        margin = _BLOCK * np.linalg.norm(self.projection.sides(self.projection.middle), axis=-1).sum()
        near = ((offsets > box[0] - margin) & (offsets < box[1] + margin)).all(axis=-1)
        near = binary_dilation(near, np.ones((3, 3)))
        within = np.stack(np.meshgrid(np.arange(_BLOCK), np.arange(_BLOCK)), axis=-1).reshape(-1, 2)
        pixels = (corners[near][:, None] + within).reshape(-1, 2)
        return pixels[(pixels < self.projection.size).all(axis=1)]


@frozen(eq=False)
class PlacedImage(ABC):
    """Pixels as points that hold `flux`, in µK sr. The rows of `steps` are a pixel's sides at the field's centre."""

    flux: Floats
    steps: Floats
    averaged: bool

    @property
    @abstractmethod
    def bounds(self) -> Floats:
        """The south-west and the north-east corner, (2, 2)."""

    def modes(self, patch: Patch, middle: Floats) -> SkyModes:
        """Those of the pixels within the patch about `middle`, up to the pixels' Nyquist frequency."""
        (east, north), sums = patch.axes, self._sums(patch, middle)
        for x, y in self.steps:
            turns = np.abs(x * east + y * north[:, None])
            sums[:, turns >= 0.5] = 0
            if self.averaged:
                sums /= np.sinc(np.minimum(turns, 0.5))
        coefficients = np.zeros((3, *patch.shape), complex)
        coefficients[: len(sums)] = sums
        return SkyModes(patch, coefficients)

    @abstractmethod
    def _sums(self, patch: Patch, middle: Floats) -> Complexes:
        """The Fourier coefficients of the points, (1 or 3, rows, columns)."""


@frozen(eq=False)
class _Points(PlacedImage):
    """Each pixel is at its own offset."""

    offsets: Floats

    @property
    def bounds(self) -> Floats:
        half = np.abs(self.steps).sum(axis=0) / 2
        places = self.offsets if len(self.offsets) else np.zeros((1, 2))
        return np.array([places.min(axis=0) - half, places.max(axis=0) + half])

    def _sums(self, patch: Patch, middle: Floats) -> Complexes:
        return _summed(patch, middle, self.offsets, self.flux)


@frozen(eq=False)
class _Grid(PlacedImage):
    """Pixel p, as (column, row), is at the offset (p − origin) @ steps."""

    origin: Floats

    @property
    def bounds(self) -> Floats:
        corners = (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self.flux.shape[:0:-1] - 0.5 - self.origin) @ self.steps
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def _sums(self, patch: Patch, middle: Floats) -> Complexes:
        columns, rows = (np.arange(n) - start for n, start in zip(self.flux.shape[:0:-1], self.origin, strict=True))
        if np.abs(self.steps[[0, 1], [1, 0]]).max() > 1e-6 * np.abs(self.steps).max():
            return _summed(patch, middle, np.stack(np.meshgrid(columns, rows), axis=-1) @ self.steps, self.flux)
        # Along the field's axes the sum separates. The sky is real, so half of the modes give the rest.
        x, y, (east, north) = columns * self.steps[0, 0], rows * self.steps[1, 1], patch.axes
        across = _waves(x, east, np.abs(x - middle[0]) < patch.period[0] / 2)
        down = _waves(y, north[: patch.half[1] + 1], np.abs(y - middle[1]) < patch.period[1] / 2)
        half = down.T @ (self.flux @ across.view(float)).view(complex) / np.prod(patch.period)
        return np.concatenate([half, half[:, -2::-1, ::-1].conj()], axis=1)


def _summed(patch: Patch, middle: Floats, offsets: Floats, flux: Floats) -> Complexes:
    inside = (np.abs(offsets - middle) < np.array(patch.period) / 2).all(axis=-1)
    return SkyModes.of_points(patch, offsets[inside], flux[:, inside]).coefficients


def _waves(x: Floats, wave: Floats, used: Floats) -> Complexes:
    """exp(2πi x·wave) for evenly spaced waves, from two short tables: exponentials cost more than the sums."""
    block = int(np.sqrt(len(wave))) + 1
    coarse, fine = (np.exp(2j * np.pi * np.outer(x, each)) for each in (wave[::block], wave[:block] - wave[0]))
    return ((coarse * used[:, None])[:, :, None] * fine[:, None]).reshape(len(x), -1)[:, : len(wave)]
