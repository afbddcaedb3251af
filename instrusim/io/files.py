"""Reading and writing by the file's suffix."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from instrusim.base.errors import InputError, located
from instrusim.hardware.instrument import Instrument
from instrusim.imaging.maps import FieldMaps
from instrusim.io.bandpowers_hdf5 import read_band_powers, write_band_powers
from instrusim.io.bandpowers_sacc import write_sacc
from instrusim.io.ecsv import write_band_table
from instrusim.io.hdf5 import BAND_POWERS, TIME_ORDERED, VISIBILITIES, format_of
from instrusim.io.maps_fits import write_maps
from instrusim.io.stored_dish import DishChoice
from instrusim.io.time_ordered_hdf5 import describe_time_ordered, read_time_ordered
from instrusim.io.uvdata.common import uv_format
from instrusim.io.uvdata.reader import DataConventions, describe_uvdata, read_uvdata
from instrusim.io.visibilities_hdf5 import describe_visibilities, read_visibilities, write_visibilities
from instrusim.response.samples import Apart
from instrusim.response.visibilities import Chunk, Visibilities
from instrusim.results.band_powers import BandPowers

T = TypeVar("T")

HDF5 = (".h5", ".hdf5")
_BAND_WRITERS: dict[str, Callable[[Any, Path], None]] = {
    **dict.fromkeys(HDF5, write_band_powers),
    ".ecsv": write_band_table,
    **dict.fromkeys((".sacc", ".fits"), write_sacc),
}
_VISIBILITY_WRITERS: dict[str, Callable[[Any, Path], None]] = dict.fromkeys(HDF5, write_visibilities)
_MAP_WRITERS: dict[str, Callable[[Any, Path], None]] = {".fits": write_maps}


def by_suffix(path: Path, choices: Mapping[str, T]) -> T:
    if path.suffix.lower() not in choices:
        raise InputError(
            f"the suffix picks the format. End the name in one of: {', '.join(choices)}.", source=str(path)
        )
    return choices[path.suffix.lower()]


def write(data: BandPowers | Visibilities | Sequence[FieldMaps], path: str | PathLike[str]) -> None:
    """Store a result, whole or not at all.

    Parameters
    ----------
    data
        Band powers, pixelized visibilities, or a list of maps.
    path
        The file, whose suffix picks the format: .h5, .ecsv or .sacc for band powers, .h5 for visibilities, and .fits
        for maps. Those on the sphere also go beside x.fits as HEALPix, into x-healpix-0.fits and so on for each field.
    """
    if isinstance(data, BandPowers):
        writers = _BAND_WRITERS
    elif isinstance(data, Visibilities):
        writers = _VISIBILITY_WRITERS
    else:
        writers = _MAP_WRITERS
    with located(source=str(path)):
        by_suffix(Path(path), writers)(data, Path(path))


def read(
    path: str | PathLike[str],
    instrument: Instrument | None = None,
    conventions: DataConventions | None = None,
    *,
    keep_samples: bool = False,
) -> BandPowers | Visibilities | Iterator[Chunk]:
    """What a file holds.

    Parameters
    ----------
    path
        An HDF5 file that instrusim wrote, or UVH5, UVFITS or a Measurement Set from any program.
    instrument
        Other programs' files store no dish, and so need this. A file that instrusim wrote knows its dish and its noise.
        The instrument's dish then replaces the stored one, with a warning, unless `conventions.dish` is "stored".
    conventions
        How to take a file of visibilities that does not say, or that says wrongly.
    keep_samples
        Give each pair of antennas, channel and hour angle of UVH5, UVFITS or a Measurement Set its own row, which
        `response.samples` describes. By default, records that measure the same sky are averaged, to save memory.

    Returns
    -------
    BandPowers, Visibilities or an iterator of Chunk
        Time-ordered HDF5 comes as chunks, which are read as they are asked for.
    """
    apart = Apart.HOUR_ANGLES if keep_samples else Apart.NOTHING
    return read_stored(Path(path), instrument, conventions or DataConventions(), apart)


def read_stored(
    path: Path, instrument: Instrument | None, keys: DataConventions, apart: Apart
) -> BandPowers | Visibilities | Iterator[Chunk]:
    """As `read`. `apart` matters to the formats whose records are averaged as they are read."""
    dish = DishChoice(instrument, overrules=keys.dish != "stored")
    if uv_format(path):
        return read_uvdata(path, instrument, keys, dish, apart)
    form = format_of(path)
    if form == BAND_POWERS:
        return read_band_powers(path)
    return read_time_ordered(path, dish) if form == TIME_ORDERED else read_visibilities(path, dish)


def describe(path: Path) -> str:
    """One line on a file. No visibilities are read for it."""
    if uv_format(path):
        return describe_uvdata(path)
    form = format_of(path)
    if form == VISIBILITIES:
        return describe_visibilities(path)
    return describe_time_ordered(path) if form == TIME_ORDERED else repr(read(path))
