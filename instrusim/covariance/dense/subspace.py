"""The dense covariance in its signal-to-noise eigenmodes: the Karhunen–Loève transform.

The whitened fiducial signal covariance is diagonalized, N^−½ S N^−½ = U Λ Uᵀ (eqs. 18 and 19 of the paper). The data
UᵀN^−½ d then have unit noise, and independent signals of variance λ. Modes of small λ say little about the sky, and
can be dropped. In this basis the fiducial C is diagonal, so the Fisher matrix of the first n modes is

    F_pq = ½ Σ_{i,j ≤ n} (B_p)_ij (B_q)_ij / ((1 + λ_i)(1 + λ_j)),

and the cost of every possible cut comes from one pass over the derivatives B.
"""

import numpy as np
from scipy import linalg

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.dense.signal_matrix import SignalMatrix


class Eigenmodes:
    """The modes of one block, the strongest first.

    `signal_to_noise` is λ, and `vectors` is U, (N, modes). `derivatives`, (parameters, modes, modes), are in its basis.
    """

    def __init__(self, block: DenseBlock) -> None:
        self.space = block
        values, vectors = linalg.eigh(block.projected(block.signal(None)), overwrite_a=True, driver="evd")
        self.signal_to_noise = np.maximum(values[::-1], 0)
        self.vectors = vectors[:, ::-1]
        if (templates := block.template_basis) is not None:
            # The templates are among the modes with λ = 0, which a cut may keep.
            self.vectors = self.vectors - templates @ (templates.T @ self.vectors)
        basis = self.vectors * block.root[:, None]
        self.derivatives = np.empty((len(block.model), *vectors.shape))
        for parameter, target in enumerate(self.derivatives):
            target[:] = block.derivative(parameter).sandwich(basis, block.elements)

    def fishers(self, counts: Indices) -> Floats:
        """The Fisher matrix of the first so many modes, for each of the rising `counts`."""
        inverse_rms = (1 + self.signal_to_noise) ** -0.5
        increments = []
        for start, stop in zip([0, *counts], counts, strict=False):
            # New modes add rows and columns to B. By symmetry, their rows can count twice and stand for both.
            for_symmetry = np.where(np.arange(stop) < start, np.sqrt(2), 1)
            weights = inverse_rms[start:stop, None] * inverse_rms[:stop] * for_symmetry
            new_rows = (self.derivatives[:, start:stop, :stop] * weights).reshape(len(self.derivatives), -1)
            increments.append(new_rows @ new_rows.T / 2)
        return np.cumsum(increments, axis=0)


class EigenmodeBlock(DenseBlock):
    """A block reduced to its first `count` modes, which act as data of a single Stokes product with unit noise."""

    def __init__(self, modes: Eigenmodes, count: int) -> None:
        self._whole = whole = modes.space
        self.model, self.designs = whole.model, whole.designs
        self.window_batch_bytes = whole.window_batch_bytes
        self.elements, self.root, self.template_basis = count, np.ones(count), None
        self._vectors = np.ascontiguousarray(modes.vectors[:, :count])
        self._basis = self._vectors * whole.root[:, None]
        self._derivatives = [self._as_term(matrix[:count, :count].copy()) for matrix in modes.derivatives]

    def take(self, white: Complexes) -> Floats:
        return self._vectors.T @ self._whole.take(white)

    def add_to(self, data: Complexes, values: Floats) -> None:
        self._whole.add_to(data, self._vectors @ values)

    def terms_of(self, power: Floats, dtype: type = float) -> list[SignalMatrix]:
        return [self._as_term(term.sandwich(self._basis, self._whole.elements)) for term in self._whole.terms_of(power)]

    def in_data_basis(self, matrix: Floats) -> Floats:
        return self._basis @ matrix @ self._basis.T

    def _as_term(self, matrix: Floats) -> SignalMatrix:
        return SignalMatrix(slice(0, self.elements), {(0, 0): matrix})
