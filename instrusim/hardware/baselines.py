"""What each pair of an instrument's dishes has: its beam, its noise and its polarization."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from instrusim.base.errors import InputError
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices, Mask
from instrusim.declarations.added_keys import added_value
from instrusim.hardware.atmosphere import Atmosphere
from instrusim.hardware.correlator import Correlator
from instrusim.hardware.dish import Dish
from instrusim.hardware.dish_pair import DishPair
from instrusim.hardware.products import Products
from instrusim.numerics.grouping import broadcasts

_NOISE_DENSITY = u.Jy * u.s**0.5


class Baselines:
    """The baselines in the order of `pairs`. `each_dish` has the dish at each position.

    Attributes
    ----------
    beams, beam
        The distinct beams, and which of them each baseline has.
    working
        Whether each baseline gives data.
    products, columns
        What the correlator records on each baseline, and the names along the last axis of the data.
    """

    def __init__(
        self, each_dish: Sequence[Dish], pairs: Indices, correlator: Correlator, atmosphere: Atmosphere | None
    ) -> None:
        self.each_dish, self.pairs, self.atmosphere, self._correlator = each_dish, pairs, atmosphere, correlator
        kinds = list({id(dish): dish for dish in each_dish}.values())
        self.diameters = np.array([dish.diameter.to_value(u.m) for dish in each_dish])
        number = {id(dish): place for place, dish in enumerate(kinds)}
        kind_pairs = np.sort(np.array([number[id(dish)] for dish in each_dish])[pairs], axis=1)
        present, self.beam = np.unique(kind_pairs @ [len(kinds), 1], return_inverse=True)
        self.beams = tuple(
            kinds[first] if first == second else DishPair(first=kinds[first], second=kinds[second])
            for first, second in zip(*np.divmod(present, len(kinds)), strict=True)
        )

        is_dead = np.isin(pairs, added_value(correlator, "dead_dishes") or ())
        self.working: Mask = ~(is_dead[:, 0] | is_dead[:, 1])
        for flagged in added_value(correlator, "flagged_baselines") or ():
            self.working &= (np.sort(pairs, axis=1) != sorted(flagged)).any(axis=1)

        self.products = Products(correlator, pairs, self.working)
        self.columns = self.products.columns

    def sensitivity(self, lengths: Floats) -> Floats:
        """The noise in Jy s^½ with no atmosphere, (baselines, channels, columns), at projected lengths in metres."""
        per_band = []
        for correlator in self._correlator._each_band():
            ell = 2 * np.pi * np.outer(lengths, correlator.frequencies.to_value(u.Hz) / SPEED_OF_LIGHT)
            noise = np.empty((*ell.shape, len(self.columns)))
            # A subclass may count on the array's own order of baselines, so it is asked about all of them each time.
            for number, dish in enumerate(self.beams):
                own = self.beam == number
                noise[own] = _checked(correlator.pair_sensitivity(dish, ell, self.pairs), noise.shape)[own]
            per_band.append(noise)
        return np.concatenate(per_band, axis=1)

    def weight_through_air(self, elevation: Floats) -> Floats:
        """The share of each baseline's weight 1/σ² that the atmosphere leaves, (..., baselines), at each elevation."""
        if self.atmosphere is None:
            return np.ones((*elevation.shape, len(self.pairs)))
        own = self._correlator.dish_temperatures(len(self.each_dish))
        if own is None:
            # In the limit of a receiver far warmer than the air, only the absorption counts.
            own = np.full(len(self.each_dish), 1e12)
        share = own / self.atmosphere.effective_temperature(own, elevation[..., None])
        return share[..., self.pairs[:, 0]] * share[..., self.pairs[:, 1]]


def _checked(noise: Quantity, shape: tuple[int, ...]) -> Floats:
    has_unit = isinstance(noise, Quantity) and noise.unit.is_equivalent(_NOISE_DENSITY)
    if not (has_unit and np.all(np.isfinite(noise) & (noise > 0))):
        raise InputError("must return a finite, positive Quantity in Jy s^½ from sensitivity().", "correlator")
    if not broadcasts(noise.shape, shape):
        raise InputError(
            f"returns the shape {noise.shape} from sensitivity(), which does not broadcast to (baselines, channels, "
            f"stokes) = {shape}.",
            "correlator",
        )
    return np.broadcast_to(noise.to_value(_NOISE_DENSITY), shape)
