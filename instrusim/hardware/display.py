"""Describing and drawing an instrument."""

from collections import Counter
from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats
from instrusim.declarations.plugins import name_of
from instrusim.figures.style import BLUE, COLOURS, ELL_LABEL, GREY
from instrusim.hardware.array import is_on_ground
from instrusim.hardware.baselines import Hardware, baselines_of
from instrusim.numerics.geometry import length

_MOST_CIRCLES = 200
# Points on half of a multipole's ring, in the midpoint rule for a baseline's window.
_RING_POINTS = 200


def facts(instrument: Hardware) -> dict[str, str]:
    """Labelled lines of text on the dishes, the beam, the baselines, the band, the noise and the site."""
    dish, array, correlator, site = instrument.dish, instrument.array, instrument.correlator, instrument.site
    middle, pairs = _middle(instrument), baselines_of(instrument)
    bands = " and ".join(f"{low:.4g}–{high:.4g}" for low, high in correlator.band.to_value(u.GHz).reshape(-1, 2))
    kinds = Counter(f"{each.diameter.to_value(u.m):.3g} m, {name_of(each)}" for each in pairs.each_dish)
    metres = length(_baselines(instrument))
    ell = 2 * np.pi * np.outer(metres, correlator.frequencies.to_value(u.Hz)) / SPEED_OF_LIGHT
    noise = np.median([pairs.sensitivity(each) for each in metres.reshape(-1, len(array.pairs))])
    channels = "1 channel" if correlator.channels == 1 else f"{correlator.channels} channels"
    products = ", ".join(pairs.columns).replace("mixed", "one product that mixes T, Q and U")
    found = {
        "Dishes": "; ".join(f"{count} × {kind}" for kind, count in kinds.items())
        + ("; on the ground" if is_on_ground(array) else ""),
        "Beam": f"{np.degrees(dish.fwhm(middle)) * 60:.3g}′ FWHM; {dish.uv_fwhm(middle):.3g} wavelengths in uv",
        "Baselines": f"{len(array.pairs)} ({len(set(array.redundancy()))} distinct), "
        f"{metres.min():.3g}–{metres.max():.3g} m, "
        f"ℓ = {ell.min():.0f}–{ell.max():.0f}",
        "Band": f"{bands} GHz{', each' if correlator.band.ndim > 1 else ''} in {channels}",
        "Noise": f"{noise:.3g} Jy s^½ per baseline and channel, in {products}",
    }
    if not pairs.working.all():
        found["Flagged"] = f"{np.count_nonzero(~pairs.working)} baselines"
    if pairs.atmosphere:
        found["Air"] = f"opacity {pairs.atmosphere.zenith_opacity:g} at the zenith, {pairs.atmosphere.temperature:g}"
    if site:
        found["Site"] = (
            f"latitude {site.latitude.to_value(u.deg):.4g}°, longitude {site.longitude.to_value(u.deg):.4g}°"
        )
    return found


def baseline_windows(instrument: Hardware, ell: Floats) -> tuple[Floats, Floats]:
    middle = _middle(instrument)
    centres = np.unique(np.round(length(_baselines(instrument)), 4)) * middle / SPEED_OF_LIGHT
    w, radius, windows = ell[:, None] / (2 * np.pi), instrument.dish.uv_radius(middle), []
    for centre in centres:
        # Beyond this angle from the baseline, no ring meets the uv-beam.
        widest = np.arcsin(radius / centre) if radius < centre else np.pi
        angle = (np.arange(_RING_POINTS) + 0.5) * widest / _RING_POINTS
        apart = np.hypot(w * np.cos(angle) - centre, w * np.sin(angle))
        share_of_ring = np.full(_RING_POINTS, widest / _RING_POINTS / np.pi)
        windows.append(instrument.dish.uv_beam(apart, middle) ** 2 @ share_of_ring)
    return 2 * np.pi * centres, np.array(windows)


def draw_array(instrument: Hardware, panel: Any) -> None:
    from matplotlib.patches import Circle

    radii = baselines_of(instrument).diameters / 2
    for index, places in enumerate(instrument.array.configurations):
        for place, radius in zip(places.to_value(u.m), radii, strict=True):
            panel.add_patch(
                Circle(
                    place,
                    radius,
                    facecolor="none" if index else "#D6E8F3",
                    edgecolor=BLUE,
                    linewidth=0.5 if index else 1,
                )
            )
    panel.autoscale_view()
    panel.set(aspect="equal", xlabel="East [m]", ylabel="North [m]")


def draw_coverage(panel: Any, uv: Floats, width: float) -> None:
    """Baselines in wavelengths with their mirror images, and circles of the uv-beam's FWHM."""
    from matplotlib.patches import Circle

    both = np.unique(np.vstack([uv, -uv]).round(2), axis=0)
    panel.plot(*both.T, ".", color=BLUE, markersize=np.clip(60 / np.sqrt(len(both)), 0.8, 5), rasterized=True)
    for centre in both if len(both) <= _MOST_CIRCLES else [np.full(2, np.abs(both).max() - width / 4)]:
        panel.add_patch(Circle(tuple(centre), width / 2, fill=False, edgecolor=GREY, linewidth=0.4))
    panel.autoscale_view()
    panel.set(aspect="equal", xlabel="u [wavelengths]", ylabel="v [wavelengths]")


def draw_snapshot(instrument: Hardware, panel: Any) -> None:
    uv = _baselines(instrument)[:, None] * instrument.correlator.frequencies.to_value(u.Hz)[:, None] / SPEED_OF_LIGHT
    draw_coverage(panel, uv.reshape(-1, 2), instrument.dish.uv_fwhm(_middle(instrument)))


def draw_windows(instrument: Hardware, panel: Any) -> None:
    middle = _middle(instrument)
    reach = length(_baselines(instrument)).max() * middle / SPEED_OF_LIGHT + instrument.dish.uv_radius(middle)
    ell = np.linspace(0, 2 * np.pi * reach, 400)
    windows = baseline_windows(instrument, ell)[1]
    for index, window in enumerate(windows):
        panel.plot(ell, window / windows.max(), color=COLOURS[index % len(COLOURS)], linewidth=1)
    panel.set(xlabel=ELL_LABEL, ylabel="Window of a baseline", xlim=(0, ell[-1]), ylim=(0, 1.05))


def draw_beam(instrument: Hardware, panel: Any) -> None:
    middle = _middle(instrument)
    angle = np.linspace(0, 2.5 * instrument.dish.fwhm(middle), 200)
    panel.plot(np.degrees(angle) * 60, instrument.dish.beam(angle, middle), color=BLUE, label=f"{middle / 1e9:.4g} GHz")
    panel.set(xlabel="Angle [arcmin]", ylabel="Primary beam", xlim=(0, np.degrees(angle[-1]) * 60), ylim=(0, 1.05))
    panel.legend(frameon=False)


def _middle(instrument: Hardware) -> float:
    return float(instrument.correlator.band.mean().to_value(u.Hz))


def _baselines(instrument: Hardware) -> Floats:
    array = instrument.array
    return np.vstack([array.baselines(index).to_value(u.m) for index in range(len(array.configurations))])
