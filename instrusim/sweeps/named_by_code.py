"""The values that a function uses, and whose code it is."""

import dis
import site
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

from instrusim.declarations.members import code_blocks


def named_by(function: FunctionType) -> list[Any]:
    """Its code, defaults, globals and closure, and the user's modules that it imports when it is called."""
    if is_generated(function):
        # What attrs generates differs from run to run. It keeps cached properties among the defaults of one method.
        return [function.__defaults__] if function.__name__ == "__getattr__" else []
    known = function.__globals__
    blocks = list(code_blocks(function.__code__))
    names = {name for block in blocks for name in block.co_names}
    used: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)]
    used += [known[name] for name in sorted(names) if name in known]
    used += [module for block in blocks for module in _imported_in(block, known)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            used.append(cell.cell_contents)
    return used


def is_generated(value: Any) -> bool:
    """Whether it is a method that attrs wrote."""
    return isinstance(value, FunctionType) and value.__code__.co_filename.startswith("<attrs")


def module_of(code: Any) -> str:
    """The name of a module, or of the one that defines a class or a function."""
    return code.__name__ if isinstance(code, ModuleType) else code.__module__ or "__main__"


def is_installed(file: str | None) -> bool:
    """Whether a module with this file is part of Python or of an installed library."""
    if not file or file in ("built-in", "frozen") or file.startswith(_libraries()):
        return True
    # A cluster's modules, and .pth files, add the libraries of other environments to the path.
    return not {"site-packages", "dist-packages"}.isdisjoint(PurePath(file).parts)


@cache
def _libraries() -> tuple[str, ...]:
    return sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()


def _imported_in(code: CodeType, known: dict[str, Any]) -> Iterator[ModuleType]:
    """Libraries are left out, since importing one may take seconds."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname != "IMPORT_NAME":
            continue
        level, names = steps[index - 2].argval, steps[index - 1].argval
        with suppress(ImportError, ValueError):  # the task will report it, if it gets that far
            if level or _is_users(step.argval.partition(".")[0]):
                yield __import__(step.argval, known, None, names, level)


def _is_users(package: str) -> bool:
    spec = find_spec(package)
    return spec is not None and package != "instrusim" and not is_installed(spec.origin)
