"""Complex visibilities as real data, split into two independent blocks where the pointings are symmetric.

Take phases about the centre of the pointings, and let the kernel K be real. A mode a + ib of the sky at w, with its
conjugate at −w, adds a·P(y) + ib·M(y) to the visibility at the pointing y, where

    P(y), M(y) = K(w) exp(−2πi w·y) ± K(−w) exp(2πi w·y).

Both turn into their conjugates when y → −y. So V(y) + V(−y)* sees only a, and V(y) − V(−y)* only b. The real and
imaginary parts of the sky's modes are independent, and so are these two sets of data, if V(y) and V(−y) have the same
noise. Two blocks of N/2 take a quarter of the work of one of N, and half the memory.

Nuisance templates couple the two blocks, so data that have any are left whole.
"""

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.covariance.model import IndependentPart
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import label_points, label_rows
from instrusim.response.kernels import SAME_ANGLE

# Weights that agree to this relative precision differ only by rounding.
_SAME_WEIGHT = 1e-9


@frozen(eq=False)
class ParityBlock:
    """Orthonormal real combinations of visibilities, called elements. Each array has one entry for each.

    An element is the real or the `imaginary` part of scale · (V[row] + sign · V[mirror]) / 2. Its response is `scale`
    times that of V[row] to the `quadratures` (0 real, 1 imaginary) of the sky's modes, with phases taken about
    `centre`. Elements are in order of baseline length, so a band touches one stretch of them.
    """

    row: Indices
    mirror: Indices
    imaginary: Mask
    sign: Floats
    scale: Floats
    quadratures: tuple[int, ...]
    centre: Floats

    def __len__(self) -> int:
        return len(self.row)

    def take(self, data: Complexes) -> Floats:
        """The elements of visibilities: from (fields, rows, stokes) to (stokes · elements, fields)."""
        combined = (data[:, self.row] + self.sign[:, None] * data[:, self.mirror]) * self.scale[:, None] / 2
        elements = np.where(self.imaginary[:, None], combined.imag, combined.real)
        return elements.T.reshape(-1, len(data))

    def add_to(self, data: Complexes, values: Floats) -> None:
        """The transpose of `take`, added to `data`."""
        factor = np.where(self.imaginary, 1j, 1) * self.scale / 2
        shares = values.reshape(-1, len(self), len(data)).T * factor[:, None]  # (fields, elements, stokes)
        by_row = data.swapaxes(0, 1)
        np.add.at(by_row, self.row, shares.swapaxes(0, 1))
        np.add.at(by_row, self.mirror, (shares * self.sign[:, None]).swapaxes(0, 1))


def split(part: IndependentPart, *, whole: bool = False) -> list[ParityBlock]:
    """The two parity blocks, or one block of all the data if there is no symmetry or `whole` is asked for."""
    response = part.response
    centre = response.pointings.mean(axis=0)
    mirror = None if whole or part.templates is not None else _mirror_rows(part, centre)
    by_length = np.argsort(length(response.uv), kind="stable")
    if mirror is None:
        row, imaginary = _real_and_imaginary(by_length)
        ones = np.ones(len(row))
        return [ParityBlock(row, row, imaginary, sign=ones, scale=ones, quadratures=(0, 1), centre=centre)]

    first_of_pairs = by_length[by_length <= mirror[by_length]]
    row, imaginary = _real_and_imaginary(first_of_pairs)
    at_centre = row == mirror[row]
    scale = np.where(at_centre, 1, np.sqrt(2))
    blocks = []
    for quadrature in (0, 1):
        sign = np.where(imaginary == bool(quadrature), 1.0, -1.0)
        # A visibility at the centre is its own mirror, and its difference with itself is no datum.
        kept = ~at_centre | (sign > 0)
        blocks.append(
            ParityBlock(row[kept], mirror[row[kept]], imaginary[kept], sign[kept], scale[kept], (quadrature,), centre)
        )
    return blocks


def _real_and_imaginary(rows: Indices) -> tuple[Indices, Mask]:
    """Each row twice, and which of the two is the imaginary part."""
    return np.repeat(rows, 2), np.tile([False, True], len(rows))


def _mirror_rows(part: IndependentPart, centre: Floats) -> Indices | None:
    """For each row, the one with the same kernel and weight on the other side of the centre, if all have one."""
    response, rows = part.response, len(part.response)
    offsets = response.pointings - centre
    # Number the places on the sky, and then the pairs (place, kernel), of the rows and of their reflections together.
    places = label_points(np.vstack([offsets, -offsets]), SAME_ANGLE).reshape(2, -1)[:, response.pointing]
    own, reflected = label_rows(places.ravel(), np.tile(response.kernel, 2)).reshape(2, -1)
    reflections_are_rows = max(own.max(), reflected.max()) == rows - 1
    if not reflections_are_rows or len(np.unique(own)) < rows:
        return None
    mirror = np.argsort(own)[reflected]
    same_noise = np.allclose(part.weight[mirror], part.weight, rtol=_SAME_WEIGHT, atol=0)
    return mirror if same_noise and response.kernels.is_real else None
