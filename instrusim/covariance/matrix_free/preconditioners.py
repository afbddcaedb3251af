"""Approximate inverses of the whitened covariance, which make conjugate gradients converge in a few steps.

A preconditioner changes only how many steps a solve takes, and not its answer. It is made once, at the reference
power. Flat pointings on a lattice get the block-circulant one of `circulant`, if it fits. All others get block Jacobi:
the data are cut into clusters of near neighbours, and 1 + S is inverted exactly within each cluster and Stokes product,
ignoring the correlations between them. Where memory is short the clusters are smaller, and at last each datum is only
divided by its own variance. `sizes` makes the choice.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from instrusim.base.types import Complexes, Floats, Indices
from instrusim.covariance.data_basis import data_blocks
from instrusim.covariance.matrix_free.circulant import BlockCirculant
from instrusim.covariance.matrix_free.flat_operator import FlatOperator
from instrusim.covariance.matrix_free.operator import SkyOperator, as_complex, as_real, scaled
from instrusim.covariance.matrix_free.sizes import MAX_CLUSTER_BYTES, cluster_bytes, rows_in_cluster
from instrusim.covariance.matrix_free.transforms import OnLattice
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.symmetric import invert
from instrusim.running.progress import track

Preconditioner = Callable[[Complexes], Complexes]


def choose_preconditioner(
    operator: SkyOperator, model: PowerModel, power: Floats, signal_to_noise: Floats
) -> Preconditioner:
    """`signal_to_noise` is each datum's signal variance over its noise variance at `power`, (rows, stokes)."""
    if isinstance(operator, FlatOperator) and isinstance(operator.transform, OnLattice) and operator.sizes.is_circulant:
        return BlockCirculant(operator, operator.transform, power, signal_to_noise)
    if (rows := rows_in_cluster(operator.part, np.dtype(operator.real).itemsize)) is not None:
        return BlockJacobi(operator, model, power, rows)
    inverse_variance = (1 / (1 + signal_to_noise[..., None])).astype(operator.real)
    return lambda data: scaled(data, inverse_variance)


class BlockJacobi:
    """The exact inverse within each cluster of data that are near in position and in uv."""

    def __init__(self, operator: SkyOperator, model: PowerModel, power: Floats, most_rows: int) -> None:
        part = operator.part
        response, stokes_count = part.response, len(part.stokes)
        # Data are correlated over about one beam on the sky, and one kernel in uv, so those are the units of distance.
        beam = response.kernels.beam_scale
        coordinates = np.hstack([response.pointings[response.pointing] / beam, response.uv * beam / 2])

        def is_small(rows: Indices) -> bool:
            return len(rows) <= most_rows and cluster_bytes(_rows_of(part, rows), model) <= MAX_CLUSTER_BYTES

        # For each block, the places of its data in the real vector of `as_real`, and its inverse.
        self._blocks: list[tuple[Indices, Floats]] = []
        for rows in track(_clusters(coordinates, np.arange(len(coordinates)), is_small), "Preconditioner"):
            cluster = _rows_of(part, rows)
            (dense,) = data_blocks(cluster, model, whole=True)
            total = dense.total(power)
            # The row, the Stokes product and the real or imaginary part of each of the block's entries.
            row, stokes, imaginary = np.unravel_index(dense.entries(cluster), (*cluster.weight.shape, 2))
            places = (rows[row] * stokes_count + stokes) * 2 + imaginary
            for product in range(stokes_count):
                own = np.flatnonzero(stokes == product)
                inverse = invert(total[np.ix_(own, own)])
                self._blocks.append((places[own], inverse.astype(operator.real)))

    def __call__(self, data: Complexes) -> Complexes:
        values = as_real(data)
        for places, inverse in self._blocks:
            values[places] = inverse @ values[places]
        return as_complex(values, data)


def _rows_of(part: IndependentPart, rows: Indices) -> IndependentPart:
    return evolve(part, response=part.response[rows], weight=part.weight[rows], templates=None)


def _clusters(coordinates: Floats, rows: Indices, is_small: Callable[[Indices], bool]) -> list[Indices]:
    """Halve these rows along their widest coordinate until they are few enough, as a k-d tree does."""
    if len(rows) == 1 or is_small(rows):
        return [rows]
    widest = coordinates[rows].std(axis=0).argmax()
    in_order = rows[np.argsort(coordinates[rows, widest], kind="stable")]
    lower, upper = np.array_split(in_order, 2)
    return _clusters(coordinates, lower, is_small) + _clusters(coordinates, upper, is_small)
