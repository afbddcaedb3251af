"""What a search can aim for."""

import re
from collections.abc import Callable

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Indices
from instrusim.campaign.campaign import Campaign
from instrusim.parameters.table import check_free, parameter_of
from instrusim.results.band_powers import BandPowers

FORMS = (
    "error:EE:2 (a band's error, counting from 1), error:EE@1300 (by multipole), error:r (a free parameter's error), "
    "snr:EE, or width:TT:0.3"
)
_MOST_BANDS = 200


@frozen
class Objective:
    """`measure` gives a campaign's value, and the campaign that has it."""

    label: str
    measure: Callable[[Campaign], tuple[float, Campaign]]
    maximized: bool = False


def objective_from(given: str | Callable[[BandPowers], float]) -> Objective:
    if callable(given):
        return Objective("Objective", lambda campaign: (float(given(campaign.forecast())), campaign))
    if parameter := parameter_of(given):
        return Objective(f"Error of {parameter}", lambda campaign: (_parameter_error(campaign, parameter), campaign))
    match = re.fullmatch(rf"(error|snr|width):({'|'.join(SPECTRA)})(?:([:@])(\d+\.?\d*|\.\d+))?", given.strip(), re.I)
    kind, name, sign, value = (
        (match[1].lower(), match[2].upper(), match[3], float(match[4] or 0)) if match else ("", "", "", 0)
    )
    if kind == "snr" and not sign:
        return Objective(f"Total S/N on {name}", lambda campaign: (_snr(campaign, name), campaign), True)
    if kind == "error" and sign:
        where = f"at ℓ = {value:g}" if sign == "@" else f"band {value:g}"
        return Objective(
            f"Error of {name} {where} [µK²]",
            lambda campaign: (_error(campaign.forecast(), name, sign, value), campaign),
        )
    if kind == "width" and sign == ":" and 0 < value < 1:
        return Objective(
            f"Narrowest Δℓ of {name} with correlations under {value:g}",
            lambda campaign: _narrowest(campaign, name, value),
        )
    raise InputError(f'is "{given}". Write {FORMS}.', "objective")


def _parameter_error(campaign: Campaign, name: str) -> float:
    check_free(campaign.parameters, name)
    fit = campaign.forecast().parameters
    assert fit is not None, "a forecast has its parameters, or is refused"
    return fit[name][1]


def _bands(result: BandPowers, name: str) -> Indices:
    if name not in result.spectrum:
        raise InputError(f"names {name}, which is not among the campaign's bands.spectra.", "objective")
    return np.flatnonzero(np.array(result.spectrum) == name)


def _snr(campaign: Campaign, name: str) -> float:
    if not getattr(campaign.sky.power, name).any():
        raise InputError(
            f'is "snr:{name}", and the sky has no {name} power. Aim for an error, such as "error:{name}:1".',
            "objective",
        )
    return _total_ratio(campaign.forecast(), name)


def _total_ratio(result: BandPowers, name: str) -> float:
    """The total signal-to-noise of a spectrum, √(pᵀC⁻¹p), for its bands' powers p and their covariance C."""
    bands = _bands(result, name)
    power, covariance = result.expected[bands], result.covariance[np.ix_(bands, bands)]
    return float(np.sqrt(power @ np.linalg.solve(covariance, power)))


def _error(result: BandPowers, name: str, sign: str, value: float) -> float:
    bands = _bands(result, name)
    wanted = (
        (result.ell_min[bands] <= value) & (value < result.ell_max[bands])
        if sign == "@"
        else np.arange(len(bands)) + 1 == value
    )
    if not wanted.any():
        limits = f"ℓ = {result.ell_min[bands[0]]:.0f} to {result.ell_max[bands[-1]]:.0f}"
        raise InputError(f"names a band that is not there: {name} has {len(bands)}, from {limits}.", "objective")
    return float(result.error[bands[wanted]][0])


def _narrowest(campaign: Campaign, name: str, limit: float) -> tuple[float, Campaign]:
    """Cut the well-covered range into ever more bands, and interpolate to where the worst pair reaches the limit."""
    low, high = campaign._pipeline.covered_range
    tried: dict[int, tuple[float, Campaign]] = {}

    def worst(count: int) -> float:
        if count not in tried:
            edges = np.linspace(low, high, count + 1).round(2).tolist()
            bands = {"spectra": [name], "u_edges": edges, "shape": campaign.bands.shape}
            cut = campaign.changed({"bands": bands, "parameters": None})  # one spectrum may not determine them
            try:
                tried[count] = float(np.abs(np.diag(cut.forecast().correlation, 1)).max(initial=0)), cut
            except InputError:
                if count == 1:
                    raise
                tried[count] = 1.0, cut  # too narrow to be measured at all
        return tried[count][0]

    good, bad = 1, 4
    while bad < _MOST_BANDS and worst(bad) <= limit:
        good, bad = bad, 2 * bad
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if worst(middle) <= limit else (good, middle)
    count = np.interp(limit, [worst(good), max(worst(bad), limit)], [good, bad])
    return float(2 * np.pi * (high - low) / count), tried[good][1]
