"""Several surveys in one campaign: what each has of its own, and what it takes from the campaign."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from os import PathLike
from typing import Any

from attrs import Converter, field, frozen

from instrusim.analysis.nuisance import Nuisance
from instrusim.base.errors import InputError, located
from instrusim.declarations.config import Table, build, opened, override, table, tables, to_table
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import key
from instrusim.hardware.instrument import Instrument, instrument_table
from instrusim.observing.effect import Effect
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.survey.calendar import Calendar
from instrusim.survey.strategy import Strategy

SURVEY_KEYS = ("instrument", "strategy", "pixelizer", "calendar", "effects", "nuisances")


def to_instrument(value: Any) -> Instrument:
    return build(Instrument, instrument_table(value) if isinstance(value, str | PathLike) else value)


def _own_tables(base: type, doc: str) -> Any:
    """A key for [[tables]] that tells none at all, which is an empty list, from being left out."""
    plain = tables(base, doc=doc)

    # In attrs 24.1, converters.optional cannot wrap a Converter.
    def convert(value: Any, owner: Any, attribute: Any) -> Any:
        return None if value is None else plain.converter.converter(value, owner, attribute)

    converter = Converter(convert, takes_self=True, takes_field=True)
    return field(default=None, converter=converter, metadata=plain.metadata)


@frozen(kw_only=True)
class CampaignSurvey(HasKeys):
    """One of a campaign's [[surveys]]. Each key that it has replaces the campaign's, and it takes the rest."""

    instrument: Instrument | None = key(
        to_instrument, "a name, a path or a table", default=None, doc="A registered instrument, or a file."
    )
    strategy: Strategy | None = table(Strategy, default=None, doc="How its time is spent.")
    pixelizer: Pixelizer | None = table(Pixelizer, default_type="grid", default=None, doc="How it is compressed.")
    calendar: Calendar | None = table(Calendar, default=None, doc="When its fields can be seen from the site.")
    effects: tuple[Effect, ...] | None = _own_tables(Effect, doc="Its effects. [] is none.")
    nuisances: tuple[Nuisance, ...] | None = _own_tables(Nuisance, doc="Those of its data. [] is none.")

    def _own(self) -> dict[str, Any]:
        return {name: value for name in SURVEY_KEYS if (value := getattr(self, name)) is not None}

    def __toml__(self) -> dict[str, Any]:
        # An empty list is written too, since it says that the campaign's is not taken.
        return {name: to_table(value) for name, value in self._own().items()}


def first_instrument(surveys: tuple[CampaignSurvey, ...]) -> Instrument:
    """What stands for the instrument of a campaign that names none, because each of its surveys does."""
    for index, survey in enumerate(surveys):
        if survey.instrument is None:
            raise InputError("is missing. Give it one, or give the campaign one.", f"surveys.{index}.instrument")
    if not surveys or surveys[0].instrument is None:
        raise InputError("is missing. Give a name, a path or a table.", "instrument")
    return surveys[0].instrument


def set_key(keys: Table, dotted: str, value: Any) -> None:
    """Change a campaign's table. A key within what a survey takes from the campaign changes that survey's copy."""
    names, surveys = [name.strip() for name in dotted.split(".")], keys.get("surveys")
    surveys = list(surveys) if isinstance(surveys, list | tuple) else []
    if len(names) > 1:
        _check_taken(dotted, names[0], surveys)
        if names[0] == "instrument":
            _open_instrument(keys, "instrument")
    if len(names) > 3 and names[0] == "surveys" and names[1].isdecimal() and int(names[1]) < len(surveys):
        index, name = int(names[1]), names[2]
        surveys[index] = survey = opened(surveys[index])
        keys["surveys"] = surveys
        if isinstance(survey, Table) and name in SURVEY_KEYS:
            if survey.get(name) is None and keys.get(name) is not None:
                survey[name] = _copied(keys[name])
            if name == "instrument":
                _open_instrument(survey, f"surveys.{index}.instrument")
    override(keys, dotted, value)


def _open_instrument(keys: Table, place: str) -> None:
    """Put the instrument's own table in place of its name or its path."""
    if isinstance(keys.get("instrument"), str | PathLike):
        with located(table=place):
            keys["instrument"] = instrument_table(keys["instrument"])


def _copied(value: Any) -> Any:
    """Tables are changed in place by an override, and objects are not."""
    return deepcopy(value) if isinstance(value, Table | list) else value


def _check_taken(dotted: str, name: str, surveys: Sequence[Any]) -> None:
    """Refuse a change within one of the campaign's own tables if no survey takes that table."""
    own = [opened(survey) for survey in surveys]
    if own and all(isinstance(each, Mapping) and each.get(name) is not None for each in own):
        raise InputError(
            f"would change nothing, because each survey has its own {name}. Set surveys.0.{dotted.strip()}, or that "
            "of another survey.",
            dotted,
        )
