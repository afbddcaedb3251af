"""How CAMB's spectra change with each parameter, by finite differences that are kept on disk.

What is differenced is the shape, D_ℓ · As₀/As. The amplitude then multiplies every other change, as it does in the
spectra themselves, and only the lensing is left to depend on it.
"""

import hashlib
import json
import os
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from attrs import asdict, evolve

from instrusim.base.errors import InputError, warn
from instrusim.base.extras import import_extra
from instrusim.base.physics import EVEN_SPECTRA
from instrusim.base.types import Floats
from instrusim.base.version import package_version
from instrusim.running.atomic import atomic
from instrusim.running.progress import inform
from instrusim.sky.cosmology import Cosmology

_STORED_TYPE = "<f8"
_CHECKSUM_BYTES = 32


class Varied(NamedTuple):
    """The step of a parameter's finite differences, and the range in which CAMB is asked for it."""

    step: float
    least: float
    most: float


# Each step moves the spectra by about 1%: well above CAMB's numerical noise, and too little for third derivatives.
VARIED = {
    "H0": Varied(1.0, 20, 150),
    "ombh2": Varied(4e-4, 0.001, 0.1),
    "omch2": Varied(3e-3, 0, 1),
    "omk": Varied(5e-3, -0.5, 0.5),
    "tau": Varied(5e-3, 0.01, 0.8),
    "As": Varied(5e-11, 1e-11, 1e-6),
    "ns": Varied(0.01, 0, 2),
    "r": Varied(0.01, 0, np.inf),
    "mnu": Varied(0.03, 0, 10),
    "YHe": Varied(0.01, 0.01, 0.5),
}


def shape_of(cosmology: Cosmology, amplitude: float) -> Floats:
    """CAMB's D_ℓ in µK², scaled from its own As to `amplitude`, (4, multipoles from 2)."""
    spectrum = cosmology.spectrum()
    return np.stack([getattr(spectrum, name) for name in EVEN_SPECTRA]) * amplitude / cosmology.As


@lru_cache(maxsize=64)
def shape_derivatives(cosmology: Cosmology, name: str) -> Floats:
    """The first and second derivatives of the shape by one parameter, (2, 4, multipoles from 2)."""
    file = _cache_file(cosmology, name)
    values = _stored(file)
    if values is None:
        inform(f"Differentiating CAMB's spectra by {name}. The result is kept in {file.parent}.")
        values = _differenced(cosmology, name).astype(_STORED_TYPE).tobytes()
        _store(values, file)
    # The array is read-only, as one that all callers share should be.
    return np.frombuffer(values, _STORED_TYPE).reshape(2, len(EVEN_SPECTRA), -1)


def _checksum(values: bytes, file: Path) -> bytes:
    """It covers the file's name too, which says what the values are of."""
    return hashlib.sha256(file.name.encode() + values).digest()


def _stored(file: Path) -> bytes | None:
    """The values in a file of the cache. None if the file is missing or damaged."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    checksum, values = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(values, file):
        inform(f"{file} is damaged, and is made again.")
        return None
    return values


def _store(values: bytes, file: Path) -> None:
    try:
        with atomic(file) as scratch:
            scratch.write_bytes(_checksum(values, file) + values)
    except InputError:
        warn(f"CAMB's derivatives cannot be kept in {file.parent}. Set XDG_CACHE_HOME to a folder that can be written.")


def _differenced(cosmology: Cosmology, name: str) -> Floats:
    """From the parabola through three values. They lie to one side at the end of a range, as for r = 0."""
    value, (step, least, most) = getattr(cosmology, name), VARIED[name]
    steps = (1, 2) if value - step < least else (-1, -2) if value + step > most else (-1, 1)
    centre = shape_of(cosmology, cosmology.As)
    changes = [shape_of(evolve(cosmology, **{name: value + n * step}), cosmology.As) - centre for n in steps]
    taylor_terms = [[n, n**2 / 2] for n in steps]
    first, second = np.tensordot(np.linalg.inv(taylor_terms), changes, 1)
    return np.stack([first / step, second / step**2])


def _cache_file(cosmology: Cosmology, name: str) -> Path:
    versions = import_extra("camb", "camb").__version__, package_version()
    accuracy = cosmology._accuracy() | cosmology._tensor_accuracy()
    described = json.dumps([asdict(cosmology), name, VARIED[name], accuracy, versions], sort_keys=True)
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (never raises)
    return folder / "instrusim" / f"camb-{name}-{hashlib.sha256(described.encode()).hexdigest()[:20]}.bin"
