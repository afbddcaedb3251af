"""The baselines that measure one band, as the closed forms count them."""

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats
from instrusim.hardware.array import is_on_ground
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.dish import Dish
from instrusim.hardware.instrument import Instrument
from instrusim.hardware.products import TRIAL_ANGLES
from instrusim.numerics.geometry import length
from instrusim.planning.beams import mid_band

_WAY_OUT = "Use optimize, which makes exact forecasts."


@frozen(kw_only=True)
class BandBaselines:
    """A band one uv-beam wide, with its `centre` and `edges` in wavelengths.

    `dish` is the beam of the baseline nearest the centre. `sensitivity` is that of the mean weight of the `count`
    baselines, over all their channels, in Jy s^½.
    """

    dish: Dish
    centre: float
    edges: tuple[float, float]
    count: int
    independent: int
    sensitivity: float


def baselines_in_band(instrument: Instrument, spectrum: str, ell: float | None) -> BandBaselines:
    """The working baselines that measure a spectrum about `ell`, or by default about the shortest of them."""
    if is_on_ground(instrument.array):
        problem = "the Earth turns and shortens these baselines, while the closed form counts still ones"
        raise InputError(f'is "ground": {problem}. {_WAY_OUT}', "instrument.array.mount")
    if baselines_of(instrument).atmosphere:
        raise InputError(
            f"makes the noise depend on the track, and the closed form has none. {_WAY_OUT}",
            "instrument.atmosphere",
        )
    middle, pairs = mid_band(instrument), baselines_of(instrument)
    metres = length(instrument.array.baselines().to_value(u.m))
    weight = _weight_rates(instrument, metres, spectrum) * pairs.working
    useful, wavelengths = weight > 0, metres * middle / SPEED_OF_LIGHT

    centre = ell / (2 * np.pi) if ell else float(wavelengths[useful].min())
    distance = np.where(useful, np.abs(wavelengths - centre), np.inf)
    dish = pairs.beams[pairs.beam[distance.argmin()]]
    half = dish.uv_fwhm(middle) / 2
    if not (inside := distance < half).any():
        lengths = ", ".join(f"{each:.0f}" for each in np.unique(np.round(2 * np.pi * wavelengths[useful], -1))[:12])
        raise InputError(f"is {ell:g}, where there is no baseline. They are near ℓ = {lengths}.", "ell")
    return BandBaselines(
        dish=dish,
        centre=centre,
        edges=(max(centre - half, 1.0), centre + half),
        count=int(inside.sum()),
        independent=len(set(instrument.array.redundancy()[inside])),
        sensitivity=float(weight[inside].mean() ** -0.5),
    )


def _weight_rates(instrument: Instrument, metres: Floats, spectrum: str) -> Floats:
    """Each baseline's 1/σ² on a mode of this spectrum after one second, over all its channels, in Jy⁻²."""
    pairs = baselines_of(instrument)
    weight = (pairs.sensitivity(metres) ** -2.0).sum(axis=1)
    factors = pairs.products.stokes_factors(TRIAL_ANGLES)[..., :3]
    squares = np.broadcast_to((np.abs(factors) ** 2).mean(axis=0), (*weight.shape, 3))
    on_t = squares[..., 0]
    # A mode of E or B is Q cos 2χ + U sin 2χ, whose square has half of each in the mean over its direction χ.
    on_polarization = squares[..., 1:].mean(axis=-1)
    mixes_e_and_b = spectrum == "BB" and pairs.products.is_single
    if mixes_e_and_b or (on_t * on_polarization)[pairs.working].any():
        mixed = "E with B" if mixes_e_and_b else "T with Q and U"
        raise InputError(
            f"has products that mix {mixed}, and the closed form takes one spectrum alone. {_WAY_OUT}",
            "instrument.correlator",
        )
    return (weight * (on_t if spectrum == "TT" else on_polarization)).sum(axis=1)
