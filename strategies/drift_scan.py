"""Drift scans (§4.3)."""

import math

import astropy.units as u
from astropy.units import Quantity
from attrs import frozen

from instrusim import InputError, Instrument, Schedule, Strategy, quantity, rectangle

_SIDEREAL_RATE = 360 * u.deg / (86164.0905 * u.s)


@frozen(kw_only=True)
class DriftScan(Strategy):
    """Hold still while the sky drifts by, row after row, and start again until the time is spent.

    A sample is the longest, up to one accumulation, of which a whole number spans a row spacing. Square cells of
    that side then all hold the same samples. The number of passes is rounded up and each sample's integration
    shortened to match, so that the time on the sky is exact and even.
    """

    size: Quantity = quantity(u.rad, positive=True, shape=(2,), doc="The width east–west, and the height.")
    row_spacing: Quantity = quantity(u.rad, positive=True, doc="A height of n row spacings has n rows.")

    def schedule(self, instrument: Instrument) -> Schedule:
        longest = _SIDEREAL_RATE * instrument.correlator.accumulation
        step = self.row_spacing / math.ceil(_ratio(self.row_spacing, longest))
        columns, rows = round(_ratio(self.size[0], step)), round(_ratio(self.size[1], self.row_spacing))
        if not (columns and rows):
            raise InputError("is less than one sample wide or one row high. Make it larger.", "size")
        pointings = rectangle(columns, rows) * Quantity([step, self.row_spacing])

        one_pass = len(pointings) * len(self.orientations) * step / _SIDEREAL_RATE
        passes = _ratio(self.time_per_field, one_pass)
        if passes < 1 - 1e-3:
            raise InputError(
                f"is too short: the sky takes {one_pass.to(u.h):.4g} to drift through the field once. "
                "Allow that long, or make the field smaller.",
                "time_per_field",
            )
        return self.visit_evenly(pointings, sweep=step * [1, 0], passes=math.ceil(passes - 1e-9))


def _ratio(first: Quantity, second: Quantity) -> float:
    return float((first / second).to_value(u.one))
