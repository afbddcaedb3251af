"""The products that are written for an instrument: pseudo-Stokes, or those of its feeds. Angles are in radians."""

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import MIXED, STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.hardware.baselines import Baselines
from instrusim.hardware.feeds import Feeds, right_handed
from instrusim.hardware.products import TRIAL_ANGLES
from instrusim.io.uvdata.outline import PRODUCTS
from instrusim.numerics.sphere import turn_polarization

_CIRCULAR = ["rr", "ll", "rl", "lr"]


@frozen(eq=False)
class WrittenProducts:
    """The `names` of a file's products, and how they follow from the `columns` that the instrument records.

    Attributes
    ----------
    turn
        Whether the products are those of feeds that turn with the dishes, and not about celestial north.
    conjugated
        Whether the format stores their conjugates, after which RL must measure Q + iU.
    feed_angles
        For one linear feed on each dish: its angle on the mount, (dishes,).
    product
        For one feed on each dish: each baseline's index into `names`. Its other products are flagged.
    """

    names: list[str]
    columns: tuple[str, ...]
    turn: bool
    conjugated: bool
    feed_angles: Floats | None = None
    product: Indices | None = None

    @classmethod
    def of(cls, baselines: Baselines, form: str, *, on_ground: bool) -> "WrittenProducts":
        columns, conjugated = baselines.columns, form != "uvh5"
        if columns == MIXED:
            return cls._for_single_feeds(baselines, on_ground=on_ground, conjugated=conjugated)
        # CASA takes only the products of feeds, and RL and LR need both Q and U.
        lacks_one = len({"Q", "U"} & set(columns)) == 1
        if form == "uvh5" or (form == "uvfits" and lacks_one):
            names = [PRODUCTS[1 + number] for number, name in enumerate(STOKES) if name in columns]
            return cls(names, columns, False, conjugated)
        if lacks_one:
            raise InputError("needs both Q and U, to make RL and LR. Record both, or write UVH5 or HDF5.")
        names = ["rr"] if columns == ("T",) else _CIRCULAR if "T" in columns else ["rl", "lr"]
        return cls(names, columns, on_ground, conjugated)

    @classmethod
    def _for_single_feeds(cls, baselines: Baselines, *, on_ground: bool, conjugated: bool) -> "WrittenProducts":
        dishes = len(baselines.each_dish)
        for feeds in baselines.products.possible_feeds:
            right = right_handed(feeds, dishes)
            if right is not None and _are_recorded(Feeds.circular(np.where(right[:, 0], "R", "L").tolist()), baselines):
                # Conjugating turns Q + iU into Q − iU, which is what the other hands measure.
                first, second = np.where(right[:, 0] != conjugated, "r", "l")[baselines.pairs].T
                product = np.array([_CIRCULAR.index(name) for name in np.char.add(first, second)])
                return cls(_CIRCULAR, MIXED, on_ground, conjugated, product=product)
            angles = _linear_angles(feeds, dishes)
            if _are_recorded(Feeds.linear(angles), baselines):
                return cls(["xx"], MIXED, True, conjugated, angles, np.zeros(len(baselines.pairs), int))
        raise InputError(
            "cannot hold this correlator's products, which are not those of one ideal circular or linear feed on each "
            "dish. Write .h5."
        )

    @property
    def codes(self) -> list[int]:
        """pyuvdata's numbers for the products."""
        return [next(code for code, each in PRODUCTS.items() if each == name) for name in self.names]

    @property
    def are_stokes(self) -> bool:
        """Whether the products are pseudo-Stokes, and not those of feeds."""
        return self.names[0].startswith("p")

    def made_from(
        self, data: Complexes, weight: Floats, north: Floats, beam_angle: Floats, random: np.random.Generator | None
    ) -> tuple[Complexes, Floats]:
        """The products and their 1/σ², from (samples, baselines, channels, columns) to the same with products last.

        `north` is the position angle of the field's north, and `beam_angle` that of the dishes' in the field. `random`
        draws the noise of Stokes V, if the data have noise.
        """
        # The position angle in the field of the north to which the products refer.
        angle = (beam_angle if self.turn else -north)[:, None, None]
        if self.columns == MIXED:
            return self._of_single_feeds(data, weight, angle)
        stokes = dict(zip(self.columns, np.moveaxis(data, -1, 0), strict=True))
        weights = dict(zip(self.columns, np.moveaxis(weight, -1, 0), strict=True))
        if {"Q", "U"} <= set(stokes):
            stokes["Q"], stokes["U"] = turn_polarization(stokes["Q"], stokes["U"], angle)
        elif {"Q", "U"} & set(stokes) and np.abs(north).max() > 1e-3:
            raise InputError("needs both Q and U, to turn them to celestial north. Record both, or write HDF5.")
        if "ll" in self.names:
            stokes["V"] = _noise_like(weights["T"], random)
        made = [self._from_stokes(name, stokes, weights) for name in self.names]
        return np.stack([values for values, _ in made], axis=-1), np.stack([each for _, each in made], axis=-1)

    def _from_stokes(
        self, name: str, stokes: dict[str, Complexes], weights: dict[str, Floats]
    ) -> tuple[Complexes, Floats]:
        if name.startswith("p"):
            own = "T" if name == "pI" else name[1]
            return stokes[own], weights[own]
        if name in ("rr", "ll") and "V" not in stokes:
            return stokes["T"], weights["T"]
        if name in ("rr", "ll"):
            return stokes["T"] + (1 if name == "rr" else -1) * stokes["V"], weights["T"] / 2
        sign = 1 if (name == "rl") != self.conjugated else -1
        both = weights["Q"] + weights["U"]
        return stokes["Q"] + sign * 1j * stokes["U"], weights["Q"] * weights["U"] / np.where(both > 0, both, 1)

    def _of_single_feeds(self, data: Complexes, weight: Floats, angle: Floats) -> tuple[Complexes, Floats]:
        own = np.equal.outer(np.asarray(self.product), np.arange(len(self.names)))[:, None]
        if self.feed_angles is None:
            # About a north at the angle a, Q ± iU has the phase ∓2a.
            hand = np.array([0, 0, 1, -1]) * (-1 if self.conjugated else 1)
            data = data * np.exp(-2j * hand * angle[..., None])
        return data * own, weight * own


def _noise_like(weight: Floats, random: np.random.Generator | None) -> Complexes:
    """V has the noise of T, so that RR and LL are independent, and each scatters as its weight says."""
    if random is None:
        return np.zeros(weight.shape, complex)
    unit = random.standard_normal((*weight.shape, 2)).view(complex)[..., 0]
    return np.where(weight > 0, unit / np.sqrt(np.where(weight > 0, weight, 1)), 0)


def _are_recorded(ideal: Feeds, baselines: Baselines) -> bool:
    """Whether these single feeds have the factors on T, Q and U that the correlator has."""
    recorded = baselines.products.stokes_factors(TRIAL_ANGLES)[..., :3]
    return np.allclose(ideal.stokes_factors(baselines.pairs, TRIAL_ANGLES)[..., :3], recorded, atol=1e-6)


def _linear_angles(feeds: Feeds, dishes: int) -> Floats:
    """The angle on the mount of each dish's first feed, if it is linear, (dishes,)."""
    jones = np.broadcast_to(feeds.jones[:, 0], (dishes, 2))
    # A phase that all the feeds share changes no product.
    common_phase = np.angle(jones[0] @ jones[0]) / 2
    north, east = (jones * np.exp(-1j * common_phase)).real.T
    return np.arctan2(east, north)
