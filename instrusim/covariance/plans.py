"""What each back end would cost on the parts of a survey, and how it is built. Costs are found without building it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from attrs import evolve, frozen

from instrusim.base.types import Floats
from instrusim.covariance.coupled import coupling_bytes, with_coupling
from instrusim.covariance.data_basis import data_blocks, data_blocks_cost
from instrusim.covariance.interface import Covariance
from instrusim.covariance.iterative import IterativeCovariance, SolverSettings
from instrusim.covariance.matrices import MatrixCovariance
from instrusim.covariance.matrix_free.sizes import matrix_free_bytes
from instrusim.covariance.model import Count, IndependentPart, PowerModel
from instrusim.covariance.modes.cost import flat_mode_cost
from instrusim.covariance.modes.plane import flat_mode_blocks, worth_by_column
from instrusim.covariance.modes.probes import Worth
from instrusim.covariance.sphere.annuli import TrialSkies, trial_skies
from instrusim.covariance.sphere.compressed import compressed_blocks
from instrusim.covariance.sphere.cost import compressed_cost, operator_cost

# The counted operations in a second of a whole fit, from benchmarks/solvers.py. Any machine will do for their ratios.
_DENSE_RATE, _MODES_RATE, _SPHERE_RATE = 1.3e10, 3e10, 7.5e10
# On the flat sky, probes cost much the same for each Stokes product of any small survey.
_PROBING_SECONDS, _DATA_RATE, _FEW_ROWS = 3.0, 5e3, 40
# On the sphere: the products with S that the probes of one parameter take, the steps of a solve, and the rate of a
# product, which waits on memory.
_PRODUCTS_PER_PARAMETER, _STEPS_PER_SOLVE, _PRODUCT_RATE = 1500, 10, 1e10
# In seconds. Probes on the sphere fit where no matrix does, but can then take weeks.
_LONGEST_UNASKED = 4000.0
# The matrix-free solver keeps about five copies of the data, in double precision at most.
_BYTES_PER_DATUM = 40.0
# Python with its libraries, and the batches in which the sky is observed and mapped.
_FLAT_OVERHEAD, _SPHERE_OVERHEAD = 4e8, 6e8
# However small a part is, its errors are found to this relative precision: it may be the only one to see some band.
_ROUGHEST_PRECISION = 0.05


@frozen(kw_only=True)
class Needs:
    """What a calculation needs of a covariance. By default, what the likelihood needs.

    Parameters
    ----------
    basis
        What any matrices must be of: any "modes" that hold the signal, the "data" split by parity, or the "whole" data.
    matrices
        Whether operators will not do.
    extra_matrices, matrices_per_parameter
        How many further matrices of a block's size the calculation holds.
    solves
        Whether it applies C⁻¹.
    """

    basis: Literal["modes", "data", "whole"] = "modes"
    matrices: bool = False
    extra_matrices: float = 0.0
    matrices_per_parameter: float = 0.0
    solves: bool = True


LIKELIHOOD = Needs()


class Plan(ABC):
    """One back end on all the `parts`, which have one geometry. `holds` says what takes the memory."""

    name: str
    holds: str

    def __init__(self, parts: Sequence[IndependentPart], model: PowerModel) -> None:
        self._coupled_parts = parts
        self._parts = [evolve(part, coupled=()) if part.coupled else part for part in parts]
        self._model = model
        self._on_sphere = parts[0].on_sphere

    @abstractmethod
    def seconds(self, needs: Needs) -> float:
        """The time that a whole estimate is expected to take."""

    @abstractmethod
    def memory(self, needs: Needs) -> float:
        """Its expected peak memory, in bytes."""

    def must_be_asked_for(self, needs: Needs) -> bool:
        """Whether it would be so slow that a refusal serves the user better."""
        return False

    @abstractmethod
    def covariances(self, settings: SolverSettings, reference: Floats) -> Sequence[Covariance]:
        """The covariance of each part, which is built once. The arguments are those of `IterativeCovariance`."""

    @property
    def _overhead(self) -> float:
        """The bytes that any back end needs."""
        coupling = max(coupling_bytes(part, len(self._model)) for part in self._coupled_parts)
        return coupling + (_SPHERE_OVERHEAD if self._on_sphere else _FLAT_OVERHEAD)


class _MatrixPlan(Plan):
    """Matrices cost about the same for any calculation, and have no settings."""

    def seconds(self, needs: Needs) -> float:
        return sum(count.operations for count in self._counts) / self._rate

    def memory(self, needs: Needs) -> float:
        extra = needs.extra_matrices + needs.matrices_per_parameter * len(self._model)
        return self._overhead + sum(count.bytes + 8 * extra * count.entries for count in self._counts)

    def covariances(self, settings: SolverSettings, reference: Floats) -> Sequence[Covariance]:
        return self._covariances

    @cached_property
    def _counts(self) -> list[Count]:
        return [self._count(index) for index in range(len(self._parts))]

    @cached_property
    def _covariances(self) -> list[Covariance]:
        return [with_coupling(self._build(index), part) for index, part in enumerate(self._coupled_parts)]

    @property
    @abstractmethod
    def _rate(self) -> float: ...

    @abstractmethod
    def _count(self, index: int) -> Count:
        """What one part takes."""

    @abstractmethod
    def _build(self, index: int) -> Covariance: ...


class DensePlan(_MatrixPlan):
    """Matrices of the data. With `whole`, symmetric data are not split into their two parities."""

    name = "dense"
    holds = "the dense covariance of {:,} data"

    def __init__(self, parts: Sequence[IndependentPart], model: PowerModel, *, whole: bool) -> None:
        super().__init__(parts, model)
        self._whole = whole

    @property
    def _rate(self) -> float:
        return _SPHERE_RATE if self._on_sphere else _DENSE_RATE

    def _count(self, index: int) -> Count:
        return data_blocks_cost(self._parts[index], self._model, whole=self._whole)

    def _build(self, index: int) -> Covariance:
        part = self._parts[index]
        return MatrixCovariance(part, self._model, data_blocks(part, self._model, whole=self._whole), self.name)


class FlatModesPlan(_MatrixPlan):
    """Matrices of the Fourier modes that the data see."""

    name = "modes"
    holds = "the covariance of the modes that {:,} data see"
    _rate = _MODES_RATE

    @cached_property
    def _worths(self) -> list[list[Worth]]:
        return [worth_by_column(part, self._model) for part in self._parts]

    def _count(self, index: int) -> Count:
        return flat_mode_cost(self._parts[index], self._model, self._worths[index])

    def _build(self, index: int) -> Covariance:
        part = self._parts[index]
        blocks = flat_mode_blocks(part, self._model, self._worths[index])
        return MatrixCovariance(part, self._model, blocks, self.name, "noise")


class SphereModesPlan(_MatrixPlan):
    """Matrices of the combinations that hold what the data say of the first `bands` parameters."""

    name = "modes"
    holds = FlatModesPlan.holds
    _rate = _SPHERE_RATE

    def __init__(self, parts: Sequence[IndependentPart], model: PowerModel, bands: int) -> None:
        super().__init__(parts, model)
        self._bands = bands

    @cached_property
    def _skies(self) -> list[list[TrialSkies]]:
        return [trial_skies(part, self._model, self._bands) for part in self._parts]

    def _count(self, index: int) -> Count:
        return compressed_cost(self._parts[index], self._model, self._skies[index])

    def _build(self, index: int) -> Covariance:
        part, skies = self._parts[index], self._skies[index]
        highest = max(annulus.stop for kind in skies for annulus in kind.annuli) - 1
        blocks = compressed_blocks(part, self._model, skies)
        return MatrixCovariance(part, self._model, blocks, self.name, "unused", highest)


class IterativePlan(Plan):
    """Operators, conjugate gradients and random probes."""

    name = "iterative"
    holds = "the matrix-free covariance of {:,} data"

    def __init__(self, parts: Sequence[IndependentPart], model: PowerModel) -> None:
        super().__init__(parts, model)
        self._built: dict[Hashable, list[Covariance]] = {}

    def seconds(self, needs: Needs) -> float:
        return self._seconds_on_sphere(needs.solves) if self._on_sphere else self._flat_seconds()

    def memory(self, needs: Needs) -> float:
        return self._bytes

    def must_be_asked_for(self, needs: Needs) -> bool:
        return self._on_sphere and self.seconds(needs) > _LONGEST_UNASKED

    def covariances(self, settings: SolverSettings, reference: Floats) -> Sequence[Covariance]:
        key = (settings, reference.tobytes())
        if key not in self._built:
            sizes = np.array([part.size * part.fields for part in self._parts])
            of_one_field = [
                IterativeCovariance(part, self._model, reference, _for_fraction(settings, fraction))
                for part, fraction in zip(self._parts, sizes / sizes.sum(), strict=True)
            ]
            self._built[key] = list(map(with_coupling, of_one_field, self._coupled_parts))
        return self._built[key]

    @cached_property
    def _bytes(self) -> float:
        data = sum(part.size * part.fields for part in self._parts)
        return self._overhead + matrix_free_bytes(self._parts, self._model) + _BYTES_PER_DATUM * data

    def _flat_seconds(self) -> float:
        data = sum(part.size for part in self._parts)
        columns = max(len(part.stokes) for part in self._parts)
        # Solves take more steps where many kernels overlap.
        rows_in_a_pointing = max(len(part.response) / len(part.response.pointings) for part in self._parts)
        return (_PROBING_SECONDS * columns + data / _DATA_RATE) * max(1, rows_in_a_pointing / _FEW_ROWS)

    def _seconds_on_sphere(self, solves: bool) -> float:
        one_product = sum(operator_cost(part, self._model)[0] for part in self._parts)
        products = _PRODUCTS_PER_PARAMETER * len(self._model) * (_STEPS_PER_SOLVE if solves else 1)
        return products * one_product / _PRODUCT_RATE


def _for_fraction(settings: SolverSettings, fraction: float) -> SolverSettings:
    """The Monte Carlo errors of independent parts average out, so a part with a fraction of the data needs less."""
    roughest = max(settings.precision, _ROUGHEST_PRECISION)
    return evolve(settings, precision=min(settings.precision / np.sqrt(fraction), roughest))
