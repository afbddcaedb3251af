"""Visibilities a piece at a time, in the same form from every format."""

from collections import Counter
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.io.uvdata.dataset import Dataset
from instrusim.numerics.grouping import batches

VISIBILITIES_AT_ONCE = 1_000_000
# With few channels, the matrices of each record's feeds take more memory than its visibilities.
_RECORDS_AT_ONCE = 50_000


@frozen(eq=False)
class Piece:
    """Some `records` of one window, with its `channels`. The arrays are (records, channels, products).

    `nsample` is the file's count or weight, and `good` marks the values to use. Elsewhere `data` is 0 and `nsample`
    is 1. `left_out` counts those values by their reason.
    """

    records: Indices
    channels: slice
    data: Complexes
    nsample: Floats
    good: Mask
    left_out: Counter[str]

    @classmethod
    def screened(
        cls, records: Indices, channels: slice, data: Complexes, nsample: Floats, flags: Mask, present: Mask
    ) -> "Piece":
        """From what a file stores. `present` marks the cross-correlations that it has, and broadcasts to the data."""
        finite = np.isfinite(data) & np.isfinite(nsample)
        unflagged = ~flags & present
        good = unflagged & finite & (nsample > 0)
        left_out = Counter(
            flagged=int(np.count_nonzero(flags & present)),
            not_finite=int(np.count_nonzero(unflagged & ~finite)),
            zero_weight=int(np.count_nonzero(unflagged & finite & ~good)),
        )
        return cls(records, channels, np.where(good, data, 0), np.where(good, nsample, 1).astype(float), good, left_out)


class OpenFile(Protocol):
    """What the reader of a format gives. `flagged` counts the flagged values that are in no record."""

    dataset: Dataset
    flagged: int

    def pieces(self, window: int) -> Iterator[Piece]:
        """All the visibilities of one of the dataset's windows."""


def parts_of(dataset: Dataset, window: int) -> Iterator[slice]:
    """Ranges of a window's records whose visibilities are few enough to hold at once."""
    own = dataset.windows[window]
    values = len(dataset.frequencies[own.channels]) * len(dataset.products)
    return batches(len(own.records), min(VISIBILITIES_AT_ONCE / values, _RECORDS_AT_ONCE))


def is_one_piece(visibilities: int) -> bool:
    return visibilities <= VISIBILITIES_AT_ONCE
