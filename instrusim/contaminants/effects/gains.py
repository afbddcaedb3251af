"""Errors in the antennas' complex gains."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.types import Complexes
from instrusim.declarations.keys import choice, number, quantity
from instrusim.hardware.baselines import baselines_of
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation


@frozen(kw_only=True)
class GainErrors(Effect):
    """Each antenna's voltage is multiplied by (1 + g) exp(iφ), in both polarizations and all channels."""

    example = {"amplitude_rms": 0.05, "phase_rms": "5 deg"}
    size_keys = ("amplitude", "amplitude_rms", "phase_rms")

    amplitude: float = number(minimum=-1, default=0.0, doc="The part of g that all antennas share.")
    amplitude_rms: float = number(minimum=0, default=0.0, doc="The scatter of g between antennas.")
    phase_rms: Quantity = quantity(u.rad, minimum=0, default="0 deg", doc="The scatter of φ.")
    per: str = choice("survey", "field", "visit", default="field", doc="How often the errors are drawn again.")

    def corrupt(self, signal: Complexes, observation: Observation) -> Complexes:
        random = observation.random(same_in_all_fields=self.per == "survey")
        draws = len(signal) if self.per == "visit" else 1
        dishes = len(baselines_of(observation.instrument).each_dish)
        size, phase = random.standard_normal((2, draws, dishes))
        gain = (1 + self.amplitude + self.amplitude_rms * size) * np.exp(1j * self.phase_rms.to_value(u.rad) * phase)
        first, second = observation.product_pairs.T
        return signal * (gain[:, first] * gain[:, second].conj())[..., None]
