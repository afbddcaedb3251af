"""The steps of a quasi-Newton ascent of the likelihood: the start, the line search and the BFGS update.

Only the gradient of ln L is used, and never its value, whose determinant a matrix-free covariance cannot give. Band
powers may be negative, and the one constraint is that the covariance C stays positive definite.
"""

from collections.abc import Sequence

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.covariance.likelihood import Information, InverseCovariance, Likelihood, NotPositiveError
from instrusim.covariance.model import PowerModel

# Thirty halvings leave a billionth of a step.
_MAX_TRIALS = 30
# A step has overshot if the slope at its end is reversed, and at least this share of that at its start. On a
# parabola, any shorter step raises ln L.
_OVERSHOOT = 0.8
# A slope that stays reversed after this many shortenings is the solver's residual, and the step is taken as it is.
_MAX_OVERSHOOTS = 8
# The slope is steep near an indefinite C, where the secant would cut a step to almost nothing. It keeps this share.
_LEAST_SHORTENING = 0.4
# Powell's value: one update may lower the curvature along the step to this share of what it was, and no further.
_LEAST_CURVATURE = 0.2


class Point:
    """The likelihood of every part at some `values` of the parameters, and the `gradient` of ln L there.

    Raises NotPositiveError if they make a covariance indefinite.
    """

    def __init__(self, likelihoods: Sequence[Likelihood], values: Floats) -> None:
        self.values = values
        self.inverses: list[InverseCovariance] = [likelihood.at(values) for likelihood in likelihoods]
        self._find_gradient()

    def information(self) -> list[Information]:
        """The Fisher matrix and the sensitivity of one field of each part, at full precision."""
        return [inverse.information() for inverse in self.inverses]

    def refine_traces(self) -> Floats:
        """Make any Monte Carlo traces precise. Return the covariance that they leave in the gradient."""
        of_parts = [inverse.refine_traces() for inverse in self.inverses]
        monte_carlo = [covariance for covariance in of_parts if covariance is not None]
        if monte_carlo:
            self._find_gradient()
        return sum(monte_carlo, np.zeros((len(self.gradient), len(self.gradient))))

    def _find_gradient(self) -> None:
        self.scores = [inverse.score() for inverse in self.inverses]
        self.gradient: Floats = np.sum([score.gradient for score in self.scores], axis=0)


def starting_point(model: PowerModel, likelihoods: Sequence[Likelihood]) -> Point:
    """The model's own start, or the first with more auto-power and less cross-power that makes a valid covariance."""
    values = model.start
    is_auto_spectrum = model.profiles[:, :3].any(axis=(1, 2))  # TT, EE or BB
    for _ in range(_MAX_TRIALS):
        try:
            return Point(likelihoods, values)
        except NotPositiveError:
            # Flat TT and EE may be too low for a TE that keeps its fiducial shape.
            values = values * np.where(is_auto_spectrum, 1.5, 0.5)
    raise InputError(
        'have no values that make a valid covariance. Use shape = "fiducial", or fit all spectra.', "bands"
    )


def line_search(likelihoods: Sequence[Likelihood], point: Point, step: Floats) -> Point | None:
    """Take the step, shortened while it leaves C indefinite or goes far past the maximum along its line.

    Returns None if no length will do.
    """
    initial_slope = point.gradient @ step
    length, overshoots = 1.0, 0
    for _ in range(_MAX_TRIALS):
        try:
            trial = Point(likelihoods, point.values + length * step)
        except NotPositiveError:
            length /= 2
            continue
        slope = trial.gradient @ step
        if slope > -_OVERSHOOT * initial_slope or overshoots == _MAX_OVERSHOOTS:
            return trial
        overshoots += 1
        secant_zero = initial_slope / (initial_slope - slope)
        length *= max(float(secant_zero), _LEAST_SHORTENING)
    return None


def bfgs_update(curvature: Floats, step: Floats, gradient_fall: Floats) -> Floats:
    """The curvature H after a step s, over which the gradient fell by y: H − H s sᵀH / sᵀHs + y yᵀ / sᵀy.

    Where the likelihood is not concave, sᵀy may be negative. Powell's damping then mixes y with Hs, the fall that was
    predicted, so that H stays positive definite.
    """
    predicted_fall = curvature @ step
    predicted, observed = step @ predicted_fall, step @ gradient_fall
    if observed < _LEAST_CURVATURE * predicted:
        damping = (1 - _LEAST_CURVATURE) * predicted / (predicted - observed)
        gradient_fall = predicted_fall + damping * (gradient_fall - predicted_fall)
    removed = np.outer(predicted_fall, predicted_fall) / predicted
    added = np.outer(gradient_fall, gradient_fall) / (step @ gradient_fall)
    return curvature - removed + added
