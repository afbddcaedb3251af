"""Limiting a measured beam to what its aperture can make.

The uv-beam Ã is the autocorrelation of the field on the aperture, so it falls to zero at the radius D/λ. What a table
holds beyond that is noise, or the error of a fitted shape. It is cut off, Ã is scaled back to an integral of 1, and the
beam A is then the transform of what is left, so that the two forms agree.
"""

from typing import Any

import numpy as np

from instrusim.base.errors import warn
from instrusim.base.types import Complexes, Floats
from instrusim.hardware.dish import NEGLIGIBLE
from instrusim.hardware.transforms import faded, hankel
from instrusim.numerics.quadrature import panels
from instrusim.running.progress import inform

# The higher this is, the nearer to the rim Ã is brought to zero: see _near_rim.
_RIM_POWER = 32
# A Gaussian as narrow as the beam of an evenly lit aperture loses a little more than this.
_WORTH_A_WARNING = 0.03
# A peak of this gain lies 0.06 FWHM from the axis of a Gaussian beam.
_OFF_AXIS_GAIN = 1.01
# How far the limited beams are tabulated, in units of 1/(the uv radius), which is λ/D.
_PROFILE_REACH, _LONGEST_PROFILE, _PATTERN_REACH = 100.0, 400.0, 40.0
_UV_NODES = 256


class LimitedProfile:
    """A round beam. `profile` is a spline of the power against radians, 1 on the axis, and `size` is D/λ.

    Attributes
    ----------
    radius
        Where Ã ends, in wavelengths.
    cut
        The share of Ã's integral that was cut off.
    """

    def __init__(self, profile: Any, size: float) -> None:
        from scipy.interpolate import CubicSpline

        end = min(profile.x[-1], _LONGEST_PROFILE / size)
        angle, weight = panels(np.union1d(profile.x[profile.x <= end], np.linspace(0, end, 2 + int(2 * end * size))), 6)
        radius = np.linspace(0, size, 401 + int(8 * end * size))
        values = hankel(profile(angle) * weight, angle, radius)
        # The Ã of a wide beam dies away before the rim.
        last = min(np.flatnonzero(np.abs(values) > NEGLIGIBLE * values[0]).max() + 1, len(radius) - 1)
        self.radius = float(radius[last])
        values = values[: last + 1] - values[last] * _near_rim(radius[: last + 1] / self.radius)
        uv_beam = CubicSpline(radius[: last + 1], values)

        reach = max(_PROFILE_REACH / self.radius, end)
        nodes, weight = panels(np.linspace(0, self.radius, 2 + int(reach * self.radius)), 8)
        angle = np.linspace(0, reach, int(16 * reach * self.radius))
        power = hankel(uv_beam(nodes) * weight, nodes, angle)
        self.cut = float(1 - power[0])
        self._beam = CubicSpline(angle, power / power[0] * faded(angle, 2 * reach), bc_type="clamped")
        self._radii = np.linspace(0, self.radius, 8001)
        self._uv_beam = uv_beam(self._radii) / power[0]

    def beam(self, angle: Floats) -> Floats:
        """A, at angles in radians."""
        reach = self._beam.x[-1]
        return np.where(angle < reach, self._beam(np.minimum(angle, reach)), 0)

    def uv_beam(self, radius: Floats) -> Floats:
        """Ã in steradians, at radii in wavelengths."""
        return np.interp(radius, self._radii, self._uv_beam, right=0)


class LimitedPattern:
    """Any beam. Lengths on the sky are in λ/D, and those in the uv-plane in D/λ.

    `power` is a square (east, north) of samples that are `step` apart, with the axis in its middle, where it is 1.

    Attributes
    ----------
    cut
        The share of Ã's integral that was cut off.
    """

    _BEAM_STEP = 1 / 8

    def __init__(self, power: Floats, step: float) -> None:
        from scipy.ndimage import spline_filter

        uv = np.linspace(-1, 1, 2 * _UV_NODES + 1)
        waves = step * np.exp(2j * np.pi * np.outer(uv, step * (np.arange(len(power)) - len(power) // 2)))
        values = waves @ power @ waves.T

        u, v = np.meshgrid(uv, uv, indexing="ij")
        radius, direction = np.hypot(u, v), np.arctan2(v, u)
        at_rim = _from_square(values, _UV_NODES * np.cos(direction), _UV_NODES * np.sin(direction), "nearest")
        values = np.where(radius < 1, values - at_rim * _near_rim(radius), 0)
        integral = values.sum().real / _UV_NODES**2
        self.cut = float(1 - integral)
        self._uv_beam = values / integral

        half = int(_PATTERN_REACH / self._BEAM_STEP)
        waves = np.exp(-2j * np.pi * np.outer(self._BEAM_STEP * np.arange(-half, half + 1), uv)) / _UV_NODES
        self._spline = spline_filter((waves @ self._uv_beam @ waves.T).real)

    def beam(self, east: Floats, north: Floats) -> Floats:
        """A in these directions."""
        return _from_square(self._spline, east / self._BEAM_STEP, north / self._BEAM_STEP, order=3)

    def uv_beam(self, u: Floats, v: Floats) -> Complexes:
        """Ã in (λ/D)²."""
        return _from_square(self._uv_beam, u * _UV_NODES, v * _UV_NODES)


def _near_rim(radius: Floats) -> Floats:
    """The share of Ã's value at the rim, radius 1, that is taken off it. It rises near the rim, and ends flat at 1.

    A step in Ã would give the beam sidelobes without end. A real aperture's Ã is zero at the rim, and stays as it is.
    """
    return radius**_RIM_POWER * (1 + _RIM_POWER * (1 - radius))


def _from_square(table: Any, first: Floats, second: Floats, mode: str = "constant", order: int = 1) -> Any:
    """Interpolate in a table of spline coefficients, at places that are counted in nodes from its middle."""
    from scipy.ndimage import map_coordinates

    places = np.array(np.broadcast_arrays(first, second), float) + len(table) // 2
    found = map_coordinates(table, places.reshape(2, -1), order=order, mode=mode, prefilter=False)
    return found.reshape(places.shape[1:])


def report_cut(cut: float, frequency: float) -> None:
    """Say how much of a measured beam's Ã lay beyond the aperture, at a frequency in Hz."""
    beam = f"The measured beam at {frequency / 1e9:g} GHz"
    if abs(cut) > _WORTH_A_WARNING:
        warn(
            f"{beam} is too narrow for dish.diameter, or not smooth: {abs(cut):.1%} of its uv-beam lies beyond D/λ "
            "and is cut off, which widens the beam. Check the diameter, the frequency and the unit of the angles."
        )
    else:
        inform(f"{beam} is limited to its aperture, D/λ, which cuts off {abs(cut):.2%} of its uv-beam.")


def report_peak(gain: float, angle: float, frequency: float) -> None:
    """Warn if a beam that is 1 on its axis has a higher `gain` at its peak, which is at `angle` in radians."""
    if gain > _OFF_AXIS_GAIN:
        warn(
            f"The measured beam at {frequency / 1e9:g} GHz has its peak {np.degrees(angle) * 60:.3g}′ from its axis. "
            f"It is scaled to 1 on the axis, so the peak has a gain of {gain:.3g}. Unless the dish is meant to point "
            "off its peak, centre the pattern on the peak: in a FITS image, with CRPIX1 and CRPIX2."
        )
