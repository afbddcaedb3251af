"""The dense covariance in its signal-to-noise eigenmodes (eqs. 18, 19)."""

import numpy as np
from scipy import linalg

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.design import SignalMatrix
from instrusim.covariance.dense.solver import DenseBlock


class Eigenmodes:
    """The modes of one half at the fiducial power, the strongest first, and each derivative in their basis."""

    def __init__(self, space: DenseBlock) -> None:
        self.space = space
        values, vectors = linalg.eigh(space.projected(space.signal(None)), overwrite_a=True, driver="evd")
        self.signal_to_noise, self.vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        if space.template_basis is not None:
            self.vectors = self.vectors - space.template_basis @ (space.template_basis.T @ self.vectors)
        basis = self.vectors * space.root[:, None]
        self.derivatives = np.empty((len(space.model), *vectors.shape))
        for parameter, target in enumerate(self.derivatives):
            target[:] = space.derivative(parameter).sandwich(basis, space.elements)

    def fishers(self, counts: Indices) -> Floats:
        """The Fisher matrix of the first so many modes, for each of the rising `counts`. C is diagonal here."""
        root = (1 + self.signal_to_noise) ** -0.5
        shells = []
        for start, stop in zip([0, *counts], counts, strict=False):
            # The shell's rows stand for its columns too.
            twice = np.where(np.arange(stop) < start, np.sqrt(2), 1)
            shell = self.derivatives[:, start:stop, :stop] * (root[start:stop, None] * root[:stop] * twice)
            flat = shell.reshape(len(shell), -1)
            shells.append(flat @ flat.T / 2)
        return np.cumsum(shells, axis=0)


class EigenmodeBlock(DenseBlock):
    """A half reduced to its first `count` modes, which act as data of a single Stokes product with unit noise."""

    def __init__(self, modes: Eigenmodes, count: int) -> None:
        self._whole = whole = modes.space
        self.model, self.half, self.designs = whole.model, whole.half, whole.designs
        self.elements, self.root, self.template_basis = count, np.ones(count), None
        self._vectors = np.ascontiguousarray(modes.vectors[:, :count])
        self._basis = self._vectors * whole.root[:, None]
        self.derivatives = [self._blocks(matrix[:count, :count].copy()) for matrix in modes.derivatives]

    def take(self, white: Complexes) -> Floats:
        return self._vectors.T @ self._whole.take(white)

    def add_to(self, data: Complexes, values: Floats) -> None:
        self._whole.add_to(data, self._vectors @ values)

    def terms_of(self, power: Floats, dtype: type = float) -> list[SignalMatrix]:
        return [self._blocks(term.sandwich(self._basis, self._whole.elements)) for term in self._whole.terms_of(power)]

    def lifted(self, matrix: Floats) -> Floats:
        return self._basis @ matrix @ self._basis.T

    def _blocks(self, matrix: Floats) -> SignalMatrix:
        return SignalMatrix(slice(0, self.elements), {(0, 0): matrix})
