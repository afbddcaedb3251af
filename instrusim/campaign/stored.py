"""Observing into files, and gathering visibilities from them."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from attrs import evolve

from instrusim.base.atomic import check_writable, require_space
from instrusim.base.config import to_table
from instrusim.base.errors import InputError, warn
from instrusim.campaign.pipeline import Pipeline
from instrusim.estimators.results import BandPowers
from instrusim.io.files import HDF5, by_suffix, read, write
from instrusim.io.time_ordered_hdf5 import time_ordered_provenance, write_time_ordered
from instrusim.observing.visibilities import Visibilities, average_repeats
from instrusim.pixelizers.pixelizer import Compressor

_BYTES_PER_VISIBILITY = 17


def observe_into(pipeline: Pipeline, path: Path, raw: bool) -> None:
    by_suffix(path, dict.fromkeys(HDF5))
    check_writable(path.parent)
    campaign, engine = pipeline.campaign, pipeline.engine
    if not raw:
        write(pipeline.observe(campaign.seed), path)
        return
    require_space(_BYTES_PER_VISIBILITY * engine.visibility_count(), path, "Observe for less time, or leave out --raw.")
    if campaign.simulation.noise == "per-visit":
        # So that the stored campaign's run has the draws that the file has.
        campaign = campaign.changed({"simulation.noise": "per-sample"})
    write_time_ordered(
        engine.chunks(campaign.seed, every_sample=True), path, pipeline.provenance(campaign, campaign.seed, [])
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
            "Some of the visibilities were simulated with the same seed. Their skies are not independent, so the errors are too small."
        )
    groups, first = [], 0
    for each in found:
        groups += [evolve(group, fields=tuple(first + field for field in group.fields)) for group in each.groups]
        first = 1 + max(max(group.fields) for group in groups)
    return evolve(Visibilities.collect(groups), provenance={"files": files})


def _pixelized(pipeline: Pipeline, source: Visibilities | str | PathLike[str]) -> Visibilities:
    stored = source if isinstance(source, Visibilities) else read(source, pipeline.campaign.instrument)
    if isinstance(stored, BandPowers):
        raise InputError("holds band powers. Give a file of visibilities.", source=str(source))
    if not isinstance(stored, Visibilities):
        stored = evolve(Visibilities.collect(average_repeats(stored)), provenance=time_ordered_provenance(Path(source)))  # type: ignore[arg-type]
    asked = pipeline.campaign.pixelizer
    if "pixelizer" in stored.provenance and (asked is None or to_table(asked) == stored.provenance["pixelizer"]):
        return stored
    return evolve(Compressor(pipeline.pixelizer_for(stored)).compress(stored.groups), provenance=stored.provenance)
