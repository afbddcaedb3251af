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

# The most that the shear may differ from a strip's own. It is the angle, in radians, by which a baseline is misplaced.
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
    position = (shear - shear.min()) / np.ptp(shear) * count
    # The nudge keeps pointings that lie on a boundary together, whatever their rounding.
    strip = np.minimum((position + 1e-6).astype(int), count - 1)
    for number in np.unique(strip):
        rows = np.flatnonzero(strip == number)
        own, mean_shear = response[rows], float(shear[rows].mean())
        sheared = own.pointings @ [[1, 0], [mean_shear, 1]]  # east + shear · north, and north
        yield rows, mean_shear, evolve(own, pointings=sheared, latitude=None)
