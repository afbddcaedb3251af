"""A check that the strategies share."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from instrusim import InputError


def check_on_sky(**distances: Quantity | None) -> None:
    """Refuse any of these keys whose angles go more than once round the sky."""
    for name, angles in distances.items():
        if angles is not None and (longest := np.abs(angles).max()) > 360 * u.deg:
            raise InputError(f"reaches {longest:g}, which is more than once round the sky. Check its unit.", name)
