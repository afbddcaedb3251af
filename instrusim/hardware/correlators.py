"""The built-in correlators."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import fields, frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import BOLTZMANN, STOKES
from instrusim.base.types import Floats, Indices
from instrusim.declarations.keys import choices, key, number, one_of_group, quantity
from instrusim.declarations.members import is_users
from instrusim.declarations.ranges import TEMPERATURES, TIMES
from instrusim.declarations.units import shown
from instrusim.hardware.correlator import Correlator, shapes_of_dish_keys, uses_effective_area
from instrusim.hardware.dish import Dish
from instrusim.hardware.feeds import Feeds


@frozen(kw_only=True)
class _Radiometer(Correlator):
    """Noise per polarization, σ_b: from the radiometer equation (eq. 10), or given directly."""

    example = {"system_temperature": "70 K"}

    system_temperature: Quantity | None = quantity(
        u.K,
        positive=True,
        within=TEMPERATURES,
        shape=None,
        default=None,
        group="noise",
        doc="T_sys: one value, or one for each dish. One polarization of a baseline then has the noise "
        "σ_b = 2k T_sys/(η_s η_a A √(2 Δν t)), for a channel of width Δν and a time t. T_sys and the area A are the "
        "geometric means of the two dishes'.",
    )
    efficiency: float = number(
        positive=True,
        minimum=1e-12,
        maximum=1,
        default=0.8,
        doc="The system efficiency η_s. The noise that follows from system_temperature goes as 1/η_s.",
    )
    noise: Quantity | None = quantity(
        u.Jy,
        positive=True,
        within=("1e-30 Jy", "1e20 Jy"),
        shape=(None,),
        default=None,
        group="noise",
        doc="σ_b of one baseline and channel after noise_time: one value, or one for each of noise_ell.",
    )
    noise_time: Quantity | None = quantity(
        u.s,
        positive=True,
        within=TIMES,
        default=None,
        doc="The time in which `noise` is reached. Default: one accumulation.",
    )
    noise_ell: tuple[float, ...] | None = number(
        minimum=0, shape=(None,), default=None, doc="Multipoles between which `noise` is interpolated linearly."
    )

    def __attrs_post_init__(self) -> None:
        Correlator.__attrs_post_init__(self)
        one_of_group(self, "noise")
        if self.noise is not None and len(self.noise) > 1:
            if len(self.noise) != len(self.noise_ell or ()):
                raise InputError(f"must list {len(self.noise)} multipoles, one for each value of noise.", "noise_ell")
            if (np.diff(self.noise_ell or ()) <= 0).any():
                raise InputError(f"is {shown(self.noise_ell)}. List the multipoles in rising order.", "noise_ell")

    def pair_sensitivity(self, dish: Dish, ell: Floats, pairs: Indices) -> Quantity:
        noise = self.sensitivity(dish, ell)
        if self.system_temperature is None or self.system_temperature.isscalar:
            return noise
        relative = (self.system_temperature / self.system_temperature.mean()).to_value(u.one)
        return noise * np.sqrt(relative[pairs].prod(axis=1))[:, None, None]

    def _idle_keys(self) -> dict[str, str]:
        if is_users(type(self)):  # a subclass may have its own use for them
            return {}
        if self.noise is None:
            given = [name for name in ("noise_time", "noise_ell") if getattr(self, name) is not None]
            return dict.fromkeys(given, "the noise follows from system_temperature. Remove it, or give noise.")
        idle = {}
        if self.efficiency != fields(_Radiometer).efficiency.default:
            idle["efficiency"] = "noise is given directly. Remove it, or give system_temperature."
        if len(self.noise) == 1 and len(self.noise_ell or ()) > 1:
            idle["noise_ell"] = "noise has a single value. Remove it, or give a noise for each multipole."
        return idle

    def _per_polarization(self, dish: Dish, ell: Floats) -> Quantity:
        if self.noise is None:
            assert self.system_temperature is not None  # one of the two is required
            area = np.pi * dish.diameter**2 / 4 * dish.efficiency * self.efficiency
            system_flux = 2 * BOLTZMANN * u.J / u.K * self.system_temperature.mean() / area
            return (system_flux / np.sqrt(2 * self.channel_width)).to(u.Jy * u.s**0.5)
        noise = self.noise[0] if len(self.noise) == 1 else np.interp(ell, self.noise_ell or (), self.noise)[..., None]
        return noise * np.sqrt(self.accumulation if self.noise_time is None else self.noise_time)


@uses_effective_area.register
def _has_no_given_noise(correlator: _Radiometer) -> bool:
    return correlator.noise is None


@shapes_of_dish_keys.register
def _shape_of_temperatures(correlator: _Radiometer) -> dict[str, tuple[int, ...]]:
    temperature = correlator.system_temperature
    return {} if temperature is None or temperature.isscalar else {"system_temperature": temperature.shape}


@frozen(kw_only=True)
class DualPolarization(_Radiometer):
    """Both polarizations at once: σ_b/√2 on each of T, Q and U."""

    def sensitivity(self, dish: Dish, ell: Floats) -> Quantity:
        return self._per_polarization(dish, ell) / np.sqrt(2)


@frozen(kw_only=True)
class SinglePolarization(_Radiometer):
    """One polarization: σ_b on T, and no Q or U."""

    stokes: tuple[str, ...] = choices(*STOKES, default=("T",), doc="Only T can be recorded.")

    def __attrs_post_init__(self) -> None:
        _Radiometer.__attrs_post_init__(self)
        if self.stokes != ("T",):
            cure = 'Write ["T"], or use type = "dual-polarization".'
            raise InputError(f"is {shown(self.stokes)}, but one polarization measures only T. {cure}", "stokes")

    def sensitivity(self, dish: Dish, ell: Floats) -> Quantity:
        return self._per_polarization(dish, ell)


@frozen(kw_only=True)
class _OneFeedEach(_Radiometer):
    """Each baseline has a single product, with the noise σ_b."""

    stokes: tuple[str, ...] = choices(*STOKES, default=STOKES, doc="The feeds settle this, so leave it out.")

    def __attrs_post_init__(self) -> None:
        _Radiometer.__attrs_post_init__(self)
        if self.stokes != STOKES:
            raise InputError("cannot be chosen: each baseline measures what its two feeds do. Remove it.", "stokes")

    def sensitivity(self, dish: Dish, ell: Floats) -> Quantity:
        return self._per_polarization(dish, ell)


def _hands(value: Any) -> tuple[str, ...]:
    hands = tuple(str(hand).upper() for hand in value) if isinstance(value, list | tuple | str) else ()
    if not hands or set(hands) - {"R", "L"}:
        raise InputError(f'is {shown(value)}. Write "R" or "L" for each dish, as in ["R", "L", "L"].')
    return hands


@frozen(kw_only=True)
class CircularFeeds(_OneFeedEach):
    """One circular polarization on each dish. RR and LL measure T, RL measures Q + iU, and LR measures Q − iU."""

    example = {"hands": ["R", "L", "L", "R", "L", "R", "R"]}

    hands: tuple[str, ...] = key(_hands, 'a list of "R" and "L"', doc="The hand of each dish.")

    def dish_feeds(self, dishes: int) -> Feeds:
        return Feeds.circular(self.hands)


@shapes_of_dish_keys.register
def _shape_of_hands(correlator: CircularFeeds) -> dict[str, tuple[int, ...]]:
    return _shape_of_temperatures(correlator) | {"hands": (len(correlator.hands),)}


@frozen(kw_only=True)
class LinearFeeds(_OneFeedEach):
    """One linear polarization on each dish, which turns with the platform.

    Feeds at the position angles a and b on the sky measure T cos(a − b) + Q cos(a + b) + U sin(a + b).
    """

    example = {"feed_angles": ["0 deg", "45 deg", "90 deg", "135 deg", "0 deg", "45 deg", "90 deg"]}

    feed_angles: Quantity = quantity(
        u.rad,
        shape=(None,),
        default=("0 deg",),
        doc="From north through east with the platform at 0°, or on the ground from the zenith. One, or one per dish.",
    )

    def dish_feeds(self, dishes: int) -> Feeds:
        return Feeds.linear(self.feed_angles)


@shapes_of_dish_keys.register
def _shape_of_angles(correlator: LinearFeeds) -> dict[str, tuple[int, ...]]:
    angles = correlator.feed_angles
    return _shape_of_temperatures(correlator) | ({"feed_angles": angles.shape} if len(angles) > 1 else {})
