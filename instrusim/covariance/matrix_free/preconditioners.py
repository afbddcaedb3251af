"""Approximate inverses of the whitened covariance, which make conjugate gradients converge in a few steps.

A preconditioner changes only how many steps a solve takes, and not its answer. It is made once, at the reference
power. Pointings on a lattice get the block-circulant one of `circulant`, if it fits. All others get block Jacobi: the
data are cut into clusters of near neighbours, and 1 + S is inverted exactly within each cluster and Stokes product,
ignoring the correlations between them.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.dense.parity import split
from instrusim.covariance.dense.solver import build_blocks
from instrusim.covariance.matrix_free.circulant import BlockCirculant
from instrusim.covariance.matrix_free.operator import Operator, as_complex, as_real
from instrusim.covariance.matrix_free.transforms import OnLattice
from instrusim.covariance.model import PowerModel
from instrusim.covariance.symmetric import invert
from instrusim.running.progress import track

Preconditioner = Callable[[Complexes], Complexes]

# Limits on the circulant preconditioner: the memory of all its blocks, and the side of one, whose cube it costs.
_MAX_CIRCULANT_BYTES = 1.5e9
_MAX_CIRCULANT_BLOCK = 1500
# Larger clusters save steps, but the time and the memory that each datum takes grow with their size.
_MAX_ROWS_IN_CLUSTER = 400


def choose_preconditioner(
    operator: Operator, model: PowerModel, power: Floats, signal_to_noise: Floats
) -> Preconditioner:
    """`signal_to_noise` is each datum's signal variance over its noise variance at `power`, (rows, stokes)."""
    transform = operator.transform
    if isinstance(transform, OnLattice):
        block_side = 2 * transform.kernel_count * len(operator.part.stokes)
        # Half of the lattice's frequencies have a block, of numbers that take up to 8 bytes.
        memory = 4.0 * np.prod(transform.lattice.shape) * block_side**2
        if block_side <= _MAX_CIRCULANT_BLOCK and memory <= _MAX_CIRCULANT_BYTES:
            return BlockCirculant(operator, transform, power, signal_to_noise)
    return BlockJacobi(operator, model, power)


class BlockJacobi:
    """The exact inverse within each cluster of data that are near in position and in uv."""

    def __init__(self, operator: Operator, model: PowerModel, power: Floats) -> None:
        part = operator.part
        response, stokes_count = part.response, len(part.stokes)
        # Data are correlated over about one beam on the sky, and one kernel in uv, so those are the units of distance.
        beam = response.kernels.beam_scale
        coordinates = np.hstack([response.pointings[response.pointing] / beam, response.uv * beam / 2])

        # For each block, the places of its data in the real vector of `as_real`, and its inverse.
        self._blocks: list[tuple[Indices, Floats]] = []
        for rows in track(_clusters(coordinates, np.arange(len(coordinates))), "Preconditioner"):
            cluster = evolve(part, response=response[rows], weight=part.weight[rows], templates=None)
            (dense,) = build_blocks(cluster, model, split(cluster, whole=True))
            signal = dense.assemble(dense.terms_of(power)).reshape(stokes_count, dense.elements, stokes_count, -1)
            for stokes in range(stokes_count):
                places = (rows[dense.half.row] * stokes_count + stokes) * 2 + dense.half.imaginary
                inverse = invert(signal[stokes, :, stokes] + np.eye(dense.elements))
                self._blocks.append((places, inverse.astype(operator.real)))

    def __call__(self, data: Complexes) -> Complexes:
        values = as_real(data)
        for places, inverse in self._blocks:
            values[places] = inverse @ values[places]
        return as_complex(values, data)


def _clusters(coordinates: Floats, rows: Indices) -> list[Indices]:
    """Halve these rows along their widest coordinate until they are few enough, as a k-d tree does."""
    if len(rows) <= _MAX_ROWS_IN_CLUSTER:
        return [rows]
    widest = coordinates[rows].std(axis=0).argmax()
    in_order = rows[np.argsort(coordinates[rows, widest], kind="stable")]
    lower, upper = np.array_split(in_order, 2)
    return _clusters(coordinates, lower) + _clusters(coordinates, upper)
