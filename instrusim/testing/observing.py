"""Checks of strategies, sky components, effects and pixelizers."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve

from instrusim.campaign.campaign import Campaign
from instrusim.hardware.instrument import Instrument
from instrusim.observing.component import SkyComponent
from instrusim.observing.effect import Effect, is_idle
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.sampling import ModeSampler
from instrusim.response.visibilities import average_repeats
from instrusim.survey.schedule import Schedule
from instrusim.survey.strategy import Strategy
from instrusim.testing.trials import Nonconformance, Scan, demand, mismatch, signal_of, trial

_EMPTY = {"ell": [2, 7000]}
# These scale the trial's baselines, which are 180 to 400 wavelengths long.
_FREQUENCY_FACTORS = (1, 0.45, 2.2, 0.2, 4.5, 0.09, 6.5)


def _schedule(strategy: Strategy) -> Schedule:
    schedule = strategy.schedule(Instrument.load("amiba"))
    demand(isinstance(schedule, Schedule), f"schedule() returned a {type(schedule).__name__}, and not a Schedule.")
    return schedule


def schedule_spends_its_time(strategy: Strategy) -> None:
    for each in (
        strategy,
        evolve(strategy, time_per_field=3 * strategy.time_per_field, orientations=["0 deg", "17 deg"]),
    ):
        spent, allowed = _schedule(each).durations.sum().to_value(u.h), each.time_per_field.to_value(u.h)
        demand(
            abs(spent / allowed - 1) < 1e-6,
            f"The visits last {spent:.6g} h in all, and time_per_field is {allowed:.6g} h.",
        )


def schedule_follows_the_orientations(strategy: Strategy) -> None:
    plain, turned = (_schedule(evolve(strategy, orientations=[angle])).orientations for angle in ("0 deg", "17 deg"))
    demand(not np.array_equal(plain, turned), "It ignores the key orientations. visit_evenly() takes care of that.")


def schedule_does_not_change(strategy: Strategy) -> None:
    demand(
        _schedule(strategy).is_like(_schedule(strategy)),
        "The schedule differs from call to call. Give any random draw a seed key.",
    )


def it_can_be_observed(strategy: Strategy) -> None:
    design = trial(strategy=strategy)._pipeline.engine.design()
    demand(design.fields == strategy.fields, f"It gives {design.fields} fields, and not {strategy.fields}.")


def _with(plugin: SkyComponent | Effect, **changes: Any) -> Any:
    return trial(
        **{"effects": [plugin]} if isinstance(plugin, Effect) else {"sky": {"components": [plugin]}}, **changes
    )


def it_repeats_with_the_seed(plugin: SkyComponent | Effect) -> None:
    demand(
        np.array_equal(signal_of(_with(plugin)), signal_of(_with(plugin))),
        "Two runs with one seed differ. Draw only from observation.random().",
    )


def opposite_baselines_are_conjugates(component: SkyComponent) -> None:
    strategy = Scan(time_per_field="1 h", orientations=["0 deg", "180 deg"])
    found = signal_of(
        trial(sky={"spectrum": _EMPTY, "components": [component]}, strategy=strategy, simulation={"noise": "none"})
    )
    demand(mismatch(found[4:], found[:4].conj()) < 1e-6, "V(−u) is not the conjugate of V(u), so this sky is not real.")


def it_defines_a_method(effect: Effect) -> None:
    demand(not is_idle(effect), "It defines none of distort(), corrupt() and pickup(), so it does nothing.")


def chunk_size_changes_nothing(effect: Effect) -> None:
    strategy = Scan(time_per_field="100 s", orientations=["0 deg", "30 deg"])
    whole, pieces = (
        signal_of(_with(effect, strategy=strategy, simulation={"chunk_size": size})) for size in (10**6, 300)
    )
    demand(
        mismatch(pieces, whole) < 1e-9,
        "The data depend on how samples are cut into chunks. Make pickup() a function of its arguments.",
    )


def _binned_by(pixelizer: Pixelizer, **changes: Any) -> Campaign:
    """A trial of which the pixelizer keeps some data. One with a uv cut may need longer or shorter baselines."""
    instrument = Instrument.load("amiba")
    for factor in _FREQUENCY_FACTORS:
        correlator = evolve(instrument.correlator, band=instrument.correlator.band * factor)
        campaign = trial(instrument=evolve(instrument, correlator=correlator), pixelizer=pixelizer, **changes)
        (group, *_) = campaign._pipeline.survey.layout.unbinned.groups
        if (pixelizer.binning(group.response, group.weight).cell >= 0).any():
            return campaign
    raise Nonconformance("It drops every row of every trial, with baselines from about 15 to 2500 wavelengths.")


def response_matches_the_output(pixelizer: Pixelizer) -> None:
    campaign = _binned_by(pixelizer, simulation={"noise": "none"})
    engine = campaign._pipeline.engine
    group, sky = pixelizer.pixelize(engine.chunks(1)).groups[0], engine.sky_modes(1, 0)
    assert group.data is not None
    apart = mismatch(group.data[0], ModeSampler(group.response, sky.patch)(sky, np.arange(3)))
    demand(
        apart < 1e-6,
        f"Its output differs by {apart:.2g} from its response applied to the sky. Put the whole map in binning().",
    )


def weights_match_the_noise(pixelizer: Pixelizer) -> None:
    strategy = evolve(trial().strategy, fields=60)  # type: ignore[misc]
    campaign = _binned_by(pixelizer, strategy=strategy, sky={"spectrum": _EMPTY})
    group = pixelizer.pixelize(campaign._pipeline.engine.chunks(1)).groups[0]
    assert group.data is not None
    ratio = np.mean(np.abs(group.data) ** 2 * group.weight) / 2
    demand(
        abs(ratio - 1) < 5 / np.sqrt(group.data.size),
        f"The noise of its output has {ratio:.3g} times the variance that its weights state.",
    )


def samples_add_coherently(pixelizer: Pixelizer) -> None:
    """Rows that it drops do not count. Differencing keeps half on average, but may keep well below that of one sky."""
    campaign = _binned_by(pixelizer, simulation={"noise": "none"})
    raw = next(iter(average_repeats(campaign._pipeline.engine.chunks(1))))
    binning = pixelizer.binning(raw.response, raw.weight)
    binned = raw.binned(binning.mixture)
    whole = np.sum((np.abs(np.asarray(raw.data)) ** 2 * raw.weight)[:, binning.cell >= 0])
    kept = np.sum(np.abs(np.asarray(binned.data)) ** 2 * binned.weight)
    demand(kept <= whole * (1 + 1e-6), "Its output has a higher signal-to-noise ratio than its input.")
    demand(
        kept > 0.2 * whole,
        f"It keeps only {kept / whole:.0%} of the signal. Fold −u onto u, and turn samples to the cell's phase centre.",
    )


CHECKS: dict[str, list[Callable[[Any], None]]] = {
    "strategy": [
        schedule_spends_its_time,
        schedule_follows_the_orientations,
        schedule_does_not_change,
        it_can_be_observed,
    ],
    "component": [it_repeats_with_the_seed, opposite_baselines_are_conjugates],
    "effect": [it_defines_a_method, it_repeats_with_the_seed, chunk_size_changes_nothing],
    "pixelizer": [response_matches_the_output, weights_match_the_noise, samples_add_coherently],
}
