"""Opening FITS files."""

import warnings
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
                yield hdus
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError, fits.VerifyError) as error:
        raise InputError(f"is damaged, or is not a FITS file ({error}).", source=str(path)) from error
