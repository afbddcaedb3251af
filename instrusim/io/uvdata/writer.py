"""Writing UVH5 and UVFITS: pseudo-Stokes in Jy, about celestial north, with a phase centre for each pointing."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.physics import STOKES
from instrusim.base.types import Floats
from instrusim.declarations.config import to_table
from instrusim.hardware.instrument import Instrument
from instrusim.io.hdf5_checksums import adding_checksums
from instrusim.io.hdf5_failures import guarding_other_writers
from instrusim.io.uvdata.common import UNCHECKED, UV_FORMATS, pyuvdata_offline
from instrusim.io.uvdata.layout import Layout, centre_name
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import first_of_each, label_close, label_points, label_rows
from instrusim.numerics.sphere import basis, turn_polarization
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.visibilities import Chunk
from instrusim.running.atomic import atomic
from instrusim.survey.survey import Survey

BYTES_IN_MEMORY = 200  # for each visibility, with pyuvdata's copies


def write_uvdata(chunks: Iterable[Chunk], survey: Survey, raw: bool, path: Path, provenance: Mapping[str, Any]) -> None:
    """`chunks` hold every sample if `raw`, and otherwise one for each visit."""
    instrument = survey.visits[0].instrument
    pairs, correlator = instrument.array.pairs, instrument.correlator
    with pyuvdata_offline(path) as pyuvdata:
        samples = [_on_the_sky(chunk, survey, raw) for chunk in chunks]
        columns = {name: np.concatenate([each[name] for each in samples]) for name in samples[0]}
        del samples
        pose = label_rows(
            label_points(columns["sweep"], SAME_ANGLE),
            label_close(columns["orientation"], SAME_ANGLE),
            columns["configuration"],
        )
        # pyuvdata never averages across phase centres, so it cannot mix two poses of the platform.
        centre = label_rows(columns["field"], pose, label_points(columns["place"], SAME_ANGLE))
        catalogue = {
            number + 1: {
                "cat_name": centre_name(columns["field"][first], pose[first], number),
                "cat_type": "sidereal",
                "cat_lon": float(columns["place"][first, 0]),
                "cat_lat": float(columns["place"][first, 1]),
                "cat_frame": "icrs",
                "cat_epoch": 2000.0,
            }
            for number, first in enumerate(first_of_each(centre))
        }
        width = float(correlator.channel_width.to_value(u.Hz))
        counts, noise = _counts_and_noise(columns["weight"], columns["duration"], width)
        layout = Layout(
            frames=[[frame.ra, frame.dec, frame.drifts] for frame in survey.frames],
            sweeps=columns["sweep"][first_of_each(pose)].tolist(),
            orientations=columns["orientation"][first_of_each(pose)].tolist(),
            configurations=columns["configuration"][first_of_each(pose)].tolist(),
            positions=[places.to_value(u.m).tolist() for places in instrument.array.configurations],
            curved=survey.visits[0].response.latitude is not None,
            provenance=dict(provenance),
            dish=to_table(instrument.dish),
            band=correlator.band.to_value(u.Hz).tolist(),
            channels=correlator.channels,
            noise=noise,
            uniform_noise=bool((counts == 1).all()),
        )
        order = np.argsort([STOKES.index(name) for name in correlator.stokes])
        shape = (len(centre) * len(pairs), correlator.channels, len(order))
        file = pyuvdata.UVData.new(
            freq_array=correlator.frequencies.to_value(u.Hz),
            channel_width=width,
            polarization_array=np.sort([1 + STOKES.index(name) for name in correlator.stokes]),
            telescope=_telescope(pyuvdata, instrument),
            times=np.repeat(columns["date"], len(pairs)),
            antpairs=np.tile(pairs, (len(centre), 1)),
            do_blt_outer=False,
            blts_are_rectangular=False,
            integration_time=np.repeat(columns["duration"], len(pairs)),
            data_array=columns["data"][..., order].reshape(shape),
            nsample_array=counts[..., order].reshape(shape),
            flag_array=np.zeros(shape, bool),
            vis_units="Jy",
            phase_center_catalog=catalogue,
            phase_center_id_array=np.repeat(centre + 1, len(pairs)),
            history="Simulated by instrusim. The variance of the real part, in Jy^2, is\n"
            f"{noise:.9g} / (nsample * integration_time * channel_width).\n{layout.note()}\n",
            update_telescope_from_known=False,
        )
        file.uvw_array = np.pad(columns["baselines"].reshape(-1, 2), [(0, 0), (0, 1)])
        file.pol_convention = "avg"
        with atomic(path) as scratch:
            if UV_FORMATS[path.suffix.lower()] == "uvh5":
                with guarding_other_writers(), adding_checksums():
                    file.write_uvh5(str(scratch), **UNCHECKED)
            else:
                with _unpadded_names():
                    file.write_uvfits(str(scratch), **UNCHECKED)
                _add_fits_checksums(scratch)


def _counts_and_noise(weight: Floats, duration: Floats, width: float) -> tuple[Floats, float]:
    """Split 1/σ² into counts of at most 1 and one noise level, σ² × count × time × width in Jy² s Hz.

    Averaging in pyuvdata weights by count × time, and conserves count × time × width. So it is the optimal average,
    and the same level holds after it.
    """
    rate = weight / (duration[:, None, None] * width)
    counts = rate / rate.max()
    counts[counts > 1 - 1e-9] = 1  # Equal noise gives counts that differ by rounding alone.
    return counts, float(1 / rate.max())


def _add_fits_checksums(path: Path) -> None:
    from astropy.io import fits

    with fits.open(path, mode="update") as hdus:
        for hdu in hdus:
            hdu.add_datasum(when="")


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


def _on_the_sky(chunk: Chunk, survey: Survey, raw: bool) -> dict[str, Any]:
    visits = survey.visits[chunk.field]
    ra, dec, north = chunk.frame.to_sky(visits.pointings[chunk.visit])
    data = chunk.data.copy()
    if {"Q", "U"} <= set(chunk.stokes):
        q, uu = chunk.stokes.index("Q"), chunk.stokes.index("U")
        data[..., q], data[..., uu] = turn_polarization(data[..., q], data[..., uu], -north[:, None])
    elif {"Q", "U"} & set(chunk.stokes) and np.abs(north).max() > 1e-3:
        raise InputError("needs both Q and U, to turn them to celestial north. Record both, or write HDF5.")
    return {
        "field": np.full(len(ra), chunk.field),
        "place": np.column_stack([ra, dec]),
        "sweep": visits.sweeps[chunk.visit],
        "orientation": visits.orientations[chunk.visit],
        "configuration": visits.schedule.configurations[chunk.visit],
        "date": survey.julian_dates(chunk.field, chunk.time, visits.schedule.passes if raw else 1),
        "duration": chunk.duration,
        "baselines": rotate(visits.baselines(chunk.visit), north[:, None]),
        "data": data,
        "weight": chunk.weight,
    }


def _telescope(pyuvdata: Any, instrument: Instrument) -> Any:
    """The antennas stand as they do on a level platform. An instrument without a site is put at 0° N, 0° E."""
    from astropy.coordinates import EarthLocation

    site, places = instrument.site, instrument.array.configurations[0].to_value(u.m)
    location = EarthLocation.from_geodetic(*((site.longitude, site.latitude, site.height) if site else (0, 0)))
    name = "".join(sign if sign.isascii() and sign.isalnum() else "-" for sign in instrument.name)
    return pyuvdata.Telescope.new(
        name=name,
        instrument=name,
        location=location,
        antenna_positions=places @ basis(location.lon.rad, location.lat.rad)[1:],
        antenna_numbers=np.arange(len(places)),
        antenna_names=[f"dish{number}" for number in range(len(places))],
        antenna_diameters=np.full(len(places), instrument.dish.diameter.to_value(u.m)),
        mount_type="other",
        update_from_known=False,
    )
