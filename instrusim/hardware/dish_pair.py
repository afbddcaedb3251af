"""The beam of a baseline between two unlike dishes."""

from functools import cached_property

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import field, frozen

from instrusim.base.types import Floats
from instrusim.declarations.config import table
from instrusim.hardware.dish import Dish
from instrusim.hardware.dishes import AiryDish

_TWO_SIZES = {"first": {"type": "airy", "diameter": "0.6 m"}, "second": {"type": "airy", "diameter": "1.2 m"}}


@frozen(kw_only=True)
class DishPair(Dish):
    """The product of two dishes' signed voltage patterns. An array with several kinds of dish makes these itself.

    Its diameter and efficiency are the geometric means of the two, which gives the radiometer equation its area.
    """

    example = _TWO_SIZES

    first: Dish = table(Dish, doc="One dish.")
    second: Dish = table(Dish, doc="The other.")
    diameter: Quantity = field(init=False, eq=False)
    efficiency: float = field(init=False, eq=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "diameter", np.sqrt(self.first.diameter * self.second.diameter).to(u.m))
        object.__setattr__(self, "efficiency", float(np.sqrt(self.first.efficiency * self.second.efficiency)))

    @cached_property
    def is_round(self) -> bool:
        """Whether both dishes' beams are round."""
        return self.first.is_round and self.second.is_round

    def beam(self, angle: Floats, frequency: float) -> Floats:
        """The pair's power pattern at `angle` radians from the axis and `frequency` in Hz. It can be negative."""
        if not self.is_round:
            return Dish.beam(self, angle, frequency)
        return self.beam_2d(np.asarray(angle, float), np.zeros(np.shape(angle)), frequency)

    def beam_2d(self, east: Floats, north: Floats, frequency: float) -> Floats:
        """The same at the direction cosines `east` and `north`, at `frequency` in Hz."""
        return self.first.voltage_pattern(east, north, frequency) * self.second.voltage_pattern(east, north, frequency)

    def uv_beam(self, radius: Floats, frequency: float) -> Floats:
        """Ã in steradians, at `radius` wavelengths and `frequency` in Hz: the convolution of the two apertures."""
        if not (type(self.first) is type(self.second) is AiryDish):
            return Dish.uv_beam(self, radius, frequency)
        first, second = (dish.wavelengths(frequency) / 2 for dish in (self.first, self.second))
        return _overlap_of_discs(np.asarray(radius, float), first, second) / (np.pi * first * second) ** 2

    def uv_radius(self, frequency: float) -> float:
        """The sum of the two apertures' radii, in wavelengths at `frequency` in Hz."""
        radii = np.array([dish.uv_radius(frequency) for dish in (self.first, self.second)])
        # An aperture with a rim has half the radius of its Ã. Gaussian ones add in quadrature.
        has_rim = radii <= 1.001 * np.array([dish.wavelengths(frequency) for dish in (self.first, self.second)])
        return float(radii[has_rim].sum() / 2 + np.sqrt((radii[~has_rim] ** 2).sum() / 2))


def _overlap_of_discs(apart: Floats, first: float, second: float) -> Floats:
    """The area that discs of these radii share: the two segments that their common chord cuts off."""
    apart = np.maximum(apart, 1e-9 * first)
    area = np.zeros(apart.shape)
    for own, other in ((first, second), (second, first)):
        cosine = np.clip((apart**2 + own**2 - other**2) / (2 * apart * own), -1, 1)
        area += own**2 * (np.arccos(cosine) - cosine * np.sqrt(1 - cosine**2))
    return area
