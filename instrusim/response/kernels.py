"""uv-kernels: how much of each sky mode enters a datum."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from attrs import Factory, evolve, field, fields, frozen
from numpy.typing import NDArray
from scipy import sparse

from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats, FloatsOrComplexes, Indices, Mask
from instrusim.hardware.dish import Dish
from instrusim.numerics.geometry import length, rotate
from instrusim.numerics.grouping import batches, expand_ranges, first_of_each, label_close, label_rows
from instrusim.response.w_term import w_correction
from instrusim.running.memory import require_memory

# Differences below these are rounding errors: wavelengths, radians and Hz.
SAME_UV = 1e-7
SAME_ANGLE = 1e-11
_SAME_FREQUENCY = 1e-3

_VALUES_AT_ONCE = 200_000

_Values = TypeVar("_Values", bound=np.generic)


@frozen(eq=False)
class Beams:
    """Single measurements, each with the kernel ∂B/∂T · Ã(u − w) · exp(2πi (u − w)·offset) · sinc((u − w)·sweep).

    `offset` is where the dishes pointed, relative to the pointing of the datum that the measurement went into.
    Where fringes are not `stopped`, the last factor is sinc(w·sweep).

    Ã is that of the beam numbered `dish`, turned from north through east by `angle`, with the baseline's own `w` in
    wavelengths (see w_term.py). `channel` is the centre in Hz of the channel that `frequency` lies in. `stokes`,
    (beams, 3), holds the factors on T, Q and U of a product that mixes them, and otherwise has no columns.
    """

    uv: Floats
    frequency: Floats
    offset: Floats
    sweep: Floats
    stopped: Mask
    dish: Indices = Factory(lambda self: np.zeros(len(self.uv), np.int16), takes_self=True)
    angle: Floats = Factory(lambda self: np.zeros(len(self.uv)), takes_self=True)
    w: Floats = Factory(lambda self: np.zeros(len(self.uv)), takes_self=True)
    channel: Floats = Factory(lambda self: self.frequency, takes_self=True)
    stokes: Complexes = Factory(lambda self: np.zeros((len(self.uv), 0), complex), takes_self=True)

    @classmethod
    def joined(cls, parts: Sequence["Beams"]) -> "Beams":
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def __getitem__(self, index: Indices | slice) -> "Beams":
        return Beams(*(getattr(self, each.name)[index] for each in fields(Beams)))

    def conjugated(self, chosen: Mask) -> "Beams":
        """With the `chosen` ones as their complex conjugates measure: at the opposite baseline, and RL as LR."""
        sign = np.where(chosen, -1, 1)
        stokes = np.where(chosen[:, None], self.stokes.conj(), self.stokes)
        return evolve(self, uv=self.uv * sign[:, None], w=self.w * sign, stokes=stokes)

    def labels(self) -> Indices:
        """The same number for beams that are the same."""
        others = (self.dish, self.angle, self.w, *self.stokes.real.T, *self.stokes.imag.T)
        return label_rows(
            label_close(self.frequency, _SAME_FREQUENCY),
            *(label_close(column, SAME_UV) for column in self.uv.T),
            *(label_close(column, SAME_ANGLE) for column in (*self.offset.T, *self.sweep.T)),
            self.stopped,
            *(label_close(column.astype(float), SAME_UV) for column in others if column.any()),
        )


def _as_tuple(dishes: Dish | Sequence[Dish]) -> tuple[Dish, ...]:
    return (dishes,) if isinstance(dishes, Dish) else tuple(dishes)


@frozen(eq=False)
class Kernels:
    """Weighted sums of beams, in Jy/µK. Kernel k is made of the terms start[k] to start[k + 1].

    `dishes` are the distinct beams that the terms number. The kernels of mixed products are seen through `of_stokes`.
    """

    dishes: tuple[Dish, ...] = field(converter=_as_tuple)
    terms: Beams
    weight: Complexes
    start: Indices

    @classmethod
    def of_single_beams(cls, dishes: Dish | Sequence[Dish], beams: Beams) -> "Kernels":
        """One kernel for each beam, as in data that have not been binned."""
        count = len(beams.frequency)
        return cls(dishes, beams, np.ones(count, complex), np.arange(count + 1))

    def __len__(self) -> int:
        return len(self.start) - 1

    @cached_property
    def dish(self) -> Dish:
        """The one with the widest beam, which sets the scales on the sky and in the uv-plane."""
        if len(self.dishes) == 1:
            return self.dishes[0]
        return max(self.dishes, key=lambda dish: dish.fwhm(float(self.terms.frequency[0])))

    @property
    def is_mixed(self) -> bool:
        """Whether each term has its own factors on T, Q and U."""
        return self.terms.stokes.shape[1] > 0

    def of_stokes(self, stokes: int) -> "Kernels":
        """The kernels with which mixed products see one of T, Q and U, numbered from 0."""
        terms = evolve(self.terms, stokes=self.terms.stokes[:, :0])
        return evolve(self, terms=terms, weight=self.weight * self.terms.stokes[:, stokes])

    def terms_of(self, kernels: Indices) -> tuple[Indices, Indices]:
        """The terms of these kernels, and for each term its place in `kernels`."""
        return expand_ranges(self.start[kernels], self.start[kernels + 1] - self.start[kernels])

    def __getitem__(self, kernels: Indices) -> "Kernels":
        term, _ = self.terms_of(kernels)
        start = np.concatenate([[0], np.cumsum(np.diff(self.start)[kernels])])
        return Kernels(self.dishes, self.terms[term], self.weight[term], start)

    def mean(self, values: Floats) -> Floats:
        """The weighted mean over each kernel's terms of values (terms, ...)."""
        # A kernel that sees nothing of one Stokes parameter still has a place.
        share = np.maximum(np.abs(self.weight), 1e-100).reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat(share * values, self.start[:-1]) / np.add.reduceat(share, self.start[:-1])

    @cached_property
    def centre(self) -> Floats:
        """The mean baseline of each kernel, in wavelengths, (kernels, 2)."""
        return self.mean(self.terms.uv)

    @cached_property
    def term_radius(self) -> Floats:
        """The radius of each term's uv-beam, in wavelengths, (terms,)."""
        family, members = self._families
        # Nothing is evaluated without the radii, so no table of the w-term has been made yet.
        require_memory(self._w_table_bytes, "the tables of the w-term", "Use fewer channels, or round beams.")
        radius = np.array([dish.uv_radius(frequency) for dish, frequency in members])[family]
        for number in np.unique(family[self.terms.w != 0]):
            own = family == number
            radius[own] += w_correction(*members[number]).widening(self.terms.w[own])
        return radius

    @cached_property
    def _w_table_bytes(self) -> float:
        family, members = self._families
        tilted = np.unique(family[self.terms.w != 0])
        return sum(w_correction(*members[number]).bytes_needed(self.terms.w[family == number]) for number in tilted)

    @cached_property
    def _families(self) -> tuple[Indices, list[tuple[Dish, float]]]:
        """A number for each term, which those of one dish and frequency share; and that dish and frequency."""
        terms = self.terms
        family = label_rows(terms.dish, np.unique(terms.frequency, return_inverse=True)[1])
        return family, [(self.dishes[terms.dish[term]], float(terms.frequency[term])) for term in first_of_each(family)]

    @cached_property
    def radius(self) -> Floats:
        """Each kernel is zero further than this from its centre."""
        apart = length(self.terms.uv - np.repeat(self.centre, np.diff(self.start), axis=0))
        return np.maximum.reduceat(apart + self.term_radius, self.start[:-1])

    @property
    def reach(self) -> tuple[float, float]:
        """The range of |w| outside which every kernel is zero."""
        baseline = length(self.terms.uv)
        return max(float((baseline - self.term_radius).min()), 0.0), float((baseline + self.term_radius).max())

    @property
    def spread(self) -> Floats:
        """The width, east and north, of the stretch of sky over which the terms point."""
        half = np.abs(self.terms.sweep) / 2
        return (self.terms.offset + half).max(axis=0) - (self.terms.offset - half).min(axis=0)

    @property
    def beam_scale(self) -> float:
        """The largest λ/D, or the width of the beam if that is larger, in radians."""
        lowest = float(self.terms.frequency.min())
        return max(max(1 / dish.wavelengths(lowest), dish.fwhm(lowest) / 1.03) for dish in self.dishes)

    @cached_property
    def is_real(self) -> bool:
        """Whether each kernel's stretch of sky is symmetric about its pointing."""
        if self.is_mixed:
            return all(self.of_stokes(stokes).is_real for stokes in range(3))
        if not self._has_phases:
            return True
        probes = np.array([[0.0, 0.0], [0.137, 0.291], [-0.411, 0.173], [0.329, -0.523]])
        w = self.centre[:, None] + self.radius[:, None, None] * probes
        values = self.evaluate(np.arange(len(self)), w[..., 0], w[..., 1])
        return bool(np.abs(values.imag).max() <= 1e-8 * np.abs(values).max())

    @cached_property
    def _has_phases(self) -> bool:
        return bool(self.terms.offset.any() or self.weight.imag.any() or self._has_complex_beams)

    @cached_property
    def _has_complex_beams(self) -> bool:
        at = np.array([0.1, 0.2])
        lopsided = (
            np.iscomplexobj(dish.uv_beam_2d(at, at, hertz)) for dish, hertz in self._families[1] if not dish.is_round
        )
        return bool(self.terms.w.any()) or any(lopsided)

    def evaluate(self, kernels: Indices, east: Floats, north: Floats) -> Complexes:
        """K(w), where the parts of w broadcast to (kernels, ...). It is real if the terms have no phases."""
        shape = np.broadcast_shapes(east.shape, north.shape)[1:]
        result = np.empty((len(kernels), *shape), complex if self._has_phases else float)
        terms_each = np.diff(self.start)[kernels].mean() if len(kernels) else 1
        for part in batches(len(kernels), _VALUES_AT_ONCE / (terms_each * max(int(np.prod(shape)), 1))):
            term, owner = self.terms_of(kernels[part])
            # Terms of one dish and frequency are evaluated side by side. `summed` adds them up in their own order.
            order = np.argsort(self._families[0][term], kind="stable")
            start = np.searchsorted(owner, np.arange(part.stop - part.start + 1))
            summed = sparse.csr_array((self._gain[term], np.argsort(order), start), (len(start) - 1, len(term)))
            values = self._beams_at(term[order], *(w if len(w) == 1 else w[part][owner[order]] for w in (east, north)))
            result[part] = (summed @ values.reshape(len(term), -1)).reshape(len(start) - 1, *shape)
        return result

    @cached_property
    def _gain(self) -> FloatsOrComplexes:
        """Each term's weight times ∂B/∂T."""
        gain = self.weight * intensity_per_microkelvin(self.terms.frequency)
        return gain if self._has_phases else gain.real

    def _beams_at(self, term: Indices, east: Floats, north: Floats) -> FloatsOrComplexes:
        """These terms without their gains. They must be in order of family."""
        beams = self.terms[term]

        def per_term(values: NDArray[_Values]) -> NDArray[_Values]:
            return values.reshape(-1, *[1] * (east.ndim - 1))

        def along(vectors: Floats) -> Floats:
            return per_term(vectors[:, 0]) * dx + per_term(vectors[:, 1]) * dy

        dx, dy = per_term(beams.uv[:, 0]) - east, per_term(beams.uv[:, 1]) - north
        distance = dx * dx + dy * dy
        np.sqrt(distance, out=distance)
        values = np.zeros(distance.shape, complex if self._has_complex_beams else float)
        inside = distance < per_term(self.term_radius[term])
        families, first = np.unique(self._families[0][term], return_index=True)
        for number, own in zip(families, map(slice, first, [*first[1:], None]), strict=True):
            (dish, frequency), chosen = self._families[1][number], inside[own]
            if dish.is_round and not beams.w[own].any():
                values[own][chosen] = dish.uv_beam(distance[own][chosen], frequency)
            else:
                parts = (dx, dy, per_term(beams.angle), per_term(beams.w))
                values[own][chosen] = _uv_beam(
                    dish, frequency, *(np.broadcast_to(x[own], chosen.shape)[chosen] for x in parts)
                )
        if beams.sweep.any():
            unstopped = np.where(beams.stopped, 0, (beams.uv * beams.sweep).sum(axis=1))
            values *= np.sinc(along(beams.sweep) - per_term(unstopped))
        return values * np.exp(2j * np.pi * along(beams.offset)) if beams.offset.any() else values


def _uv_beam(dish: Dish, frequency: float, u: Floats, v: Floats, angle: Floats, w: Floats) -> FloatsOrComplexes:
    """Ã of a dish that is turned by `angle`, on a baseline with this w."""
    if not dish.is_round:
        u, v = rotate(np.column_stack([u, v]), -angle).T
    values = dish.uv_beam_2d(u, v, frequency)
    return values + w_correction(dish, frequency)(u, v, w) if w.any() else values
