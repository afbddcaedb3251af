"""The antenna theorem: a single-mode antenna has A_eff Ω = λ², less its losses.

A_eff = η_a πD²/4 sets the noise in Jy, and Ω = ∫ A d²x sets the signal of the CMB. A dish declares the two apart, so
their product can exceed λ². Its noise power in µK² is then too low by the square of the excess.
"""

import astropy.units as u
import numpy as np

from instrusim.base.types import Floats
from instrusim.hardware.correlator import Correlator
from instrusim.hardware.dish import Dish, per_dish
from instrusim.numerics.quadrature import panels

# A tabulated beam's solid angle is known to about this fraction.
_TOLERANCE = 5e-3
# A beam is integrated out to this many times λ/D or its width, beyond which an Airy pattern has 0.3% of its Ω.
_WIDEST_ANGLE = 64
_MOST_CHANNELS_TRIED = 64


def throughput(dish: Dish, frequency: float) -> float:
    """A_eff Ω/λ² at a frequency in Hz."""
    return dish.efficiency * np.pi / 4 * dish.wavelengths(frequency) ** 2 * solid_angle(dish, frequency)


@per_dish
def solid_angle(dish: Dish, frequency: float) -> float:
    """Ω = ∫ A d²x = Ã(0), in steradians."""
    kind = type(dish)
    if kind.uv_beam_2d is not Dish.uv_beam_2d or (dish.is_round and kind.uv_beam is not Dish.uv_beam):
        return float(dish.uv_beam_2d(np.zeros(1), np.zeros(1), frequency)[0].real)
    # One integral is far quicker than the numerical transform of the whole beam.
    scale = max(1 / dish.wavelengths(frequency), dish.fwhm(frequency))
    angle, weight = panels(scale * np.arange(0, _WIDEST_ANGLE, 0.5), 6)
    return float(2 * np.pi * (dish.beam(angle, frequency) * angle) @ weight)


def excess_throughput(dish: Dish, correlator: Correlator, key: str) -> str | None:
    """The warning for a dish that breaks the theorem anywhere in the correlator's bands. `key` names its table."""
    frequencies = _frequencies(dish, correlator)
    ratios = np.array([throughput(dish, frequency) for frequency in frequencies])
    ratio = ratios.max()
    if not ratio > 1 + _TOLERANCE:
        return None
    where = "throughout the band"
    if ratios.min() < ratio * (1 - _TOLERANCE):
        where = f"at {frequencies[ratios.argmax()] / 1e9:.4g} GHz"
    highest = dish.efficiency / ratio
    step = 10 ** (np.floor(np.log10(highest)) - 1)
    return (
        f"The throughput of {key} is A_eff Ω = {ratio:.3g} λ² {where}, and no antenna exceeds λ². Its beam is too wide "
        f"for its effective area, so the noise power is {ratio**2:.3g} times too low. Set {key}.efficiency to "
        f"{step * np.floor(highest / step):.2g} or less, or narrow the beam."
    )


def _frequencies(dish: Dish, correlator: Correlator) -> Floats:
    """The edges of the bands, the channels' centres, and the frequencies in the bands where the beam was measured."""
    bands = correlator.band.to_value(u.Hz).reshape(-1, 2)
    centres = correlator.frequencies.to_value(u.Hz)
    stride = -(-len(centres) // _MOST_CHANNELS_TRIED)
    measured = [each for each in dish._measured_frequencies() if ((bands[:, 0] < each) & (each < bands[:, 1])).any()]
    return np.unique([*bands.ravel(), *bands.mean(axis=1), *centres[::stride], *measured])
