"""Time-ordered visibilities in HDF5. They are written and read a chunk at a time."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from instrusim.io.hdf5 import TIME_ORDERED, creating, opening, read_provenance
from instrusim.io.hdf5_checksums import check_chunk_index, put_checked
from instrusim.io.response_hdf5 import (
    consecutive,
    read_frames,
    read_responses,
    write_frames,
    write_response,
)
from instrusim.io.stored_dish import DishChoice
from instrusim.numerics.grouping import batches, label_close
from instrusim.response.response import Response
from instrusim.response.samples import Samples
from instrusim.response.visibilities import Chunk
from instrusim.running.progress import track

_UNITS = {"visit": "", "time": "s", "duration": "s", "data": "Jy", "weight": "Jy-2"}
_VALUES_AT_ONCE = 500_000
_VALUES_IN_BLOCK = 30_000
_SAME_CHANNEL = 1.0  # Hz


def write_time_ordered(chunks: Iterable[Chunk], path: Path, provenance: Mapping[str, Any]) -> None:
    with creating(path, TIME_ORDERED, provenance) as file:
        responses: list[Response] = []
        for number, stream in groupby(chunks, key=lambda chunk: chunk.field):
            stored = file.create_group(f"fields/{number}")
            for chunk in stream:
                if not responses or chunk.response is not responses[-1]:
                    group = file.create_group(f"responses/{len(responses)}")
                    write_response(group, chunk.response, chunk.response.samples)
                    responses.append(chunk.response)
                if "data" not in stored:
                    stored.attrs.update(response=len(responses) - 1, stokes=list(chunk.stokes))
                    write_frames(stored, [chunk.frame])
                for name, unit in _UNITS.items():
                    _append(stored, name, getattr(chunk, name), unit)


def _append(group: h5py.Group, name: str, values: Any, unit: str) -> None:
    if name not in group:
        block = (int(np.clip(_VALUES_IN_BLOCK // values[0].size, 1, len(values))), *values.shape[1:])
        # Weights repeat from sample to sample; noisy data would not shrink.
        packing = {"compression": "gzip", "compression_opts": 1} if name == "weight" else {}
        put_checked(group, name, values, unit, maxshape=(None, *values.shape[1:]), chunks=block, **packing)
    else:
        dataset = group[name]
        dataset.resize(len(dataset) + len(values), axis=0)
        dataset[-len(values) :] = values


def time_ordered_provenance(path: Path) -> dict[str, Any]:
    with opening(path, TIME_ORDERED) as file:
        return read_provenance(file)


def read_time_ordered(path: Path, choice: DishChoice) -> Iterator[Chunk]:
    with opening(path, TIME_ORDERED) as file:
        check_chunk_index(file)
        responses = read_responses(consecutive(file["responses"]), choice, path)
        for stored in track(consecutive(file["fields"]), "Reading fields"):
            number, index = int(stored.name.rpartition("/")[2]), stored.attrs["response"]
            stokes, (samples, *shape) = tuple(map(str, stored.attrs["stokes"])), stored["data"].shape
            (frame,) = read_frames(stored)
            if responses[index].samples is None:
                responses[index] = _with_usual_pairs(responses[index], products=shape[0])
            response = responses[index]
            if any(len(stored[name]) != samples for name in _UNITS) or stored["weight"].shape != stored["data"].shape:
                raise ValueError(f"the columns of field {number} differ in length")
            for part in batches(samples, _VALUES_AT_ONCE / np.prod(shape)):
                chunk = Chunk(number, response, stokes, **{name: stored[name][part] for name in _UNITS}, frame=frame)
                _check(chunk)
                yield chunk


def _with_usual_pairs(response: Response, products: int) -> Response:
    """For the files of earlier releases, which stored no samples. Their products follow the order of `Array.pairs`."""
    channel = response.channel
    channels = label_close(channel, _SAME_CHANNEL).max() + 1
    dishes = int(np.ceil(0.5 + np.sqrt(0.25 + 2 * (products // channels))))
    pairs = np.column_stack(np.triu_indices(dishes, 1))
    unknown = np.full(len(response), np.nan)
    samples = Samples(
        antennas=pairs[np.arange(len(response)) % products // channels],
        product=np.zeros(len(response), int),
        channel=channel,
        time=unknown,
        hour_angle=unknown,
        uv=response.uv,
    )
    return response.with_samples(samples, essential=False)


def _check(chunk: Chunk) -> None:
    visits = len(chunk.response) // chunk.data.shape[1]
    if chunk.visit.min() < 0 or chunk.visit.max() >= visits:
        raise ValueError(f"field {chunk.field} names visits that its response does not have")
    if not (np.isfinite(chunk.data).all() and np.isfinite(chunk.weight).all() and chunk.weight.min() >= 0):
        raise ValueError(f"field {chunk.field} has negative weights, or values that are not finite")


def describe_time_ordered(path: Path) -> str:
    """From the shapes of the data alone."""
    with opening(path, TIME_ORDERED) as file:
        samples = [len(stored["data"]) for stored in consecutive(file["fields"])]
    return f"{path.name}: time-ordered visibilities, {sum(samples):,} samples in {len(samples):,} fields."
