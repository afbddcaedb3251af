"""TOML tables to objects, and back."""

import inspect
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
from astropy.units import Quantity, UnitBase

from instrusim.base.errors import InputError, located, suggest
from instrusim.base.text import read_text
from instrusim.declarations.documented import PLAIN_TYPES, keys_of
from instrusim.declarations.keys import FileText, key, whole_if_exact
from instrusim.declarations.plugins import Plugin, load_class, name_of, registered
from instrusim.declarations.units import shown, to_text

T = TypeVar("T")

# No key needs a third of this, and far deeper values would exhaust Python's stack.
_DEEPEST = 24
_TOO_DEEP = f"has lists or tables more than {_DEEPEST} levels deep. Check its brackets."
# Text in quotes, which is left alone, or a number with a bare decimal point, which TOML does not allow.
_BARE_POINT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|(?<![\w.])(?P<number>\.\d+|\d+\.(?![\d.]))""")


class Table(dict[str, Any]):
    """A TOML table that knows its file, and which of its keys the user has overridden."""

    source: str = ""
    overridden: frozenset[str] = frozenset()


def read_toml(path: Path, source: str = "") -> Table:
    """Read a file. `source` is what errors call it, if not its path."""
    return parse_toml(read_text(path), source or str(path), path.absolute().parent)


def parse_toml(text: str, source: str, folder: Path) -> Table:
    try:
        with located(source=source):
            table = _marked(tomllib.loads(text), folder)
    except RecursionError:
        raise InputError(_TOO_DEEP, source=source) from None
    except InputError:
        raise
    except ValueError as error:
        cure = 'Text and values with units need straight quotes, as in "15 arcmin".'
        if re.search(r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))", text):
            cure += " A decimal point needs a digit on each side, as in 0.8."
        raise InputError(f"is not valid TOML: {error}. {cure}", source=source) from None
    table.source = source
    return table


def _marked(value: Any, folder: Path, depth: int = 0) -> Any:
    if depth > _DEEPEST:
        raise InputError(_TOO_DEEP)
    if isinstance(value, Mapping):
        return Table({name: _marked(item, folder, depth + 1) for name, item in value.items()})
    if isinstance(value, list):
        return [_marked(item, folder, depth + 1) for item in value]
    if isinstance(value, str):
        value = FileText(value)
        value.folder = folder
    return value


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it is that, or else text. Numbers may be typed as .8 or 5. too."""

    def with_both_digits(match: re.Match[str]) -> str:
        if not match["number"]:
            return match[0]
        whole, fraction = match["number"].split(".")
        return f"{whole or 0}.{fraction or 0}"

    for spelling in (text, _BARE_POINT.sub(with_both_digits, text)):
        try:
            (value,) = tomllib.loads(f"value = {spelling}").values()
        except ValueError:
            continue
        except RecursionError:
            raise InputError(f"The value {shown(text)} {_TOO_DEEP}") from None
        return value
    return text.strip()


def override(table: Table, dotted: str, value: Any) -> None:
    """Set a key such as "strategy.fields", or "effects.0.amplitude" within a list of tables."""
    *parents, last = names = [name.strip() for name in dotted.split(".")]
    if len(names) > _DEEPEST:
        raise InputError(_TOO_DEEP, f"The key {shown(dotted)}")
    here: Any = table
    for depth, name in enumerate(names):
        if isinstance(here, list) and name.isdecimal() and int(name) < len(here):
            step: Any = int(name)
        elif isinstance(here, Table) and name:
            step = name
            here.overridden |= {name}
        else:
            raise InputError(f"cannot be set: {'.'.join(names[:depth]) or 'it'} has no part {last!r}.", dotted)
        if depth == len(parents):
            with located(table=dotted):
                here[step] = _marked(value, Path.cwd())
        else:
            here[step] = opened(here.get(step, Table()) if isinstance(here, Table) else here[step])
            here = here[step]


def opened(value: Any) -> Any:
    """An object as a table of its keys, one level deep. Unlike TOML, it can hold classes that are not registered."""
    if isinstance(value, Plugin) or attrs.has(type(value)):
        head = {"type": type(value)} if isinstance(value, Plugin) else {}
        return Table(head | {name: item for name in keys_of(type(value)) if (item := getattr(value, name)) is not None})
    if type(value) is dict:
        return Table(value)
    return list(value) if isinstance(value, tuple) else value


def parts_of(value: Any) -> Iterator[Any]:
    """A value, and all that its keys and members hold."""
    yield value
    if attrs.has(type(value)):
        value = [getattr(value, name) for name in keys_of(type(value))]
    if isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from parts_of(item)


def build(base: type[T], table: Any, default_type: str = "") -> T:
    """The object that a table describes. An object that is already built passes through."""
    if isinstance(table, base):
        return table
    if not isinstance(table, Mapping):
        raise InputError(f"is {shown(table)}. Write a table of keys, or in Python give a {base.__name__}.")
    with located(source=getattr(table, "source", "")):
        values = dict(table)
        cls: Any = base
        if issubclass(base, Plugin):
            with located(table="type"):
                cls = _class_named(base, values.pop("type", default_type))
        keys = keys_of(cls)
        values = _without_superseded(values, keys, getattr(table, "overridden", frozenset()))
        for name in values.keys() & keys.keys():
            if _plain_type(cls, keys[name]) is int:
                values[name] = whole_if_exact(values[name])
        _check_keys(cls, values, keys)
        return _construct(cls, values)


def _class_named(base: type[Plugin], name: Any) -> type:
    if isinstance(name, type) and issubclass(name, base):
        return name
    if not name:
        raise InputError(f"is missing. Choose from: {', '.join(registered(base.entry_point_group))}.")
    return load_class(base, str(name))


def _without_superseded(values: dict[str, Any], keys: dict[str, Any], overridden: frozenset[str]) -> dict[str, Any]:
    """An override cannot delete keys, so it displaces those that it contradicts."""
    groups = {keys[name].metadata.get("group") for name in overridden if name in keys} - {"", None}

    def superseded(name: str) -> bool:
        return keys[name].metadata.get("group") in groups if name in keys else "type" in overridden

    return {name: value for name, value in values.items() if name in overridden or not superseded(name)}


def _check_keys(cls: type, values: dict[str, Any], keys: dict[str, Any]) -> None:
    for name in values:
        if name not in keys:
            raise InputError(f"is not a known key. {suggest(name, keys)}", name)
    for name, field in keys.items():
        if name not in values and field.default is attrs.NOTHING:
            raise InputError(f"is missing. Give {expects(cls, field)}.", name)
        kind = _plain_type(cls, field)
        if name in values and kind and not _is_plain(values[name], kind):
            raise InputError(f"is {shown(values[name])}. Write {PLAIN_TYPES[kind]}.", name)


def _is_plain(value: Any, kind: type) -> bool:
    if kind is float:
        return type(value) in (int, float) and bool(np.isfinite(value))
    return isinstance(value, str) if kind is str else type(value) is kind


def _plain_type(cls: type, field: Any) -> type | None:
    """The annotation of a bare attrs field, where it is one that TOML can get wrong."""
    if field.converter is not None:
        return None
    try:
        kind = typing.get_type_hints(cls).get(field.name)
    except NameError:
        return None
    return kind if kind in PLAIN_TYPES else None


def expects(cls: type, field: Any) -> str:
    """What a key takes, in words."""
    kind = _plain_type(cls, field)
    return field.metadata.get("expects") or (PLAIN_TYPES[kind] if kind else "a value")


def _construct(cls: Any, values: dict[str, Any]) -> Any:
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))
        raise InputError(f"names the class {cls.__name__}, which does not define {missing}. Mend that plugin.", "type")
    try:
        return cls(**values)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        # A plugin's own validators, such as attrs' ge(2), raise these.
        raise InputError(f"is not valid: {error.args[0] if error.args else error}") from error


def table(base: type, *, default_type: str = "", **options: Any) -> Any:
    """A key that holds an object, which TOML gives as a table."""
    return key(lambda value: build(base, value, default_type), "a table", **options)


def tables(base: type, **options: Any) -> Any:
    """A key that holds a tuple of objects, which TOML gives as [[tables]]."""

    def convert(values: Any) -> tuple[Any, ...]:
        if not isinstance(values, list | tuple):
            raise InputError(
                f"is {shown(values)}. Write a list of tables, each under a heading in [[double brackets]]."
            )
        built: list[Any] = []
        for index, value in enumerate(values):
            with located(table=str(index)):
                built.append(build(base, value))
        return tuple(built)

    return key(convert, "a list of tables", default=(), **options)


def to_table(value: Any) -> Any:
    """The TOML value that builds an equal object. Keys that are not set are left out."""
    if hasattr(value, "__toml__"):
        return value.__toml__()
    if isinstance(value, Plugin) or attrs.has(type(value)):
        return fields_to_table(value)
    if isinstance(value, Quantity):
        return to_text(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): to_table(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_table(item) for item in value]
    if isinstance(value, str | Path | UnitBase):
        return str(value)
    return value if isinstance(value, bool | int | float) else repr(value)


def fields_to_table(value: Any) -> dict[str, Any]:
    items = {name: getattr(value, name) for name in keys_of(type(value))}
    head = {"type": name_of(value)} if isinstance(value, Plugin) else {}
    return head | {name: to_table(item) for name, item in items.items() if not _is_unset(item)}


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, tuple) and not value)
