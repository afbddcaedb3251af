"""Choosing among the solvers from what each would cost, and refusing what would not fit.

The dense solver's work grows as the cube of the data, and that of the solver in modes as the cube of the modes seen.
The matrix-free one grows only as the data, but takes thousands of solves, and gains by Fourier transforms over the
pointings. So it serves surveys of many pointings, and whatever else is too large for a matrix.
"""

from collections.abc import Sequence
from functools import cached_property

from instrusim.covariance.dense.cost import dense_cost
from instrusim.covariance.matrix_free.sizes import matrix_free_bytes
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.modes.cost import flat_mode_cost
from instrusim.covariance.modes.plane import worth_by_column
from instrusim.covariance.modes.probes import Worth
from instrusim.covariance.modes.sphere import sphere_cost
from instrusim.running.memory import memory_limit, require_memory

# For estimators that have no solver in modes:
# beyond this many operations in a Fisher matrix, a survey of many pointings is quicker without matrices.
_MATRIX_OPERATIONS = 4e11
# Operators gain by Fourier transforms over the pointings, which save nothing where there are fewer than this.
_FEW_POINTINGS = 30
# The time of a whole fit on one core, from benchmarks/solvers.py. Only the ratios matter, so any machine will do.
_DENSE_RATE, _MODES_RATE = 1.3e10, 3e10  # the counted operations in a second
_PROBING_SECONDS, _DATA_RATE, _FEW_ROWS = 7.0, 5e3, 40
# Up to this many seconds, the exact solver is not worth replacing.
_A_MOMENT = 4.0
# The matrix-free solver keeps about five copies of the data, in double precision at most.
_BYTES_PER_DATUM = 40.0
# Python with its libraries, and the batches in which the sky is observed.
_OVERHEAD = 4e8
_SMALLER = "the data more coarsely (pixelizer.uv_cell, pixelizer.sky_cell), or use a smaller field or fewer bands."
_WITHOUT_MATRICES = f'Use the quadratic estimator with solver = "auto" or "iterative". Or bin {_SMALLER}'


class FlatSolvers:
    """The costs of the three solvers on flat `parts`, each found when it is first needed."""

    def __init__(self, parts: Sequence[IndependentPart], model: PowerModel) -> None:
        self._parts, self._model = parts, model

    @cached_property
    def worths(self) -> list[list[Worth]]:
        """For each part, what the solver in modes needs to choose them."""
        return [worth_by_column(part, self._model) for part in self._parts]

    def settle(self, solver: str) -> str:
        """The solver to use for `solver`, which may be "auto". What would not fit in memory raises an InputError."""
        chosen = self._quickest() if solver == "auto" else solver
        if chosen == "modes":
            what = f"the covariance of the modes that {_largest(self._parts):,} data see"
            require_memory(self.bytes("modes"), what, _WITHOUT_MATRICES)
        else:
            use_dense(self._parts, self._model, chosen)
        return chosen

    def bytes(self, solver: str) -> float:
        """What the memory guard expects an estimate with this solver to need."""
        if solver == "iterative":
            return _matrix_free_bytes(self._parts, self._model)
        return _OVERHEAD + sum(self._cost(solver)[1])

    def _cost(self, solver: str) -> tuple[Sequence[float], Sequence[float]]:
        """The operations and the bytes of each part."""
        if solver == "dense":
            costs = [dense_cost(part, self._model) for part in self._parts]
        else:
            costs = [flat_mode_cost(part, self._model, own) for part, own in zip(self._parts, self.worths, strict=True)]
        return [operations for operations, _ in costs], [size for _, size in costs]

    def _quickest(self) -> str:
        seconds = {"iterative": _matrix_free_seconds(self._parts)}
        if self.bytes("dense") < memory_limit():
            seconds["dense"] = sum(self._cost("dense")[0]) / _DENSE_RATE
        if min(seconds.values()) > _A_MOMENT and self.bytes("modes") < memory_limit():
            seconds["modes"] = sum(self._cost("modes")[0]) / _MODES_RATE
        return min(seconds, key=lambda solver: seconds[solver])


def _matrix_free_seconds(parts: Sequence[IndependentPart]) -> float:
    """Its probes cost much the same for each Stokes product of any small survey. Its solves slow as kernels overlap."""
    data = sum(part.size for part in parts)
    rows_in_a_pointing = max(len(part.response) / len(part.response.pointings) for part in parts)
    columns = max(len(part.stokes) for part in parts)
    return (_PROBING_SECONDS * columns + data / _DATA_RATE) * max(1, rows_in_a_pointing / _FEW_ROWS)


def _operators_win(parts: Sequence[IndependentPart], operations: Sequence[float]) -> bool:
    return any(
        own >= _MATRIX_OPERATIONS and len(part.response.pointings) >= _FEW_POINTINGS
        for part, own in zip(parts, operations, strict=True)
    )


def use_dense(parts: Sequence[IndependentPart], model: PowerModel, solver: str, extra: float = 0.0) -> bool:
    """Settle `solver`: "auto", "dense" or "iterative". `extra` counts further N × N matrices that dense work holds."""
    if solver != "iterative":
        operations, sizes = zip(*(dense_cost(part, model) for part in parts), strict=True)
        # A matrix has 8 bytes for each entry of two parity blocks, (N/2)² each.
        dense_bytes = _OVERHEAD + sum(sizes) + 4 * extra * sum(part.size**2 for part in parts)
        if solver == "dense" or (not _operators_win(parts, operations) and dense_bytes < memory_limit() / 2):
            require_memory(dense_bytes, f"the dense covariance of {_largest(parts):,} data", _WITHOUT_MATRICES)
            return True
    free_bytes = _matrix_free_bytes(parts, model)
    require_memory(free_bytes, f"the matrix-free covariance of {_largest(parts):,} data", f"Bin {_SMALLER}")
    return False


def sphere_costs(parts: Sequence[IndependentPart], model: PowerModel) -> tuple[float, float]:
    """The operations in one Fisher matrix on the sphere, and the bytes of a whole estimate."""
    operations, sizes = zip(*(sphere_cost(part, model) for part in parts), strict=True)
    return sum(operations), sum(sizes)


def _matrix_free_bytes(parts: Sequence[IndependentPart], model: PowerModel) -> float:
    data = sum(part.size * part.fields for part in parts)
    return _OVERHEAD + matrix_free_bytes(parts, model) + _BYTES_PER_DATUM * data


def _largest(parts: Sequence[IndependentPart]) -> int:
    return max(part.size for part in parts)
