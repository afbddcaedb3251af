"""The tables ANTENNA and FEED of a Measurement Set."""

from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.types import Floats, Indices
from instrusim.io.uvdata.dataset import Antennas, Feeds, site_of
from instrusim.io.uvdata.measurement_set import Tables, damaged, in_unit
from instrusim.io.uvdata.ms_outline import telescope_of
from instrusim.io.uvdata.placing import members_of
from instrusim.numerics.grouping import label_rows

_MOUNT_NAMES = {"altaz": "alt-az", "alt_az": "alt-az", "azel": "alt-az", "bizarre": "other", "": "not stated"}
# In radians. A beam this close to the axis is on it.
_ON_AXIS = 1e-5


def antennas_of(tables: Tables, used: Indices) -> Antennas:
    """`used` has the numbers of those with data. The site is where they stand, whatever the telescope's name."""
    table = tables["ANTENNA"]
    positions = in_unit(table, "POSITION", table.getcol("POSITION"), u.m)
    # Empty rows fill the gaps in the antennas' numbers.
    numbers = np.union1d(np.flatnonzero(positions.any(axis=1)), used)
    names, stations, mounts = (
        [text.strip() for text in np.array(table.getcol(name))[numbers].tolist()]
        for name in ("NAME", "STATION", "MOUNT")
    )
    # CASA's importuvfits names the antennas by their numbers, and keeps their own names as those of stations.
    numbered = all(name.isdigit() for name in names)
    return Antennas(
        telescope=telescope_of(tables),
        numbers=numbers,
        names=stations if numbered else names,
        positions=positions[numbers],
        site=site_of(positions[used]),
        diameters=in_unit(table, "DISH_DIAMETER", table.getcol("DISH_DIAMETER"), u.m)[numbers],
        mounts=[_MOUNT_NAMES.get(mount.lower(), mount.lower()) for mount in mounts] if any(mounts) else None,
    )


class FeedTable:
    """The distinct rows of FEED, as `feeds`. The first stands for feeds that the table does not list.

    `off_axis` says whether any row that `rows_of` has met puts its beam away from the dish's axis.
    """

    def __init__(self, tables: Tables, *, stated: bool) -> None:
        table = tables.optional("FEED") if stated else None
        kinds = {(("", ""), (0.0, 0.0)): 0}
        rows = range(0 if table is None else table.nrows())
        self._kind = np.array([kinds.setdefault(_receptors(table, row), len(kinds)) for row in rows], int)
        self._is_off_axis = np.array([_is_off_axis(table, row) for row in rows], bool)
        self.off_axis = False
        self.feeds = Feeds(np.array([letters for letters, _ in kinds]), np.array([angles for _, angles in kinds]))
        self._antenna, self._feed, self._window, self._time, self._interval = (
            np.zeros(0) if table is None else table.getcol(name)
            for name in ("ANTENNA_ID", "FEED_ID", "SPECTRAL_WINDOW_ID", "TIME", "INTERVAL")
        )

    def rows_of(self, window: int, antenna: Indices, feed: Indices, time: Floats) -> Indices:
        """The row of `feeds` for each of these antennas and feeds of a spectral window, at times in seconds."""
        found = np.zeros(len(antenna), np.int32)
        for chosen in members_of(label_rows(antenna, feed)).values():
            own = (self._antenna == antenna[chosen[0]]) & (self._feed == feed[chosen[0]])
            # A row for this very window goes before one for all windows, which has −1.
            rows = np.flatnonzero(own & (self._window == window))
            rows = rows if len(rows) else np.flatnonzero(own & (self._window < 0))
            self.off_axis |= bool(self._is_off_axis[rows].any())
            if len(np.unique(self._kind[rows])) == 1:
                found[chosen] = self._kind[rows[0]]
            elif len(rows):
                found[chosen] = self._kind[self._in_force(rows, time[chosen])]
        return found

    def _in_force(self, rows: Indices, time: Floats) -> Indices:
        """For each time, the row whose interval holds it or is nearest. Of several, the one whose middle is nearest."""
        times, index = np.unique(time, return_inverse=True)
        apart = np.abs(times[:, None] - self._time[rows])
        outside = np.maximum(apart - self._interval[rows] / 2, 0)
        return rows[np.lexsort((apart, outside))[:, 0]][index]


def _is_off_axis(table: Any, row: int) -> bool:
    if "BEAM_OFFSET" not in table.colnames() or not table.iscelldefined("BEAM_OFFSET", row):
        return False
    offsets = in_unit(table, "BEAM_OFFSET", table.getcell("BEAM_OFFSET", row), u.rad)
    return bool((np.abs(offsets) > _ON_AXIS).any())


def _receptors(table: Any, row: int) -> tuple[Any, Any]:
    """The letters of a row's two receptors, and their angles in radians."""
    if not all(table.iscelldefined(name, row) for name in ("POLARIZATION_TYPE", "RECEPTOR_ANGLE")):
        return ("", ""), (0.0, 0.0)
    letters = [letter.strip().lower() for letter in table.getcell("POLARIZATION_TYPE", row)]
    angles = in_unit(table, "RECEPTOR_ANGLE", table.getcell("RECEPTOR_ANGLE", row), u.rad).tolist()
    if len(angles) < len(letters):
        raise damaged(f"row {row} of its table FEED does not give each receptor an angle")
    return tuple([*letters, "", ""][:2]), tuple([*angles, 0.0, 0.0][:2])
