"""The response to the Fourier modes of a flat, periodic patch.

A visibility with the kernel K (its response in the uv-plane), the pointing y and the noise σ sees the sky's modes as

    V / σ = (1/σ) Σ_w K(w) a(w) exp(−2πi w·y).

R does this in three steps. A sparse matrix multiplies the modes by the kernels and lays the products on a grid; a
transform sums them with their phases at every pointing; and each datum is divided by its noise. Rᵀ takes the same
steps backwards.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.matrix_free.operator import SkyOperator, multiply, scaled
from instrusim.covariance.matrix_free.patch import KernelSamples, PatchModes, sample_kernels
from instrusim.covariance.matrix_free.sizes import Sizes
from instrusim.covariance.matrix_free.transforms import choose_transform
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.numerics.grouping import first_of_each, label_rows


class FlatOperator(SkyOperator):
    """`gridding` is the sparse matrix from the amplitudes, followed by their conjugates, to the transform's grid."""

    def __init__(self, part: IndependentPart, model: PowerModel, *, single: bool = True) -> None:
        super().__init__(part, single=single)
        self.transform = choose_transform(part.response, model.narrowest)
        period = self.transform.period

        # A mixed product sums over T, Q and U, so the gridding has a column for each of them, and not one for all.
        mixed = range(3) if part.response.kernels.is_mixed else [None]
        sources = [(emission, stokes) for emission in range(len(model.seds)) for stokes in mixed]
        kernels = [part.kernels_for(sed) for sed in model.seds]
        samples = [sample_kernels(kernels[e] if s is None else kernels[e].of_stokes(s), period) for e, s in sources]
        w, sample_columns = _number_modes(samples, [emission for emission, _ in sources], period)
        self.modes = PatchModes(w, period, model, part.stokes_indices)

        self.gridding = sparse.csr_array((self.transform.grid_size, 2 * len(self.modes) * len(mixed)), dtype=self.real)
        for of_emission, amplitudes, (_, stokes) in zip(samples, sample_columns, sources, strict=True):
            columns = amplitudes * len(mixed) + (stokes or 0)
            grid_point, sample, value = self.transform.lay_out(of_emission)
            value = value.astype(self.complex if np.iscomplexobj(value) else self.real)
            self.gridding += sparse.csr_array((value, (grid_point, columns[sample])), self.gridding.shape)
        self._degridding = self.gridding.conj().T.tocsr()

        self.sizes = Sizes(part, model, self.transform, single=single)
        self.batch_size = self.sizes.batch_size

    def forward(self, amplitudes: Complexes) -> Complexes:
        whole_plane = np.empty((2, *amplitudes.shape), self.complex)
        whole_plane[0] = amplitudes
        np.conjugate(amplitudes, out=whole_plane[1])
        rows = self.transform.forward(multiply(self.gridding, whole_plane))
        return scaled(rows.reshape(*self.root_weight.shape[:2], -1), self.root_weight, overwrite=True)

    def adjoint(self, data: Complexes) -> Complexes:
        grid = self.transform.adjoint(scaled(data, self.root_weight).reshape(len(data), -1))
        at_w, at_minus_w = multiply(self._degridding, grid).reshape(2, len(self.modes), -1, data.shape[-1])
        np.conjugate(at_minus_w, out=at_minus_w)
        return np.add(at_w, at_minus_w)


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
