"""The command line. Commands import the rest of the package only when they run, so that --help is quick."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from instrusim.cli import browse, checks, design, pipeline, products, systematics
from instrusim.cli.common import BAD_INPUT, say

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE

app = typer.Typer(
    help="Simulate CMB interferometers, from an instrument file to band powers. Try: instrusim run amiba-hex-19",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    *(pipeline.run, pipeline.forecast, pipeline.observe, pipeline.estimate),
    *(products.maps, products.sources, products.gaussianity, products.export),
    *(design.plan, design.optimize, design.sweep),
    *(systematics.null, systematics.budget),
    *(checks.reproduce, checks.check),
    *(browse.list_all, browse.show, browse.new),
):
    app.command(command.__name__.removesuffix("_all"))(command)


def _print_version(asked: bool) -> None:
    if asked:
        from instrusim.base.version import package_version

        print(f"instrusim {package_version()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    # As it ends, Python would search all the libraries' objects for garbage, which takes half a second.
    atexit.register(gc.freeze)
    try:
        try:
            app(prog_name="instrusim")
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except OSError as error:
        # The commands report their own files, so this is standard output. Python would flush it again as it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            sys.exit(_PIPE_CLOSED)
        say(f"Standard output cannot be written to ({error.strerror}). Free some space or send it elsewhere.")
        sys.exit(BAD_INPUT)
