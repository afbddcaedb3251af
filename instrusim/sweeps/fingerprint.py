"""The code of a plugin as text, so that a sweep can tell when it has been edited.

It is taken from what is loaded, since a source file may be newer than that, or missing.
"""

import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_CONSTANTS = (str, bytes, int, float, complex, type(None), np.generic, Path)


def code_of(cls: type) -> list[str]:
    """Its methods, with the functions, classes and constants that they name, as far as these are its author's."""
    return list(_Walk(cls).of(cls))


class _Walk:
    def __init__(self, cls: type) -> None:
        packages = {base.__module__.partition(".")[0] for base in cls.__mro__}
        self._packages = packages - sys.stdlib_module_names | {"__main__"}
        self._libraries = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
        # The values are kept so that no id is used twice.
        self._seen: dict[int, Any] = {}

    def of(self, value: Any) -> Iterator[str]:
        if isinstance(value, _CONSTANTS):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"{value.shape} {getattr(value, 'unit', '')} {np.asarray(value).tobytes().hex()}"
        elif id(value) not in self._seen and not self._is_foreign(value):
            self._seen[id(value)] = value
            for member in _members(value):
                yield from self.of(member)

    def _is_foreign(self, value: Any) -> bool:
        """Whether it is another library's code, or instrusim's, which its version covers."""
        if not isinstance(value, type | FunctionType | ModuleType) or _is_generated(value):
            return False
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        package, file = module.partition(".")[0], getattr(sys.modules.get(module), "__file__", None)
        installed = not file or file.startswith(self._libraries)
        return package == "instrusim" or (installed and package not in self._packages)


def _is_generated(value: Any) -> bool:
    return isinstance(value, FunctionType) and value.__code__.co_filename.startswith("<attrs")


def _members(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return _used_by(value)
    if isinstance(value, CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, type | ModuleType):
        # Python and attrs keep their own records under double underscores, and add to them as they go.
        own = [item for item in sorted(vars(value).items()) if callable(item[1]) or not item[0].startswith("__")]
        return [*getattr(value, "__bases__", ()), *own]
    if isinstance(value, list | tuple | dict):
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    return [value.__wrapped__] if hasattr(type(value), "__get__") and hasattr(value, "__wrapped__") else []


def _used_by(function: FunctionType) -> list[Any]:
    code, known = function.__code__, function.__globals__
    if _is_generated(function):
        # What attrs generates differs from run to run. It keeps cached properties among the defaults of one method.
        return [function.__defaults__] if function.__name__ == "__getattr__" else []
    used = [code, function.__defaults__, function.__kwdefaults__]
    used += [known[name] for name in sorted(_names(code)) if name in known]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            used.append(cell.cell_contents)
    return used


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))
