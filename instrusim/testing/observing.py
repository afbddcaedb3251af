"""Checks of strategies, sky components, effects and pixelizers."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve

from instrusim.hardware.instrument import Instrument
from instrusim.observing.component import SkyComponent
from instrusim.observing.effect import Effect
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.sampling import ModeSampler
from instrusim.survey.schedule import Schedule
from instrusim.survey.strategy import Strategy
from instrusim.testing.trials import Scan, demand, mismatch, signal_of, trial

_EMPTY = {"ell": [2, 7000]}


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


def chunk_size_changes_nothing(effect: Effect) -> None:
    strategy = Scan(time_per_field="100 s", orientations=["0 deg", "30 deg"])
    whole, pieces = (
        signal_of(_with(effect, strategy=strategy, simulation={"chunk_size": size})) for size in (10**6, 300)
    )
    demand(
        mismatch(pieces, whole) < 1e-9,
        "The data depend on how samples are cut into chunks. Make pickup() a function of its arguments.",
    )


def response_matches_the_output(pixelizer: Pixelizer) -> None:
    campaign = trial(pixelizer=pixelizer, simulation={"noise": "none"})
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
    group = pixelizer.pixelize(trial(strategy=strategy, sky={"spectrum": _EMPTY})._pipeline.engine.chunks(1)).groups[0]
    assert group.data is not None
    ratio = np.mean(np.abs(group.data) ** 2 * group.weight) / 2
    demand(
        abs(ratio - 1) < 5 / np.sqrt(group.data.size),
        f"The noise of its output has {ratio:.3g} times the variance that its weights state.",
    )


def samples_add_coherently(pixelizer: Pixelizer) -> None:
    """Differencing keeps half on average, but this sky's own share may be well below that."""
    choices = ({"type": "grid"}, pixelizer)
    raw, binned = (trial(pixelizer=each, simulation={"noise": "none"}).observe().groups[0] for each in choices)
    kept, whole = (np.sum(np.abs(np.asarray(group.data)) ** 2 * group.weight) for group in (binned, raw))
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
    "effect": [it_repeats_with_the_seed, chunk_size_changes_nothing],
    "pixelizer": [response_matches_the_output, weights_match_the_noise, samples_add_coherently],
}
