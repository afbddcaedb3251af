"""What an estimator asks of a covariance, dense or matrix-free.

The real data d of a field are Gaussian, with the covariance C(θ) = N + S_fixed + Σ_p θ_p B_p. With W = C⁻¹,

    gradient        ∂lnL/∂θ_p = ½ dᵀW B_p W d − ½ tr(W B_p)
    Fisher matrix   F_pq      = ½ tr(W B_p W B_q)

(eqs. 13 and 14 of the paper). Three objects hold what is known at each stage, so that no work is done twice: a
`Covariance` knows the survey, its `Likelihood` also the data, and that one's `InverseCovariance` also θ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.model import IndependentPart, PowerModel


class NotPositiveError(ArithmeticError):
    """The parameters make the covariance indefinite."""


@frozen(eq=False)
class Information:
    """What one field tells of the parameters, at one point of their space.

    `fisher` is F. `sensitivity`, (parameters, emissions, spectra, segments), is the same with one segment's power as
    the second parameter. Where they come from random draws, `draws` holds the Fisher matrix of each.
    """

    fisher: Floats
    sensitivity: Floats
    draws: Floats | None = None


@frozen(eq=False)
class Score:
    """The two terms of the gradient, ½ dᵀWBWd and its mean ½ tr WB, and χ² = dᵀWd. All are summed over fields."""

    quadratic: Floats
    trace: Floats
    chi_squared: float

    @property
    def gradient(self) -> Floats:
        return self.quadratic - self.trace


class InverseCovariance(ABC):
    """A covariance at one point of parameter space."""

    @abstractmethod
    def score(self) -> Score:
        """The gradient of the log-likelihood."""

    @abstractmethod
    def fisher(self) -> Floats:
        """One field's Fisher matrix, good enough to step by. It does not depend on the seed."""

    @abstractmethod
    def information(self) -> Information:
        """One field's Fisher matrix and window functions, good enough to report."""

    def refine_traces(self) -> Floats | None:
        """Make this and later scores as precise as they will be. Return the covariance left in them, if any."""
        return None


class Likelihood(ABC):
    """A covariance with its data, which a forecast leaves out."""

    # Solves that stopped short of their tolerance.
    unconverged = 0

    @abstractmethod
    def at(self, values: Floats | None) -> InverseCovariance:
        """The weights at what `PowerModel.power` makes of these values. It may raise NotPositiveError."""


class Covariance(ABC):
    """C = S + N for one part of the data. It keeps whatever does not depend on the data."""

    name = "iterative"  # of the solver, as diagnostics report it
    part: IndependentPart
    model: PowerModel
    highest_multipole: int | None = None  # where the data that see only higher ones are not used

    @property
    def degrees_of_freedom(self) -> int:
        """The expected χ² of one field."""
        return self.part.degrees_of_freedom

    @abstractmethod
    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        """`data` is (fields, rows, stokes) in Jy. `seed` keys any random draws."""

    @abstractmethod
    def inverse(self) -> Callable[[Complexes], Complexes]:
        """What applies C⁻¹ at the fiducial power to (count, rows, stokes) in Jy."""

    @abstractmethod
    def quadratic_statistics(self) -> Callable[[Complexes], Floats]:
        """What gives ½ dᵀW B_p W d at the fiducial power, (parameters,), summed over (count, rows, stokes) in Jy."""
