"""Cross-talk between dishes."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.contaminants.effects.feeds import from_recorded
from instrusim.contaminants.effects.ground import by_separation
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.ranges import FLUXES
from instrusim.observing.effect import Effect, mean_over_span
from instrusim.observing.observation import Observation
from instrusim.running.random_streams import complex_normal


@frozen(kw_only=True)
class CrossTalk(Effect):
    """One receiver's noise reaches its neighbour: a random offset on each baseline and channel, which never changes."""

    example = {"amplitude": "0.1 Jy"}
    size_keys = ("amplitude",)

    amplitude: Quantity = quantity(
        u.Jy, minimum=0, within=FLUXES, doc="The rms of the real part between the two closest dishes."
    )
    baseline_slope: float = number(
        minimum=-10, maximum=0, default=-2.0, doc="The amplitude goes as the dishes' separation^this."
    )
    polarization: float = number(minimum=0, default=0.1, doc="The rms in Q and in U, relative to T.")

    @mean_over_span
    def pickup(self, visit: Indices, hour_angles: Floats, observation: Observation) -> Complexes:
        instrument = observation.instrument
        shape = len(instrument._baselines.pairs), len(instrument.correlator.frequencies), 3
        offsets = complex_normal(observation.random(same_in_all_fields=True), shape)
        offsets *= self.amplitude.to_value(u.Jy) * np.array([1, self.polarization, self.polarization])
        size = by_separation(instrument.array, self.baseline_slope)[observation.schedule.configurations[visit]]
        found = size[..., None, None] * offsets
        weights = instrument._baselines.stokes_weights(np.zeros(1))
        if weights is None:
            return found.reshape(len(visit), -1, 3)
        # The offset belongs to the two feeds, so it stays as it is when they turn on the sky.
        recorded = (found * weights[:, :, None]).sum(axis=-1)
        return from_recorded(recorded.reshape(len(visit), -1), visit, observation)
