"""Differencing lead and trail fields."""

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.keys import number
from instrusim.numerics.grouping import first_of_each, label_points, label_rows
from instrusim.pixelizers.grid import GridPixelizer, products_present
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.mixture import Binning
from instrusim.response.response import Response

_SAME_PLACE = 1e-8  # rad


@frozen(kw_only=True)
class DifferencePixelizer(Pixelizer):
    """Lead minus trail: the western half of the pointings less the eastern. What is fixed to the ground cancels."""

    uv_cell: float | None = number(positive=True, default=None, doc="The side of a uv-cell, in wavelengths.")

    def binning(self, response: Response, weight: Floats) -> Binning:
        pointings = response.pointings
        trail = pointings[:, 0] > np.median(pointings[:, 0])
        if 2 * trail.sum() == len(trail):
            middles = pointings - np.outer(trail - 0.5, pointings[trail].mean(axis=0) - pointings[~trail].mean(axis=0))
            pair = label_points(middles, _SAME_PLACE)
        if 2 * trail.sum() != len(trail) or (np.bincount(pair) != 2).any():
            raise InputError(
                'is "difference", but the pointings are not in pairs. Use the strategy "lead-trail".', "type"
            )

        # Only what both sides measured can cancel.
        side, grid = trail[response.pointing], GridPixelizer(uv_cell=self.uv_cell)
        twins = label_rows(pair[response.pointing], response.kernel, products_present(weight))
        in_trail, in_lead = np.bincount(twins, side), np.bincount(twins, ~side)
        kept = ((in_trail > 0) & (in_lead > 0))[twins]
        place, flipped = grid.uv_cells(response.kernels)
        cell = np.full(len(response), -1)
        cell[kept] = label_rows(pair[response.pointing][kept], place[response.kernel][kept], *(weight[kept] > 0).T)
        # Twins get the same share, even if their noise differs.
        variance = np.bincount(twins, 1 / weight.sum(axis=1)) / np.bincount(twins)
        share = kept / variance[twins]
        total = np.bincount(2 * cell[kept] + side[kept], share[kept])
        coefficient = np.where(side, -1, 1) * share / total[np.where(kept, 2 * cell + side, 0)]
        centres = middles[response.pointing[kept][first_of_each(cell[kept])]]
        return Binning(cell, coefficient.astype(complex), flipped[response.kernel], centres)
