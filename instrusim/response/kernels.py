"""uv-kernels: how much of each sky mode enters a datum."""

from functools import cached_property
from typing import TypeVar

import numpy as np
from attrs import fields, frozen
from numpy.typing import NDArray

from instrusim.base.physics import intensity_per_microkelvin
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.hardware.dish import Dish
from instrusim.numerics.geometry import length
from instrusim.numerics.grouping import batches, expand_ranges, label_close, label_rows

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
    """

    uv: Floats
    frequency: Floats
    offset: Floats
    sweep: Floats
    stopped: Mask

    def __getitem__(self, index: Indices | slice) -> "Beams":
        return Beams(*(getattr(self, field.name)[index] for field in fields(Beams)))

    def labels(self) -> Indices:
        """The same number for beams that are the same."""
        return label_rows(
            label_close(self.frequency, _SAME_FREQUENCY),
            *(label_close(column, SAME_UV) for column in self.uv.T),
            *(label_close(column, SAME_ANGLE) for column in (*self.offset.T, *self.sweep.T)),
            self.stopped,
        )


@frozen(eq=False)
class Kernels:
    """Weighted sums of beams, in Jy/µK. Kernel k is made of the terms start[k] to start[k + 1]."""

    dish: Dish
    terms: Beams
    weight: Complexes
    start: Indices

    @classmethod
    def of_single_beams(cls, dish: Dish, beams: Beams) -> "Kernels":
        """One kernel for each beam, as in data that have not been binned."""
        count = len(beams.frequency)
        return cls(dish, beams, np.ones(count, complex), np.arange(count + 1))

    def __len__(self) -> int:
        return len(self.start) - 1

    def terms_of(self, kernels: Indices) -> tuple[Indices, Indices]:
        """The terms of these kernels, and for each term its place in `kernels`."""
        return expand_ranges(self.start[kernels], self.start[kernels + 1] - self.start[kernels])

    def __getitem__(self, kernels: Indices) -> "Kernels":
        term, _ = self.terms_of(kernels)
        start = np.concatenate([[0], np.cumsum(np.diff(self.start)[kernels])])
        return Kernels(self.dish, self.terms[term], self.weight[term], start)

    def mean(self, values: Floats) -> Floats:
        """The weighted mean over each kernel's terms of values (terms, ...)."""
        share = np.abs(self.weight).reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat(share * values, self.start[:-1]) / np.add.reduceat(share, self.start[:-1])

    @cached_property
    def centre(self) -> Floats:
        """The mean baseline of each kernel, in wavelengths, (kernels, 2)."""
        return self.mean(self.terms.uv)

    @cached_property
    def term_radius(self) -> Floats:
        """The radius of each term's uv-beam, in wavelengths, (terms,)."""
        frequencies, channel = np.unique(self.terms.frequency, return_inverse=True)
        return np.array([self.dish.uv_radius(frequency) for frequency in frequencies])[channel]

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
        return max(1 / self.dish.wavelengths(lowest), self.dish.fwhm(lowest) / 1.03)

    @cached_property
    def is_real(self) -> bool:
        """Whether each kernel's stretch of sky is symmetric about its pointing."""
        if not self._has_phases:
            return True
        probes = np.array([[0.0, 0.0], [0.137, 0.291], [-0.411, 0.173], [0.329, -0.523]])
        w = self.centre[:, None] + self.radius[:, None, None] * probes
        values = self.evaluate(np.arange(len(self)), w[..., 0], w[..., 1])
        return bool(np.abs(values.imag).max() <= 1e-8 * np.abs(values).max())

    @cached_property
    def _has_phases(self) -> bool:
        return bool(self.terms.offset.any() or self.weight.imag.any())

    def evaluate(self, kernels: Indices, east: Floats, north: Floats) -> Complexes:
        """K(w), where the parts of w broadcast to (kernels, ...). It is real if the terms have no phases."""
        shape = np.broadcast_shapes(east.shape, north.shape)[1:]
        result = np.empty((len(kernels), *shape), complex if self._has_phases else float)
        terms_each = np.diff(self.start)[kernels].mean() if len(kernels) else 1
        for part in batches(len(kernels), _VALUES_AT_ONCE / (terms_each * max(int(np.prod(shape)), 1))):
            term, owner = self.terms_of(kernels[part])
            values = self._evaluate_terms(term, *(w if len(w) == 1 else w[part][owner] for w in (east, north)))
            if len(term) > part.stop - part.start:
                values = np.add.reduceat(values, np.flatnonzero(np.diff(owner, prepend=-1)))
            result[part] = values
        return result

    def _evaluate_terms(self, term: Indices, east: Floats, north: Floats) -> Complexes:
        beams = self.terms[term]

        def per_term(values: NDArray[_Values]) -> NDArray[_Values]:
            return values.reshape(-1, *[1] * (east.ndim - 1))

        def along(vectors: Floats) -> Floats:
            return per_term(vectors[:, 0]) * dx + per_term(vectors[:, 1]) * dy

        dx, dy = per_term(beams.uv[:, 0]) - east, per_term(beams.uv[:, 1]) - north
        distance = np.sqrt(dx * dx + dy * dy)
        values = np.zeros_like(distance)
        inside = distance < per_term(self.term_radius[term])
        for frequency in np.unique(beams.frequency):
            chosen = inside & per_term(beams.frequency == frequency)
            values[chosen] = self.dish.uv_beam(distance[chosen], frequency)
        if beams.sweep.any():
            unstopped = np.where(beams.stopped, 0, (beams.uv * beams.sweep).sum(axis=1))
            values *= np.sinc(along(beams.sweep) - per_term(unstopped))
        gain = per_term(self.weight[term] * intensity_per_microkelvin(beams.frequency))
        return values * gain * np.exp(2j * np.pi * along(beams.offset)) if self._has_phases else values * gain.real
