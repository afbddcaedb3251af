"""Choosing among the solvers from what each would cost, and refusing what would not fit.

The dense solver's work grows as the cube of the data, and that of the solver in modes as the cube of the modes seen.
The matrix-free one grows only as the data, but takes thousands of solves, and gains by Fourier transforms over the
pointings. So it serves surveys of many pointings, and whatever else is too large for a matrix.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from instrusim.covariance.dense.cost import dense_cost
from instrusim.covariance.matrix_free.sizes import matrix_free_bytes
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.modes.cost import flat_mode_cost
from instrusim.covariance.modes.plane import worth_by_column
from instrusim.covariance.modes.probes import Worth
from instrusim.running.memory import memory_limit, require_memory

# The time of a whole fit on one core, from benchmarks/solvers.py. Only the ratios matter, so any machine will do.
_DENSE_RATE, _MODES_RATE = 1.3e10, 3e10  # the counted operations in a second
_PROBING_SECONDS, _DATA_RATE, _FEW_ROWS = 3.0, 5e3, 40
# Up to this many seconds, the exact solver is not worth replacing.
_A_MOMENT = 4.0
# Probes scatter the errors by a percent or two, so they replace matrices only if they are this many times quicker.
_WORTH_PROBING = 1.3
# Beyond this many bytes, memory counts as much as time in the choice between dense and modes.
_MUCH_MEMORY = 1.5e9
# The matrix-free solver keeps about five copies of the data, in double precision at most.
_BYTES_PER_DATUM = 40.0
# Python with its libraries, and the batches in which the sky is observed.
_OVERHEAD = 4e8
_SMALLER = "the data more coarsely (pixelizer.uv_cell, pixelizer.sky_cell), or use a smaller field or fewer bands."
_WITHOUT_MATRICES = f'Use the quadratic estimator with solver = "auto" or "iterative". Or bin {_SMALLER}'
# For each solver, what would not fit and the way out.
_REFUSALS = {
    "dense": ("the dense covariance of {:,} data", _WITHOUT_MATRICES),
    "modes": ("the covariance of the modes that {:,} data see", _WITHOUT_MATRICES),
    "iterative": ("the matrix-free covariance of {:,} data", f"Bin {_SMALLER}"),
}


class _Cost(NamedTuple):
    seconds: float
    bytes: float


class FlatSolvers:
    """The costs of the three solvers on flat `parts`, each found once, when it is first needed.

    `extra` counts further N × N matrices that dense work holds.
    """

    def __init__(self, parts: Sequence[IndependentPart], model: PowerModel, extra: float = 0.0) -> None:
        self._parts, self._model, self._extra = parts, model, extra

    @cached_property
    def worths(self) -> list[list[Worth]]:
        """For each part, what the solver in modes needs to choose them."""
        return [worth_by_column(part, self._model) for part in self._parts]

    def settle(self, solver: str, *, modes: bool = True) -> str:
        """The solver to use for `solver`, which may be "auto". What would not fit in memory raises an InputError.

        `modes` says whether the estimator has a solver in modes.
        """
        chosen = self._quickest(modes) if solver == "auto" else solver
        job, cure = _REFUSALS[chosen]
        require_memory(self.bytes(chosen), job.format(max(part.size for part in self._parts)), cure)
        return chosen

    def bytes(self, solver: str) -> float:
        """What the memory guard expects an estimate with this solver to need."""
        return _OVERHEAD + (self._matrix_free_bytes if solver == "iterative" else self._exact(solver).bytes)

    def seconds(self, solver: str) -> float:
        """The time that a fit with this solver is expected to take."""
        return _matrix_free_seconds(self._parts) if solver == "iterative" else self._exact(solver).seconds

    def _quickest(self, modes: bool) -> str:
        """Of those that fit. If none does it is the matrix-free one, which as a rule comes nearest."""
        if self.seconds("dense") < _A_MOMENT and self.bytes("dense") < memory_limit():
            return "dense"
        by_speed = sorted(
            (solver for solver in _REFUSALS if modes or solver != "modes"),
            key=lambda solver: self.seconds(solver) * (_WORTH_PROBING if solver == "iterative" else 1),
        )
        chosen = next((solver for solver in by_speed if self.bytes(solver) < memory_limit()), "iterative")
        return "modes" if chosen == "dense" and modes and self._modes_are_thriftier() else chosen

    def _modes_are_thriftier(self) -> bool:
        """Whether they save more in memory than they cost in time, as for many fields with tracks of their own."""
        saving = self.bytes("dense") / max(self.bytes("modes"), _MUCH_MEMORY)
        return saving > max(self.seconds("modes") / self.seconds("dense"), 1)

    def _exact(self, solver: str) -> _Cost:
        return self._dense if solver == "dense" else self._modes

    @cached_property
    def _dense(self) -> _Cost:
        operations, sizes = zip(*(dense_cost(part, self._model) for part in self._parts), strict=True)
        # A matrix has 8 bytes for each entry of two parity blocks, (N/2)² each.
        extra = 4 * self._extra * sum(part.size**2 for part in self._parts)
        return _Cost(sum(operations) / _DENSE_RATE, sum(sizes) + extra)

    @cached_property
    def _modes(self) -> _Cost:
        costs = (flat_mode_cost(part, self._model, own) for part, own in zip(self._parts, self.worths, strict=True))
        operations, sizes = zip(*costs, strict=True)
        return _Cost(sum(operations) / _MODES_RATE, sum(sizes))

    @cached_property
    def _matrix_free_bytes(self) -> float:
        data = sum(part.size * part.fields for part in self._parts)
        return matrix_free_bytes(self._parts, self._model) + _BYTES_PER_DATUM * data


def _matrix_free_seconds(parts: Sequence[IndependentPart]) -> float:
    """Its probes cost much the same for each Stokes product of any small survey. Its solves slow as kernels overlap."""
    data = sum(part.size for part in parts)
    rows_in_a_pointing = max(len(part.response) / len(part.response.pointings) for part in parts)
    columns = max(len(part.stokes) for part in parts)
    return (_PROBING_SECONDS * columns + data / _DATA_RATE) * max(1, rows_in_a_pointing / _FEW_ROWS)


def use_dense(parts: Sequence[IndependentPart], model: PowerModel, solver: str, extra: float = 0.0) -> bool:
    """Settle `solver` for an estimator that has none in modes: "auto", "dense" or "iterative"."""
    return FlatSolvers(parts, model, extra).settle(solver, modes=False) == "dense"
