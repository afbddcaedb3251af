"""Text files, however they were saved."""

import codecs
import re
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
_CODE_PAGES = ("cp1252", "cp850", "mac_roman")
_UNIT_SIGNS = re.compile(r"µ[KmJ]|\d ?°|K²")


def read_text(path: Path) -> str:
    """The file's text, with \\n for every line end."""
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_TEXT + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.", source=str(path)) from None
    if len(raw) > LARGEST_TEXT:
        raise InputError(f"is over {LARGEST_TEXT / 1e6:.0f} MB, the limit for text. Thin it out.", source=str(path))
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
