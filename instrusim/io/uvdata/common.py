"""What reading and writing UVH5 and UVFITS share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import located
from instrusim.base.extras import import_extra
from instrusim.base.types import Indices

UV_FORMATS = {".uvh5": "uvh5", ".uvfits": "uvfits", ".uvf": "uvfits"}
# pyuvdata would otherwise compare uvw with fixed antennas, and conjugate the data of a turned platform.
UNCHECKED = {"run_check_acceptability": False}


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


def antenna_rows(file: Any) -> Indices:
    """Each record's two antennas as rows of the antenna table of pyuvdata's object, (records, 2)."""
    numbers = np.asarray(file.telescope.antenna_numbers)
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers[order], np.column_stack([file.ant_1_array, file.ant_2_array]))]
