"""The base class of sky components."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from instrusim.base.types import Complexes
from instrusim.declarations.plugins import Plugin, name_of

if TYPE_CHECKING:
    from instrusim.observing.observation import Observation


class SkyComponent(Plugin, ABC):
    """Something in the sky besides the CMB. A subclass defines `visibilities`."""

    __slots__ = ()
    entry_point_group = "instrusim.components"

    @abstractmethod
    def visibilities(self, observation: "Observation") -> Complexes:
        """The component's visibilities in one field.

        Parameters
        ----------
        observation
            The field. Its methods `of_sources`, `of_profile` and `of_spectrum` do the observing, and `random` gives the
            component's own random numbers.

        Returns
        -------
        Complexes
            T, Q and U in Jy, (rows, 3), for the rows of `observation.response`.
        """

    @property
    def _emission_name(self) -> str:
        """That of the nuisances' `Emission` which stands for this component in a covariance."""
        return name_of(self)
