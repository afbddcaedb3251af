"""Polarization leakage."""

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes
from instrusim.contaminants.effects.feeds import from_circular
from instrusim.declarations.keys import number
from instrusim.hardware.baselines import baselines_of
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation
from instrusim.running.random_streams import complex_normal


@frozen(kw_only=True)
class PolarizationLeakage(Effect):
    """Each circular feed takes in a share D of the other hand. To first order in D; it turns with the platform."""

    example = {"rms": 0.01}
    size_keys = ("to_q", "to_u", "rms")

    to_q: float = number(
        minimum=-1, maximum=1, default=0.0, doc="The share of T in Q on every baseline, with the platform at 0°."
    )
    to_u: float = number(
        minimum=-1, maximum=1, default=0.0, doc="The share of T in U on every baseline, with the platform at 0°."
    )
    rms: float = number(
        minimum=0, maximum=1, default=0.0, doc="The scatter of each feed's D, in its real and its imaginary part."
    )

    def corrupt(self, signal: Complexes, observation: Observation) -> Complexes:
        dishes = len(baselines_of(observation.instrument).each_dish)
        common = complex(self.to_q, self.to_u) / 2
        scatter = complex_normal(observation.random(same_in_all_fields=True), (2, dishes))
        right, left = self.rms * scatter + [[common], [common.conjugate()]]
        # The leakages as the sky sees them.
        rotation = np.exp(2j * observation.beam_angles)[:, None]
        first, second = observation.product_pairs.T
        right_1 = right[first] * rotation
        right_2 = right[second] * rotation
        left_1 = left[first] / rotation
        left_2 = left[second] / rotation

        t, q, uu = np.moveaxis(signal, -1, 0)
        rl = q + 1j * uu
        lr = q - 1j * uu
        # RR and LL each gain a fraction of RL and of LR, which each gain a fraction of T.
        return from_circular(
            rr=t + right_1 * lr + right_2.conj() * rl,
            ll=t + left_1 * rl + left_2.conj() * lr,
            rl=rl + (right_1 + left_2.conj()) * t,
            lr=lr + (left_1 + right_2.conj()) * t,
            observation=observation,
        )
