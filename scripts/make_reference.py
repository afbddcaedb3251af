"""Write docs/keys.md from the classes themselves. A test fails when it is out of date."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from instrusim.campaign.catalogue import PLUGIN_KINDS, entries, keys
from instrusim.declarations.documented import written_doc

DOCS = Path(__file__).resolve().parent.parent / "docs"
MADE = "<!-- Made by scripts/make_reference.py. Edit the docstrings, and run it. -->"
KEYS_INTRODUCTION = """\
These are the tables of [campaign and instrument files](campaigns.md). A plugin's table also has the key `type`, which
is the name in its heading. `instrusim show NAME` prints the same for one of them, and for installed plugins too."""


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
            yield from (f"### {entry.name}", written_doc(entry.cls), *key_table(entry.cls, shared))


def packages() -> tuple[str, ...]:
    return "instrusim.", "instrusim_strategies."


def pages() -> dict[Path, str]:
    return {DOCS / "keys.md": "\n\n".join(filter(None, keys_page())) + "\n"}


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content, encoding="utf-8")
