"""Write docs/keys.md and docs/api.md from the classes themselves. A test fails when they are out of date."""

import ast
import inspect
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import attrs

import instrusim
import instrusim.testing
import instrusim_strategies
from instrusim.campaign.catalogue import PLUGIN_KINDS, entries, keys

DOCS = Path(__file__).resolve().parent.parent / "docs"
MADE = "<!-- Made by scripts/make_reference.py. Edit the docstrings, and run it. -->"
KEYS_INTRODUCTION = """\
These are the tables of [campaign and instrument files](campaigns.md). A plugin's table also has the key `type`, which
is the name in its heading. `instrusim show NAME` prints the same for one of them, and for installed plugins too."""
API_INTRODUCTION = """\
The names on this page are the public interface: a program that uses them keeps working in later releases. Any
module or member that is not here may change. A class's arguments are its [keys](keys.md), and take what a TOML
file takes, as well as quantities and objects."""

# What instrusim's own packages call on public classes, and users are not promised.
INTERNAL = {
    "Analysis": "data total inverse label reported result",
    "Bands": "chosen division resolved",
    "Binning": "bin_data bin_weight",
    "Calendar": "book summary",
    "Chunk": "frame",
    "FieldGroup": "frames binned is_like",
    "FieldMaps": "show",
    "GridPixelizer": "uv_cells",
    "Response": "kernels kernel latitude is_like binned",
    "Schedule": "is_like",
    "Sky": "image_centre",
    "SkyMap": "to_microkelvin system convention",
    "Visibilities": "collect is_like",
}


def text_of(thing: Any) -> str:
    return inspect.cleandoc(thing.__doc__ or "")


def key_table(cls: type, inherited: list[Any]) -> Iterator[str]:
    if own := [key for key in keys(cls) if key not in inherited]:
        rows = [(f"`{key.name}`", key.takes, key.default, key.doc) for key in own]
        lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
        yield "\n".join(["| Key | Takes | Default | Meaning |", "|---|---|---|---|", *lines])


def keys_page() -> Iterator[str]:
    yield from ("# Keys", MADE, KEYS_INTRODUCTION)
    built_in = [entry for entry in entries() if entry.cls and entry.cls.__module__.startswith(packages())]
    for kind, members in groupby(sorted(built_in, key=lambda entry: entry.kind != "table"), lambda entry: entry.kind):
        base = PLUGIN_KINDS.get(kind)
        shared = list(keys(base)) if base else []
        yield f"## {kind.capitalize()} plugins" if base else "## Tables"
        if base and shared:
            yield from (f"Every {kind} has these keys.", *key_table(base, []))
        for entry in members:
            yield from (f"### {entry.name}", text_of(entry.cls), *key_table(entry.cls, shared))


def packages() -> tuple[str, ...]:
    return "instrusim.", "instrusim_strategies."


def call(function: Any) -> str:
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]
    return str(inspect.Signature(parameters))


def members_of(cls: type) -> Iterator[str]:
    fields = [field.name for field in attrs.fields(cls) if field.init] if attrs.has(cls) else []
    hidden = INTERNAL.get(cls.__name__, "").split()
    if public := [f"`{name}`" for name in fields if not name.startswith("_") and name not in hidden]:
        yield f"- Fields: {', '.join(public)}"
    # The source, because attrs replaces cached properties on a class with slots.
    for node in ast.parse(inspect.getsource(cls)).body[0].body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            words = " ".join((ast.get_docstring(node) or "").split())
            overrides = any(hasattr(base, node.name) for base in cls.__mro__[1:])
            if (words or not overrides) and node.name not in hidden:
                member = getattr(cls, node.name)
                signature = call(member) if callable(member) and not isinstance(member, cached_property) else ""
                yield f"- `{node.name}{signature}`" + (f": {words}" if words else "")


def api_page() -> Iterator[str]:
    yield from ("# API reference", MADE, API_INTRODUCTION)
    for module in (instrusim, instrusim_strategies, instrusim.testing):
        yield f"## {module.__name__}"
        for name in sorted(module.__all__, key=str.lower):
            thing = getattr(module, name)
            if inspect.isclass(thing):
                parents = [base for base in thing.__mro__[1:] if base.__name__ in instrusim.__all__]
                yield f"### {name}" + (f" ({parents[0].__name__})" if parents else "")
                yield from (text_of(thing), "\n".join(members_of(thing)))
            elif callable(thing):
                yield from (f"### {name}", f"`{name}{call(thing)}`", text_of(thing))


def pages() -> dict[Path, str]:
    made = {"keys.md": keys_page(), "api.md": api_page()}
    return {DOCS / name: "\n\n".join(filter(None, blocks)) + "\n" for name, blocks in made.items()}


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content, encoding="utf-8")
