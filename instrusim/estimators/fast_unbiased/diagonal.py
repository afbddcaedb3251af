"""The diagonal form of the fast estimator's statistics, which costs O(N).

E_a keeps only each visibility's own block of B_a, over its Stokes products, so q_a = ½ dᵀE_a d is a weighted sum of
the products TT*, TQ*, ... of single visibilities. Before whitening, that block depends on the kernel alone, so all
sums over the rows are first taken within each kernel.
"""

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.diagonal import Diagonal
from instrusim.covariance.model import IndependentPart, PowerModel


class DiagonalWeights:
    """The diagonal form's E_a for one part of the data."""

    def __init__(self, part: IndependentPart, model: PowerModel) -> None:
        self._part = part
        self._root_weight = np.sqrt(part.weight)
        self._diagonals = [Diagonal(part, model.edges, model.breaks, model.spectra, sed) for sed in model.seds]
        # (parameters, kernels, stokes, stokes), not whitened.
        self._blocks = np.stack(
            [
                self._diagonals[emission].covariance(profile)
                for emission, profile in zip(model.emission, model.profiles, strict=True)
            ]
        )
        rows, kernels = len(part.response), self._blocks.shape[1]
        self._sum_by_kernel = sparse.csr_array(
            (np.ones(rows), (part.response.kernel, np.arange(rows))), (kernels, rows)
        )

    def whitened(self, parameter: int | slice, rows: Indices | slice = slice(None)) -> Floats:
        """The blocks of E, (rows, stokes, stokes), with an axis of parameters in front for a slice of those."""
        root = self._root_weight[rows]
        blocks = self._blocks[parameter][..., self._part.response.kernel[rows], :, :]
        return blocks * root[:, :, None] * root[:, None]

    def quadratic(self, whitened: Complexes) -> Floats:
        """q, (columns, parameters), of whitened data (rows, stokes, columns)."""
        weighted = whitened * self._root_weight[..., None].astype(whitened.real.dtype)
        stokes_products = (weighted[:, :, None] * weighted[:, None].conj()).real.reshape(len(whitened), -1)
        by_kernel = (self._sum_by_kernel @ stokes_products).reshape(-1, whitened.shape[-1])
        return by_kernel.T @ self._blocks.reshape(len(self._blocks), -1).T / 2

    def sensitivity(self) -> Floats:
        """½ tr(E ∂S/∂D), (parameters, emissions, spectra, segments)."""
        weight = self._part.weight
        weight_products = (weight[:, :, None] * weight[:, None]).reshape(len(weight), -1)
        by_kernel = (self._sum_by_kernel @ weight_products).reshape(self._blocks.shape[1:])
        return np.stack([diagonal.traces(self._blocks * by_kernel) for diagonal in self._diagonals], axis=1)

    def noise_bias(self) -> Floats:
        """½ tr E, the mean of q for noise alone. A visibility's real and imaginary parts give half each."""
        return np.einsum("pkaa,ka->p", self._blocks, self._sum_by_kernel @ self._part.weight)
