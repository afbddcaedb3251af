"""Minimum-variance binning in position and uv (eqs. 20–28)."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.types import Floats, Indices, Mask
from instrusim.declarations.keys import flag, number, quantity
from instrusim.hardware.array import FOLDING_DIRECTION
from instrusim.numerics.grouping import first_of_each, label_close, label_points, label_rows
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.kernels import SAME_ANGLE, Kernels
from instrusim.response.mixture import Binning
from instrusim.response.response import Response

# Baselines this close, in wavelengths, are redundant. It allows for positions typed to six decimals.
_REDUNDANT = 1e-3
_EDGE = 1e-6
# Feeds that turn share a uv-cell while their factors on Q and U agree to this, which costs under 1% of the weight.
_POLARIZATION_CELL = 0.25
# Channels further apart than this ratio, with none between them, are in separate bands.
_GAP_BETWEEN_BANDS = 1.3


@frozen(kw_only=True)
class GridPixelizer(Pixelizer):
    """Weighted means over cells. With no cell sizes, it merges only identical baselines and pointings.

    A cell at y_c holds Σ w V exp(2πi u·(y − y_c))/Σ w, over visibilities V of weight w = 1/σ², baseline u and pointing
    y. A visibility at −u joins the cell at u as its complex conjugate.
    """

    example = {"uv_cell": 30, "sky_cell": "12 arcmin"}

    uv_cell: float | None = number(positive=True, default=None, doc="The side of a uv-cell, in wavelengths.")
    sky_cell: Quantity | None = quantity(u.rad, positive=True, default=None, doc="The side of a cell on the sky.")
    merge_channels: bool = flag(default=True, doc="Whether a uv-cell may hold several frequencies.")

    def binning(self, response: Response, weight: Floats) -> Binning:
        place, flipped = self.uv_cells(response.kernels)
        centres = self._sky_cells(response.pointings)
        # A row that lacks a Stokes product would spoil that product for the rest of its cell.
        products = products_present(weight)
        cell = label_rows(
            label_points(centres[:, ::-1], SAME_ANGLE)[response.pointing], place[response.kernel], products
        )

        conjugate = flipped[response.kernel]
        uv = np.where(conjugate[:, None], -response.uv, response.uv)
        # Samples at nearby pointings add coherently only about a common phase centre, the cell's.
        turns = (uv * (response.pointings - centres)[response.pointing]).sum(axis=1)
        share = weight.sum(axis=1)
        coefficient = share / np.bincount(cell, share)[cell] * np.exp(2j * np.pi * turns)
        return Binning(cell, coefficient, conjugate, centres[response.pointing[first_of_each(cell)]])

    def uv_cells(self, kernels: Kernels) -> tuple[Indices, Mask]:
        """The cell of each kernel, and whether it is folded from −u to get there."""
        uv = kernels.centre
        if self.uv_cell is not None:
            index = np.round(uv / self.uv_cell)
            uv = np.where(index.any(axis=1, keepdims=True), index * self.uv_cell, uv)
        flipped = uv @ FOLDING_DIRECTION < 0
        place = label_points(np.where(flipped[:, None], -uv, uv), _REDUNDANT)
        if self.uv_cell is None or not self.merge_channels:
            place = label_rows(place, label_close(kernels.mean(kernels.terms.channel), 1.0))
        elif (band := _bands(kernels)).any():
            place = label_rows(place, band)
        if unlike := self._differences(kernels, flipped):
            place = label_rows(place, *unlike)
        return place, flipped

    def _differences(self, kernels: Kernels, flipped: Mask) -> list[Indices]:
        """Labels for what else tells apart kernels at one place in the uv-plane. Their mean would lose information."""
        first = kernels.terms[kernels.start[:-1]].conjugated(flipped)
        labels = [first.dish] if first.dish.any() else []
        if self.uv_cell is None:
            # The w of a top-hat channel's first node stands for them all.
            labels += [label_close(each, _REDUNDANT) for each in (first.angle, first.w) if each.any()]
        if kernels.is_mixed:
            factors = np.hstack([first.stokes.real, first.stokes.imag])
            rounded = factors if self.uv_cell is None else np.round(factors / _POLARIZATION_CELL)
            labels.append(label_points(rounded, 1e-6))
        return labels

    def _sky_cells(self, pointings: Floats) -> Floats:
        if self.sky_cell is None:
            return pointings
        return np.column_stack([_cell_centres(column, self.sky_cell.to_value(u.rad)) for column in pointings.T])


def _bands(kernels: Kernels) -> Indices:
    """The band of each kernel. Merging bands would hide the foregrounds' spectra, which they are there to measure."""
    return label_close(np.log(kernels.mean(kernels.terms.channel)), np.log(_GAP_BETWEEN_BANDS))


def products_present(weight: Floats) -> Indices:
    """For each row of (rows, stokes) weights, a number whose bits say which Stokes products it has."""
    return (weight > 0).astype(int) @ 2 ** np.arange(weight.shape[1])


def _cell_centres(coordinate: Floats, size: float) -> Floats:
    """Along one axis: the fewest cells that cover the pointings, centred on them."""
    count = np.floor(np.ptp(coordinate) / size + _EDGE) + 1
    edge = (coordinate.min() + coordinate.max() - count * size) / 2
    index = np.clip(np.floor((coordinate - edge) / size + _EDGE / 4), 0, count - 1)
    if len(np.unique(index)) > label_close(coordinate, SAME_ANGLE).max():
        return coordinate  # Nothing shares a cell, so nothing need move.
    return edge + (index + 0.5) * size
