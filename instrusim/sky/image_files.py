"""Reading flat FITS images."""

from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.memory import require_memory
from instrusim.base.sphere import Frame, turn_polarization
from instrusim.base.types import Complexes, Floats
from instrusim.sky.map_keys import SkyMap
from instrusim.sky.modes import Patch, SkyModes


@frozen(eq=False)
class FlatImage:
    """`values` is (1 or 3, rows, columns) in µK, with the IAU's Q and U about the north of the WCS."""

    values: Floats
    wcs: Any
    averaged: bool

    @property
    def centre(self) -> tuple[float, float]:
        place = self.wcs.pixel_to_world(*(np.array(self.values.shape[:0:-1]) - 1) / 2).icrs
        return float(place.ra.rad), float(place.dec.rad)

    def about(self, frame: Frame) -> "PlacedImage":
        """The image as a flat sky, with the scale and the orientation that it has at the field's centre."""
        from astropy.coordinates import SkyCoord

        centre = SkyCoord(frame.ra, frame.dec, unit="rad")
        pixel = np.array(self.wcs.world_to_pixel(centre), float)
        if not ((pixel > -1) & (pixel < self.values.shape[:0:-1])).all():
            raise InputError(
                f"has a field at RA {centre.ra.deg:.3f}°, declination {centre.dec.deg:.3f}°, which is off the image.",
                "strategy.centres",
            )
        steps = self.wcs.pixel_to_world(*(pixel + np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])).T)
        ahead, behind = frame.from_sky(steps.icrs.ra.rad, steps.icrs.dec.rad).reshape(2, 2, 2)
        values = self.values
        if len(values) == 3:
            north = centre.transform_to(steps.frame).directional_offset_by(0, centre.separation(steps[0])).icrs
            turn = np.arctan2(*frame.from_sky(north.ra.rad, north.dec.rad))
            values = np.stack([values[0], *turn_polarization(values[1], values[2], -turn)])
        return PlacedImage(values, pixel, (ahead - behind) / 2, self.averaged)


@frozen(eq=False)
class PlacedImage:
    """Pixel p, as (column, row), is at the offset (p − origin) @ steps."""

    values: Floats
    origin: Floats
    steps: Floats
    averaged: bool = False

    @property
    def corners(self) -> Floats:
        return (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self.values.shape[:0:-1] - 0.5 - self.origin) @ self.steps

    def modes(self, patch: Patch, middle: Floats) -> SkyModes:
        """The pixels within the patch about `middle`, summed as points."""
        pixels = [np.arange(count) - start for count, start in zip(self.values.shape[:0:-1], self.origin, strict=True)]
        (east, north), area = patch.axes, abs(np.linalg.det(self.steps))
        if np.abs(self.steps[[0, 1], [1, 0]]).max() < 1e-7 * np.sqrt(area):
            across, down = (
                _waves(x, wave, np.abs(x - centre) < period / 2)
                for x, wave, centre, period in zip(
                    [each * step for each, step in zip(pixels, np.diag(self.steps), strict=True)],
                    (east, north[: patch.half[1] + 1]),
                    middle,
                    patch.period,
                    strict=True,
                )
            )
            # The sky is real, so half of the modes give the rest.
            half = down.T @ (self.values @ across.view(float)).view(complex) * (area / np.prod(patch.period))
            sums = np.concatenate([half, half[:, -2::-1, ::-1].conj()], axis=1)
        else:
            offsets = np.stack(np.meshgrid(*pixels), axis=-1) @ self.steps
            inside = (np.abs(offsets - middle) < np.array(patch.period) / 2).all(axis=-1)
            sums = SkyModes.of_points(patch, offsets[inside], area * self.values[:, inside]).coefficients
        for x, y in self.steps:
            turns = np.abs(x * east + y * north[:, None])
            sums[:, turns >= 0.5] = 0
            if self.averaged:
                sums /= np.sinc(np.minimum(turns, 0.5))
        coefficients = np.zeros((3, *patch.shape), complex)
        coefficients[: len(sums)] = sums
        return SkyModes(patch, coefficients)


def _waves(x: Floats, wave: Floats, used: Floats) -> Complexes:
    """exp(2πi x·wave) for evenly spaced waves, from two short tables: exponentials cost more than the sums."""
    block = int(np.sqrt(len(wave))) + 1
    coarse, fine = (np.exp(2j * np.pi * np.outer(x, each)) for each in (wave[::block], wave[:block] - wave[0]))
    return ((coarse * used[:, None])[:, :, None] * fine[:, None]).reshape(len(x), -1)[:, : len(wave)]


def image_wcs(header: Any) -> Any:
    from astropy.wcs import WCS

    wcs = WCS(header)
    if {wcs.wcs.lng, wcs.wcs.lat} != {0, 1}:
        raise InputError("has no celestial WCS on its first two axes. Add CTYPE, CRVAL, CRPIX and CDELT to its header.")
    return wcs


def read_image(keys: SkyMap, hdu: Any, lmax: int) -> tuple[FlatImage, str]:
    wcs = image_wcs(hdu.header)
    require_memory(80.0 * np.prod(hdu.shape, dtype=float), f"an image of {hdu.shape}", "Cut out a smaller one.")
    values = np.array(hdu.data, float).reshape(-1, *hdu.shape[-2:])
    kinds = list(wcs.wcs.ctype)
    stacked = [kind for kind, count in zip(kinds[2:], hdu.shape[-3::-1], strict=False) if count > 1]
    codes = wcs.sub(["stokes"]).wcs_pix2world(np.arange(len(values)), 0)[0] if "STOKES" in kinds else [1, 2, 3]
    if (
        len(values) not in (1, 3, 4)
        or stacked not in ([], [""], ["STOKES"])
        or list(codes[:3]) != [1, 2, 3][: len(codes)]
    ):
        raise InputError(f"has the shape {hdu.shape}. Give one plane of Stokes I, or planes of I, Q and U.")
    values = values[:3]
    size = np.radians(np.linalg.norm(wcs.celestial.pixel_scale_matrix, axis=0))
    factor, unit = keys.to_microkelvin(hdu.header.get("BUNIT"), hdu.header, float(size.prod()))
    if size.max() * lmax > np.pi:
        warn(
            f"{keys.file.name} is too coarse for the baselines: its pixels hold ℓ up to {np.pi / size.max():.0f}, and "
            f"they reach ℓ = {lmax}."
        )
    if (blank := ~np.isfinite(values)).any():
        warn(f"{keys.file.name} has {blank.sum():,} blank values. They are taken as zero.")
        values[blank] = 0
    convention = keys.convention(hdu.header, "iau")
    if convention == "cosmo":
        values[2:] *= -1
    what = "T" if len(values) == 1 else f"T, Q and U ({convention.upper()})"
    reading = f"a flat image of {what}, {hdu.shape[-1]} × {hdu.shape[-2]} pixels, in {unit}"
    return FlatImage(values * factor, wcs.celestial, keys.pixel_window), reading
