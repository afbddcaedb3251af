"""What users are told when something is wrong."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the value and the way out.

    Parameters
    ----------
    problem
        What is wrong, and the cure. With a `key`, it continues a sentence that starts with that: "is 15, which has no
        unit. ...".
    key
        The key at fault, such as "spacing". The tables that enclose it are added as the error passes through them.
    source
        The file at fault, if there is one.
    """

    def __init__(self, problem: str, key: str = "", source: str = "") -> None:
        super().__init__(problem)
        self.problem = problem
        self.key = key
        self.source = source

    def __str__(self) -> str:
        sentence = f"{self.key} {self.problem}" if self.key else self.problem
        return f"{self.source}: {sentence}" if self.source else sentence


class InstrusimWarning(UserWarning):
    """The job goes on, but its results need care."""


_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_withheld: ContextVar[bool] = ContextVar("withheld", default=False)


def warn(message: str) -> None:
    for heard in _listeners.get():
        if message not in heard:
            heard.append(message)
    if not _withheld.get():
        warnings.warn(message, InstrusimWarning, stacklevel=3)


@contextmanager
def withholding_warnings() -> Iterator[None]:
    """Only note this thread's warnings. Python's filters belong to all threads, which would leave them changed."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)


@contextmanager
def noting_warnings(heard: list[str]) -> Iterator[None]:
    """Add warnings to a list as well, so that results can carry them."""
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def located(*, table: str = "", source: str = "") -> Iterator[None]:
    """Add the enclosing table and file to errors that do not yet name their file."""
    try:
        yield
    except InputError as error:
        if not error.source:
            error.key = ".".join(part for part in (table, error.key) if part)
            error.source = source
        raise


def suggest(word: str, allowed: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest allowed one, then all of them."""
    names = {name.lower(): name for name in allowed}
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    guess = f'Did you mean "{names[nearest[0]]}"? ' if nearest else ""
    return f"{guess}Choose from: {', '.join(names.values())}." if names else "There is nothing to choose here."
