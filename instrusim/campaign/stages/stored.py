"""Gathering stored visibilities, pixelized as a campaign says."""

import tomllib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any

from attrs import evolve

from instrusim.base.errors import InputError, warn
from instrusim.campaign.stages.survey import SurveyKeys, resolve_pixelizer
from instrusim.declarations.config import to_table
from instrusim.io.files import HDF5, read_stored
from instrusim.io.time_ordered_hdf5 import time_ordered_provenance
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.numerics.sphere import Frame
from instrusim.pixelizers.pixelizer import Compressor
from instrusim.response.samples import Apart
from instrusim.response.visibilities import FieldGroup, Visibilities, average_repeats
from instrusim.results.band_powers import BandPowers

Source = Visibilities | str | PathLike[str]


def gather(sources: Sequence[Source], survey: SurveyKeys, conventions: DataConventions | None) -> Visibilities:
    """All the sources' fields, numbered in turn, and pixelized unless they wait for `aligned_and_pixelized`."""
    files = [str(Path(source).resolve()) for source in sources if not isinstance(source, Visibilities)]
    if not sources:
        raise InputError("there is nothing to estimate from. Give visibilities, or their files.")
    for file in files:
        if files.count(file) > 1:
            raise InputError("is given twice. Give each file once.", source=file)
    found = [_pixelized(source, survey, conventions or DataConventions()) for source in sources]
    seeds = [each.provenance["seed"] for each in found if "seed" in each.provenance]
    if len(set(seeds)) < len(seeds):
        warn(
            "Some of the visibilities were simulated with the same seed. Their skies are not independent, "
            "so the errors are too small."
        )
    groups: list[FieldGroup] = []
    placed: list[int] = []
    first = 0
    for source, each in zip(sources, found, strict=True):
        groups += [group.renumbered(first) for group in each.groups]
        if _has_places(each, source):
            placed += [first + field for group in each.groups for field in group.fields]
        first = 1 + max(max(group.fields) for group in groups)
    left_out: Counter[str] = sum((Counter(each.provenance.get("left_out")) for each in found), Counter())
    provenance = {
        "files": files,
        "left_out": dict(left_out),
        "placed": placed,
        "noiseless": any(map(_is_noiseless, found)),
        "shifting_weights": any(each.provenance.get("shifting_weights") for each in found),
    }
    return evolve(Visibilities.collect(groups), provenance=provenance)


def aligned(groups: Sequence[FieldGroup], survey: SurveyKeys, *, halves: bool = False) -> list[FieldGroup]:
    """The groups, after the nuisances have aligned those whose rows are samples. `halves` is as for the nuisances."""
    waiting = [group for group in groups if _awaits_alignment(group, survey)]
    for nuisance in survey.nuisances:
        waiting = nuisance.__aligned_fields__(waiting, halves=halves)
    return [*(group for group in groups if not _awaits_alignment(group, survey)), *waiting]


def aligned_and_pixelized(stored: Visibilities, survey: SurveyKeys) -> Visibilities:
    """Finish the fields that `gather` has left as samples, so that the nuisances could compare those of all files."""
    groups = [group for group in stored.groups if not _awaits_alignment(group, survey)]
    waiting = [group for group in stored.groups if _awaits_alignment(group, survey)]
    # Groups that come out alike are not joined, since they need not have the same ground.
    for group in aligned(waiting, survey):
        pixelizer = resolve_pixelizer(survey.pixelizer, Visibilities((group,)))
        groups += Compressor(pixelizer).compress([group]).groups
    return evolve(stored, groups=tuple(groups))


def _awaits_alignment(group: FieldGroup, survey: SurveyKeys) -> bool:
    samples = group.response.ground if survey.needs_samples else None
    return samples is not None and not samples.is_binned


def _campaign_of(visibilities: Visibilities) -> dict[str, Any]:
    """The keys of the campaign that simulated them, if any did. Its plugins and files need not be at hand."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(visibilities.provenance.get("campaign", ""))
    return {}


def _is_noiseless(visibilities: Visibilities) -> bool:
    return bool(_campaign_of(visibilities).get("simulation", {}).get("noise") == "none")


def _has_places(visibilities: Visibilities, source: Source) -> bool:
    """Whether the fields' centres are true ones. A flat simulation that names none stores stand-ins."""
    if keys := _campaign_of(visibilities):
        sky = keys.get("sky", {})
        surveys = [keys | survey for survey in keys.get("surveys") or [{}]]
        centred = all("calendar" in survey or "centres" in survey.get("strategy", {}) for survey in surveys)
        return centred or "map" in sky or sky.get("geometry") == "curved"
    if not isinstance(source, Visibilities) and Path(source).suffix.lower() not in HDF5:
        return True
    return any(frame != Frame() for group in visibilities.groups for frame in group.frames)


def _pixelized(source: Source, survey: SurveyKeys, conventions: DataConventions) -> Visibilities:
    conventions = evolve(conventions, dish=conventions.dish or "stored")
    apart = Apart.HOUR_ANGLES if survey.needs_samples else Apart.NOTHING
    stored = (
        source if isinstance(source, Visibilities) else read_stored(Path(source), survey.instrument, conventions, apart)
    )
    if isinstance(stored, BandPowers):
        raise InputError("holds band powers. Give a file of visibilities.", source=str(source))
    if not isinstance(stored, Visibilities):
        stored = evolve(Visibilities.collect(average_repeats(stored)), provenance=time_ordered_provenance(Path(source)))  # type: ignore[arg-type]
    if all(_awaits_alignment(group, survey) for group in stored.groups):
        return stored
    asked = survey.pixelizer
    if "pixelizer" in stored.provenance and (asked is None or to_table(asked) == stored.provenance["pixelizer"]):
        return stored
    groups: list[FieldGroup] = []
    # Cells that are left to the data follow from the dish, and one file can hold several.
    for _, alike in groupby(stored.groups, key=lambda group: group.response.kernels.dishes):
        part = Visibilities(tuple(alike))
        compressor = Compressor(resolve_pixelizer(asked, part), join_tracks=not survey.needs_samples)
        groups += compressor.compress(part.groups).groups
    return Visibilities(tuple(groups), stored.provenance)
