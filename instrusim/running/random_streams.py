"""Random streams keyed by seed, field and purpose, so that no draw depends on any other."""

import hashlib
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from instrusim.base.types import Complexes, Floats

_drawn: set[int] = set()
_signs_for: ContextVar[Callable[[str], Floats | None] | None] = ContextVar("signs_for", default=None)


def stream(seed: int, field: int, purpose: str) -> np.random.Generator:
    label = int.from_bytes(hashlib.sha256(purpose.encode()).digest()[:16], "little")
    bits = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(field, label)))
    signs_for = _signs_for.get()
    signs = signs_for(purpose) if signs_for else None
    return np.random.Generator(bits) if signs is None else _Reflected(bits, signs)


@contextmanager
def reflecting(signs_for: Callable[[str], Floats | None]) -> Iterator[None]:
    """Multiply the normal draws of new streams by the ±1 that `signs_for` gives for their purpose, if any.

    That leaves their distribution as it is, and so makes antithetic variates.
    """
    token = _signs_for.set(signs_for)
    try:
        yield
    finally:
        _signs_for.reset(token)


class _Reflected(np.random.Generator):
    """`signs` must broadcast against each draw."""

    def __init__(self, bits: np.random.BitGenerator, signs: Floats) -> None:
        super().__init__(bits)
        self._signs = signs

    def standard_normal(self, *arguments: Any, **options: Any) -> Any:
        values: Any = super().standard_normal(*arguments, **options)
        values *= self._signs
        return values

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + self._signs * super().normal(np.zeros_like(loc, float), scale, size)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [_Reflected(bits, self._signs) for bits in self.bit_generator.spawn(n_children)]


def new_seed() -> int:
    """A seed that fits a TOML integer and survives JSON."""
    _drawn.add(seed := secrets.randbits(48))
    return seed


def was_drawn(seed: int) -> bool:
    """Whether the user left this seed to chance."""
    return seed in _drawn


def complex_normal(random: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Draws with unit variance in the real part, and in the imaginary part."""
    return random.standard_normal((*shape, 2)).view(complex)[..., 0]


def derived_seed(seed: int, number: int, purpose: str) -> int:
    """A seed of its own for one of many jobs."""
    return int(stream(seed, number, purpose).integers(2**48))
