"""Visibilities, time-ordered and compressed. Both carry their response."""

from collections.abc import Iterable, Mapping
from itertools import chain, groupby
from typing import Any

import numpy as np
from attrs import Factory, evolve, field, frozen
from scipy import sparse

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.numerics.sphere import Frame
from instrusim.response.response import Binning, Response


@frozen(eq=False)
class Chunk:
    """Consecutive samples of one field.

    `data` (Jy) and `weight` (1/σ² of the real part and of the imaginary part) are (samples, products, stokes),
    where a product is a baseline in a channel. Product j of a sample is row visit · products + j of `response`.
    `time` is the middle of each sample, in seconds on the sky since the field was begun.
    """

    field: int
    response: Response
    stokes: tuple[str, ...]
    visit: Indices
    time: Floats
    duration: Floats
    data: Complexes
    weight: Floats
    frame: Frame = Frame()


@frozen(eq=False)
class FieldGroup:
    """Fields that were observed alike, and so share a covariance.

    `weight` is (rows, stokes), and zero where a product is missing. `data` is (fields, rows, stokes), or None in
    a forecast. `frames` place the fields on the sky.
    """

    response: Response
    stokes: tuple[str, ...]
    weight: Floats
    fields: tuple[int, ...]
    data: Complexes | None = None
    frames: tuple[Frame, ...] = Factory(lambda self: (Frame(),) * len(self.fields), takes_self=True)

    def __attrs_post_init__(self) -> None:
        shape = (len(self.response), len(self.stokes))
        if self.weight.shape != shape or not (np.isfinite(self.weight).all() and self.weight.min() >= 0):
            raise InputError(f"the weights of visibilities must be finite, not negative, and of shape {shape}.")
        shape_of_data = (len(self.fields), *shape)
        if self.data is not None and not (self.data.shape == shape_of_data and np.isfinite(self.data).all()):
            raise InputError(f"visibilities must be finite, and of shape {shape_of_data}.")

    @property
    def size(self) -> int:
        """The real numbers in one field."""
        return 2 * self.weight.size

    def binned(self, binning: Binning, like: "FieldGroup | None" = None) -> "FieldGroup":
        """Apply a binning. `like` is an earlier result of the same one, whose response is reused."""
        data = None if self.data is None else binning.bin_data(self.data)
        response = like.response if like else self.response.binned(binning)
        weight = like.weight if like else binning.bin_weight(self.weight)
        return FieldGroup(response, self.stokes, weight, self.fields, data, self.frames)

    def is_like(self, other: "FieldGroup") -> bool:
        return (
            self.response.is_like(other.response)
            and self.stokes == other.stokes
            and np.allclose(self.weight, other.weight, rtol=1e-9, atol=0)
        )


@frozen(eq=False)
class Visibilities:
    """The compressed data of a survey. `provenance` holds what a stored file says of their origin."""

    groups: tuple[FieldGroup, ...]
    provenance: Mapping[str, Any] = field(factory=dict)

    @classmethod
    def collect(cls, groups: Iterable[FieldGroup]) -> "Visibilities":
        """Join the groups that were observed alike."""
        kinds: list[list[FieldGroup]] = []
        for group in groups:
            kind = next((kind for kind in kinds if kind[0].is_like(group)), None)
            kinds.append([group]) if kind is None else kind.append(group)
        if not kinds:
            raise InputError("there are no visibilities with any weight. Check the flags and the weights.")
        return cls(tuple(map(_joined, kinds)))

    @property
    def stokes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for group in self.groups for name in group.stokes))

    @property
    def fields(self) -> int:
        return sum(len(group.fields) for group in self.groups)

    @property
    def reach(self) -> tuple[float, float]:
        """The range of |u| = ℓ/2π outside which the data see nothing."""
        lows, highs = zip(*(group.response.kernels.reach for group in self.groups), strict=True)
        return min(lows), max(highs)

    def is_like(self, other: "Visibilities") -> bool:
        """Whether the same fields were observed in the same way."""
        return len(self.groups) == len(other.groups) and all(
            ours.fields == theirs.fields and ours.is_like(theirs)
            for ours, theirs in zip(self.groups, other.groups, strict=True)
        )

    def __repr__(self) -> str:
        rows = sum(len(group.fields) * len(group.response) for group in self.groups)
        return f"<Visibilities: {rows:,} of each of {', '.join(self.stokes)} in {self.fields:,} fields>"


def _joined(groups: list[FieldGroup]) -> FieldGroup:
    data = [group.data for group in groups if group.data is not None]
    fields = tuple(chain.from_iterable(group.fields for group in groups))
    frames = tuple(chain.from_iterable(group.frames for group in groups))
    return evolve(groups[0], fields=fields, frames=frames, data=np.concatenate(data) if data else None)


def average_repeats(chunks: Iterable[Chunk]) -> Iterable[FieldGroup]:
    """Each field's weighted mean per row of its response. It loses nothing, and its memory does not grow with time."""
    finished = set()
    for number, stream in groupby(chunks, key=lambda chunk: chunk.field):
        if number in finished:
            raise InputError(f"the chunks of field {number} are not consecutive. Give each field's chunks together.")
        finished.add(number)
        first = next(stream)
        shape = (len(first.response) // first.data.shape[1], first.data[0].size)
        total, weight = np.zeros(shape, complex), np.zeros(shape)
        for chunk in chain([first], stream):
            count = len(chunk.visit)
            visits, place = np.unique(chunk.visit, return_inverse=True)
            gather = sparse.csr_array((np.ones(count), (place, np.arange(count))))
            total[visits] += (gather @ (chunk.data * chunk.weight).reshape(count, -1).view(float)).view(complex)
            weight[visits] += gather @ chunk.weight.reshape(count, -1)
        np.divide(total, weight, out=total, where=weight > 0)
        total, weight = (values.reshape(-1, len(first.stokes)) for values in (total, weight))
        seen = weight.sum(axis=1) > 0
        if seen.all():
            yield FieldGroup(first.response, first.stokes, weight, (number,), total[None], (first.frame,))
        elif seen.any():
            yield FieldGroup(
                first.response[seen], first.stokes, weight[seen], (number,), total[None, seen], (first.frame,)
            )
