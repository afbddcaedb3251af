"""Which field each record belongs to, and where in that field the dishes point. Angles are in radians."""

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.hardware.array import is_on_ground
from instrusim.hardware.dish import Dish
from instrusim.io.uvdata import drift
from instrusim.io.uvdata.common import wrapped
from instrusim.io.uvdata.conventions import MOUNTS
from instrusim.io.uvdata.dataset import Dataset
from instrusim.io.uvdata.feeds import mount_angle
from instrusim.io.uvdata.layout import Layout, fields_and_poses
from instrusim.io.uvdata.source import Source
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import first_of_each, label_points
from instrusim.numerics.sphere import Frame, angles_of, basis
from instrusim.survey.horizon import parallactic_angle

SAME_PLACE = 1e-9
# Pointings that are linked by steps of at most this many beam widths make one field.
_LINK = 4.0
# A drift is laid out in apparent coordinates while their north is this close to that of ICRS, and while precession
# over the file's nights moves the sky by less than this share of the beam.
_MOST_TILT, _MOST_PRECESSION = 0.01, 0.02
_PRECESSION_PER_DAY = 6.7e-7
# On one platform w is below this share of a baseline.
_LEVEL = 0.01


@frozen(kw_only=True, eq=False)
class Placing:
    """Each record's `field`, as an index into `frames`, and how it lies there.

    Attributes
    ----------
    offsets, sweeps
        The pointing, and how far it moves during the record, east and north in the frame, (records, 2).
    north
        The position angle in ICRS of the frame's north.
    beam_angle
        The position angle in the frame of the dishes' own north.
    curved, stopped, drifting
        Whether the sky is curved, the fringes are stopped during a sweep, and the file was found to be a drift scan.
    """

    field: Indices
    frames: list[Frame]
    offsets: Floats
    north: Floats
    sweeps: Floats
    beam_angle: Floats
    curved: bool = True
    stopped: bool = True
    drifting: bool = False

    def __getitem__(self, index: Indices) -> "Placing":
        """From a placing of moments to that of the records which have these moments."""
        arrays = ("field", "offsets", "north", "sweeps", "beam_angle")
        return evolve(self, **{name: getattr(self, name)[index] for name in arrays})


def place_records(dataset: Dataset, beams: tuple[Dish, ...], source: Source) -> Placing:
    moments = dataset.moments
    named = fields_and_poses(moments.names)
    if source.layout and named is not None:
        return _as_written(dataset, named[moments.centre], source.layout)[dataset.moment]
    fwhm = max(beam.fwhm(float(dataset.frequencies.min())) for beam in beams)
    if drift.stands_still(moments, fwhm):
        placing = _drifting(dataset, fwhm, source)
    else:
        source.reading.assume(f"pointings that make one field if they are within {_LINK:g} FWHMs")
        placing = _in_frames(moments.icrs, *_linked(moments.icrs, _LINK * fwhm))[dataset.moment]
    if all(beam.is_round for beam in beams):
        return placing
    mount = "fixed" if placing.drifting else _mount_of_beams(dataset, source)
    source.reading.assume(f"beams that turn with the {mount} mount")
    return evolve(placing, beam_angle=mount_angle(mount, dataset) - placing.north)


def members_of(field: Indices) -> dict[int, Indices]:
    """The indices that have each number."""
    order = np.argsort(field, kind="stable")
    numbers, starts = np.unique(field[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(order, starts[1:]), strict=True))


def _in_frames(places: Floats, field: Indices, frames: list[Frame]) -> Placing:
    offsets, north = np.empty((len(field), 2)), np.empty(len(field))
    for number, chosen in members_of(field).items():
        offsets[chosen] = frames[number].from_sky(*places[chosen].T)
        north[chosen] = frames[number].to_sky(offsets[chosen])[2]
    still = np.zeros_like(offsets)
    return Placing(field=field, frames=frames, offsets=offsets, north=north, sweeps=still, beam_angle=still[:, 0])


def _as_written(dataset: Dataset, named: Indices, layout: Layout) -> Placing:
    """For each moment, from the field and the pose that its name gives."""
    moments = dataset.moments
    field, pose = named.T
    if field.max() >= len(layout.frames) or pose.max() >= len(layout.sweeps):
        raise InputError("is damaged: its phase centres name fields that its note does not list. Write it again.")
    placing = _in_frames(moments.icrs, field, [Frame(*each) for each in layout.frames])
    angle = placing.beam_angle if layout.orientations is None else np.array(layout.orientations)[pose]
    if layout.hour_angles is not None:
        # The beams were turned as at the middle of each step. On a flat sky that was for the field's centre.
        steps = np.array(layout.hour_angles)[layout.nearest_step(moments.hour_angles)]
        declination = moments.icrs[:, 1] if layout.curved else np.array([each.dec for each in placing.frames])[field]
        angle = parallactic_angle(dataset.antennas.latitude, steps, declination)
        angle = angle - (placing.north if layout.curved else 0)
    return evolve(placing, sweeps=np.array(layout.sweeps)[pose], beam_angle=angle, curved=layout.curved)


def _drifting(dataset: Dataset, fwhm: float, source: Source) -> Placing:
    moments = dataset.moments
    declination = float(moments.apparent[:, 1].mean())
    ra, field, drifts = drift.stretches(moments.apparent[:, 0], declination, fwhm)
    source.reading.assume("a drift scan, whose stretches are independent fields")
    members = members_of(field).values()
    apparent_north = moments.apparent_north
    precession = _PRECESSION_PER_DAY * np.ptp(moments.dates)

    if np.abs(apparent_north).max() > _MOST_TILT or precession > _MOST_PRECESSION * fwhm:
        centres = (angles_of(basis(*moments.icrs[chosen].T)[0].mean(axis=0)) for chosen in members)
        placing = _in_frames(moments.icrs, field, [Frame(float(lon), float(lat)) for lon, lat in centres])
    else:
        apparent = np.column_stack([ra, np.full(len(ra), declination)])
        of_date = [Frame((ra[chosen].min() + ra[chosen].max()) / 2, declination, drifts) for chosen in members]
        placing, frames = _in_frames(apparent, field, of_date), []
        for frame, chosen in zip(of_date, members, strict=True):
            # The centre is as far from its apparent place as the pointing that is nearest to it.
            middle = chosen[length(placing.offsets[chosen]).argmin()]
            shift = wrapped(moments.icrs[middle] - [moments.apparent[middle, 0], declination])
            frames.append(Frame(float((frame.ra + shift[0]) % (2 * np.pi)), float(declination + shift[1]), drifts))
        placing = evolve(placing, frames=frames, north=placing.north + apparent_north)

    eastward, stopped = drift.smearing(dataset, source)
    sweeps = rotate(np.outer(eastward, [1, 0]), (apparent_north - placing.north)[dataset.moment])
    return evolve(placing[dataset.moment], sweeps=sweeps, stopped=stopped, drifting=True)


def _mount_of_beams(dataset: Dataset, source: Source) -> str:
    """Beams turn as the dishes do, even in data whose polarization is corrected for that."""
    if source.keys.mount not in (None, "sky"):
        return str(source.keys.mount)
    uvw = dataset.uvw
    on_ground = source.instrument is not None and is_on_ground(source.instrument.array)
    if not on_ground and (np.abs(uvw[:, 2]) <= _LEVEL * length(uvw[:, :2])).all():
        return "platform"
    listed = dataset.antennas.mounts
    mounts = set() if listed is None else set(np.array(listed)[np.unique(dataset.pairs)].tolist()) & set(MOUNTS)
    if len(mounts) > 1:
        raise InputError("has several kinds of mount, and beams that are not round must turn alike. Set data.mount.")
    return mounts.pop() if mounts else "alt-az"


def _linked(places: Floats, step: float) -> tuple[Indices, list[Frame]]:
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    directions = basis(*places.T)[0]
    place = label_points(directions, SAME_PLACE)
    distinct = directions[first_of_each(place)]
    # Linking coarse cells keeps the work small where pointings are dense.
    cells, cell = np.unique(np.round(distinct * 4 / step), axis=0, return_inverse=True)
    tree = KDTree(cells)
    count, field = connected_components(tree.sparse_distance_matrix(tree, 4), directed=False)
    field = field[cell]
    centres = (angles_of(distinct[field == each].mean(axis=0)) for each in range(count))
    return field[place], [Frame(float(ra), float(dec)) for ra, dec in centres]
