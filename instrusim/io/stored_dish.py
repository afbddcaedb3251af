"""Choosing between the dish that a file stores and the campaign's."""

from pathlib import Path
from typing import Any

from attrs import frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.declarations.config import build, to_table
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.dish import Dish
from instrusim.hardware.instrument import Instrument
from instrusim.running.progress import inform


@frozen
class DishChoice:
    """The dishes of the campaign's `instrument` replace stored ones if it `overrules`, or if those cannot be built."""

    instrument: Instrument | None = None
    overrules: bool = False

    @property
    def has_several(self) -> bool:
        """Whether the campaign has several kinds of dish."""
        return self.instrument is not None and len(set(map(id, baselines_of(self.instrument).each_dish))) > 1

    def among(self, tables: list[Any], path: Path) -> list[Dish]:
        """The beam to use for each of a file's stored tables. Each distinct one is built and reported once."""
        given = None if self.instrument is None or self.has_several else self.instrument.dish
        return self._each(tables, [given] * len(tables), path)

    def at_positions(self, tables: list[Any], path: Path) -> list[Dish]:
        """The same for the tables of an array's dishes, in the order of its positions."""
        if self.instrument is None or len(baselines_of(self.instrument).each_dish) != len(tables):
            return self.among(tables, path)
        return self._each(tables, list(baselines_of(self.instrument).each_dish), path)

    def _each(self, tables: list[Any], given: list[Dish | None], path: Path) -> list[Dish]:
        chosen: dict[tuple[int, int], Dish] = {}
        stored: dict[int, Dish] = {}
        for table, own in zip(tables, given, strict=True):
            if (key := (tables.index(table), id(own))) not in chosen:
                dish = self._for(table, own, path)
                chosen[key] = dish if dish is own else stored.setdefault(key[0], dish)
        return [chosen[tables.index(table), id(own)] for table, own in zip(tables, given, strict=True)]

    def _for(self, table: Any, given: Dish | None, path: Path) -> Dish:
        """`given` is the campaign's dish that could take the place of this one, if it is clear which that is."""
        known = [given] if given else list(baselines_of(self.instrument).beams) if self.instrument else []
        if same := [dish for dish in known if to_table(dish) == table]:
            return same[0]
        try:
            with located(table="dish"):
                stored = build(Dish, table)
        except InputError as error:
            if given is None:
                cure = "Install or restore what it needs." if known else "Give an instrument too."
                message = f"stores a dish that cannot be built here ({error}) {cure}"
                raise InputError(message, source=str(path)) from error
            warn(f"{path} stores a dish that cannot be built here ({error}) The one given is used instead.")
            return given
        if not known:
            return stored
        if stored in known:
            return known[known.index(stored)]
        if self.overrules and given is None:
            raise InputError(
                "was observed with other dishes, and it is not clear which of the campaign's kinds should replace "
                'each. Set data.dish = "stored".',
                source=str(path),
            )
        if self.overrules and given:
            warn(f"{path} was observed with another dish. The one given is used instead.")
            return given
        inform(
            f"{path.name} was observed with another dish than the campaign's. Its own, of {stored.diameter:g}, is used "
            '(data.dish = "campaign" overrules it).'
        )
        return stored
