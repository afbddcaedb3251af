"""What a stored campaign needs in order to be run again."""

from collections.abc import Iterator, Mapping
from typing import Any

from instrusim.declarations.config import opened
from instrusim.declarations.plugins import Plugin, name_of, registered


def needs(campaign: Any, file: str) -> str:
    """Comment lines on any classes that no installed package registers, and how to give them."""
    classes = dict(_unregistered(campaign, ""))
    if not classes:
        return ""
    names = ", ".join(dict.fromkeys(f"{cls.__module__}.{cls.__qualname__}" for cls in classes.values()))
    given = ", ".join(f'"{key}": {cls.__name__}' for key, cls in classes.items())
    return (
        f"# This file needs classes that are not installed as plugins: {names}.\n"
        "# The commands cannot load it. In Python, define or import them, and then call\n"
        f'#   Campaign.load("{file}", {{{given}}})\n'
    )


def _unregistered(value: Any, prefix: str) -> Iterator[tuple[str, type]]:
    """Each such class, with the key that names it."""
    if isinstance(value, Plugin) and name_of(value) not in registered(value.entry_point_group):
        yield f"{prefix}type", type(value)
    parts = opened(value)
    if isinstance(parts, Mapping | list):
        for name, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
            yield from _unregistered(part, f"{prefix}{name}.")
