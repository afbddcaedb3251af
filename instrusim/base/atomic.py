"""Files that appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from instrusim.base.errors import InputError


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace their namesakes in `folder`, but only once all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir())
            for file in files:
                if (folder / file.name).is_dir():
                    raise IsADirectoryError(0, f"{file.name} is a folder")
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
            for file in files:
                file.replace(folder / file.name)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot be written to ({reason}). Free some space or choose another place.", source=str(folder)) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch path whose file becomes `path` on success."""
    with staged(path.parent) as scratch:
        yield scratch / path.name


def check_writable(folder: Path) -> None:
    """Find out before the work that its results could not be stored."""
    existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another place with -o.")
