"""The base class of sky components."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from instrusim.base.types import Complexes
from instrusim.declarations.plugins import Plugin

if TYPE_CHECKING:
    from instrusim.observing.observation import Observation


class SkyComponent(Plugin, ABC):
    """Something in the sky besides the CMB. A subclass defines `visibilities`."""

    __slots__ = ()
    entry_point_group = "instrusim.components"

    @abstractmethod
    def visibilities(self, observation: "Observation") -> Complexes:
        """Its T, Q and U in one field, (rows, 3) in Jy. The observation's `of_` methods do the observing."""
