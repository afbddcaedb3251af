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
from instrusim.response.response import Binning
from instrusim.response.visibilities import FieldGroup
from instrusim.systematics.labelled import LabelledField, channel_of_rows

# In radians. Precession turns a baseline by less between one night and the next.
_SAME_ORIENTATION = 1e-3


@frozen(eq=False)
class Halves:
    """The pixelized halves of one field.

    If they have the same response, `group` is half their difference, which holds no sky, and `sign` is None. Otherwise
    `group` has the rows of both, and `sign` is +1 for those of the first half and −1 for those of the second.
    """

    group: FieldGroup
    sign: Floats | None


class Splitter:
    """Splits and pixelizes fields, working out how to only when one was observed differently from the last."""

    def __init__(self, split: str, pixelizer: Pixelizer | None) -> None:
        self._rule, self._pixelizer = SPLITS[split], pixelizer or AutoPixelizer()
        self._last: tuple[LabelledField, Binning, FieldGroup, Floats, bool] | None = None

    def __call__(self, field: LabelledField) -> Halves:
        if self._last is None or not self._last[0].is_like(field):
            binning, sign = self._binning(field)
            binned = field.group.binned(binning)
            self._last = field, binning, binned, sign, _are_twins(binned, sign)
        _, binning, example, sign, twins = self._last
        binned = field.group.binned(binning, like=example)
        return Halves(_half_difference(binned), None) if twins else Halves(binned, sign)

    def _binning(self, field: LabelledField) -> tuple[Binning, Floats]:
        """The pixelizer's own, with each cell cut in two; and the sign of each new cell."""
        response = field.group.response
        pixelizer = GridPixelizer() if field.time is None else self._pixelizer.resolved(response)
        whole = pixelizer.binning(response, field.group.weight)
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
    return evolve(group, response=response, weight=weight, data=(group.data[:, ::2] - group.data[:, 1::2]) / 2)


def _by_time(field: LabelledField, cell: Indices) -> Mask:
    """Each cell's later samples."""
    time, _ = _labels(field)
    _require_two(np.ptp(time) > SAME_TIME, "time")
    is_later = later_half(cell, time)
    was_repeated = np.bincount(cell, is_later)[cell] > 0
    return np.where(was_repeated, is_later, later_half(np.zeros_like(cell), time))


def _by_channel(field: LabelledField, cell: Indices) -> Mask:
    """The upper half of the channels."""
    response = field.group.response
    centres, starts = response.kernels.terms.channel, response.kernels.start[:-1]
    if field.time is None and (np.maximum.reduceat(centres, starts) > np.minimum.reduceat(centres, starts)).any():
        raise _pixelized("their channels are merged")
    channel = channel_of_rows(response)
    _require_two(channel.max() > 0, "channel")
    return channel > channel.max() / 2


def _by_orientation(field: LabelledField, cell: Indices) -> Mask:
    """Every other orientation: the angle by which a pair's baseline has turned on the sky since it was first seen."""
    time, pair = _labels(field)
    pair = label_rows(pair)  # dead dishes and flags leave gaps in the numbers
    direction = field.group.response.uv @ np.array([1j, 1])
    in_order = np.argsort(time, kind="stable")
    earliest = in_order[first_of_each(pair[in_order])]
    turn = np.angle(direction / direction[earliest][pair])
    orientation = label_close((turn + _SAME_ORIENTATION) % (2 * np.pi), _SAME_ORIENTATION / 2)
    _require_two(orientation.max() > 0, "orientation")
    return _alternate(orientation, cell)


def _by_baseline(field: LabelledField, cell: Indices) -> Mask:
    """Every other pair of dishes."""
    _, pair = _labels(field)
    _require_two(np.ptp(pair) > 0, "baseline")
    return _alternate(np.unique(pair, return_inverse=True)[1], cell)


def _alternate(label: Indices, cell: Indices) -> Mask:
    """Every other label of each cell. Cells that have only one go by that label's own number."""
    entry = label_rows(cell, label)
    cell_of_entry = cell[first_of_each(entry)]
    rank_in_cell = entry - first_of_each(cell_of_entry)[cell]
    has_several = np.bincount(cell_of_entry)[cell] > 1
    return np.where(has_several, rank_in_cell, label) % 2 == 1


def _labels(field: LabelledField) -> tuple[Floats, Indices]:
    if field.time is None or field.pair is None:
        raise _pixelized("they no longer tell times, orientations or pairs of dishes apart")
    return field.time, field.pair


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
SPLITS: dict[str, Callable[[LabelledField, Indices], Mask]] = {
    "time": _by_time,
    "channels": _by_channel,
    "orientations": _by_orientation,
    "baselines": _by_baseline,
}
