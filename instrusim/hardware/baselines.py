"""What each pair of an instrument's dishes has: its beam, its noise and its polarization."""

import weakref
from collections.abc import Sequence
from typing import Protocol

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from instrusim.base.errors import InputError
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices, Mask
from instrusim.declarations.added_keys import added_value
from instrusim.hardware.array import Array
from instrusim.hardware.atmosphere import Atmosphere
from instrusim.hardware.correlator import Correlator, each_band
from instrusim.hardware.dish import Dish
from instrusim.hardware.dish_pair import DishPair
from instrusim.hardware.products import Products
from instrusim.hardware.site import Site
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
        for correlator in each_band(self._correlator):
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


class Hardware(Protocol):
    """The parts of an Instrument, for the modules that it calls on."""

    @property
    def dish(self) -> Dish: ...
    @property
    def array(self) -> Array: ...
    @property
    def correlator(self) -> Correlator: ...
    @property
    def site(self) -> Site | None: ...


# Keyed by the instrument's id, because an instrument holds arrays and so has no hash.
_KEPT: dict[int, Baselines] = {}


def baselines_of(instrument: Hardware) -> Baselines:
    """An instrument's baselines. They last as long as it does, so that their beams keep their cached tables."""
    if id(instrument) not in _KEPT:
        array = instrument.array
        if kinds := added_value(instrument, "dishes"):
            each_dish = [kinds[name] for name in array.dishes or ()]
        else:
            each_dish = [instrument.dish] * len(array.configurations[0])
        baselines = Baselines(each_dish, array.pairs, instrument.correlator, added_value(instrument, "atmosphere"))
        _KEPT.setdefault(id(instrument), baselines)
        weakref.finalize(instrument, _KEPT.pop, id(instrument), None)
    return _KEPT[id(instrument)]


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
