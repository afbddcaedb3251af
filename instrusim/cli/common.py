"""What the commands share: their options, and how they speak to the user."""

import json
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from instrusim.base.errors import InputError, InstrusimWarning, located
from instrusim.running.progress import one_job

if TYPE_CHECKING:
    from instrusim.campaign.campaign import Campaign

CampaignName = Annotated[str, typer.Argument(metavar="CAMPAIGN", help="A campaign file, or a bundled name.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in strategy.fields=5.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Folder = Annotated[Path | None, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")]

BAD_INPUT = 2


def say(message: str) -> None:
    # A job is not given up because nobody is listening.
    if sys.stderr is not None:
        with suppress(OSError):
            print(message, file=sys.stderr)


@contextmanager
def working() -> Iterator[None]:
    """Keep standard output for the result, give warnings once each, and turn bad input into a message."""
    said: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"Warning: {message}")

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            with suppress(OSError):
                stream.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("instrusim"), logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), redirect_stdout(sys.stderr), one_job():
            warnings.simplefilter("always", InstrusimWarning)
            warnings.showwarning = show
            yield
    except InputError as error:
        say(str(error))
        raise typer.Exit(BAD_INPUT) from None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        say(f"{place}{error.strerror or error}. Check the path, its permissions and the space on the disk.")
        raise typer.Exit(BAD_INPUT) from None
    except UnicodeEncodeError as error:
        near = error.object[max(error.start - 30, 0) : error.end + 30]
        say(f"A name or path is not valid {error.encoding} text, and cannot be stored: {near!a}. Rename it.")
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError as error:
        say(f"The job ran out of memory. {error} Make it smaller, or free some.")
        raise typer.Exit(1) from None
    finally:
        log.removeHandler(handler)


@contextmanager
def working_on(name: str, settings: list[str] | None, *, or_instrument: bool = False) -> Iterator["Campaign"]:
    """`working`, on a campaign whose name goes into the errors."""
    with working():
        from instrusim.campaign.campaign import Campaign, names_an_instrument
        from instrusim.hardware.instrument import Instrument

        changes = changes_from(settings)
        campaign = (
            Campaign(instrument=Instrument.load(name)).changed(changes)
            if or_instrument and names_an_instrument(name)
            else Campaign.load(name, changes)
        )
        with located(source=name):
            yield campaign


def changes_from(settings: list[str] | None) -> dict[str, Any]:
    from instrusim.declarations.config import parse_value

    return {key: parse_value(value) for key, value in (assignment(each, "--set") for each in settings or ())}


def assignment(text: str, option: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f'is "{text}". Write KEY=VALUE, such as strategy.fields=5.', option)
    if any("\ud800" <= sign <= "\udfff" for sign in text):  # how Python passes on bytes that it cannot decode
        raise InputError(f"is {text!a}, which is not valid text. Set the terminal to UTF-8.", option)
    return key.strip(), value


def print_result(result: Any, as_json: bool) -> None:
    """Print something that has to_dict() and a readable text."""
    print_json(result.to_dict()) if as_json else print(result)


def print_json(value: Any) -> None:
    print(
        json.dumps(value, allow_nan=False, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
    )
