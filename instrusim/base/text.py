"""Text files, however they were saved."""

import codecs
import importlib
import re
import zlib
from pathlib import Path

from instrusim.base.errors import InputError

LARGEST_TEXT = 20_000_000  # bytes

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The standard library's module for each kind of compression, by the bytes that its files start with.
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\x00"}
_CODE_PAGES = ("cp1252", "cp850", "mac_roman")
_UNIT_SIGNS = re.compile(r"µ[KmJ]|\d ?°|K²")


def read_start(path: Path, count: int) -> bytes:
    """Up to `count` bytes of a file, after gzip, bzip2 or xz has been undone. No more than that is unpacked."""
    try:
        with path.open("rb") as file:
            raw = file.read(max(count, 10))
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.", source=str(path)) from None
    packing = next((name for name, start in _COMPRESSIONS.items() if re.match(start, raw)), None)
    if packing is None:
        return raw[:count]
    module = importlib.import_module(packing)
    try:
        with module.open(path) as file:
            return file.read(count)
    except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise InputError(f"is compressed, and damaged ({error}). Fetch it again.", source=str(path)) from None


def read_text(path: Path) -> str:
    """The file's text, with \\n for every line end."""
    raw = read_start(path, LARGEST_TEXT + 1)
    if len(raw) > LARGEST_TEXT:
        raise InputError(f"is over {LARGEST_TEXT / 1e6:.0f} MB, the limit for text. Thin it out.", source=str(path))
    if raw.startswith(b"PK\x03\x04"):
        raise InputError("is a zip archive or a workbook. Unpack it, or save the sheet as CSV.", source=str(path))
    try:
        text = _decoded(raw)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("is not a text file, or is damaged. Save it as plain text.", source=str(path))
    # A DOS editor may end a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decoded(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    for zeros, encoding in ((raw[1::2], "utf-16-le"), (raw[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages differ in nothing that carries meaning here but the signs in units.
        readings = (raw.decode(page, "replace") for page in _CODE_PAGES)
        return max(readings, key=lambda text: len(_UNIT_SIGNS.findall(text)))
