"""Docstrings that list a class's keys, so that help() shows what `instrusim show` does."""

import inspect
import textwrap
from typing import Any

import attrs

from instrusim.declarations.added_keys import is_offered, shield_own_members

PLAIN_TYPES = {int: "a whole number", float: "a number", bool: "true or false", str: "text in quotes"}
_HEADING = "Parameters\n----------"
_WIDTH = 100


class HasKeys:
    """The base of classes whose attrs fields are TOML keys. Each subclass's docstring gains a list of them."""

    __slots__ = ()

    def __init_subclass__(cls, **options: Any) -> None:
        # This serves subclasses that only inherit their keys, and so are never seen by attrs.
        super().__init_subclass__(**options)
        shield_own_members(cls)
        document_keys(cls)

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        shield_own_members(cls)
        document_keys(cls)


def keys_of(cls: type) -> dict[str, "attrs.Attribute[Any]"]:
    """The fields of a class that are its TOML keys, its own before those that it inherits."""
    fields = [field for field in attrs.fields(cls) if field.init and is_offered(cls, field)] if attrs.has(cls) else []
    return {field.name: field for field in sorted(fields, key=lambda f: f.inherited) if not field.name.startswith("_")}


def written_doc(cls: type) -> str:
    """A class's docstring as its author wrote it, without the list of keys."""
    return inspect.cleandoc(vars(cls).get("__written_doc__", cls.__doc__) or "")


def document_keys(cls: type) -> None:
    """Add a numpy-style Parameters section to the docstring, unless its author wrote one. It may be called again."""
    written, keys = written_doc(cls), keys_of(cls)
    if not keys or _HEADING in written:
        return
    section = "\n".join([_HEADING, *(_entry(field, keys) for field in keys.values())])
    # A name in double underscores stays out of the fingerprints of sweeps.
    type.__setattr__(cls, "__written_doc__", written)
    cls.__doc__ = f"{written or cls.__name__ + '.'}\n\n{section}"


def _entry(field: "attrs.Attribute[Any]", keys: dict[str, "attrs.Attribute[Any]"]) -> str:
    """A key's name, and under it its meaning, what it takes and its default."""
    sentences = [field.metadata.get("doc", "")]
    plain = (words for kind, words in PLAIN_TYPES.items() if field.type in (kind, kind.__name__))
    if takes := field.metadata.get("expects") or next(plain, ""):
        sentences.append(f"Takes {takes}.")
    sentences.append(_default(field.default))
    if group := field.metadata.get("group"):
        rivals = [f"`{name}`" for name, other in keys.items() if other.metadata.get("group") == group]
        sentences.append(f"Give only one of {', '.join(rivals)}.")
    text = " ".join(sentences).strip()
    return f"{field.name}\n" + textwrap.fill(
        text, _WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )


def _default(value: Any) -> str:
    if value is attrs.NOTHING:
        return "Required."
    is_left_out = (
        value is None
        or hasattr(value, "factory")
        or attrs.has(type(value))
        or (isinstance(value, tuple | dict) and not value)
    )
    return "Optional." if is_left_out else f"Default: {value!r}."
