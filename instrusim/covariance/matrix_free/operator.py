"""The whitened response R as an operator, so that S = R · mixing · Rᵀ needs no matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.matrix_free.modes import Modes, kernel_entries
from instrusim.covariance.matrix_free.transforms import OnLattice, RowByRow, choose_transform
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.numerics.grouping import first_of_each, label_rows
from instrusim.running.random_streams import stream

# Columns are worked on together until their grids fill about this much cache.
_BATCH_BYTES = 8e6


class Operator:
    """Data are complex arrays (rows, stokes, columns), read as real vectors of twice that length."""

    def __init__(self, part: IndependentPart, model: PowerModel, *, single: bool = True) -> None:
        self.part = part
        self.real: Any = np.float32 if single else np.float64
        self.complex: Any = np.complex64 if single else np.complex128
        self.transform = choose_transform(part.response, model.narrowest)
        period = self.transform.period
        entries = [kernel_entries(part.kernels_for(law), period) for law in model.seds]

        index = np.concatenate([each.index for each in entries])
        mirrored = (index[:, 0] < 0) | ((index[:, 0] == 0) & (index[:, 1] < 0))
        index = np.where(mirrored[:, None], -index, index)
        mode = label_rows(*index.T)
        w = index[first_of_each(mode)] @ np.linalg.inv(period).T
        self.modes = Modes(w, period, model.edges, part.stokes_indices, len(model.seds))
        emission = np.repeat(np.arange(len(entries)), [len(each.kernel) for each in entries])
        columns = np.split(mode + emission * len(w) + mirrored * len(self.modes), np.flatnonzero(np.diff(emission)) + 1)

        self.fold = sparse.csr_array((self.transform.places, 2 * len(self.modes)), dtype=self.real)
        for each, column in zip(entries, columns, strict=True):
            place, entry, value = self.transform.place(each)
            value = value.astype(self.complex if np.iscomplexobj(value) else self.real)
            self.fold = self.fold + sparse.csr_array((value, (place, column[entry])), self.fold.shape)
        self._unfold = self.fold.conj().T.tocsr()
        self.root: Floats = np.sqrt(part.weight)[..., None].astype(self.real)
        self.width = int(np.clip(_BATCH_BYTES / (8 * self.transform.places * len(part.stokes)), 8, 96))

    def forward(self, amplitudes: Complexes) -> Complexes:
        both = np.empty((2, *amplitudes.shape), self.complex)
        both[0] = amplitudes
        np.conjugate(amplitudes, out=both[1])
        rows = self.transform.forward(multiply(self.fold, both))
        return rows.reshape(-1, *amplitudes.shape[1:]) * self.root

    def adjoint(self, data: Complexes) -> Complexes:
        grid = self.transform.adjoint((data * self.root).reshape(len(data), -1))
        ahead, behind = multiply(self._unfold, grid).reshape(2, -1, *data.shape[1:])
        np.conjugate(behind, out=behind)
        return np.add(ahead, behind)

    def signal(self, mixing: Any, data: Complexes) -> Complexes:
        """S applied to the data."""
        return self.forward(self.mixed(mixing, self.adjoint(data)))

    def mixed(self, mixing: Any, amplitudes: Complexes) -> Complexes:
        return multiply(mixing, amplitudes).reshape(len(self.modes), -1, amplitudes.shape[-1])

    def columns(self, white: Complexes) -> Complexes:
        """(fields, rows, stokes) in this operator's form."""
        return np.ascontiguousarray(np.moveaxis(white, 0, -1), self.complex)

    def draw(self, root: Any, seed: int, purpose: str, numbers: Sequence[int], *, gaussian: bool = False) -> Complexes:
        """Whitened signal and noise. A trace needs only their covariance, and random signs give it less scatter."""
        sizes = [3 * len(self.modes), self.root.size]
        values = np.empty((len(numbers), sum(sizes), 2), self.real)
        for column, number in zip(values, numbers, strict=True):
            random = stream(seed, number, purpose)
            if gaussian:
                random.standard_normal(dtype=self.real, out=column)
            else:
                bits = np.unpackbits(np.frombuffer(random.bytes(column.size // 8 + 1), np.uint8))
                column[:] = 2 * bits[: column.size].reshape(-1, 2).astype(np.int8) - 1
        sky, noise = np.split(np.ascontiguousarray(values.view(self.complex)[..., 0].T), sizes[:1])
        return self.forward(self.mixed(root, sky)) + noise.reshape(*self.root.shape[:2], -1) * (self.root > 0)


def multiply(matrix: Any, values: Complexes) -> Complexes:
    """A matrix times values reshaped to fit. A real matrix acts on real and imaginary parts alike, at half the cost."""
    flat = np.ascontiguousarray(values).reshape(*matrix.shape[:-2], matrix.shape[-1], -1)
    return matrix @ flat if np.iscomplexobj(matrix) else (matrix @ flat.view(matrix.dtype)).view(flat.dtype)


def as_real(data: Complexes) -> Floats:
    """(rows, stokes, columns) as (real numbers, columns)."""
    return np.stack([data.real, data.imag], axis=2).reshape(-1, data.shape[-1])


def as_complex(values: Floats, like: Complexes) -> Complexes:
    parts = values.reshape(*like.shape[:2], 2, -1)
    result = np.empty((*like.shape[:2], values.shape[-1]), like.dtype)
    result.real, result.imag = parts[:, :, 0], parts[:, :, 1]
    return result


def operator_bytes(part: IndependentPart, model: PowerModel) -> float:
    """The memory of an operator and of one batch of solves on it, roughly."""
    response = part.response
    transform = choose_transform(response, model.narrowest)
    per_kernel = np.pi * response.kernels.radius**2 * abs(np.linalg.det(transform.period))
    entries = per_kernel[response.kernel].sum() if isinstance(transform, RowByRow) else per_kernel.sum()
    grids = 8.0 * len(part.stokes) * (transform.places + per_kernel.sum() / 2 + 2 * len(response))
    return float(120 * len(model.seds) * entries + 60 * grids * (1 if isinstance(transform, OnLattice) else 2))
