"""Visibilities that still know when, and by which dishes, they were taken: simulated, or from any kind of file."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.campaign.stages.stored import Source
from instrusim.campaign.stages.survey import SurveyKeys
from instrusim.io.files import read_stored
from instrusim.io.stored_dish import DishChoice
from instrusim.io.uvdata.common import uv_format
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.io.uvdata.fields import ROW_LABELS
from instrusim.io.uvdata.reader import read_uvdata
from instrusim.numerics.grouping import SAME_TIME, label_close, label_rows
from instrusim.response.response import Response
from instrusim.response.visibilities import Chunk, FieldGroup, Visibilities, average_repeats
from instrusim.results.band_powers import BandPowers

_SAME_CHANNEL = 1.0  # Hz


@frozen(eq=False)
class LabelledField:
    """One field. For each row, `time` is its mean time in seconds and `pair` numbers its pair of dishes.

    Each measurement has a row for its earlier samples and one for its later. Pixelized data have no labels.
    """

    group: FieldGroup
    time: Floats | None = None
    pair: Indices | None = None

    def is_like(self, other: "LabelledField") -> bool:
        same_labels = np.array_equal(self.time, other.time) and np.array_equal(self.pair, other.pair)  # type: ignore[arg-type]
        return same_labels and self.group.is_like(other.group)


def channel_of_rows(response: Response) -> Indices:
    """The rank of each row's channel, from 0."""
    kernels = response.kernels
    return label_close(kernels.mean(kernels.terms.channel), _SAME_CHANNEL)[response.kernel]


def from_file(source: Source, survey: SurveyKeys, conventions: DataConventions | None) -> Iterator[LabelledField]:
    """The fields of a file, or of visibilities in memory."""
    if isinstance(source, Visibilities):
        return _from_visibilities(source)
    path, keys = Path(source), conventions or DataConventions()
    keys = evolve(keys, dish=keys.dish or "stored")
    if uv_format(path):
        dish = DishChoice(survey.instrument, overrules=keys.dish != "stored")
        return _from_visibilities(
            read_uvdata(path, survey.instrument, keys, dish, by_pair=survey.by_pair, labelled=True)
        )
    stored = read_stored(path, survey.instrument, keys)
    if isinstance(stored, BandPowers):
        raise InputError("holds band powers. Give a file of visibilities.", source=str(source))
    if isinstance(stored, Visibilities):
        return _from_visibilities(stored)
    return from_chunks(stored, read_stored(path, survey.instrument, keys))  # type: ignore[arg-type]


def _from_visibilities(stored: Visibilities) -> Iterator[LabelledField]:
    labels = stored.provenance.get(ROW_LABELS)
    for group in stored.groups:
        if group.data is None:
            raise InputError("these visibilities are a design without data. Observe first.")
        for place, field in enumerate(group.fields):
            alone = evolve(group, fields=(field,), frames=(group.frames[place],), data=group.data[place, None])
            if labels is None:
                yield LabelledField(alone)
            else:
                time, antennas = labels[field]
                yield LabelledField(alone, time - time.min(), label_rows(*np.sort(antennas, axis=1).T))


def from_chunks(chunks: Iterable[Chunk], again: Iterable[Chunk]) -> Iterator[LabelledField]:
    """`again` repeats `chunks`. One pass finds the middle of each visit in time, so that the other can cut it there."""
    doubled: tuple[Response, Response] | None = None
    for (_, first_pass), (_, second_pass) in zip(_by_field(chunks), _by_field(again), strict=True):
        first = next(first_pass)
        products = first.data.shape[1]
        visits = len(first.response) // products
        middle = _MeanTimes(visits)
        middle.add(first)
        for chunk in first_pass:
            middle.add(chunk)

        # The later samples of a visit become a visit of their own, with a copy of its rows.
        if doubled is None or doubled[0] is not first.response:
            doubled = first.response, first.response[np.tile(np.arange(len(first.response)), 2)]
        times, has_weight = _MeanTimes(2 * visits), np.zeros((2 * visits, products), bool)
        cut = _cutter(middle.mean, doubled[1], times, has_weight)
        for group in average_repeats(map(cut, second_pass)):
            pair = np.arange(products) // (channel_of_rows(first.response).max() + 1)
            visit, product = np.nonzero(has_weight)
            yield LabelledField(group, times.mean[visit], pair[product])


class _MeanTimes:
    """The mean time of each visit's samples, so far."""

    def __init__(self, visits: int) -> None:
        self._total, self._count = np.zeros((2, visits))

    def add(self, chunk: Chunk) -> None:
        np.add.at(self._total, chunk.visit, chunk.time)
        np.add.at(self._count, chunk.visit, 1)

    @property
    def mean(self) -> Floats:
        return self._total / np.maximum(self._count, 1)


def _cutter(middle: Floats, doubled: Response, times: _MeanTimes, has_weight: np.ndarray) -> Callable[[Chunk], Chunk]:
    """What moves a chunk's later samples to the second copy of their visits, and notes their times and weights."""

    def cut(chunk: Chunk) -> Chunk:
        is_later = chunk.time > middle[chunk.visit] + SAME_TIME
        chunk = evolve(chunk, response=doubled, visit=chunk.visit + len(middle) * is_later)
        times.add(chunk)
        np.logical_or.at(has_weight, chunk.visit, chunk.weight.any(axis=-1))
        return chunk

    return cut


def _by_field(chunks: Iterable[Chunk]) -> Iterator[tuple[int, Iterator[Chunk]]]:
    return groupby(chunks, key=lambda chunk: chunk.field)
