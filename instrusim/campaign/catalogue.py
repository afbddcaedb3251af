"""What is installed, and the keys that each thing takes."""

from collections.abc import Iterator

import attrs
from attrs import frozen

from instrusim.analysis.bands import Bands
from instrusim.analysis.nuisance import Nuisance
from instrusim.analysis.options import AnalysisOptions
from instrusim.base.errors import InputError
from instrusim.campaign.campaign import Campaign, bundled_campaigns
from instrusim.contaminants.counts import Counts
from instrusim.declarations.config import expects, keys_of, read_toml, to_table
from instrusim.declarations.documented import written_doc
from instrusim.declarations.plugins import Plugin, clash, find_file, load_class, registered
from instrusim.declarations.units import shown
from instrusim.estimators.estimator import Estimator
from instrusim.hardware.array import Array
from instrusim.hardware.correlator import Correlator
from instrusim.hardware.dish import Dish
from instrusim.hardware.instrument import INSTRUMENTS, Instrument, Site
from instrusim.io.uvdata.reader import DataConventions
from instrusim.observing.component import SkyComponent
from instrusim.observing.effect import Effect
from instrusim.observing.engine import Simulation
from instrusim.observing.sky import Sky
from instrusim.parameters.table import Parameters
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.readers.maps.keys import SkyMap
from instrusim.sky.bundled import BUNDLED
from instrusim.sky.cosmology import Cosmology
from instrusim.survey.calendar import Calendar
from instrusim.survey.strategy import Strategy

PLUGIN_KINDS: dict[str, type[Plugin]] = {
    "dish": Dish,
    "array": Array,
    "correlator": Correlator,
    "strategy": Strategy,
    "pixelizer": Pixelizer,
    "estimator": Estimator,
    "component": SkyComponent,
    "effect": Effect,
    "nuisance": Nuisance,
}
TABLES = {
    "campaign": Campaign,
    "instrument": Instrument,
    "site": Site,
    "sky": Sky,
    "cosmology": Cosmology,
    "map": SkyMap,
    "calendar": Calendar,
    "counts": Counts,
    "data": DataConventions,
    "simulation": Simulation,
    "analysis": AnalysisOptions,
    "bands": Bands,
    "parameters": Parameters,
}


@frozen
class Entry:
    """One thing that has a name: a class with keys, or the text of a file. `problem` says why it cannot be used."""

    kind: str
    name: str
    summary: str = ""
    problem: str = ""
    cls: type | None = None
    text: str = ""


@frozen
class Key:
    name: str
    takes: str
    default: str
    doc: str


def entries(only: str | None = None) -> Iterator[Entry]:
    """Everything, or the things called `only`. A plugin that is broken is listed with its fault."""

    def wanted(name: str) -> bool:
        return only is None or name.lower() == only.lower() or name.lower().endswith(f":{only.lower()}")

    for name in filter(wanted, registered(INSTRUMENTS)):
        yield _instrument(name)
    for name, file in bundled_campaigns().items():
        if wanted(name):
            yield Entry("campaign", name, read_toml(file).get("description", ""), text=file.read_text("utf-8"))
    for name in filter(wanted, BUNDLED):
        yield Entry("spectrum", name, "For sky.spectrum: TT, EE, BB and TE to ℓ = 7000.")
    for kind, base in PLUGIN_KINDS.items():
        for name in filter(wanted, registered(base.entry_point_group)):
            yield _plugin(kind, base, name)
    for name in filter(wanted, TABLES):
        yield Entry("table", name, _summary(TABLES[name]), cls=TABLES[name])


def keys(cls: type) -> Iterator[Key]:
    for name, field in keys_of(cls).items():
        if field.default is attrs.NOTHING:
            default = "required"
        elif field.default is None or isinstance(field.default, attrs.Factory) or attrs.has(type(field.default)):  # type: ignore[arg-type]
            default = ""
        else:
            default = shown(to_table(field.default))
        yield Key(name, expects(cls, field), default, field.metadata.get("doc", ""))


def _summary(cls: type) -> str:
    return " ".join(written_doc(cls).partition("\n\n")[0].split())


def _rivals(group: str, name: str) -> str:
    return clash(group, registered(group)[name].name)


def _plugin(kind: str, base: type[Plugin], name: str) -> Entry:
    try:
        cls = load_class(base, name)
    except InputError as error:
        return Entry(kind, name, problem=f"The {kind} {error}")
    return Entry(kind, name, _summary(cls), _rivals(base.entry_point_group, name), cls)


def _instrument(name: str) -> Entry:
    try:
        file = find_file(INSTRUMENTS, name)
        summary = str(read_toml(file).get("description", ""))
    except InputError as error:
        return Entry("instrument", name, problem=f"The instrument {error}")
    return Entry("instrument", name, summary, _rivals(INSTRUMENTS, name), text=file.read_text("utf-8", "replace"))
