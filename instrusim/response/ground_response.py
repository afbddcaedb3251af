"""How signals that are fixed to the ground enter rows of data.

Redundant antenna pairs see the same sky, and so share a kernel, but each picks up its own ground. That is kept here,
beside the kernels, and only for data whose ground is to be removed.
"""

from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from instrusim.base.types import Floats, Indices, Mask
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import label_close, label_rows

# A baseline whose direction (in radians) or length changes by more than this share has been turned or moved.
# Precession turns it by less.
_SAME_POSE = 0.01
# In Hz.
_SAME_CHANNEL = 1.0


@frozen(eq=False)
class GroundResponse:
    """Row r holds Σ_s matrix[r, s] g_s of the ground signals g, in each of its Stokes products.

    A signal is what one pair picks up in one channel at one pose. Binning may conjugate a row, and then its signals
    stand for their complex conjugates, which are just as unknown.

    Attributes
    ----------
    matrix
        Sparse and complex, (rows, signals).
    pairs
        The numbers of each signal's two antennas, and of its product if the pair has several rows: (signals, 3).
    channel
        Its frequency in Hz, (signals,).
    uv
        Its baseline in wavelengths, (signals, 2). This tells how the platform was turned and where the dishes stood.
    hour_angle
        In radians, (signals,).
    conjugate
        Whether the column stands for the conjugate of that signal, (signals,).
    is_binned
        False while row r is signal r alone.
    """

    matrix: Any
    pairs: Indices
    channel: Floats
    uv: Floats
    hour_angle: Floats
    conjugate: Mask
    is_binned: bool = False

    @classmethod
    def of_rows(cls, pairs: Indices, channel: Floats, uv: Floats, hour_angle: Floats) -> "GroundResponse":
        """One signal for each row."""
        matrix = sparse.eye_array(len(pairs), dtype=complex, format="csr")
        return cls(matrix, pairs, channel, uv, hour_angle, np.zeros(len(pairs), bool))

    def __getitem__(self, rows: Indices | Mask) -> "GroundResponse":
        chosen = np.arange(self.matrix.shape[0])[rows]
        if self.is_binned:
            return self._of_signals(self.matrix[chosen], np.arange(len(self.pairs)), self.conjugate, is_binned=True)
        return self._of_signals(self.matrix[chosen][:, chosen], chosen, self.conjugate[chosen], is_binned=False)

    def binned(self, coefficients: Any, conjugate: Mask) -> "GroundResponse":
        """After the rows marked `conjugate` are conjugated, and all are summed by `coefficients`, (cells, rows)."""
        entries = self.matrix.tocoo()
        flipped = conjugate[entries.row]
        distinct, column = np.unique(2 * entries.col.astype(np.int64) + flipped, return_inverse=True)
        values = np.where(flipped, entries.data.conj(), entries.data)
        matrix = sparse.csr_array((values, (entries.row, column)), (len(conjugate), len(distinct)))
        signal, now_flipped = np.divmod(distinct, 2)
        conjugated = self.conjugate[signal] ^ now_flipped.astype(bool)
        return self._of_signals(sparse.csr_array(coefficients @ matrix), signal, conjugated, is_binned=True)

    def constants(self) -> Any:
        """What the rows hold of each signal that stays constant while its pair is not moved: (constants, rows)."""
        constant = label_rows(label_poses(self.pairs, self.channel, self.uv), self.conjugate)
        return sparse.csr_array((np.ones(len(constant)), (constant, np.arange(len(constant))))) @ self.matrix.T

    def arrays(self) -> tuple[Any, ...]:
        """All that it holds, for comparison."""
        matrix = self.matrix
        return matrix.data, matrix.indices, matrix.indptr, self.pairs, self.channel, self.uv, self.hour_angle

    def _of_signals(self, matrix: Any, signal: Indices, conjugate: Mask, *, is_binned: bool) -> "GroundResponse":
        described = self.pairs[signal], self.channel[signal], self.uv[signal], self.hour_angle[signal]
        return GroundResponse(matrix, *described, conjugate, is_binned)


def label_poses(pairs: Indices, channel: Floats, uv: Floats) -> Indices:
    """The same number for one pair in one channel, for as long as its baseline makes no jump."""
    product = label_rows(*pairs.T, label_close(channel, _SAME_CHANNEL))
    size = np.maximum(length(uv), 1e-6)
    # Each product is moved far from the others, so that only its own baselines are compared.
    columns = (100.0 * product + each for each in (*(uv.T / size), np.log(size)))
    return label_rows(*(label_close(column, _SAME_POSE) for column in columns))
