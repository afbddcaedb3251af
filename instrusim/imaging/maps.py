"""Wiener-filtered and dirty maps."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import Factory, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.figures.style import axes_for, literal, new_figure
from instrusim.imaging.components import ComponentMaps, emission_names
from instrusim.imaging.filtering import FieldFilter, Filter
from instrusim.imaging.healpix import HealpixMaps
from instrusim.imaging.wiener import TrueSky, input_images, wiener_maps
from instrusim.numerics.sphere import turn_polarization

if TYPE_CHECKING:
    from astropy.wcs import WCS
    from matplotlib.figure import Figure

# Dirty maps are blank where the weight is below this share of its peak.
_COVERED = 0.05
# Mixed products tell Stokes parameters apart if the least eigenvalue of their correlation matrix is above this.
_DISTINCT = 0.01
# In degrees. Nearer to a pole than this, rounding decides which way wcslib turns the map.
_AT_POLE = 1e-5
# A map whose peak is below this share of its colour scale cannot be told from a white panel.
_BLANK = 0.02


@frozen(kw_only=True, eq=False, repr=False)
class FieldMaps:
    """Images of one field, as `Campaign.maps` gives them, with north up and east to the left as in FITS.

    Attributes
    ----------
    field
        The field's number, from 0.
    wiener
        T, E and B in µK, (3, rows, columns), Wiener-filtered with the fiducial spectrum.
    dirty
        T, Q and U in Jy/beam, (3, rows, columns), naturally weighted and corrected for the primary beam. They are NaN
        where the weight is under 5% of its peak. Q and U are about the celestial north at each pixel, as the IAU
        defines them. Single linear feeds may not tell all three apart: those that they cannot are NaN, and stay in
        the others, as Q does in the T of parallel feeds that never turn.
    input
        T, E and B of the simulated CMB or map in µK, (3, rows, columns), within the range of ℓ that the baselines
        reach. None if that sky is not known.
    east, north
        The offsets of the pixels from the field's centre in radians, (columns,) and (rows,).
    wcs
        The celestial coordinates of the pixels, as an astropy WCS.
    healpix
        The Wiener-filtered T, Q, U, E and B as HEALPix, if the estimator works on the sphere. Otherwise None.
    components
        The maps of "cmb" and of each foreground, by name, with their errors. It is empty unless they were asked for.
    """

    field: int
    wiener: Floats
    dirty: Floats
    input: Floats | None
    east: Floats
    north: Floats
    wcs: "WCS"
    healpix: HealpixMaps | None = None
    components: Mapping[str, ComponentMaps] = Factory(dict)

    def __repr__(self) -> str:
        return f"<FieldMaps of field {self.field}: {len(self.east)} × {len(self.north)} pixels>"

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the Wiener-filtered maps, under those of the input if there is one.

        Parameters
        ----------
        axes
            Matplotlib Axes for T, E and B: three, or six if there is an input, whose row comes first. By default a new
            figure is made, which leaves out the maps that are blank or were not measured.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        rows = ["Recovered"] if self.input is None else ["Input", "Recovered"]
        planes = self._planes_worth_showing() if axes is None else [0, 1, 2]
        if axes is None:
            # A single map is shown beside its input, and not under it.
            down, across = (1, len(rows)) if len(planes) == 1 else (len(rows), len(planes))
            axes = new_figure(4 * across, self._row_height * down).subplots(down, across)
        figure, panels = axes_for(axes, len(rows) * len(planes))
        for panel, (row, plane) in zip(panels, product(rows, planes), strict=True):
            self.show(panel, row, plane)
        return figure

    def plot_components(self) -> "Figure":
        """Draw the CMB and each foreground, a row for each.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which leaves out the maps that are blank in all the rows.
        """
        if not self.components:
            raise InputError("these maps were not separated. Ask for them with maps(components=True).")
        return self._plot_rows({name: each.wiener for name, each in self.components.items()})

    def show(self, panel: Any, row: str, plane: int) -> None:
        """Draw one image in µK, with its colour bar.

        Parameters
        ----------
        panel
            The Matplotlib Axes to draw on.
        row
            "Input" or "Recovered".
        plane
            0, 1 or 2, for T, E or B.
        """
        values = (self.input if row == "Input" and self.input is not None else self.wiener)[plane]
        self._draw(panel, values, self._colour_limit(plane), f"{row} {'TEB'[plane]}")

    def _draw(self, panel: Any, values: Floats, limit: float, title: str) -> None:
        half = (self.north[1] - self.north[0]) / 2
        extent = np.degrees([self.east[0] + half, self.east[-1] - half, self.north[0] - half, self.north[-1] + half])
        image = panel.imshow(values, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit)
        panel.set(title=title, xlabel="East [deg]", ylabel="North [deg]")
        panel.figure.colorbar(image, ax=panel, label="µK", shrink=0.85)

    def _plot_rows(self, rows: Mapping[str, Floats]) -> "Figure":
        """A row for each named T, E and B."""
        planes = [plane for plane in range(3) if any(images[plane].any() for images in rows.values())] or [0]
        figure = new_figure(4 * len(planes), self._row_height * len(rows))
        panels = figure.subplots(len(rows), len(planes))
        for panel, (name, plane) in zip(np.ravel(panels), product(rows, planes), strict=True):
            title = f"{'CMB' if name == 'cmb' else literal(name)} {'TEB'[plane]}"
            self._draw(panel, rows[name][plane], _colour_limit(rows[name], plane), title)
        return figure

    @property
    def _row_height(self) -> float:
        return float(np.clip(2.7 * len(self.north) / len(self.east), 1, 4) + 0.7)

    def _colour_limit(self, plane: int) -> float:
        return _colour_limit(self.wiener if self.input is None else self.input, plane)

    def _planes_worth_showing(self) -> list[int]:
        """Those of T, E and B that were measured and are not blank; or if all are blank, the first measured."""
        # A dirty map is all NaN where its Stokes parameter was not recorded.
        has_t, has_q, has_u = (np.isfinite(image).any() for image in self.dirty)
        measured = [plane for plane, has in enumerate((has_t, has_q or has_u, has_q or has_u)) if has]
        shown = [plane for plane in measured if np.abs(self.wiener[plane]).max() > _BLANK * self._colour_limit(plane)]
        return shown or measured[:1] or [0]


def _colour_limit(images: Floats, plane: int) -> float:
    peaks = np.abs(images).max(axis=(1, 2))
    # B shares E's scale, so that rounding errors do not look like a sky.
    return float(0.8 * (peaks[0] if plane == 0 else peaks[1:].max())) or 1.0


def field_maps(survey: Filter, field: int, truth: TrueSky | None = None) -> FieldMaps:
    """The maps of one field. `truth` is the sky that it was simulated from, if that is known."""
    own = FieldFilter(survey, field)
    wiener, healpix = wiener_maps(own, own.filtered(), 0, truth)
    # The filter's images run from west to east, and FITS runs the other way.
    return FieldMaps(
        field=field,
        wiener=wiener[..., ::-1],
        dirty=_dirty(own)[..., ::-1],
        input=input_images(own, truth)[..., ::-1] if truth else None,
        east=own.east[::-1],
        north=own.north,
        wcs=_wcs(own),
        healpix=healpix,
    )


def foreground_images(survey: Filter, field: int) -> dict[str, Floats]:
    """The Wiener-filtered T, E and B of each foreground in the covariance, without the cost of their errors."""
    if not (foregrounds := list(enumerate(emission_names(survey)))[1:]):
        return {}
    own = FieldFilter(survey, field)
    filtered = own.filtered()
    return {name: wiener_maps(own, filtered, emission)[0][..., ::-1] for emission, name in foregrounds}


def _dirty(own: FieldFilter) -> Floats:
    """tᵀN⁻¹d / tᵀN⁻¹t as T, Q and U: the flux that a lone source at each pixel would be given."""
    summed, coverage = own.source_image(own.weighted()), own.coverage()
    planes = _distinct_planes(coverage.sum(axis=(2, 3)))
    summed, coverage = summed[planes], coverage[np.ix_(planes, planes)]
    if coverage[np.triu_indices(len(planes), 1)].any():
        flux, weight = _unmixed(summed, coverage)
    else:
        weight = np.einsum("iine->ine", coverage)
        flux = np.divide(summed, weight, out=np.zeros(summed.shape), where=weight > 0)
    maps = np.full((3, *summed.shape[1:]), np.nan)
    maps[planes] = np.where(weight > _COVERED * weight.max(axis=(1, 2), keepdims=True), flux, np.nan)
    if {1, 2} <= set(planes):
        _, _, field_north = own.frame.to_sky(np.stack(np.meshgrid(own.east, own.north), axis=-1))
        maps[1:] = turn_polarization(maps[1], maps[2], -field_north)
    return maps


def _distinct_planes(coverage: Floats) -> list[int]:
    """Those of T, Q and U, in that order, that are measured and can be told from the ones before, from their 3 × 3."""
    planes: list[int] = []
    for plane in np.flatnonzero(np.diag(coverage) > 0).tolist():
        tried = coverage[np.ix_([*planes, plane], [*planes, plane])]
        scale = np.sqrt(np.diag(tried))
        if np.linalg.eigvalsh(tried / np.outer(scale, scale))[0] > _DISTINCT:
            planes.append(plane)
    return planes


def _unmixed(summed: Floats, coverage: Floats) -> tuple[Floats, Floats]:
    """The Stokes parameters fitted together at each pixel, and the weight that each is left with."""
    # The ridge keeps the matrices invertible where there is no weight.
    ridge = 1e-9 * coverage.max() * np.eye(len(coverage))
    covariance = np.linalg.inv(np.moveaxis(coverage, (0, 1), (2, 3)) + ridge)
    return np.einsum("neij,jne->ine", covariance, summed), 1 / np.einsum("neii->ine", covariance)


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
