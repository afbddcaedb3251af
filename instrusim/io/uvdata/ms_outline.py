"""The outline of a Measurement Set, and its spectral setups."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.io.uvdata.conventions import DATA_COLUMNS
from instrusim.io.uvdata.measurement_set import (
    APPLICATION,
    PRODUCT_NAMES,
    Tables,
    check_rows,
    damaged,
    in_unit,
    open_tables,
)
from instrusim.io.uvdata.outline import BaselineSummary, Outline

# Subtables that could change the meaning of the data.
_UNUSED_TABLES = ("POINTING", "FLAG_CMD", "SYSCAL", "FREQ_OFFSET")


@frozen(eq=False)
class Setup:
    """A row of DATA_DESCRIPTION: a spectral `window` with its channels in Hz, and products in their stored order."""

    window: int
    name: str
    frequencies: Floats
    widths: Floats
    products: list[str]
    flagged: bool


def setup_of(tables: Tables, number: int) -> Setup:
    descriptions, windows, kinds = (tables[name] for name in ("DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION"))
    check_rows(number, descriptions, "DATA_DESC_ID", "DATA_DESCRIPTION")
    window, kind = (descriptions.getcell(name, number) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
    check_rows(window, windows, "SPECTRAL_WINDOW_ID", "SPECTRAL_WINDOW")
    check_rows(kind, kinds, "POLARIZATION_ID", "POLARIZATION")

    frequencies = in_unit(windows, "CHAN_FREQ", windows.getcell("CHAN_FREQ", window), u.Hz)
    widths = np.abs(in_unit(windows, "CHAN_WIDTH", windows.getcell("CHAN_WIDTH", window), u.Hz))
    if widths.shape != frequencies.shape or not np.all(np.isfinite(frequencies) & (frequencies > 0)):
        raise damaged(f"the channels of spectral window {window} do not each have a positive frequency and a width")
    codes = kinds.getcell("CORR_TYPE", kind).tolist()
    if unknown := [code for code in codes if code not in PRODUCT_NAMES]:
        raise InputError(
            f"has a product with CORR_TYPE = {unknown[0]}. Only Stokes parameters, and products of two circular or "
            "two linear feeds, can be used. Split those off."
        )
    if len(set(codes)) < len(codes):
        raise damaged(f"row {kind} of its table POLARIZATION lists a product twice")
    rows = ((descriptions, number), (windows, window), (kinds, kind))
    return Setup(
        window=window,
        name=windows.getcell("NAME", window),
        frequencies=frequencies,
        widths=widths,
        products=[PRODUCT_NAMES[code] for code in codes],
        flagged=any(table.getcell("FLAG_ROW", row) for table, row in rows),
    )


def outline_of_ms(path: Path, column: str | None) -> Outline:
    """Reads the subtables, and of the main table all but the visibilities. `column` is the user's choice, if any."""
    with open_tables(path) as tables:
        main = tables.main
        column, others = _data_columns(main, column)
        setups = [setup_of(tables, int(number)) for number in np.unique(main.getcol("DATA_DESC_ID"))]
        pairs = np.column_stack([main.getcol("ANTENNA1"), main.getcol("ANTENNA2")])
        programs, history = tables.history()
        keywords, feeds = main.getkeywords(), tables.optional("FEED")
        has_feeds = feeds is not None and feeds.getkeywords().get("pyuvdata_has_feed", True)
        # Older versions of pyuvdata stored their own conventions, which are the conjugate of CASA's.
        like_casa = "pyuvdata" not in programs or APPLICATION in history
        return Outline(
            form="ms",
            telescope=telescope_of(tables),
            baselines=BaselineSummary.of(pairs, in_unit(main, "UVW", main.getcol("UVW"), u.m)),
            times=len(np.unique(main.getcol("TIME"))),
            centres=len(np.unique(main.getcol("FIELD_ID"))),
            frequencies=np.concatenate(list({setup.window: setup.frequencies for setup in setups}.values())),
            products=list(dict.fromkeys(name for setup in setups for name in setup.products)),
            unit=_unit_of(main, column),
            history=history,
            stated=frozenset({"mount_type", "feed_angle"} if has_feeds else {"mount_type"}),
            unused={"column": others, "table": [name for name in _UNUSED_TABLES if tables.optional(name) is not None]},
            conjugated=bool(keywords.get("pyuvdata_flip_conj", like_casa)),
            column=column,
            saved_by="pyuvdata" if "pyuvdata_flip_conj" in keywords else "casacore",
        )


def telescope_of(tables: Tables) -> str:
    observations = tables.optional("OBSERVATION")
    return ("" if observations is None else observations.getcell("TELESCOPE_NAME", 0)) or "unnamed"


def _data_columns(main: Any, wanted: str | None) -> tuple[str, list[str]]:
    """The column of visibilities to read, and the others."""
    if not main.nrows():
        raise InputError("has no rows of visibilities. Check the selection that made it.")
    ends = (0, main.nrows() - 1)
    present = [name for name in DATA_COLUMNS if name in main.colnames()]
    filled = [name for name in present if any(main.iscelldefined(name, row) for row in ends)]
    if not filled:
        raise InputError(f"has no visibilities: none of the columns {', '.join(DATA_COLUMNS)} holds any.")
    if wanted and wanted not in filled:
        raise InputError(f"has no column {wanted}. Set data.column to one of: {', '.join(filled)}.")
    column = wanted or filled[0]
    return column, [name for name in present if name != column]


def _unit_of(main: Any, column: str) -> str:
    """Unless the file says otherwise, CASA's calibrated and model data are in Jy."""
    keywords = main.getcolkeywords(column)
    stated = np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", [])))
    if len(stated) and str(stated[0]).lower() not in ("", "uncalib"):
        return str(stated[0])
    return "uncalib" if column == "DATA" else "Jy"
