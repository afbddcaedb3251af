"""Telling the files that instrusim wrote, in this release or an earlier one, from all others."""

import base64
import hashlib
import re
import struct
import tomllib
import zlib
from collections.abc import Callable
from pathlib import Path

import h5py

from instrusim.base.errors import InputError
from instrusim.io.hdf5 import BAND_POWERS, format_of, opening
from instrusim.io.uvdata.measurement_set import untouched_history

CAMPAIGN, REPORT, FIGURE = "instrusim-campaign", "instrusim-report", "instrusim-figure"
MAPS, SACC, UV_DATA, SWEEP = "instrusim-maps", "instrusim-sacc", "instrusim-uvdata", "instrusim-sweep"
HEALPIX, COBAYA = "instrusim-healpix", "instrusim-cobaya"
HEADING = "# Resolved by instrusim"

_HEAD = 200_000  # bytes
_FITS_BLOCK = 2880  # bytes
_TOML_SEAL = "# instrusim replaces this file only while it is unedited. Checksum: {}\n"
_HTML_SEAL = "<!-- instrusim replaces this file only while it is unedited. Checksum: {} -->\n"
_PNG_HEADER = 33  # bytes: the signature and the chunk IHDR
_PNG_SOURCE, _PNG_CHECKSUM = b"Source\0instrusim", b"Checksum\0"
_DRAWING_TIME = 10.0  # s
_COPYING_TIME = 0.1  # s


def sealed_toml(text: str) -> bytes:
    """The file's bytes, ending in a checksum that shows whether it has been edited."""
    return _sealed(text.encode(), _TOML_SEAL)


def sealed_html(text: str) -> bytes:
    return _sealed(text.encode() + b"\n", _HTML_SEAL)


def signed_png(image: bytes) -> bytes:
    """The image, with text chunks that name instrusim as its source and show whether it has been edited."""
    checksum = hashlib.sha256(image).hexdigest()[:16].encode()
    signature = _text_chunk(_PNG_SOURCE) + _text_chunk(_PNG_CHECKSUM + checksum)
    return image[:_PNG_HEADER] + signature + image[_PNG_HEADER:]


def written_as(path: Path) -> str | None:
    """The format in which instrusim wrote this file. None if it did not, or if a sealed file has been edited."""
    try:
        if path.is_dir():
            return _uv_data(untouched_history(path).encode())
        with path.open("rb") as file:
            head = file.read(_HEAD)
        for start, recognize in _BY_START.items():
            if head.startswith(start):
                return recognize(path, head)
        if path.suffix == ".yaml":
            return COBAYA if _is_intact(path.read_bytes(), _TOML_SEAL) else None
        return _campaign(path) if path.suffix == ".toml" else None
    except (InputError, OSError, KeyError, ValueError, TypeError):
        return None


def table_meta(path: Path, key: str) -> str | None:
    """A word among the metadata of an ECSV file."""
    with path.open("rb") as file:
        found = re.search(rb"^#.*\b" + key.encode() + rb": '?([\w-]+)", file.read(_HEAD), re.M)
    return found[1].decode() if found else None


def _text_chunk(text: bytes) -> bytes:
    return struct.pack(">I", len(text)) + b"tEXt" + text + struct.pack(">I", zlib.crc32(b"tEXt" + text))


def _sealed(content: bytes, seal: str) -> bytes:
    return content + seal.format(hashlib.sha256(content).hexdigest()[:16]).encode()


def _is_intact(content: bytes, seal: str) -> bool:
    return content == _sealed(content[: -len(_sealed(b"", seal))], seal)


def _hdf5(path: Path, _: bytes) -> str | None:
    with h5py.File(path, "r") as file:
        if "Header/history" in file:
            return _uv_data(bytes(file["Header/history"][()]))
    return format_of(path)


def _fits(path: Path, head: bytes) -> str | None:
    if b"FORMAT  = 'instrusim-maps'" in head[:_FITS_BLOCK]:
        return MAPS
    # healpy leaves the primary header bare, and the table's takes up to two blocks.
    if b"FORMAT  = 'instrusim-healpix'" in head[: 3 * _FITS_BLOCK]:
        return HEALPIX
    if b"GROUPS  =" in head[:_FITS_BLOCK]:
        return _uv_data(head.replace(b"HISTORY ", b""))
    # SACC keeps its metadata in the first header or in a table near the end, depending on its version.
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _HEAD, 0))
        ends = head + file.read()
    is_ours = re.search(rb"creator", ends, re.I) and re.search(rb"instrusim \d+\.\d", ends)
    return SACC if b"SACC" in ends and is_ours else None


def _uv_data(history: bytes) -> str | None:
    """pyuvdata keeps our history when a user selects from or combines our files, but adds a sentence of its own."""
    letters = b"".join(history.split())
    return UV_DATA if b"Simulatedbyinstrusim" in letters and b"usingpyuvdata." not in letters else None


def _ecsv(_: Path, head: bytes) -> str | None:
    found = re.search(rb"^#.*\bformat: (instrusim-[a-z-]+)", head, re.M)
    return found[1].decode() if found else None


def _png(path: Path, _: bytes) -> str | None:
    image = path.read_bytes()
    header, rest = image[:_PNG_HEADER], image[_PNG_HEADER:]
    if _PNG_CHECKSUM in rest:
        return FIGURE if image == signed_png(header + rest[len(signed_png(b"")) :]) else None
    # The second release gave its figures a source but no checksum, and the first gave them neither.
    return FIGURE if rest.startswith(_text_chunk(_PNG_SOURCE)) or _is_first_figure(path, image) else None


def _is_first_figure(path: Path, image: bytes) -> bool:
    """A run's figure is also in its report. Any other was drawn just after the table of the same name."""
    if path.name == "spectra.png":
        return base64.b64encode(image) in path.with_name("report.html").read_bytes()
    table = path.with_suffix(".ecsv")
    # They are Matplotlib's, packed at zlib's fast level and not its default.
    packed_fast = image.partition(b"IDAT")[2].startswith(b"\x78\x5e")
    return (
        packed_fast
        and b"Software\0Matplotlib" in image
        and written_as(table) in ("instrusim-search", "instrusim-comparison", "instrusim-sweep-summary")
        and abs(path.stat().st_mtime - table.stat().st_mtime) < _DRAWING_TIME
    )


def _report(path: Path, _: bytes) -> str | None:
    page = path.read_bytes()
    unsealed = b"<dt>instrusim</dt>" in page and page.rstrip().endswith(b"</html>")
    return REPORT if _is_intact(page, _HTML_SEAL) or unsealed else None


def _campaign(path: Path) -> str | None:
    """The first release sealed none, so its files are checked against those that it wrote beside them."""
    content = path.read_bytes().replace(b"\r\n", b"\n")
    if _is_intact(content, _TOML_SEAL):
        return CAMPAIGN
    unedited = _is_first_winner if path.name == "best.toml" else _is_first_resolved
    return CAMPAIGN if unedited(path, content.decode()) else None


def _is_first_resolved(path: Path, text: str) -> bool:
    with opening(path.with_name("bandpowers.h5"), BAND_POWERS) as file:
        stored = str(file.attrs["campaign"])
    heading = rf'{HEADING} [^\n]* repeats? the job\.\n(#   "[^\n]*"\n)*'
    return re.fullmatch(heading + re.escape(stored), text) is not None


def _is_first_winner(path: Path, text: str) -> bool:
    """It was written just before the table of its search, in tomli_w's own layout."""
    import tomli_w

    table = path.with_name("objective.ecsv")
    return (
        written_as(table) == "instrusim-search"
        and path.stat().st_mtime <= table.stat().st_mtime + _COPYING_TIME
        and tomli_w.dumps(tomllib.loads(text)) == text
    )


_BY_START: dict[bytes, Callable[[Path, bytes], str | None]] = {
    b"\x89HDF": _hdf5,
    b"SIMPLE  =": _fits,
    b"# %ECSV": _ecsv,
    b"\x89PNG": _png,
    b"<!doctype html>": _report,
    b'{"format": "instrusim-sweep"': lambda *_: SWEEP,
}
