"""The registry: plugins are found through entry points, the built-in ones like any others."""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from importlib import metadata, util
from pathlib import Path
from typing import Any, ClassVar

from instrusim.base.errors import InputError, suggest, warn
from instrusim.declarations.documented import HasKeys

_OWN_PACKAGE = "instrusim"
# What name_of gives for a class that is not registered. It is never imported: a stored file must not run code.
_IMPORT_PATH = re.compile(r"\w+(\.(\w+|<locals>))+")


class Plugin(HasKeys):
    """A class that TOML picks with `type = "name"`. Each base class names its entry-point group.

    `example` holds keys with which `instrusim check` can build it. Those of its ancestors count too.
    """

    __slots__ = ()
    entry_point_group: ClassVar[str]
    example: ClassVar[Mapping[str, Any]] = {}


@cache
def _installed() -> Any:
    return metadata.entry_points()


def _package(entry: metadata.EntryPoint) -> str:
    return entry.dist.name if entry.dist else entry.module


@cache
def registered(group: str) -> dict[str, metadata.EntryPoint]:
    """The group's entry points by name. Where packages share a name, each is also "package:name"."""
    claims = defaultdict(list)
    for entry in _installed().select(group=group):
        claims[entry.name].append(entry)
    found = {}
    for name, entries in sorted(claims.items()):
        # A newly installed package must not change what an existing campaign means.
        keeper = [entry for entry in entries if len(entries) == 1 or _package(entry) == _OWN_PACKAGE]
        if keeper:
            found[name] = keeper[0]
        if len(entries) > 1:
            found |= {f"{_package(entry)}:{name}": entry for entry in entries}
    return found


def clash(group: str, name: str) -> str:
    """What to tell the user if several packages claim this name; otherwise nothing."""
    rivals = [f'"{full}"' for full, entry in registered(group).items() if entry.name == name != full]
    return f'Several packages register "{name}" in {group}. Write {" or ".join(rivals)}.' if rivals else ""


def _entry(group: str, name: str) -> metadata.EntryPoint:
    entries, problem = registered(group), clash(group, name)
    if name not in entries and not problem and _IMPORT_PATH.fullmatch(name):
        raise InputError(
            f'is "{name}", a class from a script or module, which no installed package registers. In Python, give the '
            f"class itself for this key: Campaign.load(FILE, {{KEY: {name.rpartition('.')[2]}}}). For the commands, "
            f"register it in the entry-point group {group} and write its name here. {suggest(name, entries)}"
        )
    if name not in entries:
        reason = f"is ambiguous. {problem}" if problem else f"is unknown. {suggest(name, entries)}"
        raise InputError(f'is "{name}", which {reason}')
    if problem:
        warn(f"{problem} The built-in one is used.")
    return entries[name]


def _broken(entry: metadata.EntryPoint, reason: str) -> InputError:
    package = _package(entry)
    return InputError(f'is "{entry.name}", a plugin of {package} that {reason}. Mend or reinstall {package}.')


def load_class(base: type[Plugin], name: str) -> type:
    """The subclass of `base` registered under `name`. Nothing else is imported."""
    entry = _entry(base.entry_point_group, name)
    try:
        loaded = entry.load()
    except (Exception, SystemExit) as error:
        raise _broken(entry, f"fails to import ({type(error).__name__}: {error})") from error
    if not (isinstance(loaded, type) and issubclass(loaded, base)):
        raise _broken(entry, f"is not a subclass of {base.__name__}")
    return loaded


def find_file(group: str, name: str) -> Path:
    """NAME.toml in the package that the entry point names."""
    entry = _entry(group, name)
    try:
        spec = util.find_spec(entry.module)
    except Exception as error:
        raise _broken(entry, f"fails to import ({type(error).__name__}: {error})") from error
    for folder in (spec and spec.submodule_search_locations) or ():
        if (file := Path(folder) / f"{entry.name}.toml").is_file():
            return file
    raise _broken(entry, f"has no {entry.name}.toml in {entry.module}")


def name_of(plugin: Plugin) -> str:
    """The name that TOML knows this object's class by; its import path if it is not registered."""
    cls = type(plugin)
    candidates = [item for item in registered(cls.entry_point_group).items() if item[1].attr == cls.__name__]
    for name, entry in candidates:
        # A package may register a class that it re-exports from one of its modules.
        if f"{cls.__module__}.".startswith(f"{entry.module}.") and entry.load() is cls:
            return name
    return f"{cls.__module__}.{cls.__qualname__}"
