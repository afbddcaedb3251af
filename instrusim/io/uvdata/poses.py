"""The distinct kernels of a file's records. A pose is all that a kernel depends on, apart from its channel."""

from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats, FloatsOrComplexes, Indices
from instrusim.io.uvdata.averaging import Cells
from instrusim.io.uvdata.placing import SAME_PLACE
from instrusim.io.uvdata.records import Records
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import (
    expand_ranges,
    first_of_each,
    label_close,
    label_points,
    label_rows,
    mean_of_each,
)
from instrusim.response import top_hat
from instrusim.response.kernels import Beams, Kernels
from instrusim.response.samples import Apart

# Values this close differ by a file's rounding alone: a share of the longest baseline, and radians or factors.
_SAME_BASELINE, _SAME_TURN = 1e-6, 1e-5
# The steps between close values may add up to this many times their tolerance.
_LONGEST_CHAIN = 30
# A file with more poses, or more kernels, than this is averaged.
_MANY_POSES, _MANY_KERNELS = 20_000, 50_000


class Poses:
    """`used` indexes the records, and `place` numbers each of those by its field and pointing.

    Attributes
    ----------
    pose
        The pose of each used record.
    groups
        For each window, the group of each of its channels. A group's channels are averaged.
    first_group
        Where each window's groups begin, if those of all the windows are numbered in turn.
    loss
        The largest fraction of the power that averaging loses.
    """

    def __init__(self, records: Records, used: Indices, place: Indices) -> None:
        self._records, self._used = records, used
        self._centres = np.array([each.mean() for each in records.channels])
        uvw, beam = records.uvw[used], records.beam[used]
        sweeps, sweep = merged(records.placing.sweeps[used], SAME_PLACE)
        turns, alike = self._turns(beam)
        baselines, baseline = merged(uvw, _SAME_BASELINE * np.abs(uvw).max())
        distinct_turns, turn = merged(turns, _SAME_TURN)
        self.pose, self.loss = label_rows(baseline, sweep, beam, turn[alike]), 0.0
        self.groups: list[Indices] = [np.arange(len(self._centres[window.channels])) for window in records.windows]

        is_large = self.pose.max() >= _MANY_POSES or self._kernel_count(self.pose, self.groups) > _MANY_KERNELS
        if is_large and records.most_loss:
            self._average(uvw, turns, alike, label_rows(sweep, beam), place)
        first = first_of_each(self.pose)
        self._sweep, self._beam = sweeps[sweep[first]], beam[first]
        if self.loss:
            self._uvw = np.column_stack([mean_of_each(self.pose, column) for column in uvw.T])
            turns = np.column_stack([mean_of_each(self.pose, column[alike]) for column in turns.T])
        else:
            self._uvw, turns = baselines[baseline[first]], distinct_turns[turn[alike[first]]]
        self._angle = np.arctan2(turns[:, 1], turns[:, 0])
        self._factors = np.ascontiguousarray(turns[:, 2:]).view(complex).reshape(len(first), self.columns, -1)
        self.first_group = np.cumsum([0, *(groups.max() + 1 for groups in self.groups)])

        # For each window's poses and groups: the sums of weight × frequency × (u, v, w), and of weight.
        self._of_record = np.full(len(records.used), -1)
        self._of_record[used] = self.pose
        self._seen = [self._seen_in(window, self._of_record) for window in range(len(self.groups))] if self.loss else []
        self._sums = [
            np.zeros((len(seen), own.max() + 1, 4)) for seen, own in zip(self._seen, self.groups, strict=False)
        ]
        self._channel_weight = np.zeros(len(self._centres))

    @property
    def columns(self) -> int:
        """How many kernels each channel has: one for each mixed product, or one that T, Q and U share."""
        return 1 if self._records.factors is None else self._records.factors.shape[1]

    def weigh(self, window: int, records: Indices, weight: Floats) -> None:
        """Take in the weights of some used records, (records, channels), which place the mean of what is averaged."""
        if not self.loss:
            return
        channels = self._records.windows[window].channels
        self._channel_weight[channels] += weight.sum(axis=0)
        moment = grouped(weight * self._centres[channels], self.groups[window])
        values = np.dstack([moment[..., None] * self._records.uvw[records, None], grouped(weight, self.groups[window])])
        add_rows(self._sums[window], np.searchsorted(self._seen[window], self._of_record[records]), values)

    def kernels(self, pose: Indices, product: Indices) -> Kernels:
        """One for each of these poses and products, which are numbered through the groups of all the windows."""
        records, (channels, widths) = self._records, self._channels()
        channel, column = np.divmod(product, self.columns)
        # A channel is the mean of the beams at its frequencies.
        sizes = np.array([len(each) for each in channels])
        member, owner = expand_ranges((np.cumsum(sizes) - sizes)[channel], sizes[channel])
        frequency, pose = np.concatenate(channels)[member], pose[owner]
        uvw = self._uvw[pose] * frequency[:, None] / SPEED_OF_LIGHT
        if self.loss:
            centre = np.array([each.mean() for each in channels])[channel[owner]]
            uvw = self._mean_baselines(pose, channel[owner]) * (frequency / centre)[:, None]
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
        if widths is None:
            return kernels
        return top_hat.averaged(top_hat.across_channels(kernels, widths[channel][owner]))

    def _turns(self, beam: Indices) -> tuple[Floats, Indices]:
        """The distinct ways in which beams and feeds are turned, and each used record's index into them.

        Each is the cosine and sine of the beam's angle, and then the real and imaginary parts of any factors.
        """
        records, used = self._records, self._used
        angle = np.where(np.array([each.is_round for each in records.beams])[beam], 0, records.placing.beam_angle[used])
        attitude = np.zeros(len(used), int) if records.factors is None else records.attitude[used]
        alike = label_rows(attitude, label_close(angle, 0))
        first = first_of_each(alike)
        factors = np.zeros((len(first), 0), complex) if records.factors is None else records.factors[attitude[first]]
        angle = angle[first]
        return np.column_stack([np.cos(angle), np.sin(angle), factors.reshape(len(first), -1).view(float)]), alike

    def _average(self, uvw: Floats, turns: Floats, alike: Indices, others: Indices, place: Indices) -> None:
        """Take the finest cells that leave few enough kernels, or else the coarsest that are allowed."""
        records, longest = self._records, float(length(uvw[:, :2]).max())
        for level, cells in enumerate(Cells.levels(records.beams, self._centres, records.most_loss)):
            pose = label_rows(cells.of_baselines(uvw), cells.of_turns(turns)[alike], others)
            # Only the finest cells are so small that all pointings can share their mean.
            pose = label_rows(place, pose) if level else pose
            groups = [cells.of_channels(self._centres[window.channels], longest) for window in records.windows]
            # The ground is removed channel by channel, which a mean with other flags in each field would spoil.
            groups = self.groups if Apart.HOUR_ANGLES in records.apart else groups
            pose = pose if pose.max() < self.pose.max() else self.pose
            if self._kernel_count(pose, groups) < self._kernel_count(self.pose, self.groups):
                self.pose, self.groups, self.loss = pose, groups, cells.loss
            if self._kernel_count(self.pose, self.groups) <= _MANY_KERNELS:
                return

    def _kernel_count(self, pose: Indices, groups: list[Indices]) -> int:
        of_record = np.full(len(self._records.used), -1)
        of_record[self._used] = pose
        return sum(len(self._seen_in(window, of_record)) * int(own.max() + 1) for window, own in enumerate(groups))

    def _seen_in(self, window: int, of_record: Indices) -> Indices:
        """The poses that a window has, in rising order."""
        poses = of_record[self._records.windows[window].records]
        return np.flatnonzero(np.bincount(poses[poses >= 0]))

    def _channels(self) -> tuple[list[Floats], Floats | None]:
        """For each group, the frequencies whose mean it is; and the width about each, if they are top-hats. In Hz."""
        records, channels, widths = self._records, [], []
        own_widths = np.zeros(len(self._centres)) if records.widths is None else records.widths
        for window, groups in zip(records.windows, self.groups, strict=True):
            for group in range(groups.max() + 1):
                members = window.channels.start + np.flatnonzero(groups == group)
                centres, weight = self._centres[members], self._channel_weight[members]
                mean = np.average(centres, weights=weight if weight.any() else None)
                channels.append(records.channels[members[0]] if len(members) == 1 else np.array([mean]))
                widths.append(np.ptp(centres) + own_widths[members].mean())
        return channels, None if records.widths is None else np.array(widths)

    def _mean_baselines(self, pose: Indices, group: Indices) -> Floats:
        """The weighted mean uvw of each of these poses and groups, in wavelengths."""
        uvw = np.empty((len(pose), 3))
        for seen, sums, first in zip(self._seen, self._sums, self.first_group, strict=False):
            own = (group >= first) & (group < first + sums.shape[1])
            found = sums[np.searchsorted(seen, pose[own]), group[own] - first]
            uvw[own] = found[:, :3] / found[:, 3:] / SPEED_OF_LIGHT
        return uvw


def merged(points: Floats, tolerance: float) -> tuple[Floats, Indices]:
    """The distinct points, and each one's index into them."""
    label = label_points(points, tolerance)
    # Along a dense track each point is close to the next, and yet they are not all one.
    start = first_of_each(label)[label]
    for column in points.T:
        strayed = np.trunc((column - column[start]) / (_LONGEST_CHAIN * tolerance or 1))
        if strayed.any():
            label = label_rows(label, strayed.astype(np.int64))
    return points[first_of_each(label)], label


def grouped(values: FloatsOrComplexes, groups: Indices) -> FloatsOrComplexes:
    """The sums over each group of channels, which are the second axis."""
    if groups.max() + 1 == len(groups) and (np.diff(groups) > 0).all():
        return values
    order = np.argsort(groups, kind="stable")
    return np.add.reduceat(values[:, order], np.flatnonzero(np.diff(groups[order], prepend=-1)), axis=1)


def add_rows(sums: Any, rows: Indices, values: FloatsOrComplexes) -> None:
    """Add each of `values` to its row of `sums`. Rows may repeat."""
    distinct, place = np.unique(rows, return_inverse=True)
    gather = sparse.csr_array((np.ones(len(rows)), (place, np.arange(len(rows)))), (len(distinct), len(rows)))
    sums[distinct] += (gather @ values.reshape(len(rows), -1)).reshape(len(distinct), *values.shape[1:])
