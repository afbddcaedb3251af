"""Where a file's records point, in ICRS, and where the file's norths lie there.

Every angle is in radians, and a position angle runs from ICRS north through east. `file` is pyuvdata's object.
"""

from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.extras import import_extra
from instrusim.base.types import Floats, Indices, Mask
from instrusim.numerics.grouping import first_of_each, label_close, label_rows
from instrusim.numerics.sphere import angles_of, basis
from instrusim.readers.reading import Reading

# A frame's north is found from a point this far along it.
_STEP = 1e-4
_ON_THE_GROUND = ("unprojected", "driftscan")
_EQUINOXES = {"fk5": ("J", 2000.0), "fk4": ("B", 1950.0), "fk4noeterms": ("B", 1950.0)}


@frozen(eq=False)
class Places:
    """The phase centre of each record.

    Attributes
    ----------
    names, centre
        The names of the phase centres, and each record's index into them.
    icrs
        RA and declination, (records, 2).
    north
        The position angle of the v axis, which is the north of the centre's own frame.
    unprojected
        Whether the record's phase still holds the delay w/c.
    """

    names: list[str]
    centre: Indices
    icrs: Floats
    north: Floats
    unprojected: Mask


def places_of(file: Any, reading: Reading) -> Places:
    numbers, centre = np.unique(file.phase_center_id_array, return_inverse=True)
    entries = [file.phase_center_catalog[number] for number in numbers]
    kinds = np.array([entry["cat_type"] for entry in entries])
    if unknown := set(kinds.tolist()) - {"sidereal", "ephem", *_ON_THE_GROUND}:
        raise InputError(f'has a phase centre of the type "{unknown.pop()}". Phase it to a place on the sky.')
    reading.leave("proper motion", (f"of {entry['cat_name']}" for entry in entries if _moves(entry)))

    icrs, north = np.empty((len(centre), 2)), np.zeros(len(centre))
    moving = (kinds != "sidereal")[centre]
    if moving.any():
        icrs[moving], north[moving] = apparent_to_icrs(file, moving)
    # These are in their own frames until the next step.
    fixed = [(entry["cat_lon"], entry["cat_lat"]) if entry["cat_type"] == "sidereal" else (0, 0) for entry in entries]
    icrs[~moving] = np.array(fixed, float)[centre[~moving]]

    frames = [None if entry["cat_type"] in _ON_THE_GROUND else _frame(entry, reading) for entry in entries]
    for frame in dict.fromkeys(filter(None, frames)):
        chosen = np.array([each == frame for each in frames])[centre]
        icrs[chosen], north[chosen] = _from_frame(icrs[chosen], moving[chosen], *frame)
    names = [str(entry["cat_name"]) for entry in entries]
    return Places(names, centre, icrs, north, (kinds == "unprojected")[centre])


def apparent_to_icrs(file: Any, chosen: Mask) -> tuple[Floats, Floats]:
    """The ICRS places (records, 2) of the chosen records' apparent ones, and the position angle of apparent north."""
    phasing = import_extra("pyuvdata", "uvdata").utils.phasing
    times = file.time_array[chosen]
    label = label_rows(label_close(times, 0), file.phase_center_id_array[chosen])
    first = first_of_each(label)
    ra, dec = _with_steps_north(file.phase_center_app_ra[chosen][first], file.phase_center_app_dec[chosen][first])
    found = phasing.transform_app_to_icrs(
        time_array=np.tile(times[first], 2), app_ra=ra, app_dec=dec, telescope_loc=file.telescope.location
    )
    places, north = _places_and_north(*found)
    return places[label], north[label]


def _moves(entry: dict[str, Any]) -> bool:
    return entry["cat_type"] == "sidereal" and bool(entry.get("cat_pm_ra") or entry.get("cat_pm_dec"))


def _frame(entry: dict[str, Any], reading: Reading) -> tuple[str, str | None]:
    """The name of a centre's frame, and its equinox if it has one."""
    name, epoch = str(entry["cat_frame"]).strip().lower(), entry.get("cat_epoch")
    if name not in _EQUINOXES:
        return name, None
    calendar, usual = _EQUINOXES[name]
    if epoch is None:
        reading.assume(f"the equinox {calendar}{usual:g} for {name.upper()}")
    elif not 1800 < epoch < 2200:
        raise InputError(f"gives the phase centre {entry['cat_name']} the equinox {epoch:g}. Export it in J2000.")
    return name, f"{calendar}{epoch or usual}"


def _from_frame(places: Floats, already_icrs: Mask, name: str, equinox: str | None) -> tuple[Floats, Floats]:
    """ICRS places, and the position angle there of the north of the frame `name`."""
    if name == "icrs":
        return places, np.zeros(len(places))
    from astropy.coordinates import ConvertError, SkyCoord

    try:
        frame = SkyCoord(0, 0, unit="rad", frame=name, **({"equinox": equinox} if equinox else {})).frame
        own = places.copy()
        converted = SkyCoord(*places[already_icrs].T, unit="rad").transform_to(frame).spherical
        own[already_icrs] = np.column_stack([converted.lon.rad, converted.lat.rad])
        found = SkyCoord(*_with_steps_north(*own.T), unit="rad", frame=frame.replicate_without_data()).icrs
    except (ConvertError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f'has phase centres in the frame "{name}", which cannot be placed. Phase it in ICRS.'
        ) from error
    return _places_and_north(found.ra.rad, found.dec.rad)


def _with_steps_north(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
    """These points, followed by one a small step north of each. A step may cross the pole."""
    outward, _, north = basis(longitude, latitude)
    return angles_of(np.concatenate([outward, outward + _STEP * north]))


def _places_and_north(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """From the points of `_with_steps_north`, once they are in ICRS."""
    count = len(ra) // 2
    _, east, north = basis(ra[:count], dec[:count])
    stepped = basis(ra[count:], dec[count:])[0]
    angle = np.arctan2((stepped * east).sum(axis=-1), (stepped * north).sum(axis=-1))
    return np.column_stack([ra[:count], dec[:count]]), angle
