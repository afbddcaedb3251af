"""What is particular to a Measurement Set, which is a folder of casacore's tables."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.extras import import_extra
from instrusim.io.uvdata.outline import Outline
from instrusim.running.atomic import staged

# casacore's numbers for the products.
_PRODUCTS = dict(enumerate(["pI", "pQ", "pU", "pV", "rr", "rl", "lr", "ll", "xx", "xy", "yx", "yy"], 1))
# The first of these that is present is read.
_DATA_COLUMNS = ("CORRECTED_DATA", "DATA", "MODEL_DATA")


def outline_of_ms(path: Path) -> Outline:
    """Reads the subtables, and of the main table all but the visibilities."""
    with _table(path) as main, _table(path / "DATA_DESCRIPTION") as setups:
        columns = [name for name in _DATA_COLUMNS if name in main.colnames()]
        if not (columns and main.nrows()):
            raise ValueError("it has no visibilities")
        used = np.unique(main.getcol("DATA_DESC_ID"))
        windows, kinds = (np.unique(setups.getcol(name)[used]) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
        # Each spectral window has rows of its own, which repeat the records.
        times, antennas = main.getcol("TIME"), np.column_stack([main.getcol("ANTENNA1"), main.getcol("ANTENNA2")])
        records = np.unique(np.column_stack([times, antennas]), axis=0, return_index=True)[1]
        # Unless the file says otherwise, CASA's calibrated and model data are in Jy.
        unit = main.getcolkeywords(columns[0]).get("QuantumUnits", "uncalib" if columns[0] == "DATA" else "Jy")
        programs, history = _history(path)
        with _table(path / "FEED") as feeds:
            has_feeds = feeds.nrows() > 0 and feeds.getkeywords().get("pyuvdata_has_feed", True)
        codes = np.concatenate(_cells(path / "POLARIZATION", "CORR_TYPE", kinds))
        return Outline(
            form="ms",
            telescope=str(_cells(path / "OBSERVATION", "TELESCOPE_NAME", [0])[0]),
            antennas=antennas[records],
            uvw=np.nan_to_num(main.getcol("UVW")[records]),
            times=len(np.unique(times)),
            centres=len(np.unique(main.getcol("FIELD_ID"))),
            frequencies=np.concatenate(_cells(path / "SPECTRAL_WINDOW", "CHAN_FREQ", windows)),
            products=[_PRODUCTS[code] for code in dict.fromkeys(codes.tolist())],
            unit=str(np.ravel(unit)[0]),
            history=history,
            stated=frozenset({"mount_type", "feed_angle"} if has_feeds else {"mount_type"}),
            unused={"column": columns[1:]},
            conjugated=bool(main.getkeywords().get("pyuvdata_flip_conj", not any("pyuvdata" in p for p in programs))),
            column=columns[0],
        )


def untouched_history(path: Path) -> str:
    """That of a Measurement Set in which no program but pyuvdata has left a line. For any other folder it is empty."""
    if not (path / "HISTORY" / "table.dat").is_file():
        return ""
    try:
        programs, history = _history(path)
        with _table(path) as main:
            calibrated = {"CORRECTED_DATA", "MODEL_DATA"} & set(main.colnames())
    except RuntimeError:
        return ""
    return history if programs == {"pyuvdata"} and not calibrated else ""


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """A scratch path whose folder becomes `path` on success. Only one that instrusim wrote is replaced."""
    if path.exists() and not untouched_history(path).startswith("Simulated by instrusim"):
        raise InputError("would be overwritten, and instrusim did not write it. Move it away, or choose another place.")
    with staged(path.parent) as scratch:
        new, old = scratch / "new.ms", scratch / "old.ms"
        yield new
        # No system call swaps two folders, so the old one is kept until the new one stands in its place.
        replacing = path.exists()
        if replacing:
            path.rename(old)
        try:
            new.rename(path)
        except BaseException:
            if replacing:
                old.rename(path)
            raise
        if old.is_symlink():
            old.unlink()
        elif replacing:
            shutil.rmtree(old)


def _table(path: Path) -> Any:
    return import_extra("casacore.tables", "ms").table(str(path), ack=False)


def _cells(path: Path, column: str, rows: Any) -> list[Any]:
    with _table(path) as table:
        return [table.getcell(column, int(row)) for row in rows]


def _history(path: Path) -> tuple[set[str], str]:
    """The programs that have left lines in the history, and those lines."""
    if not (path / "HISTORY").is_dir():
        return set(), ""
    with _table(path / "HISTORY") as table:
        if not table.nrows():
            return set(), ""
        return set(table.getcol("APPLICATION")), "\n".join(table.getcol("MESSAGE"))
