"""From records to fields with a response. Records that measure the same thing are averaged as they are read."""

import numpy as np
from attrs import evolve

from instrusim.base.physics import MIXED
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.io.uvdata.placing import SAME_PLACE, members_of
from instrusim.io.uvdata.poses import Poses, add_rows, grouped, merged
from instrusim.io.uvdata.records import Records
from instrusim.numerics.grouping import first_of_each, label_close, label_rows, later_half, mean_of_each
from instrusim.response.response import Response
from instrusim.response.samples import Apart
from instrusim.response.visibilities import FieldGroup, Visibilities
from instrusim.running.memory import require_memory

_SAME_HOUR_ANGLE = 1e-6
_BYTES_PER_VALUE = 300.0


class FieldSums:
    """The weighted sums of a file's data. A row is a pointing of a field with a pose, which is all else of a record."""

    def __init__(self, records: Records) -> None:
        self._records, placing, used = records, records.placing, np.flatnonzero(records.used)
        self._pointings, pointing = merged(placing.offsets[used], SAME_PLACE)
        place = label_rows(placing.field[used], pointing)
        self.poses = Poses(records, used, place)
        row = label_rows(place, self.poses.pose)
        if records.apart:
            row = label_rows(row, *records.pairs[used].T)
        if Apart.HOUR_ANGLES in records.apart:
            row = label_rows(row, label_close(records.hour_angles[used], _SAME_HOUR_ANGLE))
        if Apart.HALVES in records.apart:
            row = label_rows(row, later_half(row, records.times[used]))
        self._time = mean_of_each(row, records.times[used])
        self._hour_angle = mean_of_each(row, records.hour_angles[used])
        first = first_of_each(row)
        self._example = used[first]
        self._field, self._pointing, self._pose = placing.field[used][first], pointing[first], self.poses.pose[first]
        self._row = np.full(len(records.used), -1)
        self._row[used] = row

        # A window has sums only for the rows that it observed.
        self._rows = [np.unique(self._row[window.records[records.used[window.records]]]) for window in records.windows]
        columns = len(records.stokes) * self.poses.columns
        shapes = [(len(rows), own.max() + 1, columns) for rows, own in zip(self._rows, self.poses.groups, strict=True)]
        require_memory(
            _BYTES_PER_VALUE * np.prod(shapes, axis=1, dtype=float).sum(),
            f"{len(first):,} distinct pointings and baselines in {self.poses.first_group[-1]:,} channels",
            "Average the channels, or split the file.",
        )
        self._totals = [np.zeros(shape, complex) for shape in shapes]
        self._weights = [np.zeros(shape) for shape in shapes]

    def add(self, window: int, records: Indices, data: Complexes, weight: Floats) -> None:
        """Take in the data and the 1/σ² of some of a window's records, each (records, channels, columns)."""
        used = self._row[records] >= 0
        if not used.any():
            return
        records, data, weight = records[used], data[used], weight[used]
        rows, groups = np.searchsorted(self._rows[window], self._row[records]), self.poses.groups[window]
        add_rows(self._totals[window], rows, grouped(data * weight, groups))
        add_rows(self._weights[window], rows, grouped(weight, groups))
        self.poses.weigh(window, records, weight.sum(axis=-1))

    def visibilities(self) -> Visibilities:
        """The weighted means with their response. This uses up the sums."""
        records, placing = self._records, self._records.placing
        row, product, mean, weight = self._means()
        if not len(row):
            return Visibilities.collect([])
        kernel = label_rows(self._pose[row], product)
        example = first_of_each(kernel)
        kernels = self.poses.kernels(self._pose[row[example]], product[example])
        stokes = records.stokes
        if stokes == MIXED and not kernels.terms.stokes[:, 1:].any():
            kernels, stokes = kernels.of_stokes(0), ("T",)

        groups, pointing = [], self._pointing[row]
        for number, chosen in members_of(self._field[row]).items():
            frame = placing.frames[number]
            latitude = frame.latitude if placing.curved else None
            if placing.drifting:
                # Stretches differ in declination by precession alone. With one latitude they share a covariance.
                latitude = placing.frames[0].latitude
            response = Response(self._pointings, kernels, pointing, kernel, latitude)[chosen]
            if records.apart:
                response = self._with_samples(response, row[chosen], product[chosen])
            groups.append(FieldGroup(response, stokes, weight[chosen], (number,), mean[chosen][None], (frame,)))
        # Fields that are joined would share the times of the first.
        return Visibilities(tuple(groups)) if records.apart else Visibilities.collect(groups)

    def _with_samples(self, response: Response, row: Indices, product: Indices) -> Response:
        """For data that each hold the records of one pair of antennas."""
        records = self._records
        samples = records.samples(self._example[row], response.channel, product % self.poses.columns)
        samples = evolve(samples, time=self._time[row], hour_angle=self._hour_angle[row])
        return response.with_samples(samples, essential=Apart.HOUR_ANGLES in records.apart)

    def _means(self) -> tuple[Indices, Indices, Complexes, Floats]:
        """For each datum that has any weight: its row, its product, and its mean and weight, (data, stokes).

        Products are numbered through all the groups of channels. Each mixed product has a kernel of its own, while T,
        Q and U share theirs.
        """
        stokes, columns = len(self._records.stokes), self.poses.columns
        kept = [weight.reshape(len(weight), weight.shape[1] * columns, stokes).any(axis=-1) for weight in self._weights]
        places = [np.nonzero(each) for each in kept]
        row = np.concatenate([rows[own] for rows, (own, _) in zip(self._rows, places, strict=True)])
        firsts = self.poses.first_group[:-1] * columns
        product = np.concatenate([first + own for first, (_, own) in zip(firsts, places, strict=True)])
        del places
        order = np.argsort(row, kind="stable")
        destinations = np.split(np.argsort(order), np.cumsum([each.sum() for each in kept])[:-1])
        mean, weight = np.empty((len(row), stokes), complex), np.empty((len(row), stokes))
        # Each window's sums are let go as soon as they are copied.
        for own, destination in zip(kept, destinations, strict=True):
            mean[destination] = self._totals.pop(0).reshape(*own.shape, stokes)[own]
            weight[destination] = self._weights.pop(0).reshape(*own.shape, stokes)[own]
        np.divide(mean, weight, out=mean, where=weight > 0)
        return row[order], product[order], mean, weight
