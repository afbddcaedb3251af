"""Moving the dishes downhill on an objective of the approximate forecast."""

import warnings

import numpy as np

from instrusim.base.errors import InputError, InstrusimWarning
from instrusim.base.types import Floats
from instrusim.planning.layouts.fast_forecast import FastForecast
from instrusim.planning.layouts.platform import Platform
from instrusim.planning.objectives import Objective

# A band must keep this share of the sensitivity to its spectrum. That is well above the share at which the exact
# analysis refuses it, because a Gaussian beam has a tail where the true one has ended.
LEAST_SHARE = 1e-4
# In diameters: the step of the finite differences.
_STEP = 1e-5
_MOST_STEPS = 40
# A descent ends when a step gains less than this share of the objective.
_TOLERANCE = 1e-4
# A descent works on arsinh(cost/scale), with the scale this share of its first cost. That is a logarithm, which suits
# errors that change by large factors, but it also takes any sign.
_SCALE = 1e-3
# The same for a layout that has no value.
_REFUSED = 100.0


class Landscape:
    """The cost of layouts: the approximate objective, negated if it is to be maximized. `trials` counts them."""

    def __init__(self, fast: FastForecast, objective: Objective, platform: Platform, start: Floats) -> None:
        self._fast, self._objective, self.platform = fast, objective, platform
        # A band that the start only just measures may stay so.
        self._least_shares = np.clip(fast.at(start).band_shares(), 1e-30, LEAST_SHARE)
        self.trials = 0

    def cost(self, positions: Floats) -> tuple[float, Floats]:
        """The cost, which is infinite if there is none, and for each band the log of its share over the least."""
        self.trials += 1
        trial = self._fast.at(positions)
        margins = np.log(np.maximum(trial.band_shares(), 1e-30) / self._least_shares)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", InstrusimWarning)
            try:
                value, _ = self._objective.measure(trial)  # type: ignore[arg-type]
            except (InputError, np.linalg.LinAlgError):
                return np.inf, margins
        return self.signed(value) if np.isfinite(value) else np.inf, margins

    def signed(self, value: float) -> float:
        """From the objective to the cost, or back."""
        return -value if self._objective.maximized else value

    def rank(self, coordinates: Floats) -> tuple[bool, float]:
        """What layouts are sorted by."""
        cost, margins = self.cost(self.platform.positions(coordinates))
        return _order(np.array([cost, *margins]))

    def descend(self, start: Floats) -> Floats:
        """The coordinates of the local optimum, by sequential quadratic programming (SLSQP)."""
        from scipy.optimize import minimize

        platform, known = self.platform, dict[bytes, Floats]()
        scale = _SCALE * (abs(self.cost(platform.positions(start))[0]) or 1.0)

        def measured(coordinates: Floats) -> Floats:
            """The cost and the bands' margins come from one trial, which serves both of their gradients too."""
            if (name := coordinates.tobytes()) not in known:
                cost, margins = self.cost(platform.positions(coordinates))
                known[name] = np.array([min(np.arcsinh(cost / scale), _REFUSED), *margins])
            return known[name]

        def gradients(coordinates: Floats) -> Floats:
            moved = [measured(coordinates + step) for step in _STEP * np.eye(len(coordinates))]
            return np.ascontiguousarray((np.array(moved) - measured(coordinates)).T / _STEP)

        best = start

        def keep_best(coordinates: Floats) -> None:
            """The steps need not be allowed, nor each be better than the last."""
            nonlocal best
            allowed = platform.made_room(coordinates)
            if allowed is not None and _order(measured(allowed)) < _order(measured(best)):
                best = allowed

        constraints = [
            {"type": "ineq", "fun": platform.clearances, "jac": platform.clearance_gradients},
            {"type": "ineq", "fun": lambda x: measured(x)[1:], "jac": lambda x: gradients(x)[1:]},
        ]
        found = minimize(
            lambda x: measured(x)[0],
            start,
            jac=lambda x: gradients(x)[0],
            method="SLSQP",
            constraints=constraints,
            callback=keep_best,
            options={"maxiter": _MOST_STEPS, "ftol": _TOLERANCE},
        )
        keep_best(found.x)
        return best


def _order(measured: Floats) -> tuple[bool, float]:
    """Of a cost followed by the bands' margins. Layouts that lose a band come last, with slack for SLSQP's steps."""
    return bool(measured[1:].min() < -1), float(measured[0])
