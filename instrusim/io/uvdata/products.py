"""What a file's products measure of T, Q and U, and by which conventions."""

from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import MIXED, STOKES
from instrusim.base.types import Complexes, Floats, Mask
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.io.uvdata.feeds import feed_angles
from instrusim.io.uvdata.outline import PRODUCTS
from instrusim.io.uvdata.places import Places
from instrusim.io.uvdata.placing import Placing
from instrusim.io.uvdata.source import Source
from instrusim.io.uvdata.stokes import Recipe, feed_factors, feed_recipes, pseudo_stokes_recipes
from instrusim.numerics.sphere import turn_polarization
from instrusim.readers.reading import Reading

# Products are kept as they are if flags leave more than this share of the samples with no whole Stokes parameter.
_MOST_LOST = 0.1
# Q alone, or U alone, may have this share of the other mixed into it by the turn to its field's north.
_PURE = 0.02
_ROUNDING = 1e-6


@frozen(eq=False)
class StokesProducts:
    """Products that make Stokes parameters. `turn` is the position angle of each field's north about the file's."""

    recipes: dict[str, Recipe]
    turn: Floats
    factors = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.recipes)

    def about_field(self, records: slice, products: Complexes, variance: Floats) -> tuple[Complexes, Floats]:
        """The Stokes parameters and their variances about each field's north, (records, channels, stokes)."""
        data = np.stack([recipe[records].data(products) for recipe in self.recipes.values()], axis=-1)
        names, turn = self.names, self.turn[records, None]
        if {"Q", "U"} <= set(names):
            q, u = names.index("Q"), names.index("U")
            data[..., q], data[..., u] = turn_polarization(data[..., q], data[..., u], turn)
            turned = np.abs(np.sin(2 * turn[:, 0])) > _ROUNDING
            share, both = np.sin(2 * turn[turned]) ** 2, variance[turned]
            share = np.clip(share, 1e-12, 1 - 1e-12)  # An infinite variance spoils both.
            variance[turned, :, q] = (1 - share) * both[..., q] + share * both[..., u]
            variance[turned, :, u] = (1 - share) * both[..., u] + share * both[..., q]
        elif alone := {"Q", "U"} & set(names):
            # One of them alone is only ever turned through right angles, which negate it.
            data[..., names.index(alone.pop())] *= np.sign(np.cos(2 * turn))
        return data, variance


@frozen(eq=False)
class MixedProducts:
    """The file's `columns`, kept as they are but for a `phase`, (records, columns), that is taken out.

    `factors` are those on T, Q and U about each field's north, (records, columns, 3).
    """

    columns: list[int]
    factors: Complexes
    phase: Complexes
    recipes = None
    names = MIXED

    def about_field(self, records: slice, products: Complexes, variance: Floats) -> tuple[Complexes, Floats]:
        """The data and their variances, (records, channels, columns)."""
        return products[..., self.columns] / self.phase[records, None], variance[..., self.columns]


def product_names(file: Any) -> list[str]:
    """In the order of the last axis of pyuvdata's object."""
    return [PRODUCTS[int(code)] for code in file.polarization_array]


def is_summed(file: Any, keys: DataConventions) -> bool:
    """Whether I is the sum of the parallel hands, and not their mean."""
    return (keys.products or file.pol_convention) == "sum"


def products_of(
    file: Any, good: Mask, records: slice, places: Places, placing: Placing, source: Source
) -> StokesProducts | MixedProducts:
    """Stokes parameters, if the products give them without loss. `good` marks the usable values of some `records`."""
    names, keys = product_names(file), source.keys
    summed, turn = is_summed(file, keys), placing.north - places.north
    # pyuvdata conjugates some formats as it reads, and does not swap RL and LR.
    conjugated = source.outline.conjugated != (keys.rl == "Q-iU")

    recipes = pseudo_stokes_recipes(names)
    alone = np.eye(3, dtype=complex)
    factors = {recipe.columns[0]: alone[None, STOKES.index(name)] for name, recipe in recipes.items()}
    for feeds in ("rl", "xy"):
        own = [name for name in names if set(name) <= set(feeds)]
        if len(recipes) < len(STOKES) and own:
            angles = feed_angles(file, feeds, places, source, placing.north + placing.beam_angle)
            angles = angles - places.north[:, None, None]
            recipes = feed_recipes(names, feeds, angles, summed=summed, conjugated=conjugated) | recipes
            for name in own:
                factors[names.index(name)] = feed_factors([name], feeds, angles, summed, conjugated)[:, 0, :3]
    if not factors:
        raise InputError(f"has no products from which Stokes I, Q or U can be made: it has {' '.join(names)}.")

    products: StokesProducts | MixedProducts
    if _lose_nothing(recipes, factors, turn) and _survive_flags(recipes, good, records):
        products = StokesProducts({name: recipes[name] for name in STOKES if name in recipes}, turn)
        used = {
            names[column]
            for recipe in recipes.values()
            for column, each in zip(recipe.columns, recipe.factors.T, strict=True)
            if each.any()
        }
    else:
        products, used = _mixed(factors, turn), {names[column] for column in factors}
    source.reading.leave("product", [name for name in names if name not in used])
    if not source.layout:
        _note_conventions(file, used, keys, source.reading)
    return products


def _lose_nothing(recipes: dict[str, Recipe], factors: dict[int, Any], turn: Floats) -> bool:
    """Whether the products hold no more than the Stokes parameters of `recipes`, about each field's north."""
    if len({"Q", "U"} & set(recipes)) == 1 and np.abs(np.sin(2 * turn)).max() > _PURE:
        return False
    others = [row for row, name in enumerate(STOKES) if name not in recipes]
    return all((np.abs(each[:, others]) <= _PURE * np.abs(each).max()).all() for each in factors.values())


def _survive_flags(recipes: dict[str, Recipe], good: Mask, records: slice) -> bool:
    """An array with one feed on each dish lists all four products, and flags three of them on each baseline."""
    variance = np.where(good, 1.0, np.inf)
    whole = np.any([np.isfinite(recipe[records].variance(variance)) for recipe in recipes.values()], axis=0)
    return bool(whole.sum() >= (1 - _MOST_LOST) * good.any(axis=-1).sum())


def _mixed(of_columns: dict[int, Any], turn: Floats) -> MixedProducts:
    factors = np.stack([np.broadcast_to(each, (len(turn), 3)) for each in of_columns.values()], axis=1).astype(complex)
    factors[..., 1], factors[..., 2] = turn_polarization(factors[..., 1], factors[..., 2], turn[:, None])
    # Turning circular feeds changes only a product's phase. Without it, records share their kernels.
    circular = np.abs(factors.imag).max(axis=-1) > 0
    phase = np.exp(1j * np.where(circular, np.angle(factors[..., 0] + factors[..., 1]), 0))
    factors /= phase[..., None]
    for part in (factors.real, factors.imag):
        part[np.abs(part) < _ROUNDING] = 0
    return MixedProducts(list(of_columns), factors, phase)


def _note_conventions(file: Any, used: set[str], keys: DataConventions, reading: Reading) -> None:
    if any(not name.startswith("p") for name in used) and not (keys.products or file.pol_convention in ("avg", "sum")):
        reading.assume("I the mean of the parallel hands (data.products overrules it)")
        warn(
            "A file does not say how its products make Stokes I. They are taken as I = (XX + YY)/2 = (RR + LL)/2. "
            'If it came from pyuvsim or fftvis, set data.products = "sum"; if not, "mean".'
        )
    if {"rl", "lr"} & used and not keys.rl:
        reading.assume("RL = Q + iU as stored (data.rl overrules it)")
    if {"pQ", "pU"} & used:
        reading.assume("pQ and pU in the IAU's convention, about the north of the uvw")
