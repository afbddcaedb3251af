"""The commands that tell what there is."""

import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from instrusim.base.errors import InputError, suggest
from instrusim.cli.common import AsJson, print_json, say, working

if TYPE_CHECKING:
    from instrusim.campaign.catalogue import Entry


def list_all(as_json: AsJson = False) -> None:
    """The plugins and bundled files that are installed."""
    with working():
        from instrusim.campaign.catalogue import entries

        found = list(entries())
    if as_json:
        print_json({"entries": [_record(entry) for entry in found]})
        return
    width = max(len(entry.name) for entry in found)
    for kind, members in groupby(found, key=lambda entry: entry.kind):
        print(kind)
        for entry in members:
            print(f"  {entry.name:{width}}  {entry.summary}{f' PROBLEM: {entry.problem}' if entry.problem else ''}")
    print("\n`instrusim show NAME` describes one of them.")


def show(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Something that `instrusim list` names, or a file.")],
    as_json: AsJson = False,
) -> None:
    """Describe a plugin, a table or a bundled file with its keys, or say what a file holds."""
    with working():
        from attrs import asdict

        from instrusim.campaign.catalogue import Entry, entries, keys
        from instrusim.io.uvdata.common import uv_format
        from instrusim.running.atomic import check_name

        check_name(Path(name))
        found = list(entries(name))
        is_measurement_set = Path(name).is_dir() and uv_format(Path(name)) == "ms"
        if not found and (Path(name).is_file() or is_measurement_set):
            from instrusim.campaign.describing import describe_file

            found = [Entry("file", name, describe_file(Path(name)))]
        if not found and name and Path(name).is_dir():
            raise InputError("is a folder. Name a file in it.", source=name)
        if not found:
            raise InputError(f'Nothing is called "{name}". {suggest(name, [entry.name for entry in entries()])}')
        if not any(entry.cls or entry.text or entry.summary for entry in found):
            raise InputError(found[0].problem)
    if as_json:
        details = [
            {"text": entry.text, "keys": list(map(asdict, keys(entry.cls))) if entry.cls else []} for entry in found
        ]
        print_json({"entries": [_record(entry) | more for entry, more in zip(found, details, strict=True)]})
    else:
        print("\n\n".join("\n".join(_description(entry)) for entry in found))


def new(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Where to write it. Default: print it.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="The same.")] = None,
    as_json: AsJson = False,
) -> None:
    """A commented campaign to start from."""
    starter, target = (Path(__file__).parent / "starter.toml").read_text("utf-8"), file or output
    if target is None:
        print_json({"text": starter}) if as_json else print(starter, end="")
        return
    with working():
        from instrusim.running.atomic import atomic, check_name, check_writable

        if file and output and file != output:
            raise InputError(f"is given as both {file} and {output}. Give one.", "The file")
        check_name(target)
        check_writable(target.parent)
        if target.exists() or target.is_symlink():
            raise InputError("exists already. Choose another name.", source=str(target))
        with atomic(target) as scratch:
            scratch.write_text(starter, "utf-8")
    if as_json:
        print_json({"file": str(target), "text": starter})
    say(f"Edit {target}, then try: instrusim forecast {target}")


def _record(entry: "Entry") -> dict[str, Any]:
    return {"kind": entry.kind, "name": entry.name, "summary": entry.summary, "problem": entry.problem}


def _description(entry: "Entry") -> Iterator[str]:
    from instrusim.campaign.catalogue import keys
    from instrusim.declarations.documented import written_doc

    yield f"{entry.kind} {entry.name}"
    if entry.problem:
        yield f"  PROBLEM: {entry.problem}"
    yield textwrap.indent(written_doc(entry.cls) if entry.cls else entry.text.rstrip() or entry.summary, "  ")
    for key in keys(entry.cls) if entry.cls else ():
        default = key.default if key.default in ("", "required") else f"default {key.default}"
        yield f"\n  {key.name}: {key.takes}{f' ({default})' if default else ''}"
        if key.doc:
            yield textwrap.indent(textwrap.fill(key.doc, 100), "      ")
