"""What reading and writing UVH5, UVFITS and Measurement Sets share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import InputError, located
from instrusim.base.extras import import_extra
from instrusim.base.types import Floats, Indices

UV_FORMATS = {".uvh5": "uvh5", ".uvfits": "uvfits", ".uvf": "uvfits", ".ms": "ms"}
_FORM_NAMES = {"uvh5": "UVH5", "uvfits": "UVFITS", "ms": "a Measurement Set"}
# pyuvdata would otherwise compare uvw with fixed antennas, and conjugate the data of a turned platform.
UNCHECKED = {"run_check_acceptability": False}


@contextmanager
def pyuvdata_offline(path: Path) -> Iterator[Any]:
    """The library, kept from downloading tables of the Earth's rotation. No result depends on those."""
    from astropy.utils import data, iers

    with located(source=str(path)):
        is_ms = path.suffix.lower() == ".ms"
        library = import_extra("pyuvdata", "ms" if is_ms else "uvdata")
        if is_ms:
            import_extra("casacore.tables", "ms")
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
    """The libraries raise errors of every kind on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        form = _FORM_NAMES[UV_FORMATS[path.suffix.lower()]]
        raise InputError(
            f"is damaged, or is not {form} that pyuvdata can read ({type(error).__name__}: {error}). "
            "Copy or export it again.",
            source=str(path),
        ) from error


def wrapped(angle: Floats) -> Floats:
    """Between −π and π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def hour_angles(file: Any, records: slice = slice(None)) -> Floats:
    """That of each record's phase centre in pyuvdata's object, in radians."""
    return wrapped(file.lst_array[records] - file.phase_center_app_ra[records])


def antenna_rows(file: Any) -> Indices:
    """Each record's two antennas as rows of the antenna table of pyuvdata's object, (records, 2)."""
    numbers = np.asarray(file.telescope.antenna_numbers)
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers[order], np.column_stack([file.ant_1_array, file.ant_2_array]))]
