"""Any quadratic statistics q_p = ½ dᵀE_p d, with whole matrices. Plugin estimators are built on this.

For Gaussian whitened data of covariance C = 1 + S, and symmetric E,

    ⟨q_p⟩ = ½ tr E_p + ½ tr(E_p S),        cov(q_p, q_q) = ½ tr(E_p C E_q C).

Each E is first replaced by PEP, where P projects out the nuisance templates, so that q is blind to them.
"""

from collections.abc import Callable, Iterable

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock, build_blocks
from instrusim.covariance.dense.parity import split
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.running.memory import require_memory

# For each parameter: its derivative, E as given and as projected, EC, and the copy that contracting EC makes.
MATRICES_PER_PARAMETER = 5


class ExplicitStatistics:
    """Of one field: q's `sensitivity`, its mean `bias` where all parameters are zero, and its `covariance`.

    `matrices` are the E, one for each parameter. They act on the whitened vectors of `block`, which holds all the part.
    """

    def __init__(self, part: IndependentPart, block: DenseBlock, matrices: Iterable[Floats], total: Floats) -> None:
        self._part, self._block = part, block
        self._matrices = np.array([block.projected((each + each.T) / 2) for each in matrices])
        self.sensitivity = block.sensitivity(lambda parameter: block.scaled(self._matrices[parameter].copy()))
        noise_bias = np.einsum("pii->p", self._matrices) / 2
        self.bias = noise_bias + np.tensordot(self.sensitivity, block.model.fixed_power, 3)
        self.covariance = self._covariance_for(total)

    @classmethod
    def from_function(
        cls, part: IndependentPart, model: PowerModel, statistics: Callable[[Floats, Floats], Floats]
    ) -> "ExplicitStatistics":
        """`statistics` makes the E from the whitened C and its derivatives."""
        needed = 8.0 * MATRICES_PER_PARAMETER * len(model) * part.size**2
        require_memory(needed, f"whole matrices of {part.size:,} data", "Use fewer data or bands.")
        (block,) = build_blocks(part, model, split(part, whole=True))
        total = whitened_total(block)
        derivatives = np.array([block.projected(block.assemble([each])) for each in block.derivatives])
        matrices = np.asarray(statistics(total.copy(), derivatives), float)
        if matrices.shape != derivatives.shape or not np.isfinite(matrices).all():
            raise InputError(f"must give finite statistics of the shape {derivatives.shape}.", "estimator")
        return cls(part, block, matrices, total)

    def measure(self, data: Complexes) -> Floats:
        """q, summed over the fields of (fields, rows, stokes)."""
        white = self._block.take(self._part.whiten(data))
        return (self._matrices @ white * white).sum(axis=(1, 2)) / 2

    def covariance_at(self, power: Floats, departure: Floats) -> Floats:
        """The covariance of q for another power. With exact traces, the parameters' `departure` adds nothing."""
        return self._covariance_for(whitened_total(self._block, power))

    def _covariance_for(self, total: Floats) -> Floats:
        times_covariance = self._matrices @ total
        return np.tensordot(times_covariance, times_covariance, ((1, 2), (2, 1))) / 2


def whitened_total(block: DenseBlock, power: Floats | None = None) -> Floats:
    """C at this power or the fiducial one, with no signal along the templates: the `total` that the statistics take."""
    return block.projected(block.signal(power)) + np.eye(len(block.root))
