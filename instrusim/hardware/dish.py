"""The base class of dishes."""

from collections.abc import Callable
from functools import lru_cache, singledispatch
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, FloatsOrComplexes
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.plugins import Plugin
from instrusim.declarations.ranges import LENGTHS
from instrusim.hardware.overrides import drop_closed_forms
from instrusim.hardware.transforms import PlaneTransform, faded, hankel, tail_angle
from instrusim.numerics.quadrature import panels

NEGLIGIBLE = 1e-6
# In units of D/λ and λ/D. A real aperture reaches 1 in uv; a beam that is only described may reach further.
_WIDEST_UV = 4.0
_WIDEST_ANGLE = 400.0
# A beam that is not round is transformed out to this many λ/D, or to where this share of its rms is left.
_WIDEST_ANGLE_2D, _LEFT_OUT = 48.0, 3e-5
_AZIMUTHS = np.arange(24) * (2 * np.pi / 24)
# A minimum of the power pattern is a null, where the voltage changes sign, if it is this far below the next lobe.
_NULL, _NARROWINGS = 1e-8, 5

T = TypeVar("T")


@frozen(kw_only=True)
class Dish(Plugin):
    """An antenna and its power pattern.

    A subclass with a round beam defines `beam` or `uv_beam`, and gets the other as its Hankel transform. Any other
    defines `beam_2d`; `beam` and `uv_beam` are then the means around the axis. All take plain arrays and one frequency
    in Hz, because they run in inner loops.
    """

    entry_point_group = "instrusim.dishes"
    example = {"diameter": "0.6 m"}

    diameter: Quantity = quantity(u.m, positive=True, within=LENGTHS, doc="The physical diameter.")
    efficiency: float = number(
        positive=True,
        minimum=1e-12,
        maximum=1,
        default=0.8,
        doc="The aperture efficiency η_a: the effective area over πD²/4. It sets the noise, not the beam. "
        "A wide beam needs a low one, since A_eff Ω ≤ λ².",
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_closed_forms(cls, Dish)

    def beam(self, angle: Floats, frequency: float) -> Floats:
        """The power pattern A, or primary beam, with A(0) = 1.

        Parameters
        ----------
        angle
            From the axis, in radians. Any shape.
        frequency
            In Hz.

        Returns
        -------
        Floats
            A, which has no unit, with the shape of `angle`.
        """
        if not self.is_round:
            return _around_axis(self, angle, frequency).mean(axis=-1)
        self._require("uv_beam")
        widest = self.uv_radius(frequency)
        count = 16 + int(2 * widest * np.max(angle, initial=0))
        radius, weight = panels(np.linspace(0, widest, count + 1), 8)
        return hankel(self.uv_beam(radius, frequency) * weight, radius, angle)

    def uv_beam(self, radius: Floats, frequency: float) -> Floats:
        """The Fourier transform of the power pattern, Ã(u) = ∫ d²x A(x) exp(2πi u·x).

        Its integral over the uv-plane is A(0) = 1.

        Parameters
        ----------
        radius
            Distance from the baseline's own place in the uv-plane, in wavelengths. Any shape.
        frequency
            In Hz.

        Returns
        -------
        Floats
            Ã in steradians, with the shape of `radius`.
        """
        if not self.is_round:
            east, north = (np.multiply.outer(radius, each(_AZIMUTHS)) for each in (np.sin, np.cos))
            return self.uv_beam_2d(east, north, frequency).real.mean(axis=-1)
        self._require("beam")
        return np.interp(radius, *_transformed_beam(self, frequency), right=0)

    @property
    def is_round(self) -> bool:
        """Whether the beam depends on the angle from the axis alone. It does unless `beam_2d` is defined."""
        return type(self).beam_2d is Dish.beam_2d

    def beam_2d(self, east: Floats, north: Floats, frequency: float) -> Floats:
        """The power pattern A in any direction, with A = 1 on the axis. It is fixed to the platform, and turns with it.

        Parameters
        ----------
        east, north
            Direction cosines from the axis, with the platform at 0°. They have one shape.
        frequency
            In Hz.

        Returns
        -------
        Floats
            A, which has no unit, with the shape of `east`.
        """
        return self.beam(np.hypot(east, north), frequency)

    def uv_beam_2d(self, u: Floats, v: Floats, frequency: float) -> FloatsOrComplexes:
        """The Fourier transform of `beam_2d`, which is found numerically unless a subclass has its closed form.

        Parameters
        ----------
        u, v
            East and north of the baseline's own place in the uv-plane, in wavelengths. They have one shape.
        frequency
            In Hz.

        Returns
        -------
        FloatsOrComplexes
            Ã in steradians, with the shape of `u`. It is complex if the beam is lopsided.
        """
        if self.is_round:
            return self.uv_beam(np.hypot(u, v), frequency)
        return _transformed_beam_2d(self, frequency)(u, v)

    def voltage_pattern(self, east: Floats, north: Floats, frequency: float) -> Floats:
        """The signed root of the power pattern, of which a baseline between unlike dishes sees the product of two.

        By default a round beam's root changes sign at each null, and any other stays positive.

        Parameters
        ----------
        east, north
            Direction cosines from the axis, with the platform at 0°. They have one shape.
        frequency
            In Hz.

        Returns
        -------
        Floats
            The voltage, which is 1 on the axis, with the shape of `east`.
        """
        root = np.sqrt(np.maximum(self.beam_2d(east, north, frequency), 0))
        if not self.is_round:
            return root
        return np.where(np.searchsorted(_nulls(self, frequency), np.hypot(east, north)) % 2, -root, root)

    def uv_radius(self, frequency: float) -> float:
        """The radius in wavelengths beyond which Ã is negligible (1e-6 of its peak), and is taken as zero.

        Parameters
        ----------
        frequency
            In Hz.
        """
        return (_measured_uv_radius if self.is_round else _measured_uv_radius_2d)(self, frequency)

    def wavelengths(self, frequency: float) -> float:
        """D/λ, the diameter in wavelengths.

        Parameters
        ----------
        frequency
            In Hz.
        """
        return float(self.diameter.to_value(u.m)) * frequency / SPEED_OF_LIGHT

    def fwhm(self, frequency: float) -> float:
        """The full width of the power pattern at half its maximum, in radians.

        Parameters
        ----------
        frequency
            In Hz.
        """
        angle = np.linspace(0, 8 / self.wavelengths(frequency), 4001)
        return 2 * _half_point(angle, self.beam(angle, frequency))

    def uv_fwhm(self, frequency: float) -> float:
        """The full width of Ã at half its maximum, in wavelengths.

        For a Gaussian beam it is 4 ln 2/(π θ_fwhm). Half of it is the largest uv-cell that samples Ã.

        Parameters
        ----------
        frequency
            In Hz.
        """
        radius = np.linspace(0, self.uv_radius(frequency), 2001)
        return 2 * _half_point(radius, self.uv_beam(radius, frequency))

    def _measured_frequencies(self) -> list[float]:
        """Those in Hz at which the beam may stop changing smoothly, because it is interpolated between them."""
        return []

    def _require(self, method: str) -> None:
        if getattr(type(self), method) is getattr(Dish, method):
            raise InputError(f"the dish {type(self).__name__} has no beam. Define beam() or uv_beam() in it.")


@singledispatch
def beam_tail_angle(dish: Dish, frequency: float, share: float) -> float:
    """The angle in radians beyond which the beam sees only this fraction of a white sky's rms."""
    return tail_angle(*_mean_square(dish, frequency), share)


class _Same:
    """A cache key for one dish: a subclass may be unhashable, or hold state that attrs does not compare."""

    def __init__(self, dish: Dish) -> None:
        self.dish = dish

    def __hash__(self) -> int:
        return id(self.dish)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.dish is self.dish


def per_dish(function: Callable[[Dish, float], T]) -> Callable[[Dish, float], T]:
    """Keep what a function gives for each dish and frequency."""
    kept = lru_cache(maxsize=1024)(lambda same, frequency: function(same.dish, frequency))
    return lambda dish, frequency: kept(_Same(dish), float(frequency))


def _around_axis(dish: Dish, angle: Floats, frequency: float) -> Floats:
    east, north = np.multiply.outer(angle, np.sin(_AZIMUTHS)), np.multiply.outer(angle, np.cos(_AZIMUTHS))
    return dish.beam_2d(east, north, frequency)


@per_dish
def _mean_square(dish: Dish, frequency: float) -> tuple[Floats, Floats]:
    scale = max(1 / dish.wavelengths(frequency), dish.fwhm(frequency))
    angle = np.linspace(0, min(_WIDEST_ANGLE_2D * scale, 1), 1501)
    if dish.is_round:
        return angle, dish.beam(angle, frequency) ** 2
    return angle, (_around_axis(dish, angle, frequency) ** 2).mean(axis=-1)


@per_dish
def _nulls(dish: Dish, frequency: float) -> Floats:
    from scipy.ndimage import maximum_filter1d

    steps_in_lobe = 100
    angle = np.arange(0, 100, 1 / steps_in_lobe) / dish.wavelengths(frequency)
    power = dish.beam(angle, frequency)
    before, here, after = power[:-2], power[1:-1], power[2:]
    # The lobe beyond a null is the lower of its two neighbours.
    next_lobe = maximum_filter1d(power, steps_in_lobe, origin=-(steps_in_lobe // 2))[1:-1]
    low, high = (angle[:-2][(here < before) & (here <= after)] + step * angle[1] for step in (0, 2))
    next_lobe = next_lobe[(here < before) & (here <= after)]
    # Each minimum is narrowed down, since a voltage can dip almost to zero and yet keep its sign.
    for _ in range(_NARROWINGS if len(low) else 0):
        trials = np.linspace(low, high, 11)
        power = dish.beam(trials.ravel(), frequency).reshape(trials.shape)
        best = trials[power.argmin(axis=0), np.arange(len(low))]
        low, high = best - (high - low) / 10, best + (high - low) / 10
    return ((low + high) / 2)[dish.beam((low + high) / 2, frequency) < _NULL * next_lobe] if len(low) else low


def _plane_transform(dish: Dish, frequency: float, radius: float) -> PlaneTransform:
    covered = beam_tail_angle(dish, frequency, _LEFT_OUT)
    widest = min(2 * covered, _WIDEST_ANGLE_2D * max(1 / dish.wavelengths(frequency), dish.fwhm(frequency)))

    def pattern(east: Floats, north: Floats) -> Floats:
        return dish.beam_2d(east, north, frequency) * faded(np.hypot(east, north), widest)

    return PlaneTransform(pattern, widest, radius, max(radius, _WIDEST_UV * dish.wavelengths(frequency)))


@per_dish
def _transformed_beam_2d(dish: Dish, frequency: float) -> PlaneTransform:
    return _plane_transform(dish, frequency, dish.uv_radius(frequency))


@per_dish
def _measured_uv_radius_2d(dish: Dish, frequency: float) -> float:
    return _plane_transform(dish, frequency, _WIDEST_UV * dish.wavelengths(frequency)).radius_holding(_LEFT_OUT)


@per_dish
def _transformed_beam(dish: Dish, frequency: float) -> tuple[Floats, Floats]:
    from scipy.interpolate import CubicSpline

    size = dish.wavelengths(frequency)
    angle, weight = panels(np.arange(0, _WIDEST_ANGLE, 0.25) / size, 10)
    power = dish.beam(angle, frequency)
    used = slice(np.flatnonzero(np.abs(power) > 1e-14).max() + 1)
    fade = faded(angle * size, _WIDEST_ANGLE)
    radius = size * np.concatenate([np.linspace(0, 0.05, 40, endpoint=False), np.linspace(0.05, _WIDEST_UV, 800)])
    values = hankel((power * weight * fade)[used], angle[used], radius)
    fine = np.linspace(0, radius[-1], 16001)
    return fine, CubicSpline(radius, values)(fine)


@per_dish
def _measured_uv_radius(dish: Dish, frequency: float) -> float:
    radius = np.linspace(0, _WIDEST_UV * dish.wavelengths(frequency), 4001)
    values = np.abs(dish.uv_beam(radius, frequency))
    if (left := values[-200:].max() / values.max()) > 100 * NEGLIGIBLE:
        warn(
            f"The dish's uv-beam is still {left:.1g} of its peak at {_WIDEST_UV:g} D/λ, where it is cut off. "
            "Its beam is too narrow for its diameter, or not smooth."
        )
    last = np.flatnonzero(values > NEGLIGIBLE * values.max()).max()
    return float(radius[min(last + 1, len(radius) - 1)])


def _half_point(x: Floats, values: Floats) -> float:
    below = np.flatnonzero(values < values[0] / 2)
    if not len(below):
        return float(x[-1])
    around = [below[0], below[0] - 1]
    return float(np.interp(values[0] / 2, values[around], x[around]))
