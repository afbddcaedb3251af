"""The search for a layout: many random ones, descents from the best of them, and exact forecasts of the best ends."""

from collections.abc import Callable
from numbers import Integral
from os import PathLike
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from instrusim.base.errors import InputError, located, warn
from instrusim.base.types import Floats
from instrusim.campaign.authorship import CAMPAIGN, FIGURE, sealed_toml, signed_png
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.leftovers import check_none_left
from instrusim.campaign.overwriting import check_outputs
from instrusim.campaign.repeating import needs
from instrusim.declarations.added_keys import added_value
from instrusim.declarations.config import to_table
from instrusim.declarations.units import to_quantity
from instrusim.figures.style import png
from instrusim.hardware.array import is_on_ground
from instrusim.hardware.arrays import ListedArray
from instrusim.hardware.baselines import baselines_of
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.geometry import length
from instrusim.planning.layouts.descent import Landscape
from instrusim.planning.layouts.fast_forecast import FastForecast
from instrusim.planning.layouts.platform import DECIMALS, Platform
from instrusim.planning.layouts.result import OptimalLayout
from instrusim.planning.objectives import Objective, objective_from
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import staged
from instrusim.running.progress import track
from instrusim.running.random_streams import stream

_OUTPUTS = {"instrument.toml": CAMPAIGN, "best.toml": CAMPAIGN, "layout.png": FIGURE}
_MOVED = ", with its dishes moved"
_DRAWS_PER_START = 25
_MOST_STARTS = 10_000
_WIDEST = 10_000  # dish diameters
_MOST_CONFIRMED = 4
# Layouts whose approximate values agree to this share are taken to be one, perhaps turned or mirrored.
_SAME_VALUE = 1e-3
# The factor by which the winner's two values may differ before the search is in doubt.
_TRUSTED = 1.5


def optimize_layout(
    campaign: Campaign,
    objective: str | Callable[[BandPowers], float],
    *,
    radius: Quantity | str | None = None,
    gap: Quantity | str = "0 m",
    symmetry: int = 1,
    starts: int = 8,
    output: str | PathLike[str] | None = None,
) -> OptimalLayout:
    """Move the dishes on their platform to where they serve an objective best.

    The search uses an approximate forecast, and the exact one chooses among the best few layouts. If the campaign's
    own layout is allowed, the winner is never worse than it. The campaign's seed keys the search.

    Parameters
    ----------
    campaign
        Gives the dishes, the strategy and the bands. Its own layout must measure all the bands, and so will the winner.
    objective
        As for `optimize`. A function is also given approximate forecasts, whose `ell` has steps of up to 25 with the
        windows summed over each, and whose `noise_windows` are those of the campaign's own layout.
    radius
        Of the platform, such as "1.5 m". No dish's rim goes beyond it. Default: what the dishes now take up.
    gap
        The least distance between the rims of two dishes.
    symmetry
        The layout is the same when turned by 360° over this number. 1 is no symmetry.
    starts
        How many layouts are improved step by step. The time grows in proportion.
    output
        A folder for instrument.toml, the campaign best.toml, and layout.png.
    """
    _check_movable(campaign)
    for name, number in {"symmetry": symmetry, "starts": starts}.items():
        if not isinstance(number, Integral) or isinstance(number, bool) or number < 1:
            raise InputError(f"is {number!r}. Give a whole number, 1 or more.", name)
    if starts > _MOST_STARTS:
        raise InputError(f"is {starts:,}, and would take days. Use at most {_MOST_STARTS:,}.", "starts")
    aim = objective_from(objective)
    platform, start = platform_of(campaign.instrument, radius, gap, symmetry)
    if output is not None:
        check_outputs(Path(output), _OUTPUTS, campaign, campaign._file)
        check_none_left(Path(output), {"objective.ecsv": "instrusim-search"}, "a search of keys")
    drawn = _drawn(platform, start, _DRAWS_PER_START * starts, stream(campaign.seed, 0, "layouts"))

    # Default bands follow the baselines. They are fixed, so that all layouts are asked the same question.
    campaign = campaign.changed({"bands": campaign._pipeline.analysis.bands})
    start_value, as_measured = aim.measure(campaign)
    at_start = start_value, moved(as_measured, start)
    diameter = 2 * max(platform.radius, length(start).max())
    landscape = Landscape(FastForecast(campaign, diameter), aim, platform, start)
    firsts = _distinct(landscape, drawn)
    # The campaign's own layout is the second start, however it ranks.
    if (own := platform.made_room(platform.coordinates(start))) is not None:
        firsts[1:1] = _distinct(landscape, [own])
    ends = [landscape.descend(first) for first in track(firsts[:starts], "Moving the dishes")]
    finalists = [platform.built(end) for end in _distinct(landscape, ends)]

    found = _confirmed(campaign, aim, landscape, start, at_start, finalists)
    if output is not None:
        _write(found, Path(output))
    return found


def platform_of(
    instrument: Instrument, radius: Quantity | str | None, gap: Quantity | str, symmetry: int
) -> tuple[Platform, Floats]:
    """The allowed layouts, and the instrument's own about the platform's centre, in metres."""
    diameters, positions = baselines_of(instrument).diameters, instrument.array.configurations[0].to_value(u.m)

    def taken_up(places: Floats) -> float:
        return float((length(places) + diameters / 2).max())

    # A layout file may have its origin anywhere, such as at the first dish.
    centred = positions - positions.mean(axis=0)
    start = centred if taken_up(centred) < taken_up(positions) - 10.0**-DECIMALS else positions
    metres = taken_up(start) if radius is None else _metres(radius, "radius")
    if radius is not None and metres > _WIDEST * diameters.max():
        raise InputError(f"is {metres:g} m, or more than {_WIDEST:,} dish diameters. Check its unit.", "radius")
    kinds = added_value(instrument.array, "dishes") or ["alike"] * len(start)
    return Platform(diameters, kinds, start, metres, _metres(gap, "gap"), symmetry), start


def moved(campaign: Campaign, positions: Floats) -> Campaign:
    """The campaign with its dishes at these positions in metres."""
    array = ListedArray(positions=positions * u.m, dishes=added_value(campaign.instrument.array, "dishes"))
    return campaign.changed({"instrument.array": array})


def _metres(given: Quantity | str, name: str) -> float:
    with located(table=name):
        value = to_quantity(given, u.m)
        if not (value.isscalar and np.isfinite(value) and value >= 0):
            raise InputError(f'is {value}. Give one length that is not negative, such as "1.5 m".')
    return float(value.to_value(u.m))


def _check_movable(campaign: Campaign) -> None:
    array = campaign.instrument.array
    for index, survey in enumerate(campaign.surveys):
        if survey.instrument is not None:
            raise InputError(
                "is that survey's own, and a layout is sought for one instrument. Give it to the campaign, for all "
                "the surveys to share.",
                f"surveys.{index}.instrument",
            )
    if is_on_ground(array):
        raise InputError(
            'is "ground", and a layout is sought only on a platform, where no dish shadows another. Compare layouts on '
            "the ground with optimize --vary instrument=A,B.",
            "instrument.array.mount",
        )
    if len(array.configurations) > 1:
        raise InputError(
            f"has {len(array.configurations)} configurations, and a layout is one. Start from an array of the type "
            '"positions".',
            "instrument.array",
        )
    if not np.array_equal(array.pairs, np.column_stack(np.triu_indices(len(array.configurations[0]), 1))):
        raise InputError(
            'has pairs of its own, which a list of positions cannot hold. Start from an array of the type "positions", '
            "and leave pairs out with correlator.flagged_baselines.",
            "instrument.array",
        )


def _drawn(platform: Platform, start: Floats, count: int, random: np.random.Generator) -> list[Floats]:
    """The coordinates of random layouts: in turn on a lattice, and scattered over more or less of the platform."""
    draws = (
        platform.scattered(random, random.uniform(0.3, 1)) if index % 2 else platform.on_lattice(random)
        for index in range(count)
    )
    drawn = [each for each in draws if each is not None]
    if not drawn and not platform.allows(start):
        symmetric = f" with a {platform.symmetry}-fold symmetry" if platform.symmetry > 1 else ""
        raise InputError(
            f"is {platform.radius:.4g} m, within which no room was found for {len(start)} dishes of up to "
            f"{platform.diameters.max():.4g} m{symmetric} and a gap of {platform.gap:.4g} m. Give a larger one.",
            "radius",
        )
    return drawn


def _distinct(landscape: Landscape, layouts: list[Floats]) -> list[Floats]:
    """Best first, without those that have no value or much the same value as a better one."""
    kept, last = [], np.inf
    for (_, cost), index in sorted((landscape.rank(each), index) for index, each in enumerate(layouts)):
        if np.isfinite(cost) and abs(cost - last) > _SAME_VALUE * abs(cost):
            kept.append(layouts[index])
            last = cost
    return kept


def _confirmed(
    campaign: Campaign,
    aim: Objective,
    landscape: Landscape,
    start: Floats,
    at_start: tuple[float, Campaign],
    finalists: list[Floats],
) -> OptimalLayout:
    """Forecast the finalists exactly, in order, until enough have been accepted, and take the best."""
    from astropy.table import Table

    start_value, own = at_start
    layouts, values, refusals = [start], [start_value], list[InputError]()
    candidates = {0: own} if landscape.platform.allows(start) else {}
    for positions in track(finalists, "Confirming the best"):
        try:
            value, winner = aim.measure(moved(campaign, positions))
        except InputError as error:
            refusals.append(error)
            continue
        if np.isfinite(value):
            candidates[len(layouts)] = winner.changed({})  # a copy, without its matrices
            layouts.append(positions)
            values.append(value)
        if len(layouts) > _MOST_CONFIRMED:
            break
    if not candidates:
        raise refusals[0] if refusals else InputError("is never a number.", "objective")
    if refusals:
        warn(f"The exact forecast refused {len(refusals)} of the best layouts, such as this one: {refusals[0]}")

    best = min(candidates, key=lambda row: landscape.signed(values[row]))
    costs, margins = zip(*map(landscape.cost, layouts), strict=True)
    approximate = [landscape.signed(cost) if np.isfinite(cost) else np.nan for cost in costs]
    if best and margins[best].min() < 1:
        warn("The best layout only just measures some band, which may have held it back. Try without that band.")
    if not abs(approximate[best] - values[best]) <= (_TRUSTED - 1) * min(abs(approximate[best]), abs(values[best])):
        warn(
            f"The search's approximate forecast gives the winner {approximate[best]:.3g}, and the exact one "
            f"{values[best]:.3g}. The exact value holds, but a better layout may have been missed. The two agree "
            "better with wider bands, and with less time on each pointing."
        )
    table = Table(
        {
            "layout": ["start", *map(str, range(1, len(layouts)))],
            "approximate": approximate,
            "objective": values,
            "positions": layouts * u.m,
        }
    )
    winner = candidates[best]
    if best and (description := winner.instrument.description):
        winner = winner.changed({"instrument.description": f"{description.removesuffix(_MOVED)}{_MOVED}"})
    ratio = values[best] / start_value if min(values[best], start_value) > 0 else None
    return OptimalLayout(
        campaign=winner,
        value=values[best],
        start_value=start_value,
        gain=1 / ratio if ratio and not aim.maximized else ratio,
        objective=aim.label,
        radius=landscape.platform.radius * u.m,
        trials=landscape.trials,
        table=table,
    )


def _write(found: OptimalLayout, folder: Path) -> None:
    import tomli_w

    heading = f"# The dishes were placed by instrusim optimize --layout. {found.objective}: {found.value:.6g}.\n"
    classes = needs(found.campaign, "best.toml")
    with staged(folder) as scratch:
        instrument = tomli_w.dumps(to_table(found.instrument))
        (scratch / "instrument.toml").write_bytes(sealed_toml(heading + classes + instrument))
        (scratch / "best.toml").write_bytes(sealed_toml(classes + found.campaign.to_toml()))
        (scratch / "layout.png").write_bytes(signed_png(png(found.plot(), dpi=170)))
