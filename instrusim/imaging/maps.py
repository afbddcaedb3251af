"""Wiener-filtered and dirty maps."""

from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from instrusim.base.physics import STOKES
from instrusim.base.types import Floats
from instrusim.figures.style import axes_for, new_figure
from instrusim.imaging.filtering import FieldFilter, Filter
from instrusim.numerics.geometry import length
from instrusim.numerics.sphere import turn_polarization
from instrusim.sky.modes import SkyModes

if TYPE_CHECKING:
    from astropy.wcs import WCS
    from matplotlib.figure import Figure

# Dirty maps are blank where the weight is below this share of its peak.
_COVERED = 0.05
# In degrees. Nearer to a pole than this, rounding decides which way wcslib turns the map.
_AT_POLE = 1e-5


@frozen(kw_only=True, eq=False, repr=False)
class FieldMaps:
    """Images of one field, (3, rows, columns), with north up and east to the left as in FITS.

    `wiener` is T, E and B in µK, filtered with the fiducial spectrum. `dirty` is T, Q and U in Jy/beam, naturally
    weighted and corrected for the primary beam. `input` is T, E and B of the simulated CMB or map, within the range
    of ℓ that the baselines reach, if that is known. `east` and `north` are the pixels' offsets in radians.
    Q and U are about the celestial north at each pixel, as the IAU defines them.
    """

    field: int
    wiener: Floats
    dirty: Floats
    input: Floats | None
    east: Floats
    north: Floats
    wcs: "WCS"

    def __repr__(self) -> str:
        return f"<FieldMaps of field {self.field}: {len(self.east)} × {len(self.north)} pixels>"

    def plot(self, axes: Any = None) -> "Figure":
        """The Wiener-filtered T, E and B, under the input if there is one. `axes` takes three for each row."""
        rows = {name: maps for name, maps in (("Input", self.input), ("Recovered", self.wiener)) if maps is not None}
        if axes is None:
            height = np.clip(2.7 * len(self.north) / len(self.east), 1, 4)
            axes = new_figure(12, (height + 0.7) * len(rows)).subplots(len(rows), 3)
        figure, panels = axes_for(axes, 3 * len(rows))
        for index, panel in enumerate(panels):
            self.show(panel, list(rows)[index // 3], index % 3)
        return figure

    def show(self, panel: Any, row: str, plane: int) -> None:
        """One image: `row` is "Input" or "Recovered", and `plane` counts T, E and B."""
        half = (self.north[1] - self.north[0]) / 2
        extent = np.degrees([self.east[0] + half, self.east[-1] - half, self.north[0] - half, self.north[-1] + half])
        values = (self.input if row == "Input" and self.input is not None else self.wiener)[plane]
        limits = np.abs(self.wiener if self.input is None else self.input).max(axis=(1, 2))
        # B shares E's scale, so that rounding errors do not look like a sky.
        limit = 0.8 * (limits[0] if plane == 0 else limits[1:].max()) or 1.0
        image = panel.imshow(values, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit)
        panel.set(title=f"{row} {'TEB'[plane]}", xlabel="East [deg]", ylabel="North [deg]")
        panel.figure.colorbar(image, ax=panel, label="µK", shrink=0.85)


def field_maps(survey: Filter, field: int, truth: SkyModes | None = None) -> FieldMaps:
    own = FieldFilter(survey, field)
    wiener = np.zeros((3, len(own.north), len(own.east)))
    for modes, shear in own.back_project(own.filtered()):
        radius = np.maximum(length(modes.patch.wavevectors), 1e-9)
        tt, ee, bb, te = survey.analysis.spectrum(2 * np.pi * radius) * (radius > 0.3) / (2 * np.pi * radius**2)
        t, e, b = modes.teb().coefficients
        wiener += SkyModes(modes.patch, np.stack([tt * t + te * e, te * t + ee * e, bb * b])).image(
            own.east, own.north, shear
        )

    dirty, summed = np.full(wiener.shape, np.nan), own.source_image(own.weighted())
    for name, coverage in zip(own.group.stokes, own.coverage(), strict=True):
        np.divide(
            summed[STOKES.index(name)],
            coverage,
            out=dirty[STOKES.index(name)],
            where=coverage > _COVERED * coverage.max(),
        )

    if {"Q", "U"} <= set(own.group.stokes):
        _, _, field_north = own.frame.to_sky(np.stack(np.meshgrid(own.east, own.north), axis=-1))
        dirty[1:] = turn_polarization(dirty[1], dirty[2], -field_north)

    known = None
    if truth:
        radius, (low, high) = length(truth.patch.wavevectors), own.group.response.kernels.reach
        known = SkyModes(truth.patch, truth.teb().coefficients * ((radius > low) & (radius < high))).image(
            own.east, own.north
        )
    return FieldMaps(
        field=field,
        wiener=wiener[..., ::-1],
        dirty=dirty[..., ::-1],
        input=None if known is None else known[..., ::-1],
        east=own.east[::-1],
        north=own.north,
        wcs=_wcs(own),
    )


def _wcs(own: FieldFilter) -> "WCS":
    """A field's offsets are the Sanson–Flamsteed projection of its frame."""
    from astropy.wcs import WCS

    wcs, frame = WCS(naxis=2), own.frame
    wcs.wcs.ctype, wcs.wcs.cunit, wcs.wcs.radesys = ["RA---SFL", "DEC--SFL"], ["deg", "deg"], "ICRS"
    wcs.wcs.cdelt = np.degrees([-own.pixel, own.pixel])
    ra, dec = np.degrees([frame.ra, frame.dec - frame.latitude])
    if 90 - abs(dec) < _AT_POLE:
        # At a pole, FITS takes CRVAL1 as the meridian that leads up the map. From the north pole that is the far one.
        ra, dec = ((ra + 180) % 360, 90.0) if dec > 0 else (ra, -90.0)
    wcs.wcs.crval = [ra, dec]
    wcs.wcs.crpix = [1 + own.east[-1] / own.pixel, 1 - (own.north[0] + frame.latitude) / own.pixel]
    return wcs
