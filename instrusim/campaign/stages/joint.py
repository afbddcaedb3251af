"""The data of several surveys as one set. Their fields are numbered in turn, and never share a group."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

from attrs import evolve

from instrusim.base.errors import InputError, warn
from instrusim.campaign.stages.survey import SurveyKeys
from instrusim.response.visibilities import Visibilities
from instrusim.running.random_streams import derived_seed

if TYPE_CHECKING:
    from instrusim.campaign.stages.stored import Source
    from instrusim.io.uvdata.conventions import DataConventions

# The key of the provenance that holds the number of each survey's first field.
FIRST_FIELDS = "first_fields"


def survey_seed(seed: int, index: int) -> int:
    """The first survey has the campaign's seed, so that adding others changes none of its draws."""
    return derived_seed(seed, index, "survey") if index else seed


def joined(surveys: Sequence[Visibilities]) -> Visibilities:
    if len(surveys) == 1:
        return surveys[0]
    counts = [1 + max(max(group.fields) for group in survey.groups) for survey in surveys]
    firsts = [0, *accumulate(counts[:-1])]
    groups = [group for each, first in zip(surveys, firsts, strict=True) for group in _renumbered(each, first).groups]
    return Visibilities(tuple(groups), {FIRST_FIELDS: firsts})


def apart(visibilities: Visibilities, count: int) -> list[Visibilities]:
    """The groups of each of `count` surveys, whose fields keep their numbers."""
    if count == 1:
        return [visibilities]
    firsts = visibilities.provenance[FIRST_FIELDS]
    ends = [*firsts[1:], float("inf")]
    return [
        evolve(visibilities, groups=tuple(group for group in visibilities.groups if first <= group.fields[0] < end))
        for first, end in zip(firsts, ends, strict=True)
    ]


def _renumbered(survey: Visibilities, shift: int) -> Visibilities:
    return evolve(survey, groups=tuple(group.renumbered(shift) for group in survey.groups))


def gathered(
    sources: Sequence["Source"], surveys: Sequence[SurveyKeys], conventions: "DataConventions | None"
) -> Visibilities:
    """Stored data, pixelized as each survey says. Several surveys take one source each, or one that holds them all."""
    from instrusim.campaign.stages.stored import aligned_and_pixelized, gather

    shares = [sources] if len(surveys) == 1 else [[each] for each in _one_each(sources, surveys, conventions)]
    found, first = [], 0
    placed: list[int] = []
    for share, keys in zip(shares, surveys, strict=True):
        # Nuisances know the fields by their numbers in the whole campaign.
        stored = _renumbered(gather(share, keys, conventions), first)
        placed += [first + field for field in stored.provenance["placed"]]
        found.append(_renumbered(aligned_and_pixelized(stored, keys), -first))
        first = 1 + max(max(group.fields) for group in stored.groups)
    if len(found) == 1:
        return found[0]
    whole = joined(found)
    notes: dict[str, Any] = {
        "files": [str(Path(source).resolve()) for source in sources if not isinstance(source, Visibilities)],
        "placed": placed,
        "left_out": dict(sum((Counter(each.provenance["left_out"]) for each in found), Counter[str]())),
        **{name: any(each.provenance.get(name) for each in found) for name in ("noiseless", "shifting_weights")},
    }
    return evolve(whole, provenance={**whole.provenance, **notes})


def _one_each(
    sources: Sequence["Source"], surveys: Sequence[SurveyKeys], conventions: "DataConventions | None"
) -> Sequence["Source"]:
    from instrusim.io.files import HDF5, read

    if len(sources) == len(surveys):
        _check_independent(sources)
        return sources
    whole: Any = sources[0] if len(sources) == 1 else None
    if whole is not None and not isinstance(whole, Visibilities) and Path(whole).suffix.lower() in HDF5:
        # An instrument stands in for a stored dish that cannot be built, which is safe only if all surveys have it.
        alike = all(keys.instrument == surveys[0].instrument for keys in surveys)
        keep_stored = None if conventions is None else evolve(conventions, dish="stored")
        whole = read(whole, surveys[0].instrument if alike else None, keep_stored)
    if not isinstance(whole, Visibilities) or len(whole.provenance.get(FIRST_FIELDS, ())) != len(surveys):
        raise InputError(
            f"are {len(surveys)}, and the visibilities given are {len(sources)}. Give one file for each survey, in "
            "their order, or the one that this campaign has written for them all.",
            "surveys",
        )
    notes = whole.provenance
    return [
        evolve(_renumbered(survey, -first), provenance={**notes, "pixelizer": pixelizer})
        for survey, first, pixelizer in zip(
            apart(whole, len(surveys)), notes[FIRST_FIELDS], notes["pixelizer"], strict=True
        )
    ]


def _check_independent(sources: Sequence["Source"]) -> None:
    files = [Path(source).resolve() for source in sources if not isinstance(source, Visibilities)]
    for file in files:
        if files.count(file) > 1:
            raise InputError("is given twice. Give each file once.", source=str(file))
    seeds = [each.provenance.get("seed") for each in sources if isinstance(each, Visibilities)]
    if any(seed is not None and seeds.count(seed) > 1 for seed in seeds):
        warn("Some surveys were simulated with the same seed. They are not independent, so the errors are too small.")
