"""The table FIELD of a Measurement Set: where the phases refer to, and where the dishes point.

PHASE_DIR is the phase centre, and REFERENCE_DIR the pointing. A phase shift moves only the first. Such data are
shifted back here, since the response takes the pointing for its phase centre. Angles are in radians.
"""

from typing import Any

import astropy.units as u
import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices, Mask
from instrusim.io.uvdata import astrometry
from instrusim.io.uvdata.dataset import Antennas, Dataset, Moments
from instrusim.io.uvdata.measurement_set import Tables, damaged, in_unit, reference_of
from instrusim.io.uvdata.placing import members_of
from instrusim.io.uvdata.source import Source
from instrusim.numerics.geometry import rotate
from instrusim.numerics.grouping import batches
from instrusim.numerics.sphere import angles_of, basis

# casacore's celestial frames, as astropy's with their equinoxes. J2000 is within 0.03″ of ICRS.
_CELESTIAL = {
    "J2000": ("icrs", None),
    "ICRS": ("icrs", None),
    "B1950": ("fk4", "B1950"),
    "B1950_VLA": ("fk4", "B1950"),
    "GALACTIC": ("galactic", None),
    "SUPERGAL": ("supergalactic", None),
    "ECLIPTIC": ("barycentricmeanecliptic", "J2000"),
}
_OF_DATE = ("APP", "TOPO")
_OVER_GROUND = ("HADEC", "AZEL", "AZELNE", "AZELGEO", "AZELNEGEO")
# Two directions this close are one, and two norths this close need not be told apart.
_SAME_DIRECTION, _SAME_NORTH = 1e-9, 1e-4
# uvw agree with the antennas' positions if their rms difference is within this fraction, and a third of
# that about the other north.
_AGREEMENT = 0.02
_LARGEST_SHIFT = np.radians(5)
_RECORDS_AT_ONCE, _RECORDS_COMPARED = 100_000, 1000


@frozen(eq=False)
class Instants:
    """For each moment: its row of FIELD, its TIME in seconds as it is stored, and its Julian date in UTC."""

    field: Indices
    seconds: Floats
    dates: Floats


def phase_centres(tables: Tables, instants: Instants, antennas: Antennas) -> Moments:
    """The moments as if the dishes pointed at PHASE_DIR, with the north of its own frame."""
    table = tables["FIELD"]
    # Without a site only differences of sidereal time are used. All else asks for the latitude, which is refused.
    sidereal_time = astrometry.sidereal_time(instants.dates, antennas.site[0] if antennas.site else 0.0)
    icrs, north, frames = _directions(table, "PHASE_DIR", instants, sidereal_time, antennas)
    if not np.isfinite(icrs).all():
        raise damaged("its table FIELD does not give each field a PHASE_DIR")
    rows, centre = np.unique(instants.field, return_inverse=True)
    return Moments(
        names=[table.getcell("NAME", int(row)) for row in rows],
        centre=centre,
        dates=instants.dates,
        sidereal_time=sidereal_time,
        icrs=icrs,
        apparent=astrometry.icrs_to_apparent(icrs, instants.dates),
        north=north,
        unprojected=np.zeros(len(icrs), bool),
        over_ground=bool(set(frames) & set(_OVER_GROUND)),
    )


def with_north_of_uvw(dataset: Dataset, tables: Tables, source: Source) -> Dataset:
    """Settle whether uvw refer to the north of a field's own frame, such as the Galactic, or to that of J2000.

    Programs differ in that, and most label UVW with a placeholder. So the antennas' positions decide where they can.
    """
    moments = dataset.moments
    if not moments.north.any():
        return dataset
    label = reference_of(tables.main, "UVW", 0, "")
    candidates = {"the north of each field's frame": moments.north, "the north of J2000": np.zeros(len(moments.north))}
    choice = "the north of J2000" if label in ("J2000", "ICRS") else "the north of each field's frame"
    turned = np.flatnonzero(np.abs(moments.north[dataset.moment]) > _SAME_NORTH)
    if len(turned) and dataset.antennas.site:
        some = turned[:: 1 + len(turned) // _RECORDS_COMPARED]
        misfits = {name: _misfit(dataset, some, north) for name, north in candidates.items()}
        if min(misfits.values()) < min(_AGREEMENT, misfits[choice] / 3):
            choice = min(misfits, key=misfits.__getitem__)
    source.reading.assume(f"uvw about {choice}")
    return evolve(dataset, moments=evolve(moments, north=candidates[choice]))


def centred_on_pointings(dataset: Dataset, tables: Tables, instants: Instants, source: Source) -> Dataset:
    """The dataset about REFERENCE_DIR, from that about PHASE_DIR."""
    moments = dataset.moments
    if source.keys.pointing == "phase-centre":
        return dataset
    pointing = _directions(tables["FIELD"], "REFERENCE_DIR", instants, moments.sidereal_time, dataset.antennas)[0]
    if (unstated := ~np.isfinite(pointing).all(axis=1)).any():
        source.reading.assume("dishes that point at PHASE_DIR where REFERENCE_DIR is empty")
        pointing[unstated] = moments.icrs[unstated]
    old, new = (np.stack(basis(*places.T), axis=1)[:, [1, 2, 0]] for places in (moments.icrs, pointing))
    apart = np.linalg.norm(new[:, 2] - old[:, 2], axis=-1)
    shifted: Mask = apart > _SAME_DIRECTION
    if not shifted.any():
        return dataset
    source.reading.assume(
        f"dishes that point at REFERENCE_DIR, up to {np.degrees(2 * np.arcsin(apart.max() / 2)):.3g}° from the phase "
        "centre PHASE_DIR (data.pointing overrules it)"
    )
    # The axes of uvw, and with them any Q and U that refer to the sky, keep their angle to ICRS north.
    change = new @ old.transpose(0, 2, 1)
    uvw = np.empty_like(dataset.uvw)
    for part in batches(len(uvw), _RECORDS_AT_ONCE):
        moment, own = dataset.moment[part], dataset.uvw[part]
        about_icrs = np.column_stack([rotate(own[:, :2], moments.north[moment]), own[:, 2]])
        moved = np.einsum("nij,nj->ni", change[moment], about_icrs)
        uvw[part] = np.column_stack([rotate(moved[:, :2], -moments.north[moment]), moved[:, 2]])
    moments = evolve(moments, icrs=pointing, apparent=astrometry.icrs_to_apparent(pointing, moments.dates))
    return evolve(dataset, moments=moments, uvw=uvw, path=uvw[:, 2] - dataset.uvw[:, 2])


def _misfit(dataset: Dataset, records: Indices, north: Floats) -> float:
    """How far u and v about this north are from those of the antennas, with either sign, as a fraction."""
    wanted = dataset.ground_uvw(records)[:, :2]
    found = rotate(dataset.uvw[records, :2], north[dataset.moment[records]])
    return float(min(np.linalg.norm(found - sign * wanted) for sign in (1, -1)) / (np.linalg.norm(wanted) or 1))


def _directions(
    table: Any, column: str, instants: Instants, sidereal_time: Floats, antennas: Antennas
) -> tuple[Floats, Floats, list[str]]:
    """A column's ICRS place at each moment, the position angle there of its frame's north, and the frames' names.

    A place is NaN where the table has none.
    """
    count = len(instants.field)
    own, frame, frames = np.full((count, 2), np.nan), np.full(count, -1), dict[str, int]()
    for row, chosen in members_of(instants.field).items():
        if _is_empty(table, column, row):
            continue
        # A direction is a polynomial in time, of which the first term is usually the only one.
        terms = in_unit(table, column, table.getcell(column, row), u.rad).reshape(-1, 2)
        since = instants.seconds[chosen] - table.getcell("TIME", row)
        own[chosen] = np.polynomial.polynomial.polyval(since, terms[: 1 + table.getcell("NUM_POLY", row)]).T
        frame[chosen] = frames.setdefault(reference_of(table, column, row, "J2000"), len(frames))

    icrs, north = np.full((count, 2), np.nan), np.zeros(count)
    for name, number in frames.items():
        chosen = np.flatnonzero((frame == number) & np.isfinite(own).all(axis=1))
        if name in _CELESTIAL:
            icrs[chosen], north[chosen] = astrometry.frame_to_icrs(own[chosen], *_CELESTIAL[name])
        elif name in _OF_DATE:
            icrs[chosen], north[chosen] = astrometry.apparent_to_icrs(own[chosen], instants.dates[chosen])
        elif name in _OVER_GROUND:
            apparent = _apparent_over_ground(own[chosen], name, sidereal_time[chosen], antennas.latitude)
            icrs[chosen], north[chosen] = astrometry.apparent_to_icrs(apparent, instants.dates[chosen])
        else:
            raise InputError(f"has {column} in the frame {name}, which cannot be placed. Phase it in ICRS or J2000.")
    return icrs, north, list(frames)


def _is_empty(table: Any, column: str, row: int) -> bool:
    """Some programs fill only PHASE_DIR, and leave zeros in the other directions."""
    if not table.iscelldefined(column, row):
        return True
    if table.getcell(column, row).any():
        return False
    # Zeros are a real place if the phase centre is there too, or has been shifted a little from there.
    longitude, latitude = in_unit(table, "PHASE_DIR", table.getcell("PHASE_DIR", row), u.rad).ravel()[:2]
    return bool(np.cos(longitude) * np.cos(latitude) < np.cos(_LARGEST_SHIFT))


def _apparent_over_ground(places: Floats, frame: str, sidereal_time: Floats, latitude: float) -> Floats:
    """From hour angle and declination, or from azimuth and elevation."""
    first, second = places.T
    if frame == "HADEC":
        return np.column_stack([sidereal_time - first, second])
    up, east, north = basis(sidereal_time, latitude)
    level = np.sin(first)[:, None] * east + np.cos(first)[:, None] * north
    return np.column_stack(angles_of(np.cos(second)[:, None] * level + np.sin(second)[:, None] * up))
