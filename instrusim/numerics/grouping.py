"""Finding equal values and equal rows in long arrays."""

from collections.abc import Iterator

import numpy as np

from instrusim.base.types import Floats, Indices, Mask

# In seconds. A Julian date is rounded to a twentieth of this.
SAME_TIME = 1e-3
# A search among this many values stays in the cache.
_FEW_VALUES = 100_000


def label_close(values: Floats, tolerance: float) -> Indices:
    """Number the distinct values in rising order. Unlike rounding, this never splits two that nearly agree."""
    distinct = np.unique(values)
    # Among few distinct values, a search is several times quicker than the indirect sort.
    few = len(distinct) <= _FEW_VALUES
    inverse = np.searchsorted(distinct, values) if few else np.unique(values, return_inverse=True)[1]
    return np.concatenate([[0], np.cumsum(np.diff(distinct) > tolerance)])[inverse]


def label_rows(*columns: Indices | Mask) -> Indices:
    """Number the distinct rows of these integer columns, in lexical order."""
    label = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        digit = column.astype(np.int64) - int(column.min())
        base = int(digit.max()) + 1
        if (int(label.max()) + 1) * base >= 2**62:
            label, digit = (np.unique(part, return_inverse=True)[1] for part in (label, digit))
            base = int(digit.max()) + 1
        label = label * base + digit
    if label.max() < len(label):  # a table of every possible label is small, and saves the sort
        return (np.cumsum(np.bincount(label) > 0) - 1)[label]
    return np.unique(label, return_inverse=True)[1]


def label_points(points: Floats, tolerance: float) -> Indices:
    """Number the distinct rows of an (n, d) array."""
    return label_rows(*(label_close(column, tolerance) for column in points.T))


def first_of_each(label: Indices) -> Indices:
    """Where each of the labels 0, 1, ... first occurs. One that is missing gets an index past the end."""
    first = np.full(label.max() + 1, len(label), np.intp)
    first[label[::-1]] = np.arange(len(label))[::-1]
    return first


def mean_of_each(label: Indices, values: Floats) -> Floats:
    """The mean of the values that have each of the labels 0, 1, ..."""
    return np.bincount(label, values) / np.maximum(np.bincount(label), 1)


def later_half(label: Indices, times: Floats) -> Mask:
    """Whether each time, in seconds, comes after the mean of those with its label."""
    return times > mean_of_each(label, times)[label] + SAME_TIME


def expand_ranges(start: Indices, length: Indices) -> tuple[Indices, Indices]:
    """The ranges [start, start + length) end to end, and the range that each entry came from."""
    owner = np.repeat(np.arange(len(start)), length)
    return np.arange(len(owner)) + (start - (np.cumsum(length) - length))[owner], owner


def batches(count: int, size: float) -> Iterator[slice]:
    step = max(1, int(size))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of this shape can be broadcast to the target."""
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in sizes)
