"""Fields to be split in a null test, in which each pair of antennas has a row for its earlier and its later samples."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, located
from instrusim.base.types import Floats
from instrusim.campaign.stages.stored import Source, aligned
from instrusim.campaign.stages.survey import SurveyKeys
from instrusim.io.files import read_stored
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.numerics.grouping import SAME_TIME
from instrusim.response.response import Response
from instrusim.response.samples import Apart, Samples
from instrusim.response.visibilities import Chunk, FieldGroup, Visibilities, average_repeats
from instrusim.results.band_powers import BandPowers
from instrusim.systematics.halves import Halves, Splitter


def stored_halves(
    sources: Sequence[Source], survey: SurveyKeys, conventions: DataConventions | None, split: str, first: int
) -> list[Halves]:
    """The halves of a survey's fields, numbered in turn from 0. The nuisances number the same fields from `first`."""
    splitter = Splitter(split, survey.pixelizer)
    found: list[Halves] = []
    waiting: list[FieldGroup] = []
    count = 0
    for source in sources:
        start = count
        with located(source="" if isinstance(source, Visibilities) else str(source)):
            for field in _from_file(source, survey, conventions or DataConventions()):
                count = max(count, start + field.fields[0] + 1)
                # Fields are held unbinned only if a nuisance must compare them with those of the other files.
                if survey.needs_samples:
                    waiting.append(field.renumbered(first + start))
                else:
                    found.append(splitter(field.renumbered(start)))
    return found + [splitter(group.renumbered(-first)) for group in aligned(waiting, survey, halves=True)]


def _from_file(source: Source, survey: SurveyKeys, conventions: DataConventions) -> Iterable[FieldGroup]:
    """Each field of a file, or of visibilities in memory."""
    keys = evolve(conventions, dish=conventions.dish or "stored")
    apart = Apart.HALVES | Apart.HOUR_ANGLES if survey.needs_samples else Apart.HALVES

    def read() -> BandPowers | Visibilities | Iterator[Chunk]:
        return source if isinstance(source, Visibilities) else read_stored(Path(source), survey.instrument, keys, apart)

    stored = read()
    if isinstance(stored, BandPowers):
        raise InputError("holds band powers. Give a file of visibilities.", source=str(source))
    if isinstance(stored, Visibilities):
        return (field for group in stored.groups for field in group.each_field())
    return from_chunks(stored, read())  # type: ignore[arg-type]


def from_chunks(chunks: Iterable[Chunk], again: Iterable[Chunk]) -> Iterator[FieldGroup]:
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
            visit, _ = np.nonzero(has_weight)
            samples = group.response.lazy_samples and group.response.lazy_samples.then(_at_times, times.mean[visit])
            yield evolve(group, response=evolve(group.response, ground=samples))


def _at_times(samples: Samples, time: Floats) -> Samples:
    return evolve(samples, time=time)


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
