"""What any calculation can ask of a covariance, whatever its back end and its geometry.

Data are whitened here: each is divided by its noise σ. Their covariance is then

    C = 1 + S(D),        S(D) = S_fixed + Σ_p θ_p B_p,

for a *power* D, which is D_ℓ in µK² as (emissions, spectra, segments). Vectors come as complex arrays,
(count, rows, stokes). Each stands for the real vector of its real and imaginary parts. A flagged datum is zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.block import DenseBlock
from instrusim.covariance.likelihood import Likelihood
from instrusim.covariance.matrix_free.operator import SkyOperator
from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.moments.statistic import Moments, Probes, Statistic

LinearMap = Callable[[Complexes], Complexes]


class Covariance(ABC):
    """C for one part of the data. It keeps whatever does not depend on the data or on the power.

    Attributes
    ----------
    name
        The solver, as `analysis.solver` and the diagnostics name it.
    highest_multipole
        If the back end leaves out the data that see only high multipoles, the last ℓ that it uses. Otherwise None.
    """

    name: str
    highest_multipole: int | None = None

    def __init__(self, part: IndependentPart, model: PowerModel) -> None:
        self.part = part
        self.model = model

    @property
    def degrees_of_freedom(self) -> float:
        """The expected χ² of one field."""
        return self.part.degrees_of_freedom

    @property
    def of_one_field(self) -> "Covariance":
        """The same without any templates that couple the fields."""
        return self

    @property
    @abstractmethod
    def operator(self) -> SkyOperator:
        """The response R to the sky's modes."""

    @abstractmethod
    def signal(self, power: Floats) -> LinearMap:
        """The function that applies S. The power need not be one that a sky can have."""

    def derivative(self, parameter: int) -> LinearMap:
        """The function that applies B_p = ∂C/∂θ_p."""
        return self.signal(self.model.derivative(parameter))

    @abstractmethod
    def cross_sensitivity(self, first: Complexes, second: Sequence[Complexes]) -> Floats:
        """Σ xᵀ (∂S/∂D) y over pairs of vectors, (parameters, emissions, spectra, segments).

        `first` holds the x, and `second` holds as many y for each parameter.
        """

    @abstractmethod
    def inverse(self, power: Floats) -> LinearMap:
        """The function that applies W: C⁻¹ with the templates marginalized. Either may raise NotPositiveError."""

    def draw(self, power: Floats, seed: int, purpose: str) -> Callable[[Sequence[int]], Complexes]:
        """The function from the numbers of some mock fields to their data, which are Gaussian with the covariance C."""
        operator = self.operator
        root = operator.modes.covariance_root(power, operator.real)

        def mocks(numbers: Sequence[int]) -> Complexes:
            columns = operator.draw(root, seed, purpose, numbers, gaussian=True)
            return np.moveaxis(columns, -1, 0)

        return mocks

    @abstractmethod
    def moments(self, statistic: Statistic, probes: Probes) -> Moments:
        """The mean and the covariance of a quadratic statistic. `probes` matters only if the traces are not exact."""

    @abstractmethod
    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        """The likelihood of `data`, (fields, rows, stokes) in Jy, or None in a forecast. `seed` keys any probes."""

    @abstractmethod
    def small_blocks(self, largest: float) -> Sequence[DenseBlock] | None:
        """C as independent explicit blocks, or None if one would have more than `largest` rows."""
