"""What effects need to know of a correlator whose dishes have one feed each."""

import astropy.units as u
import numpy as np

from instrusim.base.types import Complexes, Indices
from instrusim.hardware.correlators import CircularFeeds, LinearFeeds
from instrusim.observing.observation import Observation


def from_recorded(recorded: Complexes, visit: Indices, observation: Observation) -> Complexes:
    """A T, Q and U, (samples, products, 3), of which single feeds record these values, (samples, products)."""
    weights = observation._visits.stokes_weights(visit)
    if weights is None:
        return recorded[..., None] * [1, 0, 0]
    return recorded[..., None] * weights.conj() / (np.abs(weights) ** 2).sum(axis=-1, keepdims=True)


def from_circular(rr: Complexes, ll: Complexes, rl: Complexes, lr: Complexes, observation: Observation) -> Complexes:
    """T, Q and U, (visits, products, 3), from the four products of circular hands, each (visits, products).

    The sky has no Stokes V = (RR − LL)/2, but an effect can make some. Single feeds record it, so it is folded in.
    """
    stokes = np.stack([(rr + ll) / 2, (rl + lr) / 2, (rl - lr) / 2j], axis=-1)
    correlator, pairs = observation.instrument.correlator, observation.product_pairs
    if isinstance(correlator, CircularFeeds):
        share_of_v = np.where(np.array(correlator.hands) == "R", 1, -1)[pairs].mean(axis=1)
    elif isinstance(correlator, LinearFeeds):
        first, second = np.resize(correlator.feed_angles.to_value(u.rad), pairs.max() + 1)[pairs].T
        share_of_v = -1j * np.sin(first - second)
    else:
        return stokes
    return stokes + from_recorded(share_of_v * (rr - ll) / 2, np.arange(len(rr)), observation)
