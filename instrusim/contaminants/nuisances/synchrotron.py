"""Galactic synchrotron in the covariance."""

from collections.abc import Iterable

from attrs import frozen

from instrusim.analysis.nuisance import Emission, Nuisance
from instrusim.contaminants.foregrounds import SynchrotronLaw
from instrusim.declarations.keys import flag


@frozen(kw_only=True)
class SynchrotronNuisance(SynchrotronLaw, Nuisance):
    """Gaussian synchrotron emission as extra covariance."""

    example = {"frequency": "95 GHz", "TT": 100, "EE": 5}

    fit: bool = flag(default=False, doc="Whether a factor on its power is fitted with the band powers.")

    def emissions(self) -> Iterable[Emission]:
        return [Emission(name="synchrotron", power=self._power, law=self._law, fitted=self.fit)]
