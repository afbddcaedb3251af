"""An extension of griffe, which reads the source for mkdocstrings. It adds what exists only once a class is made.

attrs writes each class's __init__, and instrusim adds the class's keys to its docstring.
"""

import inspect
import re
import runpy
from pathlib import Path
from typing import Any

import attrs
import griffe

from instrusim.base import types

INTERFACE = runpy.run_path(str(Path(__file__).with_name("public_interface.py")))

# A default longer than this is an object with keys of its own, which have their own entry.
_LONGEST_DEFAULT = 40


def annotation_text(annotation: Any) -> str | None:
    """A type as the source would spell it, without the modules' names."""
    if annotation is inspect.Parameter.empty:
        return None
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    for name in ("Floats", "Complexes", "Indices", "Mask"):
        text = text.replace(str(getattr(types, name)), name)
    return re.sub(r"\b(?:[a-z_]\w*\.)+(?=\w)", "", text)


def default_text(default: Any) -> str | None:
    if default is inspect.Parameter.empty:
        return None
    if default is attrs.NOTHING:  # made anew for each object
        return "..."
    if hasattr(default, "unit"):
        return repr(str(default))
    return repr(default) if len(repr(default)) <= _LONGEST_DEFAULT else f"{type(default).__name__}()"


def constructor(cls: type) -> griffe.Function:
    # A field with a converter takes more than its type, so attrs gives its argument another annotation.
    field_types = {field.alias: field.type for field in attrs.fields(cls) if field.type}
    parameters = [
        griffe.Parameter(
            name,
            annotation=annotation_text(field_types.get(name, parameter.annotation)),
            kind=griffe.ParameterKind[parameter.kind.name.lower()],
            default=default_text(parameter.default),
        )
        for name, parameter in inspect.signature(cls.__init__).parameters.items()
        if INTERFACE["is_promised"](cls, name)
    ]
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


def users_can_build(cls: type) -> bool:
    """A class that needs an internal argument is only handed to users, so it is shown with no signature."""
    required = [field.alias for field in attrs.fields(cls) if field.init and field.default is attrs.NOTHING]
    return all(INTERFACE["is_promised"](cls, name) for name in required)


class RuntimeClasses(griffe.Extension):
    def __init__(self) -> None:
        things = [thing for _, thing in INTERFACE["public_objects"]()]
        self._public = {f"{cls.__module__}.{cls.__name__}": cls for cls in things if inspect.isclass(cls)}

    def on_class(self, *, cls: griffe.Class, loader: griffe.GriffeLoader, **_: Any) -> None:
        if (made := self._public.get(cls.path)) is None:
            return
        if attrs.has(made) and users_can_build(made):
            cls.set_member("__init__", constructor(made))
        cls.docstring = griffe.Docstring(
            made.__doc__ or "", parent=cls, parser=loader.docstring_parser, parser_options=loader.docstring_options
        )
        # Only a public base tells the reader anything.
        bases = [base for base in made.__mro__[1:] if base in self._public.values() or base.__module__ == "builtins"]
        cls.bases = [griffe.ExprName(base.__name__, loader.modules_collection["instrusim"]) for base in bases[:-1][:1]]
