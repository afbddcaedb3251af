"""A sweep's folder: one file for each finished task, named after everything that went into it."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from instrusim.base.atomic import atomic, check_writable
from instrusim.base.errors import InputError

FORMAT_VERSION = 1


class Store:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def seed(self, proposed: int, drawn: bool) -> int:
        """A campaign without a seed gets the one that this folder was begun with."""
        stored = self._read("sweep.json")
        if stored and drawn:
            return int(stored["seed"])
        if not stored or stored["seed"] != proposed:
            self._write("sweep.json", {"seed": proposed})
        return proposed

    def finished(self, name: str) -> dict[str, Any] | None:
        return self._read(f"tasks/{name}.json")

    def keep(self, name: str, outcome: dict[str, Any]) -> None:
        self._write(f"{'failed' if 'failure' in outcome else 'tasks'}/{name}.json", outcome)
        if self.folder and "failure" not in outcome:
            (self.folder / "failed" / f"{name}.json").unlink(missing_ok=True)

    def count(self) -> int:
        return len(list(self.folder.glob("tasks/*.json"))) if self.folder else 0

    def _read(self, name: str) -> dict[str, Any] | None:
        """A file that is damaged counts as missing."""
        try:
            stored = json.loads((self.folder / name).read_text("utf-8")) if self.folder else None
        except (FileNotFoundError, ValueError):
            return None
        if not (isinstance(stored, dict) and stored.get("format") == "instrusim-sweep"):
            return None
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                "was written by a later instrusim. Upgrade, or choose another folder.", source=str(self.folder)
            )
        return stored

    def _write(self, name: str, content: dict[str, Any]) -> None:
        if self.folder:
            with atomic(self.folder / name) as scratch:
                scratch.write_text(
                    json.dumps({"format": "instrusim-sweep", "format_version": FORMAT_VERSION, **content}), "utf-8"
                )


@contextmanager
def locked_store(folder: Path | None) -> Iterator[Store]:
    """The operating system frees the lock however the process ends."""
    if folder is None:
        yield Store(None)
        return
    from filelock import FileLock, Timeout

    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            "is in use by another sweep. Wait for it, or choose another folder.", source=str(folder)
        ) from None
    except OSError as error:
        raise InputError(f"cannot be written to ({error.strerror}). Free some space.", source=str(folder)) from error
    with lock:
        for place in (folder, folder / "tasks", folder / "failed"):
            for leftover in place.glob(".partial-*"):
                shutil.rmtree(leftover, ignore_errors=True)
        yield Store(folder)
