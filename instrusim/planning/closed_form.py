"""The paper's closed forms for one wide band (eqs. 29–36), beside exact forecasts of the surveys that they suggest."""

import math
from html import escape
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import asdict, evolve, frozen

from instrusim.analysis.bands import Bands
from instrusim.base.errors import InputError, noting_warnings, warn, withholding_warnings
from instrusim.base.physics import SPECTRA, intensity_per_microkelvin
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.stages.cautions import FLAT_BANDS
from instrusim.declarations.keys import choice, flag, integer, number, quantity
from instrusim.declarations.ranges import TIMES, WIDTHS
from instrusim.planning.band_baselines import baselines_in_band
from instrusim.planning.beams import limits_of, mid_band, stokes_seen
from instrusim.survey.overlap import FIELDS_OVERLAP

_HOUR = 3600.0
_LARGEST_MOSAIC = 100
_FIELDS_WITH_NUISANCES = 200


@frozen(kw_only=True)
class _Request:
    total_time: Quantity = quantity(u.s, positive=True, within=TIMES)
    spectrum: str | None = choice(*SPECTRA[:3], default=None)
    ell: float | None = number(positive=True, default=None)
    sigma: float = number(positive=True, default=4.0)
    mosaic_fields: int = integer(default=1)
    sensitivity: float | None = number(positive=True, default=None)
    time_per_field: Quantity | None = quantity(u.s, positive=True, within=TIMES, default=None)
    power: float | None = number(positive=True, default=None)
    beam_fwhm: Quantity | None = quantity(u.rad, positive=True, within=WIDTHS, default=None)
    exact: bool = flag(default=True)


@frozen(kw_only=True)
class PlannedSurvey:
    """One of the surveys in a Plan.

    Attributes
    ----------
    fields
        The number of independent fields.
    hours_per_field
        The time on each, in hours.
    error
        The band's error from the closed form, in µK².
    exact_error
        The same from a Fisher forecast of this survey, or None if there is none.
    side
        That of a mosaic, in degrees, or None for single pointings.
    pointings
        How many lie along that side.
    """

    fields: int
    hours_per_field: float
    error: float
    exact_error: float | None = None
    side: float | None = None
    pointings: int = 1

    @property
    def days(self) -> float:
        """The time on the sky for all the fields, in days."""
        return self.fields * self.hours_per_field / 24


@frozen(kw_only=True, repr=False)
class Plan:
    """The best surveys of one band, as `plan` finds them. Printing it gives a table.

    Attributes
    ----------
    spectrum
        "TT", "EE" or "BB".
    ell_min, ell_max
        The edges of the band.
    power
        The mean D_ℓ in the band, in µK².
    sensitivity
        The noise of one baseline over all its channels, in Jy s^½.
    baselines
        How many lie in the band.
    independent_baselines
        How many of those differ.
    balance_hours
        The time on a pointing after which noise equals signal, in hours.
    sigma
        The significance that `detection` aims at.
    single_pointing
        The best way to share the total time between single pointings.
    mosaic
        The best way to spend it on mosaics.
    detection
        The shortest survey of single pointings that detects the band at `sigma`.
    resolution
        `resolution_limits` for that mosaic.
    """

    spectrum: str
    ell_min: float
    ell_max: float
    power: float
    sensitivity: float
    baselines: int
    independent_baselines: int
    balance_hours: float
    sigma: float
    single_pointing: PlannedSurvey
    mosaic: PlannedSurvey
    detection: PlannedSurvey
    resolution: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values for JSON, with each survey as a dict."""
        return asdict(self)

    def __repr__(self) -> str:
        mosaic = self.mosaic
        surveys = {
            "single pointings": self.single_pointing,
            f"mosaic, {mosaic.side:.3g}° ({mosaic.pointings} × {mosaic.pointings})": mosaic,
            f"{self.sigma:g}σ detection": self.detection,
        }
        rows = [
            f"{name:26}{each.fields:8,}{each.hours_per_field:14,.4g}{each.days:12,.1f}{each.error:14.3g}"
            + (f"{each.exact_error:9.3g}" if each.exact_error else "")
            for name, each in surveys.items()
        ]
        limits = self.resolution
        return "\n".join(
            [
                f"{self.spectrum} at ℓ = {self.ell_min:.0f}–{self.ell_max:.0f}, where D_ℓ = {self.power:.3g} µK². "
                "Baselines in "
                f"the band: {self.baselines} ({self.independent_baselines} independent), "
                f"each {self.sensitivity:.3g} Jy s^½.",
                f"Noise equals signal after {self.balance_hours:,.3g} h on a pointing.",
                "",
                f"{'':26}{'fields':>8}{'h per field':>14}{'days':>12}{'closed form':>14}{'exact':>9}",
                *rows,
                "",
                "The last two columns are the band's error in µK². The exact one is a Fisher forecast of that survey.",
                f"Narrowest bands: Δℓ = {limits['single_pointing']:.0f} for one pointing (a baseline's window is "
                f"{limits['window_fwhm']:.0f} wide), and {limits['field']:.0f} for the mosaic.",
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def plan(
    campaign: Campaign,
    total_time: Quantity | str | None = None,
    *,
    spectrum: str | None = None,
    ell: float | None = None,
    sigma: float = 4.0,
    mosaic_fields: int = 1,
    sensitivity: float | None = None,
    time_per_field: Quantity | str | None = None,
    power: float | None = None,
    beam_fwhm: Quantity | str | None = None,
    exact: bool = True,
) -> Plan:
    """The best surveys of one band, which is one uv-beam wide, for the campaign's instrument and sky.

    The closed form of the band's error is D_ℓ √(2/(F M N)) (1 + M t₀/t), for F fields of M beam areas, each observed
    for a time t with N independent baselines. After t₀ on one pointing, noise equals signal. For a fixed total time the
    error is least where t = M t₀. It needs still baselines of steady noise in one band, so dishes on the ground, an
    atmosphere, several bands and feeds that mix T with polarization are refused: `optimize` takes those.

    Parameters
    ----------
    campaign
        It gives the instrument, the spectrum, any nuisances, and the geometry of the sky and of the estimator.
    total_time
        Time on the sky, such as "180 d". Default: the campaign's, or 180 days if it has no strategy.
    spectrum
        "TT", "EE" or "BB". Default: EE if it is measured, and otherwise TT.
    ell
        The multipole at the band's centre. Default: that of the shortest baseline.
    sigma
        The significance for which to plan a detection.
    mosaic_fields
        The number of mosaics that share the time.
    sensitivity
        The noise of one baseline over all its channels, in Jy s^½, in place of the instrument's.
    time_per_field
        t₀, in place of the value that follows from the noise. It changes the closed form alone.
    power
        D_ℓ in µK², in place of the sky's. It changes the closed form alone.
    beam_fwhm
        The angle of a Gaussian beam, in place of the dish's. It changes the closed form alone.
    exact
        Whether each survey also gets a Fisher forecast, which takes longer.
    """
    if campaign.surveys:
        raise InputError("are several, and a plan is for one instrument. Plan each, or use `optimize`.", "surveys")
    strategy = campaign.strategy
    if total_time is None:
        total_time = strategy.fields * strategy.time_per_field if strategy else 180 * u.day
    asked = _Request(
        total_time=total_time,
        spectrum=spectrum,
        ell=ell,
        sigma=sigma,
        mosaic_fields=mosaic_fields,
        sensitivity=sensitivity,
        time_per_field=time_per_field,
        power=power,
        beam_fwhm=beam_fwhm,
        exact=exact,
    )
    try:
        return _Planner(campaign, asked).plan()
    except ArithmeticError:
        numbers = ("total_time", "sigma", "mosaic_fields", "sensitivity", "time_per_field", "power", "beam_fwhm")
        given = ", ".join(f"{name} = {value}" for name in numbers if (value := getattr(asked, name)) is not None)
        raise InputError(
            f"The plan is beyond the range of floating-point numbers, with {given}. Check these values and their units."
        ) from None


class _Planner:
    def __init__(self, campaign: Campaign, asked: _Request) -> None:
        self._campaign, self._asked, instrument = campaign, asked, campaign.instrument
        stokes = stokes_seen(instrument)
        self._spectrum = asked.spectrum or ("EE" if set(stokes) - {"T"} else "TT")
        Bands(spectra=(self._spectrum,)).chosen(stokes)
        self._middle = mid_band(instrument)
        band = baselines_in_band(instrument, self._spectrum, asked.ell)
        self._dish, self._centre, self._edges = band.dish, band.centre, band.edges
        self._count, self._independent, self._own_sensitivity = band.count, band.independent, band.sensitivity
        self._sensitivity = asked.sensitivity or self._own_sensitivity

    def plan(self) -> Plan:
        asked, dish, (low, high) = self._asked, self._dish, self._edges
        ell = 2 * np.pi * np.linspace(low, high, 2000)
        power = asked.power or float(self._campaign.sky.power(ell)[SPECTRA.index(self._spectrum)].mean())
        if not power:
            raise InputError(
                f"has no {self._spectrum} at ℓ = {ell[0]:.0f}–{ell[-1]:.0f}. Give a power to plan for.", "sky"
            )
        fwhm = dish.fwhm(self._middle) if asked.beam_fwhm is None else asked.beam_fwhm.to_value(u.rad)
        beam = (
            float(dish.uv_beam(np.zeros(1), self._middle)[0])
            if asked.beam_fwhm is None
            else np.pi * fwhm**2 / np.log(16)
        )

        # The time at which the noise's power equals the sky's (eq. 32). The beam's solid angle cancels.
        half_annulus = np.pi * (high**2 - low**2) / 2
        c_ell = power / (2 * np.pi * self._centre**2)
        noise_rate = (self._sensitivity / intensity_per_microkelvin(self._middle)) ** 2
        balance = float(noise_rate * half_annulus / (self._count * c_ell))
        if asked.time_per_field is not None:
            balance = float(asked.time_per_field.to_value(u.s))
        total = float(asked.total_time.to_value(u.s))

        def survey(fields: int, seconds: float, beams: float = 1.0) -> PlannedSurvey:
            """Sample variance, times 1 + noise/signal (eqs. 31 and 34)."""
            error = power * math.sqrt(2 / (fields * beams * self._independent)) * (1 + beams * balance / seconds)
            if not 0 < error < math.inf:
                raise OverflowError
            return PlannedSurvey(fields=fields, hours_per_field=seconds / _HOUR, error=error)

        if not 0 < balance < math.inf or not beam > 0:
            raise OverflowError
        fields, each = max(round(total / balance), 1), total / asked.mosaic_fields
        beams = max(each / balance, 1)  # the area in beams at which noise equals signal (eq. 35)
        # The paper spaces its pointings by three quarters of the beam.
        side, spacing = math.sqrt(beams * beam), 0.75 * fwhm
        mosaic = evolve(
            survey(asked.mosaic_fields, each, beams), side=math.degrees(side), pointings=max(round(side / spacing), 1)
        )
        detecting = math.ceil(8 * asked.sigma**2 / self._independent)
        if (skies := max(fields, asked.mosaic_fields * beams, detecting) * beam / (4 * np.pi)) > 1:
            warn(
                f"The closed form asks for up to {skies:,.1f} times the whole sky, so its errors cannot be reached. "
                "Plan for less time, or for a fainter spectrum."
            )
        return Plan(
            spectrum=self._spectrum,
            ell_min=float(ell[0]),
            ell_max=float(ell[-1]),
            power=power,
            sensitivity=self._sensitivity,
            baselines=self._count,
            independent_baselines=self._independent,
            balance_hours=balance / _HOUR,
            sigma=asked.sigma,
            single_pointing=self._with_exact(survey(fields, total / fields), spacing),
            mosaic=self._with_exact(mosaic, spacing),
            detection=self._with_exact(survey(detecting, balance), spacing),
            resolution=limits_of(dish, self._middle, side * u.rad),
        )

    def _with_exact(self, survey: PlannedSurvey, spacing: float) -> PlannedSurvey:
        if not self._asked.exact:
            return survey
        # Another sensitivity is the same as another time.
        hours = survey.hours_per_field * (self._own_sensitivity / self._sensitivity) ** 2
        layout = {"type": "mosaic", "pattern": "square", "shape": [survey.pointings] * 2, "spacing": spacing * u.rad}
        # A forecast's variance goes as 1/fields, so one field stands for all. A nuisance may cost a whole field.
        fields = min(survey.fields, _FIELDS_WITH_NUISANCES) if self._campaign.nuisances else 1
        sky = self._campaign.sky
        changes: dict[str, Any] = {
            "strategy": layout | {"time_per_field": hours * u.h, "fields": fields},
            "bands": {"spectra": [self._spectrum], "u_edges": list(self._edges)},
            "estimator": {"geometry": self._campaign.estimator.__analysis_keys__().get("geometry", "auto")},
            **dict.fromkeys(("pixelizer", "calendar", "parameters")),
            "sky": {"spectrum": sky.power, "geometry": "curved" if sky.is_curved else "flat"},
        }
        try:
            if survey.pointings > _LARGEST_MOSAIC:
                raise InputError(f"it has over {_LARGEST_MOSAIC} pointings on a side. Plan for more fields.")
            if sky.is_curved and (survey.pointings - 1) * spacing > np.pi:
                raise InputError("it reaches past both poles. Plan for more fields, or for less time.")
            error = _forecast_error(self._campaign, changes)
            return evolve(survey, exact_error=error * math.sqrt(fields / survey.fields))
        except InputError as error:
            warn(f"A survey has no exact forecast: {error}")
            return survey


def _forecast_error(campaign: Campaign, changes: dict[str, Any]) -> float:
    """The error of a plan's one band. Its fields' places and its shape are stand-ins, so no warning is about those."""
    heard: list[str] = []
    with withholding_warnings(), noting_warnings(heard):
        result = campaign.changed(changes).forecast()
    for message in heard:
        if not message.startswith((FIELDS_OVERLAP, FLAT_BANDS)):
            warn(message)
    return float(result.error[0])
