"""The triangle plot of parameters with a Gaussian likelihood."""

from typing import TYPE_CHECKING, Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.figures.style import COLOURS, GREY, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Δχ² of the contours that hold 68.3% and 95.4% in two dimensions, and how opaque each is.
_LEVELS = ((2.2957, 0.45), (6.1801, 0.2))
# Each parameter's label, and the factor by which it is shown.
_SHOWN = {
    "H0": (r"$H_0$ [km/s/Mpc]", 1),
    "ombh2": (r"$\Omega_b h^2$", 1),
    "omch2": (r"$\Omega_c h^2$", 1),
    "omk": (r"$\Omega_k$", 1),
    "tau": (r"$\tau$", 1),
    "As": (r"$10^9 A_s$", 1e9),
    "ns": (r"$n_s$", 1),
    "r": (r"$r$", 1),
    "mnu": (r"$\Sigma m_\nu$ [eV]", 1),
    "YHe": (r"$Y_\mathrm{He}$", 1),
    "birefringence": ("Birefringence [deg]", 1),
    "calibration": ("Calibration", 1),
}


def triangle(
    names: tuple[str, ...],
    value: Floats,
    covariance: Floats,
    fiducial: Floats,
    figure: "Figure | None",
    colour: str | None,
    label: str | None,
) -> "Figure":
    figure = figure or _empty_triangle(names)
    panels = {panel.get_label(): panel for panel in figure.axes}
    if list(panels) != [f"{across} {up}" for row, up in enumerate(names) for across in names[: row + 1]]:
        raise InputError(f"is not a plot of {', '.join(names)}. Leave it out, to get a new one.", "figure")
    first = figure.axes[0]
    colour = colour or COLOURS[sum(line.get_gid() == "fit" for line in first.lines) % len(COLOURS)]
    factor = np.array([_SHOWN[name][1] for name in names])
    value, fiducial, covariance = value * factor, fiducial * factor, covariance * np.outer(factor, factor)
    deviates = np.linspace(-3.5, 3.5, 141)
    for row, up in enumerate(names):
        along = value[row] + deviates * np.sqrt(covariance[row, row])
        own_label = literal(label) if label and row == 0 else None
        panels[f"{up} {up}"].plot(along, np.exp(-(deviates**2) / 2), color=colour, gid="fit", label=own_label)
        for column, across in enumerate(names[: row + 1]):
            panel, pair = panels[f"{across} {up}"], [column, row]
            panel.axvline(fiducial[column], color=GREY, linewidth=0.6, linestyle="--")
            if column < row:
                panel.axhline(fiducial[row], color=GREY, linewidth=0.6, linestyle="--")
                _draw_ellipses(panel, value[pair], covariance[np.ix_(pair, pair)], colour)
    if label:
        figure.legends.clear()
        figure.legend(*first.get_legend_handles_labels(), loc="upper right", frameon=False)
    return figure


def _draw_ellipses(panel: Any, centre: Floats, covariance: Floats, colour: str) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    one_sigma = np.linalg.cholesky(covariance) @ np.stack([np.cos(angle), np.sin(angle)])
    for chi_squared, opacity in _LEVELS:
        panel.fill(*(centre[:, None] + np.sqrt(chi_squared) * one_sigma), color=colour, alpha=opacity, linewidth=0.8)


def _empty_triangle(names: tuple[str, ...]) -> "Figure":
    count = len(names)
    side = max(1.7 * count + 0.8, 3.4)
    figure = new_figure(side, side)
    grid, tops = figure.add_gridspec(count, count), dict[int, Any]()
    for row, up in enumerate(names):
        for column, across in enumerate(names[: row + 1]):
            panel = figure.add_subplot(grid[row, column], label=f"{across} {up}", sharex=tops.get(column))
            tops.setdefault(column, panel)
            panel.locator_params(nbins=3)
            panel.ticklabel_format(useOffset=False)
            panel.tick_params(direction="in", labelbottom=row == count - 1, labelleft=column == 0 < row)
            if row == count - 1:
                panel.set_xlabel(_SHOWN[across][0])
            if column == row:
                panel.set(yticks=[], ylim=(0, 1.08))
            elif column == 0:
                panel.set_ylabel(_SHOWN[up][0])
    return figure
