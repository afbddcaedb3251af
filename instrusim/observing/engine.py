"""The observation engine, which serves every instrument and strategy."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial, reduce
from operator import add
from typing import Any

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError, located
from instrusim.base.physics import MIXED, STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choice, integer
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.grouping import batches
from instrusim.observing.backgrounds import Background, background_of
from instrusim.observing.effect import Effect
from instrusim.observing.flat import FlatSky
from instrusim.observing.observation import Observation
from instrusim.observing.pickup import mean_pickup, steps_needed
from instrusim.observing.sky import Sky
from instrusim.readers.maps.healpix import SphericalMap
from instrusim.response.response import Response
from instrusim.response.visibilities import Chunk, FieldGroup, Visibilities
from instrusim.running.progress import track
from instrusim.running.random_streams import stream
from instrusim.sky.modes import SkyModes
from instrusim.survey.calendar import Calendar
from instrusim.survey.strategy import Strategy
from instrusim.survey.survey import Survey
from instrusim.survey.visits import Visits


@frozen(kw_only=True)
class Simulation(HasKeys):
    """How the engine makes its visibilities."""

    noise: str = choice(
        "per-visit",
        "per-sample",
        "none",
        default="per-visit",
        doc="Draw noise once for all repeats of a visit (the same statistics, far faster), for each sample, or not. "
        '"none" is for visibilities and maps: estimators always subtract the noise.',
    )
    sampling: str = choice(
        "exact", "fft-bilinear", default="exact", doc="Sum over the modes, or interpolate an FFT as the paper does."
    )
    chunk_size: int = integer(default=500_000, doc="Visibilities in a chunk. It changes no draw.")


class Engine:
    """Observes a sky. What does not depend on the seed is worked out once. `merged` is as for `Visits`."""

    def __init__(
        self,
        instrument: Instrument,
        strategy: Strategy,
        sky: Sky,
        simulation: Simulation,
        effects: Sequence[Effect] = (),
        calendar: Calendar | None = None,
        *,
        merged: bool = False,
    ) -> None:
        self.sky, self.simulation, self.effects = sky, simulation, effects
        self.fields = strategy.fields
        self.stokes = baselines_of(instrument).columns
        self._interpolated = simulation.sampling == "fft-bilinear"
        if self._interpolated and sky.is_curved:
            raise InputError('is "fft-bilinear", which needs a flat sky. Use "exact".', "simulation.sampling")
        self.survey = Survey(instrument, strategy, calendar, sky.is_curved, sky.image_centre, merged=merged)
        self._flat = lru_cache(maxsize=2)(self._flat_sky)

    def design(self) -> Visibilities:
        """The response and the weights that observing would give, with no data."""
        groups = []
        for visits, fields in self.survey.kinds:
            weight = visits.weight(np.arange(len(visits)), visits.durations).reshape(-1, len(self.stokes))
            frames = tuple(self.survey.frames[field] for field in fields)
            response, seen = visits.response, np.asarray(weight.any(axis=1))
            if not seen.all():
                response, weight = response[seen], weight[seen]
            groups.append(FieldGroup(response, self.stokes, weight, tuple(fields), frames=frames))
        return Visibilities(tuple(groups))

    def visibility_count(self, *, every_sample: bool = True) -> float:
        return len(self.stokes) * sum(
            len(fields)
            * visits.products
            * (visits.samples_per_pass().sum() * float(visits.schedule.passes) if every_sample else len(visits))
            for visits, fields in self.survey.kinds
        )

    def sky_modes(self, seed: int, field: int) -> SkyModes:
        """The CMB or the map that a field gets, without the components."""
        return self._background.modes(seed, field)

    def sky_sphere(self, seed: int, field: int) -> SphericalMap:
        """The same on a curved sky, as the whole sphere."""
        return self._background.sphere(seed, field)

    def chunks(
        self, seed: int, *, every_sample: bool = False, in_halves: bool = False, fields: Sequence[int] | None = None
    ) -> Iterator[Chunk]:
        """The visibilities of each field in turn, or of those in `fields`, in time order.

        Unless `every_sample` is set or noise is drawn per sample, all the repeats of a visit come as one sample.
        With `in_halves` they come as two: the first and the second half of the passes, or else of the one visit.
        """
        every_sample |= self.simulation.noise == "per-sample"
        in_halves &= not every_sample
        for field in track(range(self.fields) if fields is None else fields, "Observing fields"):
            visits, frame, random = self.survey.visits[field], self.survey.frames[field], stream(seed, field, "noise")
            signal, effects = self._signal(seed, field)
            signal = self._recorded(signal, visits, np.arange(len(visits)))
            for visit, time, duration, hour_angles in self._samples(visits, every_sample, in_halves):
                spans = hour_angles if every_sample or in_halves else None
                data, weight = signal[visit], visits.weight(visit, duration, spans)
                for effect, observation, name in effects:
                    if type(effect).pickup is not Effect.pickup:
                        pickup = partial(self._pickup, effect, observation, name, visits)
                        steps = steps_needed(effect, visits, visit, duration, hour_angles)
                        data += mean_pickup(pickup, visits, visit, hour_angles, steps)
                if self.simulation.noise != "none":
                    noise = visits.unit_noise(random, visit, data.shape[-1])
                    noise *= 1 / np.sqrt(np.where(weight > 0, weight, 1))
                    data += noise
                data[weight == 0] = 0
                yield Chunk(field, visits.response, self.stokes, visit, time, duration, data, weight, frame)

    @cached_property
    def _background(self) -> Background:
        return background_of(self.sky, self.survey, self._flat, self._interpolated)

    def _signal(self, seed: int, field: int) -> tuple[Complexes, list[tuple[Effect, Observation, str]]]:
        """T, Q and U without noise, (visits, products, 3), which repeat on every pass; and what each effect sees."""
        visits, observe = self.survey.visits[field], self._background.observer(seed, field)
        # A channel's mean is taken over whole simulations at its nodes, so that plugins meet single beams alone.
        total = reduce(add, (share * self._through(each, observe, seed, field) for share, each in visits.single_beams))
        middle = visits.single_beams[len(visits.single_beams) // 2][1]
        return total, list(self._shown(self.effects, "effects", middle, seed, field))

    def _through(
        self, response: Response, observe: Callable[[Response], Complexes], seed: int, field: int
    ) -> Complexes:
        """The main sky and the components, seen through a response of single beams with all the effects."""
        rows, effects = len(response), list(self._shown(self.effects, "effects", response, seed, field))
        for effect, observation, name in effects:
            with located(table=name):
                response = effect.distort(response, evolve(observation, response=response))
                if len(response) != rows:
                    raise InputError("must keep the rows of the response.")
        whole_sky: Callable[[Response], Complexes] = partial(self._with_components, observe, seed, field)
        for effect, observation, _ in effects:
            whole_sky = partial(effect._observe, whole_sky, observation)
        signal = whole_sky(response).reshape(len(self.survey.visits[field]), -1, 3)
        for effect, observation, name in effects:
            with located(table=name):
                found = effect.corrupt(signal, observation)
            signal = _checked(found, signal.shape, name)
        return signal

    def _with_components(
        self, observe: Callable[[Response], Complexes], seed: int, field: int, response: Response
    ) -> Complexes:
        signal = observe(response)
        for component, observation, name in self._shown(self.sky.components, "sky.components", response, seed, field):
            with located(table=name):
                found = component.visibilities(observation)
            signal += _checked(found, signal.shape, name)
        return signal

    def _shown(
        self, plugins: Sequence[Any], table: str, response: Response, seed: int, field: int
    ) -> Iterator[tuple[Any, Observation, str]]:
        """Each plugin, with what it is shown and its place in the campaign."""
        visits = self.survey.visits[field]
        # Streams go by a plugin's class and not by its place, so adding one changes no other's draws.
        seen = Counter[str]()
        for index, plugin in enumerate(plugins):
            seen[kind := type(plugin).__name__] += 1
            observation = Observation(
                field=field,
                instrument=visits.instrument,
                schedule=visits.schedule,
                response=response,
                frame=self.survey.frames[field],
                flat=self._flat(visits),
                visits=visits,
                seed=seed,
                purpose=f"{table} {kind} {seen[kind]}",
            )
            yield plugin, observation, f"{table}.{index}"

    def _pickup(
        self, effect: Effect, observation: Observation, name: str, visits: Visits, visit: Indices, hour_angles: Floats
    ) -> Complexes:
        """What the correlator records of an effect's pickup, (samples, products, columns)."""
        shape = (len(visit), visits.products, 3)
        found = effect.pickup(visit, hour_angles, observation)
        stokes = np.zeros(shape, complex) if found is None else _checked(found, shape, name)
        return self._recorded(stokes, visits, visit)

    def _recorded(self, stokes: Complexes, visits: Visits, visit: Indices) -> Complexes:
        """From T, Q and U of these visits, (visits, products, 3), to the columns that the correlator records."""
        if self.stokes == MIXED:
            return (stokes[:, :, None] * visits.stokes_factors(visit)[..., :3]).sum(axis=-1)
        return np.ascontiguousarray(stokes[..., [STOKES.index(name) for name in self.stokes]])

    def _flat_sky(self, visits: Visits) -> FlatSky:
        return FlatSky(visits.response, self._interpolated).expect_again([each for _, each in visits.single_beams])

    def _samples(
        self, visits: Visits, every_sample: bool, in_halves: bool = False
    ) -> Iterator[tuple[Indices, Floats, Floats, Floats]]:
        """The visit, the central time, the duration and the two hour angles of each sample, a chunk at a time."""
        passes = visits.schedule.passes if every_sample else 1
        counts = visits.samples_per_pass() if every_sample else np.ones(len(visits), np.int64)
        if in_halves and visits.schedule.passes > 1:
            passes = 2
        elif in_halves:
            counts = np.minimum(visits.samples_per_pass(), 2)
        last, stay = np.cumsum(counts), visits.durations / passes
        end, track_of = np.cumsum(stay), visits.hour_angles
        total, size = passes * int(last[-1]), max(1, self.simulation.chunk_size // (visits.products * len(self.stokes)))
        for part in track(batches(total, size), "Observing samples", -(-total // size)):
            lap, sample = np.divmod(np.arange(part.start, part.stop), last[-1])
            visit = np.searchsorted(last, sample, side="right")
            duration, left = stay[visit] / counts[visit], last[visit] - sample
            hour_angles = (
                track_of[visit, 1:] - np.diff(track_of[visit]) * (left[:, None] - [0, 1]) / counts[visit, None]
            )
            yield visit, lap * end[-1] + end[visit] - (left - 0.5) * duration, duration, hour_angles


def _checked(values: Any, shape: tuple[int, ...], name: str) -> Complexes:
    if np.shape(values) != shape or not np.isfinite(values).all():
        raise InputError(
            f"must give finite visibilities of the shape {shape}, and gave the shape {np.shape(values)}.", name
        )
    return np.asarray(values, complex)
