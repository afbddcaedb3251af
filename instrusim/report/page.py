"""One self-contained page on a run, a forecast or an estimate."""

import base64
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.types import Floats
from instrusim.figures.style import BLUE, GREY, axes_for, png
from instrusim.hardware import display
from instrusim.imaging.maps import FieldMaps
from instrusim.report.summary import SurveyShown, aims, campaign_facts, rounded, signal_to_noise
from instrusim.response.response import Response
from instrusim.results import remarks, tables
from instrusim.results.band_powers import BandPowers

_MOST_CIRCLES = 200


def report_page(
    result: BandPowers,
    surveys: Sequence[SurveyShown],
    maps: Sequence[FieldMaps],
    spectra: bytes,
    description: str | None,
    foregrounds: Mapping[str, Floats] | None = None,
) -> str:
    """The HTML. `spectra` is the PNG of the result's own plot, and `foregrounds` are images of the first field."""
    import jinja2

    head, *rows = result._cells()
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["data"] = lambda image: "data:image/png;base64," + base64.b64encode(image).decode()
    return environment.from_string((Path(__file__).parent / "report.html").read_text("utf-8")).render(
        kind="Forecast" if result.power is None else "Band powers",
        name=" and ".join(dict.fromkeys(survey.instrument.name for survey in surveys)),
        description=description,
        converged=result.converged,
        warnings=result.provenance["warnings"],
        survey=campaign_facts(surveys, result),
        signal_to_noise=signal_to_noise(result),
        pte=result.pte,
        chi_squared=tables.chi_squared_line(result.diagnostics),
        head=head,
        rows=rows,
        remarks=[
            *remarks.on_covariance(result.provenance, is_corrected=result.smooth_covariance is not None),
            *tables.nuisance_lines(result.amplitudes),
            *tables.left_out_lines(result.provenance),
        ],
        spectra=spectra,
        parameters=_parameters(result),
        windows=png(result.plot_windows()),
        correlation=png(result.plot_correlation()),
        maps=png(_map_figure(maps[0]), dpi=100) if maps else None,
        foregrounds=png(maps[0]._plot_rows(foregrounds), dpi=100) if foregrounds else None,
        field=maps[0].field if maps else None,
        blank=[name for plane, name in enumerate("TEB") if maps and plane not in maps[0]._planes_worth_showing()],
        instruments=[(each.instrument.name, display.facts(each.instrument), _panels(each)) for each in surveys],
        diagnostics=_diagnostics(result),
        provenance=result.provenance,
    )


def _parameters(result: BandPowers) -> dict[str, Any] | None:
    fit = result.parameters
    if fit is None:
        return None
    return {"cells": fit._cells(), "remarks": fit._remarks(), "contours": png(fit.plot())}


def _map_figure(maps: FieldMaps) -> Any:
    if maps.healpix is None:
        return maps.plot()
    return maps.healpix.plot("".join("TEB"[plane] for plane in maps._planes_worth_showing()))


def _panels(survey: SurveyShown) -> dict[str, bytes]:
    instrument, response = survey.instrument, survey.visibilities.groups[0].response
    panels: dict[str, Callable[[Any], None]] = {
        "The array": partial(display.draw_array, instrument),
        "uv coverage, with the uv-beam's FWHM": lambda panel: display.draw_coverage(
            panel, response.kernels.centre, instrument.dish.uv_fwhm(survey.frequency)
        ),
        "The primary beam": partial(display.draw_beam, instrument),
        "The pointings of a field": partial(_draw_pointings, response, instrument.dish.fwhm(survey.frequency)),
    }
    return {caption: _drawn(draw) for caption, draw in panels.items()}


def _drawn(draw: Callable[[Any], None]) -> bytes:
    figure, (panel,) = axes_for(None, 1, 3.6, 3.2)
    draw(panel)
    return png(figure)


def _draw_pointings(response: Response, beam: float, panel: Any) -> None:
    from matplotlib.patches import Circle

    places = np.degrees(aims(response, beam))
    panel.plot(*places.T, ".", color=BLUE, markersize=np.clip(40 / np.sqrt(len(places)), 0.8, 5))
    for place in places if len(places) <= _MOST_CIRCLES else places[:1]:
        panel.add_patch(Circle(place, np.degrees(beam) / 2, fill=False, edgecolor=GREY, linewidth=0.4))
    panel.autoscale_view()
    panel.invert_xaxis()
    panel.set_aspect("equal", "datalim")
    panel.set(xlabel="East [deg]", ylabel="North [deg]")


def _diagnostics(result: BandPowers) -> dict[str, str]:
    """Those that the summary has not given, by label."""
    found = dict(result.diagnostics)
    if tables.chi_squared_line(found):
        del found["chi_squared"], found["degrees_of_freedom"]
    if "left_out" in found:
        # The readers count complex visibilities.
        found["real numbers left out of the files"] = {why: 2 * count for why, count in found.pop("left_out").items()}
    return {_capitalized(name.replace("_", " ")): _plain(value) for name, value in found.items()}


def _capitalized(label: str) -> str:
    return label[:1].upper() + label[1:]


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name.replace('_', ' ')} {_plain(item)}" for name, item in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_plain, value))
    if isinstance(value, float):
        return rounded(value)
    return f"{value:,}" if type(value) is int else str(value)
