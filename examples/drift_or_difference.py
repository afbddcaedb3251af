"""Does a drift scan remove the ground in half the time that differencing needs, as the paper claims?

Both surveys measure 12 × 3 independent cells of 10′ in each field, under the same ground. The scan projects the ground
out. The other tracks each cell as a lead and a trail, and subtracts them.
"""

import astropy.units as u
from scipy.optimize import brentq

from instrusim import Campaign, rectangle
from instrusim_strategies import DriftScan, LeadTrail

COLUMNS, ROWS, CELL, FIELDS = 12, 3, 10 * u.arcmin, 10

common = Campaign.load(
    "amiba-single",
    {
        "instrument.correlator": {
            "type": "dual-polarization",
            "band": ["85 GHz", "105 GHz"],
            "system_temperature": "70 K",
            "stokes": ["Q", "U"],
        },
        "bands": {"spectra": ["EE"], "u_edges": [10, 640], "shape": "fiducial"},
    },
)


def drifting(hours: float) -> Campaign:
    strategy = DriftScan(size=[COLUMNS, ROWS] * CELL, row_spacing=CELL, fields=FIELDS, time_per_field=hours * u.h)
    return common.changed({"strategy": strategy, "pixelizer.sky_cell": CELL, "nuisances": [{"type": "ground"}]})


def differenced(hours: float) -> Campaign:
    offsets = rectangle(COLUMNS, ROWS) * CELL
    strategy = LeadTrail(offsets=offsets, separation=3 * u.deg, fields=FIELDS, time_per_field=hours * u.h)
    return common.changed({"strategy": strategy, "pixelizer": {"type": "difference"}})


def time_ratio(hours: float) -> float:
    """How much longer differencing takes to reach the scan's error."""
    goal = drifting(hours).forecast().error[0]
    return brentq(lambda ratio: differenced(ratio * hours).forecast().error[0] - goal, 1, 4, xtol=0.01)


ratios = {hours: time_ratio(hours) for hours in (10, 400)}
for hours, ratio in ratios.items():
    print(f"For the error of a scan of {hours} h per field, differencing needs {ratio:.2f} times as long.")
# A forecast counts the price of the treatment, but simulates nothing, so only the runs are given the ground itself.
ground = {"effects": [{"type": "ground-pickup", "amplitude": "1 Jy"}]}
for name, campaign in (("scan", drifting(400)), ("difference", differenced(400 * ratios[400]))):
    result = campaign.changed(ground).run()
    print(f"{name:10} EE = {result.power[0]:.1f} ± {result.error[0]:.1f} µK², expected {result.expected[0]:.1f}")
