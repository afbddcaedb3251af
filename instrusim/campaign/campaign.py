"""A campaign: everything that a run needs, as one object or one TOML file."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from attrs import Factory, field, frozen

from instrusim.analysis.bands import Bands
from instrusim.analysis.nuisance import Nuisance
from instrusim.base.errors import InputError, located, suggest
from instrusim.campaign.pipeline import Pipeline
from instrusim.declarations.config import Table, build, opened, override, read_toml, table, tables, to_table
from instrusim.declarations.keys import integer, key, text
from instrusim.declarations.plugins import registered
from instrusim.estimators.estimator import Estimator
from instrusim.estimators.quadratic import QuadraticEstimator
from instrusim.hardware.instrument import INSTRUMENTS, Instrument, instrument_table
from instrusim.imaging.maps import FieldMaps
from instrusim.io.uvdata.reader import DataConventions
from instrusim.observing.effect import Effect
from instrusim.observing.engine import Simulation
from instrusim.observing.sky import Sky
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.visibilities import Chunk, Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import check_name
from instrusim.running.random_streams import new_seed
from instrusim.survey.calendar import Calendar
from instrusim.survey.strategy import Strategy

if TYPE_CHECKING:
    from astropy.table import Table as Catalogue

Place = str | PathLike[str]
_STEEPEST_INDEX = 100


def bundled_campaigns() -> dict[str, Path]:
    return {file.stem: file for file in sorted((Path(__file__).parent / "bundled").glob("*.toml"))}


def names_an_instrument(name: str) -> bool:
    """As opposed to a campaign."""
    check_name(Path(name))
    if Path(name).is_file():
        return "dish" in read_toml(Path(name))
    return name in registered(INSTRUMENTS) and name not in bundled_campaigns()


def _instrument(value: Any) -> Instrument:
    return build(Instrument, instrument_table(value) if isinstance(value, str | PathLike) else value)


@frozen(kw_only=True)
class Campaign:
    """An instrument, a sky, a way to observe it and a way to analyse the data."""

    description: str | None = text(default=None, doc="One line on what it is for.")
    seed: int = integer(
        minimum=0, default=Factory(new_seed), doc="Keys every random draw. Default: drawn, and recorded."
    )
    instrument: Instrument = key(_instrument, "a name, a path or a table", doc="A registered instrument, or a file.")
    sky: Sky = table(Sky, default=Factory(Sky), doc="What is observed.")
    strategy: Strategy | None = table(Strategy, default=None, doc="How time is spent. Only `estimate` can do without.")
    calendar: Calendar | None = table(Calendar, default=None, doc="When the fields can be seen from the site.")
    effects: tuple[Effect, ...] = tables(Effect, doc="Errors of the instrument, and ground pickup.")
    simulation: Simulation = table(Simulation, default=Simulation(), doc="How visibilities are made.")
    data: DataConventions | None = table(DataConventions, default=None, doc="How to take files of visibilities.")
    pixelizer: Pixelizer | None = table(
        Pixelizer,
        default_type="grid",
        default=None,
        doc="How they are compressed. Default: cells that follow the beam.",
    )
    bands: Bands = table(Bands, default=Bands(), doc="Which band powers are estimated.")
    nuisances: tuple[Nuisance, ...] = tables(Nuisance, doc="What is kept out of them.")
    estimator: Estimator = table(Estimator, default_type="quadratic", default=QuadraticEstimator(), doc="And how.")
    # The file that it was loaded from and whether it has been changed since, so that no job writes over that file.
    _file: Path | None = field(default=None, init=False, eq=False, repr=False)
    _changed: bool = field(default=False, init=False, eq=False, repr=False)

    @classmethod
    def load(cls, name: Place, changes: Mapping[str, Any] | None = None) -> "Campaign":
        """A campaign file or a bundled name. `changes` maps keys such as "strategy.fields" to new values."""
        # Unlike Path's own, this leaves an unknown ~user as it is.
        path, bundled = Path(os.path.expanduser(name)), bundled_campaigns()  # noqa: PTH111
        check_name(path)
        if not path.is_file():
            if str(name) not in bundled:
                raise InputError(
                    f"is neither a file nor a bundled campaign. {suggest(str(name), bundled)}", source=str(name)
                )
            path = bundled[str(name)]
        return cls._built(read_toml(path, str(name)), changes or {})._from(path.absolute(), changed=bool(changes))

    def changed(self, changes: Mapping[str, Any]) -> "Campaign":
        """A copy with other values for keys such as "strategy.fields". It keeps the seed."""
        return self._built(opened(self), changes)._from(self._file, changed=self._changed or bool(changes))

    def to_toml(self) -> str:
        """A campaign file that stands by itself: the instrument is written out, and paths are absolute."""
        import tomli_w

        return tomli_w.dumps(to_table(self))

    def resolved(self) -> "Campaign":
        """A copy in which the pixelizer's cells and the bands' edges are spelled out."""
        return self._pipeline.resolved()

    def forecast(self, output: Place | None = None) -> BandPowers:
        """Errors, correlations and windows, with no simulation. With `output`, they are also written to that folder."""
        return self._pipeline.forecast(_folder(output))

    def run(self, output: Place | None = None, *, seed: int | None = None) -> BandPowers:
        """Observe, pixelize and estimate. Runs of one campaign with other seeds share the work that they can."""
        if output is not None and seed is not None and seed != self.seed:
            from instrusim.campaign.overwriting import check_campaign_kept

            check_campaign_kept(Path(output) / "campaign.toml", self.changed({"seed": seed}))
        return self._pipeline.run(self._seed(seed), _folder(output))

    def chunks(self, *, seed: int | None = None) -> Iterator[Chunk]:
        """Every sample of every field, in time order and in bounded memory."""
        return self._pipeline.engine.chunks(self._seed(seed), every_sample=True)

    def observe(self, *, seed: int | None = None) -> Visibilities:
        """The pixelized visibilities."""
        return self._pipeline.observe(self._seed(seed))

    def write_visibilities(self, path: Place, *, raw: bool = False) -> None:
        """Observe into a file, whose suffix picks the format. `raw` keeps every sample."""
        from instrusim.campaign.stored import observe_into
        from instrusim.io.hdf5_failures import guarding_other_writers

        with guarding_other_writers() if Path(path).suffix.lower() == ".uvh5" else nullcontext():
            observe_into(self._pipeline, Path(path), raw)

    def estimate(self, *data: Visibilities | Place, output: Place | None = None) -> BandPowers:
        """Band powers from visibilities or their files, which are taken to hold independent fields."""
        from instrusim.campaign.stored import gather

        files = [Path(each) for each in data if not isinstance(each, Visibilities)]
        return self._pipeline.estimate(lambda: gather(self._pipeline, data), files, _folder(output))

    def maps(self, *data: Visibilities | Place, fields: Iterable[int] | None = None) -> list[FieldMaps]:
        """Wiener-filtered and dirty maps of these fields, or of all. With no data, the campaign is observed."""
        from instrusim.campaign.imaging import maps_of

        return maps_of(self._pipeline, data, fields)

    def find_sources(
        self, *data: Visibilities | Place, threshold: float = 5.0, spectral_index: float = 0.0
    ) -> "Catalogue":
        """The point sources above `threshold` σ, as a table that the nuisance known-sources can read."""
        from instrusim.campaign.imaging import sources_in

        if not abs(spectral_index) <= _STEEPEST_INDEX:
            raise InputError(f"is {spectral_index:g}. Give a number within ±{_STEEPEST_INDEX}.", "spectral_index")
        return sources_in(self._pipeline, data, threshold, spectral_index)

    @cached_property
    def _pipeline(self) -> Pipeline:
        return Pipeline(self)

    def _from(self, file: Path | None, *, changed: bool) -> "Campaign":
        object.__setattr__(self, "_file", file)
        object.__setattr__(self, "_changed", changed)
        return self

    def _seed(self, seed: int | None) -> int:
        return self.seed if seed is None else self.changed({"seed": seed}).seed

    @classmethod
    def _built(cls, keys: Table, changes: Mapping[str, Any]) -> "Campaign":
        with located(source=keys.source):
            for dotted, value in changes.items():
                if dotted.strip().startswith("instrument.") and isinstance(keys.get("instrument"), str | PathLike):
                    with located(table="instrument"):
                        keys["instrument"] = instrument_table(keys["instrument"])
                override(keys, dotted, value)
        return build(cls, keys)


def _folder(output: Place | None) -> Path | None:
    return None if output is None else Path(output)
