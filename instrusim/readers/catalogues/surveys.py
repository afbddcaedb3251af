"""Catalogues as archives give them out: VizieR's text, VOTable and FITS tables."""

import re
import warnings
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, warn
from instrusim.base.text import read_start
from instrusim.readers.catalogues.columns import has_flux_unit, understood
from instrusim.readers.catalogues.declared import Column, DeclaredTable, cells_of
from instrusim.readers.fits import open_fits
from instrusim.readers.fits_headers import FREQUENCY_CARDS, card_frequency
from instrusim.readers.reading import Reading
from instrusim.readers.text.numerals import to_number

# XML is about ten times as long as the same table in plain text.
LARGEST_VOTABLE = 200_000_000  # bytes

_VIZIER = re.compile(r"^#(?:\s*VizieR Astronomical Server|Column\t)", re.M)
_DASHES = re.compile(r"-+(?:([\t;|])-+)(?:\1-+)*")
_DESCRIPTION = re.compile(r"^#Column\t([^\t]+)\t[^\t]*\t([^\t\n]*)", re.M)
_TRUNCATED = re.compile(r"truncated result|QUERY_STATUS\W+(?:value\W+)?OVERFLOW", re.I)
_EXTERNAL_DATA = re.compile(rb"<(?:\w+:)?STREAM\b[^>]*\bhref\s*=|<!(?:ENTITY|ATTLIST)")
_POSITION_UCDS = {
    "ra": r"pos\.eq\.ra(;meta\.main)?|pos_eq_ra_main",
    "dec": r"pos\.eq\.dec(;meta\.main)?|pos_eq_dec_main",
}


def vizier_table(text: str, reading: Reading) -> DeclaredTable | None:
    """The table, if the text is VizieR's: comments, then headings, units and dashes, then the rows. Otherwise None."""
    if not _VIZIER.search(text):
        return None
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _is_in_table(line)]
    rules = [(place, match[1]) for place, (_, line) in enumerate(lines) if (match := _DASHES.fullmatch(line.rstrip()))]
    if len(rules) > 1:
        raise InputError(f"holds {len(rules)} tables. Save the one with the sources by itself.")
    if not rules or rules[0][0] < 2:
        return None
    rule, delimiter = rules[0]
    width = lines[rule][1].count(delimiter) + 1
    names, units = (_cells(line, number, delimiter, width) for number, line in lines[rule - 2 : rule])
    rows = {number: _cells(line, number, delimiter, width) for number, line in lines[rule + 1 :] if line.strip(" \t;|")}
    descriptions = {name.lower(): words for name, words in _DESCRIPTION.findall(text)}
    columns, empty = [], []
    for place, (name, unit) in enumerate(zip(names, units, strict=True)):
        cells = [row[place] for row in rows.values()]
        if any(cells) or not rows:
            columns.append(Column(name, unit, _numbers_if_all(cells), descriptions.get(name.lower(), "")))
        elif name:
            empty.append(name)
    _warn_if_truncated(text, reading)
    notes = re.findall(r"^#((?:Coosys|Title).*)", text, re.M)
    return DeclaredTable.of(columns, lines=list(rows), notes=notes, passed_over=empty)


def votable(path: Path, reading: Reading) -> DeclaredTable:
    """The one table of sources in a VOTable."""
    from astropy.io.votable import parse
    from astropy.io.votable.exceptions import W30

    content = read_start(path, LARGEST_VOTABLE + 1)
    if len(content) > LARGEST_VOTABLE:
        raise InputError(f"is over {LARGEST_VOTABLE / 1e6:.0f} MB, the limit for a VOTable. Save it as a FITS table.")
    if not re.search(rb"<(?:\w+:)?VOTABLE\b", content):
        raise InputError("is XML or a web page, and not a VOTable. Give a table of sources.")
    if _EXTERNAL_DATA.search(content):
        raise InputError("refers to data outside its tables, which are not fetched. Save it with its rows inside.")
    try:
        with warnings.catch_warnings():
            # Archives stray from the standard in harmless ways. But astropy would take a damaged number for no value.
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", W30)
            document = parse(BytesIO(content), verify="warn")
    except (ValueError, TypeError, LookupError, AttributeError, OSError, NotImplementedError, Warning) as error:
        raise InputError(f"is not a VOTable that astropy can read ({error}).") from error
    systems = {system.ID: system for system in document.iter_coosys()}
    tables = {
        f"{table.name or table.ID or ''} ({number})".strip(): _of_votable(table, systems)
        for number, table in enumerate(document.iter_tables(), 1)
        if table.fields
    }
    _warn_if_truncated("\n".join(f"{info.name} {info.value}" for info in document.iter_info()), reading)
    return _table_of_sources(tables, reading)


def fits_table(path: Path, reading: Reading) -> DeclaredTable:
    """The one table of sources in a FITS file."""
    with open_fits(path) as hdus:
        tables = {
            f"{hdu.name} ({number})".strip(): _of_fits(hdu, hdus[0].header)
            for number, hdu in enumerate(hdus)
            if number and hasattr(hdu, "columns") and len(hdu.columns)
        }
    return _table_of_sources(tables, reading)


def _is_in_table(line: str) -> bool:
    """A row of units may be no more than tabs."""
    return bool(line.strip(" ")) and not line.startswith("#")


def _cells(line: str, number: int, delimiter: str, width: int) -> list[str]:
    cells = [cell.strip() for cell in line.split(delimiter)]
    if len(cells) != width:
        raise InputError(f"line {number} has {len(cells)} cells, and the table has {width}. Correct or remove it.")
    return cells


def _numbers_if_all(cells: list[str]) -> Any:
    numbers = []
    for cell in cells:
        number = to_number(cell, ".") if cell else np.nan
        # Spaces part the fields of an angle here, and never thousands.
        if number is None or " " in cell:
            return np.array(cells, str)
        numbers.append(number)
    return np.array(numbers, float)


def _warn_if_truncated(notes: str, reading: Reading) -> None:
    if _TRUNCATED.search(notes):
        warn(f"{reading.path.name} says that its query was cut short. Raise the limit on rows, and fetch it again.")


def _of_votable(table: Any, systems: dict[str, Any]) -> DeclaredTable | None:
    meanings = {found.meaning for field in table.fields if (found := understood(field.name or field.ID))}
    columns = []
    for field, key in zip(table.fields, table.array.dtype.names, strict=True):
        name = field.name or field.ID
        for meaning, ucd in _POSITION_UCDS.items():
            if meaning not in meanings and re.fullmatch(ucd, (field.ucd or "").lower()):
                name = meaning
        system = systems.get(field.ref) or (next(iter(systems.values())) if len(systems) == 1 else None)
        column = Column(name, str(field.unit or ""), cells_of(table.array[key]), field.description or "")
        columns.append(_in_frame(column, system.system, system.equinox) if system else column)
    return _of_columns(columns, [table.description or ""])


def _of_fits(hdu: Any, primary: Any) -> DeclaredTable | None:
    header = dict(primary) | dict(hdu.header)
    columns = []
    for place, described in enumerate(hdu.columns):
        values = hdu.data.field(place)
        if values.dtype.kind in "iu" and hdu.header["XTENSION"] == "TABLE":
            # In an ASCII table the mark of no value is any text, and astropy reads it as 0.
            texts = np.char.strip(np.asarray(hdu.data)[described.name].astype(str))
            values = np.ma.masked_where(np.isin(texts, ["", str(described.null).strip()]), values)
        elif values.dtype.kind in "iu" and described.null not in (None, ""):
            values = np.ma.masked_equal(values, int(described.null))
        description = str(hdu.header.get(f"TCOMM{place + 1}", ""))
        column = Column(described.name, described.unit or "", cells_of(values), description)
        columns.append(_in_frame(column, header.get("RADESYS", ""), header.get("EQUINOX", "")))
    notes = []
    for cards in (hdu.header, primary):
        for word in (word for word in FREQUENCY_CARDS if word in cards):
            hertz, _ = card_frequency(str(cards[word]).strip(), cards.comments[word], most_gigahertz=0)
            notes.append(f"frequency: {cards[word]}" if np.isnan(hertz) else f"frequency: {hertz:.9g} Hz")
    return _of_columns(columns, notes)


def _of_columns(columns: list[Column], notes: list[str]) -> DeclaredTable | None:
    plain = [column for column in columns if column.values is not None]
    arrays = [column.name for column in columns if column.values is None]
    return DeclaredTable.of(plain, notes=notes, passed_over=arrays) if plain else None


def _in_frame(column: Column, system: object, equinox: object) -> Column:
    """A column of RA or declination, with the file's frame in its name unless that has one."""
    heading = understood(column.name)
    if heading is None or heading.meaning not in ("ra", "dec") or heading.frame:
        return column
    system, year = str(system or "").upper(), re.search(r"\d{4}", str(equinox or ""))
    if "ICRS" in system:
        frame = "icrs"
    elif "FK4" in system:
        frame = f"b{year[0] if year else 1950}"
    elif "FK5" in system:
        frame = f"j{year[0] if year else 2000}"
    elif year:
        frame = year[0]
    else:
        return column
    return evolve(column, name=f"{heading.meaning}_{frame}", unit=column.unit or heading.unit)


def _table_of_sources(tables: dict[str, DeclaredTable | None], reading: Reading) -> DeclaredTable:
    """Of several tables, the one that has places, and then fluxes, and then rows."""
    found = {name: table for name, table in tables.items() if table is not None}
    if not found:
        raise InputError("holds no table. Give a table of sources; a map goes under the key map.")
    for is_wanted in (_has_places, lambda table: any(map(has_flux_unit, table.units)), lambda table: table.rows):
        found = {name: table for name, table in found.items() if is_wanted(table)} or found
    if len(found) > 1:
        raise InputError(f"holds the tables {', '.join(found)}. Save the one with the sources by itself.")
    (table,) = found.values()
    # An archive that fails to answer a query sends an empty table of something else.
    if not (table.rows or _has_places(table)):
        raise InputError(f"holds only an empty table, with the columns {', '.join(table.written)}. Fetch it again.")
    reading.leave("table", (name for name in tables if name not in found))
    return table


def _has_places(table: DeclaredTable) -> bool:
    meanings = {heading.meaning for heading in map(understood, table.labels) if heading}
    return "rah" in table.headings or any(
        pair <= meanings for pair in ({"ra", "dec"}, {"longitude", "latitude"}, {"east", "north"})
    )
