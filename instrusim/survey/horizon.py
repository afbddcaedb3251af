"""A field as it stands over the site, and the baselines of dishes on the ground. Angles are in radians."""

import numpy as np
from numpy.typing import ArrayLike

from instrusim.base.types import Floats, Indices, Mask


def elevation(latitude: float, hour_angle: ArrayLike, declination: ArrayLike) -> Floats:
    """The angle above the horizon."""
    sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    return np.arcsin(np.clip(sine, -1, 1))


def parallactic_angle(latitude: float, hour_angle: Floats, declination: Floats) -> Floats:
    """The position angle of the zenith, from north through east."""
    north = np.sin(latitude) * np.cos(declination) - np.cos(latitude) * np.sin(declination) * np.cos(hour_angle)
    return np.arctan2(np.cos(latitude) * np.sin(hour_angle), north)


def projected(baselines: Floats, latitude: float, hour_angle: Floats, declination: Floats) -> Floats:
    """(u, v, w) of baselines given as east, north and up, (poses, baselines, 3), for one direction in each pose.

    u is to the east on the sky, v to the north and w towards the field (Thompson, Moran & Swenson 2017, eq. 4.1).
    """
    east, north, up = np.moveaxis(baselines, -1, 0)
    hour_angle, declination = hour_angle[:, None], declination[:, None]
    to_pole = north * np.cos(latitude) + up * np.sin(latitude)
    to_meridian = up * np.cos(latitude) - north * np.sin(latitude)
    to_hour_circle = to_meridian * np.cos(hour_angle) - east * np.sin(hour_angle)
    u = to_meridian * np.sin(hour_angle) + east * np.cos(hour_angle)
    v = to_pole * np.cos(declination) - to_hour_circle * np.sin(declination)
    w = to_pole * np.sin(declination) + to_hour_circle * np.cos(declination)
    return np.stack([u, v, w], axis=-1)


def shadowed(uvw: Floats, pairs: Indices, diameters: Floats) -> Mask:
    """Which baselines, (poses, baselines), have a dish that another one hides in part. Lengths are in metres."""
    # Touching dishes whose places were typed to a few digits must not shadow each other at the zenith.
    overlap = np.hypot(uvw[..., 0], uvw[..., 1]) < diameters[pairs].mean(axis=1) * (1 - 1e-4)
    pose, baseline = np.nonzero(overlap)
    # w is that of the second dish less that of the first, so where it is positive the first is behind.
    behind = np.where(uvw[pose, baseline, 2] > 0, *pairs[baseline].T)
    hidden = np.zeros((len(uvw), len(diameters)), bool)
    hidden[pose, behind] = True
    return np.asarray(hidden[:, pairs].any(axis=-1))
