"""Other programs' drift scans: dishes that stand still while the sky goes by. Angles are in radians.

Such a scan follows a circle of apparent declination, along which its baselines keep their angle to apparent north.
Precession has tilted that circle against those of ICRS, by 0.1° in 20 years. So the scan is cut into stretches, each
of which is laid out in apparent coordinates about a centre whose place is given in ICRS. Their pointings then lie on
one lattice, and all the stretches share their kernels and their covariance.
"""

from typing import Any

import numpy as np

from instrusim.base.types import Floats, Indices
from instrusim.io.uvdata.common import antenna_rows, hour_angles, wrapped
from instrusim.io.uvdata.source import Source
from instrusim.numerics.grouping import first_of_each, label_close

SIDEREAL_RATE = 7.2921159e-5  # rad/s
# A pointing this close to another place, in beam FWHMs, is taken to be there.
_NEGLIGIBLE = 2e-3
# A field that is flat enough is at most this wide with its beam. One of a wide beam still spans so many FWHMs.
_WIDEST, _LEAST_BEAMS = np.radians(9.9), 4.0
# Along a drifting field, north turns by at most this angle: analysis/strips.py would cut a longer one again.
_MOST_SHEAR = 0.05
# Stretches are taken as independent skies, which needs them to be longer than so many FWHMs.
_SHORTEST_BEAMS = 2.5


def point_at_zenith(file: Any, source: Source) -> Floats:
    """If the dishes point at the zenith, move the phase centres of pyuvdata's object there, but not its data.

    Returns each record's w before, in metres, which phasing has taken out of the data and which must be put back.
    """
    kinds = {number: entry["cat_type"] for number, entry in file.phase_center_catalog.items()}
    phased = np.isin(file.phase_center_id_array, [number for number in kinds if kinds[number] != "unprojected"])
    keys, pairs = source.keys, antenna_rows(file)
    if keys.pointing is None:
        listed = file.telescope.mount_type
        mounts = {keys.mount} if keys.mount or listed is None else set(np.array(listed)[np.unique(pairs)])
        # A fixed dish that is tilted has a drift scan for its phase centre.
        at_zenith = mounts == {"fixed"} and "driftscan" not in kinds.values() and not source.layout
    else:
        at_zenith = keys.pointing == "zenith"
    if not (at_zenith and phased.any()):
        return np.zeros(len(pairs))
    source.reading.assume("dishes that point at the zenith, whatever the phase centre (data.pointing overrules it)")
    before = np.where(phased, np.nan_to_num(file.uvw_array[:, 2]), 0)
    positions = file.telescope.get_enu_antpos()
    level = positions[pairs[:, 1]] - positions[pairs[:, 0]]
    file.uvw_array = np.where(phased[:, None] & np.isfinite(file.uvw_array), level, file.uvw_array)
    file.phase_center_catalog = {0: {"cat_name": "zenith", "cat_type": "unprojected"}}
    file.phase_center_id_array = np.zeros(len(pairs), int)
    file.phase_center_app_ra = file.lst_array.copy()
    file.phase_center_app_dec = np.full(len(pairs), file.telescope.location.lat.rad)
    return before


def stands_still(file: Any, fwhm: float) -> bool:
    """Whether the phase centre keeps its hour angle and declination while the sky turns."""
    hour_angle, declination = hour_angles(file), file.phase_center_app_dec
    turned, moved = (np.ptp(wrapped(angle - angle[0])) for angle in (file.lst_array, hour_angle))
    # A list of sidereal centres that follows the zenith may be off by the aberration, 20″.
    near = max(_NEGLIGIBLE * fwhm, 2e-4)
    return bool(moved < 0.01 * turned and max(moved * np.cos(declination[0]), np.ptp(declination)) < near)


def stretches(ra: Floats, declination: float, fwhm: float) -> tuple[Floats, Indices, bool]:
    """Cut a scan into fields: each record's RA, unwrapped and put on the lattice; its field; and whether those drift.

    Near a pole north turns too fast for a drifting field. There each pointing gets its own kernels.
    """
    ring = max(np.cos(declination), 1e-9)
    longest = max(_WIDEST - fwhm, _LEAST_BEAMS * fwhm)
    unsheared = _MOST_SHEAR / max(abs(np.tan(declination)), 1e-9)
    drifts = bool(unsheared >= _SHORTEST_BEAMS * fwhm)
    span = (min(longest, unsheared) if drifts else longest) / ring

    distinct = np.sort(ra[first_of_each(label_close(ra, 1e-7))])
    gaps = np.diff(distinct, append=distinct[0] + 2 * np.pi)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    step = gaps[np.abs(gaps / usual - 1) < 0.01].mean()
    # The scan begins after its widest gap. One that closes on itself begins with the file.
    start = distinct[(gaps.argmax() + 1) % len(gaps)] if gaps.max() > 1.5 * step else ra[0]
    along = ((ra - start + step / 2) % (2 * np.pi) - step / 2) / step
    sample = np.round(along).astype(int)
    along = np.where(np.abs(along - sample) * step * ring < _NEGLIGIBLE * fwhm, sample, along)

    samples = sample.max() + 1
    fields = np.ceil(samples / max(int(span / step), 1))
    field = np.unique(sample // int(np.ceil(samples / fields)), return_inverse=True)[1]
    return start + along * step, field, drifts


def smearing(file: Any, source: Source) -> tuple[Floats, bool]:
    """How far east the dishes sweep over the sky in each record, and whether the fringes are stopped meanwhile."""
    stated = np.nan_to_num(0.0 if file.integration_time is None else file.integration_time)
    seconds = np.broadcast_to(stated, file.time_array.shape)
    between = 86400 * np.median(np.diff(np.unique(file.time_array)))
    fringes = source.keys.fringes
    if fringes is None and np.median(seconds) > 1.01 * between:
        fringes = "instant"
        source.reading.assume("samples that are instants, as they outlast their spacing (data.fringes overrules it)")
    elif fringes is None:
        source.reading.assume("fringes that drift during each sample (data.fringes overrules it)")
    if fringes == "instant":
        return np.zeros(len(seconds)), True
    # A sample that outlasts the spacing is the mean of many days, each of which swept one spacing.
    seconds = np.where(seconds > 1.01 * between, between, seconds)
    return SIDEREAL_RATE * seconds * np.cos(file.phase_center_app_dec.mean()), fringes == "stopped"
