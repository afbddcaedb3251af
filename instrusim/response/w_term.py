"""The transform of a beam on a baseline that is not square to the line of sight.

Such a baseline weighs the sky by A(x) exp(2πi w (n − 1)), with n = (1 − |x|²)^½. That is a complex beam, with a
transform Ã_w (Cornwell, Golap & Bhatnagar 2008, arXiv:0807.4161). Only Ã_w − Ã is tabulated, at even steps of w, so
that a dish's own closed form still gives the sharp features of Ã.
"""

from collections.abc import Callable

import numpy as np

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes
from instrusim.hardware.dish import Dish, beam_tail_angle, per_dish
from instrusim.hardware.transforms import PlaneTransform, faded, hankel, table_bytes
from instrusim.numerics.quadrature import panels

# The correction covers the beam out to where this share of the rms is left, and fades over as much again.
_LEFT_OUT = 3e-4
# Between steps of w, the phase turns by this many radians at the angle that leaves the second share outside.
# Linear interpolation then errs by about 2 × 10⁻⁴ of the rms.
_TURN_PER_STEP, _OUTSIDE_THAT_ANGLE = 0.2, 3e-3
_NEAR_HORIZON = 0.98
_RADIAL_NODES = 1024


def w_phase(w: float, sine_squared: Floats) -> Complexes:
    """exp(2πi w (n − 1)), at this squared distance from the pointing in direction cosines."""
    return np.exp(-2j * np.pi * w * sine_squared / (1 + np.sqrt(np.maximum(1 - sine_squared, 0))))


class WCorrection:
    """Ã_w − Ã of one dish at one frequency. Each step of w is tabulated when it is first needed."""

    def __init__(self, dish: Dish, frequency: float) -> None:
        self._dish, self._frequency = dish, frequency
        self._covered = min(beam_tail_angle(dish, frequency, _LEFT_OUT), _NEAR_HORIZON)
        self._widest = min(2 * self._covered, 1.0)
        self._step = _TURN_PER_STEP / (np.pi * beam_tail_angle(dish, frequency, _OUTSIDE_THAT_ANGLE) ** 2)
        self._tables: dict[int, Callable[[Floats, Floats], FloatsOrComplexes]] = {}

    def widening(self, w: Floats) -> Floats:
        """How much further than Ã the transform reaches: the local frequency of the w-term at the beam's edge."""
        return np.abs(w) * self._covered / np.sqrt(1 - min(self._covered, 0.7) ** 2)

    def bytes_needed(self, w: Floats) -> float:
        """The memory of the tables that these values of w need."""
        below = np.floor(np.abs(w[w != 0]) / self._step)
        nodes = np.count_nonzero(np.union1d(below, below + 1))
        return nodes * (24.0 * _RADIAL_NODES if self._dish.is_round else table_bytes())

    def __call__(self, u: Floats, v: Floats, w: Floats) -> Complexes:
        """The correction at the offsets `u` and `v` on the dish's own axes. All are 1-D, in wavelengths."""
        below, share = np.divmod(w / self._step, 1)
        result = np.zeros(len(w), complex)
        for step in np.unique(below).astype(int).tolist():
            own = np.flatnonzero(below == step)
            for node, weight in ((step, 1 - share[own]), (step + 1, share[own])):
                if node:
                    result[own] += weight * self._table(node)(u[own], v[own])
        return result

    def _table(self, node: int) -> Callable[[Floats, Floats], FloatsOrComplexes]:
        if node < 0:
            # The beam is real, so reversing w conjugates the transform and mirrors it.
            forward = self._table(-node)
            return lambda u, v: forward(-u, -v).conj()
        if node not in self._tables:
            self._tables[node] = self._tabulated(node * self._step)
        return self._tables[node]

    def _tabulated(self, w: float) -> Callable[[Floats, Floats], FloatsOrComplexes]:
        dish, frequency = self._dish, self._frequency
        radius = dish.uv_radius(frequency) + float(self.widening(np.array(w + self._step)))

        def change(angle: Floats) -> Complexes:
            window = faded(angle, self._widest) if self._widest < 1 else angle < 1
            return (w_phase(w, angle**2) - 1) * window

        if not dish.is_round:
            return PlaneTransform(
                lambda east, north: dish.beam_2d(east, north, frequency) * change(np.hypot(east, north)),
                self._widest,
                radius,
                2 * radius,
            )
        angle, weight = panels(np.linspace(0, self._widest, 4 + int(2 * radius * self._widest)), 8)
        nodes = np.linspace(0, radius, _RADIAL_NODES)
        values = hankel(dish.beam(angle, frequency) * change(angle) * weight, angle, nodes)
        return lambda u, v: np.interp(np.hypot(u, v), nodes, values, right=0)


w_correction = per_dish(WCorrection)
