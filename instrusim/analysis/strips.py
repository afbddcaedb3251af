"""Locally flat pieces of a field whose pointings follow circles of declination.

North turns across such a field, by x·tan(declination) at x east of its middle. That shears the pointings against
the baselines. A strip is narrow enough for one shear to serve all of it, and is analysed by itself.
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from instrusim.base.types import Indices
from instrusim.observing.flat import warn_if_wide
from instrusim.response.response import Response

# The most that the shear may differ from a strip's own.
_SHEAR_LEFT = 0.025


def flat_strips(response: Response) -> Iterator[tuple[Indices | slice, float, Response]]:
    """The rows of each strip, its shear, and its response on a flat sky."""
    warn_if_wide(response)
    if response.latitude is None:
        yield slice(None), 0.0, response
        return
    shear = response.pointings[response.pointing, 0] * np.tan(response.latitude)
    count = int(np.ceil(np.ptp(shear) / (2 * _SHEAR_LEFT)))
    if count <= 1:
        yield slice(None), 0.0, response
        return
    strip = np.minimum(((shear - shear.min()) / np.ptp(shear) * count + 1e-6).astype(int), count - 1)
    for number in np.unique(strip):
        rows = np.flatnonzero(strip == number)
        own, mean = response[rows], float(shear[rows].mean())
        yield rows, mean, evolve(own, pointings=own.pointings @ [[1, 0], [mean, 1]], latitude=None)
