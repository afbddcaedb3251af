"""Maps in FITS: one file of images, and beside it a HEALPix file for each field that was mapped on the sphere."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from instrusim.base.types import Floats
from instrusim.base.version import package_version
from instrusim.imaging.components import ComponentMaps
from instrusim.imaging.healpix import PLANES, HealpixMaps
from instrusim.imaging.maps import FieldMaps
from instrusim.running.atomic import staged

_KINDS = {"wiener": ("TEB", "uK"), "dirty": ("TQU", "Jy/beam"), "input": ("TEB", "uK")}
# Finer HEALPix maps list the pixels that were seen, and are not written for the whole sphere.
_FINEST_WHOLE = 256


def write_maps(maps: Sequence[FieldMaps], path: Path) -> None:
    from astropy.io import fits

    version = 2 if any(each.components for each in maps) else 1
    primary = fits.PrimaryHDU()
    primary.header.update(FORMAT="instrusim-maps", FORMATV=version, CREATOR=f"instrusim {package_version()}")
    hdus = fits.HDUList([primary])
    for each in maps:
        header = each.wcs.to_header()
        header.update(FIELD=each.field, POLCCONV="IAU")
        for name, unit, image in _images(each):
            if np.isfinite(image).any():
                header["BUNIT"] = unit
                hdus.append(fits.ImageHDU(image.astype(np.float32), header, name=name, ver=each.field + 1))
    with staged(path.parent) as scratch:
        hdus.writeto(scratch / path.name)
        for file, (field, healpix) in healpix_files(maps, path).items():
            _write_healpix(healpix, field, scratch / file.name)


def _images(maps: FieldMaps) -> Iterator[tuple[str, str, Floats]]:
    """Each extension's name, unit and image."""
    for kind, (planes, unit) in _KINDS.items():
        if (images := getattr(maps, kind)) is not None:
            yield from ((f"{kind}_{plane}", unit, image) for plane, image in zip(planes, images, strict=True))
    for label, component in _labelled(maps).items():
        for plane, image, error in zip("TEB", component.wiener, component.error, strict=True):
            yield f"{label}_{plane}", "uK", image
            yield f"{label}_{plane}_error", "uK", error


def _labelled(maps: FieldMaps) -> dict[str, ComponentMaps]:
    """The components, under distinct names that suit an extension and a file."""
    labelled: dict[str, ComponentMaps] = {}
    for number, (name, component) in enumerate(maps.components.items()):
        label = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40]
        labelled[f"component{number}" if not label or label in (*labelled, *_KINDS) else label] = component
    return labelled


def healpix_files(maps: Sequence[FieldMaps], path: Path) -> dict[Path, tuple[int, HealpixMaps]]:
    """The files that go beside `path`, each with its field's number and its maps. The CMB's has no further name."""
    files = {}
    for each in maps:
        foregrounds = {f"-{label}": own.healpix for label, own in _labelled(each).items() if label != "cmb"}
        for ending, healpix in {"": each.healpix, **foregrounds}.items():
            if healpix:
                files[path.with_name(f"{path.stem}-healpix-{each.field}{ending}.fits")] = each.field, healpix
    return files


def healpix_files_beside(path: Path) -> list[Path]:
    """The files with such names that are there now."""
    name = re.compile(re.escape(path.stem) + r"-healpix-\d+(-[a-z0-9_]+)?\.fits")
    return sorted(file for file in path.parent.glob("*-healpix-*.fits") if name.fullmatch(file.name))


def _write_healpix(maps: HealpixMaps, field: int, path: Path) -> None:
    import healpy

    planes, names = list(maps.wiener), ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION", "E_MODE", "B_MODE"]
    if (truth := maps.input) is not None:
        planes, names = [*planes, *truth], [*names, *(f"INPUT_{plane}" for plane in PLANES)]
    header = [
        ("FORMAT", "instrusim-healpix"),
        ("FORMATV", 1),
        ("CREATOR", f"instrusim {package_version()}"),
        ("FIELD", field),
        ("RADESYS", "ICRS"),
        ("POLAR", True),
        ("POLCCONV", "COSMO", "U is the opposite of the IAU's"),
        ("BAD_DATA", healpy.UNSEEN),
    ]
    healpy.write_map(
        path,
        planes,
        coord="C",
        partial=maps.nside > _FINEST_WHOLE,
        column_names=names,
        column_units="uK_CMB",
        dtype=[np.float32] * len(planes),
        extra_header=header,
    )
