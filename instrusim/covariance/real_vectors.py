"""The plainest form of one part's data: the real and imaginary parts of the unflagged visibilities, in Jy.

Vectors are columns, (N, count), ordered by row of the response, then by Stokes product, then real before imaginary.
"""

from typing import Any

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.model import IndependentPart


class RealVectors:
    """Where each entry of a vector comes from. `kept` indexes the flattened (rows, stokes, 2), and `sigma` is in Jy."""

    def __init__(self, part: IndependentPart) -> None:
        self.part = part
        weight = np.repeat(part.weight.ravel(), 2)
        self.kept = np.flatnonzero(weight > 0)
        self.sigma: Floats = weight[self.kept] ** -0.5

    def to_vectors(self, visibilities: Complexes) -> Floats:
        """(count, rows, stokes) to (N, count)."""
        numbers = np.ascontiguousarray(visibilities, complex).view(float)
        return numbers.reshape(len(visibilities), self.part.size)[:, self.kept].T

    def to_visibilities(self, vectors: Floats) -> Complexes:
        """The reverse, with zeros for what is flagged."""
        numbers = np.zeros((vectors.shape[1], self.part.size))
        numbers[:, self.kept] = vectors.T
        return numbers.view(complex).reshape(-1, *self.part.weight.shape)

    def places_in(self, block: DenseBlock) -> tuple[Any, ...]:
        """The index that takes a matrix of a block of all the data to the order of these vectors."""
        places = np.argsort(block.entries(self.part))[self.kept]
        return np.ix_(places, places)
