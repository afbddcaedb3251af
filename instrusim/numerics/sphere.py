"""A field's place on the sphere."""

from typing import TypeVar

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from instrusim.base.types import Complexes, Floats, Mask

# Q and U are real on the sky, and complex as visibilities.
_Stokes = TypeVar("_Stokes", Floats, Complexes)


@frozen
class Frame:
    """Spherical coordinates about a field's centre (`ra`, `dec`, in radians, ICRS).

    The offset (x, y) lies y north of the centre's parallel, and x along its own parallel. These are the celestial
    parallels if the field `drifts`. Otherwise the sphere is turned to put the centre on the equator, so that no
    place on the sky is special. Baselines, Q and U refer to the frame's north.
    """

    ra: float = 0.0
    dec: float = 0.0
    drifts: bool = False

    @property
    def latitude(self) -> float:
        """That of the centre, in the frame's own coordinates."""
        return self.dec if self.drifts else 0.0

    @property
    def rotation(self) -> Floats:
        """From the frame's axes to the celestial ones."""
        return np.column_stack(basis(self.ra, self.dec - self.latitude))

    def to_sky(self, offsets: Floats) -> tuple[Floats, Floats, Floats]:
        """RA, declination, and the position angle of the frame's north."""
        return rotated(self.rotation, *on_parallels(offsets, self.latitude))

    def from_sky(self, ra: ArrayLike, dec: ArrayLike) -> Floats:
        longitude, latitude, _ = rotated(self.rotation.T, ra, dec)
        longitude = (longitude + np.pi) % (2 * np.pi) - np.pi
        return np.stack([longitude * np.cos(latitude), latitude - self.latitude], axis=-1)


def on_parallels(offsets: Floats, latitude: float) -> tuple[Floats, Floats]:
    """Longitude and latitude of (..., 2) offsets from a centre at this latitude."""
    own = latitude + offsets[..., 1]
    return offsets[..., 0] / np.cos(own), own


def on_sphere(offsets: Floats, latitude: float) -> Mask:
    """Whether offsets stop short of the poles and of the far meridian. Those that do not name a place a second time."""
    own = latitude + offsets[..., 1]
    return (np.abs(own) <= np.pi / 2) & (np.abs(offsets[..., 0]) <= np.pi * np.cos(own))


def basis(longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The unit vectors outward, east and north, each (..., 3)."""
    lon, lat = np.broadcast_arrays(np.asarray(longitude, float), np.asarray(latitude, float))
    cos, sin, ring, up = np.cos(lon), np.sin(lon), np.cos(lat), np.sin(lat)
    return (
        np.stack([ring * cos, ring * sin, up], axis=-1),
        np.stack([-sin, cos, np.zeros_like(cos)], axis=-1),
        np.stack([-up * cos, -up * sin, ring], axis=-1),
    )


def angles_of(vectors: Floats) -> tuple[Floats, Floats]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def rotated(rotation: Floats, longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """New coordinates, and the position angle in them of the old north."""
    outward, _, old_north = basis(longitude, latitude)
    lon, lat = angles_of(outward @ rotation.T)
    _, east, north = basis(lon, lat)
    old_north = old_north @ rotation.T
    return lon, lat, np.arctan2((old_north * east).sum(axis=-1), (old_north * north).sum(axis=-1))


def seen_from(apart: Floats, latitude: ArrayLike, centre: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Direction cosines east, north and outward at the latitude `centre`, of points `apart` further in longitude."""
    ring, up = np.cos(latitude), np.sin(latitude)
    forward = ring * np.cos(apart)
    return (
        ring * np.sin(apart),
        up * np.cos(centre) - forward * np.sin(centre),
        up * np.sin(centre) + forward * np.cos(centre),
    )


def transport_angle(apart: Floats, latitude: Floats, centre: Floats | float) -> Floats:
    """The position angle that the north of `centre` has once it is carried to each point along a great circle."""
    return 2 * np.arctan2(
        np.sin(apart / 2) * np.sin((latitude + centre) / 2), np.cos(apart / 2) * np.cos((latitude - centre) / 2)
    )


def turn_polarization(q: _Stokes, u: _Stokes, angle: ArrayLike) -> tuple[_Stokes, _Stokes]:
    """Q and U about a new north, which has this position angle."""
    cos, sin = np.cos(2 * np.asarray(angle)), np.sin(2 * np.asarray(angle))
    return q * cos + u * sin, u * cos - q * sin
