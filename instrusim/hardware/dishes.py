"""The built-in dishes."""

from functools import cached_property
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity, UnitBase
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.keys import choice, column_names, number, one_of_group, path, quantity, unit_name
from instrusim.declarations.ranges import FREQUENCIES, WIDTHS
from instrusim.declarations.units import shown
from instrusim.hardware.aperture_limit import LimitedProfile, report_cut, report_peak
from instrusim.hardware.dish import NEGLIGIBLE, Dish
from instrusim.hardware.transforms import hankel
from instrusim.numerics.quadrature import gauss, panels
from instrusim.readers.beams import read_beam, to_power

_AIRY_FWHM = 1.028994  # in λ/D
_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


@frozen(kw_only=True)
class AiryDish(Dish):
    """An evenly illuminated circular aperture: A(θ) = [2 J₁(x)/x]², with x = πDθ/λ."""

    def beam(self, angle: Floats, frequency: float) -> Floats:
        from scipy.special import j1

        x = np.maximum(np.pi * self.wavelengths(frequency) * np.abs(angle), 1e-12)
        return (2 * j1(x) / x) ** 2

    def uv_beam(self, radius: Floats, frequency: float) -> Floats:
        size = self.wavelengths(frequency)
        x = np.minimum(np.asarray(radius) / size, 1)
        return 8 / (np.pi * size) ** 2 * (np.arccos(x) - x * np.sqrt(1 - x * x))

    def uv_radius(self, frequency: float) -> float:
        return self.wavelengths(frequency)


@frozen(kw_only=True)
class GaussianDish(Dish):
    """A Gaussian power pattern, A(θ) = exp(−4 ln 2 θ²/θ_fwhm²), whose width scales with wavelength."""

    beam_fwhm: Quantity | None = quantity(
        u.rad,
        positive=True,
        within=WIDTHS,
        default=None,
        doc="FWHM of the power pattern, not the field. Default: the Airy beam's.",
    )
    frequency: Quantity | None = quantity(
        u.Hz, positive=True, within=FREQUENCIES, default=None, doc="The frequency at which beam_fwhm holds."
    )

    def __attrs_post_init__(self) -> None:
        if (self.beam_fwhm is None) != (self.frequency is None):
            missing = "frequency" if self.frequency is None else "beam_fwhm"
            raise InputError("is missing. Give beam_fwhm and the frequency where it holds, or neither.", missing)

    def fwhm(self, frequency: float) -> float:
        return self._stated_fwhm(frequency)

    def _sigma(self, frequency: float) -> float:
        # A subclass with another beam measures its `fwhm` on that beam, which may be built on this one.
        is_measured = type(self).fwhm is Dish.fwhm
        return (self._stated_fwhm(frequency) if is_measured else self.fwhm(frequency)) / _FWHM_PER_SIGMA

    def _stated_fwhm(self, frequency: float) -> float:
        if self.beam_fwhm is None or self.frequency is None:
            return _AIRY_FWHM / self.wavelengths(frequency)
        return float(self.beam_fwhm.to_value(u.rad) * self.frequency.to_value(u.Hz)) / frequency

    def beam(self, angle: Floats, frequency: float) -> Floats:
        return np.exp(-0.5 * (np.asarray(angle) / self._sigma(frequency)) ** 2)

    def uv_beam(self, radius: Floats, frequency: float) -> Floats:
        sigma = self._sigma(frequency)
        return 2 * np.pi * sigma**2 * np.exp(-2 * (np.pi * sigma * np.asarray(radius)) ** 2)

    def uv_radius(self, frequency: float) -> float:
        return float(np.sqrt(-np.log(NEGLIGIBLE) / 2) / (np.pi * self._sigma(frequency)))


@frozen(kw_only=True)
class EllipticalDish(Dish):
    """A Gaussian power pattern that is not round, whose widths scale with wavelength."""

    example = {"beam_fwhm": ["24 arcmin", "18 arcmin"], "position_angle": "30 deg", "frequency": "95 GHz"}

    beam_fwhm: Quantity = quantity(
        u.rad,
        positive=True,
        within=WIDTHS,
        shape=(2,),
        doc="The FWHM of the power pattern along its major and its minor axis.",
    )
    position_angle: Quantity = quantity(
        u.rad, default="0 deg", doc="That of the major axis, from north through east, with the platform at 0°."
    )
    frequency: Quantity = quantity(
        u.Hz, positive=True, within=FREQUENCIES, doc="The frequency at which beam_fwhm holds."
    )

    def __attrs_post_init__(self) -> None:
        if self.beam_fwhm[0] < self.beam_fwhm[1]:
            raise InputError(f"is {shown(self.beam_fwhm)}. Put the major axis first.", "beam_fwhm")

    def beam_2d(self, east: Floats, north: Floats, frequency: float) -> Floats:
        (along, across), (major, minor) = self._on_axes(east, north), self._sigmas(frequency)
        return np.exp(-0.5 * ((along / major) ** 2 + (across / minor) ** 2))

    def uv_beam_2d(self, u: Floats, v: Floats, frequency: float) -> Floats:
        (along, across), (major, minor) = self._on_axes(u, v), self._sigmas(frequency)
        return 2 * np.pi * major * minor * np.exp(-2 * np.pi**2 * ((along * major) ** 2 + (across * minor) ** 2))

    def uv_radius(self, frequency: float) -> float:
        return float(np.sqrt(-np.log(NEGLIGIBLE) / 2) / (np.pi * self._sigmas(frequency)[1]))

    def fwhm(self, frequency: float) -> float:
        """The geometric mean of the two widths, in radians at `frequency` in Hz."""
        return float(np.sqrt(self._sigmas(frequency).prod()) * _FWHM_PER_SIGMA)

    def _sigmas(self, frequency: float) -> Floats:
        return self.beam_fwhm.to_value(u.rad) * self.frequency.to_value(u.Hz) / frequency / _FWHM_PER_SIGMA

    def _on_axes(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        angle = self.position_angle.to_value(u.rad)
        return east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(angle)


@frozen(kw_only=True)
class TaperedDish(Dish):
    """An aperture with Gaussian illumination and a blocked centre."""

    example = {"blockage": "8 cm"}

    edge_taper: float = number(minimum=0, maximum=60, default=10.0, doc="dB by which the power falls to the rim.")
    blockage: Quantity = quantity(u.m, minimum=0, default="0 m", doc="The diameter of the blocked centre.")

    def __attrs_post_init__(self) -> None:
        if self.blockage > 0.9 * self.diameter:
            raise InputError(f"is {shown(self.blockage)}. It must be at most 0.9 of the diameter.", "blockage")

    def beam(self, angle: Floats, frequency: float) -> Floats:
        scaled = np.asarray(angle) * self.wavelengths(frequency)
        radius, weight = panels(np.linspace(self._inner, 0.5, 3 + int(np.max(scaled, initial=0) / 3)), 16)
        field = self._illumination(radius**2) * weight
        return (hankel(field, radius, scaled) / (2 * np.pi * radius @ field)) ** 2

    def uv_beam(self, radius: Floats, frequency: float) -> Floats:
        size = self.wavelengths(frequency)
        return np.interp(np.asarray(radius) / size, *self._autocorrelation, right=0) / size**2

    def uv_radius(self, frequency: float) -> float:
        return self.wavelengths(frequency)

    @property
    def _inner(self) -> float:
        """The blockage's radius. Lengths on the aperture are in diameters."""
        return float((self.blockage / self.diameter).to_value(u.one)) / 2

    def _illumination(self, radius_squared: Floats) -> Floats:
        return 10 ** (-self.edge_taper / 20 * 4 * radius_squared)

    @cached_property
    def _autocorrelation(self) -> tuple[Floats, Floats]:
        """Integrated over the overlap itself: a transform of the beam would blunt the cusp at zero."""
        shift = np.linspace(1e-9, 1, 2001)[:, None]
        inner, outer = self._inner, 0.5
        kinks = [inner + 0 * shift, outer + 0 * shift, abs(shift - inner), shift + inner, abs(shift - outer)]
        edges = np.sort(np.clip(np.hstack(kinks), inner, outer))
        # The overlap angle has a square-root end at each kink, which this change of variable smooths.
        turn, turn_weight = gauss(0, np.pi, 16)
        width = np.diff(edges)[..., None]
        radius = (edges[:, :-1, None] + width * (1 - np.cos(turn)) / 2).reshape(len(shift), -1)
        weight = (width * np.sin(turn) / 2 * turn_weight).reshape(len(shift), -1)
        # A point at (radius, angle) on one aperture is √(square − cross · cos angle) from the other's centre.
        square, cross = radius**2 + shift**2, np.maximum(2 * radius * shift, 1e-300)
        # It is on the other aperture between the angle where it leaves the blockage and that where it meets the rim.
        first, last = (np.arccos(np.clip((square - rim**2) / cross, -1, 1)) for rim in (inner, outer))
        angle, angle_weight = gauss(first, last, 16)
        ring = 2 * (self._illumination(square[..., None] - cross[..., None] * np.cos(angle)) * angle_weight).sum(-1)
        overlap = (ring * self._illumination(radius**2) * radius * weight).sum(-1)
        radius, weight = gauss(inner, outer, 32)
        field_on_axis = 2 * np.pi * (self._illumination(radius**2) * radius) @ weight
        return shift[:, 0], overlap / field_on_axis**2


@frozen(kw_only=True)
class TabulatedDish(Dish):
    """A measured radial power pattern, limited to the uv radius D/λ. Its angles scale with wavelength."""

    example = {"frequency": "95 GHz", "unit": "arcmin", "profile": [[x, 0.5 ** (x / 13) ** 2] for x in range(0, 60, 2)]}
    example |= {"efficiency": 0.5}

    frequency: Quantity = quantity(
        u.Hz, positive=True, within=FREQUENCIES, doc="The frequency at which the profile was measured."
    )
    profile: tuple[tuple[float, float], ...] | None = number(
        shape=(None, 2), default=None, group="table", doc="Pairs of angle and power, from the axis outwards."
    )
    file: Path | None = path(default=None, group="table", doc="A text table with those two columns.")
    unit: UnitBase | None = unit_name(u.rad, default=None, doc="The unit of the angles, if the file does not say.")
    scale: str | None = choice(
        "power", "amplitude", "dB", default=None, doc="What the values are. Default: what the file says, or power."
    )
    columns: tuple[str, ...] | None = column_names(doc="The file's columns, if it does not name them.")

    def __attrs_post_init__(self) -> None:
        hertz = float(self.frequency.to_value(u.Hz))
        report_cut(self._limited.cut, hertz)
        angle = np.linspace(0, 10 / self._limited.radius, 1001)
        gain = self._limited.beam(angle)
        report_peak(float(gain.max()), float(angle[gain.argmax()]), hertz)

    def beam(self, angle: Floats, frequency: float) -> Floats:
        return self._limited.beam(np.abs(angle) * self._ratio(frequency))

    def uv_beam(self, radius: Floats, frequency: float) -> Floats:
        ratio = self._ratio(frequency)
        return self._limited.uv_beam(np.asarray(radius) / ratio) / ratio**2

    def uv_radius(self, frequency: float) -> float:
        return self._limited.radius * self._ratio(frequency)

    def _ratio(self, frequency: float) -> float:
        return frequency / float(self.frequency.to_value(u.Hz))

    @cached_property
    def _limited(self) -> LimitedProfile:
        return LimitedProfile(self._spline(), self.wavelengths(float(self.frequency.to_value(u.Hz))))

    def _spline(self) -> Any:
        """The table as it was given, against radians."""
        from scipy.interpolate import CubicSpline

        given = one_of_group(self, "table") or ""
        angle, power = self._angles_and_power()
        if len(angle) < 5 or angle[0] != 0 or (np.diff(angle) <= 0).any():
            raise InputError("needs five or more angles that start at 0 and rise: one side of the beam only.", given)
        if power[0] <= 0 or power.min() < 0 or not np.isfinite(power).all():
            raise InputError(
                "needs linear power (not dB): finite, positive on the axis and nowhere negative. "
                'For other values add the key scale = "dB" or "amplitude".',
                given,
            )
        power = power / power[0]
        if power[-1] > 0.01:
            raise InputError(f"ends at {power[-1]:.2g} of the peak. Extend it until the power is below 0.01.", given)
        # A step at the end would ring through the uv-plane, so the last value fades over one beam width.
        fade = np.linspace(0, 1, 17)[1:]
        angle = np.append(angle, angle[-1] + 2 * angle[np.argmax(power < 0.5)] * fade)
        power = np.append(power, power[-1] * (1 + np.cos(np.pi * fade)) / 2)
        return CubicSpline(angle, power, bc_type="clamped")

    def _angles_and_power(self) -> tuple[Floats, Floats]:
        """In radians, and linear."""
        if self.file:
            hertz = float(self.frequency.to_value(u.Hz))
            return read_beam(self.file, frequency=hertz, unit=self.unit, scale=self.scale, columns=self.columns)
        if self.unit is None:
            raise InputError('is missing. Give the unit of the angles, such as "arcmin".', "unit")
        if self.columns is not None:
            raise InputError("describes a file, and none is named. Remove it.", "columns")
        angle, values = np.array(self.profile).T
        return angle * self.unit.to(u.rad), to_power(values, self.scale or "power")
