"""Run the code on the manual's pages, and put its real output and figures into them.

    python scripts/run_pages.py docs/tutorial.md docs/recipes.md

A block with a title is a file. The Python blocks of a page make one script, and of shell blocks only instrusim's own
commands are run. A block marked `output` holds what the block before it prints. tests/test_docs.py runs every page
in this way, and fails if an output has changed.
"""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from typer.testing import CliRunner

from instrusim import Campaign, Instrument
from instrusim.cli import app

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.S | re.M)
FIGURE = re.compile(r"!\[.*?\]\((.+?)\)", re.S)
_END_OF_BLOCK = "\f"


def write_file(name: str, language: str, content: str) -> None:
    """Write a page's file, and check that it is what it claims to be."""
    Path(name).write_text(content, "utf-8")
    if language == "python":
        compile(content, name, "exec")
    elif language == "toml":
        keys = tomllib.loads(content)
        if "dish" in keys:
            Instrument.load(name)
        elif "instrument" in keys:
            Campaign.load(name)


def run_commands(lines: str) -> str:
    printed = ""
    for words in (shlex.split(line, comments=True) for line in lines.splitlines()):
        if words and words[0] == "instrusim":
            result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
            if result.exit_code:
                raise RuntimeError(f"{shlex.join(words)}: {result.stderr}")
            printed += result.stdout
    return printed


def run_script(blocks: list[str]) -> list[str]:
    """What each block prints."""
    script = Path("page.py").absolute()
    script.write_text(f"\nprint(end={_END_OF_BLOCK!r})\n".join(blocks), "utf-8")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(script))
    return printed.getvalue().split(_END_OF_BLOCK)


def with_real_output(page: str) -> str:
    """Run a page's code in the working folder, and return the page with what it printed."""
    blocks = list(BLOCK.finditer(page))
    printed, python = {}, {}
    for number, (language, title, code) in enumerate(block.groups() for block in blocks):
        if title:
            write_file(title, language, code)
        elif language == "python":
            python[number] = code
        elif language == "sh":
            printed[number] = run_commands(code)
        elif language != "output":
            raise ValueError(f"A {language} block would not be run. Give it a title, to make it a file.")
    if python:
        printed.update(zip(python, run_script(list(python.values())), strict=True))
    # From the end, so that the places of earlier blocks still hold.
    for number, block in reversed(list(enumerate(blocks))):
        if block[1] == "output":
            page = page[: block.start(3)] + printed[number - 1] + page[block.end(3) :]
    return page


def refresh(path: Path) -> None:
    """A figure of the page is replaced if its code writes a file of the same name."""
    page = path.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        path.write_text(with_real_output(page), "utf-8")
        for figure in map(Path, FIGURE.findall(page)):
            if Path(figure.name).exists():
                shutil.copy(figure.name, path.parent / figure)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).absolute())
