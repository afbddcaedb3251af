"""What a correlator records on each baseline: the columns of the data, and their factors on T, Q, U and V."""

from functools import cached_property

import numpy as np
from attrs import fields

from instrusim.base.errors import InputError
from instrusim.base.physics import MIXED, STOKES
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.hardware.correlator import Correlator, feeds_of
from instrusim.hardware.feeds import Feeds
from instrusim.hardware.inferred_feeds import inferred_feeds, reproduces
from instrusim.numerics.grouping import broadcasts

# Angles of the dishes in radians, at which a linear feed's factors on Q and U cannot both vanish by chance.
TRIAL_ANGLES = np.array([0.0, 0.3])


class Products:
    """The products of a correlator on the baselines `pairs`, of which those that are `working` give data.

    Attributes
    ----------
    is_single
        Whether each baseline has one product of two feeds. If not, its products are combined into Stokes parameters.
    columns
        The names along the last axis of the data: Stokes parameters, or one product that mixes them.
    """

    def __init__(self, correlator: Correlator, pairs: Indices, working: Mask) -> None:
        self._correlator = correlator
        self._pairs = pairs
        self._declared = _declared_feeds(correlator, int(pairs.max()) + 1)
        weights = self._weights(TRIAL_ANGLES)
        self.is_single = weights is not None
        self.columns: tuple[str, ...] = correlator.stokes
        if weights is not None:
            # Dishes that all have the same circular polarization measure plain T, which takes the solvers' fast paths.
            self.columns = ("T",) if (weights[:, working] == [1, 0, 0]).all() else MIXED
        if len(self._declared.products) > 1 and weights is None:
            self._check_stokes_are_measured(working)
        if len(self._declared.products) == 1 and weights is not None:
            self._check_stokes_are_not_chosen()

    def stokes_factors(self, angle: Floats) -> Complexes:
        """The factors on T, Q, U and V of each column, with the dishes' own north at these position angles, (poses,).

        The result has four axes, and broadcasts to (poses, baselines, columns, 4). The factor on V is NaN if the
        correlator's feeds are not known.
        """
        if not self.is_single:
            return np.eye(4, dtype=complex)[None, None, [STOKES.index(name) for name in self.columns]]
        factors = np.full((len(angle), len(self._pairs), 1, 4), np.nan, complex)
        factors[:, :, 0, :3] = self._weights(angle) if self.columns == MIXED else [1, 0, 0]
        if self.has_known_feeds:
            factors[..., 3] = self.possible_feeds[0].stokes_factors(self._pairs, angle)[..., 3]
        return factors

    @property
    def has_known_feeds(self) -> bool:
        """Whether just one set of feeds is possible."""
        return len(self.possible_feeds) == 1

    def why_feeds_are_unknown(self) -> str:
        """The cause and the cure, for the end of a message."""
        name = type(self._correlator).__name__
        reason = "fit two sets of feeds, with opposite Stokes V" if self.possible_feeds else "fit no set of feeds"
        return f"the factors from {name}.stokes_weights() {reason}. Declare the feeds in dish_feeds()."

    @cached_property
    def possible_feeds(self) -> list[Feeds]:
        """The declared feeds. If `stokes_weights` overrules them, every set of feeds that it could stand for."""
        declared, weights = self._declared, self._weights(TRIAL_ANGLES)
        declares_single = len(declared.products) == 1
        if weights is None:
            return [Feeds.circular(["RL"]) if declares_single else declared]
        if reproduces(declared, weights, self._pairs, TRIAL_ANGLES):
            return [declared]
        inferred = inferred_feeds(weights, self._pairs, TRIAL_ANGLES)
        # Factors that no feeds give, as with a polarization efficiency below 1, take their V from the declared feeds.
        return [declared] if declares_single and len(inferred) != 1 else inferred

    def _weights(self, angle: Floats) -> Complexes | None:
        """`stokes_weights`, which follows from the feeds unless a subclass overrides it, (poses, baselines, 3)."""
        if (weights := self._correlator.stokes_weights(self._pairs, angle)) is None:
            return None
        shape = (len(angle), len(self._pairs), 3)
        if not (broadcasts(np.shape(weights), shape) and np.isfinite(weights).all() and np.any(weights, axis=-1).all()):
            raise InputError(
                f"must return finite factors from stokes_weights(), not all zero, that broadcast to {shape}.",
                "correlator",
            )
        return np.broadcast_to(np.asarray(weights, complex), shape)

    def _check_stokes_are_measured(self, working: Mask) -> None:
        """Each column must be a combination of the baseline's products that is free of the other Stokes parameters."""
        are_alike = len(self._declared.jones) == 1
        pairs = self._pairs[:1] if are_alike else self._pairs[working]
        factors = self._declared.stokes_factors(pairs, TRIAL_ANGLES)
        # This projects onto the combinations of T, Q, U and V that the products measure.
        projector = np.linalg.pinv(factors, 1e-9) @ factors
        measured = [name for index, name in enumerate(STOKES) if np.allclose(projector[..., index, index], 1, 1e-9)]
        if missing := [name for name in self.columns if name not in measured]:
            cure = f"Record only {', '.join(measured)}, or form" if measured else "Form"
            raise InputError(
                f"has {missing[0]}, which the products of dish_feeds() do not separate from the other Stokes "
                f"parameters on every baseline. {cure} all four products of two different feeds, or a single product.",
                "correlator.stokes",
            )

    def _check_stokes_are_not_chosen(self) -> None:
        if self._correlator.stokes not in (fields(type(self._correlator)).stokes.default, self.columns):
            problem = "cannot be chosen: each baseline measures what its two feeds do. Remove it."
            raise InputError(problem, "correlator.stokes")


def _declared_feeds(correlator: Correlator, dishes: int) -> Feeds:
    feeds = feeds_of(correlator, dishes)
    if not isinstance(feeds, Feeds):
        raise InputError(f"must return Feeds from dish_feeds(), and returned a {type(feeds).__name__}.", "correlator")
    if len(feeds.jones) not in (1, dishes):
        raise InputError(
            f"returns the feeds of {len(feeds.jones)} dishes from dish_feeds(), and the array has {dishes}.",
            "correlator",
        )
    return feeds
