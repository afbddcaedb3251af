"""The records and visibilities of UVH5 and UVFITS.

pyuvdata reads what describes the records. The visibilities of a large file are read here, because pyuvdata reads the
whole header again for each selection of UVH5, and all the data for each selection of UVFITS.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import astropy.units as u
import h5py
import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.io.uvdata.astrometry import apparent_to_icrs, frame_to_icrs, north_of_frame
from instrusim.io.uvdata.common import UNCHECKED, pyuvdata_offline, refusing_damage
from instrusim.io.uvdata.dataset import Antennas, Dataset, Feeds, Moments, SpectralWindow, site_of
from instrusim.io.uvdata.outline import PRODUCTS, Outline
from instrusim.io.uvdata.pieces import Piece, is_one_piece, parts_of
from instrusim.io.uvdata.uvfits_outline import antenna_names, verify_checksums, visibilities_of
from instrusim.numerics.grouping import first_of_each, label_close, label_rows
from instrusim.readers.reading import Reading
from instrusim.running.memory import require_memory

_BYTES_PER_RECORD, _BYTES_PER_VISIBILITY = 1000.0, 100.0
_ON_THE_GROUND = ("unprojected", "driftscan")
_EQUINOXES = {"fk5": ("J", 2000.0), "fk4": ("B", 1950.0), "fk4noeterms": ("B", 1950.0)}


class PyuvdataFile:
    """An `OpenFile` with one window, in which every record has every channel."""

    flagged = 0

    def __init__(self, outline: Outline, reading: Reading) -> None:
        self._path, self._form = reading.path, outline.form
        with pyuvdata_offline(self._path) as pyuvdata:
            file = _load(pyuvdata, self._path, outline)
            self.dataset = _dataset(file, reading)
        self._whole = None if file.data_array is None else (file.data_array, file.flag_array, file.nsample_array)
        self._placed = np.isfinite(file.uvw_array).all(axis=1)

    def pieces(self, window: int) -> Iterator[Piece]:
        own, pairs = self.dataset.windows[window], self.dataset.pairs
        for part in parts_of(self.dataset, window):
            with refusing_damage(self._path):
                data, flags, nsample = self._stored(part)
            data = np.where(self._placed[part, None, None], data, np.nan)
            crossed = pairs[part, 0] != pairs[part, 1]
            yield Piece.screened(
                own.records[part], own.channels, data, nsample, flags.astype(bool), crossed[:, None, None]
            )

    def _stored(self, part: slice) -> tuple[Complexes, Mask, Floats]:
        """The data, flags and nsample, in pyuvdata's conventions."""
        if self._whole is not None:
            data, flags, nsample = self._whole
            return data[part], flags[part], nsample[part]
        if self._form == "uvh5":
            with h5py.File(self._path, "r") as stored:
                return stored["Data/visdata"][part], stored["Data/flags"][part], stored["Data/nsamples"][part]
        shape = (-1, len(self.dataset.frequencies), len(self.dataset.products), 3)
        real, imaginary, weight = np.moveaxis(visibilities_of(self._path, part).reshape(shape), -1, 0)
        return real - 1j * imaginary, weight <= 0, np.abs(weight)


def _load(pyuvdata: Any, path: Path, outline: Outline) -> Any:
    """pyuvdata's object. It has no visibilities if those are many, and can be read in pieces."""
    whole = is_one_piece(outline.size) or not outline.divisible
    size = _BYTES_PER_RECORD * outline.baselines.records + (_BYTES_PER_VISIBILITY * outline.size if whole else 0)
    require_memory(size, f"reading {path}", "Average or split it first.")
    # Left to itself, pyuvdata calls an unstated mount "other", and gives old files the uvw of fixed antennas.
    options: dict[str, Any] = {"default_mount_type": None, "fix_use_ant_pos": False, "run_check": False, **UNCHECKED}
    with refusing_damage(path):
        if outline.form == "uvfits":
            verify_checksums(path)
        with nullcontext() if whole else _mapping_fits():
            file = pyuvdata.UVData.from_file(str(path), file_type=outline.form, read_data=whole, **options)
        _check_records(file)
        if outline.form == "uvfits":
            file.telescope.antenna_names = antenna_names(path)
    return file


@contextmanager
def _mapping_fits() -> Iterator[None]:
    """pyuvdata opens UVFITS with memmap=False, and so would load all the visibilities to reach the parameters."""
    from unittest import mock

    from astropy.io import fits

    original = fits.open
    with mock.patch.object(fits, "open", lambda name, **options: original(name, **(options | {"memmap": None}))):
        yield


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


def _dataset(file: Any, reading: Reading) -> Dataset:
    antennas, telescope = _antennas(file.telescope), file.telescope
    order = np.argsort(antennas.numbers)
    pairs = order[np.searchsorted(antennas.numbers[order], np.column_stack([file.ant_1_array, file.ant_2_array]))]
    moment = label_rows(label_close(file.time_array, 0), file.phase_center_id_array)
    moments = _moments(file, first_of_each(moment), reading)
    uvw = np.nan_to_num(file.uvw_array)
    if telescope.feed_array is None:
        feeds = Feeds(np.zeros((len(antennas), 1), str), np.zeros((len(antennas), 1)))
    else:
        feeds = Feeds(np.char.lower(np.asarray(telescope.feed_array, str)), np.asarray(telescope.feed_angle, float))
    return Dataset(
        antennas=antennas,
        pairs=pairs,
        feeds=feeds,
        feed_rows=pairs,
        moments=moments,
        moment=moment,
        uvw=uvw,
        # Phasing has taken the delay w/c out of all but unprojected data.
        path=np.where(moments.unprojected[moment], uvw[:, 2], 0),
        durations=None if file.integration_time is None else np.broadcast_to(file.integration_time, len(pairs)),
        frequencies=file.freq_array,
        widths=np.abs(file.channel_width),
        windows=[SpectralWindow(np.arange(len(pairs)), slice(0, len(file.freq_array)))],
        products=[PRODUCTS[int(code)] for code in file.polarization_array],
        convention=file.pol_convention,
    )


def _antennas(telescope: Any) -> Antennas:
    location = telescope.location
    centre = np.array([axis.to_value(u.m) for axis in (location.x, location.y, location.z)])
    on_the_moon = hasattr(location, "selenocentric")
    on_a_surface = on_the_moon or site_of(centre[None]) is not None
    return Antennas(
        telescope=str(telescope.name),
        numbers=np.asarray(telescope.antenna_numbers, int),
        names=[str(name).strip() for name in telescope.antenna_names],
        positions=centre + telescope.antenna_positions,
        site=(float(location.lon.rad), float(location.lat.rad)) if on_a_surface else None,
        diameters=None if telescope.antenna_diameters is None else np.asarray(telescope.antenna_diameters, float),
        mounts=None if telescope.mount_type is None else list(map(str, telescope.mount_type)),
    )


def _moments(file: Any, first: Indices, reading: Reading) -> Moments:
    """`first` has one record of each moment."""
    numbers, centre = np.unique(file.phase_center_id_array[first], return_inverse=True)
    entries = [file.phase_center_catalog[number] for number in numbers]
    kinds = np.array([entry["cat_type"] for entry in entries])
    if unknown := set(kinds.tolist()) - {"sidereal", "ephem", *_ON_THE_GROUND}:
        raise InputError(f'has a phase centre of the type "{unknown.pop()}". Phase it to a place on the sky.')
    reading.leave("proper motion", (f"of {entry['cat_name']}" for entry in entries if _moves(entry)))

    dates = file.time_array[first]
    apparent = np.column_stack([file.phase_center_app_ra[first], file.phase_center_app_dec[first]])
    icrs, north = np.empty((len(centre), 2)), np.zeros(len(centre))
    moving = (kinds != "sidereal")[centre]
    if moving.any():
        icrs[moving], north[moving] = apparent_to_icrs(apparent[moving], dates[moving])

    fixed = [(entry["cat_lon"], entry["cat_lat"]) if entry["cat_type"] == "sidereal" else (0, 0) for entry in entries]
    frames = [None if entry["cat_type"] in _ON_THE_GROUND else _frame(entry, reading) for entry in entries]
    for frame in dict.fromkeys(filter(None, frames)):
        chosen = np.array([each == frame for each in frames])[centre]
        if (sidereal := chosen & ~moving).any():
            icrs[sidereal], north[sidereal] = frame_to_icrs(np.array(fixed, float)[centre[sidereal]], *frame)
        if (ephemeris := chosen & moving).any():
            north[ephemeris] = north_of_frame(icrs[ephemeris], *frame)
    return Moments(
        names=[str(entry["cat_name"]) for entry in entries],
        centre=centre,
        dates=dates,
        sidereal_time=file.lst_array[first],
        icrs=icrs,
        apparent=apparent,
        north=north,
        unprojected=(kinds == "unprojected")[centre],
        over_ground="driftscan" in kinds,
    )


def _moves(entry: dict[str, Any]) -> bool:
    return entry["cat_type"] == "sidereal" and bool(entry.get("cat_pm_ra") or entry.get("cat_pm_dec"))


def _frame(entry: dict[str, Any], reading: Reading) -> tuple[str, str | None]:
    """The name of a centre's frame, and its equinox if it has one."""
    name, epoch = str(entry["cat_frame"]).strip().lower(), entry.get("cat_epoch")
    if name not in _EQUINOXES:
        return name, None
    calendar, usual = _EQUINOXES[name]
    if epoch is None:
        reading.assume(f"the equinox {calendar}{usual:g} for {name.upper()}")
    elif not 1800 < epoch < 2200:
        raise InputError(f"gives the phase centre {entry['cat_name']} the equinox {epoch:g}. Export it in J2000.")
    return name, f"{calendar}{epoch or usual}"
