"""Table 3 and the time to a detection."""

from collections.abc import Collection
from typing import Any

import astropy.units as u

from instrusim import Campaign, plan
from instrusim.paper.common import Findings

# The paper's stated inputs: six months, the band's power, and a Gaussian beam.
_INPUTS: dict[str, Any] = {"total_time": 180 * u.day, "power": 20.0, "beam_fwhm": 20 * u.arcmin, "exact": False}
# The rest of the table is worked from this time, which the stated sensitivity does not give. It is a premise there.
_PREMISE = 135 * u.h


def table3(asked: Collection[str]) -> Findings:
    seven = Campaign.load("amiba-single", {"instrument.correlator.channels": 1})
    two = seven.changed({"instrument.array": {"type": "two-element", "separations": ["65 cm"]}})
    stated = plan(two, **_INPUTS)
    pair = plan(two, time_per_field=_PREMISE, **_INPUTS)
    # Time goes as one over the number of baselines in the band.
    time = _PREMISE / plan(seven, **_INPUTS).baselines
    one, five = (plan(seven, time_per_field=time, mosaic_fields=count, **_INPUTS) for count in (1, 5))
    values = {
        "2 dishes: best time per field with σ_b [h]": plan(
            two, sensitivity=2**0.5 * stated.sensitivity, **_INPUTS
        ).balance_hours,
        "2 dishes: best time per field with σ_b/√2 [h]": stated.balance_hours,
        "2 dishes: fields": pair.single_pointing.fields,
        "2 dishes: error [µK²]": pair.single_pointing.error,
        "7 dishes: fields": one.single_pointing.fields,
        "7 dishes: time per field [h]": one.single_pointing.hours_per_field,
        "7 dishes: error [µK²]": one.single_pointing.error,
        "1 mosaic: side [deg]": one.mosaic.side,
        "1 mosaic: pointings on a side": one.mosaic.pointings,
        "5 mosaics: side [deg]": five.mosaic.side,
        "5 mosaics: pointings on a side": five.mosaic.pointings,
        "4σ detection: fields": one.detection.fields,
        "4σ detection: days": one.detection.days,
    }
    for name, campaign, survey in (
        ("2 dishes", two, pair.single_pointing),
        ("7 dishes", seven, one.single_pointing),
        ("4σ detection", seven, one.detection),
    ):
        changes = {"strategy.fields": survey.fields, "strategy.time_per_field": survey.hours_per_field * u.h}
        for label, band in (("", {"ell_edges": [one.ell_min, one.ell_max]}), (", u = 15–400", {"u_edges": [15, 400]})):
            values[f"{name}: exact error{label} [µK²]"] = (
                campaign.changed(changes | {"bands": {"spectra": ["EE"], **band}}).forecast().error[0]
            )
    return Findings(values)
