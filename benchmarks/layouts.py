"""Optimized layouts against the bundled ones and against the best of 500 random ones, for EE with 7 and 13 dishes.

    python benchmarks/layouts.py [Y IN SECONDS]

The random layouts are ranked by the approximate forecast, and the best five are then forecast exactly. All the values
that are printed are exact. The exit status is 1 if a layout loses, or takes over 200 Y.
"""

import json
import sys

import numpy as np
from measure import instrusim, yardstick

from instrusim import Campaign
from instrusim.declarations.config import parse_value
from instrusim.planning.layouts.descent import Landscape
from instrusim.planning.layouts.fast_forecast import FastForecast
from instrusim.planning.layouts.search import moved, platform_of
from instrusim.planning.objectives import objective_from

RANDOM, CONFIRMED, MOST_Y = 500, 5, 200
SEVEN = {"bands.spectra": '["EE"]'}
THIRTEEN = {"instrument": "amiba-13", "bands": '{spectra = ["EE"], ell_edges = [400, 2000, 3000, 4000, 6000]}'}
# Changes to amiba-single, the objective, and the platform's radius. The bundled layouts take up 0.95 and 3.025 m.
CASES = [(SEVEN, "snr:EE", "1.2 m"), (SEVEN, "error:EE:3", "1.2 m"), (THIRTEEN, "snr:EE", "3.03 m")]


def best_of_random(campaign: Campaign, objective: str, radius: str) -> float:
    aim, random = objective_from(objective), np.random.default_rng(0)
    platform, start = platform_of(campaign.instrument, radius, "0 m", 1)
    landscape = Landscape(FastForecast(campaign, 2 * platform.radius), aim, platform, start)
    layouts = []
    for _ in range(10 * RANDOM):
        if len(layouts) < RANDOM and (drawn := platform.scattered(random)) is not None:
            layouts.append(drawn)
    if len(layouts) < RANDOM:
        sys.exit(f"Only {len(layouts)} random layouts fit on the platform.")
    best = (platform.built(each) for each in sorted(layouts, key=landscape.rank)[:CONFIRMED])
    return min((aim.measure(moved(campaign, each))[0] for each in best), key=landscape.signed)


def main() -> None:
    y, passed = float(sys.argv[1]) if sys.argv[1:] else yardstick(), True
    print(
        f"Y = {y:.2f} s\n\n| Dishes | Objective | Radius | Bundled | Best random | Optimized | Gain | Trials | Time |"
    )
    print("|---" * 9 + "|")
    for changes, objective, radius in CASES:
        options = ("--layout", "--json", f"--objective={objective}", f"--radius={radius}")
        cost = instrusim("optimize", "amiba-single", *options, changes=tuple(map("=".join, changes.items())))
        found = json.loads(cost.output)
        campaign = Campaign.load("amiba-single", {key: parse_value(value) for key, value in changes.items()})
        rivals = found["start_value"], best_of_random(campaign, objective, radius)
        sign = 1 if objective_from(objective).maximized else -1
        passed &= all(sign * found["value"] >= sign * rival for rival in rivals) and cost.seconds <= MOST_Y * y
        values = " | ".join(f"{value:.4g}" for value in (*rivals, found["value"]))
        print(
            f"| {len(found['positions'])} | `{objective}` | {radius} | {values} | {found['gain']:.2f} | "
            f"{found['trials']:,} | {cost.seconds:.0f} s, {cost.seconds / y:.0f} Y |",
            flush=True,
        )
    sys.exit(not passed)


if __name__ == "__main__":
    main()
