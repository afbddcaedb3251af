"""pyradiosky's skyh5 files of point sources. Each becomes a table with the headings of pyradiosky's text files."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.readers.catalogues.columns import has_flux_unit
from instrusim.readers.catalogues.declared import Column, DeclaredTable
from instrusim.running.memory import require_memory

# The names of the two coordinates. The last pair is that of older files.
_COORDINATES = (("ra", "dec"), ("l", "b"), ("lon", "lat"))


def skyh5_table(path: Path) -> DeclaredTable:
    """The sources, with a column for each Stokes parameter at each frequency."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            if "Header/component_type" not in file or "Data/stokes" not in file:
                raise InputError("is an HDF5 file, and not pyradiosky's skyh5. Give a table of sources.")
            return _table(file["Header"], file["Data/stokes"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read as HDF5 ({error}). If it is compressed, unpack it.") from error
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"lacks a part of a skyh5 file ({error}). Write it again with pyradiosky.") from error


def _table(header: Any, stokes: Any) -> DeclaredTable:
    if _text(header["component_type"]) != "point":
        raise InputError("holds a HEALPix map, not point sources. Write it with healpy, and give it as a sky map.")
    unit = _unit(stokes)
    if not has_flux_unit(unit):
        raise InputError(f'has fluxes in "{unit}". Turn them into Jy, as pyradiosky\'s kelvin_to_jansky does.')
    require_memory(24.0 * stokes.size, f"{stokes.shape[-1]:,} sources at {stokes.shape[1]} frequencies", "Thin it out.")
    *planes, circular = np.array(stokes, float)
    columns = [Column("source_id", "", np.arange(stokes.shape[-1], dtype=float)), *_places(header)]
    kind = _text(header["spectral_type"])
    if kind in ("full", "subband"):
        suffixes = [f"_{value:.12g}_{_unit(header['freq_array'])}" for value in np.ravel(header["freq_array"])]
    elif kind in ("flat", "spectral_index"):
        suffixes = [""]
    else:
        raise InputError(f'has the spectral type "{kind}". It must be flat, spectral_index, full or subband.')
    for name, plane in zip(("Flux", "Q", "U"), planes, strict=True):
        columns += [Column(name + suffix, unit, values) for suffix, values in zip(suffixes, plane, strict=True)]
    if kind == "spectral_index":
        columns += [_column(name, header[name]) for name in ("reference_frequency", "spectral_index")]
    if len({column.values.shape for column in columns}) > 1:
        raise InputError("has arrays for different numbers of sources. Write it again with pyradiosky.")
    return DeclaredTable.of(columns, passed_over=["V"] if np.nan_to_num(circular).any() else [])


def _places(header: Any) -> list[Column]:
    group = header.get("skycoord", header)
    frame = _text(group["frame"]) if "frame" in group else "icrs"
    stored = next((pair for pair in _COORDINATES if set(pair) <= set(group)), None)
    if stored is None or frame not in ("icrs", "fk5", "fk4", "galactic"):
        raise InputError(f'has no spherical coordinates in ICRS, FK5, FK4 or Galactic, but "{frame}". Transform it.')
    if frame in ("fk5", "fk4") and "equinox" in group:
        frame = _equinox(_text(group["equinox"]), frame)
    names = ("glon", "glat") if frame == "galactic" else (f"ra_{frame}", f"dec_{frame}")
    return [_column(name, group[key]) for name, key in zip(names, stored, strict=True)]


def _equinox(stated: str, frame: str) -> str:
    """Such as j2000. astropy writes J2000.000, or a date."""
    from astropy.time import Time

    time = Time(stated)
    year = time.byear if frame == "fk4" else time.jyear
    # Half a day of precession is 0.07″.
    if abs(year - round(year)) > 0.002 or not re.fullmatch(r"(19|20)\d\d", str(round(year))):
        raise InputError(f"has the equinox {stated}, which is no whole year from 1900 to 2099. Transform it to ICRS.")
    return f"{'b' if frame == 'fk4' else 'j'}{round(year)}"


def _column(name: str, dataset: Any) -> Column:
    return Column(name, _unit(dataset), np.atleast_1d(np.array(dataset, float)))


def _unit(dataset: Any) -> str:
    unit = dataset.attrs.get("unit", "")
    return unit.decode() if isinstance(unit, bytes) else str(unit)


def _text(dataset: Any) -> str:
    return bytes(dataset[()]).decode()
