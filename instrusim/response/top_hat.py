"""Channels that average over their width.

A top-hat channel is the mean over frequency of the visibility in Jy, with the beam, the baseline and ∂B/∂T at each
frequency. The mean is taken by Gauss–Legendre quadrature, so a channel is a weighted sum of single beams.
"""

import numpy as np
from attrs import evolve

from instrusim.base.types import Floats
from instrusim.hardware.dish import beam_tail_angle
from instrusim.numerics.geometry import length
from instrusim.numerics.quadrature import unit_rule
from instrusim.response.kernels import Beams, Kernels

# The nodes follow the fringe out to the angle that leaves this share of the beam's rms. Further out they alias,
# and each adds its part in quadrature, which is a few times less.
_LEFT_OUT = 1.5e-3


def across_channels(kernels: Kernels, widths: Floats) -> list[tuple[float, Kernels]]:
    """Each node's share of the mean, and the kernels at its frequencies. `widths` has each term's channel, in Hz."""
    terms = kernels.terms
    stretch = widths / terms.frequency
    angle = max(beam_tail_angle(dish, float(terms.frequency.min()), _LEFT_OUT) for dish in kernels.dishes)
    # The beam's own width changes across the channel too, as if the baseline were longer by Ã's radius.
    turns = (stretch * (length(terms.uv) + kernels.term_radius / 2)).max() * angle
    found = []
    for node, weight in zip(*unit_rule(2 + int(np.pi / 2 * turns)), strict=True):
        scale = 1 + stretch * node / 2
        moved = evolve(terms, uv=terms.uv * scale[:, None], w=terms.w * scale, frequency=terms.frequency * scale)
        found.append((float(weight / 2), evolve(kernels, terms=moved)))
    return found


def averaged(nodes: list[tuple[float, Kernels]]) -> Kernels:
    """The kernels of the whole channels, from those that `across_channels` gives."""
    first, count = nodes[0][1], len(nodes)
    order = np.arange(count * len(first.weight)).reshape(count, -1).T.ravel()
    terms = Beams.joined([kernels.terms for _, kernels in nodes])[order]
    weight = np.concatenate([share * kernels.weight for share, kernels in nodes])[order]
    return Kernels(first.dishes, terms, weight, count * first.start)
