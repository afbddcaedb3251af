"""The process that stores a new Measurement Set. ms_writer.py runs this file, and sends it calls through a pipe.

If a write fails, as on a full disk, casacore tries again as it destroys the table, and that aborts the whole process.
So the tables live in a process of their own. It imports nothing of instrusim, and so starts quickly.
"""

import os
import pickle
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np

# The exit status after casacore has reported an error.
FAILED = 3
_VALUES_IN_A_TILE = 16_384
_SPECTRA = {"DATA": "complex", "FLAG": "boolean", "WEIGHT_SPECTRUM": "float", "SIGMA_SPECTRUM": "float"}


class Storage:
    """An empty Measurement Set at `path`, whose rows have the `shape` (channels, products)."""

    def __init__(self, path: str, shape: tuple[int, int]) -> None:
        self._path, self._tables = path, import_module("casacore.tables")
        tables, tile = self._tables, np.array([*shape[::-1], max(1, _VALUES_IN_A_TILE // np.prod(shape))], np.int32)
        columns = [tables.makearrcoldesc(name, 0, shape=list(shape), valuetype=kind) for name, kind in _SPECTRA.items()]
        tiled = {"TYPE": "TiledShapeStMan", "SPEC": {"DEFAULTTILESHAPE": tile}}
        managers = {f"*{n}": tiled | {"NAME": f"Tiled{name}", "COLUMNS": [name]} for n, name in enumerate(_SPECTRA, 1)}
        self._main = main = tables.default_ms(path, tables.maketabdesc(columns), managers)
        main.putcolkeyword("DATA", "QuantumUnits", "Jy")
        main.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})
        main.putcolkeyword("FLAG_CATEGORY", "CATEGORY", ["FLAG_CMD"])
        # The format has no place to say that I is the mean of the parallel hands, so pyuvdata's keyword does.
        main.putkeyword("pyuvdata_polconv", "avg")
        tables.default_ms_subtable("SOURCE", f"{path}/SOURCE").close()
        main.putkeyword("SOURCE", f"Table: {path}/SOURCE")

    def put(self, start: int, columns: Mapping[str, Any]) -> None:
        """Fill columns of the main table from the row `start` on, and add any rows that are lacking."""
        for name, values in columns.items():
            if (lacking := start + len(values) - self._main.nrows()) > 0:
                self._main.addrows(lacking)
            self._main.putcol(name, values, start, len(values))

    def fill(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Give a subtable its rows. Directions are in ICRS."""
        table = self._tables.table(f"{self._path}/{name}", readonly=False, ack=False)
        if added := self._optional_columns(name):
            table.addcols(self._tables.maketabdesc(added))
        for column in {"PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR", "DIRECTION"} & set(rows[0]):
            table.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": "ICRS"})
        table.addrows(len(rows))
        for number, row in enumerate(rows):
            for column, value in row.items():
                table.putcell(column, number, value)
        _close(table)

    def close(self) -> None:
        _close(self._main)

    def _optional_columns(self, name: str) -> list[Any]:
        if name == "OBSERVATION":
            # pyuvdata looks for this column of its own, and without it for astropy's list of sites on the network.
            return [self._tables.makearrcoldesc("TELESCOPE_LOCATION", 0.0, shape=[3])]
        if name == "SPECTRAL_WINDOW":
            # No window is associated with another. Format version 2 had these columns, so they stay.
            described = self._tables.complete_ms_desc(name)
            return [{"name": column, "desc": described[column]} for column in ("ASSOC_SPW_ID", "ASSOC_NATURE")]
        return []


def _close(table: Any) -> None:
    """casacore would keep the number of rows only in table.lock, which users often delete or leave out of a copy.

    It saves that number in table.dat too if a keyword has changed.
    """
    table.putkeyword("CHANGED", True)
    table.removekeyword("CHANGED")
    table.flush(recursive=True)
    table.close()


def serve() -> None:
    """Make a `Storage`, and call its methods, as standard input says."""
    try:
        storage, method = Storage(*pickle.load(sys.stdin.buffer)), ""
        while method != "close":
            method, arguments = pickle.load(sys.stdin.buffer)
            getattr(storage, method)(*arguments)
    except RuntimeError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(FAILED)  # before any destructor runs


if __name__ == "__main__":
    serve()
