"""Spreading independent array work over the cores that BLAS would otherwise use."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (loaded now, so that its BLAS is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """As many as BLAS may use, so that OMP_NUM_THREADS and a sweep's sharing of cores hold here too."""
    return min((library["num_threads"] for library in _blas().info()), default=1)


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Like map, in order, with only a few results waiting at a time."""
    work, count = list(items), thread_count()
    if count == 1 or len(work) == 1:
        yield from map(function, work)
        return
    waiting: deque[Future[R]] = deque()
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        try:
            for item in work:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 2 * count:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def summed_in_threads(function: Callable[[T], Any], items: Iterable[T]) -> Any:
    return sum(in_threads(function, items))
