"""What an estimate in the modes of the flat sky would cost, found without building it. The counts are rough."""

from collections.abc import Sequence

import numpy as np

from instrusim.covariance.dense.block import WINDOW_BATCH_BYTES
from instrusim.covariance.dense.parity import split
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.modes.probes import Worth
from instrusim.covariance.polar import MARGIN_IN_BEAMS
from instrusim.numerics.geometry import length

# The share of the probes that the pivoted factorization keeps.
_KEPT = 0.8
# The quadrature has this many nodes in a square of the uv-plane whose side is one over the field's.
_NODES_PER_CELL = 3.0


def flat_mode_cost(part: IndependentPart, model: PowerModel, worths: Sequence[Worth]) -> tuple[float, float]:
    """The operations to build the covariance and find one Fisher matrix, and the bytes of an estimate."""
    response, kernels, parities = part.response, part.response.kernels, len(split(part))
    views = len(model.seds) * (3 if kernels.is_mixed else 1)
    probes = np.array([worth.count() for worth in worths]) * views / parities
    size = min(_KEPT * probes.sum(), part.size / parities)

    side = length(response.extent) + MARGIN_IN_BEAMS * kernels.beam_scale
    nodes = _NODES_PER_CELL * np.pi / 2 * (kernels.reach[1] * side) ** 2 * (2 / parities) * len(model.seds)
    modes = nodes * (3 if kernels.is_mixed else len(part.stokes))

    factorizations = (probes**3).sum()
    operations = parities * (factorizations + 2 * modes * size**2 + size**3 * (1 + len(model) / 2))
    gram_bytes = 8 * (parities + 2) * probes.max() ** 2
    kept_bytes = 8 * parities * ((probes**2).sum() + 5 * size**2 + modes * size)
    window_batch = min(WINDOW_BATCH_BYTES, 8 * len(model) * size**2)
    return operations, max(gram_bytes, 8 * 3 * size**2 + window_batch) + kept_bytes
