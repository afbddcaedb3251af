"""The position angle on the sky of each record's feeds: their angle on the mount, plus the mount's on the sky.

Angles are in radians, from ICRS north through east. The mounts are those of pyuvdata's conventions.
"""

from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats, Indices
from instrusim.io.uvdata.common import antenna_rows
from instrusim.io.uvdata.conventions import MOUNTS, DataConventions
from instrusim.io.uvdata.outline import Outline
from instrusim.io.uvdata.places import Places, apparent_to_icrs
from instrusim.io.uvdata.source import Source
from instrusim.numerics.sphere import basis
from instrusim.readers.reading import Reading


def feed_angles(file: Any, feeds: str, places: Places, source: Source, dish_angle: Floats) -> Floats:
    """The angles (records, 2 antennas, 2 feeds) of `feeds`, which is "xy" or "rl". `file` is pyuvdata's object.

    `dish_angle` is the position angle of the dishes' own north, which instrusim's own files know exactly.
    """
    pairs, outline, keys, reading = antenna_rows(file), source.outline, source.keys, source.reading
    if source.layout and not (keys.mount or keys.feed_angle is not None):
        linear = feeds == "xy"
        on_mount = _on_mount(file.telescope, feeds, np.unique(pairs), outline, keys, reading) if linear else None
        turn = dish_angle if source.layout.feeds_turn else places.north
        return turn[:, None, None] + (np.zeros((1, 2, 2)) if on_mount is None else on_mount[pairs])
    on_mount = _on_mount(file.telescope, feeds, np.unique(pairs), outline, keys, reading)
    mounts = _mounts(file.telescope, np.unique(pairs), outline, keys, reading)[pairs]
    on_sky = np.zeros(pairs.shape)
    for mount in np.unique(mounts):
        on_sky += np.where(mounts == mount, mount_angle(str(mount), file, places, pairs)[:, None], 0)
    return on_mount[pairs] + on_sky[..., None]


def _on_mount(
    telescope: Any, feeds: str, used: Indices, outline: Outline, keys: DataConventions, reading: Reading
) -> Floats:
    """(antennas, 2 feeds)."""
    linear = feeds == "xy"
    angles = np.tile([0, np.pi / 2] if linear else [0.0, 0.0], (telescope.Nants, 1))
    if keys.feed_angle is not None:
        given = keys.feed_angle.to_value(u.rad)
        angles = angles + given[0] if len(given) == 1 else np.tile(given, (telescope.Nants, 1))
        if linear and len(given) == 1:
            # y is at 90° for x at 0°, and at 0° for x at 90°, as in pyuvdata. The other way would negate XY.
            angles[:, 1] %= np.pi
        return angles

    listed = np.zeros((telescope.Nants, 1), str) if telescope.feed_array is None else telescope.feed_array
    found = np.char.lower(np.asarray(listed, str))[..., None] == np.array(list(feeds))
    known = found.any(axis=(1, 2))
    # From x_orientation, pyuvdata makes up an angle for circular feeds too.
    if not linear and "feed_angle" not in outline.stated:
        known[:] = False
    for antenna in np.flatnonzero(known):
        rows, columns = np.nonzero(found[antenna])
        stated = np.asarray(telescope.feed_angle[antenna], float)[rows]
        angles[antenna] += stated[0] - angles[antenna, columns[0]]  # This places a second feed that is not listed.
        angles[antenna, columns] = stated
    if not np.isfinite(angles[used]).all():
        raise InputError("has feed angles that are not finite. Set data.feed_angle.")

    if linear:
        # Some programs write zero for both feeds where they know neither.
        placeholders = np.abs(np.sin(angles[:, 1] - angles[:, 0])) < 1e-6
        angles[placeholders], known[placeholders] = (0, np.pi / 2), False
    if not known[used].all():
        reading.assume(f"{'x feeds north' if linear else 'circular feeds at 0°'} (data.feed_angle overrules it)")
        if linear:
            warn(
                f"{reading.path.name} does not say how its feeds lie. x is taken as north. If it is east, Q has the "
                'wrong sign, which mixes E and B. Set data.feed_angle to "0 deg" or "90 deg".'
            )
    elif not outline.stated & {"feed_angle", "x_orientation"}:
        reading.assume(f"the feed angles that pyuvdata lists for {telescope.name} (data.feed_angle overrules them)")
    return angles


def _mounts(telescope: Any, used: Indices, outline: Outline, keys: DataConventions, reading: Reading) -> Any:
    """The name of each antenna's mount."""
    if keys.mount:
        return np.full(telescope.Nants, keys.mount)
    listed = np.array(["not stated"] * telescope.Nants if telescope.mount_type is None else telescope.mount_type)
    for mount in np.unique(listed[used]):
        if mount not in MOUNTS:
            reading.assume(f"feeds that do not turn on the sky, as the mount is {mount} (data.mount overrules it)")
        elif "mount_type" not in outline.stated:
            reading.assume(f"the {mount} mount that pyuvdata lists for {telescope.name} (data.mount overrules it)")
        elif mount != "equatorial":
            reading.assume(
                f'data not yet corrected for the turning of the {mount} mount (if they are, set data.mount = "sky")'
            )
    return np.where(np.isin(listed, MOUNTS), listed, "sky")


def mount_angle(mount: str, file: Any, places: Places, pairs: Indices) -> Floats:
    """The position angle of a feed whose angle on this mount is zero, (records,)."""
    if mount == "sky":
        return places.north
    if mount == "platform":
        return places.north + _platform_angle(file, pairs)
    apparent_north = apparent_to_icrs(file, np.ones(len(pairs), bool))[1]
    if mount == "equatorial":
        return apparent_north

    # Directions in apparent equatorial axes: at the phase centre, and at the site.
    source, east, north = basis(file.phase_center_app_ra, file.phase_center_app_dec)
    zenith, local_east, local_north = basis(file.lst_array, file.telescope.location.lat.rad)

    def towards(direction: Floats) -> Floats:
        return apparent_north + np.arctan2((direction * east).sum(axis=-1), (direction * north).sum(axis=-1))

    if mount in ("fixed", "phased"):
        return towards(local_north)
    if mount == "x-y":
        return towards(local_east)  # This is pyuvdata's arctan(cos H / (sin H sin δ)).
    parallactic = towards(zenith)
    elevation = np.arcsin(np.clip((source * zenith).sum(axis=-1), -1, 1))
    return parallactic + {"alt-az": 0, "alt-az+nasmyth-r": 1, "alt-az+nasmyth-l": -1}[mount] * elevation


def _platform_angle(file: Any, pairs: Indices) -> Floats:
    """How far each baseline has turned from where the antenna table has it, on a level platform."""
    positions = file.telescope.get_enu_antpos()
    level = positions[pairs[:, 1]] - positions[pairs[:, 0]]
    turned = np.nan_to_num(file.uvw_array)
    return np.arctan2(turned[:, 0], turned[:, 1]) - np.arctan2(level[:, 0], level[:, 1])
