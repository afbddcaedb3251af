"""The base class of correlators."""

import copy
import math
from abc import ABC, abstractmethod
from functools import partial, singledispatch

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.keys import choice, choices, integer, quantity
from instrusim.declarations.plugins import Plugin
from instrusim.declarations.ranges import FREQUENCIES, TIMES
from instrusim.declarations.units import shown
from instrusim.hardware.dish import Dish
from instrusim.hardware.feeds import Feeds

# Each channel has its own beam and uv-points. A few hundred resolve any band, and far more would never finish.
_MOST_CHANNELS = 8192


@frozen(kw_only=True)
class Correlator(Plugin, ABC):
    """Channels, feeds and noise. A subclass defines `sensitivity`, and may define `dish_feeds`."""

    entry_point_group = "instrusim.correlators"
    example = {"band": ["85 GHz", "105 GHz"], "channels": 2}

    band: Quantity = quantity(
        u.Hz,
        positive=True,
        within=FREQUENCIES,
        shape=None,
        doc="The lowest and the highest frequency, or a list of such pairs.",
    )
    channels: int = integer(maximum=_MOST_CHANNELS, default=1, doc="Each band is split evenly into so many.")
    stokes: tuple[str, ...] = choices(*STOKES, default=STOKES, doc="The products that are recorded.")
    accumulation: Quantity = quantity(
        u.s, positive=True, within=TIMES, default="8 s", doc="The longest time in one sample."
    )
    channel_shape: str = choice(
        "centre",
        "top-hat",
        default="centre",
        added=True,
        doc="A channel is evaluated at its centre, or is the mean of the visibility over its width.",
    )
    dead_dishes: tuple[int, ...] | None = integer(
        minimum=0, shape=(None,), default=None, added=True, doc="Dishes that give no data, numbered from 0."
    )
    flagged_baselines: tuple[tuple[int, int], ...] | None = integer(
        minimum=0, shape=(None, 2), default=None, added=True, doc="Pairs of dishes that give no data, numbered from 0."
    )

    def __attrs_post_init__(self) -> None:
        if self.band.shape[-1:] != (2,) or self.band.ndim > 2:
            raise InputError(f"is {shown(self.band)}. Write a pair of values, or a list of pairs.", "band")
        if self.band.shape == (1, 2):
            object.__setattr__(self, "band", self.band[0])
        if (self.band[..., 0] >= self.band[..., 1]).any():
            raise InputError(f"is {shown(self.band)}. Put the lower frequency first.", "band")
        edges = self.band.value.ravel()
        if (np.diff(edges) < 0).any():
            raise InputError(f"is {shown(self.band)}. List the bands in rising order, with no overlap.", "band")

    @property
    def channel_width(self) -> Quantity:
        """Δν, the width of the band over the number of channels, as a frequency Quantity.

        With several bands it has a value for each of `frequencies`.
        """
        width = (self.band[..., 1] - self.band[..., 0]) / self.channels
        return np.repeat(width, self.channels) if width.ndim else width

    @property
    def frequencies(self) -> Quantity:
        """The centre of each channel, as a frequency Quantity, (bands · channels,)."""
        low, high = self.band[..., :1], self.band[..., 1:]
        return (low + (np.arange(self.channels) + 0.5) * ((high - low) / self.channels)).ravel()

    @abstractmethod
    def sensitivity(self, dish: Dish, ell: Floats) -> Quantity:
        """The noise on the real part of a visibility, and on the imaginary part.

        A sample of duration t has the standard deviation σ = sensitivity/√t in each part.

        Parameters
        ----------
        dish
            The instrument's dish, for its area and its efficiency. Where there are several kinds, this is called
            for each pair of kinds, with their geometric means. Where there are several bands, it is called for each.
        ell
            The multipole 2π|u| of each baseline in each channel, (baselines, channels).

        Returns
        -------
        Quantity
            In Jy s^½, positive, of any shape that broadcasts to (baselines, channels, stokes).
        """

    def pair_sensitivity(self, dish: Dish, ell: Floats, pairs: Indices) -> Quantity:
        """`sensitivity`, for a correlator whose noise depends on which dishes a baseline joins.

        Parameters
        ----------
        dish, ell
            As for `sensitivity`.
        pairs
            The two dishes of each baseline, numbered from 0, (baselines, 2).

        Returns
        -------
        Quantity
            As for `sensitivity`, which is what it gives by default.
        """
        return self.sensitivity(dish, ell)

    def dish_feeds(self, dishes: int) -> Feeds:
        """The feeds of the dishes, and which of them each product multiplies.

        If a baseline has one product, that product is recorded, and `sensitivity` is its noise. If it has several, they
        are combined into the Stokes parameters in `stokes`, and `sensitivity` is the noise of those.

        Parameters
        ----------
        dishes
            The number of dishes in the array.

        Returns
        -------
        Feeds
            By default, both circular polarizations on every dish, with all four products.
        """
        return Feeds.circular(["RL"])

    def stokes_weights(self, pairs: Indices, angle: Floats) -> Complexes | None:
        """The factors on T, Q and U, if each baseline has a single product. They follow from `dish_feeds`.

        Override this method only for factors that no feeds give. It then overrules `dish_feeds` for T, Q and U.

        Parameters
        ----------
        pairs
            The two dishes of each baseline, numbered from 0, (baselines, 2).
        angle
            The position angle on the sky of the feeds' own north, in radians, (poses,).

        Returns
        -------
        Complexes or None
            The factors on T, Q and U, in a shape that broadcasts to (poses, baselines, 3). None if each of
            `stokes` is recorded by itself.
        """
        feeds = feeds_of(self, int(np.max(pairs)) + 1)
        if len(feeds.products) > 1:
            return None
        if feeds.derotated:
            return feeds.stokes_factors(pairs, np.zeros(1))[0, :, 0, :3]
        return feeds.stokes_factors(pairs, angle)[:, :, 0, :3]

    def dish_temperatures(self, dishes: int) -> Floats | None:
        """The system temperature of each dish in K, (dishes,), to which an atmosphere adds. None if it is not known.

        Parameters
        ----------
        dishes
            How many the array has.
        """
        temperature = getattr(self, "system_temperature", None)
        known = isinstance(temperature, Quantity) and temperature.unit.is_equivalent(u.K)
        return np.broadcast_to(temperature.to_value(u.K), dishes) if known else None  # type: ignore[union-attr]


def feeds_of(correlator: Correlator, dishes: int) -> Feeds:
    """What `dish_feeds` returns. A subclass may have had a key of that name before the method was added."""
    declares = correlator.dish_feeds if callable(correlator.dish_feeds) else partial(Correlator.dish_feeds, correlator)
    return declares(dishes)


def each_band(correlator: Correlator) -> list[Correlator]:
    """A copy for each band, so that a subclass never meets more than one."""
    if correlator.band.ndim == 1:
        return [correlator]
    copies = [copy.copy(correlator) for _ in correlator.band]
    for each, band in zip(copies, correlator.band, strict=True):
        object.__setattr__(each, "band", band)
    return copies


def check_dish_count(correlator: Correlator, dishes: int) -> None:
    """Refuse keys that do not fit an array of so many dishes."""
    for name in ("dead_dishes", "flagged_baselines"):
        if (numbers := added_value(correlator, name)) is not None and np.max(numbers) >= dishes:
            raise InputError(f"names dish {np.max(numbers)}, and the array has dishes 0 to {dishes - 1}.", name)
    if any(first == second for first, second in added_value(correlator, "flagged_baselines") or ()):
        raise InputError("pairs a dish with itself. Name two dishes, or use dead_dishes.", "flagged_baselines")
    for name, shape in shapes_of_dish_keys(correlator).items():
        if shape != (dishes,):
            raise InputError(
                f"has {math.prod(shape)} values, and the array has {dishes} dishes. Give one for each.", name
            )


# The built-in correlators specialize these functions. Methods could collide with the members of users' subclasses.
@singledispatch
def shapes_of_dish_keys(correlator: Correlator) -> dict[str, tuple[int, ...]]:
    """The shape of each key that lists a value for every dish."""
    return {}


@singledispatch
def uses_effective_area(correlator: Correlator) -> bool:
    """Whether the noise may follow from the dishes' areas."""
    return True
