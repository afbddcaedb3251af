"""Searching a strategy's keys at a fixed total time, with exact forecasts."""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.campaign.authorship import CAMPAIGN, FIGURE, sealed_toml, signed_png
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.leftovers import check_none_left
from instrusim.campaign.overwriting import check_outputs
from instrusim.campaign.repeating import needs
from instrusim.campaign.variations import column_of, holds_text, label, listed
from instrusim.declarations.units import to_quantity
from instrusim.figures.style import BLUE, RED, axes_for, literal, png
from instrusim.io.ecsv import records, write_table
from instrusim.planning.objectives import Objective, objective_from
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import staged
from instrusim.running.progress import track
from instrusim.survey.strategy import Strategy

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

Point = tuple[int, ...]
_FIRST_LOOK = 7
_MOST_SETTINGS = 1_000_000
# If a search begins with this many refusals in the same words, the fault is not in the values.
_MOST_ALIKE = 1000
_OUTPUTS = {"best.toml": CAMPAIGN, "objective.ecsv": "instrusim-search", "objective.png": FIGURE}


@frozen(kw_only=True, eq=False, repr=False)
class Optimum:
    """The result of `optimize`.

    Attributes
    ----------
    campaign
        The winner, ready to run.
    settings
        Its value of each key that was varied.
    value
        Its value of the objective.
    objective
        What was sought, in words.
    table
        An astropy Table with a row for each setting that was tried: a column for each key, and "objective".
    """

    campaign: Campaign
    settings: dict[str, Any]
    value: float
    objective: str
    table: "Table"
    _best: int

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the objective against each key, with the other keys at their best values, and return the figure.

        Parameters
        ----------
        axes
            One matplotlib axes for each key. By default a new figure is made.
        """
        figure, panels = axes_for(axes, len(self.settings), 5.5 if len(self.settings) == 1 else 4.2, 3.8)
        table, best = self.table, self.table[self._best]
        for key, panel in zip(self.settings, panels, strict=True):
            others_at_best = np.ones(len(table), bool)
            for other in self.settings.keys() - {key}:
                others_at_best &= table[other] == best[other]
            line = table[others_at_best]
            numeric = line[key].dtype.kind in "iuf"
            panel.plot(
                line[key] if numeric else list(map(literal, line[key])),
                line["objective"],
                "o-",
                color=BLUE,
                markersize=4,
                linewidth=1,
            )
            panel.plot(
                best[key] if numeric else literal(best[key]), self.value, "*", color=RED, markersize=13, label="Best"
            )
            if numeric and 0 < 30 * line[key].min() < line[key].max():
                panel.set_xscale("log")
            panel.set(xlabel=literal(key) + (f" [{line[key].unit}]" if line[key].unit else ""), ylabel=self.objective)
            panel.legend(frameon=False)
        return figure

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON: the "best" settings, the "objective", its "value", and the rows that were "tried"."""
        settings = {
            key: value if isinstance(value, int | float | list) else label(value)
            for key, value in self.settings.items()
        }
        return {"best": settings, "objective": self.objective, "value": self.value, "tried": records(self.table)}

    def __repr__(self) -> str:
        times = [
            f"{strategy.fields:,} × {strategy.time_per_field.to_value(u.h):,.4g} h"
            for strategy in _strategies(self.campaign).values()
        ]
        return "\n".join(
            [
                f"{self.objective}: {self.value:.4g}, the best of {len(self.table)} settings tried.",
                *(f"  {key} = {label(value)}" for key, value in self.settings.items()),
                f"  That is {', and '.join(times)}.",
            ]
        )


def optimize(
    campaign: Campaign,
    vary: Mapping[str, Iterable[Any] | str],
    objective: str | Callable[[BandPowers], float],
    *,
    total_time: Quantity | str | None = None,
    exhaustive: bool = False,
    output: str | PathLike[str] | None = None,
) -> Optimum:
    """Search for the best survey at a fixed total time, with an exact forecast of each that is tried.

    Parameters
    ----------
    campaign
        The starting point. It needs a strategy.
    vary
        For keys such as "strategy.fields", the values to choose from, in their natural order.
    objective
        "error:EE:2" or "error:EE@1300" for the least error of a band, given by its number from 1 or by a multipole
        in it; "error:r" for that of a free parameter; "snr:EE" for the highest total signal-to-noise; "width:TT:0.3"
        for the narrowest bands whose neighbours are correlated by less than 0.3; or a function that takes a forecast's
        BandPowers and gives a number to minimize.
    total_time
        Time on the sky for all the fields, such as "180 d". Default: the campaign's. Each of several surveys keeps
        its share of it.
    exhaustive
        Try every combination. Otherwise the search takes each key to have one optimum.
    output
        A folder for best.toml, objective.ecsv and objective.png.
    """
    if any(keys["strategy"] is None for keys in campaign._keys_of_surveys()) or not vary:
        raise InputError("needs a campaign with a strategy, and a key to vary.", "optimize")
    if output is not None:
        check_outputs(Path(output), _OUTPUTS, campaign, campaign._file)
        check_none_left(Path(output), {"instrument.toml": CAMPAIGN, "layout.png": FIGURE}, "a search of layouts")
    totals = {place: each.fields * each.time_per_field for place, each in _strategies(campaign).items()}
    if total_time is not None:
        with located(table="total_time"):
            total = to_quantity(total_time, u.s)
            if not (total.isscalar and total > 0):
                raise InputError(f"is {total}. Give one time above zero.")
        before = u.Quantity(list(totals.values())).sum()
        totals = {place: total * float(own / before) for place, own in totals.items()}
    search = _Search(campaign, listed(vary), objective_from(objective), totals)
    for _ in track(search.grid() if exhaustive else search.descend(), "Searching"):
        pass
    found = search.result()
    if output is not None:
        with staged(Path(output)) as scratch:
            winner = needs(found.campaign, "best.toml") + found.campaign.to_toml()
            (scratch / "best.toml").write_bytes(sealed_toml(winner))
            write_table(found.table, scratch / "objective.ecsv", "instrusim-search", 1, objective=found.objective)
            (scratch / "objective.png").write_bytes(signed_png(png(found.plot(), dpi=170)))
    return found


def _strategies(campaign: Campaign) -> dict[str, Strategy]:
    """That of each survey, by the key through which it is changed."""
    places = [f"surveys.{index}.strategy" for index in range(len(campaign.surveys))] or ["strategy"]
    return {place: keys["strategy"] for place, keys in zip(places, campaign._keys_of_surveys(), strict=True)}


class _Search:
    def __init__(
        self, campaign: Campaign, values: dict[str, list[Any]], objective: Objective, totals: dict[str, Quantity]
    ) -> None:
        self._campaign, self._objective, self._totals = campaign, objective, totals
        self._values = {key if "." in key else f"strategy.{key}": each for key, each in values.items()}
        for place in ("strategy", *totals):
            if {f"{place}.fields", f"{place}.time_per_field"} <= set(self._values):
                raise InputError(
                    f"and {place}.time_per_field cannot both vary at a fixed total time.", f"{place}.fields"
                )
        self._sizes = [len(each) for each in self._values.values()]
        self._costs: dict[Point, float] = {}
        self._refusals: list[InputError] = []
        self._winner: Campaign | None = None

    def grid(self) -> Iterable[float]:
        if (count := math.prod(self._sizes)) > _MOST_SETTINGS:
            raise InputError(
                f"would try {count:,} settings, and the limit is {_MOST_SETTINGS:,}. Give fewer values.",
                "exhaustive",
            )
        return map(self._cost, product(*map(range, self._sizes)))

    def descend(self) -> Iterable[float]:
        """One key at a time, then the diagonal neighbours, until nothing is better."""
        point, before = tuple(size // 2 for size in self._sizes), None
        while point != before:
            for axis in range(len(point)):
                yield from self._along(point, axis, coarse=before is None)
                point = self._best()
            before = point
            for steps in product((-1, 0, 1), repeat=len(point)):
                yield self._cost(tuple(map(int, np.clip(np.add(point, steps), 0, np.subtract(self._sizes, 1)))))
            point = self._best()

    def _along(self, point: Point, axis: int, coarse: bool) -> Iterable[float]:
        """A first look over the whole range; then the wider gap beside the best value is halved until none is left."""
        size = self._sizes[axis]

        def cost(index: int) -> float:
            return self._cost((*point[:axis], index, *point[axis + 1 :]))

        spread = np.geomspace(1, size, _FIRST_LOOK) - 1 if size > 100 else np.linspace(0, size - 1, _FIRST_LOOK)
        near = np.clip(point[axis] + np.array([-1, 0, 1]), 0, size - 1)
        seen = {0, size - 1, *map(int, spread.round())} if coarse else set(map(int, near))
        yield from map(cost, sorted(seen))
        while True:
            best = min(sorted(seen), key=cost)
            sides = max((i for i in seen if i < best), default=-1), min((i for i in seen if i > best), default=size)
            far = max(sides, key=lambda side: abs(side - best))
            if abs(far - best) <= 1:
                return
            seen.add(index := (best + far) // 2)
            yield cost(index)

    def _best(self) -> Point:
        return min(self._costs, key=self._costs.__getitem__)

    def _settings(self, point: Point) -> dict[str, Any]:
        return {key: values[index] for (key, values), index in zip(self._values.items(), point, strict=True)}

    def _cost(self, point: Point) -> float:
        if point not in self._costs:
            try:
                value, campaign = self._objective.measure(self._trial(self._settings(point)))
            except InputError as error:
                if error.key == "objective":
                    raise
                self._refusals.append(error)
                if (
                    len(self._costs) + 1 == len(self._refusals) == _MOST_ALIKE
                    and len(set(map(str, self._refusals))) == 1
                ):
                    raise
                self._costs[point] = np.inf
            else:
                self._costs[point] = np.inf if np.isnan(value) else -value if self._objective.maximized else value
                if self._best() == point:
                    self._winner = campaign.changed({})  # a copy, without its matrices
        return self._costs[point]

    def _trial(self, settings: dict[str, Any]) -> Campaign:
        own = _strategies(self._campaign)
        paired = dict(settings)
        for key, value in settings.items():
            # One value for a key that takes a pair, such as a mosaic's shape, stands for a square.
            place, _, name = key.rpartition(".")
            strategy = self._campaign.strategy if place == "strategy" else own.get(place)
            if np.shape(getattr(strategy, name, None)) == (2,) and not np.ndim(value):  # type: ignore[arg-type]
                paired[key] = [value] * 2
        campaign, changes = self._campaign.changed(paired), dict[str, Any]()
        for index, (place, strategy) in enumerate(_strategies(campaign).items()):
            total, fields = self._totals[place], strategy.fields
            takes_common = bool(campaign.surveys) and campaign.surveys[index].strategy is None
            if f"{place}.time_per_field" in settings or (takes_common and "strategy.time_per_field" in settings):
                fields = max(round(float(total / strategy.time_per_field)), 1)
            changes |= {f"{place}.fields": fields, f"{place}.time_per_field": (total / fields).to(u.h)}
        return campaign.changed(changes)

    def result(self) -> Optimum:
        from astropy.table import Table

        if self._winner is None:
            raise self._refusals[0] if self._refusals else InputError("is never a number.", "objective")
        if self._refusals:
            warn(f"{len(self._refusals)} settings were refused, such as this one: {self._refusals[0]}")
        best, points = self._best(), sorted(point for point, cost in self._costs.items() if np.isfinite(cost))
        for key, index, size in zip(self._values, best, self._sizes, strict=True):
            if size > 3 and index in (0, size - 1) and self._settings(best)[key] not in (0, 1):
                warn(f"The best {key} is at the end of its range. There may be a better one beyond.")
        values = np.array([self._costs[point] for point in points]) * (-1 if self._objective.maximized else 1)
        table = Table(
            {
                key: column_of([self._settings(point)[key] for point in points], text=holds_text(self._winner, key))
                for key in self._values
            }
            | {"objective": values}
        )
        row = points.index(best)
        return Optimum(
            campaign=self._winner,
            settings=self._settings(best),
            value=float(values[row]),
            objective=self._objective.label,
            table=table,
            best=row,
        )
