"""Choosing between the dense and the matrix-free covariance, and refusing what would not fit."""

from collections.abc import Sequence

from instrusim.covariance.dense.solver import dense_cost
from instrusim.covariance.matrix_free.operator import operator_bytes
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.running.memory import memory_limit, require_memory

# Beyond this many operations in a Fisher matrix, a survey of many pointings is quicker without matrices.
_DENSE_OPERATIONS = 4e11
_FEW_POINTINGS = 30
_SMALLER = "Bin the data more coarsely (pixelizer.uv_cell, pixelizer.sky_cell), or use a smaller field or fewer bands."


def use_dense(parts: Sequence[IndependentPart], model: PowerModel, solver: str, extra: float = 0.0) -> bool:
    """Settle `solver`: "auto", "dense" or "iterative". `extra` counts further N × N matrices that dense work holds."""
    data = max(part.size for part in parts)
    if solver != "iterative":
        costs = [dense_cost(part, model) for part in parts]
        size = sum(cost[1] + 4 * extra * part.size**2 for cost, part in zip(costs, parts, strict=True))
        quick = all(
            cost[0] < _DENSE_OPERATIONS or len(part.response.pointings) < _FEW_POINTINGS
            for cost, part in zip(costs, parts, strict=True)
        )
        if solver == "dense" or (quick and size < memory_limit() / 2):
            cure = 'Use the quadratic estimator with solver = "iterative". Or ' + _SMALLER[0].lower() + _SMALLER[1:]
            require_memory(size, f"the dense covariance of {data:,} data", cure)
            return True
    size = sum(operator_bytes(part, model) + 40.0 * part.size * part.fields for part in parts)
    require_memory(size, f"the matrix-free covariance of {data:,} data", _SMALLER)
    return False
