"""Each solver on a spread of campaigns: `python benchmarks/solvers.py [CASE...]`.

It prints the processor time of `run` with each, over the quickest, and the peak memory beside the guard's
estimate. A solver is stopped, and shown as a dash, once it has taken longer than the one that auto picks.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

SOLVERS = ("dense", "modes", "iterative")


def square(side: int, spacing: str = "15 arcmin", **more: object) -> dict[str, object]:
    mosaic = {"type": "mosaic", "pattern": "square", "shape": [side, side], "spacing": spacing}
    return {"strategy": mosaic | {"fields": 4, "time_per_field": f"{20 * side**2} h"} | more}


def sources(count: int) -> dict[str, object]:
    places = [[f"{13 * (n % 6) - 33} arcmin", f"{13 * (n // 6) - 33 + n % 3} arcmin"] for n in range(count)]
    return {"nuisances": [{"type": "known-sources", "offsets": places}]}


REFERENCE = Path(__file__).resolve().parent.parent / "tests" / "reference"
HORNS = str(REFERENCE / "horns-mosaic.toml")
SCAN = {"type": "drift-scan", "size": ["36 deg", "14 deg"], "row_spacing": "7 deg", "centres": [["40 deg", "-60 deg"]]}
SCAN |= {"fields": 1, "time_per_field": "2000 h"}
T_ONLY = {"instrument.correlator.stokes": ["T"], "bands.spectra": ["TT"]}
TURNED = [f"{angle} deg" for angle in range(0, 60, 10)]
CASES: dict[str, tuple[str, dict[str, object]]] = {
    **{name: (name, {}) for name in ("amiba-single", "two-element", "cbi-single", "cbi-pol-single", "vsa-tracked")},
    **{name: (name, {}) for name in ("cbi-turned-6", "cbi-turned-30", "amiba-hex-19", "amiba-drift-4")},
    **{f"amiba-{side}x{side}": ("amiba-hex-19", square(side)) for side in (3, 6, 8)},
    **{f"amiba-T-{side}x{side}": ("amiba-hex-19", square(side) | T_ONLY) for side in (6, 10, 14)},
    "amiba-6x6-sources": ("amiba-hex-19", square(6) | sources(36)),
    "amiba-turned-3x3": ("amiba-hex-19", square(3, orientations=TURNED)),
    "amiba-8-channels": ("amiba-single", {"instrument.correlator.channels": 8, "strategy.orientations": TURNED}),
    "cbi-2x2": ("cbi-single", square(2, "20 arcmin")),
    "cbi-3x3": ("cbi-single", square(3, "20 arcmin")),
    "cbi-3x3-40-bands": ("cbi-single", square(3, "20 arcmin") | {"bands.u_edges": list(range(100, 501, 10))}),
    "horns-single": (str(REFERENCE / "horns-single.toml"), {}),
    "horns-mosaic": (HORNS, {}),
    "horns-turned": (HORNS, {"strategy.orientations": TURNED[::2], "bands.spectra": ["TT", "EE", "BB", "TE"]}),
    "horns-drift": (HORNS, {"strategy": SCAN, "pixelizer.sky_cell": "7 deg"}),
}


def measure(case: str, solver: str) -> None:
    from instrusim import Campaign
    from instrusim.covariance.plans import LIKELIHOOD

    name, changes = CASES[case]
    campaign = Campaign.load(name, changes | {"estimator": {"solver": solver}})
    start = time.process_time()
    diagnostics = campaign.run().diagnostics
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    used, expected = diagnostics["solver"], campaign._pipeline.analysis.plan().memory(LIKELIHOOD)
    print(json.dumps([used, seconds, peak * (1 if sys.platform == "darwin" else 1024), expected]))


def measured(case: str, solver: str, seconds: float) -> list | None:
    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds) + 3,) * 2)

    done = subprocess.run([sys.executable, __file__, "--one", case, solver], capture_output=True, preexec_fn=limit)
    return None if done.returncode else json.loads(done.stdout)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        sys.exit(measure(*sys.argv[2:]))
    print(f"| Campaign | auto | {' | '.join(SOLVERS)} |\n|---|---|---|---|---|")
    for case in sys.argv[1:] or CASES:
        auto = measured(case, "auto", 600) or sys.exit(f"{case} failed.")
        found = [auto if solver == auto[0] else measured(case, solver, auto[1]) for solver in SOLVERS]
        best = min(each[1] for each in found if each)
        cells = [
            f"{each[1] / best:.2f}; {each[2] / 1e9:.2f} of {each[3] / 1e9:.2f} GB" if each else "–" for each in found
        ]
        print(f"| {case} | {auto[0]}, {auto[1]:.1f} s | {' | '.join(cells)} |", flush=True)
