"""Figures of band powers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from instrusim.base.figures import BLUE, COLOURS, ELL_LABEL, GREY, RED, axes_for, new_figure, power_label
from instrusim.base.physics import SPECTRA

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from instrusim.estimators.results import BandPowers


def _groups(result: "BandPowers") -> dict[str, Any]:
    return {name: np.flatnonzero(np.array(result.spectrum) == name) for name in result.spectrum}


def _ell_range(result: "BandPowers", bands: Any) -> tuple[float, float]:
    """The bands' range, less the tails that the data do not reach."""
    reach = np.abs(result.own_windows[bands])
    seen = result.ell[(reach > 1e-3 * reach.max(axis=1, keepdims=True)).any(axis=0)]
    low, high = max(result.ell_min[bands].min(), seen[0]), min(result.ell_max[bands].max(), seen[-1])
    return max(low - 0.03 * (high - low), 0), high + 0.03 * (high - low)


def spectra(result: "BandPowers", axes: Any, residuals: bool, style: dict[str, Any]) -> "Figure":
    groups, below = _groups(result), None
    if axes is None and residuals and result.power is not None:
        figure = new_figure(max(4.2 * len(groups), 6), 4.4)
        axes, below = figure.subplots(2, len(groups), sharex="col", height_ratios=(3, 1), squeeze=False)
        axes_for(below, len(groups))
    figure, axes = axes_for(axes, len(groups), max(4.2, 6 / len(groups)))
    shown = result.expected if result.power is None else result.power
    bars = np.array([result.error] * 2)
    if result.lower is not None and result.upper is not None:
        bars = np.maximum([shown - result.lower, result.upper - shown], 0)
    detected = shown > 2 * bars[0]
    marks = {"fmt": "o", "color": BLUE, "markersize": 4, "elinewidth": 1.1, "zorder": 3} | style
    for column, (name, bands) in enumerate(groups.items()):
        panel, (low, high) = axes[column], _ell_range(result, bands)
        first = not panel.has_data()
        if first:
            inside = (result.ell >= low) & (result.ell <= high)
            panel.axhline(0, color="0.8", linewidth=0.6)
            panel.plot(
                result.ell[inside], result.fiducial[SPECTRA.index(name), inside], color=GREY, linewidth=1, label="Input"
            )
            panel.set(xlim=(low, high), ylabel=power_label(name))
        at = result.ell_eff[bands]
        panel.hlines(
            shown[bands], result.ell_min[bands], result.ell_max[bands], color=marks["color"], linewidth=0.6, alpha=0.5
        )
        label = "Forecast" if result.power is None else "Estimate, 68%"
        panel.errorbar(at, shown[bands], bars[:, bands], **{"label": label} | marks)
        if result.limit is not None and len(undetected := bands[~detected[bands]]) and name[0] == name[1]:
            panel.plot(
                result.ell_eff[undetected],
                result.limit[undetected],
                "v",
                color=marks["color"],
                markerfacecolor="none",
                markersize=5,
                label="95% limit" if first else None,
            )
        if result.power is not None and first:
            panel.plot(
                at, result.expected[bands], "D", color=RED, markerfacecolor="none", markersize=5, label="Expected"
            )
        if below is not None:
            below[column].axhspan(-1, 1, color="0.92")
            below[column].axhline(0, color=GREY, linewidth=0.6)
            # The error at a low estimate would make it look like an outlier.
            scatter = result.covariance if result.fiducial_covariance is None else result.fiducial_covariance
            pulls = ((shown - result.expected) / np.sqrt(np.diag(scatter)))[bands]
            below[column].errorbar(at, pulls, 1, **marks)
            limit = max(3.5, np.abs(pulls).max() + 1.2)
            below[column].set(ylabel=r"Residual / $\sigma$", ylim=(-limit, limit))
        (panel if below is None else below[column]).set_xlabel(ELL_LABEL)
    entries = {
        label: handle for panel in axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if below is None:
        axes[0].legend(entries.values(), entries, frameon=False)
    else:
        figure.legend(entries.values(), entries, frameon=False, loc="outside upper center", ncols=len(entries))
    return figure


def windows(result: "BandPowers", axes: Any) -> "Figure":
    groups = _groups(result)
    figure, axes = axes_for(axes, len(groups), max(4.2, 6 / len(groups)), 3)
    for panel, (name, bands) in zip(axes, groups.items(), strict=True):
        panel.axhline(0, color="0.8", linewidth=0.6)
        for order, window in enumerate(result.own_windows[bands]):
            panel.plot(result.ell, window, color=COLOURS[order % len(COLOURS)], linewidth=1)
        panel.set(xlim=_ell_range(result, bands), xlabel=ELL_LABEL, ylabel=rf"{name} window $W_\ell/\ell$")
    return figure


def correlation(result: "BandPowers", axes: Any) -> "Figure":
    figure, (panel,) = axes_for(axes, 1, 5.6, 4.2)
    image = panel.imshow(result.correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    groups = _groups(result)
    for bands in list(groups.values())[1:]:
        for line in (panel.axhline, panel.axvline):
            line(bands[0] - 0.5, color=GREY, linewidth=0.6)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_ticks([bands.mean() for bands in groups.values()], list(groups))
    panel.tick_params(length=0)
    figure.colorbar(image, ax=panel, label="Correlation between bands")
    return figure
