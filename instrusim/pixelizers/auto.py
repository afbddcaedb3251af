"""The default pixelizer: a grid whose cells follow from the beam."""

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim.base.types import Floats
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import label_close, label_rows
from instrusim.pixelizers.grid import GridPixelizer
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.kernels import SAME_ANGLE
from instrusim.response.mixture import Binning
from instrusim.response.response import Response

# A third of the sampling theorem's limit, which is half the uv-beam's FWHM (eq. 28), as
# in the paper's CBI runs.
_CELLS_PER_UV_FWHM = 6
# Binning loses a little, so it is used only where it shrinks large data by a fair share.
_WORTHWHILE = 0.8
_FEW_KERNELS = 500


@frozen
class AutoPixelizer(Pixelizer):
    """A grid with cells of up to half a beam on the sky and a sixth of one in uv, where they compress the data."""

    def binning(self, response: Response, weight: Floats) -> Binning:
        resolved = self.resolved(response)
        return (_grid(response) if resolved is self else resolved).binning(response, weight)

    def resolved(self, response: Response) -> Pixelizer:
        # A grid cannot stand in for a subclass that bins in its own way.
        return _grid(response) if type(self).binning is AutoPixelizer.binning else self


def _grid(response: Response) -> GridPixelizer:
    return GridPixelizer(uv_cell=_uv_cell(response), sky_cell=_sky_cell(response))


def _uv_cell(response: Response) -> float | None:
    kernels = response.kernels
    size = float(f"{kernels.dish.uv_fwhm(float(kernels.terms.frequency.mean())) / _CELLS_PER_UV_FWHM:.2g}")
    unbinned, binned = (
        label_rows(response.pointing, GridPixelizer(uv_cell=cell).uv_cells(kernels)[0][response.kernel]).max() + 1
        for cell in (None, size)
    )
    return size if unbinned > _FEW_KERNELS * len(response.pointings) and binned < _WORTHWHILE * unbinned else None


def _sky_cell(response: Response) -> u.Quantity | None:
    """A whole number of a scan's samples, and if possible one that divides its rows, so that cells are alike."""
    kernels = response.kernels
    step = length(kernels.terms.sweep).max()
    if not step:
        return None
    most = int(kernels.dish.fwhm(float(kernels.terms.frequency.max())) / 2 / step)
    samples = label_close(response.pointings[:, 0], SAME_ANGLE).max() + 1
    count = next((count for count in range(most, most // 2, -1) if samples % count == 0), most)
    return float(f"{np.degrees(count * step) * 60:.12g}") * u.arcmin if count > 1 else None
