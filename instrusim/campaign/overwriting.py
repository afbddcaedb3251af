"""Refusing an output that would destroy an input, a user's own file, or the results of another kind of job."""

import stat
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from instrusim.base.errors import InputError
from instrusim.campaign.authorship import CAMPAIGN, COBAYA, FIGURE, HEALPIX, MAPS, REPORT, SACC, UV_DATA, written_as
from instrusim.declarations.config import parts_of
from instrusim.imaging.maps import FieldMaps
from instrusim.io.hdf5 import BAND_POWERS, TIME_ORDERED, VISIBILITIES
from instrusim.io.maps_fits import healpix_files, healpix_files_beside
from instrusim.running.atomic import check_name, check_writable

BAND_TABLE = "instrusim-band-table"


def check_outputs(folder: Path, formats: Mapping[str, str], *inputs: Any) -> None:
    """Find out before the work whether these files, given by name with their formats, may be written."""
    check_writable(folder)
    check_not_read([folder / name for name in formats], *inputs)
    for name, form in formats.items():
        check_replaceable(folder / name, form)


def check_maps_output(path: Path, *inputs: Any) -> None:
    """The same for a file of maps, and for the HEALPix files that go beside it."""
    check_name(path)
    beside = {each.name: HEALPIX for each in healpix_files_beside(path)}
    check_outputs(path.parent, {path.name: MAPS} | beside, *inputs)


def remove_stale_healpix(path: Path, maps: Sequence[FieldMaps]) -> None:
    """Remove the HEALPix files of the maps that these have replaced."""
    for file in set(healpix_files_beside(path)) - set(healpix_files(maps, path)):
        if written_as(file) == HEALPIX:
            file.unlink(missing_ok=True)


def check_not_read(outputs: Iterable[Path], *inputs: Any) -> None:
    """`inputs` are paths, or things such as campaigns that hold some."""
    read = [part for part in parts_of(inputs) if isinstance(part, Path) and part.exists()]
    for output in outputs:
        check_name(output)
        if output.exists() and any(map(output.samefile, read)):
            raise InputError("is an input of this job, and would be lost. Choose another name.", source=str(output))


def check_campaign_kept(output: Path, changed_from: Path | None) -> None:
    """A job may write over the file that its campaign came from only to repeat it unchanged.

    `changed_from` is that file, if the campaign has been changed since it was loaded.
    """
    if changed_from and changed_from.exists() and output.exists() and output.samefile(changed_from):
        raise InputError(
            "is the campaign of this job, and would be lost to the changed one. Choose another folder.",
            source=str(output),
        )


def check_same_kind(output: Path, *, band_powers: bool) -> None:
    """Visibilities and band powers share a suffix, so one is easily named in place of the other."""
    forms = (BAND_POWERS, BAND_TABLE, SACC) if band_powers else (VISIBILITIES, TIME_ORDERED, UV_DATA)
    check_replaceable(output, *forms)


def check_replaceable(output: Path, *forms: str) -> None:
    """Only an empty file may be replaced, or one that instrusim wrote in one of these formats."""
    check_name(output)
    if output.exists() and (objection := _objection(output, forms)):
        raise InputError(f"{objection}. Move it away, or choose another place with -o.", source=str(output))


def _objection(output: Path, forms: tuple[str, ...]) -> str:
    status = output.stat()
    is_measurement_set = output.is_dir() and output.suffix.lower() == ".ms"
    if not (stat.S_ISREG(status.st_mode) or is_measurement_set):
        return f"is {'a folder' if output.is_dir() else 'a device or a pipe'}, where a file is to be written"
    if not status.st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        return "is write-protected"
    if (output.is_file() and not status.st_size) or (form := written_as(output)) in forms:
        return ""
    if form:
        return f"holds {form}, which would be lost"
    since = "has been edited" if {CAMPAIGN, COBAYA, FIGURE, REPORT} & set(forms) else "is damaged"
    return f"would be overwritten, and instrusim did not write it, or it {since}"
