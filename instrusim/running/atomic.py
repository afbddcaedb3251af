"""Files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from instrusim.base.errors import InputError
from instrusim.running.memory import gigabytes
from instrusim.running.scratch import PREFIX, clear_abandoned, scratch_in

_LONGEST_NAME = 255  # bytes, on all common file systems


@contextmanager
def staged(folder: Path, *, tidy: bool = True) -> Iterator[Path]:
    """A scratch folder whose files replace their namesakes in `folder`, but only once all are written.

    With `tidy`, the scratch folders that killed jobs left there are removed first.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if tidy:
            clear_abandoned(folder)
        with scratch_in(folder) as scratch:
            yield scratch
            files = sorted(scratch.iterdir())
            for file in files:
                if (folder / file.name).is_dir():
                    raise IsADirectoryError(0, f"{file.name} is a folder")
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
            for file in files:
                file.replace(folder / file.name)
    except InputError as error:
        # Scratch folders nest, and their names mean nothing to the user.
        if PREFIX in error.source:
            error.source = str(folder)
        raise
    except OSError as error:
        reason = error.strerror or str(error).partition("\n")[0]
        raise InputError(
            f"cannot be written to ({reason}). Free some space or choose another place.", source=str(folder)
        ) from error


@contextmanager
def atomic(path: Path, *, tidy: bool = True) -> Iterator[Path]:
    """A scratch path whose file becomes `path` on success."""
    with staged(path.parent, tidy=tidy) as scratch:
        yield scratch / path.name


def check_writable(folder: Path) -> None:
    """Find out before the work that its results could not be stored."""
    check_name(folder)
    existing = _nearest_existing(folder)
    try:
        # Permissions do not tell all: the disk may be read-only, or have no room for another file.
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(
            f"{existing} is not a folder that can be written to ({error.strerror}). Choose another place with -o."
        ) from None


def check_name(path: Path) -> None:
    """Refuse a path that no file can have."""
    for name in path.parts:
        if (size := len(os.fsencode(name))) > _LONGEST_NAME:
            raise InputError(
                f'The name "{name[:30]}…" is too long: {size} bytes, where {_LONGEST_NAME} are allowed. Shorten it.'
            )


def require_space(size: float, path: Path, cure: str) -> None:
    """Refuse a file of `size` bytes if the disk has no room for it."""
    free = shutil.disk_usage(_nearest_existing(path.parent)).free
    if size > free:
        raise InputError(
            f"would take about {gigabytes(size)}, and the disk has {gigabytes(free)}. {cure}", source=str(path)
        )


def _nearest_existing(folder: Path) -> Path:
    return next(place for place in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(place))
