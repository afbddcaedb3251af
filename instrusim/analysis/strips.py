"""Locally flat tiles of a field whose pointings follow circles of declination.

A pointing x east of the field's middle, along the parallel at declination δ, has the longitude x/cos δ. So the true
step to a neighbour is (dx + s·dy, dy) east and north, with the shear s = x tan δ. A tile is small enough for one shear
to serve all of it, and is analysed by itself. The field is cut into north–south strips, and a strip that is tall and
far from the middle is cut again across its length.

What is left of the shear averages to zero over a tile, so the bias is of second order in it.
"""

from collections.abc import Callable, Iterator

import numpy as np
from attrs import evolve

from instrusim.base.types import Floats, Indices
from instrusim.observing.flat import is_too_wide, warn_if_wide
from instrusim.response.response import Response

# How far the shear may differ from a tile's own, along each of its axes. It is the angle, in radians, by which a
# baseline is misplaced.
_SHEAR_LEFT = 0.025
# The correlation between tiles is ignored, which is fair if they are this many FWHM of the beam across.
_LEAST_BEAMS_ACROSS = 5.0
# Up to this FWHM, the sky is flat over the distances at which visibilities are correlated.
_NARROW_BEAM = np.radians(1.0)
# Within one beam, the flat sky is wrong by about FWHM² in radians: half a per cent at this width.
_WIDE_BEAM = np.radians(4.0)
# The rms shear that is left in a tile that uses the whole allowance on both axes is 0.02.
_HARMLESS_SHEAR = 0.022


def flat_strips(
    response: Response, advice: Callable[[], str] = str
) -> Iterator[tuple[Indices | slice, float, Response]]:
    """The rows of each tile, its shear, and its response on a flat sky.

    It warns if the tiles are not flat enough, and on a curved sky ends with the `advice`.
    """
    if response.latitude is None:
        warn_if_wide(response)
        yield slice(None), 0.0, response
        return
    tile, mean_shear, flat_enough = _tiling(response)
    if not flat_enough:
        warn_if_wide(response, advice)

    if len(mean_shear) == 1:
        yield slice(None), 0.0, response
        return
    tile_of_row = tile[response.pointing]
    for number in np.unique(tile_of_row):
        rows = np.flatnonzero(tile_of_row == number)
        own = response[rows]
        sheared = own.pointings @ [[1, 0], [mean_shear[number], 1]]  # east + shear · north, and north
        yield rows, float(mean_shear[number]), evolve(own, pointings=sheared, latitude=None)


def flatness_matters(response: Response) -> bool:
    """Whether tiles would serve this field of the curved sky badly."""
    return has_wide_beam(response) or (is_too_wide(response) and not _tiling(response)[2])


def has_wide_beam(response: Response) -> bool:
    """Whether the sky is curved even within one pointing."""
    return _fwhm(response) > _WIDE_BEAM


def _tiling(response: Response) -> tuple[Indices, Floats, bool]:
    """The tile of each pointing, each tile's shear, and whether such tiles are flat enough for a field of any size."""
    fwhm, (east, north) = _fwhm(response), response.pointings.T
    tangent = np.tan((response.latitude or 0.0) + north)
    tile, narrowest = _tiles(east, north, tangent, _LEAST_BEAMS_ACROSS * fwhm)
    shear = east * tangent
    mean_shear = np.bincount(tile, shear) / np.bincount(tile) if tile.any() else np.zeros(1)
    shear_left = _rms(shear - mean_shear[tile])
    flat_enough = fwhm <= _NARROW_BEAM and narrowest >= _LEAST_BEAMS_ACROSS * fwhm and shear_left <= _HARMLESS_SHEAR
    return tile, mean_shear, flat_enough


def _fwhm(response: Response) -> float:
    return response.kernels.dish.fwhm(float(response.kernels.terms.frequency.min()))


def _tiles(east: Floats, north: Floats, tangent: Floats, least_height: float) -> tuple[Indices, float]:
    """The tile of each pointing, and the width of the strips in radians. It is infinite if there is only one."""
    strips = _pieces_needed(float(np.ptp(east)) * _rms(tangent))
    strip = _cut(east, strips)
    tile, made = np.zeros(len(east), int), 0
    for number in np.unique(strip):
        own = strip == number
        needed = _pieces_needed(_rms(east[own]) * np.ptp(tangent[own]))
        count = max(min(needed, int(np.ptp(north[own]) / least_height)), 1)
        tile[own] = made + _cut(north[own], count)
        made += count
    return np.unique(tile, return_inverse=True)[1], float(np.ptp(east)) / strips if strips > 1 else np.inf


def _pieces_needed(range_of_shear: float) -> int:
    return max(int(np.ceil(range_of_shear / (2 * _SHEAR_LEFT))), 1)


def _cut(values: Floats, count: int) -> Indices:
    """Which of `count` equal parts of their range the values are in."""
    if count == 1:
        return np.zeros(len(values), int)
    position = (values - values.min()) / np.ptp(values) * count
    # The nudge keeps pointings that lie on a boundary together, whatever their rounding.
    return np.minimum((position + 1e-6).astype(int), count - 1)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
