"""The folder of a Measurement Set: opening its tables, telling who wrote it, and replacing it whole.

The format is defined by casacore note 229. Tables are opened by name and rows are chosen by number, so no path ever
becomes part of a TaQL query.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from instrusim.base.errors import InputError
from instrusim.base.extras import import_extra
from instrusim.base.types import Floats
from instrusim.running.atomic import staged

# casacore's numbers for the products.
PRODUCT_NAMES = dict(enumerate(["pI", "pQ", "pU", "pV", "rr", "rl", "lr", "ll", "xx", "xy", "yx", "yy"], 1))
# TIME counts seconds from this Julian date.
MJD_ZERO = 2_400_000.5
APPLICATION = "instrusim"
# casacore's numbers for the frames of directions, which older tables use without listing them.
_DIRECTION_CODES = {0: "J2000", 3: "APP", 4: "B1950", 5: "B1950_VLA", 8: "GALACTIC", 21: "ICRS"}


class Tables:
    """The `main` table of an open Measurement Set, and its subtables."""

    def __init__(self, folder: Path, closing: ExitStack) -> None:
        self._closing, self._subtables = closing, dict[str, Any]()
        self.main = self._open(str(folder))

    def optional(self, name: str) -> Any:
        """A subtable, or None if it is missing or has no rows."""
        if name not in self._subtables:
            # The keyword says where the subtable is, which for a selection of another table is in that table.
            place = self.main.getkeyword(name).removeprefix("Table: ") if name in self.main.keywordnames() else ""
            table = self._open(place) if place and Path(place).is_dir() else None
            self._subtables[name] = table if table is not None and table.nrows() else None
        return self._subtables[name]

    def __getitem__(self, name: str) -> Any:
        if (table := self.optional(name)) is None:
            raise damaged(f"its table {name} is missing or empty")
        return table

    def history(self) -> tuple[set[str], str]:
        """The programs that have left lines in the history, and those lines."""
        if (table := self.optional("HISTORY")) is None:
            return set(), ""
        return set(table.getcol("APPLICATION")), "\n".join(table.getcol("MESSAGE"))

    def _open(self, name: str) -> Any:
        # Without a read lock, a table that another program holds open does not keep us waiting.
        table = casacore_tables().table(name, ack=False, lockoptions="usernoread")
        self._closing.callback(table.close)
        return table


def casacore_tables() -> Any:
    return import_extra("casacore.tables", "ms")


@contextmanager
def open_tables(path: Path) -> Iterator[Tables]:
    """For reading. casacore's errors become refusals that give their cause."""
    if not os.access(path, os.R_OK):
        raise InputError("cannot be read (Permission denied). Check its permissions.")
    if not (path / "table.dat").is_file():
        found = "it has no file table.dat" if path.is_dir() else "it is not a folder. If it is an archive, unpack it"
        raise InputError(f"is not a Measurement Set: {found}.")
    with plain_name(path) as folder:
        try:
            with ExitStack() as closing:
                tables = Tables(folder, closing)
                if not {"ANTENNA1", "DATA_DESC_ID", "UVW"} <= set(tables.main.colnames()):
                    raise InputError("is not a Measurement Set: it is another of CASA's tables, such as an image.")
                yield tables
        except RuntimeError as error:
            raise _refusal(str(error).replace(str(folder), path.name)) from error


@contextmanager
def plain_name(path: Path) -> Iterator[Path]:
    """A name for `path` that casacore takes literally. It would expand $ and ~, and take :: to name a subtable."""
    path = path.absolute()
    if not any(sign in str(path) for sign in ("$", "~", "::")) and str(path).isprintable():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder) / "link"
        link.symlink_to(path)
        yield link


def damaged(reason: str) -> InputError:
    return InputError(f"is damaged: {reason}. Copy or export it again.")


def check_rows(numbers: Any, table: Any, column: str, name: str) -> None:
    """Refuse a `column` whose `numbers` are not all rows of the subtable `name`."""
    if np.min(numbers) < 0 or np.max(numbers) >= table.nrows():
        raise damaged(f"its column {column} names rows that the table {name} does not have")


def in_unit(table: Any, column: str, values: Any, unit: u.UnitBase) -> Floats:
    """Values of a column in `unit`, which the format prescribes. A column's keywords may name another."""
    stated = np.ravel(table.getcolkeywords(column).get("QuantumUnits", []))
    try:
        factor = u.Unit(str(stated[0])).to(unit) if len(stated) else 1.0
    except (ValueError, u.UnitsError) as error:
        raise InputError(f'has the column {column} in "{stated[0]}". Write it in {unit}.') from error
    return np.asarray(values, float) if factor == 1 else np.asarray(values, float) * factor


def reference_of(table: Any, column: str, row: int, default: str) -> str:
    """The name of the frame of a measure, which is given for the whole column or in another column for each row."""
    info = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in info:
        return str(info.get("Ref", default)).upper()
    code = table.getcell(info["VarRefCol"], row)
    if isinstance(code, str):
        return code.upper()
    names = dict(zip(np.ravel(info.get("TabRefCodes", [])).tolist(), info.get("TabRefTypes", []), strict=True))
    return str((names or _DIRECTION_CODES).get(code, f"number {code}")).upper()


def untouched_history(path: Path) -> str:
    """That of a Measurement Set that no program has changed since instrusim wrote it. Otherwise it is empty."""
    try:
        with open_tables(path) as tables:
            programs, history = tables.history()
            calibrated = {"CORRECTED_DATA", "MODEL_DATA"} & set(tables.main.colnames())
    except InputError:
        return ""
    # Format version 2 was written through pyuvdata.
    return history if programs in ({APPLICATION}, {"pyuvdata"}) and not calibrated else ""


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


def _refusal(message: str) -> InputError:
    reason = " ".join(message.split())
    if "is not registered" in reason:
        return InputError(
            f"is stored in a form that this python-casacore cannot read ({reason[:120]}). Copy it with CASA's split, "
            "or with the program that wrote it, to standard storage."
        )
    if "Permission denied" in reason or "not readable" in reason:
        return InputError(f"cannot be read ({reason}). Check its permissions.")
    return damaged(f"casacore cannot read it ({reason})")
