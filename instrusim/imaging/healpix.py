"""Maps on the sphere, as HEALPix."""

from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.figures.style import new_figure
from instrusim.numerics.sphere import Frame, angles_of, basis, on_parallels, rotated, turn_polarization
from instrusim.readers.maps.healpix import SphericalMap
from instrusim.response.real_space import beam_radius
from instrusim.response.response import Response
from instrusim.running.memory import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLANES = "TQUEB"
# A field that reaches further than this from its centre, in radians, is drawn on the whole sphere.
_WIDEST_GNOMONIC = np.radians(45)
# A picture holds the pixels at which a map is above this share of its peak.
_VISIBLE = 0.1
_PICTURE_PIXELS = 400


@frozen(eq=False, repr=False)
class HealpixMaps:
    """T, Q, U, E and B of one field on the sphere, in equatorial coordinates (ICRS) and RING order.

    Q and U follow healpy, whose U is the opposite of the IAU's. E and B are the scalar maps of their a_ℓm. A pixel
    holds the value at its centre, and those beyond the beams are `healpy.UNSEEN`.

    Attributes
    ----------
    nside
        The least power of two that is at least half of the highest multipole that is recovered.
    pixels
        The numbers of the pixels that are seen.
    """

    nside: int
    pixels: Indices
    _wiener: Floats
    _input: Floats | None

    def __repr__(self) -> str:
        return f"<HealpixMaps: {len(self.pixels):,} pixels at NSIDE = {self.nside}>"

    @property
    def wiener(self) -> Floats:
        """The Wiener-filtered T, Q, U, E and B in µK, (5, 12 nside²)."""
        return self._whole(self._wiener)

    @property
    def input(self) -> Floats | None:
        """The same of the simulated CMB or map, within the range of ℓ that is recovered, if it is known."""
        return None if self._input is None else self._whole(self._input)

    def plot(self, planes: str = "TEB") -> "Figure":
        """Draw the Wiener-filtered maps, under those of the input if there is one, in healpy's projections.

        A field is gnomonic about its middle. One that is over 90° wide is on the whole sphere, in Mollweide's.

        Parameters
        ----------
        planes
            Any of the letters T, Q, U, E and B.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, with north up and east to the left.
        """
        import healpy

        if not planes or not set(planes) <= set(PLANES):
            raise InputError(f'is "{planes}". Give some of the letters {PLANES}.', "planes")
        rows = {"Recovered": self._wiener} if self._input is None else {"Input": self._input, "Recovered": self._wiener}
        peaks = np.abs(next(iter(rows.values()))).max(axis=1)
        projection, is_whole_sky = self._projection()
        figure = new_figure(4.2 * len(planes), (2.2 if is_whole_sky else 3.4) * len(rows))
        panels = figure.subplots(len(rows), len(planes), squeeze=False)
        for row, (title, maps) in zip(panels, rows.items(), strict=True):
            for panel, name in zip(row, planes, strict=True):
                # All of polarization shares one scale, so that rounding errors do not look like a sky.
                limit = 0.8 * (peaks[0] if name == "T" else peaks[1:].max()) or 1.0
                (whole,) = self._whole(maps[[PLANES.index(name)]])
                picture = projection.projmap(whole, lambda *direction: healpy.vec2pix(self.nside, *direction))
                picture = np.ma.masked_where(~(np.abs(picture) < -healpy.UNSEEN / 2), picture)
                image = panel.imshow(picture, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
                _draw_graticule(panel, projection, is_whole_sky)
                panel.set(title=f"{title} {name}", xticks=[], yticks=[], frame_on=not is_whole_sky)
                figure.colorbar(image, ax=panel, label="µK", shrink=0.85)
        return figure

    def _projection(self) -> tuple[Any, bool]:
        """healpy's projector for the part of the sky that shows anything, and whether it is that of the whole."""
        import healpy
        from healpy import projector

        strength = np.abs(self._wiener).max(axis=0)
        directions = np.column_stack(healpy.pix2vec(self.nside, self.pixels[strength >= _VISIBLE * strength.max()]))
        middle = directions.mean(axis=0)
        middle /= np.linalg.norm(middle)
        ra, dec = np.ravel(healpy.vec2ang(middle, lonlat=True))
        radius = np.arccos(np.clip((directions @ middle).min(), -1, 1)) + healpy.nside2resol(self.nside)
        if not radius < _WIDEST_GNOMONIC:
            return projector.MollweideProj(rot=(ra, 0), xsize=2 * _PICTURE_PIXELS), True
        arcminutes = 60 * np.degrees(2 * np.tan(radius) / _PICTURE_PIXELS)
        return projector.GnomonicProj(rot=(ra, dec), xsize=_PICTURE_PIXELS, reso=arcminutes), False

    def _whole(self, maps: Floats) -> Floats:
        import healpy

        size = 12 * self.nside**2
        require_memory(4.0 * len(maps) * size, f"HEALPix maps of NSIDE = {self.nside}", "Use the field's flat maps.")
        whole = np.full((len(maps), size), healpy.UNSEEN, np.float32)
        whole[:, self.pixels] = maps
        return whole


def _draw_graticule(panel: Any, projection: Any, is_whole_sky: bool) -> None:
    """Dotted meridians and parallels, with a label that says where the picture is and how far apart they are."""
    ra, dec = projection.get_center(lonlat=True)
    x, y = projection.ij2xy()
    width = 360.0 if is_whole_sky else float(np.degrees(np.ptp(x)))
    step = next(each for each in (30, 10, 5, 2, 1, 0.5, 0.2, 0.1, 0.0) if each <= width / 3) or 0.05
    directions = np.stack(projection.xy2vec(x.ravel(), y.ravel()), axis=-1).reshape(*x.shape, 3)
    longitude, latitude = np.degrees(angles_of(np.asarray(directions)))
    lines = np.zeros(x.shape, bool)
    for cell in (np.floor(longitude / step), np.floor(latitude / step)):
        lines[1:, 1:] |= (cell[1:, 1:] != cell[:-1, 1:]) | (cell[1:, 1:] != cell[1:, :-1])
    if is_whole_sky:
        lines &= np.asarray(x) ** 2 / 4 + np.asarray(y) ** 2 < 1  # Mollweide's ellipse
    panel.imshow(np.ma.masked_equal(lines, False), origin="lower", cmap="Greys", vmin=0, vmax=1, alpha=0.3)
    panel.set_xlabel(f"About RA {round(ra, 1) % 360:.1f}°, dec {round(dec, 1) + 0.0:.1f}°; lines {step:g}° apart")


def healpix_maps(response: Response, frame: Frame, wiener: SphericalMap, truth: SphericalMap | None) -> HealpixMaps:
    """Two skies at the pixels that a field's beams reach."""
    import healpy

    nside = 2 ** int(np.ceil(np.log2(max(wiener.harmonics.lmax / 2, 1))))
    require_memory(12.0 * nside**2, f"HEALPix maps of NSIDE = {nside}", 'Set analysis.geometry = "flat".')
    seen, radius = np.zeros(12 * nside**2, bool), np.arcsin(beam_radius(response.kernels))
    for aim in basis(*on_parallels(response.pointings, frame.latitude))[0] @ frame.rotation.T:
        seen[healpy.query_disc(nside, aim, radius)] = True
    pixels = np.flatnonzero(seen)
    ra, dec = np.radians(healpy.pix2ang(nside, pixels, lonlat=True))
    return HealpixMaps(nside, pixels, _planes(wiener, ra, dec), _planes(truth, ra, dec) if truth else None)


def _planes(sky: SphericalMap, ra: Floats, dec: Floats) -> Floats:
    """T, Q, U, E and B, with Q and U about the celestial north and in healpy's convention."""
    longitude, latitude, celestial_north = rotated(sky.rotation, ra, dec)
    t, q, u = sky.harmonics.at(longitude, latitude)
    q, u = turn_polarization(q, u, celestial_north)
    _, e, b = sky.harmonics.scalars_at(longitude, latitude)
    return np.array([t, q, -u, e, b], np.float32)
