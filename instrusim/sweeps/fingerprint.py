"""Digests of users' plugins, so that a sweep can tell when one has been edited.

They are taken from what is loaded, since a source file may be newer than that, or missing. The walk follows a plugin's
fields and methods to every function, class and value that these name. It reads other libraries' objects as pickle
would, and knows those libraries' code by name and version.
"""

import copyreg
import hashlib
import os
import sys
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import attrs
import numpy as np
from astropy.units import UnitBase

from instrusim.declarations.config import parts_of
from instrusim.sweeps.named_by_code import is_generated, is_installed, module_of, named_by

_CONSTANTS = (str, bytes, int, float, complex, type(None), np.generic, Path, UnitBase)
_CODE = (type, FunctionType, ModuleType)
_PICKLE_PROTOCOL = 4
# The functions of Python, numpy, pandas, astropy, h5py and healpy that read a file.
_READERS = frozenset(
    {"open", "read", "read_text", "read_bytes", "load", "loadtxt", "genfromtxt", "fromfile", "memmap"}
    | {"read_csv", "read_table", "getdata", "File", "read_map", "read_cl", "read_alm"}
)
_ENVIRONMENT = frozenset({"environ", "getenv"})


@attrs.frozen
class Fingerprint:
    """What a campaign's results depend on, besides its TOML and instrusim itself.

    `digest` covers all of it. `uncompared` covers the state that `==` on a plugin may miss. `imported` has a digest for
    each class, function or module that a worker imports by name. `doubts` says what no digest could cover.
    """

    digest: str
    uncompared: str
    imported: dict[str, str]
    doubts: tuple[str, ...]


def fingerprint(campaign: Any) -> Fingerprint:
    """That of all the parts of a campaign whose classes are not instrusim's."""
    digests: list[str] = []
    uncompared: list[str] = []
    imported: dict[str, str] = {}
    doubts: list[str] = []
    for part in parts_of(campaign):
        if _is_ours(type(part)) or isinstance(part, str | Path | list | tuple | Mapping):
            continue
        walk = _Walk(type(part), part)
        digests.append(walk.digest)
        doubts += [f"{type(part).__name__} {doubt}" for doubt in walk.doubts]
        imported |= {_name(each): _Walk(type(part), each).digest for each in walk.imported}
        if attrs.has(type(part)) and (state := _uncompared(part)):
            uncompared.append(_Walk(type(part), state).digest)
    return Fingerprint(" ".join(digests), " ".join(uncompared), imported, tuple(dict.fromkeys(doubts)))


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's contents."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class _Walk:
    """The digest of all that can be reached from one value. The packages of `cls` count as its author's."""

    def __init__(self, cls: type, start: Any) -> None:
        packages = {base.__module__.partition(".")[0] for base in cls.__mro__} if attrs.has(cls) else set()
        self._packages = packages - sys.stdlib_module_names | {"__main__"}
        self._hash = hashlib.sha256()
        # The values are kept so that no id is used twice.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._texts: set[str] = set()
        self._names: set[str] = set()
        self._folders = {Path.cwd()}
        self.doubts: list[str] = []
        self.imported: list[Any] = []
        try:
            self._visit(start, is_imported=False)
        except RecursionError:
            self.doubts.append("uses values that are nested too deeply")
        self._add_files()
        if self._names & _ENVIRONMENT:
            self._add([(name, os.environ[name]) for name in sorted(self._texts.intersection(os.environ))])
        self.digest = self._hash.hexdigest()

    def _add(self, *items: Any) -> None:
        self._hash.update(ascii(items).encode())

    def _visit(self, value: Any, is_imported: bool) -> None:
        """`is_imported` says that the value is within something that is in `imported` already."""
        if isinstance(value, _CONSTANTS):
            self._add(value)
            if isinstance(value, str | Path):
                self._texts.add(str(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self._add(value.shape, value.dtype, getattr(value, "unit", None))
            self._hash.update(np.asarray(value).tobytes() + np.ma.getmask(value).tobytes())
        elif isinstance(value, _CODE) and self._is_library(value):
            package = sys.modules.get(module_of(value).partition(".")[0])
            self._add(_name(value), str(getattr(package, "__version__", "")))
        elif id(value) in self._seen:
            self._add("seen", self._seen[id(value)][0])
        else:
            self._visit_members(value, is_imported)

    def _visit_members(self, value: Any, is_imported: bool) -> None:
        # Whether two equal tuples are one object is up to the compiler.
        if not isinstance(value, tuple):
            self._seen[id(value)] = len(self._seen), value
        if isinstance(value, CodeType):
            self._names.update(value.co_names)
            self._folders.add(Path(value.co_filename).parent)
        if not is_imported and _is_importable(value):
            self.imported.append(value)
            is_imported = True
        try:
            members = _members(value)
        except Exception:  # an object's own __reduce__ may raise anything
            self.doubts.append(f"uses a {_name(type(value))}, whose state cannot be read")
            return
        self._add(type(value).__name__, len(members))
        for member in members:
            self._visit(member, is_imported)

    def _add_files(self) -> None:
        """Any text may name a file, from the working directory or from that of the code."""
        paths = {folder / os.path.expanduser(text) for text in self._texts for folder in self._folders}  # noqa: PTH111
        # Unlike Path's own, these take text that no file could be named by.
        files = sorted(path for path in paths if path.suffix != ".py" and os.path.isfile(path))  # noqa: PTH113
        self._add([file_digest(file) for file in files if os.access(file, os.R_OK)])
        if not files and (readers := self._names & _READERS):
            self.doubts.append(f"calls {min(readers)}() on a file that neither its keys nor its code name in full")

    def _is_library(self, code: Any) -> bool:
        """Whether it is another library's code, or instrusim's, which its version covers."""
        if is_generated(code):
            return False
        module = module_of(code)
        file = getattr(sys.modules.get(module), "__file__", None)
        return _is_ours(code) or (is_installed(file) and module.partition(".")[0] not in self._packages)


def _is_ours(code: Any) -> bool:
    return module_of(code).partition(".")[0] == "instrusim"


def _name(code: Any) -> str:
    return module_of(code) if isinstance(code, ModuleType) else f"{module_of(code)}.{code.__qualname__}"


def _is_importable(value: Any) -> bool:
    """Whether a worker gets it by importing its module, and not as a copy."""
    return isinstance(value, _CODE) and module_of(value) != "__main__" and "<" not in _name(value)


def _members(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return named_by(value)
    if isinstance(value, CodeType):
        return [value.co_code, " ".join(value.co_names).encode(), *value.co_consts]
    if isinstance(value, type | ModuleType):
        # Python and attrs keep their own records under these names, and add to them as they go.
        own = [item for item in sorted(vars(value).items()) if callable(item[1]) or not _is_record(item[0])]
        return [*getattr(value, "__bases__", ()), *own]
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if hasattr(type(value), "__get__") and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [type(value), _state(value)] if attrs.has(type(value)) else _reduced(value)


def _is_record(name: str) -> bool:
    return name.startswith("__") or name == "_abc_impl"


def _state(instance: Any) -> dict[str, Any]:
    """The fields of an attrs object and its other attributes, without the cached properties that follow from them."""
    cls = type(instance)
    fields = {field.name: getattr(instance, field.name, None) for field in attrs.fields(cls)}
    others = getattr(instance, "__dict__", {}).items()
    return fields | {name: item for name, item in others if not isinstance(getattr(cls, name, None), cached_property)}


def _uncompared(instance: Any) -> dict[str, Any]:
    compared = {field.name for field in attrs.fields(type(instance)) if field.eq}
    return {name: item for name, item in _state(instance).items() if name not in compared}


def _reduced(value: Any) -> list[Any]:
    """What pickle would store of an object: its name, or a function with its arguments, a state and any items."""
    reducer = copyreg.dispatch_table.get(type(value))
    reduced: Any = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    iterators: Iterable[Any] = reduced[3:5]
    return [*reduced[:3], *(list(items or ()) for items in iterators)]
