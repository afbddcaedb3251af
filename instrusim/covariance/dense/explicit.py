"""Any quadratic statistics q = ½ dᵀEd of whitened data, with whole matrices. Plugin estimators are built on this."""

from collections.abc import Callable

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.parity import split
from instrusim.covariance.dense.block import build_blocks
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.running.memory import require_memory


class ExplicitStatistics:
    """Of one field: q's `sensitivity`, its mean `bias` where all parameters are zero, and its `covariance`."""

    def __init__(
        self, part: IndependentPart, model: PowerModel, statistics: Callable[[Floats, Floats], Floats]
    ) -> None:
        require_memory(
            40.0 * len(model) * part.size**2, f"whole matrices of {part.size:,} data", "Use fewer data or bands."
        )
        (space,) = build_blocks(part, model, split(part, whole=True))
        total = space.projected(space.signal(None)) + np.eye(part.size)
        derivatives = np.array([space.projected(space.assemble([each])) for each in space.derivatives])
        given = np.asarray(statistics(total.copy(), derivatives), float)
        if given.shape != derivatives.shape or not np.isfinite(given).all():
            raise InputError(f"must give finite statistics of the shape {derivatives.shape}.", "estimator")
        self._part, self._space = part, space
        self._matrices = np.array([space.projected((each + each.T) / 2) for each in given])
        self.sensitivity = space.sensitivity(lambda parameter: space.scaled(self._matrices[parameter].copy()))
        self.bias = np.einsum("pii->p", self._matrices) / 2 + np.tensordot(self.sensitivity, model.fixed_power, 3)
        weighted = self._matrices @ total
        self.covariance = np.tensordot(weighted, weighted, ((1, 2), (2, 1))) / 2

    def measure(self, data: Complexes) -> Floats:
        """q, summed over the fields of (fields, rows, stokes)."""
        white = self._space.take(self._part.whiten(data))
        return (self._matrices @ white * white).sum(axis=(1, 2)) / 2
