"""Which of an instrument's dishes each of a file's antennas is, and the beam of each record."""

import re

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Indices
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.dish import Dish
from instrusim.hardware.dish_pair import DishPair
from instrusim.hardware.instrument import Instrument
from instrusim.io.stored_dish import DishChoice
from instrusim.io.uvdata.dataset import Antennas, Dataset
from instrusim.io.uvdata.layout import Layout
from instrusim.readers.reading import Reading

_SAME_DIAMETER = 0.02


def positions_in_array(antennas: Antennas, instrument: Instrument, reading: Reading) -> Indices | None:
    """The instrument's dish for each row of the antenna table. None if their counts differ and all dishes are alike."""
    count, listed = len(baselines_of(instrument).each_dish), len(antennas)
    named = _numbers_in_names(antennas)
    if named is not None and named.max() < count and named.min() == 0:
        return named
    if listed == count:
        if not _all_alike(instrument):
            reading.assume("antennas that, in the order of their numbers, are the dishes of the campaign's array")
        return np.argsort(np.argsort(antennas.numbers))
    if _all_alike(instrument):
        return None
    raise InputError(
        f"lists {listed} antennas, and the campaign's array has {count} dishes that are not all alike. Give the array "
        "one position for each antenna, in the order of their numbers."
    )


def dishes_of(
    dataset: Dataset, layout: Layout | None, instrument: Instrument | None, choice: DishChoice, reading: Reading
) -> list[Dish]:
    """The dish for each row of the antenna table."""
    antennas = dataset.antennas
    if layout:
        return _stored_dishes(antennas, layout, choice, reading)
    if instrument is None:
        raise InputError("does not describe the dishes. Give an instrument too.")
    position, each_dish = positions_in_array(antennas, instrument, reading), baselines_of(instrument).each_dish
    dishes = [instrument.dish] * len(antennas) if position is None else [each_dish[each] for each in position]
    _check_diameters(dataset, dishes, reading)
    return dishes


def beams_of(dishes: list[Dish], pairs: Indices) -> tuple[tuple[Dish, ...], Indices]:
    """The distinct beams, and which of them each of `pairs`, (records, 2), has."""
    kinds = list({id(dish): dish for dish in dishes}.values())
    kind = np.array([list(map(id, kinds)).index(id(dish)) for dish in dishes])[pairs]
    present, beam = np.unique(kind.min(axis=1) * len(kinds) + kind.max(axis=1), return_inverse=True)
    joined = [(kinds[number // len(kinds)], kinds[number % len(kinds)]) for number in present]
    return tuple(one if one is other else DishPair(first=one, second=other) for one, other in joined), beam


def _stored_dishes(antennas: Antennas, layout: Layout, choice: DishChoice, reading: Reading) -> list[Dish]:
    tables = [layout.dish] if layout.kinds is None else [layout.dishes[kind] for kind in layout.kinds]
    if len(tables) == 1 and not choice.has_several:
        return choice.among(tables, reading.path) * len(antennas)
    position = _numbers_in_names(antennas)
    if layout.kinds is None:
        tables *= len(antennas) if position is None else position.max() + 1
    if position is None or position.max() >= len(tables):
        raise InputError("has antennas that were renamed, so their kinds of dish are not known. Keep their names.")
    dishes = choice.at_positions(tables, reading.path)
    return [dishes[each] for each in position]


def _numbers_in_names(antennas: Antennas) -> Indices | None:
    """instrusim names its antennas dish0, dish1, ... Their numbers do not survive every format."""
    matches = [re.fullmatch(r"dish(\d+)", name) for name in antennas.names]
    return np.array([int(match[1]) for match in matches if match]) if all(matches) else None


def _all_alike(instrument: Instrument) -> bool:
    baselines = baselines_of(instrument)
    temperatures = instrument.correlator.dish_temperatures(len(baselines.each_dish))
    same_noise = temperatures is None or not np.ptp(temperatures)
    return len(baselines.beams) == 1 and bool(baselines.working.all()) and same_noise


def _check_diameters(dataset: Dataset, dishes: list[Dish], reading: Reading) -> None:
    diameters = dataset.antennas.diameters
    if diameters is None:
        return
    for antenna in np.unique(dataset.pairs):
        listed, ours = float(diameters[antenna]), dishes[antenna].diameter
        if listed > 0 and abs(listed / ours.to_value(u.m) - 1) > _SAME_DIAMETER:
            warn(
                f"{reading.path.name} has dishes of {listed:.3g} m, and is read with the campaign's, of {ours:g}. "
                "Check that the campaign's instrument is the file's."
            )
            return
