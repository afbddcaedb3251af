"""The observation engine, which serves every instrument and strategy."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, located
from instrusim.base.grouping import batches
from instrusim.base.keys import choice, integer
from instrusim.base.memory import require_memory
from instrusim.base.physics import STOKES
from instrusim.base.progress import track
from instrusim.base.streams import complex_normal, stream
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.hardware.instrument import Instrument
from instrusim.observing.sampling import ModeSampler, bilinear
from instrusim.observing.schedule import Schedule
from instrusim.observing.strategy import Strategy
from instrusim.observing.visibilities import Chunk, FieldGroup, Visibilities
from instrusim.observing.visits import Visits
from instrusim.sky.modes import GaussianSky, Patch, SkyModes
from instrusim.sky.sky import Sky

# The patch repeats. Its margin holds the beam's sidelobes (in λ/D), and the CMB's own correlations (in radians).
_MARGIN_IN_BEAMS = 12.0
_LEAST_MARGIN = np.radians(5.0)
_BYTES_PER_MODE = 300


@frozen(kw_only=True)
class Simulation:
    """How the engine makes its visibilities."""

    noise: str = choice(
        "per-visit",
        "per-sample",
        "none",
        default="per-visit",
        doc="Draw noise once for all repeats of a visit (the same statistics, far faster), for each sample, or not.",
    )
    sampling: str = choice(
        "exact", "fft-bilinear", default="exact", doc="Sum over the modes, or interpolate an FFT as the paper does."
    )
    chunk_size: int = integer(default=500_000, doc="Visibilities in a chunk. It changes no draw.")


class Engine:
    """Observes a sky. What does not depend on the seed is worked out once."""

    def __init__(self, instrument: Instrument, strategy: Strategy, sky: Sky, simulation: Simulation) -> None:
        self.sky, self.simulation = sky, simulation
        self.fields = strategy.fields
        self.stokes = instrument.correlator.stokes
        with located(table="strategy"):
            schedule = strategy.schedule(instrument)
            if not isinstance(schedule, Schedule):
                raise InputError(f"is a {type(strategy).__name__}, whose schedule() must return a Schedule.")
        self.visits = Visits(instrument, schedule)
        require_memory(50.0 * self.fields, f"a survey of {self.fields:,} fields", "Use fewer.")

    def design(self) -> Visibilities:
        """The response and the weights that observing would give, with no data."""
        visits = self.visits
        weight = visits.weight(np.arange(len(visits)), visits.durations).reshape(-1, len(self.stokes))
        return Visibilities((FieldGroup(visits.response, self.stokes, weight, tuple(range(self.fields))),))

    @property
    def visibility_count(self) -> float:
        """How many there are when every sample is kept."""
        visits = self.visits
        return (
            float(visits.samples_per_pass().sum())
            * visits.schedule.passes
            * visits.products
            * len(self.stokes)
            * self.fields
        )

    @cached_property
    def patch(self) -> Patch:
        response = self.visits.response
        period = response.extent + max(_MARGIN_IN_BEAMS * response.kernels.beam_scale, _LEAST_MARGIN)
        # One more step of the grid holds the outermost nodes of bilinear sampling.
        reach = response.kernels.reach[1] + np.hypot(*1 / period)
        patch = Patch.reaching(period, min(reach, self.sky.power.ell[-1] / (2 * np.pi)))
        modes = float(patch.shape[0]) * patch.shape[1]
        require_memory(_BYTES_PER_MODE * modes, f"a sky of {modes:,.0f} modes", "Use a smaller field.")
        return patch

    def sky_modes(self, seed: int, field: int) -> SkyModes:
        """The CMB that a field gets."""
        return self._cmb.draw(stream(seed, field, "cmb"))

    def signal(self, seed: int, field: int) -> Complexes:
        """The visibilities without noise, (visits, products, stokes). They repeat on every pass."""
        wanted = np.array([STOKES.index(name) for name in self.stokes])
        return self._sampler(self.sky_modes(seed, field), wanted).reshape(len(self.visits), -1, len(wanted))

    def chunks(self, seed: int, *, every_sample: bool = False) -> Iterator[Chunk]:
        """The visibilities of each field in turn, in time order.

        Unless `every_sample` is set or noise is drawn per sample, all the repeats of a visit come as one sample.
        """
        every_sample |= self.simulation.noise == "per-sample"
        for field in track(range(self.fields), "Observing fields"):
            signal, random = self.signal(seed, field), stream(seed, field, "noise")
            for visit, time, duration in self._samples(every_sample):
                data, weight = signal[visit], self.visits.weight(visit, duration)
                if self.simulation.noise != "none":
                    noise = complex_normal(random, data.shape)
                    noise *= 1 / np.sqrt(weight)
                    data += noise
                yield Chunk(field, self.visits.response, self.stokes, visit, time, duration, data, weight)

    @cached_property
    def _cmb(self) -> GaussianSky:
        return GaussianSky(self.sky.power, self.patch)

    @cached_property
    def _sampler(self) -> ModeSampler:
        response = self.visits.response
        return ModeSampler(
            response if self.simulation.sampling == "exact" else bilinear(response, self.patch), self.patch
        )

    def _samples(self, every_sample: bool) -> Iterator[tuple[Indices, Floats, Floats]]:
        """The visit, the central time and the duration of each sample, a chunk at a time."""
        visits = self.visits
        passes = visits.schedule.passes if every_sample else 1
        counts = visits.samples_per_pass() if every_sample else np.ones(len(visits), np.int64)
        last, stay = np.cumsum(counts), visits.durations / passes
        end = np.cumsum(stay)
        total, size = passes * int(last[-1]), max(1, self.simulation.chunk_size // (visits.products * len(self.stokes)))
        for part in track(batches(total, size), "Observing samples", -(-total // size)):
            lap, sample = np.divmod(np.arange(part.start, part.stop), last[-1])
            visit = np.searchsorted(last, sample, side="right")
            duration = stay[visit] / counts[visit]
            yield visit, lap * end[-1] + end[visit] - (last[visit] - sample - 0.5) * duration, duration
