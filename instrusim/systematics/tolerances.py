"""A tolerance budget: the bias from each of a campaign's effects, and how large the effect may be."""

from collections.abc import Sequence
from functools import cache
from numbers import Integral, Real
from os import PathLike
from pathlib import Path

import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, located, noting_warnings, suggest, warn
from instrusim.base.types import Floats, Mask
from instrusim.campaign.campaign import Campaign
from instrusim.declarations.plugins import name_of
from instrusim.observing.effect import Effect
from instrusim.parameters.fisher import fit_parameters
from instrusim.results.band_powers import BandPowers
from instrusim.running.progress import track
from instrusim.systematics import outputs
from instrusim.systematics.allowed import FEWEST_SKIES, NotGrowingError, find_allowed
from instrusim.systematics.budget_result import Budget, Tolerance, errors_of, names_of
from instrusim.systematics.paired import PairedRuns
from instrusim.systematics.sizes import LARGEST_FACTOR, largest_factor, scaled, sizes_of

# The largest of many biases is overestimated once their errors are more than this share of the limit.
_NOISE_WARNED_OF = 0.25


def budget(
    campaign: Campaign,
    *,
    limit: float = 0.1,
    only: str | Sequence[str] | None = None,
    realizations: int = 32,
    output: str | PathLike[str] | None = None,
) -> Budget:
    """Find what each of a campaign's effects does by itself, from simulations with and without it on the same skies.

    Parameters
    ----------
    campaign
        With one or more effects, and any free parameters.
    limit
        How far a band or a free parameter may move, in units of its forecast error.
    only
        The spectra and free parameters that are held to the limit, such as ["BB", "r"]. By default all are.
    realizations
        The most skies to use for an effect, 4 or more. Fewer are used if they give the biases to 5% of the limit.
    output
        A folder for the table and the figure. They are also added to the report that is there, or to a new one.

    Returns
    -------
    Budget
        For each effect the bias of each band in µK² and of each free parameter, and the factor by which its sizes may
        be multiplied.
    """
    if not (isinstance(limit, Real) and 0 < limit < np.inf):
        raise InputError(f"is {limit!r}. Give a positive number of σ, such as 0.1.", "limit")
    if not isinstance(realizations, Integral) or realizations < FEWEST_SKIES:
        raise InputError(f"is {realizations!r}. Give a whole number, {FEWEST_SKIES} or more.", "realizations")
    effects = _effects_of(campaign)
    if output is not None:
        outputs.check(Path(output), "budget", Budget._FORMAT, campaign)

    heard: list[str] = []
    with noting_warnings(heard):
        runs = PairedRuns(campaign)
        forecast = _with_parameters(runs.forecast, campaign)
        held = _held(forecast, only)
        tolerances = []
        for place, effect in track(list(effects.items()), "Effects"):
            tolerances.append(_tolerance(runs, effect, place, forecast, held, float(limit), realizations))
    provenance = campaign._provenance(campaign.seed, [*campaign._pipeline.warnings, *heard], None)
    result = Budget(effects=tuple(tolerances), forecast=forecast, limit=float(limit), provenance=provenance)
    if output is not None:
        outputs.write(result, Path(output), "budget")
    return result


def _effects_of(campaign: Campaign) -> dict[str, Effect]:
    """Each effect that some survey has, by its place in the campaign."""
    found = {f"effects.{index}": effect for index, effect in enumerate(campaign.effects)}
    for number, survey in enumerate(campaign.surveys):
        found |= {f"surveys.{number}.effects.{index}": effect for index, effect in enumerate(survey.effects or ())}
    in_use = {id(effect) for survey in campaign._pipeline.surveys for effect in survey.keys.effects}
    effects = {place: effect for place, effect in found.items() if id(effect) in in_use}
    if not effects:
        raise InputError(
            "is empty, so there is nothing to budget. Add [[effects]]: `instrusim list` has them.", "effects"
        )
    for place, effect in effects.items():
        with located(table=place):
            if not sizes_of(effect) and effect.size_keys:
                raise InputError(f"has no size to multiply. Give one of {', '.join(effect.size_keys)} a value.")
    return effects


def _with_parameters(forecast: BandPowers, campaign: Campaign) -> BandPowers:
    if not campaign.parameters:
        return forecast
    with located(table="parameters"):
        return evolve(forecast, parameters=fit_parameters(forecast, campaign.parameters, campaign.sky.cosmology))


def _held(forecast: BandPowers, only: str | Sequence[str] | None) -> Mask:
    """Which of the bands, and then of the free parameters, are held to the limit."""
    kinds = [*forecast.spectrum, *(forecast.parameters.names if forecast.parameters else ())]
    chosen = [only] if isinstance(only, str) else list(only or kinds)
    for name in chosen:
        if name not in kinds:
            raise InputError(
                f'has "{name}", which is neither a spectrum of the bands nor a free parameter. '
                f"{suggest(str(name), kinds)}",
                "only",
            )
    return np.isin(kinds, chosen)


def _tolerance(
    runs: PairedRuns, effect: Effect, place: str, forecast: BandPowers, held: Mask, limit: float, most_skies: int
) -> Tolerance:
    @cache
    def shift(factor: float, sky: int) -> Floats:
        """Of the bands, and then of the free parameters."""
        try:
            bands = runs.shift(effect, factor, sky)
        except InputError as error:
            # The engine is given each effect alone, and so calls it the first.
            error.key = error.key.replace("effects.0", place, 1)
            raise
        return np.concatenate([bands, forecast.parameters.shifts(bands)]) if forecast.parameters else bands

    sigma, kind = errors_of(forecast), name_of(effect)
    try:
        allowed = find_allowed(
            lambda factor, sky: (shift(factor, sky) / sigma)[held], limit, largest_factor(effect), most_skies
        )
    except NotGrowingError as refusal:
        sizes = list(sizes_of(effect))
        raise InputError(refusal.problem, f"{place}.{sizes[0]}" if len(sizes) == 1 else place) from None
    if not allowed.settled:
        warn(f"The bias from {place} ({kind}) is far from a parabola, and its allowed factor has not settled.")
    elif allowed.noise > _NOISE_WARNED_OF:
        warn(
            f"After {allowed.skies} skies the biases from {place} ({kind}) are known only to {allowed.noise:.0%} of "
            "the limit, so its allowed factor may be too small. Use more realizations."
        )

    shifts, bands = np.array([shift(1.0, sky) for sky in range(allowed.skies)]), len(forecast)
    bias, error = shifts.mean(axis=0), shifts.std(axis=0, ddof=1) / np.sqrt(allowed.skies)
    factor = np.inf if allowed.factor >= LARGEST_FACTOR else allowed.factor
    if allowed.deciding is not None:
        limited_by = names_of(forecast)[np.flatnonzero(held)[allowed.deciding]]
    else:
        limited_by = "nothing" if factor == np.inf else "the range of its keys"
    return Tolerance(
        type=kind,
        place=place,
        bias=bias[:bands],
        bias_error=error[:bands],
        parameter_bias=bias[bands:],
        parameter_bias_error=error[bands:],
        allowed_factor=factor,
        allowed_factor_error=allowed.error,
        allowed=scaled(effect, factor) if effect.size_keys and factor < np.inf else None,
        limited_by=limited_by,
        realizations=allowed.skies,
    )
