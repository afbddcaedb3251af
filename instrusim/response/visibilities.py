"""Visibilities, time-ordered and compressed. Both carry their response."""

from collections.abc import Iterable, Mapping
from itertools import chain, groupby
from typing import Any

import numpy as np
from attrs import Factory, evolve, field, frozen
from scipy import sparse

from instrusim.base.errors import InputError
from instrusim.base.physics import MIXED, STOKES
from instrusim.base.types import Complexes, Floats, Indices
from instrusim.numerics.sphere import Frame
from instrusim.response.mixture import Mixture
from instrusim.response.response import Response
from instrusim.response.samples import Samples


@frozen(eq=False)
class Chunk:
    """Consecutive samples of one field.

    A product is a baseline in a channel, and the channel runs fastest. Product j of a sample is row visit · products +
    j of `response`.

    Attributes
    ----------
    field
        The number of the field, from 0.
    response
        What each product of each visit measures. All the chunks of a field share it.
    stokes
        The names along the last axis of `data`, such as ("T", "Q", "U").
    visit
        The visit of the schedule that each sample belongs to, (samples,).
    time
        The middle of each sample, in seconds on the sky since the field was begun, (samples,).
    duration
        Of each sample, in seconds, (samples,).
    data
        Complex visibilities in Jy, (samples, products, stokes).
    weight
        1/σ² of the real part, and of the imaginary part, in Jy⁻², with the shape of `data`.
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

    @property
    def samples(self) -> Samples | None:
        """The antennas, time and channel of each value in `data`, whose first two axes are taken as one.

        The hour angle is the mean of the sample's visit. It is None if the response has no samples.
        """
        if (of_rows := self.response.samples) is None:
            return None
        products = self.data.shape[1]
        rows = self.visit[:, None] * products + np.arange(products)
        return evolve(of_rows.of_rows(rows.ravel()), time=np.repeat(self.time, products))


@frozen(eq=False)
class FieldGroup:
    """Fields that were observed alike, and so share a covariance.

    Attributes
    ----------
    response
        What each row measures.
    stokes
        The names along the last axis of `weight` and `data`, such as ("T", "Q", "U").
    weight
        1/σ² of the real part, and of the imaginary part, in Jy⁻², (rows, stokes). It is zero where a product is
        missing.
    fields
        The numbers of the fields, from 0.
    data
        Complex visibilities in Jy, (fields, rows, stokes), or None in a forecast.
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
        if (self.stokes == MIXED) != self.response.kernels.is_mixed:
            raise InputError("a mixed product needs a response with factors on T, Q and U, and no other has them.")
        shape_of_data = (len(self.fields), *shape)
        if self.data is not None and not (self.data.shape == shape_of_data and np.isfinite(self.data).all()):
            raise InputError(f"visibilities must be finite, and of shape {shape_of_data}.")

    @property
    def size(self) -> int:
        """How many real numbers one field holds: 2 × rows × stokes."""
        return 2 * self.weight.size

    @property
    def stokes_seen(self) -> tuple[str, ...]:
        """`stokes`, or where that is ("mixed",), those of T, Q and U that enter the one product."""
        if self.stokes != MIXED:
            return self.stokes
        present = np.count_nonzero(self.response.kernels.terms.stokes, axis=0)
        return tuple(name for name, seen in zip(STOKES, present, strict=True) if seen)

    def each_field(self) -> list["FieldGroup"]:
        """A group for each of the fields, with its data."""
        if self.data is None:
            raise InputError("these visibilities are a design without data. Observe first.")
        return [
            evolve(self, fields=(number,), frames=(frame,), data=data[None])
            for number, frame, data in zip(self.fields, self.frames, self.data, strict=True)
        ]

    def renumbered(self, shift: int) -> "FieldGroup":
        """With `shift` added to the numbers of the fields."""
        return evolve(self, fields=tuple(number + shift for number in self.fields))

    def binned(self, mixture: Mixture, like: "FieldGroup | None" = None) -> "FieldGroup":
        """Apply a mixture. `like` is an earlier result of the same one, whose response is reused."""
        data = None if self.data is None else mixture.apply(self.data)
        response = like.response if like else self.response.binned(mixture)
        weight = like.weight if like else mixture.weight(self.weight)
        return FieldGroup(response, self.stokes, weight, self.fields, data, self.frames)

    def is_like(self, other: "FieldGroup") -> bool:
        """Whether the other has the same response, products and weights."""
        return (
            self.response.is_like(other.response)
            and self.stokes == other.stokes
            and np.allclose(self.weight, other.weight, rtol=1e-9, atol=0)
        )


@frozen(eq=False)
class Visibilities:
    """The compressed data of a survey.

    Attributes
    ----------
    groups
        A FieldGroup for each way in which fields were observed. These hold the data and the weights.
    provenance
        What a stored file says of their origin.
    """

    groups: tuple[FieldGroup, ...]
    provenance: Mapping[str, Any] = field(factory=dict)

    @classmethod
    def collect(cls, groups: Iterable[FieldGroup]) -> "Visibilities":
        """Join the groups that were observed alike."""
        kinds: list[list[FieldGroup]] = []
        for group in groups:
            kind = next((kind for kind in kinds if kind[0].is_like(group)), None)
            if kind is None:
                kinds.append([group])
            else:
                kind.append(group)
        if not kinds:
            raise InputError("there are no visibilities with any weight. Check the flags and the weights.")
        return cls(tuple(map(_joined, kinds)))

    @property
    def stokes(self) -> tuple[str, ...]:
        """The Stokes products that any field has, such as ("T", "Q", "U")."""
        return tuple(dict.fromkeys(name for group in self.groups for name in group.stokes_seen))

    @property
    def fields(self) -> int:
        """The number of fields in all the groups."""
        return sum(len(group.fields) for group in self.groups)

    @property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest |u| = ℓ/2π, in wavelengths, outside which the data see nothing."""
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
