"""The moments and the Minkowski functionals of maps."""

import numpy as np

from instrusim.base.types import Floats, Mask

# In units of a map's rms.
THRESHOLDS = np.linspace(-2.5, 2.5, 11)
STATISTICS = ("variance", "skewness", "kurtosis", "area", "length", "genus")


def integrals(image: Floats, mask: Mask, pixel: float) -> dict[str, Floats]:
    """Each statistic, integrated over the `mask` of a map whose `pixel` is in degrees.

    Divided by the whole area, the first is the variance. For the rest the map loses its mean and is divided by its rms.
    They are the skewness, the excess kurtosis, and at each threshold: the share of the area above it, the length of its
    contours, and the genus, which is the number of hot spots less that of cold ones.
    """
    from skimage.measure import euler_number, perimeter_crofton

    standard = (image - image[mask].mean()) / (image[mask].std() or 1)
    area, length, genus, rim = [], [], [], perimeter_crofton(mask)
    for threshold in THRESHOLDS:
        above, below = mask & (standard > threshold), mask & (standard <= threshold)
        area.append(np.count_nonzero(above) * pixel**2)
        # A contour bounds both sets, and the rim of the mask one or the other.
        length.append((perimeter_crofton(above) + perimeter_crofton(below) - rim) / 2 * pixel)
        genus.append((euler_number(above) - euler_number(below)) / 2)
    values = standard[mask]
    moments = [[np.sum(each) * pixel**2] for each in (image[mask].var() * values**2, values**3, values**4 - 3)]
    return dict(zip(STATISTICS, map(np.array, (*moments, area, length, genus)), strict=True))
