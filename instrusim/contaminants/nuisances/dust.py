"""Galactic dust in the covariance."""

from collections.abc import Iterable

from attrs import frozen

from instrusim.analysis.nuisance import Emission, Nuisance
from instrusim.contaminants.foregrounds import DustLaw
from instrusim.declarations.keys import flag


@frozen(kw_only=True)
class DustNuisance(DustLaw, Nuisance):
    """Gaussian dust emission as extra covariance."""

    example = {"frequency": "95 GHz", "TT": 100, "EE": 5}

    fit: bool = flag(default=False, doc="Whether a factor on its power is fitted with the band powers.")

    def emissions(self) -> Iterable[Emission]:
        return [Emission(name="dust", power=self._power, law=self._law, fitted=self.fit)]
