"""Drift scans (§4.3)."""

import math

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import evolve, frozen

from instrusim import InputError, Instrument, Schedule, Strategy, quantity, rectangle

_SIDEREAL_RATE = 360 * u.deg / (86164.0905 * u.s)
# Nearer than this, a row circles the pole within one beam, and the sky does not drift through it.
_BEAMS_FROM_POLE = 1


@frozen(kw_only=True)
class DriftScan(Strategy):
    """Hold still while the sky drifts by, row after row, and start again until the time is spent.

    Rows follow circles of declination, and all are as long on the sky. A sample is the longest, up to one
    accumulation, of which a whole number spans a row spacing. Square cells of that side then all hold the same samples.
    The number of passes is rounded up and each sample's integration shortened to match, so that the time on the sky is
    exact.
    """

    example = {"size": ["1 deg", "30 arcmin"], "row_spacing": "10 arcmin"}

    size: Quantity = quantity(u.rad, positive=True, shape=(2,), doc="The width east–west, and the height.")
    row_spacing: Quantity = quantity(u.rad, positive=True, doc="A height of n row spacings has n rows.")

    def schedule(self, instrument: Instrument) -> Schedule:
        rows = round(_ratio(self.size[1], self.row_spacing))
        declinations = self.declination + rectangle(1, max(rows, 1))[:, 1] * self.row_spacing
        beam = instrument.dish.fwhm(instrument.correlator.frequencies[0].to_value(u.Hz)) * u.rad
        nearest = abs(declinations).max()
        if nearest + _BEAMS_FROM_POLE * beam > 90 * u.deg or self.size[0] > 360.001 * u.deg * np.cos(nearest):
            raise InputError(
                f"puts a row at declination {nearest.to_value(u.deg):.2f}°, too near the pole for the sky to drift "
                "through it. Move the field or make it smaller, or use a mosaic.",
                "centres",
            )
        rates = _SIDEREAL_RATE * np.cos(declinations)
        longest_step = rates.min() * instrument.correlator.accumulation
        step = self.row_spacing / math.ceil(_ratio(self.row_spacing, longest_step))
        columns = round(_ratio(self.size[0], step))
        if not (columns and rows):
            raise InputError("is less than one sample wide or one row high. Make it larger.", "size")
        pointings = rectangle(columns, rows) * Quantity([step, self.row_spacing])

        # The time that the sky takes to drift through each visit.
        crossings = u.Quantity(np.tile(np.repeat(step / rates, columns), len(self.orientations)))
        passes = _ratio(self.time_per_field, crossings.sum())
        if passes < 1 - 1e-3:
            raise InputError(
                f"is too short: the sky takes {crossings.sum().to(u.h):.4g} to drift through the field once. "
                "Allow that long, or make the field smaller.",
                "time_per_field",
            )
        visits = self.visit_evenly(pointings, sweep=step * [1, 0], passes=math.ceil(passes - 1e-9))
        return evolve(visits, durations=crossings.to(u.s) * passes)


def _ratio(first: Quantity, second: Quantity) -> float:
    return float((first / second).to_value(u.one))
