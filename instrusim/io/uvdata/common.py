"""What reading and writing UVH5, UVFITS and Measurement Sets share."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import InputError, located
from instrusim.base.extras import import_extra
from instrusim.base.types import Floats

UV_FORMATS = {".uvh5": "uvh5", ".uvfits": "uvfits", ".uvf": "uvfits", ".ms": "ms"}
# pyuvdata would otherwise compare uvw with fixed antennas, and conjugate the data of a turned platform.
UNCHECKED = {"run_check_acceptability": False}


def uv_format(path: Path) -> str | None:
    """Which of UV_FORMATS a path has. A folder that is a casacore table counts as a Measurement Set, by any name."""
    if os.path.isfile(path / "table.dat"):  # noqa: PTH113 (Path.is_file raises if the folder may not be read)
        return "ms"
    return UV_FORMATS.get(path.suffix.lower())


@contextmanager
def pyuvdata_offline(path: Path) -> Iterator[Any]:
    """The library, kept from downloading tables of the Earth's rotation. No result depends on those."""
    from astropy.utils import data, iers

    with located(source=str(path)):
        library = import_extra("pyuvdata", "uvdata")
        with (
            data.conf.set_temp("allow_internet", False),
            iers.conf.set_temp("auto_download", False),
            iers.conf.set_temp("auto_max_age", None),
            iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", module="pyuvdata|astropy|erfa")
            yield library


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """The libraries raise errors of every kind on damaged UVH5 or UVFITS."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its permissions.", source=str(path)) from error
    except Exception as error:
        form = UV_FORMATS[path.suffix.lower()].upper()
        raise InputError(
            f"is damaged, or is not {form} that pyuvdata can read ({type(error).__name__}: {error}). "
            "Copy or export it again.",
            source=str(path),
        ) from error


def wrapped(angle: Floats) -> Floats:
    """Between −π and π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi
