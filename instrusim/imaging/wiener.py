"""A field's Wiener-filtered sky, and the true one that it is compared with."""

import numpy as np
from attrs import evolve

from instrusim.base.types import Complexes, Floats, Mask
from instrusim.imaging.filtering import FieldFilter
from instrusim.imaging.healpix import HealpixMaps, healpix_maps
from instrusim.imaging.spaces import SphereSpace
from instrusim.numerics.geometry import length
from instrusim.numerics.sphere import on_parallels, on_sphere, rotated
from instrusim.readers.maps.healpix import SphericalMap
from instrusim.sky.harmonics import Harmonics, multipoles
from instrusim.sky.modes import SkyModes

# In the geometry of the analysis.
TrueSky = SkyModes | SphericalMap


def wiener_maps(
    own: FieldFilter, filtered: Complexes, emission: int, truth: TrueSky | None = None
) -> tuple[Floats, HealpixMaps | None]:
    """One emission's S Rᵀ C⁻¹d: T, E and B on the field's grid, and on the sphere its HEALPix maps."""
    skies, healpix = own.wiener(filtered, emission), None
    for space, modes in skies:
        if isinstance(space, SphereSpace):
            found = SphericalMap(space.harmonics(modes), own.frame.rotation.T, None)
            seen = _sphere_within_reach(own, truth) if isinstance(truth, SphericalMap) else None
            healpix = healpix_maps(own.group.response, own.frame, found, seen)
    return own.sky_image(skies), healpix


def input_images(own: FieldFilter, truth: TrueSky) -> Floats:
    """The true T, E and B on the field's grid, less the modes that no baseline sees."""
    if isinstance(truth, SkyModes):
        seen = _within_reach(own, length(truth.patch.wavevectors))
        return SkyModes(truth.patch, truth.teb().coefficients * seen).image(own.east, own.north)
    offsets, frame = np.stack(np.meshgrid(own.east, own.north), axis=-1), own.frame
    held = on_sphere(offsets, frame.latitude)
    longitude, latitude, _ = rotated(truth.rotation @ frame.rotation, *on_parallels(offsets[held], frame.latitude))
    images = np.zeros((3, *held.shape))
    images[:, held] = _sphere_within_reach(own, truth).harmonics.scalars_at(longitude, latitude)
    return images


def _sphere_within_reach(own: FieldFilter, sky: SphericalMap) -> SphericalMap:
    seen = sky.harmonics.up_to(int(2 * np.pi * own.reach[1]) + 2)
    alm, lmax = seen.alm, seen.lmax
    return evolve(sky, harmonics=Harmonics(alm * _within_reach(own, multipoles(lmax) / (2 * np.pi)), lmax))


def _within_reach(own: FieldFilter, radius: Floats) -> Mask:
    low, high = own.reach
    return (radius > low) & (radius < high)
