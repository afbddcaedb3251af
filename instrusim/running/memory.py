"""Refusing a job that will not fit, before it starts."""

import os
from pathlib import Path

from instrusim.base.errors import InputError

_LIMIT_VARIABLE = "INSTRUSIM_MEMORY_GB"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that a job may use: the machine's or the container's memory, unless the user states a limit."""
    if stated := os.environ.get(_LIMIT_VARIABLE):
        try:
            limit = float(stated) * 1e9
        except ValueError:
            limit = 0.0
        if not limit > 0:
            raise InputError(f'is "{stated}". Set it to a positive number of gigabytes.', _LIMIT_VARIABLE)
        return limit
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in map(Path, _CONTAINER_LIMITS):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)


def require_memory(size: float, job: str, cure: str) -> None:
    """Refuse `job` if it needs more than the limit. `size` is in bytes."""
    limit = memory_limit()
    if size > limit:
        raise InputError(f"{job} would need about {gigabytes(size)} of memory, and there is {gigabytes(limit)}. {cure}")


def keep_freed_memory() -> None:
    """Let arrays that come and go reuse their memory, which saves a fifth of the time of an iterative solve.

    glibc returns large blocks to the system, which clears them again at their next use. Once it has seen one block
    of nearly 32 MiB freed, it keeps those up to that size (M_MMAP_THRESHOLD in `man mallopt`). Elsewhere this is idle.
    """
    import numpy as np

    np.empty(31 * 2**20, np.uint8)


def gigabytes(size: float) -> str:
    if size > 1e300:  # a whole number can be beyond any float
        return "1e+291 GB or more"
    return f"{size / 1e9:,.0f} GB" if 1e11 <= size < 1e18 else f"{size / 1e9:.3g} GB"
