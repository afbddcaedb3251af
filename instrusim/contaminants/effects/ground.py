"""Ground pickup."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.declarations.keys import number, quantity
from instrusim.declarations.ranges import FLUXES
from instrusim.hardware.array import Array, baselines_3d
from instrusim.hardware.baselines import baselines_of
from instrusim.observing.effect import Effect, mean_over_span
from instrusim.observing.observation import Observation
from instrusim.running.random_streams import complex_normal

_WAVES = 32


def by_separation(array: Array, slope: float) -> Floats:
    """(separation / the least)^slope, (configurations, baselines). It is the dishes' own, whatever they look at."""
    lengths = np.array([np.linalg.norm(baselines_3d(array, each), axis=1) for each in range(len(array.configurations))])
    return (lengths / lengths.min()) ** slope


@frozen(kw_only=True)
class GroundPickup(Effect):
    """A random signal on each baseline and channel that depends on the hour angle and the platform's angle alone.

    It is constant in a drift scan, changes while tracking, and is the same in fields that are observed alike.
    """

    example = {"amplitude": "0.1 Jy"}
    size_keys = ("amplitude",)

    amplitude: Quantity = quantity(
        u.Jy, minimum=0, within=FLUXES, doc="The rms of the real part on the shortest baseline."
    )
    scale: Quantity = quantity(u.rad, positive=True, default="20 deg", doc="Its correlation length in either angle.")
    baseline_slope: float = number(minimum=-10, maximum=10, default=-2.0, doc="The amplitude goes as length^this.")
    polarization: float = number(minimum=0, default=0.1, doc="The rms in Q and in U, relative to T.")

    @mean_over_span
    def pickup(self, visit: Indices, hour_angles: Floats, observation: Observation) -> Complexes:
        random, instrument, schedule = (
            observation.random(same_in_all_fields=True),
            observation.instrument,
            observation.schedule,
        )
        # The ground is a sum of plane waves, with random wavenumbers along the track and around the platform's axis.
        along, around = random.standard_normal((2, _WAVES)) / self.scale.to_value(u.rad)
        strengths = complex_normal(
            random, (_WAVES, len(baselines_of(instrument).pairs), len(instrument.correlator.frequencies), 3)
        )

        poses = np.column_stack(
            [hour_angles, schedule.orientations.to_value(u.rad)[visit], schedule.configurations[visit]]
        )
        distinct, place = np.unique(poses, axis=0, return_inverse=True)
        start, end, angle, configuration = distinct.T
        # A whole number of turns brings the platform back to where it was.
        waves = np.exp(1j * (np.outer(start + end, along) / 2 + np.outer(angle, np.round(around))))
        # The mean of each wave over the hour angles that a sample spans.
        waves *= np.sinc(np.outer(end - start, along) / (2 * np.pi))

        size = self.amplitude.to_value(u.Jy) / np.sqrt(_WAVES) * by_separation(instrument.array, self.baseline_slope)
        found = np.tensordot(waves, strengths, 1) * size[configuration.astype(int), :, None, None]
        return (found * [1, self.polarization, self.polarization]).reshape(len(distinct), -1, 3)[place]
