"""Figures 1 to 3, Table 2 and the prediction for DASI."""

from collections.abc import Collection
from typing import Any

import astropy.units as u
import numpy as np

from instrusim import BandPowers, Campaign, Instrument, resolution_limits
from instrusim.paper.common import (
    BLUE,
    GREEN,
    GREY,
    OPEN,
    RED,
    Findings,
    extremes,
    figure_of,
    forecast_and_run,
    letter,
    model,
    neighbours,
    points,
)

_CBI = {"still": "cbi-single", "6 angles": "cbi-turned-6", "10 angles": "cbi-turned-10", "30 angles": "cbi-turned-30"}
_LOW_ELL = 2000


def fig1(asked: Collection[str]) -> Findings:
    amiba = Campaign.load("amiba-single", {"instrument.correlator.channels": 4}).instrument
    figure, panels = figure_of(8.5, 7.5, 2, 2)
    amiba.plot(panels)
    turn = np.linspace(0, 2 * np.pi, 100)
    for east, north in amiba.array.configurations[0].to_value(u.m):
        panels[0, 0].plot(east + 0.325 * np.cos(turn), north + 0.325 * np.sin(turn), color=GREY, linewidth=2)
    angle = np.linspace(0, 46, 200)
    panels[1, 1].plot(angle, 0.5 ** (angle / 10) ** 2, ":", color=RED, label="Gaussian, 20′ FWHM")
    panels[1, 1].legend(frameon=False)
    letter(panels)
    values = {
        "AMiBA beam FWHM [arcmin]": np.degrees(amiba.dish.fwhm(95e9)) * 60,
        "AMiBA uv-beam half-width": amiba.dish.uv_fwhm(95e9) / 2,
        "CBI uv-beam half-width": Instrument.load("cbi").dish.uv_fwhm(30e9) / 2,
    }
    return Findings(values, figure)


def table2(asked: Collection[str]) -> Findings:
    values: dict[str, Any] = {}
    for label, name in _CBI.items():
        forecast = forecast_and_run(name, "fig2" in asked)[0]
        for what, each in (
            ("correlation", neighbours(forecast)[:6]),
            ("relative error", (forecast.error / forecast.expected)[:7]),
        ):
            values |= {f"{label}: {what}": each, f"{label}: mean {what}": each.mean()}
    return Findings(values)


def fig2(asked: Collection[str]) -> Findings:
    found = {label: forecast_and_run(name, True) for label, name in _CBI.items()}
    wide = Campaign.load("cbi-single", {"bands.u_edges": [10, 120, 192, 264, 336, 408, 740]})
    runs = {label: run for label, (_, run) in found.items() if run} | {"wide": wide.run()}
    figure, panels = figure_of(10, 7.5, 2, 2, width_ratios=(2, 1))
    rows = [
        [("still", "Δu = 36", 0, {"color": BLUE}), ("wide", "Δu = 72", 0, {"color": RED} | OPEN)],
        [
            ("6 angles", "6 angles", -25, {"color": GREEN, "fmt": "^"} | OPEN),
            ("10 angles", "10 angles", 0, {"color": BLUE}),
            ("30 angles", "30 angles", 25, {"color": RED} | OPEN),
        ],
    ]
    for (low, high), row in zip(panels, rows, strict=True):
        model(low, runs["still"], "TT", 200, _LOW_ELL)
        model(high, runs["still"], "TT", _LOW_ELL, 3400)
        for name, label, shift, style in row:
            points(low, runs[name], runs[name].ell_eff < _LOW_ELL, shift, label=label, **style)
            points(high, runs[name], runs[name].ell_eff >= _LOW_ELL, shift, **style)
        low.legend(frameon=False)
    letter(panels[:, 0])
    return Findings(
        extremes("Δu = 36", neighbours(found["still"][0])[:6]) | extremes("Δu = 72", neighbours(wide.forecast())[:3]),
        figure,
    )


def fig3(asked: Collection[str]) -> Findings:
    campaign = Campaign.load("two-element")
    result, correlations = campaign.run(), neighbours(campaign.forecast())
    figure, panel = figure_of(7.5, 5.2, 1, 1)
    model(panel, result, "TT", 400, 1650)
    points(
        panel, result, slice(None), color=BLUE, xerr=[result.ell_eff - result.ell_min, result.ell_max - result.ell_eff]
    )
    for edge, value in zip(result.ell_max, correlations, strict=False):
        panel.text(edge, 0.02, f"{value:.2f}", transform=panel.get_xaxis_transform(), ha="center", size="small")
    panel.set_ylim(0, 1.35 * panel.get_ylim()[1])

    uv, width = campaign.observe().groups[0].response.uv, campaign.instrument.dish.uv_fwhm(95e9)
    box, turn = panel.inset_axes((0.62, 0.52, 0.4, 0.45), aspect="equal"), np.linspace(0, 2 * np.pi, 100)
    box.plot(*np.vstack([uv, -uv]).T, ".", color=BLUE, markersize=1.5)
    box.plot(205 + width / 2 * np.cos(turn), 205 + width / 2 * np.sin(turn), color=GREY, linewidth=1)
    box.set(xlabel="u", ylabel="v")
    values = {"uv-beam FWHM": width, "correlation": correlations, "mean correlation": correlations.mean()}
    return Findings(values | extremes("first five bands", correlations[:4]), figure)


def dasi(asked: Collection[str]) -> Findings:
    """32 fields of four days. As in Table 2, a turned platform spends the same time on fewer, deeper fields."""
    strategy = {"type": "single-pointing", "fields": 32, "time_per_field": "96 h"}
    still = Campaign(seed=1, instrument=Instrument.load("dasi")).changed(
        {"strategy": strategy, "pixelizer": {"type": "grid"}, "instrument.correlator.stokes": ["T"]}
    )
    deep = still.changed({"strategy.fields": 4, "strategy.time_per_field": "768 h"})
    turned = deep.changed({"strategy.orientations": np.arange(0, 60, 3) * u.deg, "pixelizer.uv_cell": 4})
    figure, panel = figure_of(6.5, 4, 1, 1)
    values = {"window FWHM in ℓ": resolution_limits(still.instrument)["window_fwhm"]}
    for label, campaign, width, colour in (
        ("still", still, 80, BLUE),
        ("still", still, 50, GREEN),
        ("still and deep", deep, 50, GREY),
        ("turned", turned, 50, RED),
    ):
        result: BandPowers = campaign.changed({"bands.ell_edges": [20, *range(180, 820, width), 1100]}).forecast()
        name, correlations = f"{label}, Δℓ = {width}", neighbours(result, inner=True)
        panel.plot(result.ell_max[1:-2], correlations, "o-", color=colour, markersize=4, label=name)
        values |= extremes(name, correlations) | {f"{name}: mean correlation": correlations.mean()}
    panel.set(xlabel=r"Multipole $\ell$", ylabel="Correlation of neighbouring bands")
    panel.legend(frameon=False)
    return Findings(values, figure)
