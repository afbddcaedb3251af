"""Single pointing (§4.1)."""

import astropy.units as u
from attrs import frozen

from instrusim import Instrument, Schedule, Strategy


@frozen(kw_only=True)
class SinglePointing(Strategy):
    """Track the centre of each field."""

    def schedule(self, instrument: Instrument) -> Schedule:
        return self.visit_evenly([[0, 0]] * u.deg)
