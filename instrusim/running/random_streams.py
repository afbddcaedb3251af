"""Random streams keyed by seed, field and purpose, so that no draw depends on any other."""

import hashlib
import secrets

import numpy as np

from instrusim.base.types import Complexes

_drawn: set[int] = set()


def stream(seed: int, field: int, purpose: str) -> np.random.Generator:
    label = int.from_bytes(hashlib.sha256(purpose.encode()).digest()[:16], "little")
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(field, label))))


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
