"""Where tasks run: in this process, in local workers, or on a Dask cluster. All three look like one executor."""

import os
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from typing import Any

from instrusim.base.errors import InputError, located, warn
from instrusim.base.extras import import_extra
from instrusim.running.threads import thread_count
from instrusim.sweeps.tasks import forget

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# A cluster that scales with its backlog needs to see one.
_QUEUED_ON_CLUSTER = 2000
# In seconds: how often a quiet cluster is asked for its workers, and how often the user is told that it has none.
_POLL, _REMINDER = 5.0, 600.0


class Workers(Executor):
    """An executor that should hold `window` tasks at a time."""

    window = 1

    def finished(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        """Wait until some of these are done."""
        return wait(futures, return_when=FIRST_COMPLETED).done


class _InProcess(Workers):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future


class _LocalWorkers(Workers):
    """A pool that is started again after a worker has died."""

    def __init__(self, workers: int) -> None:
        self._workers, self._pool = workers, None
        self.window = 2 * workers
        self._environment = dict.fromkeys(_THREAD_VARIABLES, str(max(thread_count() // workers, 1)))

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        from loky import BrokenProcessPool, ProcessPoolExecutor

        if self._pool is not None:
            try:
                return self._pool.submit(function, *arguments)
            except BrokenProcessPool:
                self.shutdown()
        pool = self._pool = ProcessPoolExecutor(
            self._workers, env=self._environment, initializer=_follow, initargs=(os.getpid(),)
        )
        return pool.submit(function, *arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)


class _Cluster(Workers):
    """Dask waits for ever for a worker. So do we, since a batch queue may yet start one, but not in silence."""

    window = _QUEUED_ON_CLUSTER

    def __init__(self, client: Any) -> None:
        self._client = client
        self._remote = client.get_executor(pure=False)
        self._had_workers = False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        future: Future[Any] = self._remote.submit(function, *arguments)
        return future

    def finished(self, futures: Collection[Future[Any]]) -> set[Future[Any]]:
        next_warning = 0.0
        while not (done := wait(futures, _POLL, FIRST_COMPLETED).done):
            if self._has_workers():
                self._had_workers = True
                next_warning = 0.0
            elif time.monotonic() >= next_warning:
                next_warning = time.monotonic() + _REMINDER
                self._warn_of_no_workers()
        self._had_workers = True
        return done

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._remote.shutdown(wait=False)

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except Exception as error:  # Dask raises several kinds, by how far its client has closed
            raise InputError(
                f"no longer answers ({error}). Finished tasks are kept: run the sweep again.", "scheduler"
            ) from error

    def _warn_of_no_workers(self) -> None:
        state = "left, perhaps because they reached their wall time" if self._had_workers else "yet"
        # The time also keeps Python from dropping a reminder as a repeat.
        warn(
            f"At {time.strftime('%H:%M:%S')} the Dask cluster has no workers {state}. The sweep waits for one. If none "
            "is coming, start some, or stop the sweep and run it again later: the tasks in its folder are kept."
        )


def _follow(parent: int) -> None:
    """End this worker when its sweep is killed, and keep its progress bars off the sweep's."""
    import signal
    import threading

    from instrusim.running import progress

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # Ctrl-C reaches every process of the terminal. The sweep's own ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    progress.silence()
    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def executor_for(workers: int, scheduler: Any) -> Iterator[Workers]:
    """The executor that these arguments of a sweep ask for."""
    if scheduler is None:
        executor = _InProcess() if workers == 1 else _LocalWorkers(workers)
        try:
            yield executor
        finally:
            executor.shutdown()
            forget()
        return
    with located(table="scheduler"):
        if workers != 1:
            raise InputError("and workers exclude each other: a cluster has its own workers.")
        distributed = import_extra("distributed", "cluster")
        try:
            client = distributed.Client(scheduler, set_as_default=False) if isinstance(scheduler, str) else scheduler
        except (OSError, ValueError) as error:
            raise InputError(
                f'is "{scheduler}", which does not answer ({error}). Start it, or correct the address.'
            ) from None
    cluster = _Cluster(client)
    try:
        yield cluster
    finally:
        cluster.shutdown()
        if client is not scheduler:
            client.close()
