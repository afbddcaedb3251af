"""Keeping the work that does not depend on the seed, for other realizations and for neighbouring campaigns."""

from collections.abc import Callable
from typing import Any, TypeVar

from attrs import frozen

from instrusim.base.errors import noting_warnings

T = TypeVar("T")


@frozen(eq=False)
class _Entry:
    inputs: tuple[Any, ...]
    result: Any
    warnings: list[str]


class Cache:
    """The latest result of each stage, with the inputs that it came from and the warnings that it raised.

    Only the latest is kept, because one analysis can fill the memory. A sweep changes its last key fastest, so the
    next setting is the one most likely to share a stage.
    """

    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._sections: dict[int, Cache] = {}

    def of_survey(self, index: int) -> "Cache":
        """A cache of its own for each of a campaign's surveys, which would otherwise displace each other."""
        return self._sections.setdefault(index, Cache())

    def get(self, stage: str, inputs: tuple[Any, ...], make: Callable[[], T], warnings: list[str]) -> T:
        """The result of `make`, which is called only if this stage's latest inputs were different.

        `inputs` are compared by value, and must hold all that the result and its warnings depend on. The user is
        warned only when the work is done, but every caller has the messages added to its `warnings`.
        """
        if stage not in self._entries or not _are_equal(self._entries[stage].inputs, inputs):
            # The old result is freed before the new one needs its memory.
            self._entries.pop(stage, None)
            raised: list[str] = []
            with noting_warnings(raised):
                self._entries[stage] = _Entry(inputs, make(), raised)
        entry = self._entries[stage]
        warnings.extend([message for message in entry.warnings if message not in warnings])
        result: T = entry.result
        return result


def _are_equal(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    try:
        return first == second
    except ValueError:  # a plugin holds a bare array, which has no single truth value
        return False
