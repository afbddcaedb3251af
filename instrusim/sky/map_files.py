"""Telling a sky file's kind, and reading it."""

from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.fits import open_fits
from instrusim.base.progress import inform
from instrusim.sky.healpix_files import SphericalMap, read_sphere
from instrusim.sky.image_files import FlatImage, image_wcs, read_image
from instrusim.sky.map_keys import SkyMap


def image_centre(keys: SkyMap) -> tuple[float, float] | None:
    """RA and declination of a flat image's middle, or None for a sphere. It reads headers alone."""
    with open_fits(keys.file) as hdus:
        if (image := _image(hdus)) is None:
            return None
        return FlatImage(np.broadcast_to(0, (1, *image.shape[-2:])), image_wcs(image.header).celestial, False).centre


def read_map(keys: SkyMap, lmax: int) -> SphericalMap | FlatImage:
    sky: SphericalMap | FlatImage
    with open_fits(keys.file) as hdus:
        if (image := _image(hdus)) is None:
            sky, reading = read_sphere(keys, _tables(hdus), lmax)
        else:
            sky, reading = read_image(keys, image, lmax)
    inform(f"Read {keys.file.name} as {reading}.")
    return sky


def _image(hdus: Any) -> Any:
    image = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2), None)
    if image is None and not _tables(hdus):
        raise InputError("holds neither an image nor a table. Give a HEALPix map, a_ℓm or an image.")
    return image


def _tables(hdus: Any) -> list[Any]:
    return [hdu for hdu in hdus if hasattr(hdu, "columns")]
