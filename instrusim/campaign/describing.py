"""What `instrusim show` says of a file."""

import io
from pathlib import Path

from instrusim.base.errors import InputError
from instrusim.base.text import read_text
from instrusim.campaign.campaign import Campaign, names_an_instrument
from instrusim.campaign.variations import label
from instrusim.declarations.config import read_toml
from instrusim.hardware.instrument import Instrument
from instrusim.io.files import HDF5, describe
from instrusim.io.uvdata.common import uv_format

_LINES_SHOWN = 10
_WIDTH = 116
_CARDS = ("FORMAT", "PIXTYPE", "NSIDE", "ORDERING", "COORDSYS", "POLCCONV", "CTYPE1", "CTYPE2", "BUNIT")
_GZIP = b"\x1f\x8b"


def describe_file(path: Path) -> str:
    """Any file that instrusim reads or writes: stored data, an instrument, a campaign, FITS, a table or text."""
    if uv_format(path):
        return describe(path)
    with path.open("rb") as file:
        start, suffixes = file.read(9), [suffix.lower() for suffix in path.suffixes]
    if path.suffix.lower() in HDF5 or start.startswith(b"\x89HDF"):
        return describe(path)
    if path.suffix.lower() == ".toml":
        return repr(Instrument.load(path)) if names_an_instrument(str(path)) else _campaign(path)
    if start == b"SIMPLE  =" or (start.startswith(_GZIP) and {".fits", ".fit"} & set(suffixes)):
        return _fits(path)
    if start.startswith(b"\x89PNG"):
        return f"{path.name}: a PNG image, which instrusim does not read."
    text = read_text(path)
    return _ecsv(path, text) if text.startswith("# %ECSV") else _text(path, text)


def _campaign(path: Path) -> str:
    campaign = Campaign.load(path)
    lines = [f"Campaign {path.stem}" + (f": {campaign.description}" if campaign.description else "")]
    lines.append(f"  {'seed':10} {campaign.seed if 'seed' in read_toml(path) else 'drawn for each job'}")
    observing = ("sky", "strategy", "calendar", "effects", "data")
    for name in (*observing, "pixelizer", "bands", "nuisances", "analysis", "estimator", "parameters"):
        if part := getattr(campaign, name):
            lines.append(f"  {name:10} {label(part)}")
    for index, survey in enumerate(campaign.surveys):
        lines.append(f"  surveys.{index}")
        lines += [f"    {name:10} {label(part)}" for name, part in survey._own().items() if name != "instrument"]
    instruments = [survey.instrument or campaign.instrument for survey in campaign.surveys] or [campaign.instrument]
    return "\n".join([*lines, *dict.fromkeys(repr(instrument) for instrument in instruments)])


def _fits(path: Path) -> str:
    """From the headers alone."""
    from astropy.io import fits

    lines = []
    try:
        with fits.open(path) as extensions:
            for number, extension in enumerate(extensions):
                header = extension.header
                if "TFIELDS" in header:
                    columns = ", ".join(_with_unit(column.name, column.unit) for column in extension.columns)
                    holds = f"{header['NAXIS2']:,} rows of {columns}"
                else:
                    axes = [str(header[f"NAXIS{axis + 1}"]) for axis in range(header["NAXIS"])]
                    holds = f"an image of {' × '.join(axes)}" if axes else "a header"
                cards = "".join(f"; {card} = {header[card]}" for card in _CARDS if card in header)
                lines.append(f"  {number} {extension.name}: {holds}{cards}")
    except (OSError, EOFError, ValueError, KeyError, TypeError, fits.VerifyError) as error:
        raise InputError(f"is a damaged FITS file ({error}). Write it again.", source=str(path)) from error
    return "\n".join([f"{path.name}: a FITS file.", *lines])


def _ecsv(path: Path, text: str) -> str:
    from astropy.table import Table

    try:
        table = Table.read(io.BytesIO(text.encode()), format="ascii.ecsv", encoding="utf-8")
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"is a damaged ECSV table ({error}). Write it again.", source=str(path)) from error
    kind = f" ({table.meta['format']})" if "format" in table.meta else ""
    columns = ", ".join(_with_unit(column.info.name, getattr(column, "unit", None)) for column in table.itercols())
    rows = table[:_LINES_SHOWN].pformat(max_lines=-1, max_width=_WIDTH) if len(table) else []
    return "\n".join([f"{path.name}: an ECSV table{kind}, with {len(table):,} rows of {columns}.", *rows])


def _text(path: Path, text: str) -> str:
    """What its columns mean depends on the key that names it, so only its beginning is shown."""
    lines = [line for line in text.splitlines() if line.strip()]
    first = ["".join(sign if sign.isprintable() else " " for sign in line[:_WIDTH]) for line in lines[:_LINES_SHOWN]]
    return "\n".join([f"{path.name}: text, with {len(lines):,} lines.", *(f"  {line}" for line in first)])


def _with_unit(name: str, unit: object) -> str:
    return f"{name} [{unit}]" if unit else name
