"""What is written to UVH5, UVFITS and Measurement Sets, in terms that belong to none of them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve, frozen

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.config import to_table
from instrusim.hardware.array import is_on_ground
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.instrument import Instrument
from instrusim.io.uvdata.astrometry import icrs_to_apparent, sidereal_time
from instrusim.io.uvdata.common import wrapped
from instrusim.io.uvdata.drift import SIDEREAL_RATE
from instrusim.io.uvdata.layout import Layout, centre_name
from instrusim.io.uvdata.written_products import WrittenProducts
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import first_of_each, label_close, label_points, label_rows
from instrusim.numerics.sphere import basis
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.visibilities import Chunk
from instrusim.running.random_streams import stream
from instrusim.survey.calendar import DAY
from instrusim.survey.survey import Survey

# Samples that would fall at one moment are set this many seconds apart.
_APART = 0.01
# Equal noise gives counts that differ by rounding alone.
FULL_COUNT = 1 - 1e-9
_HEADING = "Simulated by instrusim. The variance of the real part, in Jy^2, is"


@frozen(kw_only=True, eq=False)
class WrittenArray:
    """An instrument as a file lists it. A platform is taken as level, and without a site it is put at 0° N, 0° E.

    Attributes
    ----------
    site, longitude
        Geocentric in metres, and in radians.
    offsets
        The antennas' geocentric positions less the site's, in metres, (antennas, 3).
    frequencies, widths, windows
        The channels in Hz, and the range of them in each band.
    """

    name: str
    site: Floats
    longitude: float
    offsets: Floats
    diameters: Floats
    mount: str
    pairs: Indices
    frequencies: Floats
    widths: Floats
    windows: list[slice]
    products: WrittenProducts

    @classmethod
    def of(cls, instrument: Instrument, form: str) -> "WrittenArray":
        import erfa

        site, array, correlator = instrument.site, instrument.array, instrument.correlator
        longitude, latitude = (site.longitude.to_value(u.rad), site.latitude.to_value(u.rad)) if site else (0.0, 0.0)
        places, heights = array.configurations[0].to_value(u.m), added_value(array, "heights")
        up = np.zeros(len(places)) if heights is None else heights.to_value(u.m)
        products = WrittenProducts.of(baselines_of(instrument), form, on_ground=is_on_ground(array))
        frequencies = correlator.frequencies.to_value(u.Hz)
        # CASA knows no platform. Products that refer to celestial north are those of an equatorial mount.
        platform = "other" if form == "uvh5" or products.turn else "equatorial"
        return cls(
            name="".join(sign if sign.isascii() and sign.isalnum() else "-" for sign in instrument.name),
            site=erfa.gd2gc(erfa.WGS84, longitude, latitude, site.height.to_value(u.m) if site else 0.0),
            longitude=float(longitude),
            offsets=np.column_stack([up, places]) @ basis(longitude, latitude),
            diameters=baselines_of(instrument).diameters,
            mount="alt-az" if is_on_ground(array) else platform,
            pairs=array.pairs,
            frequencies=frequencies,
            widths=np.broadcast_to(correlator.channel_width.to_value(u.Hz), frequencies.shape).copy(),
            windows=[slice(at, at + correlator.channels) for at in range(0, len(frequencies), correlator.channels)],
            products=products,
        )

    @property
    def names(self) -> list[str]:
        return [f"dish{number}" for number in range(len(self.offsets))]

    @property
    def positions(self) -> Floats:
        """Geocentric, in metres."""
        return self.site + self.offsets

    @cached_property
    def feeds(self) -> tuple[str, Floats]:
        """The letters of each antenna's two feeds, and their angles on the mount in radians, (antennas, 2)."""
        if self.products.feed_angles is None:
            return "rl", np.zeros((len(self.offsets), 2))
        return "xy", np.add.outer(self.products.feed_angles, [0, np.pi / 2])


@frozen(kw_only=True, eq=False)
class Description:
    """Each sample's Julian date, its duration in seconds and its `centre`, which indexes `names` and ICRS `places`.

    `noise` is σ² × time × channel width of the best data, in Jy² s Hz.
    """

    dates: Floats
    durations: Floats
    centre: Indices
    names: list[str]
    places: Floats
    noise: float
    history: str


class WrittenSamples:
    """Turns chunks into a file's products on the sky, and keeps the little that describes each sample.

    Chunks hold every sample if `raw`, and otherwise one for each visit. `noisy` says whether they have noise.
    """

    def __init__(
        self, survey: Survey, array: WrittenArray, provenance: Mapping[str, Any], raw: bool, noisy: bool
    ) -> None:
        self._survey, self._array, self._provenance, self._raw = survey, array, provenance, raw
        self._random = stream(provenance["seed"], 0, "noise of Stokes V") if noisy else None
        self._columns: list[dict[str, Any]] = []
        self._lowest_rate, self._highest_rate = np.inf, 0.0

    def take(self, chunk: Chunk) -> tuple[Floats, Complexes, Floats]:
        """The uvw in metres, (samples, baselines, 3), and the data and their 1/σ², (…, channels, products)."""
        visits = self._survey.visits[chunk.field]
        ra, dec, north = chunk.frame.to_sky(visits.pointings[chunk.visit])
        shape = (len(ra), -1, len(visits.frequencies), len(chunk.stokes))
        data, weight = self._array.products.made_from(
            chunk.data.reshape(shape), chunk.weight.reshape(shape), north, visits.beam_angles(chunk.visit), self._random
        )
        rate = weight / (chunk.duration[:, None, None, None] * self._array.widths[:, None])
        self._lowest_rate = min(self._lowest_rate, rate.min(where=rate > 0, initial=np.inf))
        self._highest_rate = max(self._highest_rate, rate.max())
        self._columns.append(
            {
                "field": np.full(len(ra), chunk.field),
                "place": np.column_stack([ra, dec]),
                "sweep": visits.sweeps[chunk.visit],
                "orientation": visits.orientations[chunk.visit],
                "configuration": visits.schedule.configurations[chunk.visit],
                "date": self._survey.julian_dates(chunk.field, chunk.time, visits.schedule.passes if self._raw else 1),
                "duration": chunk.duration,
                "hour_angle": visits.hour_angles[chunk.visit].mean(axis=1),
            }
        )
        uvw = visits.uvw(chunk.visit)
        return np.concatenate([rotate(uvw[..., :2], north[:, None]), uvw[..., 2:]], axis=-1), data, weight

    def description(self, *, counts: bool) -> Description:
        """Of all the samples so far. With `counts`, the file will hold those in place of 1/σ²."""
        columns = {name: np.concatenate([each[name] for each in self._columns]) for name in self._columns[0]}
        pose = label_rows(
            label_points(columns["sweep"], SAME_ANGLE),
            label_close(columns["orientation"], SAME_ANGLE),
            columns["configuration"],
        )
        # No program averages across phase centres, so none can mix two poses of the platform.
        centre = label_rows(columns["field"], pose, label_points(columns["place"], SAME_ANGLE))
        first, durations, noise = first_of_each(centre), columns["duration"], float(1 / self._highest_rate)
        layout = evolve(
            _layout(self._survey, columns, pose, self._provenance),
            noise=noise,
            uniform_noise=bool(self._lowest_rate > FULL_COUNT * self._highest_rate),
            feeds_turn=self._array.products.turn,
        )
        if counts:
            layout, variance = evolve(layout, version=2), f"{noise:.9g} / (nsample * integration_time * channel_width)"
        else:
            sample_time = float(durations[0]) if np.allclose(durations, durations[0], rtol=1e-9, atol=0) else None
            layout = evolve(layout, conjugated=self._array.products.conjugated, sample_time=sample_time)
            variance = "1 / weight"
        on_ground = layout.hour_angles is not None
        return Description(
            dates=_dates_on_track(columns, self._array.longitude) if on_ground else columns["date"],
            durations=durations,
            centre=centre,
            names=[centre_name(columns["field"][at], pose[at], number) for number, at in enumerate(first)],
            places=columns["place"][first],
            noise=noise,
            history=f"{_HEADING}\n{variance}.\n{layout.note()}\n",
        )


def _layout(survey: Survey, columns: dict[str, Any], pose: Indices, provenance: Mapping[str, Any]) -> Layout:
    instrument, example = survey.visits[0].instrument, first_of_each(pose)
    correlator, tables = instrument.correlator, [to_table(dish) for dish in baselines_of(instrument).each_dish]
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
        hour_angles=np.unique(columns["hour_angle"]).tolist() if is_on_ground(instrument.array) else None,
    )


def _dates_on_track(columns: dict[str, Any], longitude: float) -> Floats:
    """The Julian date, within half a day of each sample's own, at which its pointing has its hour angle."""
    dates = columns["date"]
    wanted = icrs_to_apparent(columns["place"], dates)[:, 0] + columns["hour_angle"]
    dates = dates + wrapped(wanted - sidereal_time(dates, longitude)) / SIDEREAL_RATE / DAY
    # The samples of one step on one day get one date, so that rounding does not shuffle them.
    step = label_rows(
        columns["field"], label_points(columns["place"], SAME_ANGLE), label_close(columns["hour_angle"], 0)
    )
    step_and_day = label_rows(step, label_close(dates, 1 / DAY))
    dates = dates[first_of_each(step_and_day)][step_and_day]
    # Other programs take a time and a baseline to name one record.
    order = np.argsort(dates, kind="stable")
    spacing = np.arange(len(dates)) * _APART / DAY
    dates[order] = np.maximum.accumulate(dates[order] - spacing) + spacing
    return dates
