"""Files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from instrusim.base.errors import InputError
from instrusim.base.memory import gigabytes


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
    except InputError as error:
        # Scratch folders nest, and their names mean nothing to the user.
        if ".partial-" in error.source:
            error.source = str(folder)
        raise
    except OSError as error:
        reason = error.strerror or error
        raise InputError(
            f"cannot be written to ({reason}). Free some space or choose another place.", source=str(folder)
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch path whose file becomes `path` on success."""
    with staged(path.parent) as scratch:
        yield scratch / path.name


def check_writable(folder: Path) -> None:
    """Find out before the work that its results could not be stored."""
    existing = _nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another place with -o.")


def require_space(size: float, path: Path, cure: str) -> None:
    """Refuse a file of `size` bytes if the disk has no room for it."""
    free = shutil.disk_usage(_nearest_existing(path.parent)).free
    if size > free:
        raise InputError(
            f"would take about {gigabytes(size)}, and the disk has {gigabytes(free)}. {cure}", source=str(path)
        )


def _nearest_existing(folder: Path) -> Path:
    return next(place for place in (folder.absolute(), *folder.absolute().parents) if os.path.exists(place))  # noqa: PTH110
