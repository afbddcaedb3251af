"""The paper's closed forms for one wide band (eqs. 29–36), beside exact forecasts of the surveys that they suggest."""

import math
from html import escape
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import asdict, evolve, frozen

from instrusim.analysis.bands import Bands
from instrusim.base.errors import InputError, warn
from instrusim.base.physics import SPECTRA, SPEED_OF_LIGHT, intensity_per_microkelvin
from instrusim.campaign.campaign import Campaign
from instrusim.declarations.keys import choice, flag, integer, number, quantity
from instrusim.numerics.geometry import length
from instrusim.planning.beams import resolution_limits

_HOUR = 3600.0
_LARGEST_MOSAIC = 100
_FIELDS_WITH_NUISANCES = 200


@frozen(kw_only=True)
class _Request:
    total_time: Quantity = quantity(u.s, positive=True)
    spectrum: str | None = choice(*SPECTRA[:3], default=None)
    ell: float | None = number(positive=True, default=None)
    sigma: float = number(positive=True, default=4.0)
    mosaic_fields: int = integer(default=1)
    sensitivity: float | None = number(positive=True, default=None)
    time_per_field: Quantity | None = quantity(u.s, positive=True, default=None)
    power: float | None = number(positive=True, default=None)
    beam_fwhm: Quantity | None = quantity(u.rad, positive=True, default=None)
    exact: bool = flag(default=True)


@frozen(kw_only=True)
class PlannedSurvey:
    """Errors are in µK². A mosaic's `side` is in degrees, and `pointings` counts those along it."""

    fields: int
    hours_per_field: float
    error: float
    exact_error: float | None = None
    side: float | None = None
    pointings: int = 1

    @property
    def days(self) -> float:
        return self.fields * self.hours_per_field / 24


@frozen(kw_only=True, repr=False)
class Plan:
    """`power` is D_ℓ in µK² and `sensitivity` is in Jy s^½. At `balance_hours` per field, noise equals signal."""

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
    """The best surveys of one band for the campaign's instrument and sky.

    `total_time` defaults to the campaign's, or to 180 days. The band is one uv-beam wide, about `ell` or the shortest
    baseline, in `spectrum` (EE if it is measured). `sensitivity` (Jy s^½, one baseline, the whole band) replaces the
    instrument's. `time_per_field` (at which noise equals signal), `power` (µK²) and `beam_fwhm` replace those inputs
    of the closed form alone.
    """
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
        correlator, dish = instrument.correlator, instrument.dish
        self._spectrum = asked.spectrum or ("EE" if set(correlator.stokes) - {"T"} else "TT")
        Bands(spectra=(self._spectrum,)).chosen(correlator.stokes)
        self._middle = float(correlator.band.mean().to_value(u.Hz))

        metres = length(instrument.array.baselines().to_value(u.m))
        baselines, half = metres * self._middle / SPEED_OF_LIGHT, dish.uv_fwhm(self._middle) / 2
        self._centre = asked.ell / (2 * np.pi) if asked.ell else float(baselines.min())
        self._edges = max(self._centre - half, 1.0), self._centre + half
        if not (inside := np.abs(baselines - self._centre) < half).any():
            lengths = ", ".join(f"{each:.0f}" for each in np.unique(np.round(2 * np.pi * baselines, -1))[:12])
            raise InputError(f"is {asked.ell:g}, where there is no baseline. They are near ℓ = {lengths}.", "ell")
        self._count, self._independent = int(inside.sum()), len(set(instrument.array.redundancy()[inside]))

        at = 2 * np.pi * np.outer(metres[inside], correlator.frequencies.to_value(u.Hz)) / SPEED_OF_LIGHT
        noise = np.broadcast_to(
            correlator.sensitivity(dish, at).to_value(u.Jy * u.s**0.5), (*at.shape, len(correlator.stokes))
        )
        products = [(name == "T") == (self._spectrum == "TT") for name in correlator.stokes]
        self._own_sensitivity = float((noise[..., products] ** -2.0).sum(axis=1).mean() ** -0.5)
        self._sensitivity = asked.sensitivity or self._own_sensitivity

    def plan(self) -> Plan:
        asked, dish, (low, high) = self._asked, self._campaign.instrument.dish, self._edges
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

        # Eq. 32. The beam's solid angle cancels.
        area, signal = np.pi * (high**2 - low**2) / 2, power / (2 * np.pi * self._centre**2)
        balance = float(
            (self._sensitivity / intensity_per_microkelvin(self._middle)) ** 2 * area / (self._count * signal)
        )
        if asked.time_per_field is not None:
            balance = float(asked.time_per_field.to_value(u.s))
        total = float(asked.total_time.to_value(u.s))

        def survey(fields: int, seconds: float, beams: float = 1.0) -> PlannedSurvey:
            """Eqs. 31 and 34."""
            error = power * math.sqrt(2 / (fields * beams * self._independent)) * (1 + beams * balance / seconds)
            if not 0 < error < math.inf:
                raise OverflowError
            return PlannedSurvey(fields=fields, hours_per_field=seconds / _HOUR, error=error)

        if not 0 < balance < math.inf or not beam > 0:
            raise OverflowError
        fields, each = max(round(total / balance), 1), total / asked.mosaic_fields
        beams = max(each / balance, 1)  # eq. 35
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
            resolution=resolution_limits(self._campaign.instrument, side * u.rad),
        )

    def _with_exact(self, survey: PlannedSurvey, spacing: float) -> PlannedSurvey:
        if not self._asked.exact:
            return survey
        # Another sensitivity is the same as another time.
        hours = survey.hours_per_field * (self._own_sensitivity / self._sensitivity) ** 2
        layout = {"type": "mosaic", "pattern": "square", "shape": [survey.pointings] * 2, "spacing": spacing * u.rad}
        # A forecast's variance goes as 1/fields, so one field stands for all. A nuisance may cost a whole field.
        fields = min(survey.fields, _FIELDS_WITH_NUISANCES) if self._campaign.nuisances else 1
        changes: dict[str, Any] = {
            "strategy": layout | {"time_per_field": hours * u.h, "fields": fields},
            "bands": {"spectra": [self._spectrum], "u_edges": list(self._edges)},
            "estimator": {},
            **dict.fromkeys(("pixelizer", "calendar")),
            "sky": {"spectrum": self._campaign.sky.power},
        }
        try:
            if survey.pointings > _LARGEST_MOSAIC:
                raise InputError(f"it has over {_LARGEST_MOSAIC} pointings on a side. Plan for more fields.")
            error = float(self._campaign.changed(changes).forecast().error[0])
            return evolve(survey, exact_error=error * math.sqrt(fields / survey.fields))
        except InputError as error:
            warn(f"A survey has no exact forecast: {error}")
            return survey
