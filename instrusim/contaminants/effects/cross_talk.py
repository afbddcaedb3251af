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
from instrusim.hardware.baselines import baselines_of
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
        baselines = baselines_of(instrument)
        shape = len(baselines.pairs), len(instrument.correlator.frequencies), 3
        offsets = complex_normal(observation.random(same_in_all_fields=True), shape)
        offsets *= self.amplitude.to_value(u.Jy) * np.array([1, self.polarization, self.polarization])
        # The offset belongs to the recorded product, so it stays as it is when the feeds rotate on the sky.
        unrotated = baselines.products.stokes_factors(np.zeros(1))[..., :3]
        recorded = offsets @ unrotated.swapaxes(-1, -2)
        angles, pose = np.unique(observation.beam_angles[visit], return_inverse=True)
        in_each_pose = from_recorded(recorded, baselines.products.stokes_factors(angles))
        stokes = np.broadcast_to(in_each_pose, (len(angles), *shape))[pose]
        size = by_separation(instrument.array, self.baseline_slope)[observation.schedule.configurations[visit]]
        return (size[..., None, None] * stokes).reshape(len(visit), -1, 3)
