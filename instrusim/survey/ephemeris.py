"""The Sun, the Moon and the turning Earth, from ERFA's series. Nothing is downloaded.

UT1 and TT are both taken as UTC, which moves the sky by 15″ and the Moon by 40″ at most.
"""

import warnings
from functools import cached_property

import astropy.units as u
import erfa
import numpy as np

from instrusim.base.types import Floats
from instrusim.hardware.site import Site
from instrusim.numerics.sphere import basis

_EARTH_RADIUS = 4.26e-5  # au
_DAYS_BETWEEN_NODES = 0.25


class LocalSky:
    """Unit vectors on celestial (ICRS) axes at a site, (times, 3), for rising Julian dates."""

    def __init__(self, site: Site, dates: Floats) -> None:
        self._dates = dates
        self._nodes = np.arange(dates[0], dates[-1] + 2 * _DAYS_BETWEEN_NODES, _DAYS_BETWEEN_NODES)
        sidereal = erfa.gmst06(dates, 0, dates, 0) + site.longitude.to_value(u.rad)
        of_date = basis(sidereal, site.latitude.to_value(u.rad))[0]
        precession = erfa.pmat06(self._nodes, 0)[np.searchsorted(self._nodes, dates)]
        self.zenith = np.einsum("tij,ti->tj", precession, of_date)

    @cached_property
    def sun(self) -> Floats:
        with warnings.catch_warnings():
            # Outside 1900–2100 ERFA warns of errors of a few kilometres.
            warnings.simplefilter("ignore", erfa.ErfaWarning)
            return self._direction(-erfa.epv00(self._nodes, 0)[0]["p"])

    @cached_property
    def moon(self) -> Floats:
        return self._direction(erfa.moon98(self._nodes, 0)["p"])

    def hour_angle(self, ra: float) -> Floats:
        """From −π to π, about the pole of the ICRS."""
        return (np.arctan2(self.zenith[:, 1], self.zenith[:, 0]) - ra + np.pi) % (2 * np.pi) - np.pi

    def parallactic_angle(self, ra: float, dec: float) -> Floats:
        _, east, north = basis(ra, dec)
        return np.arctan2(self.zenith @ east, self.zenith @ north)

    def _direction(self, geocentric: Floats) -> Floats:
        place = np.column_stack([np.interp(self._dates, self._nodes, axis) for axis in geocentric.T])
        place -= _EARTH_RADIUS * self.zenith
        return place / np.linalg.norm(place, axis=1, keepdims=True)
