"""Continuing the image of a beam that is cut off on its main lobe, as CASA's primary beams are at 0.2.

A step at the cut would ring through the uv-plane, and the rest of the lobe holds a fifth of a Gaussian's solid angle.
So the lobe is fitted with

    A = exp(a − q − c q²),  q = (x − x₀)ᵀ P (x − x₀),  c ≥ 0,

which is an elliptical Gaussian for c = 0, and otherwise falls faster, as the beam of an aperture does towards its first
null. Beyond the cut, the fit is scaled to meet the nearest pixel on the edge. Measured pixels are kept as they are.
"""

from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.types import Floats, Mask

# As fractions of the peak: the main lobe is whole if it is cut below the first, and cannot be continued above the last.
# The first sidelobe of a blocked aperture is below the second.
_WHOLE_BELOW, SIDELOBE, HIGHEST_CUT = 0.003, 0.03, 0.25
# The pixels on the edge must be within this factor of the fit. Otherwise they are not on the main lobe.
_MISFIT = 1.5
# No pixel of the lobe may be further from the fit than this fraction of the peak.
_LARGEST_RESIDUAL = 0.15
_PIXELS_FITTED, _FEWEST_PIXELS = 4000, 12
# The ringing of a quintic spline dies away over this many pixels.
_MARGIN = 16


def without_cut_zeros(image: Floats) -> Floats:
    """The image with blanks for its zeros, if all else is far above zero: they then stand for what was cut off."""
    values = image[np.isfinite(image) & (image != 0)]
    if len(values) and values.min() > SIDELOBE * values.max():
        return np.where(image == 0, np.nan, image)
    return image


@frozen(eq=False)
class CutBeam:
    """An image of power with the fit that continues it. Places are rows and columns, (2, ...).

    `level` is the highest fraction of the peak that is filled in. `edge` is a k-d tree of the last measured pixels,
    and `ratios` are their values over the fit's.
    """

    image: Floats
    lobe: "_Lobe"
    edge: Any
    ratios: Floats
    level: float

    @classmethod
    def of(cls, image: Floats) -> "CutBeam | None":
        """None if the image is whole, or if it cannot be continued."""
        from scipy.ndimage import binary_dilation, binary_erosion
        from scipy.spatial import KDTree

        known = np.isfinite(image)
        on_edge = known & ~binary_erosion(known)
        peak = image[known].max(initial=0)
        if not peak > 0 or image[on_edge].max() <= _WHOLE_BELOW * peak:
            return None
        lobe = _Lobe.fitted(image, known & (np.nan_to_num(image) > SIDELOBE * peak))
        if lobe is None:
            return None
        edge = np.array(np.nonzero(on_edge), float)
        ratios = image[on_edge] / np.maximum(lobe(edge), 1e-9 * peak)
        on_lobe = ratios[image[on_edge] > SIDELOBE * peak]
        surrounded = np.pad(known, 1)
        first_blanks = np.array(np.nonzero(binary_dilation(surrounded) & ~surrounded), float) - 1
        level = float(lobe(first_blanks).max() / peak)
        if not _WHOLE_BELOW < level <= HIGHEST_CUT or (on_lobe > _MISFIT).any() or (on_lobe < 1 / _MISFIT).any():
            return None
        return cls(image, lobe, KDTree(edge.T), ratios.clip(0, _MISFIT), level)

    def beyond(self, places: Floats) -> Floats:
        """The power where the image has none."""
        power = self.lobe(places)
        matters = power > 1e-12 * self.lobe.peak
        power[~matters] = 0
        power[matters] *= self.ratios[self.edge.query(places[:, matters].T)[1]]
        return power

    def with_margin(self) -> tuple[Floats, Floats]:
        """The measured part with the continuation filled in around it, and the place of its first pixel."""
        rows, columns = np.nonzero(np.isfinite(self.image))
        part = self.image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
        padded = np.pad(part, _MARGIN, constant_values=np.nan)
        corner = np.array([rows.min(), columns.min()], float) - _MARGIN
        blank = np.isnan(padded)
        padded[blank] = self.beyond(np.array(np.nonzero(blank)) + corner[:, None])
        return padded, corner


@frozen(eq=False)
class _Lobe:
    """The fit. Its parameters are a, x₀, the Cholesky factor of P and c, for places in `size` from `middle`."""

    middle: Floats
    size: float
    peak: float
    parameters: Floats

    @classmethod
    def fitted(cls, image: Floats, used: Mask) -> "_Lobe | None":
        """The fit to the pixels that are `used`, or None if they are too few or are no single lobe."""
        from scipy.optimize import least_squares

        places, values = np.array(np.nonzero(used), float), image[used]
        if len(values) < _FEWEST_PIXELS:
            return None
        middle = places @ values / values.sum()
        size = float(np.sqrt(((places.T - middle) ** 2).sum(axis=1) @ values / values.sum()))
        some = np.linspace(0, len(values) - 1, min(len(values), _PIXELS_FITTED)).astype(int)
        peak = float(values.max())

        def residuals(parameters: Floats) -> Floats:
            return (cls(middle, size, peak, parameters)(places[:, some]) - values[some]) / peak

        lowest = [-np.inf] * 6 + [0]
        fit = least_squares(residuals, [0, 0, 0, 1, 0, 1, 0.01], bounds=(lowest, np.inf), gtol=1e-12)
        lobe = cls(middle, size, peak, fit.x)
        return lobe if np.abs(lobe(places) - values).max() < _LARGEST_RESIDUAL * peak else None

    def __call__(self, places: Floats) -> Floats:
        log_gain, row_centre, column_centre, along_rows, shear, along_columns, steepening = self.parameters
        row = (places[0] - self.middle[0]) / self.size - row_centre
        column = (places[1] - self.middle[1]) / self.size - column_centre
        q = (along_rows * row + shear * column) ** 2 + (along_columns * column) ** 2
        return self.peak * np.exp(log_gain - q - steepening * q**2)
