"""From visibilities to maps."""

from collections.abc import Callable, Iterable

from instrusim.analysis.analysis import Analysis
from instrusim.estimators.estimator import Estimator
from instrusim.imaging.filtering import Filter
from instrusim.imaging.maps import FieldMaps, field_maps
from instrusim.imaging.wiener import TrueSky
from instrusim.response.visibilities import Visibilities
from instrusim.running.progress import track


def filter_for(estimator: Estimator, analysis: Analysis, visibilities: Visibilities) -> Filter:
    """C⁻¹ at the fiducial power, by the estimator's own solver."""
    analysis = estimator._resolved(analysis)
    return Filter(analysis, estimator._covariances(analysis), visibilities)


def maps_of(
    survey: Filter, fields: Iterable[int] | None, sky_of: Callable[[int, bool], TrueSky] | None
) -> list[FieldMaps]:
    """Maps of these fields, or of all. `sky_of` gives a field's true sky, flat or on the sphere, if that is known."""
    present = survey.fields
    return [
        field_maps(survey, field, sky_of(field, survey.analysis.on_sphere) if sky_of and field in present else None)
        for field in track(present if fields is None else list(fields), "Mapping fields")
    ]
