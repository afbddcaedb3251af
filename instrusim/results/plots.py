"""Figures of band powers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from instrusim.base.physics import is_cross
from instrusim.base.types import Floats
from instrusim.figures.style import BLUE, COLOURS, ELL_LABEL, GREY, RED, axes_for, new_figure, power_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More panels than this go in two rows.
_MOST_IN_A_ROW = 4


@frozen(kw_only=True, eq=False)
class SpectrumBands:
    """What is drawn of one spectrum.

    `columns` has its rows of the table of band powers, and `scatter` the errors that the fiducial sky would give.
    `fiducial`, (multipoles,), and `windows`, (bands, multipoles), are on `ell`.
    """

    name: str
    columns: dict[str, Floats]
    scatter: Floats
    ell: Floats
    fiducial: Floats
    windows: Floats

    @property
    def is_forecast(self) -> bool:
        return "power" not in self.columns

    @property
    def ell_range(self) -> tuple[float, float]:
        """The bands' range, less the tails that the data do not reach."""
        reach = np.abs(self.windows)
        seen = self.ell[(reach > 1e-3 * reach.max(axis=1, keepdims=True)).any(axis=0)]
        low, high = max(self.columns["ell_min"].min(), seen[0]), min(self.columns["ell_max"].max(), seen[-1])
        margin = 0.03 * (high - low)
        return max(low - margin, 0), high + margin


def spectra(groups: Sequence[SpectrumBands], axes: Any, residuals: bool, style: dict[str, Any]) -> "Figure":
    """A panel for each spectrum. On a figure of our own, estimates also get their residuals below."""
    below = None
    if axes is None and residuals and not groups[0].is_forecast:
        axes, below = _panels(len(groups), 4.4, (3, 1))
        axes_for(below, len(groups))
    elif axes is None and len(groups) > _MOST_IN_A_ROW:
        (axes,) = _panels(len(groups), 3.4)
    figure, axes = axes_for(axes, len(groups), max(4.2, 6 / len(groups)))
    marks = {"fmt": "o", "color": BLUE, "markersize": 4, "elinewidth": 1.1, "zorder": 3} | style
    for column, bands in enumerate(groups):
        _draw_bands(axes[column], bands, marks)
        if below is not None:
            _draw_residuals(below[column], bands, marks)
        (axes if below is None else below)[column].set_xlabel(ELL_LABEL)
    entries = {
        label: handle for panel in axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if below is None:
        axes[0].legend(entries.values(), entries, frameon=False)
    else:
        figure.legend(entries.values(), entries, frameon=False, loc="outside upper center", ncols=len(entries))
    return figure


def windows(groups: Sequence[SpectrumBands], axes: Any) -> "Figure":
    if axes is None and len(groups) > _MOST_IN_A_ROW:
        (axes,) = _panels(len(groups), 3)
    figure, axes = axes_for(axes, len(groups), max(4.2, 6 / len(groups)), 3)
    for panel, bands in zip(axes, groups, strict=True):
        panel.axhline(0, color="0.8", linewidth=0.6)
        for order, window in enumerate(bands.windows):
            panel.plot(bands.ell, window, color=COLOURS[order % len(COLOURS)], linewidth=1)
        panel.set(xlim=bands.ell_range, xlabel=ELL_LABEL, ylabel=rf"{bands.name} window $W_\ell/\ell$")
    return figure


def correlation(matrix: Floats, spectrum: Sequence[str], axes: Any) -> "Figure":
    """`spectrum` names that of each band."""
    figure, (panel,) = axes_for(axes, 1, 5.6, 4.2)
    image = panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    groups = {name: np.flatnonzero(np.array(spectrum) == name) for name in spectrum}
    for bands in list(groups.values())[1:]:
        for line in (panel.axhline, panel.axvline):
            line(bands[0] - 0.5, color=GREY, linewidth=0.6)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_ticks([bands.mean() for bands in groups.values()], list(groups))
    panel.tick_params(length=0)
    figure.colorbar(image, ax=panel, label="Correlation between bands")
    return figure


def _panels(count: int, height: float, shares: tuple[int, ...] = (1,)) -> Any:
    """A new figure's axes, (shares, count). Each spectrum has a stack of panels with these shares of the `height`."""
    rows = 1 if count <= _MOST_IN_A_ROW else 2
    columns = -(-count // rows)
    figure = new_figure(max(4.2 * columns, 6), height * rows)
    grid = figure.subplots(rows * len(shares), columns, height_ratios=shares * rows, squeeze=False)
    stacks = np.hstack(np.split(grid, rows))
    for spare in stacks[:, count:].flat:
        spare.remove()
    for upper, lowest in zip(stacks[:-1].flat, np.tile(stacks[-1], len(shares) - 1), strict=True):
        upper.sharex(lowest)
        upper.tick_params(labelbottom=False)
    return stacks[:, :count]


def _draw_bands(panel: Any, bands: SpectrumBands, marks: dict[str, Any]) -> None:
    """The input and the expected values are drawn only on an empty panel, so that results can be overlaid."""
    columns, at, is_empty = bands.columns, bands.columns["ell_eff"], not panel.has_data()
    if is_empty:
        low, high = bands.ell_range
        inside = (bands.ell >= low) & (bands.ell <= high)
        panel.axhline(0, color="0.8", linewidth=0.6)
        panel.plot(bands.ell[inside], bands.fiducial[inside], color=GREY, linewidth=1, label="Input")
        panel.set(xlim=(low, high), ylabel=power_label(bands.name))
    power = columns["expected" if bands.is_forecast else "power"]
    panel.hlines(power, columns["ell_min"], columns["ell_max"], color=marks["color"], linewidth=0.6, alpha=0.5)
    if bands.is_forecast:
        panel.errorbar(at, power, columns["error"], **{"label": "Forecast"} | marks)
        return
    bars = np.maximum([power - columns["lower"], columns["upper"] - power], 0)
    panel.errorbar(at, power, bars, **{"label": "Estimate, 68%"} | marks)
    hollow = {"markerfacecolor": "none", "markersize": 5}
    undetected = power <= 2 * bars[0]
    if undetected.any() and not is_cross(bands.name):
        label = "95% limit" if is_empty else None
        panel.plot(at[undetected], columns["limit"][undetected], "v", color=marks["color"], label=label, **hollow)
    if is_empty:
        panel.plot(at, columns["expected"], "D", color=RED, label="Expected", **hollow)


def _draw_residuals(panel: Any, bands: SpectrumBands, marks: dict[str, Any]) -> None:
    panel.axhspan(-1, 1, color="0.92")
    panel.axhline(0, color=GREY, linewidth=0.6)
    # The error at a low estimate would make it look like an outlier.
    pulls = (bands.columns["power"] - bands.columns["expected"]) / bands.scatter
    panel.errorbar(bands.columns["ell_eff"], pulls, 1, **marks)
    limit = max(3.5, np.abs(pulls).max() + 1.2)
    panel.set(ylabel=r"Residual / $\sigma$", ylim=(-limit, limit))
