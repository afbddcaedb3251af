"""The outcome of a test of Gaussianity."""

from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from instrusim.base.types import Floats
from instrusim.figures.style import BLUE, RED, new_figure
from instrusim.imaging.morphology import STATISTICS

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_LABELS = {
    "variance": "Variance / mocks' rms²",
    "skewness": "Skewness",
    "kurtosis": "Excess kurtosis",
    "area": "Share of the area, less the mocks'",
    "length": "Contour length [deg$^{-1}$]",
    "genus": "Genus [deg$^{-2}$]",
}


@frozen(kw_only=True, eq=False, repr=False)
class Gaussianity:
    """The shapes in the Wiener-filtered T and E maps, against Gaussian mocks, as `Campaign.gaussianity` gives them.

    A statistic's name is "T" or "E", a space, and "variance", "skewness", "kurtosis", "area", "length" or "genus".

    Attributes
    ----------
    pte
        The chance that a Gaussian sky is as odd in all the statistics together. It is at least 1/(mocks + 1).
    ptes
        The same for each statistic, by name.
    thresholds
        The levels of the Minkowski functionals, in units of a map's rms, (thresholds,).
    values
        The data's statistics, by name. The variance over the mocks' rms², the skewness and the excess kurtosis are
        (1,). The others are (thresholds,): the share of the area above each level, the length of its contours in
        degrees per square degree, and hot spots less cold spots per square degree.
    mocks
        The same for each mock, with a first axis of mocks.
    seed
        That of the mocks.
    """

    pte: float
    ptes: dict[str, float]
    thresholds: Floats
    values: dict[str, Floats]
    mocks: dict[str, Floats]
    seed: int

    def __repr__(self) -> str:
        return f"<Gaussianity: PTE {self.pte:.3g} against {self._count} mocks>"

    def __str__(self) -> str:
        lines = ["PTE      " + "".join(f"{plane:>8}" for plane in self._planes)]
        for name in STATISTICS:
            lines.append(f"{name:9}" + "".join(f"{self.ptes[f'{plane} {name}']:8.3f}" for plane in self._planes))
        least = 1 / (self._count + 1)
        lines.append(f"All together: PTE = {self.pte:.3g}, against {self._count} Gaussian mocks.")
        if self.pte < 1.5 * least:
            lines[-1] += " That is the least that they can give."
            if any(self.ptes[f"{plane} variance"] < 1.5 * least for plane in self._planes):
                lines.append("The variance fails, as it also would for a Gaussian sky with another spectrum or noise.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns
        -------
        dict
            `pte`, the number of `mocks`, their `seed`, the `thresholds`, and `statistics`. Each of those has its `map`,
            `name`, `pte` and `values`, and the mocks' `mean` and `scatter`.
        """
        statistics = [
            dict(zip(("map", "name"), name.split(), strict=True))
            | {
                "pte": self.ptes[name],
                "values": values.tolist(),
                "mean": self.mocks[name].mean(axis=0).tolist(),
                "scatter": self.mocks[name].std(axis=0, ddof=1).tolist(),
            }
            for name, values in self.values.items()
        ]
        head = {"pte": self.pte, "mocks": self._count, "seed": self.seed, "thresholds": self.thresholds.tolist()}
        return head | {"statistics": statistics}

    def to_table(self) -> "Table":
        """A row for each statistic and threshold.

        Returns
        -------
        astropy.table.Table
            With `map`, `name`, `threshold` (NaN for a moment), `value`, the mocks' `mean` and `scatter`, and `pte`.
        """
        from astropy.table import Table

        rows = []
        for each in self.to_dict()["statistics"]:
            thresholds = self.thresholds if len(each["values"]) > 1 else [np.nan]
            for numbers in zip(thresholds, each["values"], each["mean"], each["scatter"], strict=True):
                rows.append((each["map"], each["name"], *numbers, each["pte"]))
        names = ("map", "name", "threshold", "value", "mean", "scatter", "pte")
        return Table(rows=rows, names=names, meta={"pte": self.pte, "mocks": self._count, "seed": self.seed})

    def plot(self) -> "Figure":
        """Draw each statistic of the data over those of the mocks.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, with a row for T and one for E. The bands hold 68% and 95% of the mocks.
        """
        figure = new_figure(2.9 * len(STATISTICS), 2.8 * len(self._planes))
        panels = figure.subplots(len(self._planes), len(STATISTICS))
        for panel, (name, values) in zip(np.ravel(panels), self.values.items(), strict=True):
            mocks, statistic = self.mocks[name], name.split()[1]
            panel.set_title(f"{name}: PTE {self.ptes[name]:.2g}", fontsize="medium")
            if len(values) == 1:
                panel.hist(mocks[:, 0], 20, color=BLUE, alpha=0.4, label="Mocks")
                panel.axvline(values[0], color=RED, label="Data")
                panel.set(xlabel=_LABELS[statistic], yticks=[])
                continue
            # The area falls from 1 to 0, which would hide its scatter.
            zero = mocks.mean(axis=0) if statistic == "area" else 0
            for share in (68, 95):
                low, high = np.percentile(mocks - zero, [50 - share / 2, 50 + share / 2], axis=0)
                panel.fill_between(self.thresholds, low, high, color=BLUE, alpha=0.22, linewidth=0)
            panel.plot(self.thresholds, values - zero, ".-", color=RED)
            panel.set(xlabel="Threshold / rms", ylabel=_LABELS[statistic])
        np.ravel(panels)[0].legend(frameon=False)
        return figure

    @property
    def _planes(self) -> list[str]:
        return list(dict.fromkeys(name[0] for name in self.values))

    @property
    def _count(self) -> int:
        return len(next(iter(self.mocks.values())))
