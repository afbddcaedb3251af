"""What a file's products measure of T, Q and U, and by which conventions."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import MIXED, STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.io.uvdata.dataset import Dataset
from instrusim.io.uvdata.feeds import feed_angles
from instrusim.io.uvdata.pieces import Piece
from instrusim.io.uvdata.placing import Placing
from instrusim.io.uvdata.source import Source
from instrusim.io.uvdata.stokes import Recipe, feed_factors, feed_recipes, pseudo_stokes_recipes
from instrusim.numerics.grouping import batches, first_of_each, label_points, label_rows
from instrusim.numerics.sphere import turn_polarization
from instrusim.readers.reading import Reading

# Products are kept as they are if flags leave more than this share of the samples with no whole Stokes parameter.
_MOST_LOST = 0.1
# Q alone, or U alone, may have this share of the other mixed into it by the turn to its field's north.
_PURE = 0.02
_ROUNDING = 1e-6
_SAME_ANGLE = 1e-12
_ATTITUDES_AT_ONCE = 50_000

# From a piece and its recipes to the variances of those, or of the products if there are none.
Variance = Callable[[Piece, dict[str, Recipe] | None], Floats]


@frozen(kw_only=True, eq=False)
class Attitudes:
    """The distinct ways in which feeds lie about the north of the file's uvw. Angles are in radians.

    Attributes
    ----------
    of_record
        Each record's attitude.
    turn
        The position angle of the field's north.
    angles
        For each kind of feeds, "rl" or "xy", their position angles, (attitudes, 2 antennas, 2 feeds).
    names, summed, conjugated
        The file's products, and the conventions that `feed_recipes` takes.
    """

    of_record: Indices
    turn: Floats
    angles: dict[str, Floats]
    names: list[str]
    summed: bool
    conjugated: bool

    def parts(self) -> Iterator[slice]:
        """A long track has nearly as many attitudes as records, so their matrices are made a part at a time."""
        return batches(len(self.turn), _ATTITUDES_AT_ONCE)

    def recipes(self, chosen: Indices | slice) -> dict[str, Recipe]:
        """The Stokes parameters that the products give in all of these attitudes."""
        recipes = pseudo_stokes_recipes(self.names)
        for feeds, angles in self.angles.items():
            found = feed_recipes(self.names, feeds, angles[chosen], summed=self.summed, conjugated=self.conjugated)
            recipes = found | recipes
        return recipes

    def factors(self, chosen: slice) -> dict[int, Complexes]:
        """For each column that sees any of T, Q and U, its factors on them, (attitudes, 3)."""
        alone = np.broadcast_to(np.eye(3, dtype=complex), (len(self.turn[chosen]), 3, 3))
        pseudo = pseudo_stokes_recipes(self.names)
        factors = {recipe.columns[0]: alone[:, STOKES.index(name)] for name, recipe in pseudo.items()}
        for feeds, angles in self.angles.items():
            for column, name in enumerate(self.names):
                if set(name) <= set(feeds):
                    factors[column] = feed_factors([name], feeds, angles[chosen], self.summed, self.conjugated)[
                        :, 0, :3
                    ]
        return factors


@frozen(eq=False)
class StokesProducts:
    """Products that make the Stokes parameters `names`."""

    names: tuple[str, ...]
    attitudes: Attitudes
    factors = None

    def recipes_of(self, records: Indices) -> dict[str, Recipe]:
        distinct, index = np.unique(self.attitudes.of_record[records], return_inverse=True)
        recipes = self.attitudes.recipes(distinct)
        return {name: recipes[name][index] for name in self.names}

    def about_field(self, piece: Piece, products: Complexes, variance_of: Variance) -> tuple[Complexes, Floats]:
        """The Stokes parameters and their variances about each field's north, (records, channels, stokes)."""
        recipes = self.recipes_of(piece.records)
        data = np.stack([recipe.data(products) for recipe in recipes.values()], axis=-1)
        variance = variance_of(piece, recipes)
        names, turn = self.names, self.attitudes.turn[self.attitudes.of_record[piece.records], None]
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
    """The file's `columns`, kept as they are but for a `phase`, (attitudes, columns), that is taken out.

    `factors` are those on T, Q and U about each field's north, (attitudes, columns, 3).
    """

    columns: list[int]
    factors: Complexes
    phase: Complexes
    attitudes: Attitudes
    names = MIXED

    def about_field(self, piece: Piece, products: Complexes, variance_of: Variance) -> tuple[Complexes, Floats]:
        """The data and their variances, (records, channels, columns)."""
        phase = self.phase[self.attitudes.of_record[piece.records], None]
        return products[..., self.columns] / phase, variance_of(piece, None)[..., self.columns]


def is_summed(dataset: Dataset, keys: DataConventions) -> bool:
    """Whether I is the sum of the parallel hands, and not their mean."""
    return (keys.products or dataset.convention) == "sum"


def products_of(
    dataset: Dataset, samples: Iterable[Piece], placing: Placing, source: Source
) -> StokesProducts | MixedProducts:
    """Stokes parameters, if the products give them without loss. `samples` has a piece of each window."""
    names, attitudes = dataset.products, _attitudes(dataset, placing, source)
    columns = list(attitudes.factors(slice(0, 1)))
    if not columns:
        raise InputError(f"has no products from which Stokes I, Q or U can be made: it has {' '.join(names)}.")

    # Which Stokes parameters every attitude gives, from which columns, and how strongly each column sees each.
    entering: dict[str, set[int]] = {name: set() for name in STOKES}
    strongest = np.zeros((len(columns), len(STOKES)))
    for part in attitudes.parts():
        recipes = attitudes.recipes(part)
        entering = {name: own | recipes[name].needed for name, own in entering.items() if name in recipes}
        strongest = np.maximum(strongest, [np.abs(each).max(axis=0) for each in attitudes.factors(part).values()])

    stokes = StokesProducts(tuple(entering), attitudes)
    products: StokesProducts | MixedProducts
    if _lose_nothing(stokes, strongest) and all(_survive_flags(stokes, piece) for piece in samples):
        products, columns = stokes, sorted(set().union(*entering.values()))
    else:
        products = _mixed(columns, attitudes)
    used = {names[column] for column in columns}
    source.reading.leave("product", [name for name in names if name not in used])
    if not source.layout:
        _note_conventions(dataset, used, source.keys, source.reading)
    return products


def _is_conjugated(source: Source) -> bool:
    """Whether RL measures Q − iU as it is read. Some formats are conjugated then, and RL and LR are not swapped."""
    if source.layout and source.layout.conjugated is not None and not source.keys.rl:
        return source.layout.conjugated
    return source.outline.conjugated != (source.keys.rl == "Q-iU")


def _attitudes(dataset: Dataset, placing: Placing, source: Source) -> Attitudes:
    names, north = dataset.products, dataset.moments.north[dataset.moment]
    turn, angles = placing.north - north, {}
    attitude = label_points(turn[:, None], _SAME_ANGLE)
    needs_feeds = len(pseudo_stokes_recipes(names)) < len(STOKES)
    for feeds in ("rl", "xy"):
        if needs_feeds and any(set(name) <= set(feeds) for name in names):
            angles[feeds] = feed_angles(dataset, feeds, source, placing.north + placing.beam_angle)
            angles[feeds] -= north[:, None, None]
            attitude = label_rows(attitude, label_points(angles[feeds].reshape(-1, 4), _SAME_ANGLE))
    first = first_of_each(attitude)
    return Attitudes(
        of_record=attitude,
        turn=turn[first],
        angles={feeds: each[first] for feeds, each in angles.items()},
        names=names,
        summed=is_summed(dataset, source.keys),
        conjugated=_is_conjugated(source),
    )


def _lose_nothing(stokes: StokesProducts, strongest: Floats) -> bool:
    """Whether the products hold no more than these Stokes parameters, about each field's north.

    `strongest` has each product's largest factors on T, Q and U, (products, 3).
    """
    if len({"Q", "U"} & set(stokes.names)) == 1 and np.abs(np.sin(2 * stokes.attitudes.turn)).max() > _PURE:
        return False
    others = [row for row, name in enumerate(STOKES) if name not in stokes.names]
    return bool(stokes.names) and bool((strongest[:, others] <= _PURE * strongest.max(axis=1, keepdims=True)).all())


def _survive_flags(stokes: StokesProducts, piece: Piece) -> bool:
    """An array with one feed on each dish lists all four products, and flags three of them on each baseline."""
    variance = np.where(piece.good, 1.0, np.inf)
    recipes = stokes.recipes_of(piece.records).values()
    whole = np.any([np.isfinite(recipe.variance(variance)) for recipe in recipes], axis=0)
    return bool(whole.sum() >= (1 - _MOST_LOST) * piece.good.any(axis=-1).sum())


def _mixed(columns: list[int], attitudes: Attitudes) -> MixedProducts:
    shape = (len(attitudes.turn), len(columns))
    every, phases = np.empty((*shape, len(STOKES)), complex), np.empty(shape, complex)
    for part in attitudes.parts():
        factors = np.stack(list(attitudes.factors(part).values()), axis=1)
        turn = attitudes.turn[part, None]
        factors[..., 1], factors[..., 2] = turn_polarization(factors[..., 1], factors[..., 2], turn)
        # Turning circular feeds changes only a product's phase. Without it, records share their kernels.
        circular = np.abs(factors.imag).max(axis=-1) > 0
        phases[part] = np.exp(1j * np.where(circular, np.angle(factors[..., 0] + factors[..., 1]), 0))
        factors /= phases[part, :, None]
        for values in (factors.real, factors.imag):
            values[np.abs(values) < _ROUNDING] = 0
        every[part] = factors
    return MixedProducts(columns, every, phases, attitudes)


def _note_conventions(dataset: Dataset, used: set[str], keys: DataConventions, reading: Reading) -> None:
    stated = keys.products or dataset.convention in ("avg", "sum")
    if any(not name.startswith("p") for name in used) and not stated:
        reading.assume("I the mean of the parallel hands (data.products overrules it)")
        warn(
            "A file does not say how its products make Stokes I. They are taken as I = (XX + YY)/2 = (RR + LL)/2. "
            'If it came from pyuvsim or fftvis, set data.products = "sum"; if not, "mean".'
        )
    if {"rl", "lr"} & used and not keys.rl:
        reading.assume("RL = Q + iU as stored (data.rl overrules it)")
    if {"pQ", "pU"} & used:
        reading.assume("pQ and pU in the IAU's convention, about the north of the uvw")
