"""Feeds, and what the product of two feeds measures.

A feed with the Jones vector j gives the voltage j·e, where e is the field along north and east. In the IAU's
convention (Hamaker & Bregman 1996) the product of two feeds is then

    ⟨v₁ v₂*⟩ = j₁ᵀ C j₂*,    C = [[T + Q, U + iV], [U − iV, T − Q]].
"""

from collections.abc import Sequence
from itertools import product

import astropy.units as u
import numpy as np
from attrs import Factory, field, frozen
from numpy.typing import ArrayLike

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats, Indices, Mask

_CIRCULAR = {"R": np.array([1, 1j]) / np.sqrt(2), "L": np.array([1, -1j]) / np.sqrt(2)}
# Factors are rounded to this many decimals, so that a product which is blind to a Stokes parameter has an exact zero.
_DECIMALS = 13
# A feed counts as circular if it takes in less than this fraction of the opposite polarization's voltage.
_PURE = 1e-9


def _as_complex(values: ArrayLike) -> Complexes:
    return np.array(values, complex)


def _all_products(feeds: "Feeds") -> list[tuple[int, ...]]:
    count = feeds.jones.shape[1] if feeds.jones.ndim == 3 else 0
    return list(product(range(count), repeat=2))


@frozen(eq=False)
class Feeds:
    """The feeds of an array's dishes, and the products of them that each baseline forms.

    Parameters
    ----------
    jones
        Each feed's complex response to the electric field along its dish's own north and east, (dishes, feeds, 2).
        A first axis of length 1 serves every dish. An ideal feed has a unit vector.
    products
        For each product, the feed of the baseline's first dish and the feed of its second dish, numbered from 0,
        (products, 2). By default every feed is multiplied with every feed.
    derotated
        Whether `jones` refers to north and east on the sky at every orientation of the dishes. By default the feeds
        rotate with the dishes.
    """

    jones: Complexes = field(converter=_as_complex)
    products: Indices = field(default=Factory(_all_products, takes_self=True), converter=np.array, kw_only=True)
    derotated: bool = field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        jones, products = self.jones, self.products
        if jones.ndim != 3 or jones.shape[2] != 2 or not jones.size:
            raise InputError(f"has the shape {jones.shape}. Give an array of the shape (dishes, feeds, 2).", "jones")
        if not (np.isfinite(jones).all() and jones.any(axis=-1).all()):
            raise InputError("must hold a finite vector that is not zero for every feed.", "jones")
        are_pairs = products.shape[1:] == (2,) and products.size and products.dtype.kind in "iu"
        if not (are_pairs and products.min() >= 0 and products.max() < jones.shape[1]):
            last = jones.shape[1] - 1
            raise InputError(f"is {products.tolist()}. List pairs of feeds, numbered 0 to {last}.", "products")

    @classmethod
    def circular(cls, hands: Sequence[str]) -> "Feeds":
        """Ideal circular feeds. RR measures T + V, LL measures T − V, RL measures Q + iU, and LR measures Q − iU.

        Rotating a circular feed changes only its phase. The correlator removes that phase, so they are `derotated`.

        Parameters
        ----------
        hands
            The feeds of each dish: "R", "L", or "RL" for both. A list with one entry serves every dish.
        """
        if set("".join(hands)) - set(_CIRCULAR) or len({len(dish) for dish in hands}) != 1:
            raise InputError(f'is {hands!r}. Write "R" or "L" for each dish, or "RL" for each.', "hands")
        return cls(np.array([[_CIRCULAR[hand] for hand in dish] for dish in hands]), derotated=True)

    @classmethod
    def linear(cls, angles: ArrayLike) -> "Feeds":
        """Ideal linear feeds, which rotate with the dishes.

        Feeds at the position angles a and b on the sky measure T cos(a − b) + Q cos(a + b) + U sin(a + b)
        − iV sin(a − b).

        Parameters
        ----------
        angles
            From the dish's own north through east, in radians or as a Quantity: (dishes,) for one feed on each dish,
            or (dishes, feeds). A first axis of length 1 serves every dish.
        """
        if isinstance(angles, u.Quantity) and not angles.unit.is_equivalent(u.rad):
            raise InputError(f"are in {angles.unit}. They must be angles.", "angles")
        radians = np.atleast_1d(u.Quantity(angles, u.rad).value)
        if radians.ndim == 1:
            radians = radians[:, None]
        return cls(np.stack([np.cos(radians), np.sin(radians)], axis=-1))

    def stokes_factors(self, pairs: Indices, angle: Floats) -> Complexes:
        """The factors on T, Q, U and V in every product.

        Parameters
        ----------
        pairs
            The two dishes of each baseline, numbered from 0, (baselines, 2).
        angle
            The position angle on the sky of the dishes' own north, in radians, (poses,).

        Returns
        -------
        Complexes
            (poses, baselines, products, 4).
        """
        rotation = np.zeros(len(angle)) if self.derotated else np.asarray(angle)
        cos = np.cos(rotation)[:, None, None]
        sin = np.sin(rotation)[:, None, None]
        north, east = np.moveaxis(self.jones, -1, 0)
        on_sky = np.stack([north * cos - east * sin, north * sin + east * cos], axis=-1)

        dishes = np.asarray(pairs) if len(self.jones) > 1 else np.zeros_like(pairs)
        first = on_sky[:, dishes[:, :1], self.products[:, 0]]
        second = on_sky[:, dishes[:, 1:], self.products[:, 1]]
        return product_factors(first, second).round(_DECIMALS) + 0  # Adding 0 clears the sign of −0.


def product_factors(first: Complexes, second: Complexes) -> Complexes:
    """The factors on T, Q, U and V, (..., 4), in the product of two feeds with these Jones vectors, (..., 2)."""
    north_north = first[..., 0] * second[..., 0].conj()
    north_east = first[..., 0] * second[..., 1].conj()
    east_north = first[..., 1] * second[..., 0].conj()
    east_east = first[..., 1] * second[..., 1].conj()
    on_t = north_north + east_east
    on_q = north_north - east_east
    on_u = north_east + east_north
    on_v = 1j * (north_east - east_north)
    return np.stack([on_t, on_q, on_u, on_v], axis=-1)


def right_handed(feeds: Feeds, dishes: int) -> Mask | None:
    """Whether each feed is right-handed, (dishes, feeds). None unless every feed is circular."""
    right = np.abs(feeds.jones @ _CIRCULAR["R"].conj())
    left = np.abs(feeds.jones @ _CIRCULAR["L"].conj())
    if (np.minimum(right, left) > _PURE * np.maximum(right, left)).any():
        return None
    return np.broadcast_to(right > left, (dishes, right.shape[1]))
