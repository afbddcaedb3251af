"""Opening FITS files."""

import bz2
import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from instrusim.base.errors import InputError, located


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """The file's HDUs. Damage that shows while they are read is reported as such."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    try:
        with located(source=str(path)), warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            with fits.open(path) as hdus:
                _check_whole(path, hdus)
                yield hdus
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, TypeError, KeyError, IndexError, fits.VerifyError) as error:
        raise InputError(f"is damaged, or is not a FITS file ({error}).", source=str(path)) from error


def _check_whole(path: Path, hdus: Any) -> None:
    """astropy takes a file that is cut short for one with fewer extensions, and only warns."""
    with Path(path).open("rb") as file:
        start = file.read(6)
    opener: Any = gzip.open if start[:2] == b"\x1f\x8b" else bz2.open if start[:3] == b"BZh" else open
    if opener is open and start != b"SIMPLE":
        return  # another kind of archive, whose size says nothing
    hdus.readall()
    last = hdus[-1].fileinfo()
    with opener(path, "rb") as file:
        file.seek(last["datLoc"] + last["datSpan"])
        following = file.read(8)
        size = file.seek(0, 2)
    # Some programs leave out the padding of the last block, which loses nothing.
    needed = last["datLoc"] + min(hdus[-1].size, last["datSpan"])
    if size < needed or (following and b"XTENSION".startswith(following)):
        raise InputError("is damaged: it is cut short. Copy or download it again.")
