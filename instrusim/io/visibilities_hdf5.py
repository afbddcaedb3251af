"""Compressed visibilities in HDF5, with their response."""

from pathlib import Path

import numpy as np

from instrusim.base.errors import InputError
from instrusim.io.hdf5 import VISIBILITIES, creating, opening, read_provenance
from instrusim.io.hdf5_checksums import check_chunk_index, put_checked
from instrusim.io.response_hdf5 import (
    consecutive,
    read_frames,
    read_responses,
    write_frames,
    write_response,
)
from instrusim.io.stored_dish import DishChoice
from instrusim.response.visibilities import FieldGroup, Visibilities


def write_visibilities(visibilities: Visibilities, path: Path) -> None:
    with creating(path, VISIBILITIES, visibilities.provenance) as file:
        for number, group in enumerate(visibilities.groups):
            if group.data is None:
                raise InputError("these visibilities are a design without data. Observe first.")
            stored = file.create_group(f"groups/{number}")
            stored.attrs["stokes"] = list(group.stokes)
            put_checked(stored, "fields", group.fields)
            write_frames(stored, group.frames)
            put_checked(stored, "data", group.data, "Jy")
            put_checked(stored, "weight", group.weight, "Jy-2")
            put_checked(stored, "uv", group.response.uv, "wavelengths")
            put_checked(stored, "frequency", group.response.frequency, "Hz")
            write_response(stored.create_group("response"), group.response, group.response.ground)


def read_visibilities(path: Path, choice: DishChoice) -> Visibilities:
    with opening(path, VISIBILITIES) as file:
        check_chunk_index(file)
        members = consecutive(file["groups"])
        responses = read_responses([stored["response"] for stored in members], choice, path)
        groups = tuple(
            FieldGroup(
                response,
                tuple(map(str, stored.attrs["stokes"])),
                stored["weight"][()],
                tuple(np.asarray(stored["fields"]).tolist()),
                stored["data"][()],
                read_frames(stored),
            )
            for stored, response in zip(members, responses, strict=True)
        )
        if any(len(group.frames) != len(group.fields) for group in groups):
            raise ValueError("its fields do not each have a centre")
        return Visibilities(groups, read_provenance(file))


def describe_visibilities(path: Path) -> str:
    """From the shapes of the data alone."""
    with opening(path, VISIBILITIES) as file:
        members = consecutive(file["groups"])
        shapes = [stored["data"].shape for stored in members]
        stokes = dict.fromkeys(str(name) for stored in members for name in stored.attrs["stokes"])
    fields, rows = sum(shape[0] for shape in shapes), sum(shape[0] * shape[1] for shape in shapes)
    return f"{path.name}: pixelized visibilities, {rows:,} of each of {', '.join(stokes)} in {fields:,} fields."
