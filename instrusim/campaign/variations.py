"""The values that a key takes in a search or a sweep."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.units import Quantity

from instrusim.base.errors import InputError
from instrusim.declarations.config import opened, parse_value, to_table
from instrusim.declarations.units import parse_quantity, shown

if TYPE_CHECKING:
    from astropy.table import Column

_STEPS_IN_RANGE = 25
_MOST_VALUES = 1_000_000
_TOKEN = re.compile(r"""(?<![\w])"[^"]*"|(?<![\w])'[^']*'|.""", re.S)


def parse_values(text: str, key: str) -> list[Any]:
    """A,B,C or FIRST..LAST. A range holds every whole number, or 25 even steps of anything else."""
    if match := re.fullmatch(r"\s*([-+]?[\d.]*\d[^,/]*?)\s*\.\.\s*([-+]?\d[^,/]*)", text):
        return _range(parse_value(match[1]), parse_value(match[2]), key)
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    if not all(item.strip() for item in items):
        raise InputError(f'has the values "{text}", one of which is empty. Write A,B,C or FIRST..LAST.', key)
    return [parse_value(item) for item in items]


def _range(first: Any, last: Any, key: str) -> list[Any]:
    if type(first) is int and type(last) is int and first <= last < first + _MOST_VALUES:
        return list(range(first, last + 1))
    if type(first) is int and type(last) is int and first < last:
        raise InputError(f"has the range {first}..{last}, of over {_MOST_VALUES:,} values. Give a shorter one.", key)
    if not all(isinstance(each, str | int | float) for each in (first, last)):
        raise InputError(f"has the range {first}..{last}. Give two numbers, with units if the key takes them.", key)
    low, high = (parse_quantity(each) if isinstance(each, str) else Quantity(each) for each in (first, last))
    if (
        low is None
        or high is None
        or not low.unit.is_equivalent(high.unit)
        or not low < high
        or not np.isfinite(high - low)
        or {type(first), type(last)} == {int}
    ):
        raise InputError(f"has the range {first}..{last}. Give two values of one kind, the smaller first.", key)
    steps = [float(f"{each:.6g}") for each in np.linspace(low.value, high.to_value(low.unit), _STEPS_IN_RANGE)]
    return [f"{each:g} {low.unit}" for each in steps] if isinstance(first, str) else steps


def listed(vary: Mapping[str, Iterable[Any] | str]) -> dict[str, list[Any]]:
    """Each key's values. Text is read as on the command line."""
    found = {}
    for key, values in vary.items():
        if not np.iterable(values):
            raise InputError(f"has the one value {shown(values)}. Give a list.", key)
        each = parse_values(values, key) if isinstance(values, str) else values
        found[key] = [value.item() if isinstance(value, np.generic) else value for value in each]
        if not found[key]:
            raise InputError("has no values. Give one or more.", key)
    return found


def label(value: Any) -> str:
    """A value in a table or a legend."""
    plain = to_table(value)
    if isinstance(plain, dict):
        return "{" + ", ".join(f"{name} = {label(item)}" for name, item in plain.items()) + "}"
    if isinstance(plain, list):
        return "[" + ", ".join(map(label, plain)) + "]"
    return str(plain).lower() if isinstance(plain, bool) else str(plain)


def holds_text(campaign: Any, key: str) -> bool:
    """Whether a key such as "instrument.name" is text, even if it should look like a number with a unit."""
    here = campaign
    for name in map(str.strip, key.split(".")):
        parts = opened(here)
        if isinstance(parts, list):
            parts = {str(index): part for index, part in enumerate(parts)}
        here = parts.get(name) if isinstance(parts, Mapping) else None
    return isinstance(here, str | Path)


def column_of(values: list[Any], *, text: bool = False) -> "Column":
    """Numbers or quantities if they all are and the key is not one of `text`, and otherwise text."""
    from astropy.table import Column

    if text:
        return Column([label(value) for value in values])
    if all(isinstance(value, int | float) for value in values):
        return Column(values)
    parsed: list[Any] = [parse_quantity(value) if isinstance(value, str) else value for value in values]
    if all(isinstance(each, Quantity) and each.isscalar and each.unit.is_equivalent(parsed[0].unit) for each in parsed):
        return Column(Quantity(parsed))
    return Column([label(value) for value in values])
