"""What all of instrusim's HDF5 files share: a header that names the format, and datasets with units."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.version import package_version
from instrusim.io.hdf5_failures import stop_if_failed, writing
from instrusim.running.atomic import atomic, check_name

BAND_POWERS, VISIBILITIES, TIME_ORDERED = "instrusim-bandpowers", "instrusim-visibilities", "instrusim-time-ordered"
# The version of each format that this release writes. It reads those up to it.
VERSIONS = {BAND_POWERS: 3, VISIBILITIES: 2, TIME_ORDERED: 2}
_IN_HEADER = ("campaign", "seed", "package_version")


@contextmanager
def creating(path: Path, form: str, provenance: Mapping[str, Any]) -> Iterator[h5py.File]:
    with atomic(path) as scratch, writing(scratch) as file:
        file.attrs.update(format=form, format_version=VERSIONS[form], package_version=package_version())
        file.attrs.update({name: provenance[name] for name in _IN_HEADER if name in provenance})
        put_json(file, "provenance", {name: item for name, item in provenance.items() if name not in _IN_HEADER})
        yield file


@contextmanager
def opening(path: Path, *forms: str) -> Iterator[h5py.File]:
    """A file of one of these formats. Damage that shows while it is read is reported as such."""
    check_name(path)
    if not path.is_file():
        found = "is a folder. Name a file in it." if path.is_dir() else "there is no such file. Correct the path."
        raise InputError(found, source=str(path))
    try:
        with h5py.File(path, "r") as file:
            form, version = str(file.attrs.get("format")), file.attrs.get("format_version")
            if form not in forms:
                found = f"holds {form}" if form in VERSIONS else "was not written by instrusim"
                raise InputError(f"{found}. Give a file of the format {' or '.join(forms)}.", source=str(path))
            if version > VERSIONS[form]:
                raise InputError(
                    f"has format version {version}, and this instrusim reads up to {VERSIONS[form]}. "
                    "Upgrade instrusim.",
                    source=str(path),
                )
            yield file
    except InputError as error:
        error.source = error.source or str(path)
        raise
    except (PermissionError, BlockingIOError) as error:
        reason = "permission denied" if isinstance(error, PermissionError) else "another program is writing to it"
        raise InputError(f"cannot be read ({reason}). Put that right, or copy it.", source=str(path)) from error
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError, OverflowError) as error:
        raise InputError(f"is damaged, or is not an HDF5 file ({error}). Write it again.", source=str(path)) from error


def format_of(path: Path) -> str:
    with opening(path, *VERSIONS) as file:
        return str(file.attrs["format"])


def read_provenance(file: h5py.File) -> dict[str, Any]:
    header = {name: file.attrs[name] for name in _IN_HEADER if name in file.attrs}
    return {name: value if isinstance(value, str) else int(value) for name, value in header.items()} | get_json(
        file, "provenance"
    )


def put(group: h5py.Group, name: str, values: Any, unit: str = "", **options: Any) -> h5py.Dataset:
    stop_if_failed()
    dataset = group.create_dataset(name, data=np.asarray(values), **options)
    if unit:
        dataset.attrs["unit"] = unit
    return dataset


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    group[name] = json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


def get_json(group: h5py.Group, name: str) -> Any:
    return json.loads(group[name][()])


def numbered(group: h5py.Group) -> list[h5py.Group]:
    """The members 0, 1, ... of a group, which HDF5 would list in the order of text."""
    return [group[name] for name in sorted(group, key=int)]
