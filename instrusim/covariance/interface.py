"""What an estimator asks of a covariance, dense or matrix-free. W stands for C⁻¹, and B for ∂S/∂parameter."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from attrs import frozen

from instrusim.base.types import Complexes, Floats
from instrusim.covariance.model import IndependentPart, PowerModel


class NotPositiveError(ArithmeticError):
    """The parameters make the covariance indefinite."""


@frozen(eq=False)
class Information:
    """What one field tells at some weights.

    `fisher` is eq. 14. `sensitivity`, (parameters, laws, spectra, segments), is the same with one segment's power as
    the second parameter. Where they come from random draws, `draws` holds the Fisher matrix of each.
    """

    fisher: Floats
    sensitivity: Floats
    draws: Floats | None = None


@frozen(eq=False)
class Score:
    """The two terms of eq. 13, summed over fields: ½ dᵀWBWd, and its mean ½ tr WB."""

    quadratic: Floats
    trace: Floats
    chi_squared: float

    @property
    def gradient(self) -> Floats:
        return self.quadratic - self.trace


class InverseCovariance(ABC):
    """A covariance at one point of parameter space."""

    @abstractmethod
    def score(self) -> Score: ...

    @abstractmethod
    def fisher(self) -> Floats:
        """One field's Fisher matrix, good enough to step by. It does not depend on the seed."""

    @abstractmethod
    def information(self) -> Information: ...

    def refine_traces(self) -> Floats | None:
        """Make this and later scores as precise as they will be. Return the covariance left in them, if any."""
        return None


class Likelihood(ABC):
    """A covariance with its data, which a forecast leaves out."""

    # Solves that stopped short of their tolerance.
    unconverged = 0

    @abstractmethod
    def at(self, values: Floats | None) -> InverseCovariance:
        """The weights at these parameters, or at the fiducial power. It may raise NotPositiveError."""


class Covariance(ABC):
    """C = S + N for one part of the data. It keeps whatever does not depend on the data."""

    part: IndependentPart
    model: PowerModel

    @abstractmethod
    def given(self, data: Complexes | None, seed: int) -> Likelihood:
        """`data` is (fields, rows, stokes) in Jy. `seed` keys any random draws."""

    @abstractmethod
    def inverse(self) -> Callable[[Complexes], Complexes]:
        """What applies C⁻¹ at the fiducial power to (count, rows, stokes) in Jy."""
