"""The base class of dishes."""

from functools import lru_cache

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.plugins import Plugin
from instrusim.numerics.grouping import batches
from instrusim.numerics.quadrature import panels

NEGLIGIBLE = 1e-6
# In units of D/λ and λ/D. A real aperture reaches 1 in uv; a beam that is only described may reach further.
_WIDEST_UV = 4.0
_WIDEST_ANGLE = 400.0


@frozen(kw_only=True)
class Dish(Plugin):
    """A circular antenna and its power pattern.

    A subclass defines `beam` or `uv_beam`, and gets the other as its Hankel transform. Both take plain arrays
    and one frequency in Hz, because they run in inner loops.
    """

    entry_point_group = "instrusim.dishes"
    example = {"diameter": "0.6 m"}

    diameter: Quantity = quantity(u.m, positive=True, doc="The physical diameter.")
    efficiency: float = number(
        positive=True,
        maximum=1,
        default=0.8,
        doc="The aperture efficiency η_a: the effective area over πD²/4. It sets the noise, not the beam.",
    )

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
        self._require("beam")
        return np.interp(radius, *_transformed_beam(_Same(self), float(frequency)), right=0)

    def uv_radius(self, frequency: float) -> float:
        """The radius in wavelengths beyond which Ã is negligible (1e-6 of its peak), and is taken as zero.

        Parameters
        ----------
        frequency
            In Hz.
        """
        return _measured_uv_radius(_Same(self), float(frequency))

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

    def _require(self, method: str) -> None:
        if getattr(type(self), method) is getattr(Dish, method):
            raise InputError(f"the dish {type(self).__name__} has no beam. Define beam() or uv_beam() in it.")


def hankel(weighted: Floats, nodes: Floats, at: Floats) -> Floats:
    """The 2-D Fourier transform of a radial function, from its values times quadrature weights."""
    from scipy.special import j0

    flat = np.asarray(at, float).ravel()
    result = np.empty_like(flat)
    for part in batches(len(flat), 2e6 / len(nodes)):
        result[part] = j0(2 * np.pi * flat[part, None] * nodes) @ (2 * np.pi * nodes * weighted)
    return result.reshape(np.shape(at))


class _Same:
    """A cache key for one dish: a subclass may be unhashable, or hold state that attrs does not compare."""

    def __init__(self, dish: Dish) -> None:
        self.dish = dish

    def __hash__(self) -> int:
        return id(self.dish)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.dish is self.dish


@lru_cache(maxsize=256)
def _transformed_beam(same: _Same, frequency: float) -> tuple[Floats, Floats]:
    from scipy.interpolate import CubicSpline

    size = same.dish.wavelengths(frequency)
    angle, weight = panels(np.arange(0, _WIDEST_ANGLE, 0.25) / size, 10)
    power = same.dish.beam(angle, frequency)
    used = slice(np.flatnonzero(np.abs(power) > 1e-14).max() + 1)
    # Sidelobes that outlast the range are faded out, since a sharp cut would ring through the whole uv-plane.
    fade = np.sin(np.pi * np.minimum(1 - angle * size / _WIDEST_ANGLE, 0.5)) ** 2
    radius = size * np.concatenate([np.linspace(0, 0.05, 40, endpoint=False), np.linspace(0.05, _WIDEST_UV, 800)])
    values = hankel((power * weight * fade)[used], angle[used], radius)
    fine = np.linspace(0, radius[-1], 16001)
    return fine, CubicSpline(radius, values)(fine)


@lru_cache(maxsize=256)
def _measured_uv_radius(same: _Same, frequency: float) -> float:
    radius = np.linspace(0, _WIDEST_UV * same.dish.wavelengths(frequency), 4001)
    values = np.abs(same.dish.uv_beam(radius, frequency))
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
