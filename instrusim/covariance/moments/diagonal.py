"""The diagonal statistic of the fast estimator, which costs O(N).

E_a keeps only each visibility's own block of B_a, over its Stokes products, so q_a = ½ dᵀE_a d is a weighted sum of
the products TT*, TQ*, ... of single visibilities. Before whitening, that block depends on the kernel alone, so all
sums over the rows are first taken within each kernel.

The blocks are those of a flat sky. On the sphere they serve only as weights, and the back end finds every moment.
"""

from itertools import product

import numpy as np
from scipy import sparse

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.diagonal import Diagonal
from instrusim.covariance.matrix_free.system import LinearSystem
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.moments.statistic import MatrixForm, OperatorForm, Statistic, signal_precision


class DiagonalStatistic(Statistic):
    """Its matrices must be those of the data, and not of their modes."""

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

    def as_matrices(self, block: DenseBlock) -> MatrixForm:
        return _Matrices(block, self.whitened(slice(None), block.half.row))

    def as_operators(self, system: LinearSystem) -> OperatorForm:
        return _Operators(self, system)

    def closed_form(self) -> tuple[Floats, Floats] | None:
        # Projecting out templates couples the visibilities.
        if self._part.on_sphere or len(self._part.template_basis):
            return None
        return self._sensitivity(), self._noise_bias()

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

    def _sensitivity(self) -> Floats:
        """½ tr(E ∂S/∂D), (parameters, emissions, spectra, segments)."""
        weight = self._part.weight
        weight_products = (weight[:, :, None] * weight[:, None]).reshape(len(weight), -1)
        by_kernel = (self._sum_by_kernel @ weight_products).reshape(self._blocks.shape[1:])
        return np.stack([diagonal.traces(self._blocks * by_kernel) for diagonal in self._diagonals], axis=1)

    def _noise_bias(self) -> Floats:
        """½ tr E, the mean of q for noise alone. A visibility's real and imaginary parts give half each."""
        return np.einsum("pkaa,ka->p", self._blocks, self._sum_by_kernel @ self._part.weight)


class _Matrices(MatrixForm):
    """`weights` holds the Stokes blocks of every E for each element of the block's parity."""

    def __init__(self, block: DenseBlock, weights: Floats) -> None:
        super().__init__(block)
        self._weights = weights  # (parameters, elements, stokes, stokes)
        self._elements, self._stokes = weights.shape[1:3]

    def matrix(self, parameter: int) -> Floats:
        by_stokes = np.einsum("iab,ij->aibj", self._weights[parameter], np.eye(self._elements))
        matrix = by_stokes.reshape(len(self.block.root), -1)
        if (order := self.block.order) is not None:
            matrix = matrix[np.ix_(order, order)]
        return self.block.projected(matrix)

    def measure(self, vectors: Floats) -> Floats:
        if (order := self.block.order) is not None:
            vectors = vectors[np.argsort(order)]
        by_stokes = vectors.reshape(self._stokes, self._elements, -1)
        products = by_stokes[:, None] * by_stokes  # (stokes, stokes, elements, count)
        return np.tensordot(products, self._weights, ((0, 1, 2), (2, 3, 1))) / 2

    def covariance(self, power: Floats) -> Floats:
        """½ Σ E_i^ab C_ij^bc E′_j^cd C_ji^da, over the elements i and j and the Stokes products a to d."""
        block, weights = self.block, self._weights
        total = block.projected(block.total(power, signal_precision(block)))
        if (order := block.order) is not None:
            total = total[np.ix_(*[np.argsort(order)] * 2)]
        by_stokes = total.reshape(self._stokes, self._elements, self._stokes, self._elements)
        result = np.zeros((len(weights), len(weights)))
        for a, b, c, d in product(range(self._stokes), repeat=4):
            result += weights[:, :, a, b] @ (by_stokes[b, :, c] * by_stokes[a, :, d]) @ weights[:, :, c, d].T
        return result / 2


class _Operators(OperatorForm):
    def __init__(self, statistic: DiagonalStatistic, system: LinearSystem) -> None:
        self._statistic = statistic
        self._operator = system.operator
        self._parameters = range(len(system.model))

    def apply(self, columns: Complexes) -> list[Complexes]:
        products = [np.einsum("rab,rbc->cra", self._statistic.whitened(each), columns) for each in self._parameters]
        return [self._operator.project(each) for each in np.stack(products, axis=-1).astype(columns.dtype)]

    def measure(self, columns: Complexes) -> Floats:
        return self._statistic.quadratic(columns)
