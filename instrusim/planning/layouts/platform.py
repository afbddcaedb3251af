"""The layouts that are allowed: on a round platform, with no overlap, and perhaps with a rotational symmetry."""

from collections.abc import Hashable, Sequence

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.numerics.geometry import length, rotate

# Positions are written to a micrometre. Searches keep a margin, so that the rounding makes no overlap.
DECIMALS, _MARGIN, _ROUNDING = 6, 4e-6, 1e-9
# In units of the mean diameter. Typed positions that are symmetric to this are taken to be so.
_NEARLY_SYMMETRIC = 1e-3
_LATTICE = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])


class Platform:
    """Lengths are in metres. `kinds` tells apart dishes that a symmetry may not exchange, and `start` has their places.

    A layout is given by its *coordinates*: east and north of one dish of each set that the symmetry relates, in units
    of the mean diameter.
    """

    def __init__(
        self, diameters: Floats, kinds: Sequence[Hashable], start: Floats, radius: float, gap: float, symmetry: int
    ) -> None:
        self.diameters, self.radius, self.gap, self.symmetry = diameters, radius, gap, symmetry
        self._unit = float(diameters.mean())
        self._pairs = np.triu_indices(len(diameters), 1)
        self._apart = (diameters[self._pairs[0]] + diameters[self._pairs[1]]) / 2 + gap
        self._orbits = _orbits(kinds, start, symmetry)
        # ∂(position)/∂(coordinate), (dishes, 2, coordinates). A dish that is in no orbit stays at the centre.
        linear = np.zeros((len(diameters), 2, len(self._orbits), 2))
        for index, orbit in enumerate(self._orbits):
            for step, dish in enumerate(orbit):
                linear[dish, :, index] = self._unit * rotate(np.eye(2), 2 * np.pi * step / symmetry).T
        self._linear = linear.reshape(len(diameters), 2, -1)

    def positions(self, coordinates: Floats) -> Floats:
        """East and north of each dish, (dishes, 2)."""
        return self._linear @ coordinates

    def built(self, coordinates: Floats) -> Floats:
        """The positions as they are written: rounded, and with their mean at the centre if there is room for that."""
        positions = self.positions(coordinates)
        centred = (positions - positions.mean(axis=0)).round(DECIMALS)
        return (centred if self.allows(centred) else positions.round(DECIMALS)) + 0.0  # which turns −0 into 0

    def coordinates(self, positions: Floats) -> Floats:
        return positions[self._orbits[:, 0]].ravel() / self._unit

    def allows(self, positions: Floats) -> bool:
        symmetric = self.positions(self.coordinates(positions))
        return bool(
            self._room(positions).min() > -_ROUNDING
            and np.abs(symmetric - positions).max() < _NEARLY_SYMMETRIC * self._unit
        )

    def clearances(self, coordinates: Floats) -> Floats:
        """The room to spare between each two dishes and at the platform's edge, in diameters. None may be negative."""
        return (self._room(self.positions(coordinates)) - _MARGIN) / self._unit

    def clearance_gradients(self, coordinates: Floats) -> Floats:
        """(clearances, coordinates)."""
        first, second = self._pairs
        linear = np.concatenate([self._linear[second] - self._linear[first], self._linear])
        vectors = linear @ coordinates
        directions = vectors / np.maximum(length(vectors), _ROUNDING)[:, None]
        directions[len(first) :] *= -1
        return np.einsum("na,nac->nc", directions, linear) / self._unit

    def made_room(self, coordinates: Floats) -> Floats | None:
        """An allowed layout nearby, found by pushing the dishes apart and inwards. None if they jam."""
        from scipy.optimize import minimize

        def overlap(trial: Floats) -> tuple[float, Floats]:
            short = np.minimum(self.clearances(trial), 0)
            return short @ short, 2 * short @ self.clearance_gradients(trial)

        options = {"ftol": 0, "gtol": 1e-8, "maxiter": 200}
        found: Floats = minimize(overlap, coordinates, jac=True, method="L-BFGS-B", options=options).x
        return found if self.allows(self.positions(found).round(DECIMALS)) else None

    def scattered(self, random: np.random.Generator, extent: float = 1.0) -> Floats | None:
        """Dishes thrown evenly on the inner `extent` of the platform's radius, and then pushed apart."""
        count = len(self._orbits)
        radii = extent * (self.radius - self.diameters[self._orbits[:, 0]] / 2) * np.sqrt(random.random(count))
        angles = 2 * np.pi * random.random(count)
        return self.made_room((radii * [np.sin(angles), np.cos(angles)]).T.ravel() / self._unit)

    def on_lattice(self, random: np.random.Generator) -> Floats | None:
        """A cluster on a triangular lattice, whose baselines are redundant as chance would never make them."""
        closest = self._apart.min() + 2 * _MARGIN
        widest = max(2 * self.radius / np.sqrt(len(self.diameters)), closest)
        spacing = closest + (widest - closest) * random.random() ** 2
        # Under a symmetry with no dish at the centre, that is the middle of a triangle or of a side.
        has_centre = self._orbits.size < len(self.diameters)
        origin = np.zeros(2) if has_centre else np.full(2, 1 / 3) if self.symmetry % 3 == 0 else np.array([0.5, 0])
        steps = np.arange(-(side := 3 + int(np.sqrt(len(self.diameters)))), side + 1)
        sites = (np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) - origin) @ _LATTICE
        # Sites near the centre are likelier.
        sites = sites[np.argsort(length(sites) + random.exponential(random.random(), len(sites)))]
        taken, chosen = np.zeros((int(has_centre), 2)), list[Floats]()
        for site in sites:
            if len(chosen) < len(self._orbits) and (length(taken - site) > 0.5).all():
                chosen.append(site)
                taken = np.vstack([taken, rotate(site, 2 * np.pi * np.arange(self.symmetry) / self.symmetry)])
        places = spacing * random.permutation(np.array(chosen))
        if self.symmetry == 1:
            places -= places.mean(axis=0)
        return self.made_room(places.ravel() / self._unit)

    def _room(self, positions: Floats) -> Floats:
        between = length(positions[self._pairs[1]] - positions[self._pairs[0]]) - self._apart
        return np.concatenate([between, self.radius - length(positions) - self.diameters / 2])


def _orbits(kinds: Sequence[Hashable], start: Floats, symmetry: int) -> Indices:
    """The sets of dishes that a turn takes into each other, (sets, symmetry), as near as may be to those of `start`."""
    members = [[dish for dish, each in enumerate(kinds) if each == kind] for kind in dict.fromkeys(kinds)]
    if sum(len(dishes) % symmetry for dishes in members) > 1:
        counts = " + ".join(str(len(dishes)) for dishes in members)
        raise InputError(
            f"is {symmetry}, which {counts} dishes cannot have. Dishes of one kind come in sets of {symmetry}, and "
            "only one dish can stand at the centre. Choose another, or 1 for none.",
            "symmetry",
        )
    orbits = []
    for dishes in members:
        left = sorted(dishes, key=lambda dish: length(start[dish]))[len(dishes) % symmetry :]
        while left:
            first, orbit = start[left[0]], []
            for step in range(symmetry):
                distances = length(start[left] - rotate(first, 2 * np.pi * step / symmetry))
                orbit.append(left.pop(int(distances.argmin())))
            orbits.append(orbit)
    return np.array(orbits)
