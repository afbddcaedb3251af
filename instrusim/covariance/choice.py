"""Choosing between the dense and the matrix-free covariance, and refusing what would not fit."""

from collections.abc import Sequence

from instrusim.covariance.dense.cost import dense_cost
from instrusim.covariance.matrix_free.operator import operator_bytes
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.running.memory import memory_limit, require_memory

# Beyond this many operations in a Fisher matrix, a survey of many pointings is quicker without matrices.
_DENSE_OPERATIONS = 4e11
# Operators gain by Fourier transforms over the pointings, which save nothing where there are fewer than this.
_FEW_POINTINGS = 30
# The matrix-free solver keeps about five copies of the data, in double precision at most.
_BYTES_PER_DATUM = 40.0
_SMALLER = "the data more coarsely (pixelizer.uv_cell, pixelizer.sky_cell), or use a smaller field or fewer bands."


def use_dense(parts: Sequence[IndependentPart], model: PowerModel, solver: str, extra: float = 0.0) -> bool:
    """Settle `solver`: "auto", "dense" or "iterative". `extra` counts further N × N matrices that dense work holds."""
    largest = max(part.size for part in parts)
    if solver != "iterative":
        dense_bytes, quick = 0.0, True
        for part in parts:
            operations, own_bytes = dense_cost(part, model)
            # A matrix has 8 bytes for each entry of two parity blocks, (N/2)² each.
            dense_bytes += own_bytes + 4 * extra * part.size**2
            if operations >= _DENSE_OPERATIONS and len(part.response.pointings) >= _FEW_POINTINGS:
                quick = False
        if solver == "dense" or (quick and dense_bytes < memory_limit() / 2):
            way_out = f'Use the quadratic estimator with solver = "iterative". Or bin {_SMALLER}'
            require_memory(dense_bytes, f"the dense covariance of {largest:,} data", way_out)
            return True
    free_bytes = sum(operator_bytes(part, model) + _BYTES_PER_DATUM * part.size * part.fields for part in parts)
    require_memory(free_bytes, f"the matrix-free covariance of {largest:,} data", f"Bin {_SMALLER}")
    return False
