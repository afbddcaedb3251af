"""Making an effect larger or smaller."""

from typing import Any

import attrs
import numpy as np

from instrusim.base.errors import InputError
from instrusim.observing.effect import Effect

# No effect is tried at more than this many times its stated size.
LARGEST_FACTOR = 1e6
_BISECTIONS = 30


def sizes_of(effect: Effect) -> dict[str, Any]:
    """The values of its `size_keys`, but for those that are zero or not given."""
    cls: type = type(effect)
    keys = attrs.fields_dict(cls) if attrs.has(cls) else {}
    if isinstance(effect.size_keys, str) or not set(effect.size_keys) <= set(keys):
        raise InputError(
            f"is {effect.size_keys!r}. Give a tuple of the effect's keys, which are: {', '.join(keys) or 'none'}.",
            "size_keys",
        )
    values = {name: getattr(effect, name) for name in effect.size_keys}
    return {name: value for name, value in values.items() if value is not None and np.any(value != 0)}


def scaled(effect: Effect, factor: float) -> Effect:
    """A copy with its sizes multiplied. An InputError says that a key cannot be that large."""
    changes = {
        name: np.multiply(value, factor).tolist() if isinstance(value, tuple | list) else value * factor
        for name, value in sizes_of(effect).items()
    }
    return attrs.evolve(effect, **changes) if changes else effect  # type: ignore[misc]


def largest_factor(effect: Effect) -> float:
    """The greatest that the effect's keys allow, up to LARGEST_FACTOR."""

    def is_allowed(factor: float) -> bool:
        try:
            scaled(effect, factor)
        except InputError:
            return False
        return True

    if is_allowed(LARGEST_FACTOR):
        return LARGEST_FACTOR
    low, high = 1.0, LARGEST_FACTOR
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if is_allowed(middle) else (low, middle)
    return low
