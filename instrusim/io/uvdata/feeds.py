"""The position angle on the sky of each record's feeds: their angle on the mount, plus the mount's on the sky.

Angles are in radians, from ICRS north through east. The mounts are those of pyuvdata's conventions.
"""

from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.io.uvdata.conventions import MOUNTS
from instrusim.io.uvdata.dataset import Dataset
from instrusim.io.uvdata.source import Source
from instrusim.numerics.sphere import basis


def feed_angles(dataset: Dataset, feeds: str, source: Source, dish_angle: Floats) -> Floats:
    """The angles (records, 2 antennas, 2 feeds) of `feeds`, which is "xy" or "rl".

    `dish_angle` is the position angle of the dishes' own north, which instrusim's own files know exactly.
    """
    keys, rows = source.keys, dataset.feed_rows
    if source.layout and not (keys.mount or keys.feed_angle is not None):
        turn = dish_angle if source.layout.feeds_turn else mount_angle("sky", dataset)
        on_mount = _on_mount(dataset, feeds, source)[rows] if feeds == "xy" else np.zeros((1, 2, 2))
        return turn[:, None, None] + on_mount
    angles = _on_mount(dataset, feeds, source)[rows]
    mounts = _mounts(dataset, source)
    for mount in np.unique(mounts[np.unique(dataset.pairs)]):
        has_it = (mounts == mount)[dataset.pairs]
        angles += np.where(has_it, mount_angle(str(mount), dataset)[:, None], 0)[..., None]
    return angles


def _on_mount(dataset: Dataset, feeds: str, source: Source) -> Floats:
    """For each row of the table of feeds, (rows, 2 feeds)."""
    table, used = dataset.feeds, np.unique(dataset.feed_rows)
    outline, keys, reading = source.outline, source.keys, source.reading
    linear = feeds == "xy"
    angles = np.tile([0, np.pi / 2] if linear else [0.0, 0.0], (len(table.angles), 1))
    if keys.feed_angle is not None:
        given = keys.feed_angle.to_value(u.rad)
        angles = angles + given[0] if len(given) == 1 else np.tile(given, (len(table.angles), 1))
        if linear and len(given) == 1:
            # y is at 90° for x at 0°, and at 0° for x at 90°, as in pyuvdata. The other way would negate XY.
            angles[:, 1] %= np.pi
        return angles

    found = table.letters[..., None] == np.array(list(feeds))
    known = found.any(axis=(1, 2))
    # From x_orientation, pyuvdata makes up an angle for circular feeds too.
    if not linear and "feed_angle" not in outline.stated:
        known[:] = False
    for row in np.flatnonzero(known):
        places, columns = np.nonzero(found[row])
        stated = table.angles[row, places]
        angles[row] += stated[0] - angles[row, columns[0]]  # This places a second feed that is not listed.
        angles[row, columns] = stated
    if not np.isfinite(angles[used]).all():
        raise InputError("has feed angles that are not finite. Set data.feed_angle.")

    if linear:
        # Some programs write zero for both feeds where they know neither.
        placeholders = np.abs(np.sin(angles[:, 1] - angles[:, 0])) < 1e-6
        angles[placeholders], known[placeholders] = (0, np.pi / 2), False
    # Where windows differ in their kind of feeds, some rows list only the other kind.
    others = (table.letters != "").any(axis=1) & ~found.any(axis=(1, 2)) & known[used].any()
    if not (known | others)[used].all():
        reading.assume(f"{'x feeds north' if linear else 'circular feeds at 0°'} (data.feed_angle overrules it)")
        if linear:
            warn(
                f"{reading.path.name} does not say how its feeds lie. x is taken as north. If it is east, Q has the "
                'wrong sign, which mixes E and B. Set data.feed_angle to "0 deg" or "90 deg".'
            )
    elif not outline.stated & {"feed_angle", "x_orientation"}:
        telescope = dataset.antennas.telescope
        reading.assume(f"the feed angles that pyuvdata lists for {telescope} (data.feed_angle overrules them)")
    return angles


def _mounts(dataset: Dataset, source: Source) -> Any:
    """The name of each antenna's mount."""
    antennas, outline, reading = dataset.antennas, source.outline, source.reading
    if source.keys.mount:
        return np.full(len(antennas), source.keys.mount)
    listed = np.array(antennas.mounts or ["not stated"] * len(antennas))
    for mount in np.unique(listed[np.unique(dataset.pairs)]):
        if mount not in MOUNTS:
            reading.assume(f"feeds that do not turn on the sky, as the mount is {mount} (data.mount overrules it)")
        elif "mount_type" not in outline.stated:
            reading.assume(f"the {mount} mount that pyuvdata lists for {antennas.telescope} (data.mount overrules it)")
        elif mount != "equatorial":
            reading.assume(
                f'data not yet corrected for the turning of the {mount} mount (if they are, set data.mount = "sky")'
            )
    return np.where(np.isin(listed, MOUNTS), listed, "sky")


def mount_angle(mount: str, dataset: Dataset) -> Floats:
    """The position angle of a feed whose angle on this mount is zero, (records,)."""
    if mount == "platform":
        return dataset.moments.north[dataset.moment] + _platform_angle(dataset)
    return _at_each_moment(mount, dataset)[dataset.moment]


def _at_each_moment(mount: str, dataset: Dataset) -> Floats:
    moments = dataset.moments
    if mount == "sky":
        return moments.north
    apparent_north = moments.apparent_north
    if mount == "equatorial":
        return apparent_north

    # Directions in apparent equatorial axes: at the pointing, and at the site.
    source, east, north = basis(*moments.apparent.T)
    zenith, local_east, local_north = basis(moments.sidereal_time, dataset.antennas.latitude)

    def towards(direction: Floats) -> Floats:
        return apparent_north + np.arctan2((direction * east).sum(axis=-1), (direction * north).sum(axis=-1))

    if mount in ("fixed", "phased"):
        return towards(local_north)
    if mount == "x-y":
        return towards(local_east)  # This is pyuvdata's arctan(cos H / (sin H sin δ)).
    parallactic = towards(zenith)
    elevation = np.arcsin(np.clip((source * zenith).sum(axis=-1), -1, 1))
    return parallactic + {"alt-az": 0, "alt-az+nasmyth-r": 1, "alt-az+nasmyth-l": -1}[mount] * elevation


def _platform_angle(dataset: Dataset) -> Floats:
    """How far each baseline has turned from where the antenna table has it, on a level platform."""
    level, turned = dataset.antennas.level_baselines(dataset.pairs), dataset.uvw
    return np.arctan2(turned[:, 0], turned[:, 1]) - np.arctan2(level[:, 0], level[:, 1])
