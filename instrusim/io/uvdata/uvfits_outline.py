"""The outline of a UVFITS file, and the damage that pyuvdata would read past."""

from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Floats
from instrusim.io.uvdata.outline import PRODUCTS, BaselineSummary, Outline
from instrusim.numerics.grouping import batches
from instrusim.readers.fits import open_fits

_BLOCK = 2880
_BYTES_AT_ONCE = 4_000_000
_NUMBER_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# pyuvdata takes the axes by position, whatever their names.
_AXES = (["COMPLEX", "STOKES", "FREQ", "IF", "RA", "DEC"], ["COMPLEX", "STOKES", "FREQ", "RA", "DEC"])
_USED_TABLES = ("AIPS AN", "AIPS FQ", "AIPS SU")
_USED_PARAMETERS = (
    *("UU", "VV", "WW", "DATE", "LST", "INTTIM"),
    *("BASELINE", "ANTENNA1", "ANTENNA2", "SUBARRAY", "SOURCE", "FREQSEL"),
)


def outline_of_uvfits(path: Path) -> Outline:
    """Reads the headers, the tables and the records' parameters. It also takes forms that pyuvdata does not."""
    with open_fits(path) as hdus:
        header, names = hdus[0].header, [hdu.name for hdu in hdus]
        if not header.get("GROUPS"):
            raise ValueError("it has no random groups, as UVFITS must")
        _check_length(hdus, path)
        parameters = _parameters(path, header, hdus.fileinfo(0)["datLoc"])
        axes = {_stem(header[f"CTYPE{n}"]): _axis(header, n) for n in range(2, header["NAXIS"] + 1)}
        sources = len(np.unique(parameters.get("SOURCE", 0)))
        if sources > 1 and "AIPS SU" not in names:
            raise ValueError(f"its records name {sources} sources, and the table AIPS SU of their places is missing")
        if len(axes.get("IF", ())) > 1 and "IF" in list(axes)[3:] and "AIPS FQ" not in names:
            raise ValueError("it has several IFs, and the table AIPS FQ of their frequencies is missing")
        uvw = np.column_stack([parameters[name] for name in ("UU", "VV", "WW")]) * SPEED_OF_LIGHT
        return Outline(
            form="uvfits",
            telescope=str(header.get("TELESCOP", "unnamed")),
            baselines=BaselineSummary.of(_antennas(parameters), uvw),
            times=len(np.unique(parameters["DATE"])),
            centres=sources,
            frequencies=_frequencies(hdus, axes["FREQ"]),
            products=[PRODUCTS[round(code)] for code in axes["STOKES"]],
            unit=str(header.get("BUNIT", "uncalib")),
            history=str(header.get("HISTORY", "")),
            stated=_stated(hdus),
            unused={
                "extension": [
                    name
                    for place, name in enumerate(names)
                    if place and (name not in _USED_TABLES or name in names[:place])
                ],
                "column": _unused_columns(hdus, len(axes["FREQ"])),
                "parameter": [name for name in parameters if name not in _USED_PARAMETERS],
            },
            problem=_problem(names, axes, parameters),
            conjugated=True,
            saved_by=_saved_by(hdus),
            divisible=len(axes.get("COMPLEX", ())) == 3,
        )


def visibilities_of(path: Path, records: slice) -> Floats:
    """All that follows the parameters in each of these records, (records, values)."""
    with open_fits(path) as hdus:
        header, start = hdus[0].header, hdus.fileinfo(0)["datLoc"]
    stored = _mapped(path, header, start, records)[:, header["PCOUNT"] :]
    return np.asarray(stored, float) * header.get("BSCALE", 1) + header.get("BZERO", 0)


def antenna_names(path: Path) -> list[str]:
    """A name ends at its first NUL. CASA leaves stray bytes after that, which pyuvdata would join to the name."""
    with open_fits(path) as hdus:
        stored = np.asarray(hdus["AIPS AN"].data)["ANNAME"].tolist()
    return [name.partition(b"\0")[0].decode("ascii", "replace").strip() for name in stored]


def verify_checksums(path: Path) -> None:
    """Refuse a file whose data have wrong checksums. Headers may be edited. Unlike the outline, this reads it all."""
    with open_fits(path) as hdus:
        # pyuvdata copies the first header's checksums into the files that it derives, and gives their tables none.
        if "pyuvdata" in str(hdus[0].header.get("HISTORY", "")) and "DATASUM" not in hdus[-1].header:
            return
        for hdu in hdus:
            if hdu.verify_datasum() == 0:
                raise InputError(
                    f"is damaged: the data of {hdu.name} do not match their checksum. Copy it again. If you changed "
                    "them on purpose, save it with astropy's checksum=True."
                )


def _check_length(hdus: Any, path: Path) -> None:
    last = hdus.fileinfo(len(hdus) - 1)
    end, size = last["datLoc"] + last["datSpan"], path.stat().st_size
    if size < end or size % _BLOCK:
        raise ValueError(f"it is cut short, at {size:,} bytes")
    if np.fromfile(path, np.uint8, count=_BLOCK, offset=end).any():
        raise ValueError(f"what follows its first {end:,} bytes is not a whole extension")


def _parameters(path: Path, header: Any, start: int) -> dict[str, Floats]:
    """Each record's random parameters. They lie between the visibilities, so the file is mapped a part at a time."""
    records, count = header["GCOUNT"], header["PCOUNT"]
    stored = np.empty((records, count))
    for part in batches(records, _BYTES_AT_ONCE / _mapped(path, header, start, slice(0, 1)).nbytes):
        stored[part] = _mapped(path, header, start, part)[:, :count]
    parameters: dict[str, Any] = {}
    for n, column in enumerate(stored.T, 1):
        # Parameters of one name are the parts of a sum, which keeps its precision.
        name, values = _stem(header[f"PTYPE{n}"]), column * header.get(f"PSCAL{n}", 1) + header.get(f"PZERO{n}", 0)
        parameters[name] = parameters.get(name, 0) + values
    return parameters


def _mapped(path: Path, header: Any, start: int, records: slice) -> Any:
    """The stored numbers of these records, (records, parameters and values). The first record is at byte `start`."""
    kind = np.dtype(_NUMBER_TYPES[header["BITPIX"]])
    width = header["PCOUNT"] + int(np.prod([header[f"NAXIS{n}"] for n in range(2, header["NAXIS"] + 1)]))
    offset = start + records.start * width * kind.itemsize
    return np.memmap(path, kind, "r", offset, (records.stop - records.start, width))


def _stem(name: str) -> str:
    """A name without its projection: UU of UU---SIN."""
    return name.upper().strip("_ ").partition("-")[0]


def _axis(header: Any, number: int) -> Floats:
    steps = np.arange(1, header[f"NAXIS{number}"] + 1) - header.get(f"CRPIX{number}", 1)
    return header.get(f"CRVAL{number}", 0) + steps * header.get(f"CDELT{number}", 1)


def _antennas(parameters: dict[str, Floats]) -> Any:
    if "ANTENNA1" in parameters:
        return np.column_stack([parameters["ANTENNA1"], parameters["ANTENNA2"]]).astype(int)
    code = parameters["BASELINE"].astype(int)
    # Arrays of more than 255 antennas use MIRIAD's code.
    return np.column_stack(np.divmod(code - 65536, 2048) if code.min() > 65535 else np.divmod(code, 256))


def _frequencies(hdus: Any, channels: Floats) -> Floats:
    if "AIPS FQ" not in hdus:
        return channels
    setup = hdus["AIPS FQ"].data[0]
    offsets, widths = (np.ravel(setup[name]).astype(float)[:, None] for name in ("IF FREQ", "CH WIDTH"))
    return (channels[0] + offsets + widths * np.arange(len(channels))).ravel()


def _unused_columns(hdus: Any, channels: int) -> list[str]:
    """Those that would move the frequencies, and that pyuvdata ignores."""
    unused = []
    if "AIPS FQ" in hdus and "SIDEBAND" in hdus["AIPS FQ"].columns.names and channels > 1:
        setups = hdus["AIPS FQ"].data
        if np.any((setups["SIDEBAND"] < 0) & (setups["CH WIDTH"] > 0)):
            unused.append("SIDEBAND (the sign of CH WIDTH orders the channels)")
    if "AIPS SU" in hdus and "FREQOFF" in hdus["AIPS SU"].columns.names and hdus["AIPS SU"].data["FREQOFF"].any():
        unused.append("FREQOFF")
    return unused


def _stated(hdus: Any) -> frozenset[str]:
    """Older versions of pyuvdata filled the antenna table with placeholders. Later ones mark what they know."""
    table = hdus["AIPS AN"].header if "AIPS AN" in hdus else {}
    trusted = "pyuvdata" not in str(hdus[0].header.get("HISTORY", ""))
    stated = {
        "feed_angle": table.get("HASFEED", trusted),
        "mount_type": table.get("HASMNT", trusted),
        "x_orientation": "XORIENT" in hdus[0].header,
    }
    return frozenset(name for name, given in stated.items() if given)


def _saved_by(hdus: Any) -> str:
    """A history passes from one program to the next, but each writes the antenna table anew."""
    if "AIPS AN" in hdus and "HASMNT" in hdus["AIPS AN"].header:
        return "pyuvdata"
    return "casacore" if hdus[0].header.get("ORIGIN") == "casacore" else ""


def _problem(tables: list[str], axes: dict[str, Floats], parameters: dict[str, Floats]) -> str:
    # The hundredths of BASELINE number the subarray.
    subarrays = parameters.get("SUBARRAY", np.round(100 * (parameters.get("BASELINE", 0) % 1)))
    if list(axes) not in _AXES:
        form = f"its axes are {', '.join(axes)}"
    elif "AIPS AN" not in tables:
        return "is damaged or incomplete: the antenna table AIPS AN is missing. Copy or export it again."
    elif len(np.unique(parameters.get("FREQSEL", 0))) > 1:
        form = "it has several frequency setups"
    elif len(np.unique(subarrays)) > 1:
        form = "it has several subarrays"
    else:
        return ""
    return f"is a form of UVFITS that pyuvdata cannot read ({form}). Export it again, with CASA say."
