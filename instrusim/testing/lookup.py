"""From a plugin's name to an object that can be checked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from instrusim.base.errors import InputError, located, suggest
from instrusim.campaign.catalogue import PLUGIN_KINDS
from instrusim.declarations.config import Table, build, expects, keys_of, override
from instrusim.declarations.plugins import load_class, registered
from instrusim.hardware.instrument import INSTRUMENTS, Instrument, instrument_table
from instrusim.running.progress import inform
from instrusim.testing.suite import Report, check

# For a required key that has no example, by what it takes.
_STAND_INS = {
    "a whole number": 5,
    "a number": 0.5,
    "an angle": "10 arcmin",
    "a length": "1.5 m",
    "a time": "100 h",
    "a frequency": "95 GHz",
    "a temperature": "70 K",
    "a flux density": "1 Jy",
}


def check_named(name: str, changes: Mapping[str, Any]) -> list[Report]:
    """Every plugin of this name, which KIND: in front of it narrows down."""
    groups = {kind: base.entry_point_group for kind, base in PLUGIN_KINDS.items()} | {"instrument": INSTRUMENTS}
    only, _, rest = name.partition(":")
    kinds, name = ([only], rest) if only in groups and rest else (list(groups), name)
    found = [kind for kind in kinds if name in registered(groups[kind])] or ["instrument"] * Path(name).is_file()
    if not found:
        raise InputError(
            f'No plugin is called "{name}". '
            f"{suggest(name, [each for kind in kinds for each in registered(groups[kind])])}"
        )
    return [attrs.evolve(check(_example(kind, name, changes)), name=name) for kind in found]


def _example(kind: str, name: str, changes: Mapping[str, Any]) -> Any:
    if kind == "instrument":
        cls, table = Instrument, instrument_table(name)
    else:
        with located(table=kind):
            cls = load_class(PLUGIN_KINDS[kind], name)  # type: ignore[assignment]
        keys, table = keys_of(cls), Table(type=cls)
        for ancestor in reversed(cls.__mro__):
            table.update({key: value for key, value in vars(ancestor).get("example", {}).items() if key in keys})
        for key, field in keys.items():
            if field.default is attrs.NOTHING and key not in {**table, **changes} and expects(cls, field) in _STAND_INS:
                table[key] = _STAND_INS[expects(cls, field)]
                inform(f"Taking {key} = {table[key]}. Give another with --set, or in the class's `example`.")
    for key, value in changes.items():
        override(table, key, value)
    try:
        return build(cls, table)
    except InputError as error:
        error.problem += " (Give the keys with --set KEY=VALUE.)"
        raise
