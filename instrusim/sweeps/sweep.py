"""Running a grid of campaigns, and picking up where an earlier try stopped."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from itertools import product
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.campaign.authorship import FIGURE, SWEEP, signed_png
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.overwriting import check_outputs
from instrusim.campaign.variations import holds_text, label, listed
from instrusim.figures.style import png
from instrusim.io.ecsv import write_table
from instrusim.running.atomic import staged
from instrusim.running.memory import require_memory
from instrusim.running.progress import inform, track
from instrusim.running.random_streams import derived_seed, was_drawn
from instrusim.sweeps.executors import Workers, executor_for
from instrusim.sweeps.parameters import aimed_at, tabulate_parameters
from instrusim.sweeps.results import SweepResult, tabulate
from instrusim.sweeps.store import locked_store
from instrusim.sweeps.tasks import Origin, Setting, perform

_BYTES_PER_TASK = 30_000
_BYTES_PER_WORKER = 100_000_000  # an interpreter with the libraries loaded
_WARNINGS_SHOWN = 5
_TABLES_VERSION = 2  # adds intervals and their coverage, and may hold text as JSON
_SUMMARIES = {
    "summary.ecsv": "instrusim-sweep-summary",
    "statistics.ecsv": "instrusim-sweep-statistics",
    "summary.png": FIGURE,
}
_OF_PARAMETERS = {"parameters.ecsv": "instrusim-sweep-parameters", "parameters.png": FIGURE}


@frozen(eq=False)
class _Task:
    number: int
    setting: Setting
    realization: int
    seed: int | None

    @property
    def name(self) -> str:
        return f"{self.setting.identity}-{self.realization}"


def sweep(
    campaign: Campaign,
    vary: Mapping[str, Iterable[Any] | str] | None = None,
    *,
    realizations: int = 1,
    forecast: bool = False,
    objective: str | None = None,
    workers: int = 1,
    scheduler: Any = None,
    output: str | PathLike[str] | None = None,
) -> SweepResult:
    """Run or forecast a campaign at every combination of some keys' values.

    A task is one realization of one setting. One that fails is listed in the result's `failures`, and the others go on.

    Parameters
    ----------
    campaign
        What is varied.
    vary
        The values of each dotted key, such as ``{"strategy.fields": [5, 10]}``. Text is read as on the command line:
        "5,10" or "5..10". By default there is one setting, the campaign itself.
    realizations
        Runs of each setting. Realization 0 has the campaign's seed, and every setting has the same seeds.
    forecast
        Forecast each setting instead, with no simulation.
    objective
        A free parameter's error, such as "error:r". The result's `best` is then the setting in which it is least.
    workers
        Local processes, which share the cores. With 1, the tasks run in this process.
    scheduler
        A Dask scheduler's address or a `distributed.Client`, in place of local workers.
    output
        A folder for the tables and their figure. Each task is stored there as it finishes, and is not done again.

    Returns
    -------
    SweepResult
        The band powers of every task, and their statistics over the realizations.
    """
    values = listed(vary or {})
    for name, count in (("realizations", realizations), ("workers", workers)):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"is {count}. Give a whole number from 1 up.", name)
    if forecast and realizations > 1:
        raise InputError("has no meaning for forecasts. Leave it out.", "realizations")
    count = math.prod(map(len, values.values())) * realizations
    require_memory(_BYTES_PER_TASK * int(count), f"a sweep of {count:,} tasks", "Use fewer.")
    if scheduler is None and workers > 1:
        workers = min(workers, max(count, 2))
        require_memory(_BYTES_PER_WORKER * int(workers), f"{workers:,} workers", "Use fewer.")
    # A range that runs too far is refused without first building all that comes before its end.
    campaign.changed({key: each[-1] for key, each in values.items()})
    grid = [dict(zip(values, each, strict=True)) for each in product(*values.values())]
    # Every setting is checked before anything is written.
    campaigns = [campaign.changed(changes) for changes in grid]
    aim = None if objective is None else aimed_at(objective, campaigns)
    texts = [key for key in values if holds_text(campaigns[0], key)]
    if output is not None:
        check_outputs(Path(output), _SUMMARIES | _OF_PARAMETERS | {"sweep.json": SWEEP}, campaigns)

    origin = Origin.new(is_only_worker=scheduler is None and workers == 1)
    with locked_store(None if output is None else Path(output)) as store:
        seed, tasks = store.seed(campaign.seed, was_drawn(campaign.seed)), []
        for number, (changes, each) in enumerate(zip(grid, campaigns, strict=True)):
            own = each.seed if "seed" in changes else seed
            setting = Setting.of(each.changed({"seed": own}), changes, forecast, origin)
            seeds = [own, *(derived_seed(own, index, "realization") for index in range(1, realizations))]
            tasks += [_Task(number, setting, index, None if forecast else key) for index, key in enumerate(seeds)]
        if store.folder:
            _warn_of_doubts(tasks)

        outcomes = {task.name: found for task in tasks if (found := store.finished(task.name, fitted=not forecast))}
        missing = list({task.name: task for task in tasks if task.name not in outcomes}.values())
        if outcomes:
            inform(f"{len(outcomes):,} tasks are stored already, and {len(missing):,} are left to do.")
        if others := store.count() - len(outcomes):
            inform(f"{others:,} stored tasks are of other settings, input files or versions, and are not used.")
        if missing:
            with executor_for(workers, scheduler) as executor:
                for task, outcome in track(_completed(executor, missing), "Sweeping", len(missing)):
                    outcomes[task.name] = outcome | _place(task)
                    store.keep(task.name, outcomes[task.name])

        result = _result(grid, tasks, outcomes, len(missing), texts, aim)
        if store.folder:
            _write(result, store.folder)
    return result


def _warn_of_doubts(tasks: list[_Task]) -> None:
    for doubt in dict.fromkeys(doubt for task in tasks for doubt in task.setting.plugins.doubts):
        warn(
            f"{doubt}, so a sweep cannot tell whether it has changed. Its tasks are never reused, and an interrupted "
            "sweep starts them again. Give it its input as an array, or as a key made by instrusim.path."
        )


def _place(task: _Task) -> dict[str, Any]:
    return {
        "settings": {key: label(value) for key, value in task.setting.values.items()},
        "realization": task.realization,
    }


def _completed(executor: Workers, tasks: list[_Task]) -> Iterator[tuple[_Task, dict[str, Any]]]:
    """A worker's death takes the tasks beside it too, so each of those is tried once more, by itself."""
    waiting, suspects, running = deque(tasks), list[_Task](), dict[Future[Any], _Task]()
    while waiting or running:
        while waiting and len(running) < executor.window:
            task = waiting.popleft()
            running[_submitted(executor, task)] = task
        for future in executor.finished(running):
            task = running.pop(future)
            if future.cancelled() or future.exception():
                suspects.append(task)
            else:
                yield task, future.result()
    for task in suspects:
        (future,) = executor.finished([_submitted(executor, task)])
        try:
            outcome = future.result()
        except (Exception, CancelledError) as error:
            outcome = {"failure": f"Its worker was lost, perhaps for want of memory ({type(error).__name__})."}
        yield task, outcome


def _submitted(executor: Workers, task: _Task) -> Future[Any]:
    try:
        return executor.submit(perform, task.setting, task.seed)
    except Exception as error:
        raise InputError(
            f"the workers cannot be reached ({error}). Finished tasks are kept: run the sweep again."
        ) from error


def _result(
    grid: list[dict[str, Any]],
    tasks: list[_Task],
    outcomes: dict[str, dict[str, Any]],
    computed: int,
    texts: list[str],
    aim: str | None,
) -> SweepResult:
    failures = [outcomes[task.name] | _place(task) for task in tasks if "failure" in outcomes[task.name]]
    done = [
        (task.number, task.realization, outcomes[task.name]) for task in tasks if "failure" not in outcomes[task.name]
    ]
    heard = Counter(message for *_, outcome in done for message in outcome["warnings"])
    for message, count in heard.most_common(_WARNINGS_SHOWN):
        warn(f"In {count:,} of {len(tasks):,} tasks: {message}")
    if len(heard) > _WARNINGS_SHOWN:
        warn(f"{len(heard) - _WARNINGS_SHOWN:,} other warnings are with the stored tasks.")
    if failures:
        first = failures[0]
        where = "".join(f"{key} = {value}, " for key, value in first["settings"].items())
        warn(
            f"{len(failures):,} of {len(tasks):,} tasks failed. "
            f"The first ({where}realization {first['realization']}): {first['failure']}"
        )
    return SweepResult(
        grid, *tabulate(grid, done, texts), failures, computed, tabulate_parameters(grid, done, texts), aim
    )


def _write(result: SweepResult, folder: Path) -> None:
    if result.parameters is None:
        for name in _OF_PARAMETERS:
            (folder / name).unlink(missing_ok=True)
    if not len(result.table):
        # Those of an earlier campaign would pass for this one's. Its tasks stay.
        for name in _SUMMARIES:
            (folder / name).unlink(missing_ok=True)
        return
    with staged(folder) as scratch:
        write_table(
            result.table,
            scratch / "summary.ecsv",
            "instrusim-sweep-summary",
            _TABLES_VERSION,
            failed_tasks=len(result.failures),
        )
        write_table(result.statistics, scratch / "statistics.ecsv", "instrusim-sweep-statistics", _TABLES_VERSION)
        (scratch / "summary.png").write_bytes(signed_png(png(result.plot())))
        if result.parameters is not None:
            write_table(result.parameters, scratch / "parameters.ecsv", _OF_PARAMETERS["parameters.ecsv"], 1)
            (scratch / "parameters.png").write_bytes(signed_png(png(result.plot_parameters())))
