"""What an instrument measures on each visit of a schedule.

Visits with the same baselines on the sky share a *pose*, and with it their kernels and their noise. A platform has a
pose for each orientation and configuration. Dishes on the ground have one for each hour angle too.
"""

from functools import partial

import astropy.units as u
import numpy as np
from attrs import evolve
from scipy import sparse

from instrusim.base.errors import InputError
from instrusim.base.physics import MIXED, SPEED_OF_LIGHT
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.declarations.added_keys import added_value
from instrusim.hardware.array import baselines_3d, is_on_ground
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.instrument import Instrument, depends_on_hour_angle
from instrusim.hardware.products import TRIAL_ANGLES
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import first_of_each, label_close, label_points, label_rows
from instrusim.numerics.quadrature import gauss
from instrusim.numerics.sphere import Frame
from instrusim.response import top_hat
from instrusim.response.kernels import SAME_ANGLE, Beams, Kernels
from instrusim.response.response import Response
from instrusim.response.samples import SAME_HOUR_ANGLE, LazySamples, Samples
from instrusim.running.memory import require_memory
from instrusim.running.random_streams import complex_normal
from instrusim.survey import horizon
from instrusim.survey.schedule import Schedule
from instrusim.survey.tracks import check_above_horizon, hour_angles_of

_BYTES_PER_ROW = 600
# The air's effect on the weight is smooth, and this many nodes for each radian of hour angle average it to 10⁻⁶.
_NODES_PER_RADIAN = 16
# In metres. Baselines that differ by less do so by rounding.
_SAME_BASELINE = 1e-11


class Visits:
    """A schedule on an instrument, in plain arrays. Rows of `response` run over visits, baselines and channels.

    `latitude` is that of a curved sky's frame, and `frame` places the field, which matters only over a site. If
    redundant baselines are `merged`, one stands for each set of them, with the weight of them all. That needs a
    platform, and no atmosphere.

    Attributes
    ----------
    single_beams
        The response as a sum of responses whose kernels are single beams, each with its share. There are several if
        channels average over their width.
    """

    def __init__(
        self, instrument: Instrument, schedule: Schedule, latitude: float | None, frame: Frame, *, merged: bool = False
    ) -> None:
        array, correlator = instrument.array, instrument.correlator
        if schedule.configurations.max() >= len(array.configurations):
            raise InputError(
                f"asks for configuration {schedule.configurations.max()}, but the array has only "
                f"{len(array.configurations)}, numbered from 0.",
                "strategy",
            )
        self.frequencies = correlator.frequencies.to_value(u.Hz)
        redundant = _redundant_sets(instrument) if merged else np.arange(len(array.pairs))
        self.products = (int(redundant.max()) + 1) * len(self.frequencies)
        require_memory(
            float(_BYTES_PER_ROW) * len(schedule) * self.products,
            f"a field of {len(schedule):,} visits with {self.products:,} baselines and channels",
            "Use fewer pointings, orientations or channels.",
        )
        self.instrument, self.schedule, self.frame = instrument, schedule, frame
        self.pointings = schedule.pointings.to_value(u.rad)
        self.sweeps = schedule.sweeps.to_value(u.rad)
        self.orientations = schedule.orientations.to_value(u.rad)
        self.durations = schedule.durations.to_value(u.s)
        self.hour_angles = hour_angles_of(schedule)
        self._pairs = baselines_of(instrument)
        self._site_latitude = float(instrument.site.latitude.to_value(u.rad)) if instrument.site else 0.0
        if depends_on_hour_angle(instrument):
            check_above_horizon(schedule, self._site_latitude, frame.dec)

        self._pose, self._uvw, self._beam_angle, in_view = (
            self._poses_on_ground(curved=latitude is not None) if is_on_ground(array) else self._poses_on_platform()
        )
        if not in_view.any():
            raise InputError(
                "is all shadow: on every baseline one dish is always hidden by another. Track nearer the meridian, "
                "observe a higher field or spread the dishes.",
                "strategy.hour_angles",
            )
        lengths = length(self._uvw[..., :2])
        # A turned platform keeps its lengths, and so its noise.
        example = first_of_each(self._pose)
        on_ground = is_on_ground(array)
        self._noise_kind = np.arange(len(lengths)) if on_ground else label_rows(schedule.configurations[example])
        distinct = first_of_each(self._noise_kind)
        self._weight_rate = np.stack([self._pairs.sensitivity(each) ** -2.0 for each in lengths[distinct]])
        self._weight_rate *= in_view[distinct, :, None, None]
        factors = self._pairs.products.stokes_factors(self._beam_angle)
        self._factors = np.broadcast_to(factors, (*lengths.shape, *factors.shape[2:]))
        self._beam = self._pairs.beam
        self._members: tuple[sparse.csr_array, Floats] | None = None
        if merged:
            self._merge(redundant)
        self.response, self.single_beams = self._responses(latitude, merged)

    def __len__(self) -> int:
        return len(self.durations)

    @property
    def antennas(self) -> Indices:
        """The two dishes of each product of a visit, (products, 2), if redundant baselines are not merged."""
        return np.repeat(self._pairs.pairs, len(self.frequencies), axis=0)

    @property
    def times(self) -> Floats:
        """The mean time of each visit over all the passes, in seconds on the sky since the field was begun."""
        passes = self.schedule.passes
        in_first_pass = (np.cumsum(self.durations) - self.durations / 2) / passes
        return in_first_pass + self.durations.sum() * (passes - 1) / (2 * passes)

    @property
    def moves_over_ground(self) -> bool:
        """Whether the visits have different hour angles."""
        return bool(np.ptp(self.hour_angles.mean(axis=1)) > SAME_HOUR_ANGLE)

    def pair_weights_change(self) -> bool:
        """Whether any product's fraction of the weight differs between visits, as it does if shadows move."""
        weight = self.weight(np.arange(len(self)), self.durations).sum(axis=-1)
        weight = weight[weight.any(axis=1)]
        fractions = weight / weight.sum(axis=1, keepdims=True)
        return not np.allclose(fractions, fractions[0], rtol=1e-9, atol=0)

    def uvw(self, visit: Indices) -> Floats:
        """East, north and towards the field in metres, (visits, baselines, 3). North is that of the field's frame."""
        return self._uvw[self._pose[visit]]

    def baselines(self, visit: Indices) -> Floats:
        """East and north on the sky in metres, (visits, baselines, 2)."""
        return self.uvw(visit)[..., :2]

    def beam_angles(self, visit: Indices) -> Floats:
        """The position angle of the dishes' own north, with which beams and feeds turn, (visits,)."""
        return self._beam_angle[self._pose[visit]]

    def stokes_factors(self, visit: Indices) -> Complexes:
        """The factors on T, Q, U and V of each column of the data, (visits, products, columns, 4)."""
        return np.repeat(self._factors[self._pose[visit]], len(self.frequencies), axis=1)

    def weight(self, visit: Indices, duration: Floats, hour_angles: Floats | None = None) -> Floats:
        """1/σ² of samples that last `duration` between two `hour_angles`, (samples, products, columns).

        By default they span their whole visits. The weight is zero on a baseline that is flagged or shadowed.
        """
        weight = self._weight_rate[self._noise_kind[self._pose[visit]]] * duration[:, None, None, None]
        if self._pairs.atmosphere:
            spans = self.hour_angles[visit] if hour_angles is None else hour_angles
            distinct, span = np.unique(spans, axis=0, return_inverse=True)
            start, end = distinct.T
            nodes, shares = gauss(0, 1, 2 + int(_NODES_PER_RADIAN * np.abs(end - start).max()))
            heights = horizon.elevation(self._site_latitude, start + np.outer(nodes, end - start), self.frame.dec)
            weight *= np.tensordot(shares, self._pairs.weight_through_air(heights), 1)[span, :, None, None]
        return weight.reshape(len(visit), self.products, -1)

    def unit_noise(self, random: np.random.Generator, visit: Indices, columns: int) -> Complexes:
        """The noise of some samples over its σ, (samples, products, columns).

        It is drawn for each pair of dishes, merged or not, so that a seed gives the same data either way.
        """
        if self._members is None:
            return complex_normal(random, (len(visit), self.products, columns))
        in_set, share = self._members
        noise = np.empty((len(visit), self.products, columns), complex)
        for sample, kind in zip(noise, self._noise_kind[self._pose[visit]], strict=True):
            of_pairs = complex_normal(random, share[kind].shape) * share[kind]
            sample[:] = (in_set @ of_pairs.reshape(len(of_pairs), -1)).reshape(sample.shape)
        return noise

    def samples_per_pass(self) -> Indices:
        accumulation = self.instrument.correlator.accumulation.to_value(u.s)
        needed = np.ceil(self.durations / self.schedule.passes / accumulation * (1 - 1e-12)).astype(np.int64)
        return np.where(self.sweeps.any(axis=1), 1, needed)

    def _merge(self, redundant: Indices) -> None:
        first = first_of_each(redundant)
        summed = np.zeros_like(self._weight_rate[:, first])
        np.add.at(summed.swapaxes(0, 1), redundant, self._weight_rate.swapaxes(0, 1))
        # Each pair's share in the noise of its set's weighted mean.
        share = np.sqrt(self._weight_rate / np.where(summed > 0, summed, 1)[:, redundant])
        self._members = sparse.csr_array((np.ones(len(redundant)), (redundant, np.arange(len(redundant))))), share
        self._weight_rate, self._uvw, self._beam = summed, self._uvw[:, first], self._beam[first]
        self._factors = self._factors[:, first]

    def _in_configurations(self, visit: Indices) -> Floats:
        array = self.instrument.array
        every = np.stack([baselines_3d(array, each) for each in range(len(array.configurations))])
        return every[self.schedule.configurations[visit]]

    def _poses_on_platform(self) -> tuple[Indices, Floats, Floats, Mask]:
        """Each visit's pose; and each pose's baselines, the angle of its beams, and which baselines give data."""
        sweep = label_points(self.sweeps, SAME_ANGLE)
        pose = label_rows(label_close(self.orientations, SAME_ANGLE), self.schedule.configurations, sweep)
        example = first_of_each(pose)
        uvw, angle = self._in_configurations(example), self.orientations[example]
        uvw[..., :2] = rotate(uvw[..., :2], angle[:, None])
        return pose, uvw, angle, np.tile(self._pairs.working, (len(example), 1))

    def _poses_on_ground(self, *, curved: bool) -> tuple[Indices, Floats, Floats, Mask]:
        """The same at the middle of each visit. On the flat sky, all pointings have the declination of the centre."""
        if self.orientations.any():
            raise InputError(
                "turn a platform, and these dishes stand on the ground. Remove them.", "strategy.orientations"
            )
        _, declination, frame_north = self.frame.to_sky(self.pointings * curved)
        hour_angle = self.hour_angles.mean(axis=1)
        labels = (label_close(each, 1e-9) for each in (hour_angle, declination, frame_north))
        pose = label_rows(*labels, self.schedule.configurations, label_points(self.sweeps, SAME_ANGLE))
        example = first_of_each(pose)
        direction = self._site_latitude, hour_angle[example], declination[example]
        uvw = horizon.projected(self._in_configurations(example), *direction)
        in_view = self._pairs.working & ~horizon.shadowed(uvw, self._pairs.pairs, self._pairs.diameters)
        uvw[..., :2] = rotate(uvw[..., :2], -frame_north[example, None])
        return pose, uvw, horizon.parallactic_angle(*direction) - frame_north[example], in_view

    def _responses(self, latitude: float | None, merged: bool) -> tuple[Response, list[tuple[float, Response]]]:
        example, channels = first_of_each(self._pose), len(self.frequencies)
        uvw = (self._uvw[:, :, None] * (self.frequencies / SPEED_OF_LIGHT)[:, None]).reshape(-1, 3)
        dish = np.resize(np.repeat(self._beam, channels), len(uvw))
        is_round = np.array([beam.is_round for beam in self._pairs.beams])
        # Stokes parameters share one kernel, which then needs no factors.
        stokes = np.zeros((len(uvw), 0), complex)
        if self._pairs.columns == MIXED:
            stokes = self.stokes_factors(example)[..., :3].reshape(-1, 3)
        beams = Beams(
            uv=uvw[:, :2],
            frequency=np.resize(self.frequencies, len(uvw)),
            offset=np.zeros((len(uvw), 2)),
            sweep=np.repeat(self.sweeps[example], self.products, axis=0),
            stopped=np.ones(len(uvw), bool),
            dish=dish,
            angle=np.where(is_round[dish], 0, np.repeat(self._beam_angle, self.products)),
            w=uvw[:, 2],
            stokes=stokes,
        )
        # Kernels keep the order of their visits, so that neighbouring ones share pointings.
        _, first, kernel = np.unique(beams.labels(), return_index=True, return_inverse=True)
        kernel = np.argsort(np.argsort(first))[kernel]
        pointing = label_points(self.pointings[:, ::-1], SAME_ANGLE)
        response = Response(
            pointings=self.pointings[first_of_each(pointing)],
            kernels=Kernels.of_single_beams(self._pairs.beams, beams[np.sort(first)]),
            pointing=np.repeat(pointing, self.products),
            kernel=kernel.reshape(len(example), -1)[self._pose].ravel(),
            latitude=latitude,
        )
        if not merged:
            make = partial(_samples, response, self.antennas, self.times, self.hour_angles.mean(axis=1))
            response = evolve(response, ground=LazySamples(make))
        correlator = self.instrument.correlator
        if added_value(correlator, "channel_shape") != "top-hat":
            return response, [(1.0, response)]
        widths = np.resize(correlator.channel_width.to_value(u.Hz), len(uvw))[np.sort(first)]
        nodes = top_hat.across_channels(response.kernels, widths)
        single_beams = [(share, evolve(response, kernels=kernels)) for share, kernels in nodes]
        return evolve(response, kernels=top_hat.averaged(nodes)), single_beams


def _samples(response: Response, antennas: Indices, times: Floats, hour_angles: Floats) -> Samples:
    """One for each row, from the antennas of each product and the time and the hour angle of each visit."""
    return Samples(
        antennas=np.tile(antennas, (len(times), 1)),
        product=np.zeros(len(response), int),
        channel=response.channel,
        time=np.repeat(times, len(antennas)),
        hour_angle=np.repeat(hour_angles, len(antennas)),
        uv=response.uv,
    )


def _redundant_sets(instrument: Instrument) -> Indices:
    """The same number for pairs of dishes that always measure the same."""
    array = instrument.array
    pairs = baselines_of(instrument)
    baselines = np.hstack([baselines_3d(array, each) for each in range(len(array.configurations))])
    # Only effects make Stokes V, and baselines are not merged where there are effects.
    factors = pairs.products.stokes_factors(TRIAL_ANGLES)[..., :3].swapaxes(0, 1)
    factors = factors.reshape(len(factors), -1)
    polarization = label_points(np.hstack([factors.real, factors.imag]), 1e-9)
    return label_rows(label_points(baselines, _SAME_BASELINE), pairs.beam, np.resize(polarization, len(baselines)))
