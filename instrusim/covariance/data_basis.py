"""Explicit matrices of the data themselves, on the flat sky or on the sphere."""

from collections.abc import Sequence

from instrusim.covariance.dense.block import DenseBlock, build_blocks
from instrusim.covariance.dense.cost import dense_cost
from instrusim.covariance.dense.parity import ParityBlock, split
from instrusim.covariance.model import Count, IndependentPart, PowerModel
from instrusim.covariance.sphere.cost import whole_cost
from instrusim.covariance.sphere.whole import halves_of, sphere_blocks


def parities(part: IndependentPart, *, whole: bool = False) -> list[ParityBlock]:
    """The two independent halves of symmetric data, or one block if there is no symmetry or `whole` is set."""
    return halves_of(part, whole=whole) if part.on_sphere else split(part, whole=whole)


def data_blocks(part: IndependentPart, model: PowerModel, *, whole: bool = False) -> Sequence[DenseBlock]:
    """The covariance of each of the `parities`."""
    halves = parities(part, whole=whole)
    return sphere_blocks(part, model, halves) if part.on_sphere else build_blocks(part, model, halves)


def data_blocks_cost(part: IndependentPart, model: PowerModel, *, whole: bool = False) -> Count:
    """The floating-point operations in one Fisher matrix of `data_blocks`, and the bytes of an estimate."""
    return whole_cost(part, model, whole=whole) if part.on_sphere else dense_cost(part, model, whole=whole)
