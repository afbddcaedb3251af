"""One task of a sweep, as any worker does it."""

import hashlib
import json
import re
import threading
import traceback
import uuid
from copy import deepcopy
from importlib import metadata
from pathlib import Path
from typing import Any

import cloudpickle
from attrs import frozen

from instrusim.base.errors import InputError, withholding_warnings
from instrusim.base.version import source_digest
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.stages.cache import Cache
from instrusim.declarations.config import parts_of, to_table
from instrusim.sweeps.fingerprint import Fingerprint, file_digest, fingerprint

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_THIS_PROCESS = uuid.uuid4().hex
_worker = threading.local()
# The digest that each imported plugin had when this process first ran it.
_first_imported: dict[str, str] = {}
# Those whose digest here was not the sweep's.
_unlike_the_sweeps: set[str] = set()


@frozen
class Origin:
    """The sweep that a task comes from, with the process and the copy of instrusim that run that sweep."""

    sweep: str
    process: str
    source: str
    is_only_worker: bool

    @classmethod
    def new(cls, *, is_only_worker: bool) -> "Origin":
        return cls(uuid.uuid4().hex, _THIS_PROCESS, source_digest(), is_only_worker)


@frozen
class Setting:
    """One campaign of the grid. `identity` changes with anything that could change its results."""

    values: dict[str, Any]
    identity: str
    files: dict[str, str]
    plugins: Fingerprint
    origin: Origin
    packed: bytes
    # Unpacking where it was packed would tie the user's own classes to copies of their script's names.
    at_home: Campaign | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Setting, (self.values, self.identity, self.files, self.plugins, self.origin, self.packed)

    @classmethod
    def of(cls, campaign: Campaign, values: dict[str, Any], forecast: bool, origin: Origin) -> "Setting":
        bare = campaign.changed({"description": None})
        files = {str(part): file_digest(part) for part in parts_of(bare) if isinstance(part, Path)}
        plugins = fingerprint(bare)
        # TOML has only the repr of a function, with an address that differs from run to run. The fingerprint has more.
        keys = _ADDRESS.sub("", json.dumps(to_table(bare), sort_keys=True))
        camb = metadata.version("camb") if campaign.sky.cosmology else None
        described = [keys, files, plugins.digest, forecast, origin.source, camb]
        if plugins.doubts:
            described += [origin.sweep, repr(values)]
        identity = hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:20]
        # It travels to the workers like this, so that a class from the user's script arrives too. It is never stored.
        packed = b"" if origin.is_only_worker else _packed(campaign)
        return cls(values, identity, files, plugins, origin, packed, campaign)


def _packed(campaign: Campaign) -> bytes:
    try:
        return bytes(cloudpickle.dumps(campaign))
    except Exception as error:  # an object's own __reduce__ may raise anything
        raise InputError(
            f"A plugin cannot be sent to the workers ({error}). Have it make that object when it runs, or run the "
            "sweep in this process."
        ) from error


def perform(setting: Setting, seed: int | None) -> dict[str, Any]:
    """The result of a run, or with no seed of a forecast, as plain data. A failure is returned, not raised."""
    try:
        # They come back with the result.
        with withholding_warnings():
            campaign = _campaign(setting)
            result = campaign.forecast() if seed is None else campaign.run(seed=seed)
        _check_files(setting, _worker.stamps)
        return {
            **json.loads(json.dumps(result.to_dict(), default=lambda item: item.tolist())),
            "warnings": [*result.provenance["warnings"], *_differences(setting)],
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
        _check_code(setting, campaign)
        campaign._use_cache(_cache_for(setting))
        _worker.last = last = setting, campaign
    return last[1]


def _cache_for(setting: Setting) -> Cache:
    """The worker's cache. It compares plugins by their keys and files by their paths, so it serves only one sweep."""
    scope = setting.origin.sweep, setting.plugins.uncompared
    if getattr(_worker, "scope", None) != scope:
        _worker.scope, _worker.cache = scope, Cache()
    cache: Cache = _worker.cache
    return cache


def forget() -> None:
    """Free what this thread has kept."""
    vars(_worker).clear()


def _check_files(setting: Setting, stamps: dict[str, Any]) -> None:
    """A file is hashed again only if it has been touched."""
    for name, digest in setting.files.items():
        status = Path(name).stat()
        if stamps.get(name) != (stamp := (status.st_size, status.st_mtime_ns)) and file_digest(Path(name)) != digest:
            forget()
            raise InputError(
                "has changed since the sweep began, or differs on this worker. Run the sweep again.", source=name
            )
        stamps[name] = stamp


def _check_code(setting: Setting, campaign: Campaign) -> None:
    """A cluster's workers outlive a sweep, and keep the code that they imported for an earlier one."""
    if setting.origin.process == _THIS_PROCESS:
        return
    if setting.origin.source != source_digest():
        raise InputError("This worker has another instrusim than the sweep. Install the same, and restart the workers.")
    wanted = setting.plugins.imported
    if new := wanted.keys() - _first_imported.keys():
        # This is done before the plugin has run, and perhaps filled a cache of its own.
        found = fingerprint(campaign).imported
        _unlike_the_sweeps.update(name for name in new if found.get(name) != wanted[name])
    for name, digest in wanted.items():
        if _first_imported.setdefault(name, digest) != digest:
            raise InputError(f"{name} has changed since this worker imported it. Restart the workers.")


def _differences(setting: Setting) -> list[str]:
    """These are only warnings, since what differs may be no more than a cache or a path."""
    return [
        f"{name}, or a value that it uses, is not the same on the worker, which imports it afresh. The worker's was "
        "used. Give a value that changes as a key."
        for name in sorted(_unlike_the_sweeps.intersection(setting.plugins.imported))
    ]
