"""One self-contained page on a run or a forecast."""

import base64
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from instrusim.figures.style import BLUE, GREY, axes_for, png
from instrusim.hardware import display
from instrusim.hardware.instrument import Instrument
from instrusim.imaging.maps import FieldMaps
from instrusim.response.response import Response
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers

_MOST_CIRCLES = 200


def report_page(
    result: BandPowers,
    instrument: Instrument,
    visibilities: Visibilities,
    maps: Sequence[FieldMaps],
    spectra: bytes,
    description: str | None,
) -> str:
    """`spectra` is the PNG of the result's own plot."""
    import jinja2

    response, middle = visibilities.groups[0].response, float(instrument.correlator.band.mean().to_value(u.Hz))
    panels: dict[str, Callable[[Any], None]] = {
        "The array": partial(display.draw_array, instrument),
        "uv coverage, with the uv-beam's FWHM": lambda panel: display.draw_coverage(
            panel, response.kernels.centre, instrument.dish.uv_fwhm(middle)
        ),
        "The primary beam": partial(display.draw_beam, instrument),
        "The pointings of a field": partial(_draw_pointings, response, instrument.dish.fwhm(middle)),
    }
    head, *rows = result._cells()
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["data"] = lambda image: "data:image/png;base64," + base64.b64encode(image).decode()
    return environment.from_string((Path(__file__).parent / "report.html").read_text("utf-8")).render(
        kind="Forecast" if result.power is None else "Band powers",
        name=instrument.name,
        description=description,
        converged=result.converged,
        warnings=result.provenance["warnings"],
        head=head,
        rows=rows,
        remarks=result._remarks(),
        spectra=spectra,
        windows=png(result.plot_windows()),
        correlation=png(result.plot_correlation()),
        maps=png(maps[0].plot(), dpi=100) if maps else None,
        field=maps[0].field if maps else None,
        facts=display.facts(instrument) | {"Data": repr(visibilities).strip("<>").partition(": ")[2]},
        panels={caption: _drawn(draw) for caption, draw in panels.items()},
        diagnostics={name.replace("_", " "): _plain(value) for name, value in result.diagnostics.items()},
        provenance=result.provenance,
    )


def _drawn(draw: Callable[[Any], None]) -> bytes:
    figure, (panel,) = axes_for(None, 1, 3.6, 3.2)
    draw(panel)
    return png(figure)


def _draw_pointings(response: Response, beam: float, panel: Any) -> None:
    from matplotlib.patches import Circle

    kernels = response.kernels
    # Differenced data point far from their stated place.
    apart = kernels.terms.offset if kernels.spread.max() > 2 * beam else np.zeros((1, 2))
    places = np.degrees(response.pointings[:, None] + np.unique(apart.round(6), axis=0)).reshape(-1, 2)
    panel.plot(*places.T, ".", color=BLUE, markersize=np.clip(40 / np.sqrt(len(places)), 0.8, 5))
    for place in places if len(places) <= _MOST_CIRCLES else places[:1]:
        panel.add_patch(Circle(place, np.degrees(beam) / 2, fill=False, edgecolor=GREY, linewidth=0.4))
    panel.autoscale_view()
    panel.invert_xaxis()
    panel.set_aspect("equal", "datalim")
    panel.set(xlabel="East [deg]", ylabel="North [deg]")


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name.replace('_', ' ')} {_plain(item)}" for name, item in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_plain, value))
    return (
        f"{value:,.0f}"
        if isinstance(value, float) and abs(value) >= 1000
        else f"{value:.3g}"
        if isinstance(value, float)
        else str(value)
    )
