"""Choosing a back end by its cost, and refusing what would not fit in memory.

The work of the dense solver grows as the cube of the data, and that of the solver in modes as the cube of the modes
that they see. The iterative solver's work grows only as the data, but it takes thousands of solves. So it serves
surveys of many pointings, and whatever else is too large for a matrix.
"""

from collections.abc import Sequence

from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.plans import LIKELIHOOD, DensePlan, FlatModesPlan, IterativePlan, Needs, Plan, SphereModesPlan
from instrusim.running.memory import memory_limit, require_memory
from instrusim.running.progress import inform

SOLVERS = ("auto", "dense", "modes", "iterative")

# Up to this many seconds, the dense solver is not worth replacing.
_A_MOMENT = 4.0
# Probes scatter the errors by a percent or two, so they replace matrices only if they are this many times quicker.
_WORTH_PROBING = 1.3
# Beyond this many bytes, memory counts as much as time in the choice between dense and modes.
_MUCH_MEMORY = 1.5e9

_SMALLER_FLAT = (
    "Bin the data more coarsely (pixelizer.uv_cell, pixelizer.sky_cell), or use a smaller field or fewer bands."
)
_SMALLER_ON_SPHERE = (
    "End the bands at a lower ℓ, use a smaller field, or accept the flat-sky approximation with "
    'analysis.geometry = "flat".'
)


class BackEnds:
    """The plans for the `parts` of one survey. The first `bands` parameters of the model are those to be reported."""

    def __init__(self, parts: Sequence[IndependentPart], model: PowerModel, bands: int) -> None:
        self._largest = max(part.size for part in parts)
        self._on_sphere = parts[0].on_sphere
        self._dense = DensePlan(parts, model, whole=False)
        self._whole = DensePlan(parts, model, whole=True)
        self._modes = SphereModesPlan(parts, model, bands) if self._on_sphere else FlatModesPlan(parts, model)
        self._iterative = IterativePlan(parts, model)

    def choose(self, solver: str, needs: Needs = LIKELIHOOD) -> Plan:
        """The plan of `solver`, which may be "auto". One that would not fit in memory raises an InputError."""
        plan = self.preferred(solver, needs)
        if solver not in ("auto", plan.name):
            inform(f'The solver "{solver}" cannot do this calculation, so "{plan.name}" does it.')
        if not _fits(plan, needs):
            job = plan.holds.format(self._largest) + (" on the sphere" if self._on_sphere else "")
            require_memory(plan.memory(needs), job, self._cure(needs))
        return plan

    def preferred(self, solver: str, needs: Needs = LIKELIHOOD) -> Plan:
        """The plan of `solver` if that meets the needs, and otherwise the quickest that does. It may not fit."""
        dense = self._whole if needs.basis == "whole" else self._dense
        able: list[Plan] = [dense]
        if needs.basis == "modes":
            able.append(self._modes)
        if not needs.matrices:
            able.append(self._iterative)
        if named := [plan for plan in able if plan.name == solver]:
            return named[0]
        if dense.seconds(needs) < _A_MOMENT and _fits(dense, needs):
            return dense
        able = [plan for plan in able if not plan.must_be_asked_for(needs)]

        def seconds(plan: Plan) -> float:
            return plan.seconds(needs) * (_WORTH_PROBING if plan is self._iterative else 1)

        quickest = next((plan for plan in sorted(able, key=seconds) if _fits(plan, needs)), None)
        if quickest is None:
            return min(able, key=lambda plan: plan.memory(needs))
        if quickest is dense and self._modes in able and self._modes_are_thriftier(needs):
            return self._modes
        return quickest

    def _modes_are_thriftier(self, needs: Needs) -> bool:
        """Whether they save more in memory than they cost in time, as for many fields with tracks of their own."""
        saving = self._dense.memory(needs) / max(self._modes.memory(needs), _MUCH_MEMORY)
        slowing = self._modes.seconds(needs) / self._dense.seconds(needs)
        return saving > max(slowing, 1)

    def _cure(self, needs: Needs) -> str:
        if _fits(self.preferred("auto", needs), needs):
            return 'It fits with solver = "auto".'
        smaller = _SMALLER_ON_SPHERE if self._on_sphere else _SMALLER_FLAT
        return f"{smaller} The quadratic estimator needs less memory." if needs.matrices else smaller


def _fits(plan: Plan, needs: Needs) -> bool:
    return plan.memory(needs) <= memory_limit()
