"""What the paper's items share."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from instrusim import BandPowers, Campaign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "0.35"
OPEN: dict[str, Any] = {"markerfacecolor": "white"}


@frozen
class Findings:
    values: dict[str, Any]
    figure: "Figure | None" = None


def figure_of(width: float, height: float, rows: int, columns: int, **options: Any) -> tuple["Figure", Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def letter(panels: Any) -> None:
    for name, panel in zip("abcdef", np.ravel(panels), strict=False):
        panel.set_title(f"({name})", loc="left")


def neighbours(result: BandPowers, *, inner: bool = False) -> Any:
    """Each band's correlation with the next of its spectrum. `inner` leaves out the wide first and last bands."""
    found = []
    for name in dict.fromkeys(result.spectrum):
        bands = np.flatnonzero(np.array(result.spectrum) == name)[slice(1, -1) if inner else slice(None)]
        found += list(result.correlation[bands[:-1], bands[1:]])
    return np.array(found)


def extremes(name: str, correlations: Any) -> dict[str, float]:
    return {f"{name}: strongest correlation": correlations.min(), f"{name}: weakest correlation": correlations.max()}


def points(panel: Any, result: BandPowers, bands: Any, shift: float = 0.0, at: Any = None, **style: Any) -> None:
    assert result.power is not None
    place = (result.ell_eff if at is None else at)[bands] + shift
    panel.errorbar(
        place, result.power[bands], result.error[bands], **{"fmt": "o", "markersize": 4, "elinewidth": 1} | style
    )


def model(panel: Any, result: BandPowers, name: str, low: float, high: float, **style: Any) -> None:
    inside = (result.ell >= low) & (result.ell <= high)
    panel.plot(
        result.ell[inside],
        result.fiducial[("TT", "EE", "BB", "TE").index(name), inside],
        **{"color": GREY, "linewidth": 1} | style,
    )
    panel.set(xlim=(low, high), xlabel=r"Multipole $\ell$", ylabel=rf"$D_\ell^{{\mathrm{{{name}}}}}$ [$\mu$K$^2$]")
    panel.tick_params(direction="in", top=True, right=True)


@lru_cache(maxsize=8)
def forecast_and_run(name: str, run: bool) -> tuple[BandPowers, BandPowers | None]:
    """Both at once where both are wanted, since they share their matrices."""
    campaign = Campaign.load(name)
    return campaign.forecast(), campaign.run() if run else None
