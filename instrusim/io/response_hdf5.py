"""A response in an HDF5 group."""

from collections.abc import Sequence

import h5py
import numpy as np

from instrusim.base.config import build, to_table
from instrusim.base.errors import InputError, located, warn
from instrusim.base.sphere import Frame
from instrusim.hardware.dish import Dish
from instrusim.io.hdf5 import get_json, put, put_json
from instrusim.observing.kernels import Beams, Kernels
from instrusim.observing.response import Response

_TERM_UNITS = {"uv": "wavelengths", "frequency": "Hz", "offset": "rad", "sweep": "rad", "stopped": ""}


def write_response(group: h5py.Group, response: Response) -> None:
    kernels = response.kernels
    put_json(group, "dish", to_table(kernels.dish))
    if response.latitude is not None:
        put(group, "latitude", response.latitude, "rad")
    put(group, "pointings", response.pointings, "rad")
    put(group, "pointing", response.pointing)
    put(group, "kernel", response.kernel)
    put(group, "first_term", kernels.start)
    put(group, "terms/weight", kernels.weight)
    for name, unit in _TERM_UNITS.items():
        put(group, f"terms/{name}", getattr(kernels.terms, name), unit)


def read_response(group: h5py.Group, dish: Dish | None) -> Response:
    """`dish` takes the place of the stored one."""
    stored = get_json(group, "dish")
    if dish is None:
        with located(table="dish"):
            dish = build(Dish, stored)
    elif to_table(dish) != stored and not _builds(stored, dish):
        warn(f"{group.file.filename} was observed with another dish. The one given is used instead.")
    terms = Beams(**{name: group[f"terms/{name}"][()] for name in _TERM_UNITS})
    kernels = Kernels(dish, terms, group["terms/weight"][()], group["first_term"][()])
    latitude = float(group["latitude"][()]) if "latitude" in group else None
    response = Response(group["pointings"][()], kernels, group["pointing"][()], group["kernel"][()], latitude)
    for index, count in ((response.pointing, len(response.pointings)), (response.kernel, len(kernels))):
        if len(index) != len(response) or not np.all((index >= 0) & (index < count)):
            raise ValueError("its response has an index out of range")
    return response


def write_frames(group: h5py.Group, frames: Sequence[Frame]) -> None:
    put(group, "centres", [(frame.ra, frame.dec) for frame in frames], "rad")
    put(group, "drifts", [frame.drifts for frame in frames])


def read_frames(group: h5py.Group) -> tuple[Frame, ...]:
    pairs = zip(group["centres"][()].tolist(), group["drifts"][()].tolist(), strict=True)
    return tuple(Frame(ra, dec, drifts) for (ra, dec), drifts in pairs)


def _builds(table: dict[str, object], dish: Dish) -> bool:
    try:
        return build(Dish, table) == dish
    except InputError:
        return False
