"""Galactic synchrotron in the sky."""

from attrs import frozen

from instrusim.base.types import Complexes
from instrusim.contaminants.components.galactic import Galactic
from instrusim.contaminants.foregrounds import SynchrotronLaw
from instrusim.observing.component import SkyComponent
from instrusim.observing.observation import Observation


@frozen(kw_only=True)
class Synchrotron(Galactic, SynchrotronLaw, SkyComponent):
    """Synchrotron emission: Gaussian with power-law spectra, or a HEALPix template."""

    example = {"frequency": "95 GHz", "TT": 100, "EE": 5}

    def visibilities(self, observation: Observation) -> Complexes:
        return self._observed(observation)
