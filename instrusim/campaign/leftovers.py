"""Refusing a folder in which a job's files would stand beside those of another campaign, or of other band powers."""

import hashlib
import json
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from instrusim.base.errors import InputError
from instrusim.campaign.authorship import CAMPAIGN, COBAYA, SACC, table_meta, written_as
from instrusim.io.hdf5 import BAND_POWERS, opening, read_provenance

# Not bandpowers.h5, so that the export can go into the folder of its run.
COBAYA_INPUT, COBAYA_DATA = "cobaya.yaml", "cobaya-bandpowers.h5"
_BAND_POWERS = {"bandpowers.h5": BAND_POWERS, COBAYA_DATA: BAND_POWERS}
_CHECKS = {
    "null-*.ecsv": "instrusim-null-test",
    "budget.ecsv": "instrusim-budget",
    "gaussianity.ecsv": "instrusim-gaussianity",
}
# What is made from a run. A file under a name of the user's own choice is the user's to keep.
_DERIVED = _CHECKS | {
    COBAYA_INPUT: COBAYA,
    COBAYA_DATA: BAND_POWERS,
    "bandpowers.sacc": SACC,
    "bandpowers.fits": SACC,
    "sources.ecsv": "instrusim-sources",
}
# A run spells these out or draws them, so they may differ between its campaign and the one that it was given.
_SETTLED_BY_A_RUN = ("seed", "bands", "pixelizer")


def campaign_digest(toml: str) -> str:
    """What a check's table records of its campaign. A run's resolved campaign has the same digest as its original."""
    described = json.dumps(_essence(tomllib.loads(toml)), sort_keys=True, default=str)
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def check_same_campaign(folder: Path, toml: str, replaced: Collection[str]) -> None:
    """Refuse a folder that holds results of a campaign other than `toml`, unless their names are among `replaced`."""
    files = _ours(folder, {"campaign.toml": CAMPAIGN} | _BAND_POWERS | _CHECKS)
    # A check from a release that recorded no digest is taken to belong to the run beside it.
    unrecorded = campaign_digest(toml) if folder / "campaign.toml" in files else None
    kept = [file for file in files if file.name not in replaced]
    if others := [file for file in kept if (_digest_in(file) or unrecorded) != campaign_digest(toml)]:
        refuse_leftovers(folder, others, "another campaign")


def check_derived_files(
    folder: Path, is_repeat: Callable[[Path], bool], has_same_keys: Callable[[Path], bool], inputs: Sequence[Path]
) -> None:
    """Refuse to replace band powers from which other files were made, unless the job `is_repeat` of theirs.

    A budget uses no data, so it also holds for any other job that `has_same_keys`.
    """
    derived = [file for file in _ours(folder, _DERIVED) if file.resolve() not in map(Path.resolve, inputs)]
    earlier = _ours(folder, _BAND_POWERS)
    if not derived or all(map(is_repeat, earlier)):
        return
    if all(map(has_same_keys, earlier)):
        derived = [file for file in derived if file.name != "budget.ecsv"]
    if derived:
        refuse_leftovers(folder, derived, "other band powers")


def check_none_left(folder: Path, formats: Mapping[str, str], origin: str) -> None:
    """Refuse a folder that holds any of these files of another kind of job, given by name with their formats."""
    if files := _ours(folder, formats):
        refuse_leftovers(folder, files, origin)


def refuse_leftovers(folder: Path, files: Iterable[Path], origin: str) -> NoReturn:
    """Raise the error that names these files, and says what they come from."""
    names = ", ".join(file.relative_to(folder).as_posix() for file in files)
    raise InputError(
        f"holds {names}, of {origin}. This job would leave that beside its own files. Move it away, or choose another "
        "folder.",
        source=str(folder),
    )


def stored_job(file: Path) -> tuple[str, dict[str, Any]]:
    """Whether a file of band powers is from a "forecast", an "estimate" or a "run", and its provenance."""
    with opening(file, BAND_POWERS) as stored:
        provenance = read_provenance(stored)
        return "forecast" if "power" not in stored else "estimate" if "files" in provenance else "run", provenance


def _ours(folder: Path, formats: Mapping[str, str]) -> list[Path]:
    found = ((file, form) for pattern, form in formats.items() for file in sorted(folder.glob(pattern)))
    return [file for file, form in found if file.is_file() and written_as(file) == form]


def _digest_in(file: Path) -> str | None:
    if file.suffix == ".ecsv":
        return table_meta(file, "campaign_digest")
    return campaign_digest(
        file.read_text("utf-8") if file.suffix == ".toml" else stored_job(file)[1].get("campaign", "")
    )


def _essence(keys: dict[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in keys.items() if name not in _SETTLED_BY_A_RUN}
    return kept | {"surveys": [_essence(survey) for survey in keys.get("surveys", ())]}
