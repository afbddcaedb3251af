"""Refusing an output that would destroy an input, or the results of another kind of job."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from instrusim.base.config import parts_of
from instrusim.base.errors import InputError
from instrusim.io.hdf5 import BAND_POWERS, format_of


def check_not_read(outputs: Iterable[Path], *inputs: Any) -> None:
    """`inputs` are paths, or things such as campaigns that hold some."""
    read = [part for part in parts_of(inputs) if isinstance(part, Path) and part.exists()]
    for output in outputs:
        if output.exists() and any(map(output.samefile, read)):
            raise InputError("is an input of this job, and would be lost. Choose another name.", source=str(output))


def check_same_kind(output: Path, *, band_powers: bool) -> None:
    """Visibilities and band powers share a suffix, so one is easily named in place of the other."""
    form = None
    with suppress(InputError):
        form = format_of(output)
    if form and (form == BAND_POWERS) != band_powers:
        raise InputError(f"holds {form}, which would be lost. Choose another name.", source=str(output))
