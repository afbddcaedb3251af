"""From correlation products to T, Q and U.

With feeds at the position angles a and b on the two antennas (Hamaker & Bregman 1996), and I the mean of the
parallel hands:

    linear feeds   I cos(a − b) + Q cos(a + b) + U sin(a + b) − iV sin(a − b)
    RR, LL         (I ± V) exp(∓i(a − b))
    RL, LR         (Q ± iU) exp(∓i(a + b))

These are inverted for each record. Products that are too few for that are kept as they are, with these factors.
"""

import numpy as np
from attrs import frozen

from instrusim.base.physics import STOKES
from instrusim.base.types import Complexes, Floats, Indices

# A Stokes parameter counts as measured if no more than this share of another is mixed into it.
_PURE = 0.02
# A coefficient this small is rounding. Left in, it would let a flagged product spoil what does not depend on it.
_NOTHING = 1e-6
_PSEUDO_STOKES = {"pI": "T", "pQ": "Q", "pU": "U"}


@frozen(eq=False)
class Recipe:
    """One Stokes parameter as a sum of a file's products: their `columns`, with `factors` (records, columns)."""

    columns: list[int]
    factors: Complexes

    def __getitem__(self, rows: Indices) -> "Recipe":
        """With these rows of the factors. A single row serves every record."""
        return self if len(self.factors) == 1 else Recipe(self.columns, self.factors[rows])

    @property
    def needed(self) -> set[int]:
        """The columns that enter in any record."""
        return {column for column, factors in zip(self.columns, self.factors.T, strict=True) if factors.any()}

    def data(self, products: Complexes) -> Complexes:
        """From (records, channels, products) to (records, channels)."""
        return (products[..., self.columns] * self.factors[:, None]).sum(axis=-1)

    def variance(self, products: Floats) -> Floats:
        """The same for the variances of independent products, which are infinite where those are missing."""
        squares = np.abs(self.factors[:, None]) ** 2
        return (np.where(squares > 0, products[..., self.columns], 0) * squares).sum(axis=-1)


def pseudo_stokes_recipes(products: list[str]) -> dict[str, Recipe]:
    return {
        stokes: Recipe([products.index(name)], np.ones((1, 1), complex))
        for name, stokes in _PSEUDO_STOKES.items()
        if name in products
    }


def feed_recipes(
    products: list[str], feeds: str, angles: Floats, *, summed: bool, conjugated: bool
) -> dict[str, Recipe]:
    """The Stokes parameters that the products of `feeds` give in every record, about the north of `angles`.

    Parameters
    ----------
    products
        The names of all the file's products, such as "xy".
    feeds
        "xy" or "rl".
    angles
        The feeds' position angles in radians, (records, 2 antennas, 2 feeds).
    summed
        Whether I is the sum of the parallel hands, and not their mean.
    conjugated
        Whether the products are the complex conjugates of those above, so that RL measures Q − iU.
    """
    columns = [column for column, name in enumerate(products) if set(name) <= set(feeds)]
    response = feed_factors([products[column] for column in columns], feeds, angles, summed, conjugated)
    if len(columns) < 4:
        response = response[..., :3]  # V cannot be solved for as well. The CMB has none.
    # The plain inverse is many times quicker.
    is_regular = len(columns) == 4 and (np.abs(np.linalg.det(response)) > _PURE).all()
    inverse = np.linalg.inv(response) if is_regular else np.linalg.pinv(response)
    inverse[np.abs(inverse) < _NOTHING] = 0
    mixing = np.abs(inverse @ response - np.eye(response.shape[-1]))
    return {name: Recipe(columns, inverse[:, row]) for row, name in enumerate(STOKES) if mixing[:, row].max() < _PURE}


def feed_factors(products: list[str], feeds: str, angles: Floats, summed: bool, conjugated: bool) -> Complexes:
    """What I, Q, U and V add to each product of `feeds`, (records, products, 4). See `feed_recipes` for the rest."""
    factors = np.stack([_response(name, feeds, angles) for name in products], axis=1).astype(complex)
    return (factors.conj() if conjugated else factors) / (2 if summed else 1)


def _response(product: str, feeds: str, angles: Floats) -> Complexes:
    """What I, Q, U and V add to one product, (records, 4)."""
    a, b = angles[:, 0, feeds.index(product[0])], angles[:, 1, feeds.index(product[1])]
    if feeds == "xy":
        return np.column_stack([np.cos(a - b), np.cos(a + b), np.sin(a + b), -1j * np.sin(a - b)])
    hand = 1 if product[0] == "r" else -1
    if product[0] == product[1]:
        return np.outer(np.exp(-1j * hand * (a - b)), [1, 0, 0, hand])
    return np.outer(np.exp(-1j * hand * (a + b)), [0, 1, 1j * hand, 0])
