"""From visibilities to maps."""

from collections.abc import Callable, Iterable

import numpy as np
from attrs import evolve

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError, warn
from instrusim.estimators.estimator import Estimator
from instrusim.imaging.components import component_maps
from instrusim.imaging.filtering import Filter
from instrusim.imaging.maps import FieldMaps, field_maps
from instrusim.imaging.wiener import TrueSky
from instrusim.response.visibilities import Visibilities
from instrusim.running.progress import inform, track


def separating_filter(estimator: Estimator, analysis: Analysis, visibilities: Visibilities, seed: int) -> Filter:
    """The filter with the foregrounds at the amplitudes that the data give them."""
    if not analysis.band_model.emissions:
        warn('There is no foreground to separate from the CMB. Add a nuisance, such as "dust" or "synchrotron".')
    elif len({channel for group in visibilities.groups for channel in group.response.kernels.terms.channel}) < 2:
        warn("The data have one frequency, so only their angular spectra tell the components apart. Add a band.")
    if not analysis.band_model.fitted:
        return Filter(analysis, visibilities)
    fitted = estimator.fit(analysis, visibilities, seed).amplitudes
    if not set(analysis.band_model.fitted) <= set(fitted):
        raise InputError("gives no amplitudes of foregrounds. Use another, or set their fit = false.", "estimator")
    for name, (value, error) in fitted.items():
        inform(f"The power of {name} is fitted as {value:.3g} ± {error:.2g} times the nuisance's.")
    # One that is not detected may be negative. It is taken to be as large as the data would hide.
    amplitudes = np.array([max(fitted[name]) for name in analysis.band_model.fitted])
    return Filter(analysis.with_amplitudes(amplitudes), visibilities)


def with_components(survey: Filter, maps: list[FieldMaps], seed: int) -> list[FieldMaps]:
    """The maps, with those of each emission added."""
    return [evolve(each, components=component_maps(survey, each.field, seed)) for each in track(maps, "Separating")]


def maps_of(
    survey: Filter, fields: Iterable[int] | None, sky_of: Callable[[int, str], TrueSky] | None
) -> list[FieldMaps]:
    """Maps of these fields, or of all. `sky_of` gives a field's true sky, in a geometry, if that is known."""
    present = survey.fields
    return [
        field_maps(survey, field, sky_of(field, survey.analysis.geometry) if sky_of and field in present else None)
        for field in track(present if fields is None else list(fields), "Mapping fields")
    ]
