"""Checks that a plugin's methods are ones that instrusim calls."""

import difflib
from typing import Any

from instrusim.declarations.members import is_users, names_used, users_methods
from instrusim.testing.trials import Nonconformance

_ALIKE = 0.85  # on difflib's scale, where "corupt" and "corrupt" have 0.92


def no_method_is_misspelt(plugin: Any) -> None:
    """A misspelt override is never called, and the inherited method runs in its place."""
    cls = type(plugin)
    methods = users_methods(cls)
    inherited = {name for base in cls.__mro__ if not is_users(base) for name in vars(base) if name[0] != "_"}
    overridable = inherited - methods.keys() - {field.name for field in getattr(cls, "__attrs_attrs__", ())}
    for name in sorted(methods.keys() - inherited - names_used(cls, methods)):
        for meant in difflib.get_close_matches(name.lower(), sorted(overridable), 1, _ALIKE):
            raise Nonconformance(f"Nothing calls its method {name}(). Did you mean {meant}()?")
