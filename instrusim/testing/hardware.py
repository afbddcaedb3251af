"""Checks of dishes, arrays and instruments."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve

from instrusim.base.types import Floats
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.members import is_users
from instrusim.hardware.array import Array, is_on_ground
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.dish import Dish, hankel
from instrusim.hardware.dish_pair import DishPair
from instrusim.hardware.instrument import Instrument, depends_on_hour_angle
from instrusim.numerics.geometry import length
from instrusim.numerics.quadrature import panels
from instrusim.testing.correlators import ON_ANTENNAS, Antennas
from instrusim.testing.trials import Scan, demand, trial

_FREQUENCIES = (30e9, 95e9)
_TOLERANCE = 2e-3
# A measured beam whose transform is cut at D/λ dips below zero by about a tenth of the share that is cut.
_DEEPEST_RINGING = 1e-2
_AZIMUTHS = np.arange(128) * (2 * np.pi / 128)


def _uv_rule(dish: Dish, hertz: float) -> tuple[Floats, Floats]:
    radius, weight = panels(np.linspace(0, dish.uv_radius(hertz), 101), 8)
    return radius, dish.uv_beam(radius, hertz) * weight


def _around(radius: Floats, azimuths: Floats = _AZIMUTHS) -> tuple[Floats, Floats]:
    """East and north of points on circles, each (radii, azimuths)."""
    return np.outer(radius, np.sin(azimuths)), np.outer(radius, np.cos(azimuths))


def beam_is_one_on_the_axis_and_a_power_pattern(dish: Dish) -> None:
    for hertz in _FREQUENCIES:
        angle = np.linspace(0, 5 / dish.wavelengths(hertz), 60)
        if dish.is_round:
            name, shape, values = "beam()", (6, 10), np.asarray(dish.beam(angle.reshape(6, 10), hertz))
        else:
            name, shape, values = "beam_2d()", (60, len(_AZIMUTHS)), np.asarray(dish.beam_2d(*_around(angle), hertz))
        demand(values.shape == shape, f"{name} gave the shape {values.shape} for angles of the shape {shape}.")
        demand(np.isfinite(values).all(), f"{name} is not finite everywhere. Look at the angle 0.")
        demand(abs(values[0, 0] - 1) < _TOLERANCE, f"{name} is {values[0, 0]:.4g} on the axis. Normalize it to 1.")
        # Two unlike dishes' sidelobes can have opposite signs.
        demand(
            values.min() > -_DEEPEST_RINGING or isinstance(dish, DishPair),
            f"{name} falls to {values.min():.3g}. Give the power pattern, not the field's.",
        )


def uv_beam_integrates_to_one(dish: Dish) -> None:
    for hertz in _FREQUENCIES:
        radius, weighted = _uv_rule(dish, hertz)
        total = 2 * np.pi * radius @ weighted
        demand(
            abs(total - 1) < _TOLERANCE,
            f"uv_beam() integrates to {total:.4g} within uv_radius() at {hertz / 1e9:g} GHz. It must be 1.",
        )


def uv_beam_ends_at_its_radius(dish: Dish) -> None:
    for hertz in _FREQUENCIES:
        radii = dish.uv_radius(hertz) * np.array([0, 1.01, 1.1, 1.3])
        values = np.abs(dish.uv_beam_2d(*_around(radii), hertz)).max(axis=1)
        demand(
            values[1:].max() < 1e-4 * values[0],
            f"uv_beam() is still {values[1:].max() / values[0]:.2g} of its peak beyond uv_radius().",
        )


def the_two_forms_of_the_beam_agree(dish: Dish) -> None:
    if is_users(type(dish).beam_2d) and not (is_users(type(dish).beam) or is_users(type(dish).uv_beam)):
        return  # The next check covers it, and `beam` may be the built-in one on which its `beam_2d` is built.
    for hertz in _FREQUENCIES:
        angle, (radius, weighted) = np.linspace(0, 5 / dish.wavelengths(hertz), 60), _uv_rule(dish, hertz)
        apart = np.abs(hankel(weighted, radius, angle) - dish.beam(angle, hertz))
        demand(
            apart.max() < _TOLERANCE,
            f"beam() and the transform of uv_beam() differ by {apart.max():.2g} at "
            f"{np.degrees(angle[apart.argmax()]) * 60:.1f}′. "
            "Define only one of them, and the other follows.",
        )


def the_two_forms_agree_in_every_direction(dish: Dish) -> None:
    """The means around the axis cannot show a transform that is mirrored or turned."""
    for hertz in () if dish.is_round else _FREQUENCIES:
        radius, weight = panels(np.linspace(0, dish.uv_radius(hertz), 31), 6)
        uv = _around(radius)
        weighted = dish.uv_beam_2d(*uv, hertz) * (radius * weight * _AZIMUTHS[1])[:, None]
        east, north = (each.ravel() for each in _around(dish.fwhm(hertz) * np.array([0.3, 0.6, 1]), np.arange(7) * 0.9))
        found = np.exp(-2j * np.pi * (np.outer(east, uv[0]) + np.outer(north, uv[1]))) @ weighted.ravel()
        apart = np.abs(found - dish.beam_2d(east, north, hertz))
        worst = np.degrees([east[apart.argmax()], north[apart.argmax()]]) * 60
        demand(
            apart.max() < _TOLERANCE,
            f"beam_2d() and the transform of uv_beam_2d() differ by {apart.max():.2g} at {worst[0]:.1f}′ east and "
            f"{worst[1]:.1f}′ north. Ã(u) = ∫ d²x A(x) exp(+2πi u·x). Define beam_2d() alone, and the other follows.",
        )


def voltage_is_a_root_of_the_beam(dish: Dish) -> None:
    if isinstance(dish, DishPair):
        for each in (dish.first, dish.second):
            voltage_is_a_root_of_the_beam(each)
        return
    for hertz in _FREQUENCIES:
        places = _around(np.linspace(0, 5 / dish.wavelengths(hertz), 30), np.arange(7) * 0.9)
        voltage = dish.voltage_pattern(*places, hertz)
        apart = np.abs(voltage**2 - dish.beam_2d(*places, hertz)).max()
        demand(
            apart < _TOLERANCE and voltage[0, 0] > 0,
            f"voltage_pattern() must be +1 on the axis, and its square the beam. They differ by {apart:.2g}.",
        )


def positions_are_lengths_east_and_north(array: Array) -> None:
    for places in array.configurations:
        demand(
            isinstance(places, Quantity) and places.unit.is_equivalent(u.m), "positions must be a Quantity of length."
        )
        demand(
            places.ndim == 2 and places.shape[1] == 2 and len(places) > 1,
            f"positions have the shape {places.shape}, and not (dishes, 2).",
        )
        demand(np.isfinite(places).all(), "A position is not finite.")
        demand(len(places) == len(array.configurations[0]), "The configurations have different numbers of dishes.")


def no_two_dishes_are_in_one_place(array: Array) -> None:
    for index in range(len(array.configurations)):
        apart = length(array.baselines(index).to_value(u.m))
        first, second = array.pairs[apart.argmin()] + 1
        demand(apart.min() > 1e-6 * apart.max(), f"Dishes {first} and {second} are in the same place.")


def positions_do_not_change(array: Array) -> None:
    demand(
        np.array_equal(array.baselines(), array.baselines()),
        "positions differ from call to call. Give any random draw a seed key.",
    )


def each_dish_has_one_height_and_one_kind(array: Array) -> None:
    count = len(array.configurations[0])
    heights = getattr(array, "heights", None) if is_on_ground(array) else added_value(array, "heights")
    if heights is not None:
        demand(is_on_ground(array), 'It has heights, but a platform is flat. Set mount = "ground".')
        demand(
            isinstance(heights, Quantity) and heights.unit.is_equivalent(u.m) and heights.shape == (count,),
            f"heights must be a Quantity of {count} lengths, one for each dish.",
        )
        demand(np.isfinite(heights).all(), "A height is not finite.")
    if (kinds := added_value(array, "dishes")) is not None:
        demand(len(kinds) == count, f"dishes names {len(kinds)} kinds, and there are {count} positions.")


def its_parts_conform(instrument: Instrument) -> None:
    array, beams = instrument.array, baselines_of(instrument).beams
    for dish in {id(each): each for each in (*baselines_of(instrument).each_dish, *beams)}.values():
        for test in CHECKS["dish"]:
            test(dish)
    for test in CHECKS["array"]:
        test(array)
    for index in range(len(array.configurations)):
        antennas = Antennas(beams, array.pairs, length(array.baselines(index).to_value(u.m)))
        for on_antennas in ON_ANTENNAS:
            on_antennas(instrument.correlator, antennas)


def it_gives_a_forecast(instrument: Instrument) -> None:
    correlator, strategy = instrument.correlator, Scan(steps=1, time_per_field="100 h")
    if baselines_of(instrument).columns == correlator.stokes:
        instrument = evolve(instrument, correlator=evolve(correlator, stokes=correlator.stokes[:1]))
    if depends_on_hour_angle(instrument) and instrument.site:
        # A short track near the zenith is above the horizon and clear of shadows at any site.
        overhead = [[0, instrument.site.latitude.to_value(u.deg)]] * u.deg
        strategy = evolve(strategy, sweep=0, centres=overhead, hour_angles=[0.1, 0.6] * u.deg)
    result = trial(instrument=instrument, strategy=strategy, pixelizer=None, bands={"u_width": 1e5}).forecast()
    demand((result.error > 0).all(), "Its forecast has no errors.")


CHECKS: dict[str, list[Callable[[Any], None]]] = {
    "dish": [
        beam_is_one_on_the_axis_and_a_power_pattern,
        uv_beam_integrates_to_one,
        uv_beam_ends_at_its_radius,
        the_two_forms_of_the_beam_agree,
        the_two_forms_agree_in_every_direction,
        voltage_is_a_root_of_the_beam,
    ],
    "array": [
        positions_are_lengths_east_and_north,
        no_two_dishes_are_in_one_place,
        positions_do_not_change,
        each_dish_has_one_height_and_one_kind,
    ],
    "instrument": [its_parts_conform, it_gives_a_forecast],
}
