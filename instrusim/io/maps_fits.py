"""Maps in FITS."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from instrusim.base.version import package_version
from instrusim.imaging.maps import FieldMaps
from instrusim.running.atomic import atomic

_KINDS = {"wiener": ("TEB", "uK"), "dirty": ("TQU", "Jy/beam"), "input": ("TEB", "uK")}


def write_maps(maps: Sequence[FieldMaps], path: Path) -> None:
    from astropy.io import fits

    primary = fits.PrimaryHDU()
    primary.header.update(FORMAT="instrusim-maps", FORMATV=1, CREATOR=f"instrusim {package_version()}")
    hdus = fits.HDUList([primary])
    for each in maps:
        header = each.wcs.to_header()
        header.update(FIELD=each.field, POLCCONV="IAU")
        for kind, (planes, unit) in _KINDS.items():
            header["BUNIT"] = unit
            for plane, image in zip(planes, () if (images := getattr(each, kind)) is None else images, strict=False):
                if np.isfinite(image).any():
                    hdus.append(
                        fits.ImageHDU(image.astype(np.float32), header, name=f"{kind}_{plane}", ver=each.field + 1)
                    )
    with atomic(path) as scratch:
        hdus.writeto(scratch)
