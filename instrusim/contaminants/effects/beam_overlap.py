"""The signal that a baseline loses when its two dishes point apart.

The baseline sees the product of two voltage patterns, so the power that it receives from a sky with a flat spectrum is
∫ A₁(x − a) A₂(x − b) d²x. By Parseval's theorem that is ∫ Ã₁ Ã₂* exp(2πi u·(a − b)) d²u. For Gaussian beams whose power
patterns have the widths σ₁ and σ₂, it falls as exp(−|a − b|²/2(σ₁² + σ₂²)).
"""

import numpy as np

from instrusim.base.types import Floats
from instrusim.hardware.dish import Dish
from instrusim.hardware.transforms import hankel
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches
from instrusim.numerics.quadrature import gauss

# The rule in radius needs this many nodes, and more for each turn of the phase across the uv-beam.
_LEAST_NODES, _NODES_PER_TURN = 24, 4
# Beams that are this many λ/D apart have nothing in common.
_FURTHEST = 30.0
_VALUES_AT_ONCE = 1e6


def overlap_gain(first: Dish, second: Dish, apart: Floats, frequency: float) -> Floats:
    """The factor on a baseline's beam that gives it the right power, (n,). It is 1 if the dishes point alike.

    `apart` is the first dish's aim less the second's, (n, 2), in radians on the dishes' own axes. `frequency` is in Hz.
    """
    reach = min(first.uv_radius(frequency), second.uv_radius(frequency))
    turns = reach * length(apart)
    near = turns < _FURTHEST
    nodes = _LEAST_NODES + int(_NODES_PER_TURN * turns[near].max(initial=0))
    radius, weight = gauss(0, reach, nodes)
    # The first entry is the power with no tilt.
    separations = np.vstack([np.zeros(2), apart[near]])
    if first.is_round and second.is_round:
        product = first.uv_beam(radius, frequency) * second.uv_beam(radius, frequency)
        power = hankel(product * weight, radius, length(separations))
    else:
        power = _over_the_plane(first, second, separations, frequency, radius, weight)
    gain = np.zeros(len(apart))
    gain[near] = np.sqrt(np.maximum(power[1:] / power[0], 0))
    return gain


def _over_the_plane(
    first: Dish, second: Dish, separations: Floats, frequency: float, radius: Floats, weight: Floats
) -> Floats:
    """The integral, up to a constant. The beams are real, so half of the plane is enough."""
    azimuth = np.linspace(0, np.pi, len(radius), endpoint=False)
    u = np.outer(radius, np.sin(azimuth)).ravel()
    v = np.outer(radius, np.cos(azimuth)).ravel()
    product = first.uv_beam_2d(u, v, frequency) * second.uv_beam_2d(u, v, frequency).conj()
    product = product * np.repeat(radius * weight, len(azimuth))
    parts = batches(len(separations), _VALUES_AT_ONCE / len(u))
    return np.concatenate([(np.exp(2j * np.pi * separations[part] @ [u, v]) @ product).real for part in parts])
