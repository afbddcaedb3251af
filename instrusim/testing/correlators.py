"""Checks of correlators, on an instrument's own array or on one that is made to fit."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices
from instrusim.hardware.correlator import Correlator, check_dish_count, each_band, feeds_of
from instrusim.hardware.dish import Dish
from instrusim.hardware.dishes import AiryDish
from instrusim.hardware.products import Products
from instrusim.numerics.grouping import broadcasts
from instrusim.testing.trials import demand

_USUAL_DISHES, _MOST_DISHES = 7, 128
_ANGLES = np.radians([0.0, 17, 180, 197])


@frozen(eq=False)
class Antennas:
    """What a correlator is told: the distinct beams, and the dishes and the length in metres of each baseline."""

    beams: Sequence[Dish]
    pairs: Indices
    metres: Floats

    @classmethod
    def made_up(cls, dishes: int) -> "Antennas":
        pairs = np.column_stack(np.triu_indices(dishes, 1))
        return cls([AiryDish(diameter="0.6 m")], pairs, np.linspace(0.7, 2.2, len(pairs)))

    @classmethod
    def fitting(cls, correlator: Correlator) -> "Antennas":
        """A correlator with a value for each dish or baseline works on one size of array, which is found by trial."""
        for dishes in (_USUAL_DISHES, *range(_MOST_DISHES, 1, -1)):
            # The check itself reports the fault, if no size will do.
            with suppress(Exception):
                check_dish_count(correlator, dishes)
                sensitivity_is_a_positive_noise_density(correlator, antennas := cls.made_up(dishes))
                return antennas
        return cls.made_up(_USUAL_DISHES)

    @property
    def dishes(self) -> int:
        return int(self.pairs.max()) + 1


def _products(correlator: Correlator, pairs: Indices) -> Products:
    return Products(correlator, pairs, np.ones(len(pairs), bool))


def channels_lie_in_the_band(correlator: Correlator, antennas: Antennas | None = None) -> None:
    for one in each_band(correlator):
        centres = one.frequencies
        demand(centres.shape == (one.channels,), f"There are {centres.size} frequencies for {one.channels} channels.")
        demand(((centres >= one.band[0]) & (centres <= one.band[1])).all(), "A channel is outside the band.")


def sensitivity_is_a_positive_noise_density(correlator: Correlator, antennas: Antennas | None = None) -> None:
    antennas = antennas or Antennas.fitting(correlator)
    columns = len(_products(correlator, antennas.pairs).columns)
    for one in each_band(correlator):
        ell = 2 * np.pi * np.outer(antennas.metres, one.frequencies.to_value(u.Hz)) / SPEED_OF_LIGHT
        for dish in antennas.beams:
            noise, shape = one.pair_sensitivity(dish, ell, antennas.pairs), (*ell.shape, columns)
            demand(
                isinstance(noise, Quantity) and noise.unit.is_equivalent(u.Jy * u.s**0.5),
                f'sensitivity() is in "{getattr(noise, "unit", "no unit")}". It must be in Jy s^½: '
                "the noise times the root of the time.",
            )
            demand(
                broadcasts(noise.shape, shape),
                f"sensitivity() has the shape {noise.shape}, which does not broadcast to (baselines, channels, "
                f"stokes) = {shape}.",
            )
            demand((np.isfinite(noise) & (noise > 0)).all(), "sensitivity() must be finite and above zero.")


def products_are_those_of_two_feeds(correlator: Correlator, antennas: Antennas | None = None) -> None:
    pairs = (antennas or Antennas.fitting(correlator)).pairs
    products = _products(correlator, pairs)
    if not products.is_single:
        return
    weights = products.stokes_factors(_ANGLES)[:, :, 0, :3]
    demand(
        np.allclose(weights[:2], weights[2:]),
        "stokes_weights() changes when the feeds turn by 180°. Q and U turn by twice the angle.",
    )
    first, second = feeds_of(correlator, int(pairs.max()) + 1).products[0]
    if first != second:
        return  # The two dishes of a baseline use different feeds, so their order matters.
    demand(
        np.allclose(np.asarray(correlator.stokes_weights(pairs[:, ::-1], _ANGLES)), weights.conj()),
        "stokes_weights() of the dishes (j, i) must be the conjugate of that of (i, j), as LR is of RL.",
    )


def each_dish_has_a_temperature_or_none_has(correlator: Correlator, antennas: Antennas | None = None) -> None:
    dishes = (antennas or Antennas.fitting(correlator)).dishes
    if type(correlator).dish_temperatures is Correlator.dish_temperatures:
        return
    if (kelvin := correlator.dish_temperatures(dishes)) is not None:
        demand(
            not isinstance(kelvin, Quantity) and np.shape(kelvin) == (dishes,) and np.all(np.greater(kelvin, 0)),
            f"dish_temperatures() must give {dishes} plain, positive numbers in K, or None.",
        )


ON_ANTENNAS: list[Callable[[Correlator, Antennas], None]] = [
    channels_lie_in_the_band,
    sensitivity_is_a_positive_noise_density,
    products_are_those_of_two_feeds,
    each_dish_has_a_temperature_or_none_has,
]
CHECKS: dict[str, list[Callable[..., Any]]] = {"correlator": ON_ANTENNAS}
