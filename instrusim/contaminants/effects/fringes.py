"""A correlator that does not stop fringes."""

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import warn
from instrusim.observing.effect import Effect
from instrusim.observing.observation import Observation
from instrusim.response.response import Response


@frozen
class UnstoppedFringes(Effect):
    """The fringe turns within each accumulation of a scan, so that a mode w is smeared by sinc(w·sweep)."""

    def distort(self, response: Response, observation: Observation) -> Response:
        terms = response.kernels.terms
        if not terms.sweep.any():
            warn("unstopped-fringes changes nothing here: a tracking platform has no fringes to stop.")
        return evolve(
            response, kernels=evolve(response.kernels, terms=evolve(terms, stopped=np.zeros_like(terms.stopped)))
        )
