"""What the checks share: a small survey to try things in."""

from typing import Any

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim.campaign.campaign import Campaign
from instrusim.hardware.instrument import Instrument
from instrusim.numerics.geometry import rectangle
from instrusim.survey.schedule import Schedule
from instrusim.survey.strategy import Strategy


class Nonconformance(Exception):
    """The message says what is wrong, and how to mend it."""


def demand(condition: Any, fault: str) -> None:
    if not condition:
        raise Nonconformance(fault)


def mismatch(found: Any, wanted: Any) -> float:
    """The rms difference, relative to what is wanted."""
    return float(np.linalg.norm(np.subtract(found, wanted)) / max(float(np.linalg.norm(wanted)), 1e-300))


@frozen(kw_only=True)
class Scan(Strategy):
    """A few samples in a row, which give pixelizers and effects something to work on."""

    steps: int = 4
    sweep: float = 2.0  # arcmin

    def schedule(self, instrument: Instrument) -> Schedule:
        return self.visit_evenly(rectangle(self.steps, 1) * 6 * u.arcmin, sweep=[self.sweep, 0] * u.arcmin)


def trial(**changes: Any) -> Campaign:
    keys: dict[str, Any] = {
        "seed": 1,
        "instrument": "amiba",
        "strategy": Scan(fields=2, time_per_field="200 h", orientations=["0 deg", "4 deg", "180 deg"]),
        "pixelizer": {},
        "bands": {"u_edges": [10, 250, 640]},
    }
    return Campaign(**keys | changes)


def signal_of(campaign: Campaign) -> Any:
    """Every field's visibilities, one for each visit."""
    return np.concatenate([chunk.data for chunk in campaign._pipeline.engine.chunks(campaign.seed)])
