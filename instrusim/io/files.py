"""Reading and writing by the file's suffix."""

from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from instrusim.base.errors import InputError
from instrusim.estimators.results import BandPowers
from instrusim.hardware.instrument import Instrument
from instrusim.io.bandpowers_hdf5 import read_band_powers, write_band_powers
from instrusim.io.ecsv import write_band_table
from instrusim.io.hdf5 import BAND_POWERS, TIME_ORDERED, format_of
from instrusim.io.time_ordered_hdf5 import read_time_ordered
from instrusim.io.visibilities_hdf5 import read_visibilities, write_visibilities
from instrusim.observing.visibilities import Chunk, Visibilities

T = TypeVar("T")

HDF5 = (".h5", ".hdf5")
_BAND_WRITERS: dict[str, Callable[[Any, Path], None]] = {
    **dict.fromkeys(HDF5, write_band_powers),
    ".ecsv": write_band_table,
}
_VISIBILITY_WRITERS: dict[str, Callable[[Any, Path], None]] = dict.fromkeys(HDF5, write_visibilities)


def by_suffix(path: Path, choices: Mapping[str, T]) -> T:
    if path.suffix.lower() not in choices:
        raise InputError(
            f"the suffix picks the format. End the name in one of: {', '.join(choices)}.", source=str(path)
        )
    return choices[path.suffix.lower()]


def write(data: BandPowers | Visibilities, path: str | PathLike[str]) -> None:
    """Store band powers (.h5, .ecsv) or compressed visibilities (.h5). The file appears whole or not at all."""
    by_suffix(Path(path), _BAND_WRITERS if isinstance(data, BandPowers) else _VISIBILITY_WRITERS)(data, Path(path))


def read(
    path: str | PathLike[str], instrument: Instrument | None = None
) -> BandPowers | Visibilities | Iterator[Chunk]:
    """What an HDF5 file holds. Time-ordered data come as chunks. An instrument's dish replaces the stored one."""
    path, dish = Path(path), instrument.dish if instrument else None
    form = format_of(path)
    if form == BAND_POWERS:
        return read_band_powers(path)
    return read_time_ordered(path, dish) if form == TIME_ORDERED else read_visibilities(path, dish)
