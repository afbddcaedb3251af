"""Keys that are set, but that their neighbours leave with nothing to do.

A class lists its own in a method `_idle_keys`, which gives the reason for each by name.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from instrusim.base.errors import InputError, warn
from instrusim.declarations.config import opened
from instrusim.declarations.documented import HasKeys


def check_changes(campaign: Any, changes: Collection[str], *, is_new: bool) -> None:
    """Refuse a change, given by its dotted key, that can have no effect.

    Other idle keys get a warning if they are new: within a changed table, or anywhere if the campaign `is_new`. A key
    that a change to its neighbour has displaced gets none, since a change cannot remove it.
    """
    changed_tables = {change.rpartition(".")[0] for change in changes}
    for key, reason in _idle_keys(campaign, ""):
        if any(_is_within(change, key) for change in changes):
            raise InputError(f"does nothing, because {reason}", key)
        is_brought = is_new or any(_is_within(key, change) for change in changes)
        if is_brought and key.rpartition(".")[0] not in changed_tables:
            warn(f"{key} does nothing, because {reason}")


def _is_within(key: str, table: str) -> bool:
    return f"{key}.".startswith(f"{table}.")


def _idle_keys(value: Any, prefix: str) -> Iterator[tuple[str, str]]:
    if hasattr(value, "_idle_keys"):
        yield from ((prefix + name, reason) for name, reason in value._idle_keys().items())
    parts = opened(value)
    for name, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
        is_list_of_tables = isinstance(part, tuple) and part and isinstance(part[0], HasKeys)
        if isinstance(part, HasKeys) or is_list_of_tables:
            yield from _idle_keys(part, f"{prefix}{name}.")
