"""Writing UVH5, UVFITS and Measurement Sets, in Jy, with a phase centre for each pointing."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve

from instrusim.base.types import Floats, Indices
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.config import to_table
from instrusim.hardware.instrument import Instrument
from instrusim.io.hdf5_checksums import adding_checksums
from instrusim.io.hdf5_failures import guarding_other_writers
from instrusim.io.uvdata.common import UNCHECKED, UV_FORMATS, pyuvdata_offline, wrapped
from instrusim.io.uvdata.drift import SIDEREAL_RATE
from instrusim.io.uvdata.layout import Layout, centre_name
from instrusim.io.uvdata.measurement_set import atomic_folder
from instrusim.io.uvdata.written_products import WrittenProducts
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import first_of_each, label_close, label_points, label_rows
from instrusim.numerics.sphere import basis
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.visibilities import Chunk
from instrusim.running.atomic import atomic
from instrusim.survey.calendar import DAY
from instrusim.survey.survey import Survey

BYTES_IN_MEMORY = 200  # for each visibility, with pyuvdata's copies
# Samples that would fall at one moment are set this many seconds apart.
_APART = 0.01


def write_uvdata(chunks: Iterable[Chunk], survey: Survey, raw: bool, path: Path, provenance: Mapping[str, Any]) -> None:
    """`chunks` hold every sample if `raw`, and otherwise one for each visit."""
    instrument, form = survey.visits[0].instrument, UV_FORMATS[path.suffix.lower()]
    pairs, correlator, on_ground = instrument.array.pairs, instrument.correlator, instrument.array._on_ground
    with pyuvdata_offline(path) as pyuvdata:
        products = WrittenProducts.of(instrument._baselines, form, on_ground=on_ground)
        samples = [_on_the_sky(chunk, survey, products, raw) for chunk in chunks]
        columns = {name: np.concatenate([each[name] for each in samples]) for name in samples[0]}
        del samples
        pose = label_rows(
            label_points(columns["sweep"], SAME_ANGLE),
            label_close(columns["orientation"], SAME_ANGLE),
            columns["configuration"],
        )
        # pyuvdata never averages across phase centres, so it cannot mix two poses of the platform.
        centre = label_rows(columns["field"], pose, label_points(columns["place"], SAME_ANGLE))
        frequencies = correlator.frequencies.to_value(u.Hz)
        widths = np.broadcast_to(correlator.channel_width.to_value(u.Hz), frequencies.shape).copy()
        counts, noise = _counts_and_noise(columns["weight"], columns["duration"], widths)
        layout = _layout(survey, columns, pose, provenance)
        layout = evolve(
            layout, noise=noise, uniform_noise=bool(np.isin(counts, (0, 1)).all()), feeds_turn=products.turn
        )
        telescope = _telescope(pyuvdata, instrument, products)
        dates = _dates_on_track(pyuvdata, telescope.location, columns) if on_ground else columns["date"]
        shape = (len(centre) * len(pairs), len(frequencies), len(products.names))
        file = pyuvdata.UVData.new(
            freq_array=frequencies,
            channel_width=widths,
            flex_spw_id_array=np.arange(len(frequencies)) // correlator.channels,
            polarization_array=np.array(products.codes),
            telescope=telescope,
            times=np.repeat(dates, len(pairs)),
            antpairs=np.tile(pairs, (len(centre), 1)),
            do_blt_outer=False,
            blts_are_rectangular=False,
            integration_time=np.repeat(columns["duration"], len(pairs)),
            data_array=columns["data"].reshape(shape),
            nsample_array=counts.reshape(shape),
            flag_array=counts.reshape(shape) == 0,
            vis_units="Jy",
            phase_center_catalog=_catalogue(columns, pose, centre),
            phase_center_id_array=np.repeat(centre + 1, len(pairs)),
            history="Simulated by instrusim. The variance of the real part, in Jy^2, is\n"
            f"{noise:.9g} / (nsample * integration_time * channel_width).\n{layout.note()}\n",
            update_telescope_from_known=False,
        )
        file.uvw_array = columns["uvw"].reshape(-1, 3)
        file.pol_convention = "avg"
        _save(file, path, form)


def _save(file: Any, path: Path, form: str) -> None:
    with (atomic_folder if form == "ms" else atomic)(path) as scratch:
        if form == "ms":
            file.write_ms(str(scratch), **UNCHECKED)
        elif form == "uvh5":
            with guarding_other_writers(), adding_checksums():
                file.write_uvh5(str(scratch), **UNCHECKED)
        else:
            with _unpadded_names():
                file.write_uvfits(str(scratch), **UNCHECKED)
            _add_fits_checksums(scratch)


def _catalogue(columns: dict[str, Any], pose: Indices, centre: Indices) -> dict[int, dict[str, Any]]:
    return {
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


def _layout(survey: Survey, columns: dict[str, Any], pose: Indices, provenance: Mapping[str, Any]) -> Layout:
    instrument, example = survey.visits[0].instrument, first_of_each(pose)
    correlator, tables = instrument.correlator, [to_table(dish) for dish in instrument._baselines.each_dish]
    kinds = [table for number, table in enumerate(tables) if table not in tables[:number]]
    return Layout(
        frames=[[frame.ra, frame.dec, frame.drifts] for frame in survey.frames],
        sweeps=columns["sweep"][example].tolist(),
        orientations=columns["orientation"][example].tolist(),
        configurations=columns["configuration"][example].tolist(),
        positions=[places.to_value(u.m).tolist() for places in instrument.array.configurations],
        curved=survey.visits[0].response.latitude is not None,
        provenance=dict(provenance),
        dish=to_table(instrument.dish),
        dishes=kinds if len(kinds) > 1 else [],
        kinds=[kinds.index(table) for table in tables] if len(kinds) > 1 else None,
        band=correlator.band.to_value(u.Hz).tolist(),
        channels=correlator.channels,
        top_hat=added_value(correlator, "channel_shape") == "top-hat",
        hour_angles=np.unique(columns["hour_angle"]).tolist() if instrument.array._on_ground else None,
    )


def _dates_on_track(pyuvdata: Any, location: Any, columns: dict[str, Any]) -> Floats:
    """The Julian date, within half a day of each sample's own, at which its pointing has its hour angle."""
    dates, (ra, dec) = columns["date"], columns["place"].T
    apparent_ra, _ = pyuvdata.utils.phasing.transform_icrs_to_app(
        time_array=dates, ra=ra, dec=dec, telescope_loc=location
    )
    sidereal_time = pyuvdata.utils.get_lst_for_time(dates, telescope_loc=location)
    dates = dates + wrapped(apparent_ra + columns["hour_angle"] - sidereal_time) / SIDEREAL_RATE / DAY
    # Other programs take a time and a baseline to name one record.
    order = np.argsort(dates, kind="stable")
    spacing = np.arange(len(dates)) * _APART / DAY
    dates[order] = np.maximum.accumulate(dates[order] - spacing) + spacing
    return dates


def _counts_and_noise(weight: Floats, duration: Floats, widths: Floats) -> tuple[Floats, float]:
    """Split 1/σ² into counts of at most 1 and one noise level, σ² × count × time × width in Jy² s Hz.

    Averaging in pyuvdata weights by count × time, and conserves count × time × width. So it is the optimal average,
    and the same level holds after it.
    """
    rate = weight / (duration[:, None, None, None] * widths[:, None])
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


def _on_the_sky(chunk: Chunk, survey: Survey, products: WrittenProducts, raw: bool) -> dict[str, Any]:
    visits = survey.visits[chunk.field]
    ra, dec, north = chunk.frame.to_sky(visits.pointings[chunk.visit])
    shape = (len(ra), -1, len(visits.frequencies), len(chunk.stokes))
    data, weight = products.made_from(
        chunk.data.reshape(shape), chunk.weight.reshape(shape), north, visits.beam_angles(chunk.visit)
    )
    uvw = visits.uvw(chunk.visit)
    return {
        "field": np.full(len(ra), chunk.field),
        "place": np.column_stack([ra, dec]),
        "sweep": visits.sweeps[chunk.visit],
        "orientation": visits.orientations[chunk.visit],
        "configuration": visits.schedule.configurations[chunk.visit],
        "date": survey.julian_dates(chunk.field, chunk.time, visits.schedule.passes if raw else 1),
        "duration": chunk.duration,
        "hour_angle": visits.hour_angles[chunk.visit].mean(axis=1),
        "uvw": np.concatenate([rotate(uvw[..., :2], north[:, None]), uvw[..., 2:]], axis=-1),
        "data": data,
        "weight": weight,
    }


def _telescope(pyuvdata: Any, instrument: Instrument, products: WrittenProducts) -> Any:
    """A platform is taken as level. An instrument without a site is put at 0° N, 0° E."""
    from astropy.coordinates import EarthLocation

    site, places = instrument.site, instrument.array.configurations[0].to_value(u.m)
    location = EarthLocation.from_geodetic(*((site.longitude, site.latitude, site.height) if site else (0, 0)))
    heights = added_value(instrument.array, "heights")
    up = np.zeros(len(places)) if heights is None else heights.to_value(u.m)
    feeds = {}
    if products.feed_angles is not None:
        feeds = {"feed_array": np.full((len(places), 1), "x"), "feed_angle": products.feed_angles[:, None]}
    name = "".join(sign if sign.isascii() and sign.isalnum() else "-" for sign in instrument.name)
    return pyuvdata.Telescope.new(
        name=name,
        instrument=name,
        location=location,
        antenna_positions=np.column_stack([up, places]) @ basis(location.lon.rad, location.lat.rad),
        antenna_numbers=np.arange(len(places)),
        antenna_names=[f"dish{number}" for number in range(len(places))],
        antenna_diameters=instrument._baselines.diameters,
        mount_type="alt-az" if instrument.array._on_ground else "other",
        update_from_known=False,
        **feeds,
    )
