"""A file's records in terms that belong to no format. Each format's reader gives these, and pieces of visibilities.

A record is one baseline at one time. A moment is one pointing at one time, which its records share. Angles are in
radians, and a position angle runs from ICRS north through east.
"""

from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices, Mask
from instrusim.io.uvdata.astrometry import apparent_to_icrs
from instrusim.io.uvdata.common import wrapped
from instrusim.numerics.geometry import rotate
from instrusim.numerics.sphere import basis
from instrusim.survey.horizon import projected

# A place on the ground or on a balloon is this far from the Earth's centre, in metres.
_LOWEST, _HIGHEST = 6.34e6, 6.44e6


@frozen(kw_only=True, eq=False)
class Antennas:
    """The rows of a file's antenna table.

    Attributes
    ----------
    positions
        Geocentric, in metres, (antennas, 3).
    site
        The geodetic longitude and latitude of the array. None if the file does not put it on the Earth.
    diameters, mounts
        In metres, and by the names of `data.mount`. None if the file has none.
    """

    telescope: str
    numbers: Indices
    names: list[str]
    positions: Floats
    site: tuple[float, float] | None
    diameters: Floats | None
    mounts: list[str] | None

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def latitude(self) -> float:
        return self._known_site()[1]

    def level_baselines(self, pairs: Indices) -> Floats:
        """East, north and up from the first antenna of each pair to the second, in metres, (pairs, 3)."""
        up, east, north = basis(*self._known_site())
        level = self.positions @ np.column_stack([east, north, up])
        return level[pairs[:, 1]] - level[pairs[:, 0]]

    def _known_site(self) -> tuple[float, float]:
        if self.site is None:
            raise InputError(
                "does not give its site: its antennas' positions are not on the Earth. The site is needed for the "
                "parallactic angle and the elevation. Write geocentric (ITRF) positions in the antenna table. If "
                'only the feeds need it, and they do not turn on the sky, set data.mount = "sky".'
            )
        return self.site


def site_of(positions: Floats) -> tuple[float, float] | None:
    """The geodetic longitude and latitude of the middle of those geocentric positions that are on the Earth."""
    import erfa

    radius = np.linalg.norm(positions, axis=1)
    on_earth = (radius > _LOWEST) & (radius < _HIGHEST)
    if not on_earth.any():
        return None
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, positions[on_earth].mean(axis=0))
    return float(longitude), float(latitude)


@frozen(eq=False)
class Feeds:
    """A table of feeds: their `letters` (x, y, r, l or none) and their `angles` on the mount, (rows, feeds)."""

    letters: NDArray[np.str_]
    angles: Floats


@frozen(kw_only=True, eq=False)
class Moments:
    """When and where the dishes point. Each array has a row for each moment.

    Attributes
    ----------
    names, centre
        The names of the file's phase centres, and each moment's index into them.
    dates, sidereal_time
        The Julian date, and the local apparent sidereal time.
    icrs, apparent
        The RA and declination of the pointing, (moments, 2).
    north
        The position angle of the v axis.
    unprojected
        Whether no delay was taken out of the data, whose uvw are east, north and up.
    over_ground
        Whether the file gives any phase centre by its azimuth and elevation, or its hour angle.
    """

    names: list[str]
    centre: Indices
    dates: Floats
    sidereal_time: Floats
    icrs: Floats
    apparent: Floats
    north: Floats
    unprojected: Mask
    over_ground: bool

    @cached_property
    def hour_angles(self) -> Floats:
        return wrapped(self.sidereal_time - self.apparent[:, 0])

    @cached_property
    def apparent_north(self) -> Floats:
        """The position angle of the true pole of the date."""
        return apparent_to_icrs(self.apparent, self.dates)[1]


@frozen(eq=False)
class SpectralWindow:
    """Some `records`, and the range of the file's `channels` in which they have data."""

    records: Indices
    channels: slice


@frozen(kw_only=True, eq=False)
class Dataset:
    """All that a file says of its records, apart from their visibilities.

    Attributes
    ----------
    pairs, feed_rows
        Each record's two rows of `antennas`, and of `feeds`, (records, 2).
    moment
        Each record's index into `moments`.
    uvw
        In metres, about the pointing, (records, 3). The visibility of a source at x has the phase +2π u·x.
    path
        The path difference in metres that must be taken out of each record's phase to centre it on the pointing.
    durations
        The integration times in seconds, if the file has them.
    frequencies, widths
        In Hz, for the channels of all the `windows`, end to end.
    products, convention
        The names of all the products, such as "xy"; and "avg" or "sum", if the file says how they make Stokes I.
    """

    antennas: Antennas
    pairs: Indices
    feeds: Feeds
    feed_rows: Indices
    moments: Moments
    moment: Indices
    uvw: Floats
    path: Floats
    durations: Floats | None
    frequencies: Floats
    widths: Floats
    windows: list[SpectralWindow]
    products: list[str]
    convention: str | None

    def __len__(self) -> int:
        return len(self.pairs)

    def ground_uvw(self, records: Indices) -> Floats:
        """The uvw about ICRS north that these records would have if their antennas stood still on the ground."""
        moments, moment = self.moments, self.moment[records]
        level = self.antennas.level_baselines(self.pairs[records])[:, None]
        hour_angle, declination = moments.hour_angles[moment], moments.apparent[moment, 1]
        uvw = projected(level, self.antennas.latitude, hour_angle, declination)[:, 0]
        return np.column_stack([rotate(uvw[:, :2], moments.apparent_north[moment]), uvw[:, 2]])
