"""Other programs' drift scans: dishes that stand still while the sky goes by. Angles are in radians.

Such a scan follows a circle of apparent declination, along which its baselines keep their angle to apparent north.
Precession has tilted that circle against those of ICRS, by 0.1° in 20 years. So the scan is cut into stretches, each
of which is laid out in apparent coordinates about a centre whose place is given in ICRS. Their pointings then lie on
one lattice, and all the stretches share their kernels and their covariance.
"""

import numpy as np
from attrs import evolve

from instrusim.base.types import Floats, Indices
from instrusim.io.uvdata.astrometry import apparent_to_icrs
from instrusim.io.uvdata.common import wrapped
from instrusim.io.uvdata.dataset import Dataset, Moments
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


def point_at_zenith(dataset: Dataset, source: Source) -> Dataset:
    """If the dishes point at the zenith, the dataset with its pointings there, whatever its phase centres."""
    antennas, moments, keys = dataset.antennas, dataset.moments, source.keys
    if keys.pointing is None:
        listed = antennas.mounts
        mounts = {keys.mount} if keys.mount or listed is None else set(np.array(listed)[np.unique(dataset.pairs)])
        # A fixed dish that is tilted has a drift scan for its phase centre.
        at_zenith = mounts == {"fixed"} and not moments.over_ground and not source.layout
    else:
        at_zenith = keys.pointing == "zenith"
    if not at_zenith or moments.unprojected.all():
        return dataset
    source.reading.assume("dishes that point at the zenith, whatever the phase centre (data.pointing overrules it)")
    phased = ~moments.unprojected[dataset.moment]
    level = antennas.level_baselines(dataset.pairs) * _direction_of_baselines(dataset, np.flatnonzero(phased))
    uvw = np.where(phased[:, None], level, dataset.uvw)
    apparent = np.column_stack([moments.sidereal_time, np.full(len(moments.dates), antennas.latitude)])
    icrs, north = apparent_to_icrs(apparent, moments.dates)
    zenith = evolve(
        moments,
        names=["zenith"],
        centre=np.zeros(len(north), int),
        icrs=icrs,
        apparent=apparent,
        north=north,
        unprojected=np.ones(len(north), bool),
    )
    return evolve(dataset, moments=zenith, uvw=uvw, path=dataset.path + uvw[:, 2] - dataset.uvw[:, 2])


def _direction_of_baselines(dataset: Dataset, records: Indices) -> int:
    """1 if the file's uvw run from the first antenna to the second, and otherwise −1. Programs differ in that."""
    some = records[:: 1 + len(records) // 1000]
    return 1 if (dataset.ground_uvw(some) * dataset.uvw[some]).sum() >= 0 else -1


def stands_still(moments: Moments, fwhm: float) -> bool:
    """Whether the pointing keeps its hour angle and declination while the sky turns."""
    hour_angle, declination = moments.hour_angles, moments.apparent[:, 1]
    turned, moved = (np.ptp(wrapped(angle - angle[0])) for angle in (moments.sidereal_time, hour_angle))
    # A list of sidereal centres that follows the zenith may be off by the aberration, 20″.
    near = max(_NEGLIGIBLE * fwhm, 2e-4)
    return bool(moved < 0.01 * turned and max(moved * np.cos(declination[0]), np.ptp(declination)) < near)


def stretches(ra: Floats, declination: float, fwhm: float) -> tuple[Floats, Indices, bool]:
    """Cut a scan into fields: each moment's RA, unwrapped and put on the lattice; its field; and whether those drift.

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


def smearing(dataset: Dataset, source: Source) -> tuple[Floats, bool]:
    """How far east the dishes sweep over the sky in each record, and whether the fringes are stopped meanwhile."""
    moments = dataset.moments
    seconds = np.zeros(len(dataset)) if dataset.durations is None else np.nan_to_num(dataset.durations)
    between = 86400 * np.median(np.diff(np.unique(moments.dates)))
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
    return SIDEREAL_RATE * seconds * np.cos(moments.apparent[:, 1].mean()), fringes == "stopped"
