"""A few horns with wide beams, for which the sphere matters and is quick."""

from instrusim import Campaign

# So wide a beam allows an efficiency of 0.52 at most.
HORN = {"type": "gaussian", "diameter": "1.2 cm", "beam_fwhm": "14 deg", "frequency": "150 GHz", "efficiency": 0.5}
GRID = {"type": "mosaic", "pattern": "square", "shape": [2, 2], "spacing": "9 deg"}
MOSAIC = GRID | {"centres": [["40 deg", "-40 deg"]]}
SCAN = {"type": "drift-scan", "size": ["32 deg", "16 deg"], "row_spacing": "8 deg", "centres": MOSAIC["centres"]}
# The multipoles that the baselines see well, with as much B as E.
SEEN_SKY = {"ell": [30, 70], "TT": 1000, "EE": 10, "BB": 10}


def horns(strategy, *, fields=1, correlator=None, **changes):
    """In the names of changes, __ stands for a dot."""
    instrument = {
        "dish": HORN,
        "array": {"type": "positions", "unit": "cm", "positions": [[0, 0], [1.3, 0], [0.65, 1.13], [-0.65, 1.13]]},
        "correlator": {
            "type": "dual-polarization",
            "band": ["140 GHz", "160 GHz"],
            "system_temperature": "1.25 K",
            "accumulation": "900 s",
        }
        | (correlator or {}),
    }
    campaign = Campaign(
        seed=1,
        instrument=instrument,
        sky={"geometry": "curved"},
        strategy={"fields": fields, "time_per_field": "3000 h", **strategy},
        bands={"ell_edges": [30.5, 50.5, 70.5]},
    )
    return campaign.changed({name.replace("__", "."): value for name, value in changes.items()})


def narrow_horns(estimator, **changes):
    """A beam of 3°, for which the flat sky and the sphere agree. In the names of changes, __ stands for a dot."""
    campaign = Campaign(
        seed=1,
        instrument={
            "dish": {"type": "gaussian", "diameter": "4.5 cm", "beam_fwhm": "3 deg", "frequency": "150 GHz"},
            "array": {"type": "positions", "unit": "cm", "positions": [[0, 0], [5, 0], [2, 6], [-4.5, 3.5]]},
            "correlator": {"type": "dual-polarization", "band": ["148 GHz", "152 GHz"], "system_temperature": "8 K"},
        },
        sky={"geometry": "curved"},
        strategy={"type": "single-pointing", "fields": 5, "time_per_field": "200 h"},
        bands={"spectra": ["TT", "EE"], "ell_edges": [60.5, 190.5, 260.5, 420.5], "shape": "fiducial"},
        parameters={"free": ["calibration"]},
        estimator=estimator,
    )
    return campaign.changed({name.replace("__", "."): value for name, value in changes.items()})
