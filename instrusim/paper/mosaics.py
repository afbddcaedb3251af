"""Figures 4 to 6."""

import warnings
from collections.abc import Collection
from typing import Any

import astropy.units as u
import numpy as np

from instrusim import BandPowers, Campaign, Instrument, effective_uv_beam, hexagon
from instrusim.paper.common import (
    BLUE,
    GREEN,
    GREY,
    OPEN,
    RED,
    Findings,
    extremes,
    figure_of,
    letter,
    model,
    neighbours,
    points,
)

_SPECTRA = ("TT", "EE", "TE")
_ROWS = (0, 1, 3)


def fig4(asked: Collection[str]) -> Findings:
    amiba, along, values = Instrument.load("amiba"), np.linspace(0, 200, 801), {}
    figure, panels = figure_of(10, 4, 1, 2, sharey=True)
    for panel, curves in zip(panels, ([(0, 10), (1, 10), (2, 10)], [(2, 10), (2, 20), (2, 40)]), strict=True):
        for (rings, spacing), style, colour in zip(curves, ("-", ":", "--"), (BLUE, RED, GREEN), strict=True):
            beam = effective_uv_beam(amiba, hexagon(rings) * spacing * u.arcmin, np.outer(along, [1, 0])).real
            name = f"{len(hexagon(rings))} pointings, {spacing}′ apart" if rings else "1 pointing"
            panel.plot(along, beam / beam[0], style, color=colour, label=name)
            values[f"{name}: uv-beam half-width"] = along[np.argmax(beam < beam[0] / 2)]
        panel.axhline(0, color="0.8", linewidth=0.6)
        panel.set(xlabel="u [wavelengths]", xlim=(0, 200))
        panel.legend(frameon=False)
    panels[0].set_ylabel("Effective uv-beam, over its peak")
    letter(panels)
    return Findings(values, figure)


def fig5(asked: Collection[str]) -> Findings:
    campaign = Campaign.load("amiba-hex-19")
    optimal = campaign.changed({"estimator": {"type": "eigenmode"}}).run()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The two errors")
        fast = campaign.changed({"estimator": {"type": "fast-unbiased", "errors": "mocks", "mocks": 300}}).run()
    figure, panels = figure_of(13, 5.2, 2, 3, sharex="col", height_ratios=(3, 1))
    optimal.plot_windows(panels[1])
    for name, panel in zip(_SPECTRA, panels[0], strict=True):
        bands = np.array(optimal.spectrum) == name
        model(panel, optimal, name, 300, 3500)
        points(panel, optimal, bands, color=BLUE, label="Quadratic, on eigenmodes", **OPEN)
        points(
            panel,
            fast,
            bands,
            70,
            at=optimal.ell_eff,
            color=GREEN,
            fmt="*",
            markersize=7,
            label="Fast unbiased",
            **OPEN,
        )
        panel.plot(
            optimal.ell_eff[bands], optimal.expected[bands], "D", color=RED, markerfacecolor="none", label="Expected"
        )
        panel.set_xlabel("")
    panels[0, 0].legend(frameon=False)
    letter(panels[0])
    values = {f"{name}: rms pull": _rms_pull(result) for name, result in (("quadratic", optimal), ("fast", fast))}
    return Findings(values | {"fast: median ratio of errors": np.median(fast.error / optimal.error)}, figure)


def fig6(asked: Collection[str]) -> Findings:
    mosaic, drift = Campaign.load("amiba-square-12"), Campaign.load("amiba-drift-4")
    shifted = mosaic.changed({"bands.u_edges": [10, *np.arange(142.5, 460, 45), 640]})
    finer = drift.changed({"bands.TT.u_edges": [10, *np.arange(93.75, 470, 31.25), 640]})
    figure, panels = figure_of(13, 8, 2, 3)
    # The numbers come from forecasts. Error bars that are only drawn need less precision.
    rough = {"estimator.draws_per_field": 16, "estimator.precision": 0.02}
    runs = [[each.changed(rough).run() for each in pair] for pair in ((mosaic, shifted), (drift, finer))]
    for row, (first, second), width in zip(panels, runs, (45, 62.5), strict=True):
        for name, index, panel in zip(_SPECTRA, _ROWS, row, strict=True):
            model(panel, first, name, 400, 3400, linewidth=1.8)
            centres = np.arange(400, 3400, 10)
            panel.plot(
                centres,
                _smoothed(first, index, centres - np.pi * width, centres + np.pi * width)[1],
                color=GREY,
                linewidth=0.6,
            )
            for result, style in ((first, {"color": BLUE}), (second, {"color": RED} | OPEN))[
                : 2 if width == 45 or name == "TT" else 1
            ]:
                bands = np.array(result.spectrum) == name
                at, power = _smoothed(result, index, result.ell_min, result.ell_max)
                points(panel, result, bands, at=at, **style)
                panel.plot(at[bands], power[bands], "s", markersize=3, **style | {"color": "black"})
    letter(panels)

    forecasts = {"mosaic": mosaic.forecast(), "drift scan": drift.forecast()}
    values = {
        "mosaic: error of EE at u = 165–210 [µK²]": forecasts["mosaic"].error[
            forecasts["mosaic"].spectrum.index("EE") + 2
        ]
    }
    for (name, forecast), (run, _) in zip(forecasts.items(), runs, strict=True):
        correlations = neighbours(forecast, inner=True)
        values |= {
            f"{name}: mean correlation": correlations.mean(),
            **extremes(name, correlations),
            f"{name}: rms pull": _rms_pull(run),
        }
    return Findings(values, figure)


def _smoothed(result: BandPowers, spectrum: int, low: Any, high: Any) -> tuple[Any, Any]:
    """The mean multipole and the mean power in boxes, weighted by the window of eq. 37."""
    weight = result.noise_windows[spectrum] * ((result.ell >= low[:, None]) & (result.ell < high[:, None]))
    weight /= weight.sum(axis=1, keepdims=True)
    return weight @ result.ell, weight @ result.fiducial[spectrum]


def _rms_pull(result: BandPowers) -> float:
    assert result.power is not None  # a run, not a forecast
    pulls = (result.power - result.expected) / result.error
    return float(np.sqrt(np.mean(pulls**2)))
