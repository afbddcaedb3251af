"""What a sweep returns."""

from collections.abc import Collection, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.campaign.variations import column_of, label
from instrusim.figures.style import COLOURS, ELL_LABEL, GREY, axes_for, literal, new_figure
from instrusim.io.ecsv import records
from instrusim.sweeps.parameters import in_words, least_error, plot_errors

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_BOUNDS = ("lower", "upper", "limit")
_POWERS = ("power", "error", *_BOUNDS, "expected", "bias", "bias_error", "scatter")
_MOST_IN_LEGEND = 12


@frozen(eq=False, repr=False)
class SweepResult:
    """What `sweep` returns. Powers, errors, bounds, biases and scatters are D_ℓ in µK².

    Attributes
    ----------
    settings
        The varied keys' values in each setting. The tables' column `setting` counts through this list, from 0.
    table
        An astropy Table with a row for each setting, realization and band. It has the varied keys, `seed`, the columns
        of `BandPowers.to_table` and `converged`; and for runs `pte` and `pull`, (power − expected)/error.
    statistics
        An astropy Table with a row for each setting and band: the mean `expected` and the rms `error`. Runs add
        `realizations`; `bias`, the mean of power − expected, with its `bias_error`; the `scatter` of the power;
        `pull_mean` and `pull_width`; and the shares of the intervals (`coverage`) and of the upper limits
        (`limit_coverage`) that hold the expected value.
    failures
        For each task that has no rows, its "settings", its "realization" and the message of its "failure".
    computed
        How many tasks were done this time. The rest were found stored.
    parameters
        An astropy Table with a row for each setting and free parameter: the mean `value` and the rms `error`. Runs add
        `realizations` and the `scatter` of the best fits. None without `[parameters]`.
    """

    settings: list[dict[str, Any]]
    table: "Table"
    statistics: "Table"
    failures: list[dict[str, Any]]
    computed: int
    parameters: "Table | None" = None
    _aim: str | None = None

    @property
    def best(self) -> dict[str, Any] | None:
        """The one of `settings` in which the objective is least. None without an objective, or if every task failed."""
        row = least_error(self.parameters, self._aim)
        return None if row is None else self.settings[row["setting"]]

    def plot(self, axes: Any = None) -> "Figure":
        """Draw each band's error against ℓ for each setting; for runs also its scatter, and its mean pull below.

        Parameters
        ----------
        axes
            One Matplotlib Axes for each spectrum, and for runs a second row of them. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        statistics, spectra = self.statistics, list(dict.fromkeys(self.statistics["spectrum"]))
        rows = 2 if "bias" in statistics.colnames else 1
        if axes is None:
            axes = new_figure(max(4.2 * len(spectra), 6), 1 + 2.4 * rows).subplots(rows, len(spectra), sharex="col")
        figure, panels = axes_for(axes, rows * len(spectra))
        for column, name in enumerate(spectra):
            above, below = panels[column], panels[column - len(spectra)]
            for number, setting in enumerate(self.settings):
                own = statistics[(statistics["spectrum"] == name) & (statistics["setting"] == number)]
                colour = COLOURS[number % len(COLOURS)]
                words = ", ".join(f"{key.rpartition('.')[2]} = {label(value)}" for key, value in setting.items())
                above.plot(own["ell_eff"], own["error"], ".-", color=colour, linewidth=1, label=literal(words))
                if rows == 2:
                    above.plot(own["ell_eff"], own["scatter"], "o", color=colour, markerfacecolor="none")
                    below.errorbar(
                        own["ell_eff"],
                        own["pull_mean"],
                        own["realizations"] ** -0.5,
                        fmt="o",
                        color=colour,
                        markersize=4,
                    )
            above.set(yscale="log", ylabel=f"{name} {'error (○ scatter)' if rows == 2 else 'error'} [µK²]")
            if rows == 2:
                below.axhline(0, color=GREY, linewidth=0.6)
                below.set_ylabel("Mean pull")
            below.set_xlabel(ELL_LABEL)
        if self.settings[0] and len(self.settings) <= _MOST_IN_LEGEND:
            panels[0].legend(frameon=False, fontsize="small")
        return figure

    def plot_parameters(self, axes: Any = None) -> "Figure":
        """Draw each free parameter's error in each setting, and for runs the scatter of its best fits.

        Parameters
        ----------
        axes
            One Matplotlib Axes for each parameter. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        if self.parameters is None:
            raise InputError("This sweep has no parameters to draw. Give its campaign a table [parameters].")
        return plot_errors(self.parameters, self.settings, self._aim, axes)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns
        -------
        dict
            "statistics" as a list of rows, "failures" and "computed". With free parameters also the rows of
            "parameters", and with an objective the "best" settings and its "value" there.
        """
        found = {"statistics": records(self.statistics), "failures": self.failures, "computed": self.computed}
        if self.parameters is not None:
            found["parameters"] = records(self.parameters)
        if (row := least_error(self.parameters, self._aim)) is not None:
            best = {
                key: value if isinstance(value, int | float) else label(value)
                for key, value in self.settings[row["setting"]].items()
            }
            found |= {"best": best, "objective": f"Error of {self._aim}", "value": float(row["error"])}
        return found

    def __repr__(self) -> str:
        shown = self.statistics[
            [name for name in self.statistics.colnames if name not in ("setting", "band", "ell_min", "ell_max")]
        ]
        lines = _lines(shown)
        if self.parameters is not None:
            lines += ["", *_lines(self.parameters[self.parameters.colnames[1:]])]
        if (row := least_error(self.parameters, self._aim)) is not None:
            where = in_words(self.settings[row["setting"]])
            lines.append(f"The least error of {self._aim}, {row['error']:.4g}, is with {where}.")
        if self.failures:
            lines.append(f"{len(self.failures)} tasks failed.")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _lines(table: "Table") -> list[str]:
    for column in table.itercols():
        column.format = ".4g" if column.dtype.kind == "f" else None
    return list(table.pformat(max_lines=100, max_width=-1)) if len(table) else []


def tabulate(
    settings: list[dict[str, Any]], done: Sequence[tuple[int, int, dict[str, Any]]], texts: Collection[str] = ()
) -> tuple["Table", "Table"]:
    """The two tables, from the setting, the realization and the outcome of each finished task.

    `texts` are the varied keys whose values are text.
    """
    from astropy.table import Table

    rows = [
        {
            "setting": setting,
            "realization": realization,
            "seed": outcome["seed"],
            "band": index,
            **band,
            "converged": outcome["converged"],
            **({"pte": outcome["pte"]} if "pte" in outcome and "power" in band else {}),
        }
        for setting, realization, outcome in done
        for index, band in enumerate(outcome["bands"])
    ]
    if not rows:
        return Table(), Table()
    # Tasks that an earlier release stored have no intervals and no pte.
    names = dict.fromkeys(name for row in (max(rows, key=len), *rows) for name in row)
    table = Table({name: [np.nan if row.get(name) is None else row[name] for row in rows] for name in names})
    lacking = sum("lower" not in outcome["bands"][0] for *_, outcome in done)
    if 0 < lacking < len(done):
        warn(
            f"{lacking:,} of {len(done):,} tasks have no intervals, and do not count in the coverage. If an earlier "
            "release stored them, sweep into a new folder."
        )
    statistics = _statistics(table)
    if "power" in table.colnames:
        table["pull"] = (table["power"] - table["expected"]) / table["error"]
    for each in (table, statistics):
        for name in set(_POWERS) & set(each.colnames):
            each[name].unit = "uK2"
        for place, key in enumerate(settings[0], 1):
            name = f"campaign.{key}" if key in each.colnames else key
            column = column_of([setting[key] for setting in settings], text=key in texts)
            each.add_column(column[np.asarray(each["setting"])], place, name)
    return table, statistics


def _statistics(table: "Table") -> "Table":
    """A row for each setting and band, over its realizations."""
    from astropy.table import Table

    groups = table.group_by(["setting", "band"]).groups
    first, counts = groups.indices[:-1], np.diff(groups.indices)

    def mean(values: Any) -> Any:
        return np.add.reduceat(np.asarray(values), first) / counts

    def spread(values: Any) -> Any:
        """The sample standard deviation, which one realization does not have."""
        mean_square = mean((values - np.repeat(mean(values), counts)) ** 2)
        return np.sqrt(mean_square * counts / np.where(counts > 1, counts - 1, np.nan))

    def share(holds: Any, bound: Any) -> Any:
        """Of the realizations that have this bound."""
        known = mean(~np.isnan(bound) * 1.0)
        return mean(holds * 1.0) / np.where(known > 0, known, np.nan)

    ordered = groups.parent_table
    statistics = Table(ordered["setting", "band", "spectrum", "ell_min", "ell_max"][first])
    statistics.update(
        {
            "ell_eff": mean(ordered["ell_eff"]),
            "expected": mean(ordered["expected"]),
            "error": np.sqrt(mean(ordered["error"] ** 2)),
        }
    )
    if "power" in table.colnames:
        residual = np.asarray(ordered["power"] - ordered["expected"])
        pull = residual / np.asarray(ordered["error"])
        statistics.update(
            {
                "realizations": counts,
                "bias": mean(residual),
                "bias_error": spread(residual) / np.sqrt(counts),
                "scatter": spread(np.asarray(ordered["power"])),
                "pull_mean": mean(pull),
                "pull_width": spread(pull),
            }
        )
    if set(_BOUNDS) <= set(table.colnames):
        lower, upper, limit, expected = (np.asarray(ordered[name]) for name in (*_BOUNDS, "expected"))
        statistics["coverage"] = share((lower <= expected) & (expected <= upper), lower)
        statistics["limit_coverage"] = share(expected <= limit, limit)
    return statistics
