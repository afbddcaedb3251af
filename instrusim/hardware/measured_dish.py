"""A dish with a measured 2-D pattern."""

from functools import cached_property
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity, UnitBase
from attrs import frozen

from instrusim.base.errors import InputError, located
from instrusim.base.types import Complexes, Floats
from instrusim.declarations.keys import choice, number, one_of_group, path, quantity, unit_name
from instrusim.declarations.ranges import FREQUENCIES
from instrusim.hardware.aperture_limit import LimitedPattern, report_cut, report_peak
from instrusim.hardware.dish import Dish
from instrusim.hardware.dishes import AiryDish
from instrusim.readers.beam_axes import even_grid
from instrusim.readers.beam_images import Pattern, image_pattern, is_beamfits, read_beam_image
from instrusim.readers.beams import to_power
from instrusim.readers.cut_beams import HIGHEST_CUT, SIDELOBE
from instrusim.readers.reading import Reading
from instrusim.readers.uvbeams import read_beamfits, uvbeam_patterns

# In λ/D: a pattern is sampled at this step and out to this angle, and where it ends it fades over this much more.
_STEP, _REACH, _FADE = 0.25, 32.0, 2.0
# The fraction of the peak by which noise may take a pattern below zero.
_BELOW_ZERO = 0.02
_EXAMPLE = [[0.5 ** ((x / 3) ** 2 + (y / 3.5) ** 2) for x in range(-15, 16)] for y in range(-15, 16)]


@frozen(kw_only=True)
class MeasuredDish(Dish):
    """A measured 2-D power pattern, limited to the uv radius D/λ. Its angles scale with wavelength.

    Between two measured frequencies it is the linear mix of both patterns, each scaled first.
    """

    example = {"frequency": "95 GHz", "pixel": "4.5 arcmin", "patterns": [_EXAMPLE], "efficiency": 0.4}

    file: Path | None = path(default=None, group="pattern", doc="A FITS image or cube, or pyuvdata's beamfits.")
    patterns: tuple[tuple[tuple[float, ...], ...], ...] | None = number(
        shape=(None, None, None),
        default=None,
        group="pattern",
        doc="An image for each frequency, centred on the axis: rows from south to north, each from east to west.",
    )
    frequency: Quantity | None = quantity(
        u.Hz,
        positive=True,
        within=FREQUENCIES,
        shape=(None,),
        default=None,
        doc="That of each pattern, if no file says.",
    )
    pixel: Quantity | None = quantity(
        u.rad,
        positive=True,
        shape=(None,),
        default=None,
        doc="The pixels' size, if no file says: one, or one a pattern.",
    )
    unit: UnitBase | None = unit_name(u.rad, default=None, doc="The unit of the file's axes, if it does not say.")
    scale: str | None = choice(
        "power", "amplitude", "dB", default=None, doc="What the values are. Default: what the file says, or power."
    )
    east: str | None = choice(
        "left", "right", default=None, doc="The side of the image that is east, if its axes do not say."
    )

    def __attrs_post_init__(self) -> None:
        # A bad pattern is refused at once. Those of the other frequencies are worked out if a channel needs them.
        self._limited(len(self._measured) // 2)

    @classmethod
    def from_uvbeam(cls, beam: Any, *, diameter: Quantity | str, efficiency: float = 0.8) -> "MeasuredDish":
        """The dish of a pyuvdata UVBeam. It holds the patterns themselves, so a stored campaign needs no other file.

        Parameters
        ----------
        beam
            A UVBeam of the E-field or of power, whose zenith is the dish's axis.
        diameter
            The dish's physical diameter, a length.
        efficiency
            The aperture efficiency, from 0 to 1.
        """
        if not hasattr(beam, "pixel_coordinate_system"):
            raise InputError(f"is a {type(beam).__name__}. Give a UVBeam; an analytic beam has to_uvbeam().", "beam")
        aperture = AiryDish(diameter=diameter)
        with located(table="beam"):
            found = uvbeam_patterns(beam, Reading(Path("the beam")))
            sizes = np.array([aperture.wavelengths(each.frequency) for each in found])
            squares = [_sampled(each, size) for each, size in zip(found, sizes, strict=True)]
        widest = max(map(len, squares))
        images: Any = [np.pad(each, (widest - len(each)) // 2).T[:, ::-1].round(9).tolist() for each in squares]
        return cls(
            diameter=diameter,
            efficiency=efficiency,
            patterns=images,
            frequency=[each.frequency for each in found] * u.Hz,
            pixel=_STEP / sizes * u.rad,
        )

    def beam_2d(self, east: Floats, north: Floats, frequency: float) -> Floats:
        size = self.wavelengths(frequency)
        east, north = np.multiply(east, size), np.multiply(north, size)
        return np.sum([share * each.beam(east, north) for share, each in self._mix(frequency)], axis=0)

    def uv_beam_2d(self, u: Floats, v: Floats, frequency: float) -> Complexes:
        size = self.wavelengths(frequency)
        u, v = np.divide(u, size), np.divide(v, size)
        return np.sum([share * each.uv_beam(u, v) for share, each in self._mix(frequency)], axis=0) / size**2

    def uv_radius(self, frequency: float) -> float:
        return self.wavelengths(frequency)

    def _measured_frequencies(self) -> list[float]:
        return [each.frequency for each in self._measured]

    def _mix(self, frequency: float) -> list[tuple[float, LimitedPattern]]:
        """The patterns on either side of a frequency with their shares, or beyond the last the nearest."""
        measured = self._measured_frequencies()
        below, share = divmod(float(np.interp(frequency, measured, np.arange(len(measured)))), 1)
        shares = {int(below): 1 - share, int(below) + 1: share}
        return [(part, self._limited(index)) for index, part in shares.items() if part]

    def _limited(self, index: int) -> LimitedPattern:
        if index not in self._ready:
            pattern = self._measured[index]
            with located(table="file" if self.file else "patterns"):
                self._ready[index] = LimitedPattern(_sampled(pattern, self.wavelengths(pattern.frequency)), _STEP)
            report_cut(self._ready[index].cut, pattern.frequency)
            _check_peak(self._ready[index], pattern.frequency, self.wavelengths(pattern.frequency))
        return self._ready[index]

    @cached_property
    def _ready(self) -> dict[int, LimitedPattern]:
        return {}

    @cached_property
    def _measured(self) -> list[Pattern]:
        """In order of frequency."""
        given = one_of_group(self, "pattern") or ""
        found = sorted(self._from_file(self.file) if self.file else self._listed(), key=lambda each: each.frequency)
        frequencies = [each.frequency for each in found]
        if not (frequencies[0] > 0 and (np.diff(frequencies) > 0).all()):
            raise InputError(f"has the frequencies {frequencies} Hz. Each must be above zero, and come once.", given)
        return found

    def _from_file(self, file: Path) -> list[Pattern]:
        if is_beamfits(file):
            for name in ("frequency", "pixel", "unit", "scale", "east"):
                if getattr(self, name) is not None:
                    raise InputError("is settled by a beamfits file. Remove it.", name)
            return read_beamfits(file)
        frequency, pixel = self._single("frequency", u.Hz), self._single("pixel", u.rad)
        return read_beam_image(file, frequency=frequency, pixel=pixel, unit=self.unit, scale=self.scale, east=self.east)

    def _single(self, name: str, unit: UnitBase) -> float | None:
        if (values := getattr(self, name)) is None:
            return None
        if len(values) > 1:
            raise InputError(f"has {len(values)} values. With a file, give one.", name)
        return float(values[0].to_value(unit))

    def _listed(self) -> list[Pattern]:
        images = np.array(self.patterns)
        if self.unit is not None:
            raise InputError("describes a file, and none is named. Remove it.", "unit")
        if self.frequency is None or len(self.frequency) != len(images):
            raise InputError(f"needs a value for each of the {len(images)} patterns.", "frequency")
        if self.pixel is None or len(self.pixel) not in (1, len(images)):
            raise InputError('needs one value such as "1 arcmin", or one for each pattern.', "pixel")
        pixels, eastward = np.resize(self.pixel.to_value(u.rad), len(images)), 1 if self.east == "right" else -1
        return [
            image_pattern(
                to_power(image, self.scale or "power"), even_grid(image.shape, eastward * pixel, pixel), hertz
            )
            for image, pixel, hertz in zip(images, pixels, self.frequency.to_value(u.Hz).tolist(), strict=True)
        ]


def _check_peak(pattern: LimitedPattern, frequency: float, size: float) -> None:
    """Find the peak on the limited beam, where the noise of single pixels is smoothed away. `size` is D/λ."""
    steps = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(_REACH / 0.3)) * 0.3  # finest near the axis
    east, north = np.meshgrid(steps, steps)
    gain = pattern.beam(east, north)
    angle = np.hypot(east, north).flat[gain.argmax()] / size
    report_peak(float(gain.max()), float(angle), frequency)


def _sampled(pattern: Pattern, size: float) -> Floats:
    """A square (east, north) of the power about the axis, which is 1 there and fades to 0. `size` is D/λ."""
    from scipy.ndimage import binary_erosion, distance_transform_edt

    at = f"at {pattern.frequency / 1e9:g} GHz"
    if pattern.pixel * size > 0.501:
        raise InputError(
            f"has pixels of {np.degrees(pattern.pixel) * 60:.3g}′ {at}, too coarse for this diameter. They must be at "
            f"most λ/2D = {np.degrees(0.5 / size) * 60:.3g}′. Check the diameter, the frequency and the units."
        )
    half = int((_REACH + _FADE) / _STEP)
    east, north = _STEP * (np.indices((2 * half + 1, 2 * half + 1)) - half)
    power = np.where(np.hypot(east, north) < min(_REACH, size), pattern.power(east / size, north / size), np.nan)
    known = np.isfinite(power)
    peak, least = power[known].max(initial=0), power[known].min(initial=0)
    if least < -_BELOW_ZERO * peak:
        raise InputError(f'falls to {least:.3g} {at}, so it is not linear power. Add scale = "dB" or "amplitude".')
    if not power[half, half] > peak / 2:
        raise InputError(f"has under half of its peak, or nothing, on its axis {at}. Centre it on the beam.")
    if (edge := power[known & ~binary_erosion(known)].max() / peak) > SIDELOBE:
        raise InputError(
            f"is still {edge:.2g} of its peak {at} where it ends or is blank. It must fall below {SIDELOBE:g} "
            f"within {_REACH:g} λ/D, or be an image of a smooth main lobe down to {HIGHEST_CUT:g}. Extend it, or "
            "check the diameter and the units."
        )
    # A step would ring through the uv-plane, so the last values are carried outwards and fade.
    outside, nearest = distance_transform_edt(~known, sampling=_STEP, return_indices=True)
    power = power[tuple(nearest)] / power[half, half] * np.cos(np.pi / 2 * outside / _FADE) ** 2 * (outside < _FADE)
    used = np.abs(np.argwhere(power) - half).max()
    return power[half - used : half + used + 1, half - used : half + used + 1]
