"""Which samples hold the same ground signal: those of one pair, product and channel, at one pose of the array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.types import Indices
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import label_close, label_rows
from instrusim.response.samples import Samples

# A baseline whose direction (in radians) or length changes by more than this fraction has been rotated or moved.
# Precession rotates it by less.
_SAME_POSE = 0.01
# In Hz.
_SAME_CHANNEL = 1.0


def label_poses(fields: Sequence[Samples]) -> Indices:
    """The same number for one pair in one channel, for as long as its baseline makes no jump. Fields are end to end."""
    antennas = np.concatenate([samples.antennas for samples in fields])
    product = np.concatenate([samples.product for samples in fields])
    channel = np.concatenate([samples.channel for samples in fields])
    uv = np.concatenate([samples.uv for samples in fields])
    signal = label_rows(*antennas.T, product, label_close(channel, _SAME_CHANNEL))
    size = np.maximum(length(uv), 1e-6)
    # Each signal is moved far from the others, so that only its own baselines are compared.
    columns = (100.0 * signal + each for each in (*(uv.T / size), np.log(size)))
    return label_rows(*(label_close(column, _SAME_POSE) for column in columns))


def constant_signals(samples: Samples) -> Any:
    """What the rows hold of each signal that is constant while its pair is not moved: sparse, (constants, rows)."""
    # The conjugate of a constant is just as unknown, and so counts as another.
    constant = label_rows(label_poses([samples]), samples.conjugate)
    return sparse.csr_array((np.ones(len(constant)), (constant, np.arange(len(constant))))) @ samples.matrix.T
