"""The figures at the head of a report: what was observed, and how well each spectrum is measured."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim.base.types import Floats
from instrusim.declarations.plugins import name_of
from instrusim.hardware.instrument import Instrument
from instrusim.response.response import Response
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.survey.strategy import Strategy

# With this many strips across a disc, its area is right to 0.5%.
_STRIPS_PER_BEAM = 40


@frozen
class Observing:
    """How a survey's time was spent: its strategy, its `seconds` on the sky, and its calendar's summary."""

    strategy: Strategy
    seconds: float
    dates: dict[str, Any] | None


@frozen
class SurveyShown:
    """One survey, with its own share of the visibilities. `observing` is None for stored data."""

    instrument: Instrument
    observing: Observing | None
    visibilities: Visibilities

    @property
    def frequency(self) -> float:
        """The middle of the band, in Hz."""
        return float(self.instrument.correlator.band.mean().to_value(u.Hz))


def campaign_facts(surveys: Sequence[SurveyShown], result: BandPowers) -> dict[str, str]:
    """What was observed, by label. Several surveys get an entry each."""
    if len(surveys) == 1:
        facts = _survey_facts(surveys[0])
    else:
        facts = {f"Survey {index}": _in_one_line(survey) for index, survey in enumerate(surveys)}
    everything = Visibilities(tuple(group for survey in surveys for group in survey.visibilities.groups))
    return facts | {"Data": _data(everything, result)}


def _in_one_line(survey: SurveyShown) -> str:
    fields = [field for group in survey.visibilities.groups for field in group.fields]
    facts = _survey_facts(survey)
    facts["Fields"] += f", numbered from {min(fields)}"
    return " ".join([f"{survey.instrument.name}.", *(f"{label}: {value}." for label, value in facts.items())])


def _survey_facts(survey: SurveyShown) -> dict[str, str]:
    observing, visibilities = survey.observing, survey.visibilities
    fields, beam = visibilities.fields, survey.instrument.dish.fwhm(survey.frequency)
    facts = {"Strategy": name_of(observing.strategy) if observing else "not known: these are stored visibilities"}
    facts["Fields"] = f"{fields:,}"
    if observing:
        facts["Time on the sky"] = _in_all(observing.seconds / 3600, "h", fields)
    if observing and (dates := observing.dates):
        facts["Dates"] = (
            f"{dates['days']:,.1f} days, until {dates['end'].replace('T', ' ')}, "
            f"{dates['share_on_sky']:.0%} of them on the sky"
        )
    steradians = sum(
        len(group.fields) * area_within(aims(group.response, beam), beam / 2) for group in visibilities.groups
    )
    facts["Area"] = _in_all(steradians * np.degrees(1) ** 2, "deg²", fields) + ", within the beam's half-power points"
    return facts


def signal_to_noise(result: BandPowers) -> dict[str, float]:
    """Each spectrum's total S/N, √(eᵀC⁻¹e), with e its expected band powers and C their covariance.

    That is the inverse of the fractional error on the spectrum's amplitude, sample variance included. C is the fiducial
    sky's where it is known, so that a band that has fluctuated low does not seem the better measured.
    """
    covariance = result._input_covariance
    error = np.sqrt(np.diag(covariance))
    correlation, ratios = covariance / np.outer(error, error), result.expected / error
    found = {}
    for name in dict.fromkeys(result.spectrum):
        bands = np.flatnonzero(np.array(result.spectrum) == name)
        inverse = np.linalg.pinv(correlation[np.ix_(bands, bands)], hermitian=True)
        found[name] = float(np.sqrt(max(ratios[bands] @ inverse @ ratios[bands], 0)))
    return found


def aims(response: Response, beam: float) -> Floats:
    """Where the dishes point in one field, (places, 2) in radians east and north."""
    kernels = response.kernels
    # Differenced data point far from their stated place.
    apart = kernels.terms.offset if kernels.spread.max() > 2 * beam else np.zeros((1, 2))
    return (response.pointings[:, None] + np.unique(apart.round(6), axis=0)).reshape(-1, 2)


def area_within(places: Floats, radius: float) -> float:
    """The area of the union of equal discs about `places`, (n, 2), in the square of their unit.

    The plane is cut into east–west strips. Each disc covers a chord of those that it crosses, and the chords of a
    strip are merged.
    """
    height = 2 * radius / _STRIPS_PER_BEAM
    east, north = (places - places.min(axis=0)).T[..., None]
    strip = np.floor((north - radius) / height) + np.arange(_STRIPS_PER_BEAM + 1)
    half_chord = np.sqrt(np.maximum(radius**2 - ((strip + 0.5) * height - north) ** 2, 0))
    # With the strips laid end to end along one line, a single pass merges them all.
    middle = east + strip * (east.max() + 2 * radius)
    order = np.argsort(middle - half_chord, axis=None)
    start, end = (middle - half_chord).ravel()[order], (middle + half_chord).ravel()[order]
    covered_to = np.concatenate([start[:1], np.maximum.accumulate(end)[:-1]])
    return float(height * np.maximum(end - np.maximum(start, covered_to), 0).sum())


def rounded(value: float) -> str:
    """To three figures, but with no exponent on large numbers."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _in_all(total: float, unit: str, fields: int) -> str:
    whole = f"{rounded(total)} {unit}"
    return whole if fields == 1 else f"{whole} ({rounded(total / fields)} {unit} per field)"


def _data(visibilities: Visibilities, result: BandPowers) -> str:
    """Data are counted as χ² counts them: two real numbers for each pixelized visibility that has weight."""
    count = sum(2 * len(group.fields) * np.count_nonzero(group.weight) for group in visibilities.groups)
    words = f"{count:,} real numbers in {', '.join(visibilities.stokes)}, two for each pixelized visibility"
    fitted = result.diagnostics.get("degrees_of_freedom", count)
    return words if fitted == count else f"{words}; {fitted:,} are fitted, and the rest projected or compressed away"
