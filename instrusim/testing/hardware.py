"""Checks of dishes, arrays, correlators and instruments."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve

from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats
from instrusim.hardware.array import Array
from instrusim.hardware.correlator import Correlator
from instrusim.hardware.dish import Dish, hankel
from instrusim.hardware.dishes import AiryDish
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.geometry import length
from instrusim.numerics.quadrature import panels
from instrusim.testing.trials import Scan, demand, trial

_FREQUENCIES = (30e9, 95e9)
_TOLERANCE = 2e-3


def _uv_rule(dish: Dish, hertz: float) -> tuple[Floats, Floats]:
    radius, weight = panels(np.linspace(0, dish.uv_radius(hertz), 101), 8)
    return radius, dish.uv_beam(radius, hertz) * weight


def beam_is_one_on_the_axis_and_a_power_pattern(dish: Dish) -> None:
    for hertz in _FREQUENCIES:
        angle = np.linspace(0, 5 / dish.wavelengths(hertz), 60).reshape(6, 10)
        values = np.asarray(dish.beam(angle, hertz))
        demand(
            values.shape == angle.shape, f"beam() gave the shape {values.shape} for angles of the shape {angle.shape}."
        )
        demand(np.isfinite(values).all(), "beam() is not finite everywhere. Look at the angle 0.")
        demand(abs(values[0, 0] - 1) < _TOLERANCE, f"beam() is {values[0, 0]:.4g} on the axis. Normalize it to 1.")
        demand(
            values.min() > -_TOLERANCE, f"beam() falls to {values.min():.3g}. Give the power pattern, not the field's."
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
        values = np.abs(dish.uv_beam(dish.uv_radius(hertz) * np.array([0, 1.01, 1.1, 1.3]), hertz))
        demand(
            values[1:].max() < 1e-4 * values[0],
            f"uv_beam() is still {values[1:].max() / values[0]:.2g} of its peak beyond uv_radius().",
        )


def the_two_forms_of_the_beam_agree(dish: Dish) -> None:
    for hertz in _FREQUENCIES:
        angle, (radius, weighted) = np.linspace(0, 5 / dish.wavelengths(hertz), 60), _uv_rule(dish, hertz)
        apart = np.abs(hankel(weighted, radius, angle) - dish.beam(angle, hertz))
        demand(
            apart.max() < _TOLERANCE,
            f"beam() and the transform of uv_beam() differ by {apart.max():.2g} at "
            f"{np.degrees(angle[apart.argmax()]) * 60:.1f}′. "
            "Define only one of them, and the other follows.",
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


def channels_lie_in_the_band(correlator: Correlator) -> None:
    centres = correlator.frequencies
    demand(
        centres.shape == (correlator.channels,),
        f"There are {centres.size} frequencies for {correlator.channels} channels.",
    )
    demand(((centres >= correlator.band[0]) & (centres <= correlator.band[1])).all(), "A channel is outside the band.")


def sensitivity_is_a_positive_noise_density(correlator: Correlator) -> None:
    ell = 2 * np.pi * np.outer([0.7, 1.0, 1.3, 2.0, 2.2], correlator.frequencies.to_value(u.Hz)) / SPEED_OF_LIGHT
    noise, shape = correlator.sensitivity(AiryDish(diameter="0.6 m"), ell), (*ell.shape, len(correlator.stokes))
    demand(
        isinstance(noise, Quantity) and noise.unit.is_equivalent(u.Jy * u.s**0.5),
        f'sensitivity() is in "{getattr(noise, "unit", "no unit")}". It must be in Jy s^½: '
        "the noise times the root of the time.",
    )
    fits = noise.ndim <= 3 and all(
        size in (1, wanted) for size, wanted in zip(noise.shape[::-1], shape[::-1], strict=False)
    )
    demand(
        fits,
        f"sensitivity() has the shape {noise.shape}, which does not broadcast to (baselines, channels, "
        f"stokes) = {shape}.",
    )
    demand((np.isfinite(noise) & (noise > 0)).all(), "sensitivity() must be finite and above zero.")


def its_parts_conform(instrument: Instrument) -> None:
    for kind in ("dish", "array", "correlator"):
        for test in CHECKS[kind]:
            test(getattr(instrument, kind))


def it_gives_a_forecast(instrument: Instrument) -> None:
    lean = evolve(instrument, correlator=evolve(instrument.correlator, stokes=instrument.correlator.stokes[:1]))
    strategy = Scan(steps=1, time_per_field="100 h")
    result = trial(instrument=lean, strategy=strategy, pixelizer=None, bands={"u_width": 1e5}).forecast()
    demand((result.error > 0).all(), "Its forecast has no errors.")


CHECKS: dict[str, list[Callable[[Any], None]]] = {
    "dish": [
        beam_is_one_on_the_axis_and_a_power_pattern,
        uv_beam_integrates_to_one,
        uv_beam_ends_at_its_radius,
        the_two_forms_of_the_beam_agree,
    ],
    "array": [positions_are_lengths_east_and_north, no_two_dishes_are_in_one_place, positions_do_not_change],
    "correlator": [channels_lie_in_the_band, sensitivity_is_a_positive_noise_density],
    "instrument": [its_parts_conform, it_gives_a_forecast],
}
