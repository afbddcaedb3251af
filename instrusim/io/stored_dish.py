"""Choosing between the dish that a file stores and the campaign's."""

from pathlib import Path
from typing import Any

from attrs import frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.declarations.config import build, to_table
from instrusim.hardware.dish import Dish
from instrusim.running.progress import inform


@frozen
class DishChoice:
    """`given` is the campaign's dish. It replaces a stored one if it `overrules`, or if that cannot be built."""

    given: Dish | None = None
    overrules: bool = False

    def among(self, tables: list[Any], path: Path) -> list[Dish]:
        """The dish to use for each of a file's stored tables. Each distinct one is built and reported once."""
        distinct = [table for number, table in enumerate(tables) if table not in tables[:number]]
        dishes = [self._for(table, path) for table in distinct]
        return [dishes[distinct.index(table)] for table in tables]

    def _for(self, table: Any, path: Path) -> Dish:
        if self.given is not None and to_table(self.given) == table:
            return self.given
        try:
            with located(table="dish"):
                stored = build(Dish, table)
        except InputError as error:
            if self.given is None:
                raise InputError(
                    f"stores a dish that cannot be built here ({error}) Give an instrument too.", source=str(path)
                ) from error
            warn(f"{path} stores a dish that cannot be built here ({error}) The one given is used instead.")
            return self.given
        if self.given is None:
            return stored
        if stored == self.given:
            return self.given
        if self.overrules:
            warn(f"{path} was observed with another dish. The one given is used instead.")
            return self.given
        inform(
            f"{path.name} was observed with another dish than the campaign's. Its own, of {stored.diameter:g}, is used "
            '(data.dish = "campaign" overrules it).'
        )
        return stored
