"""Scratch folders. A job locks its own, so that those of killed jobs can be told from those of live ones."""

import os
import platform
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PREFIX = ".partial-"
_LOCK = "lock"
_DAY = 86400.0


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """An empty folder within `folder`, which is removed afterwards."""
    while True:
        place = Path(tempfile.mkdtemp(dir=folder, prefix=PREFIX))
        try:
            # Until it is locked, another job may take it for abandoned. Then we make another.
            with _open_lock(place) as lock:
                if _take(lock) is False or not os.fstat(lock.fileno()).st_nlink:
                    continue
                lock.write(platform.node().encode())
                (place / "files").mkdir()
                yield place / "files"
                return
        except _ClearedError:
            continue
        finally:
            shutil.rmtree(place, ignore_errors=True)


def clear_abandoned(folder: Path) -> None:
    """Remove the scratch folders that killed jobs left in `folder`."""
    for place in folder.glob(f"{PREFIX}*"):
        if place.is_symlink():
            continue
        with suppress(OSError, _ClearedError), _open_lock(place) as lock:
            if _take(lock) and not _may_be_live_elsewhere(lock):
                shutil.rmtree(place, ignore_errors=True)


class _ClearedError(Exception):
    """Another job has removed the folder."""


def _open_lock(place: Path) -> BinaryIO:
    try:
        return (place / _LOCK).open("a+b", buffering=0)
    except FileNotFoundError:
        raise _ClearedError from None


def _take(lock: BinaryIO) -> bool | None:
    """Whether the lock was free, or None where there are no locks. It is freed however the process ends."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _may_be_live_elsewhere(lock: BinaryIO) -> bool:
    """Some clusters' file systems keep locks within each node, so another machine's job is given a day."""
    lock.seek(0)
    machine = lock.read()
    age = time.time() - os.fstat(lock.fileno()).st_mtime
    return machine not in (b"", platform.node().encode()) and age < _DAY
