"""Mosaics (§4.2)."""

import astropy.units as u
from astropy.units import Quantity
from attrs import frozen

from instrusim import InputError, Instrument, Schedule, Strategy, choice, hexagon, integer, quantity, rectangle

from .angles import check_on_sky

_KEYS_OF_PATTERN = {"hexagonal": ("rings", "spacing"), "square": ("shape", "spacing"), "offsets": ("offsets",)}


@frozen(kw_only=True)
class Mosaic(Strategy):
    """Track several pointings in each field."""

    example = {"pattern": "hexagonal", "rings": 1, "spacing": "15 arcmin"}

    pattern: str = choice(*_KEYS_OF_PATTERN, doc="How the pointings are laid out.")
    rings: int | None = integer(
        minimum=0, default=None, group="size", doc="hexagonal: rings around the centre; 2 gives 19 pointings."
    )
    shape: tuple[int, int] | None = integer(
        shape=(2,), default=None, group="size", doc="square: pointings east–west and north–south."
    )
    offsets: Quantity | None = quantity(
        u.rad, shape=(None, 2), default=None, group="size", doc="offsets: east and north of the field's centre."
    )
    spacing: Quantity | None = quantity(
        u.rad, positive=True, default=None, doc="hexagonal and square: between neighbouring pointings."
    )

    def __attrs_post_init__(self) -> None:
        needed = _KEYS_OF_PATTERN[self.pattern]
        for name in needed:
            if getattr(self, name) is None:
                raise InputError(f'is missing. The pattern "{self.pattern}" needs {" and ".join(needed)}.', name)
        for name in ("rings", "shape", "offsets"):
            if name not in needed and getattr(self, name) is not None:
                raise InputError(f'has no meaning for the pattern "{self.pattern}". Remove it.', name)
        check_on_sky(spacing=self.spacing, offsets=self.offsets)

    def _idle_keys(self) -> dict[str, str]:
        # A subclass may have its own use for it.
        is_idle = type(self) is Mosaic and self.pattern == "offsets" and self.spacing is not None
        return {"spacing": "the offsets place the pointings. Remove it."} if is_idle else {}

    def schedule(self, instrument: Instrument) -> Schedule:
        if self.rings is not None:
            return self.visit_evenly(hexagon(self.rings) * Quantity(self.spacing))
        if self.shape is not None:
            return self.visit_evenly(rectangle(*self.shape) * Quantity(self.spacing))
        return self.visit_evenly(self.offsets)
