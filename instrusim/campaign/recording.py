"""Observing into a file, for the formats that hold samples or visits and not pixelized visibilities."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.campaign.overwriting import check_not_read, check_same_kind
from instrusim.campaign.stages.survey import SurveyStages
from instrusim.io.files import HDF5, by_suffix
from instrusim.io.time_ordered_hdf5 import write_time_ordered
from instrusim.io.uvdata.common import UV_FORMATS
from instrusim.io.uvdata.writer import BYTES_IN_MEMORY, write_uvdata
from instrusim.observing.engine import Engine
from instrusim.response.kernels import Kernels
from instrusim.response.visibilities import Chunk
from instrusim.running.atomic import check_writable, require_space
from instrusim.running.memory import require_memory
from instrusim.running.progress import inform

# From a survey's warnings and dates to what its file says of its origin, which includes the seed.
Provenance = Callable[[list[str], dict[str, Any] | None], dict[str, Any]]

_BYTES_PER_VISIBILITY = 17
_REDUNDANT = 0.01  # wavelengths


def checked_format(path: Path, *inputs: Any) -> str:
    """The format that the suffix picks, once it is known that visibilities may be written there."""
    form = by_suffix(path, dict.fromkeys(HDF5, "hdf5") | UV_FORMATS)
    check_writable(path.parent)
    check_not_read([path], *inputs)
    check_same_kind(path, band_powers=False)
    return form


def files_of(path: Path, surveys: int, *, raw: bool) -> list[Path]:
    """The files that are written for `path`. Only pixelized HDF5 holds several surveys."""
    if surveys <= 1 or (path.suffix.lower() in HDF5 and not raw):
        return [path]
    return [path.with_stem(f"{path.stem}-{index}") for index in range(surveys)]


def one_for_each_survey(path: Path, count: int, *inputs: Any) -> list[Path]:
    """The files that stand for `path` in a format that holds one instrument. All are checked before any is written."""
    files = files_of(path, count, raw=True)
    for file in files:
        checked_format(file, *inputs)
    inform(f"Each survey gets a file of its own, in place of {path.name}: {', '.join(file.name for file in files)}.")
    return files


def observe_into(path: Path, form: str, survey: SurveyStages, provenance_of: Provenance, *, raw: bool) -> None:
    """Write every sample if `raw`, and otherwise one for each visit."""
    engine = survey.simulator
    provenance = provenance_of(survey.warnings, survey.layout.dates)
    count = engine.visibility_count(every_sample=raw)
    require_space(_BYTES_PER_VISIBILITY * count, path, "Observe for less time, or leave out --raw.")
    chunks = engine.chunks(provenance["seed"], every_sample=raw)
    if form == "hdf5":
        write_time_ordered(chunks, path, provenance)
        return
    # A Measurement Set is written a chunk at a time.
    if form != "ms":
        job = f"{path.name} with {count:,.0f} visibilities"
        require_memory(BYTES_IN_MEMORY * count, job, "Observe less, or write .h5 or .ms.")
    if not raw:
        if any(_is_binned(group.response.kernels) for group in survey.design.visibilities.groups):
            raise InputError(
                "cannot hold data that are binned in uv or position, having no place for their response. Add --raw, "
                "or write .h5.",
                source=str(path),
            )
        chunks = _one_per_visit(chunks, engine)
    write_uvdata(chunks, engine.survey, path, provenance, raw=raw, noisy=engine.simulation.noise != "none")


def _is_binned(kernels: Kernels) -> bool:
    """Whether any kernel is more than a merger of redundant baselines."""
    terms = kernels.terms
    # The terms of a top-hat channel are one baseline at several frequencies.
    uv = terms.uv * (terms.channel / terms.frequency)[:, None]
    apart = uv - np.repeat(kernels.mean(uv), np.diff(kernels.start), axis=0)
    return bool(terms.offset.any() or np.abs(apart).max() > _REDUNDANT)


def _one_per_visit(chunks: Iterable[Chunk], engine: Engine) -> Iterator[Chunk]:
    """Each visit's weighted mean. Shadowed and flagged products keep their places, with no weight."""
    for field, own in groupby(chunks, key=lambda chunk: chunk.field):
        visits = engine.survey.visits[field]
        shape = (len(visits), visits.products, len(engine.stokes))
        total, weight = np.zeros(shape, complex), np.zeros(shape)
        for chunk in own:
            np.add.at(total, chunk.visit, chunk.data * chunk.weight)
            np.add.at(weight, chunk.visit, chunk.weight)
        mean, time = total / np.where(weight > 0, weight, 1), np.cumsum(visits.durations) - visits.durations / 2
        every, frame = np.arange(len(visits)), engine.survey.frames[field]
        yield Chunk(field, visits.response, engine.stokes, every, time, visits.durations, mean, weight, frame)
