"""A dish, an array and a correlator."""

import astropy.units as u
import numpy as np
from astropy.constants import h
from astropy.units import Quantity
from attrs import field, frozen
from attrs.validators import ge
from scipy.special import jv

from instrusim import Array, Correlator, Dish, number, quantity


@frozen
class ParabolicDish(Dish):
    """An aperture whose field falls as 1 − r² to zero at the rim."""

    def beam(self, angle: np.ndarray, frequency: float) -> np.ndarray:
        x = np.maximum(np.pi * self.wavelengths(frequency) * angle, 1e-6)
        return (8 * jv(2, x) / x**2) ** 2


@frozen
class Ring(Array):
    """Dishes spaced evenly on a circle."""

    count: int = field(validator=ge(2))
    radius: Quantity = quantity(u.m, positive=True)

    @property
    def positions(self) -> Quantity:
        angle = np.linspace(0, 2 * np.pi, self.count, endpoint=False)
        return self.radius * np.column_stack([np.sin(angle), np.cos(angle)])


@frozen(kw_only=True)
class QuantumLimited(Correlator):
    """Two polarizations, with a system temperature that is a multiple of hν/k."""

    photons: float = number(positive=True, default=10.0, doc="That multiple.")

    def sensitivity(self, dish: Dish, ell: np.ndarray) -> Quantity:
        area = dish.efficiency * np.pi * dish.diameter**2 / 4
        return (self.photons * h * self.frequencies / area / np.sqrt(self.channel_width))[:, None]
