"""A dense block of combinations of the data whose response is known mode by mode.

Nuisance templates Z need not lie within the combinations Q. Each is then only partly among them: QᵀZ has singular
values σ < 1. The rest of it is seen in data that hold noise alone, which measure its amplitude. So that remainder joins
the combinations as one more element, with no response to the sky, and the template is marginalized as usual. Where the
rest of the data hold signal too, they are not used at all, and each template costs one combination.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.modes.rings import RingResponse

# A template whose remainder has less than this of its norm squared lies within the combinations.
_NO_REMAINDER = 1e-8


class Combinations(Protocol):
    """Orthonormal combinations Q of the whitened data."""

    def __len__(self) -> int: ...

    def take(self, white: Complexes) -> Floats:
        """Qᵀ, from (fields, rows, stokes) to (elements, fields)."""
        ...

    def add_to(self, white: Complexes, values: Floats) -> None:
        """Add Q · values to whitened data."""
        ...


class ModeBlock(DenseBlock):
    """The covariance of some combinations. `responses` has their response to each emission."""

    def __init__(
        self,
        part: IndependentPart,
        model: PowerModel,
        combinations: Combinations,
        responses: Sequence[RingResponse],
        *,
        rest_is_noise: bool = True,
    ) -> None:
        self.model, self._combinations = model, combinations
        self.designs = responses  # type: ignore[assignment]
        self.template_basis, self._to_remainders = None, np.zeros((0, len(combinations)))
        if len(part.template_basis):
            within, share, _ = np.linalg.svd(combinations.take(part.template_basis), full_matrices=False)
            if rest_is_noise:
                partly = share**2 < 1 - _NO_REMAINDER
                remainder = np.sqrt(1 - share[partly] ** 2)
                self.template_basis = np.vstack([within * share, np.eye(len(share))[partly] * remainder[:, None]])
                # The whitened data have no part along a template, which fixes what its remainder holds.
                self._to_remainders = -(within * share).T[partly] / remainder[:, None]
            elif (seen := share**2 > _NO_REMAINDER).any():
                self.template_basis = within[:, seen]
        self.elements = len(combinations) + len(self._to_remainders)
        self.root = np.ones(self.elements)
        for response in responses:
            response.elements = self.elements

    def take(self, white: Complexes) -> Floats:
        values = self._combinations.take(white)
        return np.vstack([values, self._to_remainders @ values])

    def add_to(self, data: Complexes, values: Floats) -> None:
        own, remainders = np.split(values, [len(self._combinations)])
        self._combinations.add_to(data, own + self._to_remainders.T @ remainders)

    @property
    def precision(self) -> type:
        """The floating-point type of the window functions."""
        return self.designs[0].precision  # type: ignore[attr-defined]

    @property
    def keeps_derivatives(self) -> bool:
        return True

    def scaled(self, matrix: Floats) -> Floats:
        return matrix  # The responses are whitened already.
