"""From records to fields with a response. Records that measure the same thing are averaged as they are read."""

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from instrusim.base.physics import MIXED, SPEED_OF_LIGHT
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.hardware.dish import Dish
from instrusim.io.uvdata.placing import SAME_PLACE, Placing, members_of
from instrusim.numerics.grouping import (
    expand_ranges,
    first_of_each,
    label_close,
    label_points,
    label_rows,
    later_half,
    mean_of_each,
)
from instrusim.response import top_hat
from instrusim.response.kernels import Beams, Kernels
from instrusim.response.response import Response
from instrusim.response.visibilities import FieldGroup, Visibilities
from instrusim.running.memory import require_memory

# Values this close differ by a file's rounding alone: a share of the longest baseline, and radians or factors.
_SAME_BASELINE, _SAME_TURN = 1e-6, 1e-5
# The steps between close values may add up to this many times their tolerance.
_LONGEST_CHAIN = 30
# Tracks with more poses than this are averaged in cells: a share of the smallest dish, and radians or factors.
# That moves no record by more than about 1% of the width of its uv-beam.
_MANY_POSES, _BASELINE_CELL, _TURN_CELL = 20_000, 0.005, 0.01
_SAME_HOUR_ANGLE = 1e-6
_BYTES_PER_VALUE = 300.0

ROW_LABELS = "row_labels"


@frozen(kw_only=True, eq=False)
class Records:
    """What each record, which is one baseline at one time, measures.

    Attributes
    ----------
    used
        Whether it is a cross-correlation that is to be used.
    uvw
        In metres, about its field's north, (records, 3).
    beams, beam
        The distinct beams, and each record's index into them.
    pairs
        The two antennas, as rows of the file's table, (records, 2).
    hour_angles
        In radians. If they are given, they and the pairs are kept apart, and the response says which each row has.
    times
        In seconds. If they are given, the pairs are kept apart, and so are the earlier and the later records of a row.
        The provenance then has ROW_LABELS: for each field, the mean time and the two antennas of each row.
    stokes, factors
        The names of the data's columns. Or, for mixed products, their factors on T, Q and U, (records, columns, 3).
    channels, widths
        For each channel, the frequencies in Hz whose mean it is. If those are top-hats, the width of each in Hz.
    exact
        Whether records that differ at all must be kept apart, however many they are.
    """

    used: Mask
    uvw: Floats
    placing: Placing
    beams: tuple[Dish, ...]
    beam: Indices
    pairs: Indices
    hour_angles: Floats | None
    stokes: tuple[str, ...]
    factors: Complexes | None
    channels: list[Floats]
    widths: Floats | None
    exact: bool
    times: Floats | None = None


class FieldSums:
    """The weighted sums of a file's data. A row is a pointing of a field with a pose, which is all else of a record."""

    def __init__(self, records: Records) -> None:
        self._records, placing, used = records, records.placing, np.flatnonzero(records.used)
        self._pointings, pointing = _merged(placing.offsets[used], SAME_PLACE)
        pose = self._find_poses(used)
        row = label_rows(placing.field[used], pointing, pose)
        if records.hour_angles is not None:
            row = label_rows(row, *records.pairs[used].T, label_close(records.hour_angles[used], _SAME_HOUR_ANGLE))
        if records.times is not None:
            row = label_rows(row, *records.pairs[used].T)
            row = label_rows(row, later_half(row, records.times[used]))
            self._time = mean_of_each(row, records.times[used])
        first = first_of_each(row)
        self._example = used[first]
        self._field, self._pointing, self._pose = placing.field[used][first], pointing[first], pose[first]
        self._row = np.full(len(records.used), -1)
        self._row[used] = row

        columns = len(records.stokes) if records.factors is None else records.factors.shape[1]
        shape = (len(first), len(records.channels), columns)
        require_memory(
            _BYTES_PER_VALUE * np.prod(shape, dtype=float),
            f"{len(first):,} distinct pointings and baselines in {shape[1]:,} channels",
            "Average the channels, or split the file.",
        )
        self._total, self._weight = np.zeros(shape, complex), np.zeros(shape)

    def add(self, records: slice, data: Complexes, weight: Floats) -> None:
        """Take in these records' data and their 1/σ², each (records, channels, columns)."""
        used = np.flatnonzero(self._row[records] >= 0)
        rows, place = np.unique(self._row[records][used], return_inverse=True)
        gather = sparse.csr_array((np.ones(len(used)), (place, used)), (len(rows), len(data)))
        for sums, values in ((self._total, data * weight), (self._weight, weight)):
            sums[rows] += (gather @ values.reshape(len(data), -1)).reshape(len(rows), *data.shape[1:])

    def visibilities(self) -> Visibilities:
        records, placing = self._records, self._records.placing
        # Each mixed product has a kernel of its own, while T, Q and U share theirs.
        shape = (len(self._field), -1, len(records.stokes))
        weight = self._weight.reshape(shape)
        mean = self._total.reshape(shape) / np.where(weight > 0, weight, 1)
        row, product = np.nonzero(weight.any(axis=-1))
        if not len(row):
            return Visibilities.collect([])
        kernel = label_rows(self._pose[row], product)
        example = first_of_each(kernel)
        kernels = self._kernels(self._pose[row[example]], product[example])
        stokes = records.stokes
        if stokes == MIXED and not kernels.terms.stokes[:, 1:].any():
            kernels, stokes = kernels.of_stokes(0), ("T",)

        groups, labels, pointing = [], {}, self._pointing[row]
        for number, chosen in members_of(self._field[row]).items():
            frame, values = placing.frames[number], (row[chosen], product[chosen])
            latitude = frame.latitude if placing.curved else None
            if placing.drifting:
                # Stretches differ in declination by precession alone. With one latitude they share a covariance.
                latitude = placing.frames[0].latitude
            response = Response(self._pointings, kernels, pointing, kernel, latitude)[chosen]
            if records.hour_angles is not None:
                record, columns = self._example[row[chosen]], product[chosen] % self._factors.shape[1]
                response = response._with_ground(records.pairs[record], records.hour_angles[record], columns)
            groups.append(FieldGroup(response, stokes, weight[values], (number,), mean[values][None], (frame,)))
            if records.times is not None:
                labels[number] = self._time[row[chosen]], records.pairs[self._example[row[chosen]]]
        return evolve(Visibilities.collect(groups), provenance={ROW_LABELS: labels} if labels else {})

    def _find_poses(self, used: Indices) -> Indices:
        """Number the used records by their kernels, and keep what those need for each number."""
        records, placing = self._records, self._records.placing
        beam, uvw = records.beam[used], records.uvw[used]
        angle = np.where(np.array([each.is_round for each in records.beams])[beam], 0, placing.beam_angle[used])
        factors = np.zeros((len(used), 1, 0), complex) if records.factors is None else records.factors[used]
        turns = np.column_stack([np.cos(angle), np.sin(angle), factors.reshape(len(used), -1).view(float)])
        sweeps, sweep = _merged(placing.sweeps[used], SAME_PLACE)

        baselines, baseline = _merged(uvw, _SAME_BASELINE * np.abs(uvw).max())
        distinct_turns, turn = _merged(turns, _SAME_TURN)
        if max(len(baselines), len(distinct_turns)) > _MANY_POSES and not records.exact:
            smallest = min(float(each.diameter.si.value) for each in records.beams)
            baselines, baseline = _in_cells(uvw, _BASELINE_CELL * smallest)
            distinct_turns, turn = _in_cells(turns, _TURN_CELL)
        pose = label_rows(baseline, sweep, beam, turn)

        first = first_of_each(pose)
        self._uvw, self._sweep, self._beam = baselines[baseline[first]], sweeps[sweep[first]], beam[first]
        turns = distinct_turns[turn[first]]
        self._angle = np.arctan2(turns[:, 1], turns[:, 0])
        self._factors = np.ascontiguousarray(turns[:, 2:]).view(complex).reshape(len(first), *factors.shape[1:])
        return pose

    def _kernels(self, pose: Indices, product: Indices) -> Kernels:
        """One for each of these poses and products. A channel is the mean of the beams at its frequencies."""
        records = self._records
        channel, column = np.divmod(product, self._factors.shape[1])
        sizes = np.array([len(each) for each in records.channels])
        member, owner = expand_ranges((np.cumsum(sizes) - sizes)[channel], sizes[channel])
        frequency, pose = np.concatenate(records.channels)[member], pose[owner]
        uvw = self._uvw[pose] * frequency[:, None] / SPEED_OF_LIGHT
        beams = Beams(
            uv=uvw[:, :2],
            frequency=frequency,
            offset=np.zeros((len(uvw), 2)),
            sweep=self._sweep[pose],
            stopped=np.full(len(uvw), records.placing.stopped),
            dish=self._beam[pose],
            angle=self._angle[pose],
            w=uvw[:, 2],
            stokes=self._factors[pose, column[owner]],
        )
        share, start = 1 / sizes[channel][owner], np.concatenate([[0], np.cumsum(sizes[channel])])
        kernels = Kernels(records.beams, beams, share.astype(complex), start)
        if records.widths is None:
            return kernels
        return top_hat.averaged(top_hat.across_channels(kernels, records.widths[channel][owner]))


def _merged(points: Floats, tolerance: float) -> tuple[Floats, Indices]:
    """The distinct points, and each one's index into them."""
    label = label_points(points, tolerance)
    # Along a dense track each point is close to the next, and yet they are not all one.
    strayed = np.trunc((points - points[first_of_each(label)][label]) / (_LONGEST_CHAIN * tolerance or 1))
    if strayed.any():
        label = label_rows(label, *strayed.astype(np.int64).T)
    return points[first_of_each(label)], label


def _in_cells(points: Floats, size: float) -> tuple[Floats, Indices]:
    """The mean of the points in each cell, and each one's cell."""
    cell = label_rows(*np.round(points / size).astype(np.int64).T)
    return np.column_stack([np.bincount(cell, column) for column in points.T]) / np.bincount(cell)[:, None], cell
