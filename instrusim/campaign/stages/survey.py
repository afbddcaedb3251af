"""The stages of one survey: from its instrument and strategy to its pixelized visibilities.

Each stage is kept in the cache under the inputs that it depends on:

    engine, sky   the geometry, the sky, the simulation and the effects
    layout        the geometry: the instrument, the strategy, the calendar, and whether and where the sky is flat
    reach         the spectrum and the longest baseline (a check, which gives only warnings)
    design        the geometry and the pixelizer

So a campaign that differs from the last only in its spectrum or its effects is not laid out or binned again.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

from attrs import frozen

from instrusim.analysis.nuisance import Nuisance
from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import SPECTRA
from instrusim.campaign.stages.cache import Cache
from instrusim.hardware.instrument import Instrument, depends_on_hour_angle
from instrusim.observing.effect import Effect, is_idle
from instrusim.observing.engine import Engine, Simulation
from instrusim.observing.sky import Sky, check_reach
from instrusim.pixelizers.auto import AutoPixelizer
from instrusim.pixelizers.pixelizer import Compressor, Pixelizer
from instrusim.response.visibilities import Visibilities, average_repeats
from instrusim.running.memory import require_memory
from instrusim.survey.calendar import Calendar
from instrusim.survey.strategy import Strategy

T = TypeVar("T")

# Room for three complex copies of the data.
_BYTES_PER_VISIBILITY = 48.0
# Hundreds of horns make this many baselines, most of them redundant.
_MANY_BASELINES = 10_000


@frozen(kw_only=True)
class SurveyKeys:
    """The keys of a campaign that say how one survey is observed and compressed."""

    instrument: Instrument
    strategy: Strategy | None
    calendar: Calendar | None
    effects: tuple[Effect, ...]
    pixelizer: Pixelizer | None
    nuisances: tuple[Nuisance, ...] = ()

    @property
    def needs_samples(self) -> bool:
        """Whether a nuisance needs to know which pairs of antennas, at which hour angles, gave each row of data."""
        return any(nuisance.needs_samples for nuisance in self.nuisances)


@frozen(eq=False)
class Layout:
    """A survey before it is pixelized. `seconds` is its whole time on the sky, and `dates` its calendar's summary."""

    unbinned: Visibilities
    seconds: float
    dates: dict[str, Any] | None


@frozen(eq=False)
class Design:
    """The pixelized response and weights, with no data; and the compressor that bins data in the same way."""

    visibilities: Visibilities
    pixelizer: Pixelizer
    compressor: Compressor


def merges_redundant_baselines(keys: SurveyKeys, sky: Sky, simulation: Simulation) -> bool:
    """Whether to observe one baseline for each redundant set, with the noise of their mean.

    That is what pixelizing would leave of them, as long as nothing needs each pair of dishes. A plugin may.
    """
    plugins = (keys.pixelizer or AutoPixelizer(), *sky.components)
    return (
        len(keys.instrument.array.pairs) >= _MANY_BASELINES
        and not (keys.effects or keys.needs_samples or depends_on_hour_angle(keys.instrument))
        and simulation.noise != "per-sample"
        and all(type(each).__module__.startswith("instrusim.") for each in plugins)
    )


def make_engine(keys: SurveyKeys, sky: Sky, simulation: Simulation, *, merged: bool = False) -> Engine:
    if keys.strategy is None:
        raise InputError("is missing. Add a [strategy] table; `instrusim new` shows one.", "strategy")
    for effect in keys.effects:
        if is_idle(effect):
            warn(f"The effect {type(effect).__name__} defines none of distort, corrupt and pickup, so it does nothing.")
    return Engine(keys.instrument, keys.strategy, sky, simulation, keys.effects, keys.calendar, merged=merged)


def load_sky(engine: Engine) -> None:
    engine._background  # noqa: B018 (the engine keeps it)


def make_layout(engine: Engine, calendar: Calendar | None) -> Layout:
    seconds = sum(len(fields) * float(visits.durations.sum()) for visits, fields in engine.survey.kinds)
    return Layout(engine.design(), seconds, calendar.summary(engine.survey.bookings) if calendar else None)


def make_design(layout: Layout, keys: SurveyKeys) -> Design:
    pixelizer = resolve_pixelizer(keys.pixelizer, layout.unbinned)
    compressor = Compressor(pixelizer, join_tracks=not keys.needs_samples)
    with located(table="pixelizer"):
        return Design(compressor.compress(layout.unbinned.groups), pixelizer, compressor)


def resolve_pixelizer(asked: Pixelizer | None, unbinned: Visibilities) -> Pixelizer:
    """The pixelizer that was asked for or the default one, with the cells that it leaves to the data filled in."""
    return (asked or AutoPixelizer()).resolved(unbinned.groups[0].response)


class SurveyStages:
    """One survey of a sky. Each stage is made, or found in the cache, when it is first asked for.

    `warnings` holds those of the stages that have been asked for, whichever campaign made them.
    """

    def __init__(self, keys: SurveyKeys, sky: Sky, simulation: Simulation, cache: Cache) -> None:
        self.keys, self.sky, self.simulation, self._cache = keys, sky, simulation, cache
        self.warnings: list[str] = []
        self._merged = merges_redundant_baselines(keys, sky, simulation)

    @property
    def design_inputs(self) -> tuple[Any, ...]:
        """All that `design` depends on."""
        return (*self._geometry, self._merged, self.keys.pixelizer, self.keys.needs_samples)

    @property
    def has_places(self) -> bool:
        """Whether the fields lie somewhere. On a flat Gaussian sky with no centres and no calendar they do not."""
        centres = self.keys.strategy and self.keys.strategy.centres
        return centres is not None or bool(self.keys.calendar or self.sky.is_curved or self.sky.map)

    @cached_property
    def spectrum_inputs(self) -> tuple[bytes, ...]:
        """The fiducial spectrum's values. Two Spectrum objects are never equal, even if read from one file."""
        return tuple(getattr(self.sky.power, name).tobytes() for name in ("ell", *SPECTRA))

    @cached_property
    def layout(self) -> Layout:
        inputs = (*self._geometry, self._merged)
        layout = self._stage("layout", inputs, lambda: make_layout(self._engine_for_pixels, self.keys.calendar))
        spectrum, reach = self.sky.power, layout.unbinned.reach[1]
        self._stage("reach", (self.spectrum_inputs, reach), lambda: check_reach(spectrum, reach))
        return layout

    @property
    def engine(self) -> Engine:
        self.layout  # noqa: B018 (nothing is simulated before the spectrum has been checked against the baselines)
        return self._engine

    @cached_property
    def simulator(self) -> Engine:
        """The engine with its sky loaded, which a forecast never needs. Loading warns once, so it is a stage too."""
        engine = self.engine
        self._stage("sky", self._engine_inputs, lambda: load_sky(engine))
        return engine

    @cached_property
    def simulator_for_pixels(self) -> Engine:
        """The same for data that are to be pixelized. Its redundant baselines may be merged already."""
        if not self._merged:
            return self.simulator
        self.layout  # noqa: B018 (as for `engine`)
        self._stage("merged sky", self._engine_inputs, lambda: load_sky(self._engine_for_pixels))
        return self._engine_for_pixels

    @cached_property
    def design(self) -> Design:
        layout = self.layout
        return self._stage("design", self.design_inputs, lambda: make_design(layout, self.keys))

    def observe(self, seed: int) -> Visibilities:
        """One realization, pixelized."""
        planned = self.design.visibilities
        count = sum(len(group.fields) * group.weight.size for group in planned.groups)
        require_memory(
            _BYTES_PER_VISIBILITY * count,
            f"the visibilities of {planned.fields:,} fields",
            "Use fewer, or bin them more coarsely.",
        )
        return self.design.compressor.compress(average_repeats(self.simulator_for_pixels.chunks(seed)))

    @property
    def _geometry(self) -> tuple[Any, ...]:
        keys = self.keys
        return keys.instrument, keys.strategy, keys.calendar, self.sky.is_curved, self.sky.image_centre

    @property
    def _engine_inputs(self) -> tuple[Any, ...]:
        return (*self._geometry, self.sky, self.simulation, self.keys.effects)

    @cached_property
    def _engine(self) -> Engine:
        return self._stage("engine", self._engine_inputs, lambda: make_engine(self.keys, self.sky, self.simulation))

    @cached_property
    def _engine_for_pixels(self) -> Engine:
        if not self._merged:
            return self._engine
        make = partial(make_engine, self.keys, self.sky, self.simulation, merged=True)
        return self._stage("merged engine", self._engine_inputs, make)

    def _stage(self, name: str, inputs: tuple[Any, ...], make: Callable[[], T]) -> T:
        return self._cache.get(name, inputs, make, self.warnings)
