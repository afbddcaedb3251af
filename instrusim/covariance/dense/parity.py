"""Real data, split into two independent halves where the pointings are symmetric about their centre."""

import numpy as np
from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.covariance.model import IndependentPart
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import label_points, label_rows
from instrusim.response.kernels import SAME_ANGLE


@frozen(eq=False)
class ParityBlock:
    """Element i is the real or the `imaginary` part of scale · (d[row] + sign · d[mirror]) / 2.

    Its response is `scale` times that of d[row] to the `quadratures` (0 real, 1 imaginary) of the sky's modes, with
    phases taken about `centre`. Elements are in order of baseline length, so a band touches one stretch of them.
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
        """(fields, rows, stokes) to (stokes · elements, fields)."""
        mixed = (data[:, self.row] + self.sign[:, None] * data[:, self.mirror]) * self.scale[:, None] / 2
        return np.where(self.imaginary[:, None], mixed.imag, mixed.real).T.reshape(-1, len(data))

    def add_to(self, data: Complexes, values: Floats) -> None:
        """The transpose of `take`."""
        factor = np.where(self.imaginary, 1j, 1) * self.scale / 2
        spread = values.reshape(-1, len(self), len(data)).T * factor[:, None]
        np.add.at(data.swapaxes(0, 1), self.row, spread.swapaxes(0, 1))
        np.add.at(data.swapaxes(0, 1), self.mirror, (spread * self.sign[:, None]).swapaxes(0, 1))


def split(part: IndependentPart, *, whole: bool = False) -> list[ParityBlock]:
    response = part.response
    centre = response.pointings.mean(axis=0)
    mirror = None if whole or part.templates is not None else _mirrors(part, centre)
    order = np.argsort(length(response.uv), kind="stable")
    if mirror is None:
        row, ones = np.repeat(order, 2), np.ones(2 * len(order))
        return [ParityBlock(row, row, np.resize([False, True], len(row)), ones, ones, (0, 1), centre)]

    row = np.repeat(order[order <= mirror[order]], 2)
    imaginary, alone = np.resize([False, True], len(row)), row == mirror[row]
    halves = []
    for quadrature in (0, 1):
        sign = np.where(imaginary == bool(quadrature), 1.0, -1.0)
        kept = ~alone | (sign > 0)
        scale = np.where(alone, 1, np.sqrt(2))[kept]
        halves.append(
            ParityBlock(row[kept], mirror[row[kept]], imaginary[kept], sign[kept], scale, (quadrature,), centre)
        )
    return halves


def _mirrors(part: IndependentPart, centre: Floats) -> Indices | None:
    """For each row, the one with the same kernel and weight on the other side of the centre, if all have one."""
    response = part.response
    offsets = response.pointings - centre
    here, there = label_points(np.vstack([offsets, -offsets]), SAME_ANGLE).reshape(2, -1)[:, response.pointing]
    here, there = label_rows(np.concatenate([here, there]), np.tile(response.kernel, 2)).reshape(2, -1)
    if max(here.max(), there.max()) != len(here) - 1 or len(np.unique(here)) < len(here):
        return None
    mirror = np.argsort(here)[there]
    return (
        mirror
        if np.allclose(part.weight[mirror], part.weight, rtol=1e-9, atol=0) and response.kernels.is_real
        else None
    )
