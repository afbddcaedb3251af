"""What is public: the names that three modules export, and their members apart from those listed here."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

import instrusim
import instrusim.testing
import instrusim_strategies

MODULES = (instrusim, instrusim_strategies, instrusim.testing)

# What instrusim's own packages call on public classes, and users are not promised.
INTERNAL = {
    "Analysis": "band_model changed covariances data diagnostics hand_to model parts plan separated shared sources "
    "total warnings with_amplitudes",
    "Bands": "chosen division resolved",
    "Binning": "mixture",
    "Calendar": "book summary",
    "Chunk": "frame",
    "FieldGroup": "frames each_field renumbered binned is_like",
    "FieldMaps": "show",
    "GridPixelizer": "uv_cells",
    "Response": "kernels kernel latitude lazy_samples channel with_samples marked arrays is_like binned",
    "Samples": "of_rows mixed is_like",
    "Schedule": "is_like",
    "Sky": "image_centre",
    "SkyMap": "to_microkelvin system convention",
    "Visibilities": "collect is_like",
}

_OPERATORS = ("__call__", "__getitem__", "__iter__", "__len__", "__matmul__")


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each public class and function, with the dotted name under which it is documented."""
    for module in MODULES:
        for name in sorted(module.__all__, key=str.lower):
            yield f"{module.__name__}.{name}", getattr(module, name)


def is_promised(cls: type, name: str) -> bool:
    hidden = [member for base in cls.__mro__ for member in INTERNAL.get(base.__name__, "").split()]
    return name in _OPERATORS or not (name.startswith("_") or name in hidden)


def public_methods(cls: type) -> list[str]:
    """The methods and properties that a class defines, apart from overrides that have nothing new to say."""
    # Read from the source, because attrs replaces cached properties on a class with slots.
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    names = []
    for node in definition.body:
        if isinstance(node, ast.FunctionDef) and is_promised(cls, node.name):
            overrides = any(hasattr(base, node.name) for base in cls.__mro__[1:])
            if ast.get_docstring(node) or not overrides:
                names.append(node.name)
    return list(dict.fromkeys(names))
