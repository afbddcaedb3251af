"""Checksums on the arrays of HDF5 files. The library verifies them as it reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil, prod
from typing import Any

import h5py
import numpy as np

from instrusim.io.hdf5 import put

_CHECKSUM_BYTES = 4


def put_checked(group: h5py.Group, name: str, values: Any, unit: str = "", **options: Any) -> None:
    """Store an array with a checksum."""
    put(group, name, values, unit, fletcher32=True, **options)


@contextmanager
def adding_checksums() -> Iterator[None]:
    """Give a checksum to every array of numbers that another library stores. pyuvdata has no option for it."""
    from unittest import mock

    original = h5py.Group.create_dataset

    def create_dataset(group: h5py.Group, *arguments: Any, **options: Any) -> Any:
        values = options.get("data")
        if isinstance(values, np.ndarray) and values.ndim and values.size and values.dtype.kind in "biufc":
            options["fletcher32"] = True
        return original(group, *arguments, **options)

    with mock.patch.object(h5py.Group, "create_dataset", create_dataset):
        yield


def check_chunk_index(file: h5py.File) -> None:
    """Raise ValueError if the list of an array's chunks is damaged, which the checksums do not cover.

    HDF5 reads a lost chunk as zeros, and ends in a segmentation fault on one that is shorter than its checksum.
    """

    def check(name: str, item: Any) -> None:
        if not (isinstance(item, h5py.Dataset) and item.fletcher32):
            return
        chunks: list[Any] = []
        item.id.chunk_iter(chunks.append)
        whole = {chunk.chunk_offset for chunk in chunks if chunk.size > _CHECKSUM_BYTES}
        inside = all(start < size for offset in whole for start, size in zip(offset, item.shape, strict=True))
        if not inside or len(whole) != prod(
            ceil(size / step) for size, step in zip(item.shape, item.chunks, strict=True)
        ):
            raise ValueError(f"parts of {name} are lost")

    file.visititems(check)
