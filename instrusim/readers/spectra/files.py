"""Reading spectra: CAMB, CLASS, Planck, CMBFAST, healpy, CSV and ECSV."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import EVEN_SPECTRA, ODD_SPECTRA
from instrusim.base.text import read_start
from instrusim.base.types import Floats, Indices
from instrusim.readers.reading import Reading
from instrusim.readers.spectra.scales import Scale, settle_scale
from instrusim.readers.text.headings import split_unit
from instrusim.readers.text.tables import TextTable, read_table
from instrusim.sky.bundled import bundled_spectrum
from instrusim.sky.spectrum import Spectrum, attainable

HIGHEST_MULTIPOLE = 1_000_000

_ALIASES = {
    "L": ("l", "ell", "ells", "multipole", "multipoles"),
    "TT": ("tt", "txt", "temperature"),
    "EE": ("ee", "exe", "gradient", "emode"),
    "BB": ("bb", "bxb", "curl", "bmode"),
    "TE": ("te", "et", "txe", "gt", "tecrosscorr"),
    # Not the C-T and C-G of healpy's write_cl: it puts anafast's EB under the first, and its TB under the second.
    "TB": ("tb", "bt", "txb"),
    "EB": ("eb", "be", "exb"),
}
_MEANINGS = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
# The orders that programs write, after ℓ. Further columns hold lensing.
_ORDERS = ("TT EE BB TE", "TT EE TE BB", "TT TE EE BB", "TT EE TE", "TT TE EE")
# Lensing's PP follows TE in CAMB's scalar files. Unlike BB it is far above EE, or far below it with TP beside it.
_WIDTHS_WITHOUT_BB = (3, 5)
_NAME_THEM = 'Name them with the key columns, such as columns = ["L", "TT", "EE", "BB", "TE"].'


def read_spectrum(
    path: Path, *, columns: Sequence[str] | None = None, unit: str | None = None, quantity: str | None = None
) -> tuple[Spectrum, str]:
    """The spectrum, and a line that says how it was read. The keys overrule what the file says."""
    reading = Reading(path)
    with located(source=str(path)):
        is_fits = read_start(path, 9) == b"SIMPLE  ="
        table = _fits_table(path, reading) if is_fits else read_table(path, _meaning)
        places, told_by = _places(table.renamed(columns), columns is not None, reading)
        odd = {name: places.pop(name) for name in ODD_SPECTRA if name in places}
        ell_column = places.pop("L")
        ell = table.numbers(ell_column)
        order = _rising(ell)
        ell, values = ell[order], {name: table.numbers(column)[order] for name, column in places.items()}
        units = table.renamed(columns).units
        labels = [f"{(table.headings or [''] * table.width)[each]} [{units[each]}]" for each in places.values()]
        cmb = bundled_spectrum("planck-2018")
        scale = settle_scale(ell, values, labels, table.notes, Scale(unit, quantity), cmb, reading)
        spectrum = Spectrum(ell, **{name: scale.factor(ell) * each for name, each in values.items()})
        try:
            spectrum = evolve(spectrum, **{name: scale.factor(ell) * table.numbers(odd[name])[order] for name in odd})
            places |= odd
        except InputError as error:
            # Measured TB and EB are mostly noise, and should not keep the rest of a file from being used.
            warn(f"{path.name} {error.problem} Its {' and '.join(odd)} are taken as zero.")
        reading.leave("column", table.unused([ell_column, *places.values()]))
    if absent := [name for name in EVEN_SPECTRA if name not in places]:
        reading.assume(f"{' = '.join(absent)} = 0")
    contents = f"{' '.join(places)} ({told_by}), {scale}, ℓ = {ell[0]:g} to {ell[-1]:g}"
    if len(ell) > 4 and np.diff(ell).max() > 1:
        return _filled_in(spectrum), reading.line(f"{contents}, interpolated from {len(ell):,} rows")
    return spectrum, reading.line(contents)


def _meaning(heading: str) -> str | None:
    word = re.sub(r"[\W_]", "", re.sub(r"^\d+:", "", split_unit(heading)[0].lower()))
    # As in Dl_TT, C_ell^TT, TT_Dl and TT_uK2.
    bare = re.sub(r"^[cd](?:ell|ls?)?(?=..$)|(?<=^..)(?:[cd](?:ell|l))?(?:(?:[uμm]|mu)?k2)?$", "", word)
    spelled_out = re.sub(r"(?<=...)[cd](?:ell|l)$", "", word)  # as in CMBFAST's "E-mode C_l"
    return _MEANINGS.get(word) or _MEANINGS.get(spelled_out) or (_MEANINGS.get(bare) if len(bare) == 2 else None)


def _places(table: TextTable, by_key: bool, reading: Reading) -> tuple[dict[str, int], str]:
    meanings = [_meaning(heading) for heading in table.headings]
    if not by_key and not any(meanings):
        places = _recognized(table)
        _check_against_comments(list(places)[1:], table.notes)
        reading.assume(f"the order {' '.join(places)} (the key columns overrules it)")
        return places, "told by their signs"
    for name in set(meanings) - {None}:
        if meanings.count(name) > 1:
            raise InputError(f"has two columns that mean {name}. {_NAME_THEM}")
    places = {name: column for column, name in enumerate(meanings) if name}
    if "L" not in places or places.keys().isdisjoint(EVEN_SPECTRA):
        raise InputError(f"needs a column L and one of TT, EE, BB and TE, under those names. {_NAME_THEM}")
    return places, "as the key names them" if by_key else "as its header names them"


def _check_against_comments(order: list[str], notes: list[str]) -> None:
    """A line that names spectra, though not one word to a column, must agree with the order that was found."""
    for note in notes:
        named = list(dict.fromkeys(re.findall(r"(?<![A-Za-z])(?:TT|EE|BB|TE|TB|EB|PP)(?![A-Za-z])", note)))
        if named and len(named) >= len(order) and named[: len(order)] != order:
            raise InputError(f"mentions {' '.join(named)}, but its columns look like {' '.join(order)}. {_NAME_THEM}")


def _recognized(table: TextTable) -> dict[str, int]:
    """Of the usual orders, the only one that gives a sky: TE changes sign, and nothing else does."""
    numeric = table.numeric
    values = [table.numbers(column) for column in numeric]
    if len(values) > 2 and (np.diff(values[0]) == 1).all() and values[0][0] < 2 and not (values[1] % 1).any():
        numeric, values = numeric[1:], values[1:]  # a row index
    found = []
    for names in map(str.split, _ORDERS):
        count = len(values) - 1
        if count < len(names) or ("BB" not in names and count not in _WIDTHS_WITHOUT_BB):
            continue
        with suppress(InputError):
            sky = Spectrum(np.arange(len(values[0])), **dict(zip(names, values[1:], strict=False)))
            if sky.TE.min() < 0 < sky.TE.max() and sky.BB.sum() < sky.EE.sum() < sky.TT.sum():
                found.append(names)
    if len(values) == 2 and values[1].min() >= 0:
        found = [["TT"]]
    if len(found) > 1 and len(values) == 6 and values[5].min() >= 0:
        found = [names for names in found if "BB" in names]
    if len(found) != 1:
        raise InputError(f"does not name its columns, and their order cannot be told safely. {_NAME_THEM}")
    return dict(zip(["L", *found[0]], numeric, strict=False))


def _rising(ell: Floats) -> Indices:
    grouped = np.where(ell % 1, 1000 * ell, ell)
    if (np.diff(grouped) > 0).all() and (np.diff(ell) < 0).any():
        raise InputError(f"has ℓ = {ell[ell % 1 > 0][0]:g}, whose point seems to mark thousands. Remove those marks.")
    order = np.argsort(ell, kind="stable")
    if len(repeated := ell[order][1:][np.diff(ell[order]) == 0]):
        raise InputError(f"has two rows for ℓ = {repeated[0]:g}. Keep one, or check which column is L.")
    if ell.min() < 0 or not 2 < ell.max() <= HIGHEST_MULTIPOLE:
        raise InputError(
            f"has ℓ from {ell.min():g} to {ell.max():g}. It must run from 0 or more to between 3 and "
            f"{HIGHEST_MULTIPOLE:,}. Check which column is L."
        )
    return order


def _filled_in(sparse: Spectrum) -> Spectrum:
    """Straight lines would cut the acoustic peaks, and a spline would ring at a step. Akima's cubics do neither."""
    from scipy.interpolate import Akima1DInterpolator

    ell = np.union1d(sparse.ell, np.arange(np.ceil(sparse.ell[0]), sparse.ell[-1]))
    power = [Akima1DInterpolator(sparse.ell, each, method="makima")(ell) for each in sparse(sparse.ell)]
    return Spectrum(ell, *attainable(np.stack(power)))


def _fits_table(path: Path, reading: Reading) -> TextTable:
    """healpy's form is C_ℓ from ℓ = 0, with no column for ℓ."""
    from instrusim.readers.fits import open_fits

    with open_fits(path) as hdus:
        if len(hdus) < 2 or not hasattr(hdus[1], "columns") or {"ORDERING", "PIXTYPE"} & set(hdus[1].header):
            raise InputError("holds no table of spectra. A map or a_ℓm goes under the key map.")
        reading.leave("extension", (hdu.name or number for number, hdu in enumerate(hdus[2:], 2)))
        headings, units = list(hdus[1].columns.names), list(hdus[1].columns.units)
        values = [np.ravel(hdus[1].data.field(column)).astype(float) for column in range(len(headings))]
    if len(set(map(len, values))) != 1:
        raise InputError("has columns of different lengths. Give one value for each multipole.")
    notes = []
    if "L" not in map(_meaning, headings):
        reading.assume("the rows run from ℓ = 0")
        headings, units, values, notes = ["l", *headings], ["", *units], [np.arange(len(values[0])), *values], ["C_l"]
    rows = [list(map(repr, row)) for row in np.column_stack(values).tolist()]
    return TextTable(tuple(headings), tuple(units), rows, list(range(1, len(rows) + 1)), notes, ".")
