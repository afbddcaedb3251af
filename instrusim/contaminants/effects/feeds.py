"""From what an effect does to the products of feeds, back to the T, Q and U that effects hand on."""

import numpy as np

from instrusim.base.errors import warn
from instrusim.base.types import Complexes
from instrusim.hardware.baselines import baselines_of
from instrusim.observing.observation import Observation

# A Stokes V below this fraction of the signal is a rounding error.
_ROUNDING = 1e-12


def from_recorded(recorded: Complexes, factors: Complexes) -> Complexes:
    """The least T, Q and U, (poses, baselines, channels, 3), from which a correlator records these values.

    `recorded` broadcasts to (poses, baselines, channels, columns), and `factors` are those of `Products`.
    """
    # The columns' factors are orthogonal, so this is their pseudo-inverse.
    factors = factors[..., :3]
    return recorded @ (factors.conj() / (np.abs(factors) ** 2).sum(axis=-1, keepdims=True))


def from_circular(rr: Complexes, ll: Complexes, rl: Complexes, lr: Complexes, observation: Observation) -> Complexes:
    """T, Q and U, (visits, products, 3), from the coherencies of the circular polarizations, each (visits, products).

    The sky has no Stokes V = (RR − LL)/2, but an effect can make some. It is replaced by the T, Q and U that add the
    same to what the correlator records.
    """
    stokes = np.stack([(rr + ll) / 2, (rl + lr) / 2, (rl - lr) / 2j], axis=-1)
    baselines = baselines_of(observation.instrument)
    factors = baselines.products.stokes_factors(observation.beam_angles)
    if not factors[..., 3].any():
        return stokes
    v = (rr - ll) / 2
    if np.abs(v).max() <= _ROUNDING * np.abs(stokes).max():
        return stokes
    if not baselines.products.has_known_feeds:
        warn(f"The Stokes V that an effect makes is left out, because {baselines.products.why_feeds_are_unknown()}")
        return stokes
    recorded = v.reshape(len(v), len(baselines.pairs), -1, 1) * factors[:, :, None, :, 3]
    return stokes + from_recorded(recorded, factors).reshape(stokes.shape)
