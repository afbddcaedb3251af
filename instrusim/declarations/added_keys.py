"""Keys that a base class gained after users had begun to subclass it.

A subclass may already have a field, a property or a method of the same name, with a meaning of its own. That member
then stays as it was written, and the new key is not offered.
"""

from contextlib import suppress
from functools import cached_property
from inspect import ismemberdescriptor
from typing import Any

import attrs

ADDED = "added"


class _OwnMember:
    """A subclass's own member, shielded from the inherited __init__, which sets the new key's default."""

    def __init__(self, member: Any, slot: Any) -> None:
        self._member, self._slot = member, slot

    def __get__(self, instance: Any, owner: type) -> Any:
        if isinstance(self._member, cached_property) and instance is not None and self._slot:
            # The instance may have no __dict__. The key's own slot is free to hold the value.
            with suppress(AttributeError):
                return self._slot.__get__(instance)
            self._slot.__set__(instance, value := self._member.func(instance))
            return value
        return self._member.__get__(instance, owner) if hasattr(self._member, "__get__") else self._member

    def __set__(self, instance: Any, value: Any) -> None:
        pass


def shield_own_members(cls: type) -> None:
    """Call this when a class is made, and again after attrs has rebuilt it, which drops such members."""
    if "__own_members__" not in vars(cls):
        declared = vars(cls).get("__annotations__", {})
        names = [field.name for field in getattr(cls, "__attrs_attrs__", ()) if field.metadata.get(ADDED)]
        is_slot = vars(cls).get("__slots__", ())
        own = {name: vars(cls)[name] for name in names if name in vars(cls) and name not in (*declared, *is_slot)}
        type.__setattr__(cls, "__own_members__", own)
    for base in reversed(cls.__mro__):
        for name, member in vars(base).get("__own_members__", {}).items():
            if _is_added(cls, name):
                slots = (vars(each).get(name) for each in cls.__mro__)
                type.__setattr__(cls, name, _OwnMember(member, next(filter(ismemberdescriptor, slots), None)))


def is_offered(cls: type, field: "attrs.Attribute[Any]") -> bool:
    """Whether the class's constructor takes this field as a key."""
    if not field.metadata.get(ADDED):
        return True
    constructs = next(base for base in cls.__mro__ if "__init__" in vars(base))
    is_shielded = any(field.name in vars(base).get("__own_members__", {}) for base in cls.__mro__)
    return "__attrs_attrs__" in vars(constructs) and not is_shielded


def added_value(plugin: Any, name: str) -> Any:
    """The value of an added key, or None if the plugin has something else under that name."""
    cls = type(plugin)
    offered = _is_added(cls, name) and is_offered(cls, attrs.fields_dict(cls)[name])
    return getattr(plugin, name) if offered else None


def _is_added(cls: type, name: str) -> bool:
    return any(field.name == name and field.metadata.get(ADDED) for field in getattr(cls, "__attrs_attrs__", ()))
