"""The installed version of the package."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def package_version() -> str:
    from importlib.metadata import version

    return version("instrusim")


@cache
def source_digest() -> str:
    """A digest of the package's code and bundled spectra, which can change while its version stays."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for file in sorted([*package.rglob("*.py"), *package.rglob("*.txt")], key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
