"""A sweep's folder: one file for each finished task, named after everything that went into it."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from instrusim.base.errors import InputError
from instrusim.running.atomic import atomic, check_writable
from instrusim.running.progress import inform
from instrusim.running.scratch import clear_abandoned

FORMAT_VERSION = 2  # adds the checksum

# What a stored file must hold, and of which types. Intervals and the pte came later, and may be missing.
_NUMBER, _ABSENT = (int, float), type(None)
_Types = dict[str, tuple[type, ...]]
_TASK: _Types = {
    "seed": (int,),
    "converged": (bool,),
    "bands": (list,),
    "warnings": (list,),
    "pte": (*_NUMBER, _ABSENT),
}
_BAND: _Types = {
    "spectrum": (str,),
    **dict.fromkeys(("ell_min", "ell_max", "ell_eff", "error", "expected"), _NUMBER),
    **dict.fromkeys(("lower", "upper", "limit"), (*_NUMBER, _ABSENT)),
}


class Store:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def seed(self, proposed: int, drawn: bool) -> int:
        """A campaign without a seed gets the one that this folder was begun with."""
        stored = self._read("sweep.json")
        if stored:
            self._check("sweep.json", stored, {"seed": (int,)})
        if stored and drawn:
            return int(stored["seed"])
        if not stored or stored["seed"] != proposed:
            self._write("sweep.json", {"seed": proposed})
        return proposed

    def finished(self, name: str, *, fitted: bool = False) -> dict[str, Any] | None:
        """A stored task's outcome. The bands of one that is `fitted` have a power."""
        file = f"tasks/{name}.json"
        stored = self._read(file)
        if stored:
            self._check(file, stored, _TASK)
            for band in stored["bands"] or [{}]:
                self._check(file, band, _BAND | ({"power": _NUMBER} if fitted else {}))
            for warning in stored["warnings"]:
                self._check(file, {"warnings": warning}, {"warnings": (str,)})
        return stored

    def keep(self, name: str, outcome: dict[str, Any]) -> None:
        self._write(f"{'failed' if 'failure' in outcome else 'tasks'}/{name}.json", outcome)
        if self.folder and "failure" not in outcome:
            (self.folder / "failed" / f"{name}.json").unlink(missing_ok=True)

    def count(self) -> int:
        return len(list(self.folder.glob("tasks/*.json"))) if self.folder else 0

    def _check(self, name: str, stored: Any, types: _Types) -> None:
        for key, allowed in types.items():
            if not isinstance(stored, dict) or not isinstance(stored.get(key), allowed):
                raise InputError(
                    f'is damaged: "{key}" is missing or of the wrong kind. Delete this file, and run the sweep again.',
                    source=f"{self.folder}/{name}",
                )

    def _read(self, name: str) -> dict[str, Any] | None:
        """A file that is cut short or garbled counts as missing."""
        if self.folder is None:
            return None
        try:
            stored = json.loads((self.folder / name).read_text("utf-8"))
        except FileNotFoundError:
            return None
        except (ValueError, RecursionError):
            stored = None
        except OSError as error:
            raise InputError(
                f"cannot be read ({error.strerror}). Move it away.", source=f"{self.folder}/{name}"
            ) from error
        if not _is_whole(name, stored):
            inform(f"{self.folder / name} is damaged, and is not used.")
            return None
        self._check(name, stored, {"format_version": (int,)})
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                "was written by a later instrusim. Upgrade, or choose another folder.", source=str(self.folder)
            )
        return stored

    def _write(self, name: str, content: dict[str, Any]) -> None:
        if self.folder:
            stored = {"format": "instrusim-sweep", "format_version": FORMAT_VERSION, **content}
            # The folders were tidied when they were locked, and may hold very many files.
            with atomic(self.folder / name, tidy=False) as scratch:
                scratch.write_text(json.dumps(stored | {"checksum": _checksum(name, stored)}), "utf-8")


def _checksum(name: str, stored: dict[str, Any]) -> str:
    """It covers the file's name too, which says what task the results are of."""
    content = {key: value for key, value in stored.items() if key != "checksum"}
    return hashlib.sha256((name + json.dumps(content)).encode()).hexdigest()


def _is_whole(name: str, stored: Any) -> bool:
    if not (isinstance(stored, dict) and stored.get("format") == "instrusim-sweep"):
        return False
    if "checksum" in stored:
        return bool(stored["checksum"] == _checksum(name, stored))
    return stored.get("format_version") != FORMAT_VERSION


@contextmanager
def locked_store(folder: Path | None) -> Iterator[Store]:
    """The operating system frees the lock however the process ends."""
    if folder is None:
        yield Store(None)
        return
    from filelock import FileLock, Timeout

    places = (folder, folder / "tasks", folder / "failed")
    for place in places:
        check_writable(place)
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
        for place in places:
            clear_abandoned(place)
        yield Store(folder)
