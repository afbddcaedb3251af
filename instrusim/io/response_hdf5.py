"""A response in an HDF5 group."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse

from instrusim.declarations.config import to_table
from instrusim.hardware.dish import Dish
from instrusim.io.hdf5 import get_json, numbered, put, put_json
from instrusim.io.hdf5_checksums import put_checked
from instrusim.io.stored_dish import DishChoice
from instrusim.numerics.sphere import Frame
from instrusim.response.kernels import Beams, Kernels
from instrusim.response.response import Response
from instrusim.response.samples import LazySamples, Samples

_TERM_UNITS = {"uv": "wavelengths", "frequency": "Hz", "offset": "rad", "sweep": "rad", "stopped": ""}
# Version 1 has none of these: it knows one round dish on a platform, and plain Stokes products.
_LATER_TERM_UNITS = {"dish": "", "angle": "rad", "w": "wavelengths", "channel": "Hz", "stokes": ""}
_SAMPLE_UNITS = {"channel": "Hz", "uv": "wavelengths", "hour_angle": "rad", "conjugate": ""}


def consecutive(group: h5py.Group) -> list[h5py.Group]:
    """The members 0, 1, ... of a group that must have some, and miss none."""
    if not len(group) or set(group) != set(map(str, range(len(group)))):
        raise ValueError(f"members of {group.name} are missing")
    return numbered(group)


def write_response(group: h5py.Group, response: Response, samples: Samples | None) -> None:
    """`samples` are those of the response, if they are to be stored."""
    kernels = response.kernels
    put_json(group, "dishes", [to_table(dish) for dish in kernels.dishes])
    if response.latitude is not None:
        put(group, "latitude", response.latitude, "rad")
    put_checked(group, "pointings", response.pointings, "rad")
    put_checked(group, "pointing", response.pointing)
    put_checked(group, "kernel", response.kernel)
    put_checked(group, "first_term", kernels.start)
    put_checked(group, "terms/weight", kernels.weight)
    for name, unit in (_TERM_UNITS | _LATER_TERM_UNITS).items():
        values = getattr(kernels.terms, name)
        (put_checked if values.size else put)(group, f"terms/{name}", values, unit)
    if samples is not None:
        _write_samples(group.create_group("ground"), samples)
        group["ground"].attrs["essential"] = response.ground is not None


def _write_samples(group: h5py.Group, samples: Samples) -> None:
    matrix = samples.matrix
    group.attrs["binned"] = samples.is_binned
    put_checked(group, "first_entry", matrix.indptr)
    put_checked(group, "signal", matrix.indices)
    put_checked(group, "factor", matrix.data)
    put_checked(group, "signals/pairs", np.column_stack([samples.antennas, samples.product]))
    for name, unit in _SAMPLE_UNITS.items():
        put_checked(group, f"signals/{name}", getattr(samples, name), unit)


def _read_samples(group: h5py.Group, rows: int) -> LazySamples:
    pairs = group["signals/pairs"][()]
    columns = {name: group[f"signals/{name}"][()] for name in _SAMPLE_UNITS}
    count, is_binned = len(pairs), bool(group.attrs["binned"])
    matrix = sparse.csr_array((group["factor"][()], group["signal"][()], group["first_entry"][()]), (rows, count))
    matrix.check_format()
    whole = all(len(column) == count and np.isfinite(column).all() for column in columns.values())
    if not (whole and np.isfinite(matrix.data).all() and (is_binned or count == rows)):
        raise ValueError("its response has samples that are missing or not finite")
    samples = Samples(
        antennas=pairs[:, :2],
        product=pairs[:, 2],
        time=np.full(count, np.nan),
        matrix=matrix if is_binned else None,
        **columns,
    )
    return LazySamples.of(samples, essential=bool(group.attrs.get("essential", True)))


def read_responses(groups: Sequence[h5py.Group], choice: DishChoice, path: Path) -> list[Response]:
    tables = [[get_json(group, "dish")] if "dish" in group else get_json(group, "dishes") for group in groups]
    dishes = iter(choice.among([table for own in tables for table in own], path))
    return [_read_response(group, [next(dishes) for _ in own]) for group, own in zip(groups, tables, strict=True)]


def _read_response(group: h5py.Group, dishes: list[Dish]) -> Response:
    names = [*_TERM_UNITS, *(() if "dish" in group else _LATER_TERM_UNITS)]
    terms = Beams(**{name: group[f"terms/{name}"][()] for name in names})
    if not np.all((terms.dish >= 0) & (terms.dish < len(dishes))):
        raise ValueError("its response names a dish that it does not describe")
    kernels = Kernels(dishes, terms, group["terms/weight"][()], group["first_term"][()])
    columns = [kernels.weight, *(getattr(terms, name) for name in names)]
    if any(len(column) != kernels.start[-1] or not np.isfinite(column).all() for column in columns):
        raise ValueError("its response has terms that are missing or not finite")
    if kernels.start[0] or (np.diff(kernels.start) < 1).any() or (terms.frequency <= 0).any():
        raise ValueError("its response has terms out of order or without a frequency")
    latitude = float(group["latitude"][()]) if "latitude" in group else None
    samples = _read_samples(group["ground"], len(group["pointing"])) if "ground" in group else None
    response = Response(group["pointings"][()], kernels, group["pointing"][()], group["kernel"][()], latitude, samples)
    if not np.isfinite(response.pointings).all():
        raise ValueError("its response has pointings that are not finite")
    for index, count in ((response.pointing, len(response.pointings)), (response.kernel, len(kernels))):
        if len(index) != len(response) or not np.all((index >= 0) & (index < count)):
            raise ValueError("its response has an index out of range")
    return response


def write_frames(group: h5py.Group, frames: Sequence[Frame]) -> None:
    put_checked(group, "centres", [(frame.ra, frame.dec) for frame in frames], "rad")
    put_checked(group, "drifts", [frame.drifts for frame in frames])


def read_frames(group: h5py.Group) -> tuple[Frame, ...]:
    pairs = zip(group["centres"][()].tolist(), group["drifts"][()].tolist(), strict=True)
    return tuple(Frame(ra, dec, drifts) for (ra, dec), drifts in pairs)
