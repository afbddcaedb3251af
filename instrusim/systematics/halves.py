"""Splitting each field's data into two halves that see as nearly the same sky as they can.

The split is made within each of the pixelizer's cells, so that both halves have that cell wherever it was measured in
more than one way. A cell that was not goes whole to one half.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices, Mask
from instrusim.numerics.grouping import SAME_TIME, first_of_each, label_close, label_rows, later_half
from instrusim.pixelizers.auto import AutoPixelizer
from instrusim.pixelizers.grid import GridPixelizer
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.mixture import Binning, Mixture
from instrusim.response.samples import Samples
from instrusim.response.visibilities import FieldGroup

# In radians. Precession turns a baseline by less between one night and the next.
_SAME_ORIENTATION = 1e-3
_SAME_CHANNEL = 1.0  # Hz


@frozen(eq=False)
class Halves:
    """The pixelized halves of fields that were observed alike.

    If they have the same response, `group` is half their difference, which holds no sky, and `sign` is None. Otherwise
    `group` has the rows of both, and `sign` is +1 for those of the first half and −1 for those of the second.
    """

    group: FieldGroup
    sign: Floats | None


class Splitter:
    """Splits and pixelizes fields, working out how to only when one was observed differently from the last."""

    def __init__(self, split: str, pixelizer: Pixelizer | None) -> None:
        self._rule, self._pixelizer = SPLITS[split], pixelizer or AutoPixelizer()
        self._separates_pairs = split == "baselines"
        self._last: tuple[FieldGroup, Mixture, FieldGroup, Floats, bool] | None = None

    def __call__(self, field: FieldGroup) -> Halves:
        if self._separates_pairs:
            # Redundant pairs share a kernel, so the kernels no longer tell whose ground a half holds.
            field = evolve(field, response=field.response.marked(essential=True))
        if self._last is None or not _are_split_alike(self._last[0], field):
            binning, sign = self._binning(field)
            binned = field.binned(binning.mixture)
            self._last = field, binning.mixture, binned, sign, _are_twins(binned, sign)
        _, mixture, example, sign, twins = self._last
        binned = field.binned(mixture, like=example)
        return Halves(_half_difference(binned), None) if twins else Halves(binned, sign)

    def _binning(self, field: FieldGroup) -> tuple[Binning, Floats]:
        """The pixelizer's own, with each cell cut in two; and the sign of each new cell."""
        response = field.response
        pixelizer = GridPixelizer() if _unbinned_samples(field) is None else self._pixelizer.resolved(response)
        whole = pixelizer.binning(response, field.weight)
        # A cell may hold several pointings, as lead and trail do, and each half must have them all.
        in_second = self._rule(field, label_rows(whole.cell, response.pointing))

        kept = whole.cell >= 0
        old, size = whole.cell[kept], np.abs(whole.coefficient[kept])
        new = label_rows(old, in_second[kept])
        cell, coefficient = whole.cell.copy(), whole.coefficient.astype(complex)
        cell[kept] = new
        # Each half of a cell is scaled up to see the sky as strongly as the whole did.
        coefficient[kept] *= np.bincount(old, size)[old] / np.bincount(new, size)[new]
        example = first_of_each(new)
        sign = np.where(in_second[kept][example], -1.0, 1.0)
        return Binning(cell, coefficient, whole.conjugate, whole.pointings[old[example]]), sign


def _are_split_alike(first: FieldGroup, second: FieldGroup) -> bool:
    if not first.is_like(second):
        return False
    ours, theirs = _unbinned_samples(first), _unbinned_samples(second)
    if ours is None or theirs is None:
        return ours is theirs
    return np.array_equal(ours.antennas, theirs.antennas) and np.array_equal(ours.time, theirs.time)


def _are_twins(group: FieldGroup, sign: Floats) -> bool:
    """Whether the rows alternate between the halves, and the two of each pair have one response."""
    if len(sign) % 2 or (sign.reshape(-1, 2) != [1, -1]).any():
        return False
    return all(np.array_equal(label[::2], label[1::2]) for label in (group.response.kernel, group.response.pointing))


def _half_difference(group: FieldGroup) -> FieldGroup:
    assert group.data is not None
    first, second = group.weight[::2], group.weight[1::2]
    # The variance of (a − b)/2 is (1/first + 1/second)/4.
    weight = np.divide(4 * first * second, first + second, out=np.zeros_like(first), where=first + second > 0)
    response = group.response[np.arange(0, len(group.response), 2)]
    # The sky is the same in both halves, but flags may give them other samples.
    samples = group.response.lazy_samples and group.response.lazy_samples.then(_in_half_difference)
    response = evolve(response, ground=samples)
    return evolve(group, response=response, weight=weight, data=(group.data[:, ::2] - group.data[:, 1::2]) / 2)


def _in_half_difference(samples: Samples) -> Samples:
    return evolve(samples, matrix=(samples.matrix[::2] - samples.matrix[1::2]) / 2)


def _by_time(field: FieldGroup, cell: Indices) -> Mask:
    """Each cell's later samples."""
    time = _samples(field).time
    _require_two(np.ptp(time) > SAME_TIME, "time")
    is_later = later_half(cell, time)
    was_repeated = np.bincount(cell, is_later)[cell] > 0
    return np.where(was_repeated, is_later, later_half(np.zeros_like(cell), time))


def _by_channel(field: FieldGroup, cell: Indices) -> Mask:
    """The upper half of the channels."""
    response = field.response
    centres, starts = response.kernels.terms.channel, response.kernels.start[:-1]
    are_merged = (np.maximum.reduceat(centres, starts) > np.minimum.reduceat(centres, starts)).any()
    if are_merged and _unbinned_samples(field) is None:
        raise _pixelized("their channels are merged")
    channel = label_close(response.channel, _SAME_CHANNEL)
    _require_two(channel.max() > 0, "channel")
    return channel > channel.max() / 2


def _by_orientation(field: FieldGroup, cell: Indices) -> Mask:
    """Every other orientation: the angle by which a pair's baseline has turned on the sky since it was first seen."""
    samples = _samples(field)
    pair = samples.pair
    direction = field.response.uv @ np.array([1j, 1])
    in_order = np.argsort(samples.time, kind="stable")
    earliest = in_order[first_of_each(pair[in_order])]
    turn = np.angle(direction / direction[earliest][pair])
    orientation = label_close((turn + _SAME_ORIENTATION) % (2 * np.pi), _SAME_ORIENTATION / 2)
    _require_two(orientation.max() > 0, "orientation")
    return _alternate(orientation, cell)


def _by_baseline(field: FieldGroup, cell: Indices) -> Mask:
    """Every other pair of dishes."""
    pair = _samples(field).pair
    _require_two(np.ptp(pair) > 0, "baseline")
    return _alternate(pair, cell)


def _alternate(label: Indices, cell: Indices) -> Mask:
    """Every other label of each cell. Cells that have only one go by that label's own number."""
    entry = label_rows(cell, label)
    cell_of_entry = cell[first_of_each(entry)]
    rank_in_cell = entry - first_of_each(cell_of_entry)[cell]
    has_several = np.bincount(cell_of_entry)[cell] > 1
    return np.where(has_several, rank_in_cell, label) % 2 == 1


def _unbinned_samples(field: FieldGroup) -> Samples | None:
    """The samples, if each row is one of them and has a time."""
    samples = field.response.samples
    return None if samples is None or samples.is_binned or np.isnan(samples.time).any() else samples


def _samples(field: FieldGroup) -> Samples:
    if (samples := _unbinned_samples(field)) is None:
        raise _pixelized("they no longer tell times, orientations or pairs of dishes apart")
    return samples


def _pixelized(loss: str) -> InputError:
    return InputError(
        f"cannot be made, because the visibilities are pixelized and {loss}. Give the name of a UVH5, UVFITS or "
        "Measurement Set, or of a file from `instrusim observe --raw`.",
        "split",
    )


def _require_two(has_two: bool | np.bool_, what: str) -> None:
    if not has_two:
        raise InputError(f"needs more than one {what}, and a field has only one. Choose another split.", "split")


# Each gives the rows of the second half.
SPLITS: dict[str, Callable[[FieldGroup, Indices], Mask]] = {
    "time": _by_time,
    "channels": _by_channel,
    "orientations": _by_orientation,
    "baselines": _by_baseline,
}
