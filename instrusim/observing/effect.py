"""The base class of instrumental effects."""

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.declarations.plugins import Plugin
from instrusim.observing.observation import Observation
from instrusim.response.response import Response


class Effect(Plugin):
    """A way in which the instrument departs from its description. The analysis does not know of it.

    A subclass defines any of the three methods. None of them touches the noise.
    """

    __slots__ = ()
    entry_point_group = "instrusim.effects"

    def distort(self, response: Response, observation: Observation) -> Response:
        """The response with which the sky is really seen. It keeps the rows, each with a single beam."""
        return response

    def corrupt(self, signal: Complexes, observation: Observation) -> Complexes:
        """What becomes of the sky's T, Q and U visibilities, (visits, products, 3)."""
        return signal

    def pickup(self, visit: Indices, hour_angles: Floats, observation: Observation) -> Complexes | None:
        """What is added to samples of these visits, (samples, products, 3). Each spans a pair of hour angles."""
        return None
