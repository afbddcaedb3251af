"""The covariance of one independent block of real data, and its inverse.

The data are whitened, that is, divided by their noise σ. With N^−½ = diag(1/σ), their covariance is

    C = 1 + N^−½ (S_fixed + Σ_p θ_p B_p) N^−½,

where θ are the parameters, B_p = ∂S/∂θ_p, and S_fixed is the covariance of the power that is not fitted. A flagged
datum has 1/σ = 0, and so sees nothing.

Nuisance templates, the columns of Z, have unknown amplitudes. They are marginalized by giving them infinite variance,
for which the Woodbury identity turns C⁻¹ into

    W = C⁻¹ − C⁻¹Z (ZᵀC⁻¹Z)⁻¹ ZᵀC⁻¹.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.fisher import exact_fisher
from instrusim.covariance.dense.node_response import NodeResponse, node_responses
from instrusim.covariance.dense.parity import ParityBlock
from instrusim.covariance.dense.signal_matrix import SignalMatrix
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.polar import PolarGrid
from instrusim.covariance.symmetric import invert, solver
from instrusim.numerics.grouping import batches
from instrusim.running.progress import track

# Window functions are quicker for many bands at once, but each brings an N × N matrix. A batch takes at most this.
WINDOW_BATCH_BYTES = 4e8
# Only a fit keeps a block's derivatives if they take more than this.
_KEPT_BYTES = 1e8


class DenseBlock:
    """C for one parity block. Its vectors have N = stokes · elements entries.

    `half` says which data these are, and `designs` is their response to each emission. `root`, (N,), is 1/σ in 1/Jy:
    the square root of the weight. `template_basis` is Z, (N, templates), whitened and orthonormal.
    """

    window_batch_bytes = WINDOW_BATCH_BYTES
    _derivatives: list[SignalMatrix] | None = None

    def __init__(
        self, part: IndependentPart, model: PowerModel, half: ParityBlock, designs: Sequence[NodeResponse]
    ) -> None:
        self.model, self.half, self.designs = model, half, designs
        self.elements = len(half)
        self.root = np.sqrt(part.weight[half.row]).T.ravel()
        self.template_basis = half.take(part.template_basis) if len(part.template_basis) else None

    @property
    def precision(self) -> type | None:
        """The floating-point type of the window functions. With None, the signal-to-noise of the data decides."""
        return None

    def take(self, white: Complexes) -> Floats:
        """This block's share of whitened data, from (fields, rows, stokes) to (N, fields)."""
        return self.half.take(white)

    def add_to(self, data: Complexes, values: Floats) -> None:
        """The transpose of `take`, added to `data`."""
        self.half.add_to(data, values)

    def entries(self, part: IndependentPart) -> Indices:
        """For a block of all the data of `part`, the place of each entry in the flattened (rows, stokes, 2)."""
        places = np.arange(part.size, dtype=float).view(complex).reshape(1, *part.weight.shape)
        return np.rint(self.take(places).ravel()).astype(int)

    def derivative(self, parameter: int) -> SignalMatrix:
        """B_p, not whitened."""
        response = self.designs[self.model.emission[parameter]]
        return response.covariance(self.model.profiles[parameter])

    @property
    def derivatives(self) -> list[SignalMatrix]:
        """Every B_p, kept for later steps and realizations."""
        # Python 3.11's cached_property has one lock for all blocks, which would make their threads take turns.
        if self._derivatives is None:
            self._derivatives = [self.derivative(p) for p in track(range(len(self.model)), "Band covariances")]
        return self._derivatives

    @property
    def keeps_derivatives(self) -> bool:
        """Whether the derivatives are small enough to keep for a calculation that needs only one at a time."""
        return self._derivatives is not None or 16.0 * len(self.model) * self.elements**2 < _KEPT_BYTES

    def band_products(self, vectors: Floats) -> Floats:
        """vᵀB_p v, (columns, parameters), for each column v of vectors that are not whitened, (N, columns)."""
        if not self.keeps_derivatives:
            per_segment = np.stack([design.power_in(vectors) for design in self.designs], axis=1)
            return self.model.onto_parameters(per_segment)
        return np.transpose([each.quadratic(vectors, self.elements) for each in self.derivatives])

    @cached_property
    def fixed_power(self) -> list[SignalMatrix]:
        """S_fixed, as one term for each emission."""
        return self.terms_of(self.model.fixed_power)

    def terms_of(self, power: Floats, dtype: type = float) -> list[SignalMatrix]:
        """The signal covariance of each emission of a power, (emissions, spectra, segments). It is not whitened."""
        return [response.covariance(each, dtype) for response, each in zip(self.designs, power, strict=True)]

    def assemble(self, terms: Sequence[SignalMatrix], factors: Sequence[float] | None = None) -> Floats:
        """N^−½ (Σ factor · term) N^−½ as a whole matrix, (N, N)."""
        size = self.elements
        matrix = np.zeros((len(self.root), len(self.root)))
        for term, factor in zip(terms, factors or [1.0] * len(terms), strict=True):
            term.add_to(matrix, size, factor)
        # The terms have filled the upper Stokes blocks. Mirror them.
        for start in range(size, len(matrix), size):
            matrix[start : start + size, :start] = matrix[:start, start : start + size].T
        return self.scaled(matrix)

    def signal(self, values: Floats | None) -> Floats:
        """The whitened signal covariance at what `PowerModel.power` makes of these values."""
        if values is None or values.ndim > 1:
            return self.assemble(self.terms_of(self.model.power(values)))
        ones = [1.0] * len(self.fixed_power)
        return self.assemble([*self.fixed_power, *self.derivatives], [*ones, *values])

    def weight(self, values: Floats | None) -> Floats:
        """W, the whitened C⁻¹ with the templates marginalized."""
        weight = invert(self._signal_plus_noise(values))
        if (templates := self.template_basis) is not None:
            weighted = weight @ templates
            weight -= weighted @ np.linalg.solve(templates.T @ weighted, weighted.T)
        return weight

    def inverse(self, values: Floats | None) -> Callable[[Floats], Floats]:
        """W as a function of vectors. It needs only the Cholesky factor."""
        solve, templates = solver(self._signal_plus_noise(values)), self.template_basis
        if templates is None:
            return solve
        weighted = solve(templates)
        to_amplitudes = np.linalg.solve(templates.T @ weighted, weighted.T)
        return lambda vectors: solve(vectors) - weighted @ (to_amplitudes @ vectors)

    def scaled(self, matrix: Floats) -> Floats:
        """N^−½ M N^−½, in place. It whitens a covariance, and undoes the whitening of an inverse covariance."""
        matrix *= self.root
        matrix *= self.root[:, None]
        return matrix

    def without_templates(self, vectors: Floats) -> Floats:
        """P applied to whitened vectors, where P = 1 − ZZᵀ removes the templates."""
        templates = self.template_basis
        return vectors if templates is None else vectors - templates @ (templates.T @ vectors)

    def projected(self, matrix: Floats) -> Floats:
        """PMP for a whitened symmetric M."""
        return self.without_templates(self.without_templates(matrix).T).T

    def total(self, power: Floats, dtype: type = float) -> Floats:
        """The whitened C, with no signal along the templates. The signal is found in the precision `dtype`."""
        matrix = self.projected(self.assemble(self.terms_of(power, dtype)))
        matrix[np.diag_indices_from(matrix)] += 1
        return matrix

    @property
    def order(self) -> Indices | None:
        """For a block of the data, the place of each of its entries among those of `half`. None if it is the same."""
        return None

    def in_data_basis(self, matrix: Floats) -> Floats:
        """A matrix that acts on this block's vectors, as one that acts on the data. They differ only for eigenmodes."""
        return matrix

    def sensitivity(self, matrix_of: Callable[[int], Floats], dtype: type = float) -> Floats:
        """½ tr(M_p ∂S/∂D), (parameters, emissions, spectra, segments), where M_p = matrix_of(p) is not whitened.

        This is how the statistic ½ dᵀM_p d responds to the power in each segment: its window function, unnormalized.
        """
        parameters, layout = len(self.model), self.designs[0]
        matrices = (self.in_data_basis(matrix_of(p)) for p in track(range(parameters), "Window functions"))
        traces, most = [], max(self.window_batch_bytes // layout.packed_bytes(dtype), 1)
        for batch in batches(parameters, np.ceil(parameters / np.ceil(parameters / most))):
            count = batch.stop - batch.start
            packed = layout.pack((next(matrices) for _ in range(count)), count, dtype)
            traces.append(np.stack([response.traces(packed) for response in self.designs], axis=1))
            del packed  # before the next batch is made
        return np.concatenate(traces) / 2

    def pair_traces(self, weight: Floats) -> Floats:
        """½ tr(M B_p M B_q) for every pair of parameters. If M is the unwhitened C⁻¹, it is the Fisher matrix."""
        return exact_fisher(self.derivatives, weight, self.elements)

    def _signal_plus_noise(self, values: Floats | None) -> Floats:
        matrix = self.signal(values)
        matrix[np.diag_indices_from(matrix)] += 1
        return matrix


def build_blocks(part: IndependentPart, model: PowerModel, parities: Sequence[ParityBlock]) -> list[DenseBlock]:
    """The covariance of each of the blocks that `parity.split` gave."""
    grid = PolarGrid(part.response.kernels, part.response.extent, model.edges, model.breaks)
    per_emission = [node_responses(part, parities, grid, sed, model.spectra) for sed in model.seds]
    return [
        DenseBlock(part, model, parity, [responses[index] for responses in per_emission])
        for index, parity in enumerate(parities)
    ]
