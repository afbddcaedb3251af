"""A file's records, and its visibilities a piece at a time.

pyuvdata reads what describes the records. The visibilities of a large file are read here, because pyuvdata reads the
whole header again for each selection of UVH5, and all the data for each selection of UVFITS.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Mask
from instrusim.io.uvdata.common import UNCHECKED, refusing_damage
from instrusim.io.uvdata.outline import Outline
from instrusim.io.uvdata.uvfits_outline import verify_checksums, visibilities_of
from instrusim.numerics.grouping import batches
from instrusim.running.memory import require_memory

VISIBILITIES_AT_ONCE = 1_000_000
_BYTES_PER_RECORD, _BYTES_PER_VISIBILITY = 1000.0, 100.0


@frozen(eq=False)
class Piece:
    """Consecutive `records`. The arrays are (records, channels, products), and `good` marks the values to use.

    Elsewhere `data` is 0 and `nsample` is 1. `left_out` counts those values by their reason.
    """

    records: slice
    data: Complexes
    nsample: Floats
    good: Mask
    left_out: Counter[str]


def load(pyuvdata: Any, path: Path, outline: Outline) -> Any:
    """pyuvdata's object. It has no visibilities if those are many, and can be read in pieces."""
    whole = outline.size <= VISIBILITIES_AT_ONCE or not outline.divisible
    size = _BYTES_PER_RECORD * len(outline.antennas) + (_BYTES_PER_VISIBILITY * outline.size if whole else 0)
    require_memory(size, f"reading {path}", "Average or split it first.")
    # Left to itself, pyuvdata calls an unstated mount "other", and gives old files the uvw of fixed antennas.
    options: dict[str, Any] = {"default_mount_type": None, "fix_use_ant_pos": False, "run_check": False, **UNCHECKED}
    if outline.form == "ms":
        options |= {"data_column": outline.column, "ignore_single_chan": False}
    with refusing_damage(path):
        if outline.form == "uvfits":
            verify_checksums(path)
        with nullcontext() if whole else _mapping_fits():
            file = pyuvdata.UVData.from_file(str(path), file_type=outline.form, read_data=whole, **options)
        _check_records(file)
    return file


def pieces_of(file: Any, path: Path, form: str) -> Iterator[Piece]:
    """`file` is from `load`."""
    crossed = file.ant_1_array != file.ant_2_array
    placed = np.isfinite(file.uvw_array).all(axis=1)
    for records in batches(len(crossed), VISIBILITIES_AT_ONCE / (file.Nfreqs * file.Npols)):
        with refusing_damage(path):
            data, flags, nsample = _stored(file, path, form, records)
        finite = np.isfinite(data) & np.isfinite(nsample) & placed[records, None, None]
        unflagged = ~flags.astype(bool) & crossed[records, None, None]
        good = unflagged & finite & (nsample > 0)
        left_out = Counter(
            flagged=int(np.count_nonzero(flags[crossed[records]])),
            not_finite=int((unflagged & ~finite).sum()),
            zero_weight=int((unflagged & finite & ~good).sum()),
        )
        yield Piece(records, np.where(good, data, 0), np.where(good, nsample, 1).astype(float), good, left_out)


@contextmanager
def _mapping_fits() -> Iterator[None]:
    """pyuvdata opens UVFITS with memmap=False, and so would load all the visibilities to reach the parameters."""
    from unittest import mock

    from astropy.io import fits

    original = fits.open
    with mock.patch.object(fits, "open", lambda name, **options: original(name, **(options | {"memmap": None}))):
        yield


def _stored(file: Any, path: Path, form: str, records: slice) -> tuple[Complexes, Mask, Floats]:
    """The data, flags and nsample, in pyuvdata's conventions."""
    if file.data_array is not None:
        return file.data_array[records], file.flag_array[records], file.nsample_array[records]
    if form == "uvh5":
        with h5py.File(path, "r") as stored:
            return stored["Data/visdata"][records], stored["Data/flags"][records], stored["Data/nsamples"][records]
    values = visibilities_of(path, records).reshape(-1, file.Nfreqs, file.Npols, 3)
    real, imaginary, weight = np.moveaxis(values, -1, 0)
    return real - 1j * imaginary, weight <= 0, np.abs(weight)


def _check_records(file: Any) -> None:
    records = len(file.ant_1_array)
    per_record = (file.time_array, file.lst_array, file.phase_center_app_ra, file.phase_center_app_dec)
    if any(np.shape(values) != (records,) or not np.isfinite(values).all() for values in per_record):
        raise ValueError("its records do not each have a time and a place")
    if np.shape(file.phase_center_id_array) != (records,) or np.size(file.integration_time) not in (1, records):
        raise ValueError("its records do not each have a phase centre and an integration time")
    if not np.isin(file.phase_center_id_array, list(file.phase_center_catalog)).all():
        raise ValueError("its records name phase centres that it does not list")
    if not np.isin([file.ant_1_array, file.ant_2_array], file.telescope.antenna_numbers).all():
        raise ValueError("its records name antennas that it does not list")
    if not set(file.polarization_array.tolist()) <= {*range(-8, 0), *range(1, 5)}:
        raise ValueError("it has products of unknown kinds")
