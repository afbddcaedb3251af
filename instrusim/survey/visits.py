"""What an instrument measures on each visit of a schedule."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from instrusim.base.errors import InputError
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, Indices
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import first_of_each, label_close, label_points, label_rows
from instrusim.response.kernels import SAME_ANGLE, Beams, Kernels
from instrusim.response.response import Response
from instrusim.running.memory import require_memory
from instrusim.survey.schedule import Schedule

_BYTES_PER_ROW = 600
_TRACK = np.pi / 2  # six hours


class Visits:
    """A schedule on an instrument, in plain arrays. Rows of `response` run over visits, baselines and channels."""

    def __init__(self, instrument: Instrument, schedule: Schedule, latitude: float | None = None) -> None:
        array, correlator = instrument.array, instrument.correlator
        if schedule.configurations.max() >= len(array.configurations):
            raise InputError(
                f"asks for configuration {schedule.configurations.max()}, but the array has only "
                f"{len(array.configurations)}, numbered from 0.",
                "strategy",
            )
        self.products = len(array.pairs) * correlator.channels
        require_memory(
            float(_BYTES_PER_ROW) * len(schedule) * self.products,
            f"a field of {len(schedule):,} visits with {self.products:,} baselines and channels",
            "Use fewer pointings, orientations or channels.",
        )
        self.instrument, self.schedule = instrument, schedule
        self.frequencies = correlator.frequencies.to_value(u.Hz)
        self.pointings = schedule.pointings.to_value(u.rad)
        self.sweeps = schedule.sweeps.to_value(u.rad)
        self.orientations = schedule.orientations.to_value(u.rad)
        self.durations = schedule.durations.to_value(u.s)
        self._on_platform = np.stack([array.baselines(i).to_value(u.m) for i in range(len(array.configurations))])
        self._weight_rate = np.stack([self._weight_per_second(baselines) for baselines in self._on_platform])
        self.response = self._response(latitude)

    def __len__(self) -> int:
        return len(self.durations)

    @property
    def hour_angles(self) -> Floats:
        """Where the dishes point over the ground at the start and at the end of each visit, (visits, 2)."""
        if self.schedule.hour_angles is not None:
            return self.schedule.hour_angles.to_value(u.rad)
        done = np.concatenate([[0], np.cumsum(self.durations)]) / self.durations.sum()
        return _TRACK * (np.column_stack([done[:-1], done[1:]]) - 0.5) * ~self.sweeps.any(axis=1)[:, None]

    def baselines(self, visit: Indices) -> Floats:
        """East and north on the sky in metres, (visits, baselines, 2)."""
        return rotate(self._on_platform[self.schedule.configurations[visit]], self.orientations[visit, None])

    def weight(self, visit: Indices, duration: Floats) -> Floats:
        """1/σ² of samples that last `duration`, (samples, products, stokes)."""
        return self._weight_rate[self.schedule.configurations[visit]] * duration[:, None, None]

    def samples_per_pass(self) -> Indices:
        accumulation = self.instrument.correlator.accumulation.to_value(u.s)
        needed = np.ceil(self.durations / self.schedule.passes / accumulation * (1 - 1e-12)).astype(np.int64)
        return np.where(self.sweeps.any(axis=1), 1, needed)

    def _weight_per_second(self, baselines: Floats) -> Floats:
        correlator = self.instrument.correlator
        ell = 2 * np.pi * np.outer(length(baselines), self.frequencies / SPEED_OF_LIGHT)
        noise, unit = correlator.sensitivity(self.instrument.dish, ell), u.Jy * u.s**0.5
        if not (
            isinstance(noise, Quantity) and noise.unit.is_equivalent(unit) and np.all(np.isfinite(noise) & (noise > 0))
        ):
            raise InputError("must return a finite, positive Quantity in Jy s^½ from sensitivity().", "correlator")
        return np.broadcast_to(noise.to_value(unit) ** -2.0, (*ell.shape, len(correlator.stokes))).reshape(ell.size, -1)

    def _response(self, latitude: float | None) -> Response:
        pose = label_rows(
            label_close(self.orientations, SAME_ANGLE),
            self.schedule.configurations,
            label_points(self.sweeps, SAME_ANGLE),
        )
        example = first_of_each(pose)
        uv = (self.baselines(example)[:, :, None] * (self.frequencies / SPEED_OF_LIGHT)[:, None]).reshape(-1, 2)
        beams = Beams(
            uv=uv,
            frequency=np.resize(self.frequencies, len(uv)),
            offset=np.zeros_like(uv),
            sweep=np.repeat(self.sweeps[example], self.products, axis=0),
            stopped=np.ones(len(uv), bool),
        )
        # Kernels keep the order of their visits, so that neighbouring ones share pointings.
        _, first, kernel = np.unique(beams.labels(), return_index=True, return_inverse=True)
        kernel = np.argsort(np.argsort(first))[kernel]
        pointing = label_points(self.pointings[:, ::-1], SAME_ANGLE)
        return Response(
            pointings=self.pointings[first_of_each(pointing)],
            kernels=Kernels.of_single_beams(self.instrument.dish, beams[np.sort(first)]),
            pointing=np.repeat(pointing, self.products),
            kernel=kernel.reshape(len(example), -1)[pose].ravel(),
            latitude=latitude,
        )
