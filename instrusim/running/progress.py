"""Progress bars on standard error, for work that turns out to be long."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from typing import Any, TypeVar

T = TypeVar("T")

_PATIENCE = 0.5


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


_display = _Display()


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield the items. In a terminal, a bar appears once they have taken half a second."""
    if not (
        _display.wanted and sys.stderr and sys.stderr.isatty() and threading.current_thread() is threading.main_thread()
    ):
        yield from items
        return
    if isinstance(items, Sized):
        total = len(items)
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
