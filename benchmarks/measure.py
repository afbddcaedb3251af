"""Timing whole commands, in units that carry over between machines."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_PRODUCT = "import numpy, timeit; a = numpy.ones((4000, 4000)); print(min(timeit.repeat(lambda: a @ a, number=1)))"


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float
    output: str


def python(*arguments: object, threads: int | None = None) -> Cost:
    """Run in an empty folder. The memory is the peak of the largest process."""
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES if threads else (), str(threads))
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile() as err:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)], cwd=folder, env=environment, stdout=out, stderr=err
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
        out.seek(0), err.seek(0)
        if status:
            sys.exit(f"{arguments} failed:\n{err.read().decode()}")
        return Cost(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, out.read())


def instrusim(*arguments: object, changes: tuple[str, ...] = (), threads: int | None = None) -> Cost:
    return python("-m", "instrusim", *arguments, *(f"--set={each}" for each in changes), threads=threads)


def yardstick() -> float:
    """Y: the best time of a 4000 × 4000 float64 matrix product on all cores."""
    return float(python("-c", _PRODUCT).output)
