"""Between ICRS, other celestial frames and apparent coordinates. Angles are in radians, and dates are Julian, in UTC.

A place is a longitude and a latitude, (..., 2). A position angle runs from ICRS north through east. No table of the
Earth's rotation is used, so nothing is downloaded. UT1 is taken as UTC, which moves an hour angle by under 14″.
"""

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.numerics.sphere import angles_of, basis

# A frame's north is found from a point this far along it.
_STEP = 1e-4
# Precession, nutation and aberration are evaluated this often, in days. They change by under 0.01″ meanwhile.
_UPDATE = 0.01


def sidereal_time(dates: Floats, longitude: float) -> Floats:
    """The local apparent sidereal time."""
    import erfa

    _, equation_of_origins = _slow_terms(dates)
    return np.asarray(erfa.era00(dates, 0.0) - equation_of_origins + longitude) % (2 * np.pi)


def icrs_to_apparent(places: Floats, dates: Floats) -> Floats:
    """Geocentric apparent places, from the true equinox of each date."""
    import erfa

    terms, equation_of_origins = _slow_terms(dates)
    ra, dec = erfa.atciqz(*places.T, terms)
    return np.column_stack([(ra - equation_of_origins) % (2 * np.pi), dec])


def apparent_to_icrs(places: Floats, dates: Floats) -> tuple[Floats, Floats]:
    """ICRS places, and the position angle there of apparent north."""
    import erfa

    terms, equation_of_origins = _slow_terms(np.tile(dates, 2))
    ra, dec = _with_steps_north(places)
    return _places_and_north(*erfa.aticq(ra + equation_of_origins, dec, terms))


def frame_to_icrs(places: Floats, name: str, equinox: str | None) -> tuple[Floats, Floats]:
    """ICRS places of those in astropy's frame `name`, and the position angle there of that frame's north."""
    if name == "icrs":
        return places, np.zeros(len(places))
    from astropy.coordinates import ConvertError, SkyCoord

    try:
        found = SkyCoord(*_with_steps_north(places), unit="rad", frame=name, **_options(equinox)).icrs
    except (ConvertError, ValueError, TypeError, AttributeError) as error:
        raise _unplaceable(name) from error
    return _places_and_north(found.ra.rad, found.dec.rad)


def north_of_frame(icrs: Floats, name: str, equinox: str | None) -> Floats:
    """The position angle of the north of astropy's frame `name`, at these ICRS places."""
    if name == "icrs":
        return np.zeros(len(icrs))
    from astropy.coordinates import ConvertError, SkyCoord

    try:
        frame = SkyCoord(0, 0, unit="rad", frame=name, **_options(equinox)).frame
        own = SkyCoord(*icrs.T, unit="rad").transform_to(frame).spherical
    except (ConvertError, ValueError, TypeError, AttributeError) as error:
        raise _unplaceable(name) from error
    return frame_to_icrs(np.column_stack([own.lon.rad, own.lat.rad]), name, equinox)[1]


def _options(equinox: str | None) -> dict[str, str]:
    return {"equinox": equinox} if equinox else {}


def _unplaceable(name: str) -> InputError:
    return InputError(f'has phase centres in the frame "{name}", which cannot be placed. Phase it in ICRS.')


def _slow_terms(dates: Floats) -> tuple[Floats, Floats]:
    """ERFA's star-independent parameters for each date, and the equation of the origins."""
    import erfa

    steps, step = np.unique(np.round(dates / _UPDATE), return_inverse=True)
    terms, equation_of_origins = erfa.apci13(steps * _UPDATE, 0.0)
    return terms[step], equation_of_origins[step]


def _with_steps_north(places: Floats) -> tuple[Floats, Floats]:
    """These points, followed by one a small step north of each. A step may cross the pole."""
    outward, _, north = basis(*places.T)
    return angles_of(np.concatenate([outward, outward + _STEP * north]))


def _places_and_north(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """From the points of `_with_steps_north`, once they are in ICRS."""
    count = len(ra) // 2
    _, east, north = basis(ra[:count], dec[:count])
    stepped = basis(ra[count:], dec[count:])[0]
    angle = np.arctan2((stepped * east).sum(axis=-1), (stepped * north).sum(axis=-1))
    return np.column_stack([ra[:count], dec[:count]]), angle
