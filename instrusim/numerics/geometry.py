"""Flat geometry: x is east, y is north, and angles run from north through east."""

import numpy as np
from numpy.typing import ArrayLike

from instrusim.base.types import Floats
from instrusim.running.memory import require_memory

# Each point becomes a dish or a pointing. Counting what that costs refuses a hopeless pattern before it is built.
_BYTES_PER_POINT = 1000.0


def rotate(vectors: Floats, angle: ArrayLike) -> Floats:
    """Turn (..., 2) vectors from north through east."""
    cos, sin = np.cos(angle), np.sin(angle)
    x, y = vectors[..., 0], vectors[..., 1]
    return np.stack([x * cos + y * sin, y * cos - x * sin], axis=-1)


def length(vectors: Floats) -> Floats:
    return np.hypot(vectors[..., 0], vectors[..., 1])


def hexagon_size(rings: int) -> int:
    """How many points `hexagon` gives."""
    return 3 * rings * (rings + 1) + 1


def hexagon(rings: int) -> Floats:
    """A filled hexagon of unit spacing.

    Parameters
    ----------
    rings
        The number of rings around the centre: 1 gives 7 points, and 2 gives 19.

    Returns
    -------
    Floats
        East and north, (points, 2): the centre, then each ring starting due east. Multiply it by a spacing.
    """
    require_memory(_BYTES_PER_POINT * hexagon_size(rings), f"a hexagon of {rings} rings", "Use fewer rings.")
    i, j = np.mgrid[-rings : rings + 1, -rings : rings + 1].reshape(2, -1)
    ring = np.abs([i, j, i + j]).max(axis=0)
    points = np.column_stack([i + j / 2, j * np.sqrt(3) / 2])
    order = np.lexsort([np.arctan2(points[:, 1], points[:, 0]) % (2 * np.pi), ring])
    return points[order[ring[order] <= rings]]


def rectangle(columns: int, rows: int) -> Floats:
    """A centred grid of unit spacing.

    Parameters
    ----------
    columns, rows
        The number of points east–west, and north–south.

    Returns
    -------
    Floats
        East and north, (columns × rows, 2): row by row from the south, each from west to east.
    """
    require_memory(_BYTES_PER_POINT * columns * rows, f"a grid of {columns:,} × {rows:,} pointings", "Use fewer.")
    y, x = np.mgrid[:rows, :columns].reshape(2, -1)
    return np.column_stack([x - (columns - 1) / 2, y - (rows - 1) / 2])
