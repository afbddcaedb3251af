"""Locally flat pieces of a field whose pointings follow circles of declination.

North turns across such a field, by x·tan(declination) at x east of its middle. That shears the pointings against
the baselines. A strip is narrow enough for one shear to serve all of it, and is analysed by itself.
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from instrusim.base.errors import warn
from instrusim.base.types import Indices
from instrusim.observing.response import Response

# The most that the shear may differ from a strip's own.
_SHEAR_LEFT = 0.025
_VALIDATED_WIDTH, _VALIDATED_DECLINATION = np.radians(10.5), np.radians(60.5)


def flat_strips(response: Response) -> Iterator[tuple[Indices | slice, float, Response]]:
    """The rows of each strip, its shear, and its response on a flat sky."""
    if response.latitude is None:
        yield slice(None), 0.0, response
        return
    width = np.ptp(response.pointings, axis=0).max()
    if width > _VALIDATED_WIDTH or (width and abs(response.latitude) > _VALIDATED_DECLINATION):
        scan = f" and drifts at declination {np.degrees(response.latitude):.0f}°" * bool(response.latitude)
        warn(
            f"A field is {np.degrees(width):.1f}° wide{scan}. Estimation is locally flat, and its bias has been "
            "measured only up to 10° wide and 60° in declination."
        )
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
