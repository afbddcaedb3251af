"""Print the benchmark table: `python benchmarks/run.py [GROUP...]`. Keep the machine otherwise idle."""

import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

from measure import Cost, instrusim, python, yardstick

HERE = Path(__file__).resolve().parent
LARGE = HERE.parent / "tests" / "reference" / "large"
Row = tuple[str, str, str]

unit = cache(yardstick)
once = cache(instrusim)


def within(job: str, cost: Cost, most_time: float, most_memory: float | None = None) -> Row:
    time = cost.seconds / unit()
    met = time <= most_time and cost.gigabytes <= (most_memory or cost.gigabytes)
    target = f"{most_time:g} Y" + (f", {most_memory:g} GB" if most_memory else "")
    return job, f"{time:.3g} Y, {cost.gigabytes:.2f} GB", target + ("" if met else ": missed")


def ratio(job: str, value: float, *, most: float = float("inf"), least: float = 0, note: str = "") -> Row:
    target = f"at least {least:g}" if least else f"at most {most:g}" if most < float("inf") else ""
    return job, f"{value:.3g}{note}", target + ("" if least <= value <= most else ": missed")


def commands() -> Iterator[Row]:
    yield within("`--help`", min((instrusim("--help") for _ in range(3)), key=lambda cost: cost.seconds), 0.25)
    for command, name, *limits in (
        ("forecast", "amiba-hex-19", 4),
        ("run", "amiba-hex-19", 12),
        ("run", "cbi-turned-30", 12, 2),
        ("forecast", "amiba-square-12", 10, 2),
        ("run", "amiba-square-12", 8, 2),
        ("run", "amiba-square-28", 60, 2),
    ):
        yield within(f"`{command} {name}`", once(command, name), *limits)


def drift() -> Iterator[Row]:
    large = instrusim("run", "amiba-drift-100")
    yield within("`run amiba-drift-100`", large, 25, 4)
    tenth = ('strategy.size=["190 arcmin", "190 arcmin"]', "strategy.time_per_field=433 h")
    small = instrusim("run", "amiba-drift-100", changes=tenth)
    yield ratio("Time of that, over a tenth of the area", large.seconds / small.seconds, most=15)
    yield ratio("Memory of that, over a tenth of the area", large.gigabytes / small.gigabytes, most=10)


def modes() -> Iterator[Row]:
    def mosaic(command: str, orientations: int = 6, channels: int = 10) -> Cost:
        angles = json.dumps([f"{60 * n / orientations} deg" for n in range(orientations)])
        layout = 'type="mosaic", pattern="square", shape=[6,7], spacing="20 arcmin", fields=3, time_per_field="180 h"'
        changes = (
            f"strategy={{{layout}, orientations={angles}}}",
            f"instrument.correlator.channels={channels}",
            "pixelizer.type=auto",
            f"bands.u_edges={[10, *range(80, 321, 30), 360, 400, 450, 520, 740]}",
        )
        return instrusim(command, "cbi-single", changes=changes)

    forecast = mosaic("forecast")
    yield within("`forecast` of CBI's 42 pointings, 6 orientations and 10 channels", forecast, 20, 4)
    yield within("`run` of the same", mosaic("run"), 45, 4)
    for name, more in (("orientations", 60), ("channels", 100)):
        cost = mosaic("forecast", **{name: more})
        yield ratio(f"That forecast with ten times the {name}, over it", cost.seconds / forecast.seconds, most=2)


def large() -> Iterator[Row]:
    for name, *limits in (("horns-400", 250, 8), ("amiba-drift-1000", 200, 4)):
        yield within(f"`run {name}`", instrusim("run", LARGE / f"{name}.toml"), *limits)


def samples() -> Iterator[Row]:
    cost = instrusim("observe", "amiba-drift-100", "-o", "binned.h5", changes=("simulation.noise=per-sample",))
    yield within("245 million visibilities, each with its own noise, binned", cost, 15, 1)


def files() -> Iterator[Row]:
    for channels in (16, 1):
        with tempfile.TemporaryDirectory() as folder:
            python(HERE / "measurement_set.py", folder, channels)
            cost = instrusim("estimate", Path(folder, "large.toml"), Path(folder, "large.ms"))
        job = f"`estimate` from a Measurement Set of 10 million visibilities, {channels} channels in a row"
        yield ratio(job, cost.gigabytes, most=1.5, note=f" GB, {cost.seconds / unit():.3g} Y")


def nuisances() -> Iterator[Row]:
    places = [[f"{17 * (n % 10) - 77} arcmin", f"{17 * (n // 10) - 77 + n % 3} arcmin"] for n in range(100)]
    tables = f'nuisances=[{{type = "known-sources", offsets = {json.dumps(places)}}}, {{type = "ground"}}]'
    plain, projected = once("run", "amiba-square-12"), instrusim("run", "amiba-square-12", changes=(tables,))
    job = "`run amiba-square-12` with 100 sources and the ground projected out, over without"
    yield ratio(job, projected.seconds / plain.seconds, most=2)


def estimators() -> Iterator[Row]:
    costs = json.loads(python(HERE / "estimators.py").output)
    for name, (first, later, low, median, high) in costs.items():
        times = f"{first / unit():.2f} Y, then {later / unit():.3f} Y"
        yield f"`amiba-hex-19`, {name}", f"{times}; errors × {median:.2f} ({low:.2f} to {high:.2f})", ""


def sweeps() -> Iterator[Row]:
    fast = ("estimator.type=fast-unbiased",)
    one = instrusim("run", "amiba-hex-19", changes=fast)
    many = instrusim("sweep", "amiba-hex-19", "--realizations", 200, changes=fast)
    yield ratio("200 realizations of `amiba-hex-19`, fast-unbiased, over one run", many.seconds / one.seconds, most=10)
    tasks = ("sweep", "amiba-single", "--set=strategy.fields=20", "--realizations", 1000)
    alone, pair = instrusim(*tasks, threads=1), instrusim(*tasks, "--workers", 2, threads=2)
    yield ratio("Speed of two workers on 1,000 small tasks, over one", alone.seconds / pair.seconds, least=1.7)


def textbook() -> Iterator[Row]:
    for side in (3, 5, 7):
        plain = python(HERE / "textbook.py", side)
        layout = f'strategy={{type="mosaic", pattern="square", shape=[{side},{side}], spacing="15 arcmin"}}'
        changes = (layout, "strategy.fields=1", f"strategy.time_per_field={6 * side**2} h")
        ours = instrusim("forecast", "amiba-hex-19", "--json", changes=changes)
        errors = zip(json.loads(ours.output)["bands"], json.loads(plain.output), strict=True)
        apart = max(abs(band["error"] / error - 1) for band, error in errors)
        costs = " against ".join(f"{each.seconds / unit():.3g} Y, {each.gigabytes:.2f} GB" for each in (ours, plain))
        yield f"Forecast of a {side} × {side} mosaic, against plain dense algebra", f"{costs}; {apart:.1%} apart", ""


def others() -> Iterator[Row]:
    for case, sky, least in (("image", "a 512² image", 100), ("sphere", "a HEALPix map", 10)):
        for code, (speed, apart, swept) in json.loads(python(HERE / "others.py", case, threads=1).output).items():
            note = f"; {apart:.1e} of the rms apart ({swept:.1e} with the sweep)"
            yield ratio(
                f"Speed of 60 drift steps on {sky}, over {code}", speed, least=least * (code == "fftvis"), note=note
            )


def paper() -> Iterator[Row]:
    yield within("`reproduce`", instrusim("reproduce"), 300)


GROUPS: dict[str, Callable[[], Iterator[Row]]] = {
    each.__name__: each
    for each in (commands, drift, modes, large, samples, files, nuisances, estimators, sweeps, textbook, others, paper)
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"The groups are {', '.join(GROUPS)}.")
    print(f"Y = {unit():.2f} s on {os.cpu_count()} cores\n\n| Job | Measured | Target |\n|---|---|---|")
    for group in sys.argv[1:] or GROUPS:
        for row in GROUPS[group]():
            print(f"| {' | '.join(row)} |", flush=True)
