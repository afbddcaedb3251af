"""What a dense estimate would cost, found without building it. The counts are rough."""

import numpy as np

from instrusim.base.types import Floats
from instrusim.covariance.dense.block import WINDOW_BATCH_BYTES
from instrusim.covariance.dense.parity import split
from instrusim.covariance.model import Count, IndependentPart, PowerModel
from instrusim.covariance.polar import MARGIN_IN_BEAMS
from instrusim.numerics.geometry import length

# A kernel's disc holds about 5 (radius · nodes per wavelength)² nodes, and the tiles that touch it three times as many.
_NODES_PER_SQUARED_RADIUS = 15
_BYTES_PER_NUMBER = 8
# The peaks in benchmarks/solvers.py reach 1.4 times what is counted here.
_HEADROOM = 1.5


def dense_cost(part: IndependentPart, model: PowerModel, *, whole: bool = False) -> Count:
    """The floating-point operations in one Fisher matrix, and the bytes of an estimate. `whole` is as for `split`."""
    response, parities, stokes = part.response, split(part, whole=whole), len(part.stokes)
    elements = float(len(parities[0]))
    size = stokes * elements
    spans = elements * _share_of_data_in_bands(part, model)

    # One inverse for each parity block, and for each band a product of C⁻¹ with the rows that the band touches.
    operations = len(parities) * (size**3 + 4 * size**2 * spans.sum())

    nodes_per_wavelength = length(response.extent) + MARGIN_IN_BEAMS * response.kernels.beam_scale
    mean_radius = response.kernels.radius[response.kernel].mean()
    nodes = _NODES_PER_SQUARED_RADIUS * (mean_radius * nodes_per_wavelength) ** 2
    # Each visibility has a real and an imaginary part, and each mode two quadratures.
    node_responses = 4 * len(model.seds) * len(response) * nodes
    # A polarized band has about two Stokes blocks.
    derivatives = min(stokes, 2) * spans @ spans
    kept = len(parities) * (4 * size**2 + derivatives) + node_responses
    temporary = 3 * size**2
    window_batch = min(WINDOW_BATCH_BYTES, _BYTES_PER_NUMBER * len(model) * size**2)
    peak = _HEADROOM * (_BYTES_PER_NUMBER * (kept + temporary) + window_batch)
    return Count(operations, peak, len(parities) * size**2)


def _share_of_data_in_bands(part: IndependentPart, model: PowerModel) -> Floats:
    """For each parameter, the share of the visibilities whose kernels overlap its range of |w|."""
    response = part.response
    baseline, radius = length(response.uv), response.kernels.radius[response.kernel]
    shares = np.zeros(len(model))
    for parameter, profile in enumerate(model.profiles):
        segments = np.flatnonzero(profile.any(axis=0))
        if len(segments):
            low, high = model.edges[segments[0]], model.edges[segments[-1] + 1]
            shares[parameter] = np.mean((baseline + radius > low) & (baseline - radius < high))
    return shares
