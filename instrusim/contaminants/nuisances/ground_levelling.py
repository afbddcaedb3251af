"""Making tracked fields alike, although each has its own flags and weights, so that their common ground cancels.

A *sample* s is one antenna pair in one channel at one pointing and hour angle. A *row* is a set of samples that see the
same sky: those of redundant pairs, and on a platform those at all hour angles. Within a row, field f holds

    d_fs = a_f + g_s + noise of weight w_fs,

with a_f its sky and g_s the ground. Least squares with every g_s free gives L a = b, where

    L_ff' = δ_ff' Σ_s w_fs − Σ_s w_fs w_f's / W_s,    b_f = Σ_s w_fs (d_fs − m_s),

W_s = Σ_f w_fs, and m_s is the weighted mean of sample s over the fields. So a = L⁺b has no ground at all, uses every
sample that two fields have, and is the sky less its mean over the fields, which the nuisance gives up in any case.

Its noise covariance is L⁺. All F fields are given its mean eigenvalue, tr L⁺ / (F − 1). Band powers sum over the
fields, so that subtracts the noise exactly. Their variance is understated by at most (F − 1) tr (L⁺)² / (tr L⁺)², which
is of second order in the differences between fields. A row that one field lacks is lost to all. Fields are therefore
split into smaller sets when that keeps more weight, or when their noise is too unequal.
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from instrusim.base.errors import warn
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.contaminants.nuisances.ground_signals import label_poses
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import (
    batches,
    first_of_each,
    label_close,
    label_points,
    label_rows,
    later_half,
    mean_of_each,
)
from instrusim.response.response import Response
from instrusim.response.samples import SAME_HOUR_ANGLE, Samples
from instrusim.response.visibilities import FieldGroup

# In radians: pointings that are this close are the same.
_SAME_PLACE = 2e-5
# Samples at other hour angles in each field are compared in steps of their spacing, or of one minute if that is longer.
_SHORTEST_STEP = np.radians(0.25)
# Ground is taken as smooth over this angle, which is one step of a simulated track.
_HARMLESS_OFFSET = np.radians(1.5)
# Fields share a response if their baselines agree to this share of the uv-beam's FWHM. Precession turns them a little.
_SAME_BASELINE = 0.05
# The most by which the variance of band powers may be understated. That is 5% in their errors.
_MOST_EXCESS = 1.1
# An eigenvalue of L below this share of the row's weight is rounding.
_SINGULAR = 1e-10
_VALUES_AT_ONCE = 2_000_000


@frozen(eq=False)
class _Field:
    """One field, with the number of the sample in each of its rows. Rows that differ in `apart` are never merged."""

    group: FieldGroup
    sample: Indices
    apart: Indices | None


@frozen(eq=False)
class _Levelled:
    """`kept` is the weight in all the differences between fields, and `excess` the factor at the head of the module."""

    group: FieldGroup
    kept: float
    excess: float


def levelled(fields: list[FieldGroup], *, halves: bool) -> Iterator[FieldGroup]:
    """Groups of fields that share their ground and their weights, from single fields whose rows are samples.

    A field that can be compared with no other comes back as it was. With `halves`, each pair of antennas keeps rows of
    its own for its earlier and its later samples.
    """
    for track in _tracks(_numbered(fields, halves)):
        _warn_of_offsets(track)
        if all(_is_same(track[0], each) for each in track[1:]):
            found = [_joined(track)] if len(track) > 1 else []
        else:
            by_weight = sorted(track, key=lambda field: field.group.weight.sum())
            found = [each.group for each in _best_sets(by_weight)]
        yield from found
        used = {number for group in found for number in group.fields}
        yield from (field.group for field in track if field.group.fields[0] not in used)


def _samples_of(group: FieldGroup) -> Samples:
    assert group.response.samples is not None
    return group.response.samples


def _numbered(groups: list[FieldGroup], halves: bool) -> list[_Field]:
    """The fields, with numbers for their samples that they all share."""
    samples = [_samples_of(group) for group in groups]
    ends = np.cumsum([len(each) for each in samples])[:-1]
    pose = label_poses(samples)
    pointing = np.concatenate([group.response.pointings[group.response.pointing] for group in groups])
    sample = label_rows(pose, label_points(pointing, _SAME_PLACE), _steps(samples))
    if not halves:
        return [_Field(group, own, None) for group, own in zip(groups, np.split(sample, ends), strict=True)]
    is_later = np.concatenate([_is_later(group) for group in groups])
    sample = label_rows(sample, is_later)
    apart = label_rows(pose, is_later)
    return list(map(_Field, groups, np.split(sample, ends), np.split(apart, ends)))


def _is_later(group: FieldGroup) -> Mask:
    """Whether each row is in the later half of those in which its pair sees the same sky."""
    samples = _samples_of(group)
    return later_half(label_rows(samples.pair, group.response.pointing, group.response.kernel), samples.time)


def _steps(fields: list[Samples]) -> Indices:
    """The place along the track of every row of every field."""
    hour_angle = np.concatenate([samples.hour_angle for samples in fields])
    exact = label_close(hour_angle, SAME_HOUR_ANGLE)
    fullest = max((np.unique(samples.hour_angle) for samples in fields), key=len)
    spacings = np.diff(fullest)[np.diff(fullest) > SAME_HOUR_ANGLE]
    if len(spacings) and exact.max() < 1.5 * (len(spacings) + 1):
        return exact
    step = max(float(np.median(spacings)), _SHORTEST_STEP) if len(spacings) else _SHORTEST_STEP
    return np.round((hour_angle - fullest[0]) / step).astype(int)


def _tracks(fields: list[_Field]) -> list[list[_Field]]:
    tracks: list[list[_Field]] = []
    for field in fields:
        track = next((track for track in tracks if _on_one_track(track[0], field)), None)
        if track is None:
            tracks.append([field])
        else:
            track.append(field)
    return tracks


def _on_one_track(first: _Field, second: _Field) -> bool:
    """Whether most samples of the shorter field are also in the other, with the same response to the sky."""
    ours, theirs = first.group.response, second.group.response
    if (first.group.stokes, ours.kernels.dishes) != (second.group.stokes, theirs.kernels.dishes):
        return False
    common, here, there = np.intersect1d(first.sample, second.sample, return_indices=True)
    if 2 * len(common) < min(len(np.unique(field.sample)) for field in (first, second)):
        return False
    width = ours.kernels.dish.uv_fwhm(float(ours.frequency.min()))
    return bool(length(ours.uv[here] - theirs.uv[there]).max() < _SAME_BASELINE * width)


def _warn_of_offsets(track: list[_Field]) -> None:
    """Warn if samples are compared although they are far apart on the ground."""
    sample = label_rows(np.concatenate([field.sample for field in track]))
    hour_angle = np.concatenate([_samples_of(field.group).hour_angle for field in track])
    earliest = np.full(sample.max() + 1, np.inf)
    np.minimum.at(earliest, sample, hour_angle)
    offset = (hour_angle - earliest[sample]).max()
    if len(track) > 1 and offset > _HARMLESS_OFFSET:
        warn(
            f"The ground nuisance compares samples that are up to {np.degrees(offset):.2g}° apart in hour angle. "
            "Ground that changes over that angle is left in. Observe the fields at the same hour angles."
        )


def _is_same(first: _Field, second: _Field) -> bool:
    return np.array_equal(first.sample, second.sample) and np.allclose(
        first.group.weight, second.group.weight, rtol=1e-9, atol=0
    )


def _joined(fields: list[_Field]) -> FieldGroup:
    """Fields with the same flags and weights have the same ground as they are."""
    first = fields[0].group
    data = np.concatenate([np.asarray(field.group.data) for field in fields])
    return _as_group(fields, first.response, first.weight, data)


def _as_group(fields: list[_Field], response: Response, weight: Floats, data: Complexes) -> FieldGroup:
    numbers = tuple(field.group.fields[0] for field in fields)
    frames = tuple(field.group.frames[0] for field in fields)
    return FieldGroup(response, fields[0].group.stokes, weight, numbers, data, frames)


def _merged_response(field: _Field, row: Indices, kept: Indices) -> Response:
    """That of the rows that are `kept`, from a field that has them all. `row` is that of each of the field's own."""
    samples = _samples_of(field.group)
    example = first_of_each(row)[kept]
    if field.apart is None:
        weight = field.group.weight.sum(axis=1)
        fraction = weight / np.bincount(row, weight)[row]
        matrix = sparse.csr_array((fraction, (row, np.arange(len(row)))), dtype=complex)
        merged = evolve(samples, matrix=matrix).of_rows(kept)
    else:
        time = mean_of_each(row, samples.time)[kept]
        hour_angle = mean_of_each(row, samples.hour_angle)[kept]
        merged = evolve(samples.of_rows(example), time=time, hour_angle=hour_angle)
    return field.group.response[example].with_samples(merged, essential=True)


def _best_sets(fields: list[_Field]) -> list[_Levelled]:
    """All the fields as one set, or the best sets of each half."""
    if len(fields) < 2:
        return []
    whole = _level(sorted(fields, key=lambda field: field.group.fields))
    # Three fields are split into the two with the most weight, and one that is lost.
    halves = [*_best_sets(fields[: len(fields) // 2]), *_best_sets(fields[len(fields) // 2 :])]
    if whole is None or whole.excess > _MOST_EXCESS or whole.kept < sum(each.kept for each in halves):
        return halves
    return [whole]


def _level(fields: list[_Field]) -> _Levelled | None:
    """The equations at the head of this module. None if no row is in all the fields."""
    sample = label_rows(np.concatenate([field.sample for field in fields]))
    place = np.repeat(np.arange(len(fields)), [len(field.sample) for field in fields])
    row = _rows_of_one_sky(fields, sample)
    weight = np.concatenate([field.group.weight for field in fields])
    data = np.concatenate([np.asarray(field.group.data)[0] for field in fields])
    solved = [_solve(row, place, sample, *column) for column in zip(weight.T, data.T, strict=True)]
    sky, new_weight, excess = (np.stack(each, axis=-1) for each in zip(*solved, strict=True))

    kept = np.flatnonzero(new_weight.any(axis=1))
    if not len(kept):
        return None
    response = _merged_response(fields[0], row[place == 0], kept)
    group = _as_group(fields, response, new_weight[kept], sky[:, kept])
    return _Levelled(group, (len(fields) - 1) * new_weight.sum(), float(np.average(excess, weights=new_weight)))


def _rows_of_one_sky(fields: list[_Field], sample: Indices) -> Indices:
    """Samples belong to one row if they have the same pointing and kernel in any field."""
    from scipy.sparse.csgraph import connected_components

    responses = [field.group.response for field in fields]
    own_row = label_rows(
        np.repeat(np.arange(len(fields)), [len(response) for response in responses]),
        np.concatenate([response.pointing for response in responses]),
        np.concatenate([response.kernel for response in responses]),
    )
    if apart := [field.apart for field in fields if field.apart is not None]:
        own_row = label_rows(own_row, np.concatenate(apart))
    samples = int(sample.max()) + 1
    nodes = samples + int(own_row.max()) + 1
    links = sparse.csr_array((np.ones(len(sample)), (sample, samples + own_row)), (nodes, nodes))
    return connected_components(links, directed=False)[1][sample].astype(np.intp)


def _solve(
    row: Indices, place: Indices, sample: Indices, weight: Floats, data: Complexes
) -> tuple[Complexes, Floats, Floats]:
    """For one Stokes product: the sky a, (fields, rows), and each row's weight and excess, (rows,)."""
    rows, count = int(row.max()) + 1, int(place.max()) + 1
    entry = row * count + place

    def summed(label: Indices, values: Complexes, size: int = 0) -> Complexes:
        return np.bincount(label, values.real, size) + 1j * np.bincount(label, values.imag, size)

    in_sample = np.maximum(np.bincount(sample, weight), 1e-300)
    common = summed(sample, weight * data) / in_sample
    b = summed(entry, weight * (data - common[sample]), rows * count).reshape(rows, count)
    in_field = np.bincount(entry, weight, rows * count).reshape(rows, count)
    in_row = np.maximum(in_field.sum(axis=1), 1e-300)
    shares = sparse.csr_array((weight / np.sqrt(in_sample[sample]), (entry, sample)), (rows * count, len(in_sample)))

    sky, row_weight, excess = np.zeros((rows, count), complex), np.zeros(rows), np.ones(rows)
    for part in batches(rows, _VALUES_AT_ONCE / count**2):
        own = shares[part.start * count : part.stop * count]
        overlap = (own @ own.T).tocoo()
        matrix = in_field[part, :, None] * np.eye(count)
        matrix[overlap.row // count, overlap.row % count, overlap.col % count] -= overlap.data
        values, vectors = np.linalg.eigh(matrix)
        # The first eigenvalue, zero, is that of the fields' mean. A second one means that a field has no partner.
        whole = values[:, 1] > _SINGULAR * in_row[part]
        variances, vectors = 1 / values[whole, 1:], vectors[whole, :, 1:]
        chosen = np.arange(part.start, part.stop)[whole]
        sky[chosen] = np.einsum("rfk,rk->rf", vectors, variances * np.einsum("rfk,rf->rk", vectors, b[chosen]))
        row_weight[chosen] = 1 / variances.mean(axis=1)
        excess[chosen] = (variances**2).mean(axis=1) * row_weight[chosen] ** 2
    return sky.T, row_weight, excess
