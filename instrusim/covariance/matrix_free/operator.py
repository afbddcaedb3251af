"""The whitened response R as an operator, so that the signal covariance S = R P Rᵀ needs no matrix.

A visibility with the kernel K (its response in the uv-plane), the pointing y and the noise σ sees the sky's modes as

    V / σ = (1/σ) Σ_w K(w) a(w) exp(−2πi w·y).

R does this in three steps. A sparse matrix multiplies the modes by the kernels and lays the products on a grid; a
transform sums them with their phases at every pointing; and each datum is divided by its noise. Rᵀ takes the same
steps backwards. A complex array stands for the real vector of its real and imaginary parts, and transposes and
covariances are those of the real vectors.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices
from instrusim.covariance.matrix_free.modes import KernelSamples, Modes, sample_kernels
from instrusim.covariance.matrix_free.sizes import Sizes, matrix_free_bytes
from instrusim.covariance.matrix_free.transforms import choose_transform
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.numerics.grouping import first_of_each, label_rows
from instrusim.running.random_streams import stream


class Operator:
    """R, Rᵀ and S for one part of the data, in single precision unless `single` is false.

    Data are complex arrays (rows, stokes, columns), in units of their noise. Each column is a vector of its own: a
    field, a probe or a mock. Amplitudes of modes are (emissions · modes, stokes, columns).

    Attributes
    ----------
    real, complex
        The types of the numbers that it works with.
    gridding
        The sparse matrix from the amplitudes, followed by their conjugates, to the transform's grid.
    root_weight
        1/σ of each datum, (rows, stokes, 1). It is zero where there is no datum.
    batch_size
        How many columns are best worked on at a time.
    """

    def __init__(self, part: IndependentPart, model: PowerModel, *, single: bool = True) -> None:
        self.part = part
        self.real: type[np.floating[Any]] = np.float32 if single else np.float64
        self.complex: type[np.complexfloating[Any, Any]] = np.complex64 if single else np.complex128
        self.transform = choose_transform(part.response, model.narrowest)
        period = self.transform.period

        # A mixed product sums over T, Q and U, so the gridding has a column for each of them, and not one for all.
        mixed = range(3) if part.response.kernels.is_mixed else [None]
        sources = [(emission, stokes) for emission in range(len(model.seds)) for stokes in mixed]
        kernels = [part.kernels_for(sed) for sed in model.seds]
        samples = [sample_kernels(kernels[e] if s is None else kernels[e].of_stokes(s), period) for e, s in sources]
        w, sample_columns = _number_modes(samples, [emission for emission, _ in sources], period)
        self.modes = Modes(w, period, model, part.stokes_indices)

        self.gridding = sparse.csr_array((self.transform.grid_size, 2 * len(self.modes) * len(mixed)), dtype=self.real)
        for of_emission, amplitudes, (_, stokes) in zip(samples, sample_columns, sources, strict=True):
            columns = amplitudes * len(mixed) + (stokes or 0)
            grid_point, sample, value = self.transform.lay_out(of_emission)
            value = value.astype(self.complex if np.iscomplexobj(value) else self.real)
            self.gridding += sparse.csr_array((value, (grid_point, columns[sample])), self.gridding.shape)
        self._degridding = self.gridding.conj().T.tocsr()

        self.root_weight: Floats = np.sqrt(part.weight)[..., None].astype(self.real)
        self.sizes = Sizes(part, model, self.transform, single=single)
        self.batch_size = self.sizes.batch_size

    def forward(self, amplitudes: Complexes) -> Complexes:
        """R: the whitened data that these amplitudes of the modes give."""
        whole_plane = np.empty((2, *amplitudes.shape), self.complex)
        whole_plane[0] = amplitudes
        np.conjugate(amplitudes, out=whole_plane[1])
        rows = self.transform.forward(multiply(self.gridding, whole_plane))
        return scaled(rows.reshape(*self.root_weight.shape[:2], -1), self.root_weight, overwrite=True)

    def adjoint(self, data: Complexes) -> Complexes:
        """Rᵀ: whitened data gridded onto the modes."""
        grid = self.transform.adjoint(scaled(data, self.root_weight).reshape(len(data), -1))
        at_w, at_minus_w = multiply(self._degridding, grid).reshape(2, len(self.modes), -1, data.shape[-1])
        np.conjugate(at_minus_w, out=at_minus_w)
        return np.add(at_w, at_minus_w)

    def signal(self, mode_covariance: sparse.csr_array, data: Complexes) -> Complexes:
        """S = R P Rᵀ applied to the data, where P is `mode_covariance`."""
        return self.forward(self._on_modes(mode_covariance, self.adjoint(data)))

    def columns(self, whitened: Complexes) -> Complexes:
        """Whitened data (fields, rows, stokes) in this operator's form, with a column for each field."""
        return np.ascontiguousarray(np.moveaxis(whitened, 0, -1), self.complex)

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
                column[:] = _random_signs(random, column.size).reshape(-1, 2)
        as_columns = np.ascontiguousarray(draws.view(self.complex)[..., 0].T)
        sky = as_columns[:sky_size]
        noise = as_columns[sky_size:].reshape(*self.root_weight.shape[:2], -1)
        observed = self.root_weight > 0
        return self.forward(self._on_modes(root, sky)) + noise * observed

    def _on_modes(self, matrix: sparse.csr_array, values: Complexes) -> Complexes:
        """P, or its root, applied to each column, in the shape of amplitudes."""
        return multiply(matrix, values).reshape(len(self.modes), -1, values.shape[-1])


def _number_modes(
    samples: Sequence[KernelSamples], emissions: Sequence[int], period: Floats
) -> tuple[Floats, list[Indices]]:
    """The modes w of half the plane that any kernel sees, and the amplitude behind each of the samples.

    Amplitudes are numbered by emission and then by mode. Their conjugates, for the other half plane, follow them.
    """
    index = np.concatenate([each.index for each in samples])
    mirrored = (index[:, 0] < 0) | ((index[:, 0] == 0) & (index[:, 1] < 0))
    index = np.where(mirrored[:, None], -index, index)
    mode = label_rows(*index.T)
    w = index[first_of_each(mode)] @ np.linalg.inv(period).T

    counts = [len(each.kernel) for each in samples]
    emission = np.repeat(emissions, counts)
    amplitude = mode + emission * len(w) + mirrored * ((max(emissions) + 1) * len(w))
    return w, np.split(amplitude, np.cumsum(counts)[:-1])


def _random_signs(random: np.random.Generator, count: int) -> Indices:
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


def operator_bytes(part: IndependentPart, model: PowerModel) -> float:
    """The peak memory of a matrix-free fit to this part alone. For several, see `matrix_free_bytes`."""
    return matrix_free_bytes([part], model)
