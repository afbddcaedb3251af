"""From records on the celestial sphere to fields with a response."""

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.hardware.dish import Dish
from instrusim.io.uvdata.layout import Layout, fields_and_poses
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import first_of_each, label_points, label_rows
from instrusim.numerics.sphere import Frame, angles_of, basis, turn_polarization
from instrusim.readers.reading import Reading
from instrusim.response.kernels import Beams, Kernels
from instrusim.response.response import Response
from instrusim.response.visibilities import FieldGroup, Visibilities

# Values this close differ by a file's rounding alone: radians, and a share of the longest baseline.
_SAME_PLACE, _SAME_BASELINE = 1e-9, 1e-6
# Pointings that are linked by steps of at most this many beam widths make one field.
_LINK = 4.0


@frozen(kw_only=True, eq=False)
class Records:
    """One baseline at one time each.

    Attributes
    ----------
    data, variance
        In Jy and Jy², (records, channels, stokes). The variance is infinite where a value is missing.
    baselines
        In metres, (records, 2).
    north
        The position angle in ICRS, in radians, of the north to which baselines, Q and U refer.
    frequencies, widths
        Of the channels, in Hz.
    places
        ICRS RA and declination in radians, (records, 2).
    centre_names, centre
        The names of the phase centres, and each record's index into them.
    times, pairs
        Julian dates, and the two antennas as rows of the file's table, (records, 2).
    """

    stokes: tuple[str, ...]
    data: Complexes
    variance: Floats
    baselines: Floats
    north: Floats
    frequencies: Floats
    widths: Floats
    places: Floats
    centre_names: list[str]
    centre: Indices
    times: Floats
    pairs: Indices


def into_fields(records: Records, dish: Dish, layout: Layout | None, reading: Reading) -> Visibilities:
    """`layout` is instrusim's own note on the file, if it has one."""
    named = fields_and_poses(records.centre_names)
    if layout and named is not None:
        field, pose = named[records.centre].T
        if field.max() >= len(layout.frames) or pose.max() >= len(layout.sweeps):
            raise InputError("is damaged: its phase centres name fields that its note does not list. Write it again.")
        frames, curved = [Frame(*each) for each in layout.frames], layout.curved
        sweeps, sweep_of_pose = _merged(np.array(layout.sweeps), _SAME_PLACE)
        sweep = sweep_of_pose[pose]
    else:
        reading.assume(f"dishes that point at the phase centres, which make one field if within {_LINK:g} FWHMs")
        field, frames = _linked(records.places, _LINK * dish.fwhm(float(records.frequencies.min())))
        sweep, sweeps, curved = np.zeros_like(field), np.zeros((1, 2)), True

    members = {int(number): np.flatnonzero(field == number) for number in np.unique(field)}
    offsets, north = np.empty((len(field), 2)), np.empty(len(field))
    for number, chosen in members.items():
        offsets[chosen] = frames[number].from_sky(*records.places[chosen].T)
        north[chosen] = frames[number].to_sky(offsets[chosen])[2]
    north -= records.north
    data, weight = _turned(records, north, reading)
    pointings, pointing = _merged(offsets, _SAME_PLACE)
    baselines, baseline = _merged(rotate(records.baselines, -north), _SAME_BASELINE * np.abs(records.baselines).max())

    pose = label_rows(baseline, sweep)
    example, channels = first_of_each(pose), len(records.frequencies)
    if layout:
        averaged = layout.averaged_channels(records.frequencies, records.widths)
    else:
        averaged = list(records.frequencies[:, None])
    kernels, groups = _kernels(dish, baselines[baseline[example]], sweeps[sweep[example]], averaged), []
    for number, chosen in members.items():
        row = label_rows(pointing[chosen], pose[chosen])
        total, summed = (np.zeros((row.max() + 1, *data.shape[1:]), kind) for kind in (complex, float))
        np.add.at(total, row, data[chosen] * weight[chosen])
        np.add.at(summed, row, weight[chosen])
        mean, summed = (
            each.reshape(-1, len(records.stokes)) for each in (total / np.where(summed > 0, summed, 1), summed)
        )
        first, seen = chosen[first_of_each(row)], summed.sum(axis=1) > 0
        kernel = (pose[first, None] * channels + np.arange(channels)).ravel()
        response = Response(
            pointings,
            kernels,
            np.repeat(pointing[first], channels),
            kernel,
            frames[number].latitude if curved else None,
        )
        if seen.any():
            groups.append(
                FieldGroup(response[seen], records.stokes, summed[seen], (number,), mean[None, seen], (frames[number],))
            )
    return Visibilities.collect(groups)


def _kernels(dish: Dish, baselines: Floats, sweeps: Floats, channels: list[Floats]) -> Kernels:
    """One for each baseline and channel. A channel is the mean of the beams at its frequencies."""
    frequencies, counts = np.concatenate(channels), np.tile([len(each) for each in channels], len(baselines))
    uv = (baselines[:, None] * frequencies[:, None] / SPEED_OF_LIGHT).reshape(-1, 2)
    beams = Beams(
        uv=uv,
        frequency=np.tile(frequencies, len(baselines)),
        offset=np.zeros_like(uv),
        sweep=np.repeat(sweeps, len(frequencies), axis=0),
        stopped=np.ones(len(uv), bool),
    )
    return Kernels(dish, beams, np.repeat(1 / counts, counts).astype(complex), np.concatenate([[0], np.cumsum(counts)]))


def _linked(places: Floats, step: float) -> tuple[Indices, list[Frame]]:
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    distinct, place = _merged(basis(*places.T)[0], _SAME_PLACE)
    # Linking coarse cells keeps the work small where pointings are dense.
    cells, cell = np.unique(np.round(distinct * 4 / step), axis=0, return_inverse=True)
    tree = KDTree(cells)
    count, field = connected_components(tree.sparse_distance_matrix(tree, 4), directed=False)
    field = field[cell]
    centres = (angles_of(distinct[field == each].mean(axis=0)) for each in range(count))
    return field[place], [Frame(float(ra), float(dec)) for ra, dec in centres]


def _merged(points: Floats, tolerance: float) -> tuple[Floats, Indices]:
    label = label_points(points, tolerance)
    return points[first_of_each(label)], label


def _turned(records: Records, north: Floats, reading: Reading) -> tuple[Complexes, Floats]:
    """The data and their weights about each field's own north."""
    data, variance = records.data.copy(), records.variance.copy()
    if {"Q", "U"} <= set(records.stokes):
        q, u = records.stokes.index("Q"), records.stokes.index("U")
        turned = np.abs(np.sin(2 * north)) > 1e-6
        data[..., q], data[..., u] = turn_polarization(records.data[..., q], records.data[..., u], north[:, None])
        share, both = np.sin(2 * north[turned, None]) ** 2, records.variance[turned]
        share = np.clip(share, 1e-12, 1 - 1e-12)  # An infinite variance spoils both.
        variance[turned, :, q] = (1 - share) * both[..., q] + share * both[..., u]
        variance[turned, :, u] = (1 - share) * both[..., u] + share * both[..., q]
    elif alone := {"Q", "U"} & set(records.stokes):
        # One of them alone cannot be turned, except through a right angle, which negates it.
        name = alone.pop()
        column, mixed = records.stokes.index(name), np.abs(np.sin(2 * north)) > 0.02
        data[..., column] *= np.sign(np.cos(2 * north))[:, None]
        variance[mixed, :, column] = np.inf
        if mixed.any():
            reading.leave("Stokes parameter", [f"{name} in {mixed.sum():,} records whose north is not their field's"])
    return data, 1 / variance
