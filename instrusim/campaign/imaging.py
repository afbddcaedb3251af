"""A campaign's maps and sources, from its own observation or from stored visibilities."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from instrusim.analysis.analysis import Analysis
from instrusim.campaign.pipeline import Pipeline
from instrusim.campaign.stored import gather
from instrusim.estimators.estimator import Estimator
from instrusim.imaging.filtering import Filter
from instrusim.imaging.finder import find_sources
from instrusim.imaging.maps import FieldMaps, field_maps
from instrusim.response.visibilities import Visibilities
from instrusim.running.progress import track

if TYPE_CHECKING:
    from astropy.table import Table


def filter_for(estimator: Estimator, analysis: Analysis, visibilities: Visibilities) -> Filter:
    return Filter(analysis, estimator._covariances(analysis), visibilities)


def maps_of(pipeline: Pipeline, data: Sequence[Any], fields: Iterable[int] | None) -> list[FieldMaps]:
    survey, seed = _filter(pipeline, data), pipeline.campaign.seed
    present = sorted(field for group in survey.visibilities.groups for field in group.fields)
    return [
        field_maps(survey, field, pipeline.engine.sky_modes(seed, field) if field in present and not data else None)
        for field in track(present if fields is None else list(fields), "Mapping fields")
    ]


def sources_in(pipeline: Pipeline, data: Sequence[Any], threshold: float, spectral_index: float) -> "Table":
    return find_sources(_filter(pipeline, data), threshold, spectral_index)


def _filter(pipeline: Pipeline, data: Sequence[Any]) -> Filter:
    visibilities = gather(pipeline, data) if data else pipeline.observe(pipeline.campaign.seed)
    planned = not data and visibilities.is_like(pipeline.design)
    return filter_for(
        pipeline.campaign.estimator, pipeline.analysis if planned else pipeline.analysis_of(visibilities), visibilities
    )
