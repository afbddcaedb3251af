"""Which members of a plugin's class its author wrote, and which names they use."""

import dis
import inspect
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import CodeType
from typing import Any

_READS_OF_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")


def is_users(code: Any) -> bool:
    """Whether a class or a function was defined outside instrusim."""
    return str(getattr(code, "__module__", "")).partition(".")[0] not in ("instrusim", "builtins")


def users_methods(cls: type) -> dict[str, Any]:
    """The functions behind the methods and properties that were added to instrusim's classes, by name."""
    functions = {name: _function(inspect.getattr_static(cls, name, None)) for name in dir(cls)}
    return {name: each for name, each in functions.items() if inspect.isfunction(each) and is_users(each)}


def names_used(cls: type, starts: Iterable[str]) -> set[str]:
    """The attributes that are named in a user's methods `starts`, and of the class's other methods that these call."""
    methods = users_methods(cls)
    used: set[str] = set()
    waiting = [name for name in starts if name in methods]
    while waiting:
        steps = (step for block in code_blocks(methods[waiting.pop()].__code__) for step in dis.get_instructions(block))
        new = {step.argval for step in steps if step.opname in _READS_OF_ATTRIBUTES} - used
        used |= new
        waiting += new & methods.keys()
    return used


def code_blocks(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_blocks(constant)


def _function(member: Any) -> Any:
    if isinstance(member, property | cached_property):
        return member.fget if isinstance(member, property) else member.func
    return inspect.unwrap(member) if callable(member) or isinstance(member, classmethod) else member
