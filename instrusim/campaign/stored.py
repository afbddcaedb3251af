"""Observing into files, and gathering visibilities from them."""

import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from os import PathLike
from pathlib import Path

import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, warn
from instrusim.campaign.overwriting import check_not_read, check_same_kind
from instrusim.campaign.pipeline import Pipeline
from instrusim.declarations.config import to_table
from instrusim.io.files import HDF5, by_suffix, read, write
from instrusim.io.time_ordered_hdf5 import time_ordered_provenance, write_time_ordered
from instrusim.io.uvdata.common import UV_FORMATS
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.io.uvdata.writer import BYTES_IN_MEMORY, write_uvdata
from instrusim.observing.engine import Engine
from instrusim.pixelizers.pixelizer import Compressor
from instrusim.response.kernels import Kernels
from instrusim.response.visibilities import Chunk, FieldGroup, Visibilities, average_repeats
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import check_writable, require_space
from instrusim.running.memory import require_memory

_BYTES_PER_VISIBILITY = 17
_REDUNDANT = 0.01  # wavelengths


def observe_into(pipeline: Pipeline, path: Path, raw: bool) -> None:
    form = by_suffix(path, dict.fromkeys(HDF5, "hdf5") | UV_FORMATS)
    check_writable(path.parent)
    check_not_read([path], pipeline.campaign)
    check_same_kind(path, band_powers=False)
    campaign, engine = pipeline.campaign, pipeline.engine
    if form == "hdf5" and not raw:
        write(pipeline.observe(campaign.seed), path)
        return
    count = engine.visibility_count(every_sample=raw)
    require_space(_BYTES_PER_VISIBILITY * count, path, "Observe for less time, or leave out --raw.")
    if raw and campaign.simulation.noise == "per-visit":
        # So that the stored campaign's run has the draws that the file has.
        campaign = campaign.changed({"simulation.noise": "per-sample"})
    provenance, chunks = (
        pipeline.provenance(campaign, campaign.seed, []),
        engine.chunks(campaign.seed, every_sample=raw),
    )
    if form == "hdf5":
        write_time_ordered(chunks, path, provenance)
        return
    require_memory(
        BYTES_IN_MEMORY * count, f"{path.name} with {count:,.0f} visibilities", "Observe less, or write .h5."
    )
    if not raw:
        if any(_is_binned(group.response.kernels) for group in pipeline.design.groups):
            raise InputError(
                "cannot hold data that are binned in uv or position, having no place for their response. Add --raw, "
                "or write .h5.",
                source=str(path),
            )
        chunks = _one_per_visit(chunks, engine)
    write_uvdata(chunks, engine.survey, raw, path, provenance)


def _is_binned(kernels: Kernels) -> bool:
    """Whether any kernel is more than a merger of redundant baselines."""
    terms = kernels.terms
    apart = terms.uv - np.repeat(kernels.centre, np.diff(kernels.start), axis=0)
    return bool(terms.offset.any() or np.abs(apart).max() > _REDUNDANT)


def _one_per_visit(chunks: Iterable[Chunk], engine: Engine) -> Iterator[Chunk]:
    for group in average_repeats(chunks):
        (field,), (frame,) = group.fields, group.frames
        visits = engine.survey.visits[field]
        shape, time = (len(visits), visits.products, -1), np.cumsum(visits.durations) - visits.durations / 2
        data, weight = np.reshape(group.data, shape), group.weight.reshape(shape)  # type: ignore[arg-type]
        yield Chunk(
            field, group.response, group.stokes, np.arange(len(visits)), time, visits.durations, data, weight, frame
        )


def gather(pipeline: Pipeline, sources: Sequence[Visibilities | str | PathLike[str]]) -> Visibilities:
    """All the sources' fields, pixelized as the campaign says and numbered in turn."""
    files = [str(Path(source).resolve()) for source in sources if not isinstance(source, Visibilities)]
    if not sources:
        raise InputError("there is nothing to estimate from. Give visibilities, or their files.")
    for file in files:
        if files.count(file) > 1:
            raise InputError("is given twice. Give each file once.", source=file)
    found = [_pixelized(pipeline, source) for source in sources]
    seeds = [each.provenance["seed"] for each in found if "seed" in each.provenance]
    if len(set(seeds)) < len(seeds):
        warn(
            "Some of the visibilities were simulated with the same seed. Their skies are not independent, "
            "so the errors are too small."
        )
    groups, first = [], 0
    for each in found:
        groups += [evolve(group, fields=tuple(first + field for field in group.fields)) for group in each.groups]
        first = 1 + max(max(group.fields) for group in groups)
    left_out: Counter[str] = sum((Counter(each.provenance.get("left_out")) for each in found), Counter())
    provenance = {
        "files": files,
        "left_out": dict(left_out),
        "noiseless": any(map(_is_noiseless, found)),
        "shifting_weights": any(each.provenance.get("shifting_weights") for each in found),
    }
    return evolve(Visibilities.collect(groups), provenance=provenance)


def _is_noiseless(visibilities: Visibilities) -> bool:
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(visibilities.provenance.get("campaign", "")).get("simulation", {}).get("noise") == "none"
    return False


def _pixelized(pipeline: Pipeline, source: Visibilities | str | PathLike[str]) -> Visibilities:
    keys = pipeline.campaign.data or DataConventions()
    keys = evolve(keys, dish=keys.dish or "stored")
    stored = source if isinstance(source, Visibilities) else read(source, pipeline.campaign.instrument, keys)
    if isinstance(stored, BandPowers):
        raise InputError("holds band powers. Give a file of visibilities.", source=str(source))
    if not isinstance(stored, Visibilities):
        stored = evolve(Visibilities.collect(average_repeats(stored)), provenance=time_ordered_provenance(Path(source)))  # type: ignore[arg-type]
    asked = pipeline.campaign.pixelizer
    if "pixelizer" in stored.provenance and (asked is None or to_table(asked) == stored.provenance["pixelizer"]):
        return stored
    groups: list[FieldGroup] = []
    # Cells that are left to the data follow from the dish, and one file can hold several.
    for _, alike in groupby(stored.groups, key=lambda group: group.response.kernels.dish):
        part = Visibilities(tuple(alike))
        groups += Compressor(pipeline.pixelizer_for(part)).compress(part.groups).groups
    return Visibilities(tuple(groups), stored.provenance)
