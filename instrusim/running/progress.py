"""Progress on standard error, for work that turns out to be long: bars in a terminal, and plain lines in a log."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

T = TypeVar("T")

_PATIENCE = 0.5
# A log gets its first line after the shorter of these, in seconds. The pauses then grow to a share of the time so far.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 10.0, 600.0
_PAUSE_OF_ELAPSED = 0.25


class _Display:
    """One live display, shared by nested loops."""

    def __init__(self) -> None:
        self._bars: Any = None
        self.wanted = True

    def add(self, description: str, total: int | None) -> Any:
        if self._bars is None:
            from rich.console import Console
            from rich.progress import Progress

            self._bars = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._bars.start()
        return self._bars.add_task(description, total=total)

    def update(self, task: Any, done: int) -> None:
        self._bars.update(task, completed=done)

    def remove(self, task: Any) -> None:
        self._bars.remove_task(task)
        if not self._bars.tasks:
            self._bars.stop()
            self._bars = None


class _Log:
    """Lines that say how far each of the loops under way has come, the outermost first."""

    def __init__(self) -> None:
        self.loops: dict[object, str] = {}
        self.in_job = False
        self.restart()

    def restart(self) -> None:
        self._start, self._next_line = time.monotonic(), _SHORTEST_PAUSE

    def write_if_due(self) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed < self._next_line:
            return
        self._next_line = elapsed + min(max(_PAUSE_OF_ELAPSED * elapsed, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        with suppress(OSError):  # a log that cannot be written is no reason to lose the work
            print(f"[{timedelta(seconds=int(elapsed))}]", "; ".join(self.loops.values()), file=sys.stderr, flush=True)


_display, _log = _Display(), _Log()


@contextmanager
def one_job() -> Iterator[None]:
    """Time all the loops within as one job, which may be long though each of them is short."""
    _log.restart()
    _log.in_job = True
    try:
        yield
    finally:
        _log.in_job = False


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield the items. A terminal gets a bar once they have taken half a second, and a log a line now and then."""
    if isinstance(items, Sized):
        total = len(items)
    if not (_display.wanted and sys.stderr and threading.current_thread() is threading.main_thread()):
        yield from items
    elif sys.stderr.isatty():
        yield from _with_bar(items, description, total)
    else:
        yield from _with_lines(items, description, total)


def _with_lines(items: Iterable[T], description: str, total: int | None) -> Iterator[T]:
    if not (_log.in_job or _log.loops):
        _log.restart()
    loop, of_total = object(), "" if total is None else f" of {total:,}"
    try:
        for number, item in enumerate(items, start=1):
            _log.loops[loop] = f"{description}: {number:,}{of_total}"
            _log.write_if_due()
            yield item
    finally:
        _log.loops.pop(loop, None)


def _with_bar(items: Iterable[T], description: str, total: int | None) -> Iterator[T]:
    start, task = time.monotonic(), None
    try:
        for done, item in enumerate(items):
            if task is None and time.monotonic() - start > _PATIENCE:
                task = _display.add(description, total)
            if task is not None:
                _display.update(task, done)
            yield item
    finally:
        if task is not None:
            _display.remove(task)


def silence() -> None:
    _display.wanted = False


def inform(message: str) -> None:
    """Say what was done on the user's behalf, such as how a file was read. The commands print these."""
    logging.getLogger("instrusim").info(message)
