"""The beam of a baseline whose two dishes are not quite as planned."""

import math
from typing import NamedTuple

import numpy as np
from attrs import frozen

from instrusim.base.types import Floats, FloatsOrComplexes
from instrusim.hardware.dish import Dish, beam_tail_angle, per_dish
from instrusim.hardware.transforms import PlaneTransform, faded, table_bytes

# Only the change to the beam is transformed numerically. It is small, so that a coarse table will do.
_LEFT_OUT, _NODES_IN_RADIUS = 1e-4, 80
# What a deformed beam keeps at each frequency.
BYTES_PER_BEAM = table_bytes(_NODES_IN_RADIUS)


class Deformation(NamedTuple):
    """A voltage pattern's stretch, a 2 × 2 matrix on east and north given row by row, and then its new centre."""

    stretch: tuple[float, ...]
    centre: tuple[float, ...]

    def undone(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        """Where the planned pattern has the value that the deformed one has in these directions."""
        (a, b), (c, d) = np.linalg.inv(np.reshape(self.stretch, (2, 2)))
        east, north = east - self.centre[0], north - self.centre[1]
        return a * east + b * north, c * east + d * north

    @property
    def widths(self) -> Floats:
        """The factors on the beam's width along the two axes of the stretch."""
        return np.linalg.svd(np.reshape(self.stretch, (2, 2)), compute_uv=False)


@frozen(kw_only=True, eq=False)
class DeformedPair(Dish):
    """The product of the deformed voltage patterns of two `dishes`, whose beam would otherwise be the `planned` one."""

    planned: Dish
    dishes: tuple[Dish, Dish]
    deformations: tuple[Deformation, Deformation]

    def beam_2d(self, east: Floats, north: Floats, frequency: float) -> Floats:
        return self.planned.beam_2d(east, north, frequency) + self.change(east, north, frequency)

    def uv_beam_2d(self, u: Floats, v: Floats, frequency: float) -> FloatsOrComplexes:
        return self.planned.uv_beam_2d(u, v, frequency) + _transformed_change(self, frequency)(u, v)

    def uv_radius(self, frequency: float) -> float:
        return self.planned.uv_radius(frequency) / float(min(each.widths.min() for each in self.deformations))

    def fwhm(self, frequency: float) -> float:
        """The planned width in radians, which is all that the scales of the simulation need."""
        return _planned_fwhm(self.planned, frequency)

    def change(self, east: Floats, north: Floats, frequency: float) -> Floats:
        """The power pattern less the planned one, at direction cosines and a frequency in Hz."""
        deformed, planned = np.ones(np.shape(east)), np.ones(np.shape(east))
        for dish, deformation in zip(self.dishes, self.deformations, strict=True):
            deformed *= dish.voltage_pattern(*deformation.undone(east, north), frequency)
            planned *= dish.voltage_pattern(east, north, frequency)
        return deformed - planned


@beam_tail_angle.register
def _deformed_tail_angle(pair: DeformedPair, frequency: float, share: float) -> float:
    planned = beam_tail_angle(pair.planned, frequency, share)
    return float(max(planned * each.widths.max() + math.hypot(*each.centre) for each in pair.deformations))


_planned_fwhm = per_dish(lambda dish, frequency: dish.fwhm(frequency))


@per_dish
def _transformed_change(pair: Dish, frequency: float) -> PlaneTransform:
    assert isinstance(pair, DeformedPair)
    widest = 2 * beam_tail_angle(pair, frequency, _LEFT_OUT)
    radius = pair.uv_radius(frequency)

    def change(east: Floats, north: Floats) -> Floats:
        return pair.change(east, north, frequency) * faded(np.hypot(east, north), widest)

    return PlaneTransform(change, widest, radius, 1.5 * radius, _NODES_IN_RADIUS)
