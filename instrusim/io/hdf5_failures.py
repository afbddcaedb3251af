"""Writing HDF5 to a disk that may fill.

The HDF5 library does not survive a write that fails while it closes a dataset: the process ends in a segmentation
fault. So it writes through a stream that notes the failure and hides it, and the failure is raised from Python.
"""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from os import PathLike
from types import FrameType
from typing import Any

import h5py

_File = h5py.File
_STREAM_MODES = {"w": "w+", "r+": "r+"}


class _Stream(io.FileIO):
    """A file that drops all that is written after its first failure."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0


_current: ContextVar[_Stream | None] = ContextVar("stream", default=None)


@contextmanager
def writing(path: str | PathLike[str], mode: str = "w", **options: Any) -> Iterator[h5py.File]:
    """As h5py.File with the mode "w" or "r+", but a failed write is one OSError and nothing worse."""
    with _Stream(path, _STREAM_MODES[mode]) as stream, _interrupts_noted(stream):
        token = _current.set(stream)
        try:
            with _File(stream, mode, **options) as file:
                yield file
        except Exception:
            # What HDF5 makes of the dropped data is only a consequence.
            if stream.failure is None:
                raise
        finally:
            _current.reset(token)
        if stream.failure is not None:
            raise stream.failure


def stop_if_failed() -> None:
    """End a long write early if the file is lost already."""
    stream = _current.get()
    if stream is not None and stream.failure is not None:
        raise OSError("an earlier write failed")


@contextmanager
def guarding_other_writers() -> Iterator[None]:
    """Make a library that calls `with h5py.File(path, "w")` itself, as pyuvdata does, use `writing`."""
    from unittest import mock

    thread = threading.current_thread()

    class Opener(type):
        def __call__(cls, name: Any, mode: str = "r", *more: Any, **options: Any) -> Any:
            if mode in _STREAM_MODES and threading.current_thread() is thread:
                return writing(name, mode, **options)
            return _File(name, mode, *more, **options)

        def __instancecheck__(cls, instance: Any) -> bool:
            return isinstance(instance, _File)

    with mock.patch.object(h5py, "File", Opener("File", (), {})):
        yield


@contextmanager
def _interrupts_noted(stream: _Stream) -> Iterator[None]:
    """Ctrl-C within one of the stream's methods would reach HDF5 as a failed write too."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return

    def interrupt(number: int, frame: FrameType | None) -> None:
        stream.failure = KeyboardInterrupt()
        if frame is None or frame.f_code not in (_Stream.write.__code__, _Stream.truncate.__code__):
            usual(number, frame)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
