"""One task of a sweep, as any worker does it."""

import hashlib
import json
import threading
import traceback
import warnings
from copy import deepcopy
from pathlib import Path
from typing import Any

import cloudpickle
from attrs import frozen

from instrusim.base.errors import InputError, InstrusimWarning
from instrusim.base.version import package_version
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.stages.cache import Cache
from instrusim.declarations.config import parts_of, to_table
from instrusim.declarations.plugins import Plugin
from instrusim.sweeps.fingerprint import code_of

_worker = threading.local()


@frozen
class Setting:
    """One campaign of the grid. `identity` changes with anything that could change its results."""

    values: dict[str, Any]
    identity: str
    files: dict[str, str]
    packed: bytes
    # Unpacking where it was packed would tie the user's own classes to copies of their script's names.
    at_home: Campaign | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Setting, (self.values, self.identity, self.files, self.packed)

    @classmethod
    def of(cls, campaign: Campaign, values: dict[str, Any], forecast: bool) -> "Setting":
        parts = list(parts_of(campaign))
        files = {str(part): _digest(part) for part in parts if isinstance(part, Path)}
        classes: set[type] = {type(part) for part in parts if isinstance(part, Plugin)}
        code = sorted(map(code_of, classes))
        described = [to_table(campaign.changed({"description": None})), files, code, forecast, package_version()]
        identity = hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:20]
        # It travels to the workers like this, so that a class from the user's script arrives too. It is never stored.
        return cls(values, identity, files, cloudpickle.dumps(campaign), campaign)


def perform(setting: Setting, seed: int | None) -> dict[str, Any]:
    """The result of a run, or with no seed of a forecast, as plain data. A failure is returned, not raised."""
    try:
        with warnings.catch_warnings():
            # They come back with the result.
            warnings.simplefilter("ignore", InstrusimWarning)
            campaign = _campaign(setting)
            result = campaign.forecast() if seed is None else campaign.run(seed=seed)
        _check_files(setting, _worker.stamps)
        return {
            **json.loads(json.dumps(result.to_dict(), default=lambda item: item.tolist())),
            "warnings": result.provenance["warnings"],
        }
    except InputError as error:
        return {"failure": str(error)}
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}


def _campaign(setting: Setting) -> Campaign:
    """A worker keeps its latest campaign, with the work that realizations and neighbouring settings share."""
    last: tuple[Setting, Campaign] | None = getattr(_worker, "last", None)
    if last is None or last[0].identity != setting.identity:
        _worker.stamps = {}
        _check_files(setting, _worker.stamps)
        campaign = deepcopy(setting.at_home) if setting.at_home else cloudpickle.loads(setting.packed)
        campaign._use_cache(_cache_for(setting))
        _worker.last = last = setting, campaign
    return last[1]


def _cache_for(setting: Setting) -> Cache:
    """The worker's cache. It knows a file by its path alone, so it is dropped when a file's content has changed."""
    digests: dict[str, str] | None = getattr(_worker, "digests", None)
    if digests is None or any(digests.get(name, digest) != digest for name, digest in setting.files.items()):
        _worker.cache, _worker.digests = Cache(), {}
    _worker.digests.update(setting.files)
    cache: Cache = _worker.cache
    return cache


def forget() -> None:
    """Free what this thread has kept."""
    vars(_worker).clear()


def _check_files(setting: Setting, stamps: dict[str, Any]) -> None:
    """A file is hashed again only if it has been touched."""
    for name, digest in setting.files.items():
        status = Path(name).stat()
        if stamps.get(name) != (stamp := (status.st_size, status.st_mtime_ns)) and _digest(Path(name)) != digest:
            forget()
            raise InputError(
                "has changed since the sweep began, or differs on this worker. Run the sweep again.", source=name
            )
        stamps[name] = stamp


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
