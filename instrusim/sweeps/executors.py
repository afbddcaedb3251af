"""Where tasks run: in this process, in local workers, or on a Dask cluster. All three look like one executor."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from instrusim.base.errors import InputError, located
from instrusim.base.extras import import_extra
from instrusim.running.threads import thread_count
from instrusim.sweeps.tasks import forget

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# A cluster that scales with its backlog needs to see one.
_QUEUED_ON_CLUSTER = 2000


class _InProcess(Executor):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future


class _LocalWorkers(Executor):
    """A pool that is started again after a worker has died."""

    def __init__(self, workers: int) -> None:
        self._workers, self._pool = workers, None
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


def _follow(parent: int) -> None:
    """End this worker when its sweep is killed, and keep its progress bars off the sweep's."""
    import signal
    import threading
    import time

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
def executor_for(workers: int, scheduler: Any) -> Iterator[tuple[Executor, int]]:
    """An executor, and how many tasks it should hold at a time."""
    if scheduler is None:
        executor = _InProcess() if workers == 1 else _LocalWorkers(workers)
        try:
            yield executor, 1 if workers == 1 else 2 * workers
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
    remote = client.get_executor(pure=False)
    try:
        yield remote, _QUEUED_ON_CLUSTER
    finally:
        remote.shutdown(wait=False)
        if client is not scheduler:
            client.close()
