"""Compressed visibilities in HDF5, with their response."""

from pathlib import Path

import numpy as np

from instrusim.base.errors import InputError
from instrusim.hardware.dish import Dish
from instrusim.io.hdf5 import VISIBILITIES, creating, numbered, opening, put, read_provenance
from instrusim.io.response_hdf5 import read_frames, read_response, write_frames, write_response
from instrusim.observing.visibilities import FieldGroup, Visibilities


def write_visibilities(visibilities: Visibilities, path: Path) -> None:
    with creating(path, VISIBILITIES, visibilities.provenance) as file:
        for number, group in enumerate(visibilities.groups):
            if group.data is None:
                raise InputError("these visibilities are a design without data. Observe first.")
            stored = file.create_group(f"groups/{number}")
            stored.attrs["stokes"] = list(group.stokes)
            put(stored, "fields", group.fields)
            write_frames(stored, group.frames)
            put(stored, "data", group.data, "Jy")
            put(stored, "weight", group.weight, "Jy-2")
            put(stored, "uv", group.response.uv, "wavelengths")
            put(stored, "frequency", group.response.frequency, "Hz")
            write_response(stored.create_group("response"), group.response)


def read_visibilities(path: Path, dish: Dish | None = None) -> Visibilities:
    with opening(path, VISIBILITIES) as file:
        groups = tuple(
            FieldGroup(
                read_response(stored["response"], dish),
                tuple(map(str, stored.attrs["stokes"])),
                stored["weight"][()],
                tuple(np.asarray(stored["fields"]).tolist()),
                stored["data"][()],
                read_frames(stored),
            )
            for stored in numbered(file["groups"])
        )
        return Visibilities(groups, read_provenance(file))
