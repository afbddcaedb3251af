"""What an estimate in the modes of the flat sky would cost, found without building it. The counts are rough."""

from collections.abc import Sequence

import numpy as np

from instrusim.base.types import Floats
from instrusim.covariance.dense.block import WINDOW_BATCH_BYTES
from instrusim.covariance.dense.parity import split
from instrusim.covariance.model import Count, IndependentPart, PowerModel
from instrusim.covariance.modes.plane import MODES_SEEN, precision_for
from instrusim.covariance.modes.probes import Worth
from instrusim.covariance.polar import MARGIN_IN_BEAMS
from instrusim.numerics.geometry import length

# The share of the probes that the pivoted factorization keeps.
_KEPT = 0.8
# The quadrature has this many nodes in a square of the uv-plane whose side is one over the field's.
_NODES_PER_CELL = 3.0
# A band's covariance with its narrow root, over the covariance alone.
_WITH_ROOT = 1.3


def flat_mode_cost(part: IndependentPart, model: PowerModel, worths: Sequence[Worth]) -> Count:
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

    number = np.dtype(precision_for(worths)).itemsize
    derivatives = _WITH_ROOT * (_share_of_elements(part, model, probes) ** 2).sum() * size**2
    # A whitening is kept in both precisions, and a fit holds W at two points.
    kept = 12 * _KEPT**2 * (probes**2).sum() + number * (modes * size + derivatives) + 8 * 2 * size**2
    # The blocks find their windows side by side.
    window_batch = min(WINDOW_BATCH_BYTES, number * len(model) * size**2 / 2)
    gram = 8 * (parities + 3) * probes.max() ** 2
    peak = parities * kept + max(gram, parities * (8 * 3 * size**2 + window_batch))
    return Count(operations, peak, parities * size**2)


def _share_of_elements(part: IndependentPart, model: PowerModel, probes: Floats) -> Floats:
    """For each parameter, the share of the elements that its covariance spans. `probes` counts those of each column."""
    sees = np.array([[not set(name).isdisjoint(MODES_SEEN[each]) for each in part.stokes] for name in model.spectra])
    return (model.profiles.any(axis=2) @ sees) @ probes / max(probes.sum(), 1)
