"""An instrument's place on the Earth."""

import astropy.units as u
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import quantity
from instrusim.declarations.ranges import HEIGHTS, OFFSETS
from instrusim.declarations.units import shown


@frozen(kw_only=True)
class Site(HasKeys):
    """Where an instrument stands."""

    latitude: Quantity = quantity(u.deg, doc="North is positive.")
    longitude: Quantity = quantity(u.deg, within=OFFSETS, doc="East is positive.")
    height: Quantity = quantity(u.m, within=HEIGHTS, default="0 m", doc="Above sea level.")

    def __attrs_post_init__(self) -> None:
        if abs(self.latitude) > 90 * u.deg:
            raise InputError(f"is {shown(self.latitude)}. It must be between -90 deg and 90 deg.", "latitude")
