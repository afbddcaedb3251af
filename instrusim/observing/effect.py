"""The base class of instrumental effects."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.declarations.plugins import Plugin
from instrusim.observing.observation import Observation
from instrusim.response.response import Response

_Method = TypeVar("_Method", bound=Callable[..., Any])


def mean_over_span(pickup: _Method) -> _Method:
    """Mark a `pickup` that gives its exact mean between any two hour angles, so that a visit need not be cut up.

    The mark is on the function and not on the class, so that a subclass which overrides the method loses it.
    """
    vars(pickup)["is_mean_over_span"] = True
    return pickup


class Effect(Plugin):
    """A way in which the instrument departs from its description. The analysis does not know of it.

    A subclass defines any of the three methods. None of them touches the noise.

    `size_keys` names the keys that say how large the effect is, and that are all zero where there is none. A tolerance
    budget multiplies them. If there are none, it multiplies the change that the effect makes to the visibilities.
    """

    __slots__ = ()
    entry_point_group = "instrusim.effects"
    size_keys: ClassVar[tuple[str, ...]] = ()

    def distort(self, response: Response, observation: Observation) -> Response:
        """The response with which the sky is really seen. By default it is unchanged.

        Parameters
        ----------
        response
            As planned, or as the effects before this one left it.
        observation
            The field that is being observed.

        Returns
        -------
        Response
            It keeps the rows, each with a single beam.
        """
        return response

    def corrupt(self, signal: Complexes, observation: Observation) -> Complexes:
        """What becomes of the sky's visibilities. By default they are unchanged.

        Parameters
        ----------
        signal
            T, Q and U in Jy, (visits, products, 3). Products run over the array's `pairs` and, fastest, the channels.
        observation
            The field that is being observed.

        Returns
        -------
        Complexes
            In Jy, with the shape of `signal`.
        """
        return signal

    def pickup(self, visit: Indices, hour_angles: Floats, observation: Observation) -> Complexes | None:
        """What is added to samples, whatever the sky. By default nothing is.

        A sample is one accumulation, or as many as span at most 0.1° of hour angle. The engine averages them.

        Parameters
        ----------
        visit
            The visit of the schedule that each sample belongs to, (samples,).
        hour_angles
            At the start and at the end of each sample, in radians, (samples, 2).
        observation
            The field that is being observed.

        Returns
        -------
        Complexes or None
            T, Q and U in Jy, (samples, products, 3), or None to add nothing.
        """
        return None

    def _observe(
        self, observe: Callable[[Response], Complexes], observation: Observation, response: Response
    ) -> Complexes:
        """T, Q and U of the whole sky, (rows, 3), for an effect that must `observe` it through several responses.

        `response` is as every effect's `distort` has left it.
        """
        return observe(response)


def is_idle(effect: Effect) -> bool:
    """Whether the effect's class defines none of the methods, as when the name of one is misspelt."""
    methods = ("distort", "corrupt", "pickup", "_observe")
    return all(getattr(type(effect), name) is getattr(Effect, name) for name in methods)
