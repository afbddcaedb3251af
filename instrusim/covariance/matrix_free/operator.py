"""The whitened response R as an operator, so that the signal covariance S = R P Rᵀ needs no matrix.

P is the covariance of the sky's modes: the Fourier modes of a flat patch (`flat_operator`), or the a_ℓm of the sphere
(`sphere_operator`). A complex array stands for the real vector of its real and imaginary parts, and transposes and
covariances are those of the real vectors.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices
from instrusim.covariance.matrix_free.modes import Modes
from instrusim.covariance.model import IndependentPart
from instrusim.running.random_streams import stream


class SkyOperator(ABC):
    """R, Rᵀ and S for one part of the data, in single precision unless `single` is false.

    Data are complex arrays (rows, stokes, columns), in units of their noise. Each column is a vector of its own: a
    field, a probe or a mock. Amplitudes of modes are (emissions · modes, components, columns).

    Attributes
    ----------
    real, complex
        The types of the numbers that it works with.
    modes
        The sky's modes, which give P for any power.
    root_weight
        1/σ of each datum, (rows, stokes, 1). It is zero where there is no datum.
    batch_size
        How many columns are best worked on at a time.
    """

    modes: Modes
    batch_size: int

    def __init__(self, part: IndependentPart, *, single: bool) -> None:
        self.part = part
        self.real: type[np.floating[Any]] = np.float32 if single else np.float64
        self.complex: type[np.complexfloating[Any, Any]] = np.complex64 if single else np.complex128
        self.root_weight: Floats = np.sqrt(part.weight)[..., None].astype(self.real)

    @abstractmethod
    def forward(self, amplitudes: Complexes) -> Complexes:
        """R: the whitened data that these amplitudes of the modes give."""

    @abstractmethod
    def adjoint(self, data: Complexes) -> Complexes:
        """Rᵀ: whitened data taken back to the modes."""

    def signal(self, mode_covariance: sparse.csr_array, data: Complexes) -> Complexes:
        """S = R P Rᵀ applied to the data, where P is `mode_covariance`."""
        return self.forward(self._on_modes(mode_covariance, self.adjoint(data)))

    def columns(self, whitened: Complexes) -> Complexes:
        """Whitened data (fields, rows, stokes) in this operator's form, with a column for each field."""
        return np.ascontiguousarray(np.moveaxis(whitened, 0, -1), self.complex)

    def project(self, data: Complexes) -> Complexes:
        """The data with the part's templates projected out."""
        if not len(self.part.template_basis):
            return data
        amplitudes = self._templates.T @ as_real(data)
        return data - as_complex(self._templates @ amplitudes, data)

    @cached_property
    def _templates(self) -> Floats:
        return as_real(self.columns(self.part.template_basis))

    def draw(
        self, root: sparse.csr_array, seed: int, purpose: str, numbers: Sequence[int], *, gaussian: bool = False
    ) -> Complexes:
        """Random whitened signal plus noise, R L g + n, whose covariance is 1 + S. `root` is L, with L Lᵀ = P.

        There is a column for each of `numbers`. Each has its own random stream, keyed by the seed, its number and the
        purpose, so it does not depend on the batch that it is in. Unless `gaussian`, g and n are random signs: a
        trace needs only their covariance, and signs give it less scatter.
        """
        sky_size, noise_size = 3 * len(self.modes), self.root_weight.size
        draws = np.empty((len(numbers), sky_size + noise_size, 2), self.real)
        for column, number in zip(draws, numbers, strict=True):
            random = stream(seed, number, purpose)
            if gaussian:
                column[:] = random.standard_normal(column.shape, dtype=column.dtype)
            else:
                column[:] = random_signs(random, column.size).reshape(-1, 2)
        as_columns = np.ascontiguousarray(draws.view(self.complex)[..., 0].T)
        sky = as_columns[:sky_size]
        noise = as_columns[sky_size:].reshape(*self.root_weight.shape[:2], -1)
        noise = noise * (self.root_weight > 0)
        return self.forward(self._on_modes(root, sky)) + noise if root.nnz else noise

    def _on_modes(self, matrix: sparse.csr_array, values: Complexes) -> Complexes:
        """P, or its root, applied to each column, in the shape of amplitudes."""
        return multiply(matrix, values).reshape(len(self.modes), -1, values.shape[-1])


def random_signs(random: np.random.Generator, count: int) -> Indices:
    """±1, at the cost of one random bit each."""
    bits = np.unpackbits(np.frombuffer(random.bytes(count // 8 + 1), np.uint8))
    return 2 * bits[:count].astype(np.int8) - 1


def multiply(matrix: sparse.csr_array | FloatsOrComplexes, values: Complexes) -> Complexes:
    """A matrix, or a stack of them, times values reshaped to fit."""
    flat = np.ascontiguousarray(values).reshape(*matrix.shape[:-2], matrix.shape[-1], -1)
    if np.iscomplexobj(matrix):
        return matrix @ flat
    # A real matrix acts on real and imaginary parts alike, at half the cost.
    return (matrix @ flat.view(matrix.dtype)).view(flat.dtype)


def scaled(data: Complexes, factors: Floats, *, overwrite: bool = False) -> Complexes:
    """Data, (rows, stokes, columns), times real factors, (rows, stokes, 1), without making those complex."""
    parts = np.ascontiguousarray(data).view(data.real.dtype)
    return np.multiply(parts, factors, out=parts if overwrite else None, dtype=parts.dtype).view(data.dtype)


def as_real(data: Complexes) -> Floats:
    """(rows, stokes, columns) as (rows · stokes · 2, columns), each real part followed by its imaginary part."""
    return np.stack([data.real, data.imag], axis=2).reshape(-1, data.shape[-1])


def as_complex(values: Floats, like: Complexes) -> Complexes:
    """The inverse of `as_real`, with the rows, Stokes products and precision of `like`."""
    parts = values.reshape(*like.shape[:2], 2, -1)
    result = np.empty((*like.shape[:2], values.shape[-1]), like.dtype)
    result.real[...] = parts[:, :, 0]
    result.imag[...] = parts[:, :, 1]
    return result
