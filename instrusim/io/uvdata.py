"""What reading and writing UVH5 and UVFITS share."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from instrusim.base.errors import InputError, located
from instrusim.base.extras import import_extra

UV_FORMATS = {".uvh5": "uvh5", ".uvfits": "uvfits", ".uvf": "uvfits"}
LAYOUT_VERSION = 1
# pyuvdata would otherwise compare uvw with fixed antennas, and conjugate the data of a turned platform.
UNCHECKED = {"run_check_acceptability": False}
_CENTRE_NAME = re.compile(r"f(\d+)s(\d+)p\d+")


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


def centre_name(field: int, sweep: int, number: int) -> str:
    return f"f{field}s{sweep}p{number}"


def field_and_sweep(name: str) -> tuple[int, int] | None:
    match = _CENTRE_NAME.fullmatch(name.strip())
    return (int(match[1]), int(match[2])) if match else None


def layout_note(layout: dict[str, Any]) -> str:
    """What the formats have no place for, as one word of the history. FITS may break it anywhere."""
    text = json.dumps({"version": LAYOUT_VERSION, **layout}, separators=(",", ":"))
    return "<instrusim>" + text.replace(" ", r"\u0020").replace("<", r"\u003c") + "</instrusim>"


def read_layout_note(history: str) -> dict[str, Any] | None:
    notes = set(re.findall(r"<instrusim>([^<]*)</instrusim>", "".join(history.split())))
    if len(notes) != 1:
        return None
    try:
        layout = json.loads(notes.pop())
    except ValueError:
        return None
    if layout["version"] > LAYOUT_VERSION:
        raise InputError(
            f"has format version {layout['version']}, and this instrusim reads up to {LAYOUT_VERSION}. Upgrade it."
        )
    return layout
