"""Fourier transforms of beams, for those that have no closed form.

A beam A(x) enters a visibility through Ã(Δu) = ∫ d²x A(x) exp(2πi Δu·x). A round beam needs only a Hankel transform.
Any other is sampled on a grid of direction cosines, transformed once, and then interpolated.
"""

from collections.abc import Callable

import numpy as np

from instrusim.base.types import Complexes, Floats, FloatsOrComplexes
from instrusim.numerics.grouping import batches

# Nodes from the centre of a table to its edge. Linear interpolation then errs by under 10⁻⁴ of the peak.
_NODES_IN_RADIUS = 256


def hankel(weighted: FloatsOrComplexes, nodes: Floats, at: Floats) -> Floats:
    """The 2-D Fourier transform of a radial function, from its values at `nodes` times their quadrature weights."""
    from scipy.special import j0

    flat = np.asarray(at, float).ravel()
    result = np.empty(len(flat), np.result_type(weighted, float))
    for part in batches(len(flat), 2e6 / len(nodes)):
        result[part] = j0(2 * np.pi * flat[part, None] * nodes) @ (2 * np.pi * nodes * weighted)
    return result.reshape(np.shape(at))


def faded(angle: Floats, widest: float) -> Floats:
    """1 out to half of `widest`, then falling smoothly to 0. A sharp cut would ring through the whole uv-plane."""
    return np.sin(np.pi * np.clip(1 - angle / widest, 0, 0.5)) ** 2


def tail_angle(angle: Floats, mean_square: Floats, share: float) -> float:
    """The angle beyond which a beam, whose A² is given at even steps, sees only this share of a white sky's rms."""
    beyond = np.cumsum((mean_square * angle)[::-1])[::-1]
    return float(angle[beyond > share**2 * beyond[0]][-1])


def table_bytes(nodes_in_radius: int = _NODES_IN_RADIUS) -> float:
    """What a `PlaneTransform` keeps, if it is complex."""
    return 16.0 * (2 * nodes_in_radius + 1) ** 2


class PlaneTransform:
    """The transform of `pattern(east, north)`, which is zero beyond `widest` radians, out to `radius` wavelengths.

    `bandwidth` is how far from the centre the transform has anything at all, in wavelengths.
    """

    def __init__(
        self,
        pattern: Callable[[Floats, Floats], FloatsOrComplexes],
        widest: float,
        radius: float,
        bandwidth: float,
        nodes_in_radius: int = _NODES_IN_RADIUS,
    ) -> None:
        # With this step, the copies of the transform that sampling makes stay off the table.
        step = 1 / (radius + bandwidth)
        x = step * np.arange(-int(widest / step) - 1, int(widest / step) + 2)
        self.uv = np.linspace(-radius, radius, 2 * nodes_in_radius + 1)
        waves = step * np.exp(2j * np.pi * np.outer(self.uv, x))
        self.values: FloatsOrComplexes = waves @ pattern(*np.meshgrid(x, x, indexing="ij")) @ waves.T
        if np.abs(self.values.imag).max() <= 1e-9 * np.abs(self.values).max():
            self.values = self.values.real.copy()

    def __call__(self, u: Floats, v: Floats) -> Complexes:
        """The transform at these wavelengths east and north. It is zero off the table."""
        from scipy.ndimage import map_coordinates

        places = (np.array(np.broadcast_arrays(u, v)) - self.uv[0]) / (self.uv[1] - self.uv[0])
        return map_coordinates(self.values, places.reshape(2, -1), order=1).reshape(places.shape[1:])

    def radius_holding(self, left_out: float) -> float:
        """The least radius outside which the transform has only this share of its rms."""
        distance = np.hypot(*np.meshgrid(self.uv, self.uv)).ravel()
        order = np.argsort(-distance)
        outside = np.cumsum(np.abs(self.values.ravel()[order]) ** 2)
        return float(min(distance[order][np.argmax(outside > left_out**2 * outside[-1])], self.uv[-1]))
