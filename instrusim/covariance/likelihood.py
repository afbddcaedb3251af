"""The Gaussian likelihood of the parameters, as every back end gives it.

The real data d of a field are Gaussian, with the covariance C(θ) = N + S_fixed + Σ_p θ_p B_p. With W = C⁻¹,

    gradient        ∂lnL/∂θ_p = ½ dᵀW B_p W d − ½ tr(W B_p)
    Fisher matrix   F_pq      = ½ tr(W B_p W B_q)

(eqs. 13 and 14 of the paper). Three objects hold what is known at each stage, so that no work is done twice: a
`Covariance` knows the survey, its `Likelihood` also the data, and that one's `InverseCovariance` also θ.
"""

from abc import ABC, abstractmethod

from attrs import frozen

from instrusim.base.types import Floats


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
