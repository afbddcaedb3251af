"""Writing UVH5, UVFITS and Measurement Sets, in Jy, with a phase centre for each pointing."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import located, warn
from instrusim.base.types import Complexes, Floats
from instrusim.io.hdf5_checksums import adding_checksums
from instrusim.io.hdf5_failures import guarding_other_writers
from instrusim.io.uvdata.common import UNCHECKED, UV_FORMATS, pyuvdata_offline
from instrusim.io.uvdata.ms_writer import writing_measurement_set
from instrusim.io.uvdata.written_samples import FULL_COUNT, Description, WrittenArray, WrittenSamples
from instrusim.response.visibilities import Chunk
from instrusim.running.atomic import atomic
from instrusim.running.progress import inform
from instrusim.survey.survey import Survey

BYTES_IN_MEMORY = 200  # for each visibility of UVH5 or UVFITS, with pyuvdata's copies


def write_uvdata(
    chunks: Iterable[Chunk], survey: Survey, path: Path, provenance: Mapping[str, Any], *, raw: bool, noisy: bool
) -> None:
    """`chunks` hold every sample if `raw`, and otherwise one for each visit. `noisy` says whether they have noise."""
    form = UV_FORMATS[path.suffix.lower()]
    with located(source=str(path)):
        array = WrittenArray.of(survey.visits[0].instrument, form)
        if array.mount != "alt-az":
            _warn_of_moving_scans(survey, path)
        samples = WrittenSamples(survey, array, provenance, raw, noisy)
        if form == "ms":
            with writing_measurement_set(path, array) as writer:
                for chunk in chunks:
                    writer.add(*samples.take(chunk))
                writer.finish(samples.description(counts=False))
            return
        with pyuvdata_offline(path) as pyuvdata:
            uvw, data, weight = map(np.concatenate, zip(*map(samples.take, chunks), strict=True))
            description = samples.description(counts=form == "uvh5")
            if form == "uvh5":
                _write_uvh5(_uvdata(pyuvdata, array, description, uvw, data, _counts(weight, array, description)), path)
            else:
                # pyuvdata writes in the precision of the data, and CASA takes only single precision.
                data = data.astype(np.complex64)
                _write_uvfits(_uvdata(pyuvdata, array, description, uvw, data, weight), array, path)


def _warn_of_moving_scans(survey: Survey, path: Path) -> None:
    """A platform's dates do not follow its hour angles, so its scans are read as standing still."""
    if any(visits.schedule.drifts and visits.moves_over_ground for visits, _ in survey.kinds):
        warn(
            f"{path.name} cannot record that this platform's scan moves over the ground. To remove the ground from "
            'the file, give the ground nuisance constant = "across-fields". Or write .h5.'
        )


def _counts(weight: Floats, array: WrittenArray, description: Description) -> Floats:
    """1/σ² as counts of at most 1, which with the time, the channel width and one noise level give it back.

    Averaging in pyuvdata weights by count × time, and conserves count × time × width. So it is the optimal average,
    and the same level holds after it.
    """
    counts = weight * description.noise / (description.durations[:, None, None, None] * array.widths[:, None])
    counts[counts > FULL_COUNT] = 1
    return counts


def _uvdata(
    pyuvdata: Any, array: WrittenArray, description: Description, uvw: Floats, data: Complexes, nsample: Floats
) -> Any:
    """pyuvdata's object. `data` and `nsample` are (samples, baselines, channels, products)."""
    baselines, shape = len(array.pairs), (-1, *data.shape[2:])
    centres = {
        number: {
            "cat_name": name,
            "cat_type": "sidereal",
            "cat_lon": float(ra),
            "cat_lat": float(dec),
            "cat_frame": "icrs",
            "cat_epoch": 2000.0,
        }
        for number, (name, (ra, dec)) in enumerate(zip(description.names, description.places, strict=True), 1)
    }
    file = pyuvdata.UVData.new(
        freq_array=array.frequencies,
        channel_width=array.widths,
        flex_spw_id_array=np.arange(len(array.frequencies)) // array.windows[0].stop,
        polarization_array=np.array(array.products.codes),
        telescope=_telescope(pyuvdata, array),
        times=np.repeat(description.dates, baselines),
        antpairs=np.tile(array.pairs, (len(data), 1)),
        do_blt_outer=False,
        blts_are_rectangular=False,
        integration_time=np.repeat(description.durations, baselines),
        data_array=data.reshape(shape),
        nsample_array=nsample.reshape(shape),
        flag_array=nsample.reshape(shape) == 0,
        vis_units="Jy",
        phase_center_catalog=centres,
        phase_center_id_array=np.repeat(description.centre + 1, baselines),
        history=description.history,
        update_telescope_from_known=False,
    )
    file.uvw_array = uvw.reshape(-1, 3)
    file.pol_convention = "avg"
    return file


def _telescope(pyuvdata: Any, array: WrittenArray) -> Any:
    from astropy.coordinates import EarthLocation

    feeds = {}
    if array.products.feed_angles is not None:
        feeds = {"feed_array": np.full((len(array.names), 1), "x"), "feed_angle": array.products.feed_angles[:, None]}
    return pyuvdata.Telescope.new(
        name=array.name,
        instrument=array.name,
        location=EarthLocation.from_geocentric(*array.site, unit="m"),
        antenna_positions=array.offsets,
        antenna_numbers=np.arange(len(array.names)),
        antenna_names=array.names,
        antenna_diameters=array.diameters,
        mount_type=array.mount,
        update_from_known=False,
        **feeds,
    )


def _write_uvh5(file: Any, path: Path) -> None:
    with atomic(path) as scratch, guarding_other_writers(), adding_checksums():
        file.write_uvh5(str(scratch), **UNCHECKED)


def _write_uvfits(file: Any, array: WrittenArray, path: Path) -> None:
    """In the form that AIPS defines and CASA's importuvfits takes."""
    from astropy.io import fits

    if array.products.are_stokes:
        inform(f"{path.name} holds pseudo-Stokes products, which CASA cannot import. For CASA, record both Q and U.")
    # Antennas are numbered from 1.
    file.telescope.antenna_numbers = file.telescope.antenna_numbers + 1
    file.ant_1_array, file.ant_2_array = file.ant_1_array + 1, file.ant_2_array + 1
    file.baseline_array = file.antnums_to_baseline(file.ant_1_array, file.ant_2_array)
    with atomic(path) as scratch:
        with _unpadded_names():
            file.write_uvfits(str(scratch), **UNCHECKED)
        with fits.open(scratch, mode="update") as hdus:
            hdus[0].header["EPOCH"] = 2000.0
            _complete_antenna_table(hdus["AIPS AN"], array)
        # astropy encodes a changed table only as it saves it, so the checksums come after that.
        with fits.open(scratch, mode="update") as hdus:
            for hdu in hdus:
                hdu.add_datasum(when="")


def _complete_antenna_table(table: Any, array: WrittenArray) -> None:
    # pyuvdata rotates positions about the array's centre to its longitude, and CASA does not. Geocentric suit both.
    table.header.update(ARRAYX=0.0, ARRAYY=0.0, ARRAYZ=0.0)
    table.data["STABXYZ"] = array.positions
    # Without this spelling CASA takes the times for TAI.
    table.header["TIMSYS"] = "UTC"
    if not array.products.are_stokes:
        letters, angles = array.feeds
        for feed, letter, own in zip("AB", letters.upper(), angles.T, strict=True):
            table.data[f"POLTY{feed}"] = letter
            table.data[f"POLA{feed}"] = np.degrees(own)
        table.header["HASFEED"] = True


@contextmanager
def _unpadded_names() -> Iterator[None]:
    """pyuvdata pads the names of group parameters with spaces, on which astropy 7.2.4 and 8.0.3 raise KeyError."""
    from unittest import mock

    from astropy.io import fits

    original = fits.GroupData

    def group_data(values: Any, parnames: list[str], **options: Any) -> Any:
        return original(values, parnames=[name.strip() for name in parnames], **options)

    with mock.patch.object(fits, "GroupData", group_data):
        yield
