"""Telling a sky file's kind, and reading it."""

from typing import Any

from instrusim.base.errors import InputError
from instrusim.numerics.sphere import angles_of
from instrusim.readers.fits import open_fits
from instrusim.readers.maps.healpix import SphericalMap, read_sphere
from instrusim.readers.maps.image import projection_of, read_image
from instrusim.readers.maps.keys import SkyMap
from instrusim.readers.maps.layers import allowed_extensions, extension_name, role_of
from instrusim.readers.reading import Reading
from instrusim.sky.images import FlatImage


def image_centre(keys: SkyMap) -> tuple[float, float] | None:
    """RA and declination of a flat image's middle, or None for a sphere. It reads headers alone."""
    with open_fits(keys.file) as hdus:
        images, _ = _contents(keys, hdus)
        if not images:
            return None
        named = {name.upper() for name in (keys.T, keys.Q, keys.U) if name}
        sky = [number for number in images if extension_name(hdus, number).upper() in named]
        sky += [number for number in images if role_of(hdus[number].name)[0] != "other"]
        projection = projection_of(keys, hdus, (sky or images)[0], Reading(keys.file))
        ra, dec = angles_of(projection.directions(projection.middle))
        return float(ra), float(dec)


def read_map(keys: SkyMap, lmax: int) -> SphericalMap | FlatImage:
    """The sky up to the multipole `lmax`. The user is told how it was read."""
    sky: SphericalMap | FlatImage
    reading = Reading(keys.file)
    with open_fits(keys.file) as hdus:
        images, tables = _contents(keys, hdus)
        if images:
            sky, contents = read_image(keys, hdus, images, lmax, reading)
        else:
            sky, contents = read_sphere(keys, hdus, tables, lmax, reading)
    reading.report(contents)
    return sky


def _contents(keys: SkyMap, hdus: Any) -> tuple[list[int], list[int]]:
    """The numbers of the images and of the tables. An image beside a HEALPix table is no more than a preview."""
    numbers = allowed_extensions(keys, hdus)
    images = [number for number in numbers if hdus[number].is_image and len(hdus[number].shape) >= 2]
    tables = [number for number in numbers if number and hasattr(hdus[number], "columns")]
    if not images and not tables:
        raise InputError("holds neither an image nor a table. Give a HEALPix map, a_ℓm or an image.")
    if any("NSIDE" in hdus[number].header for number in tables):
        return [], tables
    return images, tables
