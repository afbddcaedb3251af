"""The free parameters of a sweep's tasks, and the setting in which one of them has the least error."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.variations import column_of, label
from instrusim.figures.style import BLUE, RED, axes_for, literal
from instrusim.parameters.table import check_free, parameter_of

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_MOST_LABELS = 30


def aimed_at(objective: str, campaigns: Sequence[Campaign]) -> str:
    """The parameter that the objective names. Every setting must have it free."""
    name = parameter_of(objective) if isinstance(objective, str) else None
    if name is None:
        raise InputError(
            f'is "{objective}". A sweep takes the error of a free parameter, such as error:r.', "objective"
        )
    for campaign in campaigns:
        check_free(campaign.parameters, name)
    return name


def tabulate_parameters(
    settings: list[dict[str, Any]], done: Sequence[tuple[int, int, dict[str, Any]]], texts: Collection[str]
) -> "Table | None":
    """A row for each setting and parameter, over its realizations. The arguments are those of `tabulate`."""
    from astropy.table import Table

    found: dict[tuple[int, str], list[tuple[float, float]]] = {}
    for setting, _, outcome in done:
        for each in outcome.get("parameters", ()):
            found.setdefault((setting, each["name"]), []).append((each["value"], each["error"]))
    if not found:
        return None
    has_data, rows = "power" in done[0][2]["bands"][0], []
    for (setting, name), fits in found.items():
        values, errors = np.transpose(fits)
        row = {"setting": setting, "parameter": name, "value": values.mean(), "error": np.sqrt(np.mean(errors**2))}
        if has_data:
            row |= {"realizations": len(values), "scatter": values.std(ddof=1) if len(values) > 1 else np.nan}
        rows.append(row)
    table = Table(rows)
    for place, key in enumerate(settings[0], 1):
        column = column_of([setting[key] for setting in settings], text=key in texts)
        table.add_column(column[np.asarray(table["setting"])], place, key)
    return table


def least_error(table: "Table | None", name: str | None) -> Any:
    """The row of that parameter's least error, or None if no task has it."""
    if table is None or name not in set(table["parameter"]):
        return None
    own = table[table["parameter"] == name]
    return own[np.argmin(own["error"])]


def in_words(setting: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {label(value)}" for key, value in setting.items()) or "the campaign as it is"


def plot_errors(table: "Table", settings: list[dict[str, Any]], aim: str | None, axes: Any) -> "Figure":
    """Each parameter's error in each setting, with a star on the least of the parameter `aim`."""
    names = list(dict.fromkeys(table["parameter"]))
    figure, panels = axes_for(axes, len(names))
    for name, panel in zip(names, panels, strict=True):
        own = table[table["parameter"] == name]
        panel.plot(own["setting"], own["error"], "o", color=BLUE, label="Error")
        if "scatter" in own.colnames and np.isfinite(own["scatter"]).any():
            panel.plot(own["setting"], own["scatter"], "o", color=BLUE, markerfacecolor="none", label="Scatter")
        if name == aim:
            best = least_error(table, name)
            panel.plot(best["setting"], best["error"], "*", color=RED, markersize=13, label="Best")
        panel.set(xlabel="Setting", ylabel=f"Error of {name}", ylim=(0, 1.15 * panel.get_ylim()[1]))
        if settings[0] and len(settings) <= _MOST_LABELS:
            words = [literal(", ".join(map(label, setting.values()))) for setting in settings]
            panel.set_xticks(range(len(settings)), words, rotation=45, horizontalalignment="right")
            panel.set_xlabel(literal(", ".join(settings[0])))
        if len(panel.lines) > 1:
            panel.legend(frameon=False)
    return figure
