"""The strategy that the paper's conclusion recommends, beside the two that it improves on."""

from collections.abc import Collection
from typing import Any

import numpy as np

from instrusim import Campaign
from instrusim.paper.common import BLUE, GREEN, RED, Findings, figure_of, letter, neighbours


def ideal(asked: Collection[str]) -> Findings:
    turned_mosaic = Campaign.load("cbi-ideal")
    time = {name: getattr(turned_mosaic.strategy, name) for name in ("fields", "time_per_field")}
    campaigns = {
        "single pointing": turned_mosaic.changed({"strategy": {"type": "single-pointing", **time}}),
        "plain mosaic": turned_mosaic.changed({"strategy.orientations": ["0 deg"]}),
        "turned mosaic": turned_mosaic,
    }
    figure, (errors, correlations) = figure_of(10, 4, 1, 2)
    values: dict[str, Any] = {}
    styles = (
        {"color": GREEN, "markersize": 4},
        {"color": BLUE, "markersize": 8, "markerfacecolor": "none"},
        {"color": RED, "markersize": 3, "linestyle": ":"},
    )
    for (name, campaign), style in zip(campaigns.items(), styles, strict=True):
        forecast = campaign.forecast()
        # The first and the last band are wide, and hold what lies outside the rest.
        ell, relative = ((forecast.ell_min + forecast.ell_max) / 2)[1:-1], (forecast.error / forecast.expected)[1:-1]
        with_next = neighbours(forecast, inner=True)
        errors.semilogy(ell, relative, marker="o", label=name.capitalize(), **style)
        correlations.plot((ell[1:] + ell[:-1]) / 2, with_next, marker="o", **style)
        values |= {f"{name}: median relative error": np.median(relative), f"{name}: mean correlation": with_next.mean()}
    errors.set(xlabel="ℓ", ylabel="Error over power")
    correlations.set(xlabel="ℓ", ylabel="Correlation with the next band")
    errors.legend(frameon=False)
    letter([errors, correlations])
    return Findings(values, figure)
