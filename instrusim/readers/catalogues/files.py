"""Reading catalogues of point sources, in any of their formats."""

import re
from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.text import read_start, read_text
from instrusim.base.types import Floats
from instrusim.readers.catalogues.columns import Columns, Heading, has_flux_unit, understood
from instrusim.readers.catalogues.curves import Curves
from instrusim.readers.catalogues.declared import DeclaredTable
from instrusim.readers.catalogues.oskar import fixed_sky_model, named_sky_model
from instrusim.readers.catalogues.places import read_places
from instrusim.readers.catalogues.skyh5 import skyh5_table
from instrusim.readers.catalogues.spectra import FluxKeys, read_flux_table, read_spectra, warn_of_unused_frequency
from instrusim.readers.catalogues.surveys import fits_table, vizier_table, votable
from instrusim.readers.reading import Reading
from instrusim.readers.text.headings import COMMENT, frequencies_in, is_row_of_units, split_unit
from instrusim.readers.text.numerals import to_number
from instrusim.readers.text.tables import TextTable, parse_table

_LONGEST_WAVELENGTH = 0.01  # m: CMB interferometers work at 30 GHz and above
_NO_VALUE = re.compile(r"-99+(?:\.9+)?")
# Columns in Jy that are not Stokes I.
_NOT_INTENSITY = re.compile(r"^e_|err|sig|rms|unc|noise|res(id|off)|back|bck|pol|^p(?!eak)|(^|_)[quv]($|_)", re.I)


@frozen(eq=False)
class Catalogue:
    """The sources of a file.

    Attributes
    ----------
    columns
        One value for every source: east, north (radians) and perhaps field; or else ra and dec (ICRS, radians). Also
        those that the file gives of flux, q, u (Jy; about the source's own north in ICRS), frequency (Hz) and
        spectral_index, which is NaN where a survey has none.
    curves
        The spectra, if they are no power laws. spectral_index then continues them.
    """

    columns: dict[str, Floats]
    curves: Curves | None = None


def read_catalogue(path: Path, *, columns: Sequence[str] | None = None, fluxes: FluxKeys | None = None) -> Catalogue:
    """The sources in a file.

    Parameters
    ----------
    columns
        Headings that take the place of the file's own.
    fluxes
        None if only the places are wanted.
    """
    reading = Reading(path)
    with located(source=str(path)):
        table = _any_table(path, columns, reading)
        if table is None or not table.rows:
            reading.report("a header and no sources")
            return Catalogue({name: np.zeros(0) for name in ("east", "north", "flux")})
        found = Columns(table.renamed(columns), reading)
        headings = _flux_headings(found, fluxes.column) if fluxes else []
        found = _with_fluxes(found, headings)
        sources, north = read_places(found)
        catalogue = Catalogue(sources)
        if fluxes and headings:
            catalogue = _with_brightness(found, sources, north, headings, fluxes)
            _warn_of_what_points_cannot_be(found, catalogue.columns["flux"])
    reading.leave("column", table.unused(found.used))
    contents = ", ".join(catalogue.columns)
    if len(headings) > 1:
        contents += f", the flux at {len(headings)} frequencies"
    elif headings and (headings[0].rank or headings[0].meaning != "flux"):
        contents += f", the flux from {headings[0].label}"
    count = len(found.table.rows)
    reading.report(f"{'1 source' if count == 1 else f'{count:,} sources'}, with {contents}")
    return catalogue


def _any_table(path: Path, columns: Sequence[str] | None, reading: Reading) -> TextTable | None:
    """A file's first bytes tell its format, whatever its suffix."""
    start = read_start(path, 256)
    if start.startswith(b"\x89HDF"):
        return skyh5_table(path)
    if start.startswith(b"SIMPLE  ="):
        return fits_table(path, reading)
    if re.match(rb"(?:\xef\xbb\xbf)?\s*<[?!a-z]", start, re.I):
        return votable(path, reading)
    text = read_text(path)
    return vizier_table(text, reading) or _text_table(text, path, columns, reading)


def _text_table(text: str, path: Path, columns: Sequence[str] | None, reading: Reading) -> TextTable | None:
    if named := named_sky_model(text, reading):
        return named
    fixed = None if columns else fixed_sky_model(text, path)
    try:
        table = parse_table(text, understood)
    except InputError as error:
        if "no table of numbers" in error.problem and _is_bare_header(text):
            return None
        if fixed is None:
            raise
        table = None  # OSKAR's rows may differ in length
    if fixed is None or (table and _has_own_header(table, fixed)):
        return table
    reading.assume(f"OSKAR's fixed columns, {', '.join(fixed.labels)} (the key columns overrules it)")
    return fixed


def _is_bare_header(text: str) -> bool:
    """Whether the text ends with a header, and perhaps a row of units and comments."""
    lines = [line for line in text.split("\n") if re.search(r"\w", line)]
    uncommented = [line for line in lines if not COMMENT.match(line.lstrip())]
    last = [line for line in uncommented or lines if not is_row_of_units(line)][-1:]
    meanings = {found.meaning for word in re.findall(r"\w+", "".join(last)) if (found := understood(word))}
    return bool(meanings & {"east", "ra", "longitude"})


def _has_own_header(table: TextTable, fixed: TextTable) -> bool:
    """Whether the header says more than that the columns are OSKAR's."""
    own = [found for column, label in enumerate(table.labels) if (found := understood(label, column))]
    if not {"ra", "east", "longitude"} & {heading.meaning for heading in own}:
        return False
    usual = [found.meaning if (found := understood(label)) else "" for label in fixed.labels]
    return any(heading.unit or heading.frame or [heading.meaning] != usual[heading.column :][:1] for heading in own)


def _flux_headings(columns: Columns, chosen: str | None) -> list[Heading]:
    """The column of Stokes I, if there is one, or the several that make a spectrum."""
    table = columns.table
    if chosen is not None:
        for column, label in enumerate(table.labels):
            if chosen.strip().lower() in (label.lower(), split_unit(label)[0].lower()):
                return [_as_flux(label, column)]
        raise InputError(
            f'has no column "{chosen}", which the key flux_column names. Choose from: {", ".join(table.labels)}.'
        )
    found = columns.all("flux")
    rivals = [heading for heading in found if heading.rank == found[0].rank]
    # pyradiosky's columns are one spectrum. Those of other tables may be from surveys that do not belong together.
    if rivals and table.headings[0] == "source_id" and all(heading.frequency for heading in rivals):
        return rivals
    if len(rivals) != 1 and isinstance(table, DeclaredTable):
        rivals = [
            _as_flux(label, column)
            for column, label in enumerate(table.labels)
            if has_flux_unit(table.units[column]) and not _NOT_INTENSITY.search(table.written[column])
        ]
    if len(rivals) > 1:
        labels = ", ".join(heading.label for heading in rivals)
        raise InputError(f"has several columns of flux: {labels}. Choose one with the key flux_column.")
    return rivals


def _as_flux(label: str, column: int) -> Heading:
    frequency = next(iter(frequencies_in(label)), None)
    return understood(label, column) or Heading(column, label, "flux", 1, split_unit(label)[1], "", frequency)


def _with_fluxes(columns: Columns, headings: list[Heading]) -> Columns:
    """Without the sources for which a survey has no flux."""
    table, name = columns.table, columns.reading.path.name
    if not (headings and isinstance(table, DeclaredTable)):
        return columns
    unmeasured = np.all([table.empty(heading.column) for heading in headings], axis=0)
    if unmeasured.all():
        raise InputError(f'has no value under "{headings[0].label}". Choose another column with the key flux_column.')
    if not unmeasured.any():
        return columns
    warn(f"{unmeasured.sum():,} of the {len(unmeasured):,} sources in {name} have no flux, and are left out.")
    return Columns(table.with_rows(~unmeasured), columns.reading)


def _with_brightness(
    columns: Columns, places: dict[str, Floats], north: Floats | float, headings: list[Heading], keys: FluxKeys
) -> Catalogue:
    if len(headings) > 1:
        table = read_flux_table(columns, headings, north)
        last = table.fluxes[:, -1]
        sources = places | {"flux": last, "frequency": np.full(len(last), table.frequencies[-1])}
        sources["spectral_index"] = table.slopes
        if columns.all("q") or columns.all("u"):
            polarized = last * (0 if table.fractions is None else table.fractions[:, -1])
            sources |= {"q": polarized.real, "u": polarized.imag}
        warn_of_unused_frequency(columns, table.frequencies, keys)
        return Catalogue(sources, table)
    flux = headings[0]
    sources = places | {"flux": columns.values(flux, u.Jy)}
    if flux.unit == "MJy":
        name = columns.reading.path.name
        warn(f"The fluxes in {name} are read as megajanskys, as stated. For millijanskys write mJy.")
    _warn_of_marks(columns, flux)
    spectra, polynomials = read_spectra(columns, flux, sources["flux"], keys)
    sources |= spectra
    return Catalogue(sources | _polarization(columns, sources, north, flux.frequency), polynomials)


def _warn_of_marks(columns: Columns, flux: Heading) -> None:
    """A flux may be negative, as a decrement's is. But one such as −999 most likely says that none was measured."""
    numbers = columns.table.numbers(flux.column)
    if marks := [number for number in np.unique(numbers[numbers < 0]) if _NO_VALUE.fullmatch(f"{number:g}")]:
        warn(
            f'{columns.reading.path.name} has {marks[0]:g} under "{flux.label}", which is taken as a flux. If it '
            "marks a missing value, remove those rows."
        )


def _polarization(
    columns: Columns, sources: dict[str, Floats], north: Floats | float, frequency: float | None
) -> dict[str, Floats]:
    """q and u about the north of ICRS. A survey's sources for which none was measured are unpolarized.

    `north` is the position angle in ICRS of the catalogue's own north, and `frequency` that in the flux's heading.
    """
    polarized = np.zeros(len(sources["flux"]), complex)  # Q + iU
    stokes = {factor: heading for factor, name in ((1, "q"), (1j, "u")) if (heading := columns.find(name, frequency))}
    for factor, heading in stokes.items():
        polarized += factor * columns.values(heading, u.Jy, empty=0)
    amount, angle = columns.find("fraction") or columns.find("polarized_flux"), columns.find("angle")
    if amount and angle:
        angles = columns.values(angle, u.rad, "deg", empty=np.nan)
        from_angle = np.nan_to_num(_polarized_flux(columns, amount, sources["flux"]) * np.exp(2j * angles))
        polarized = np.where(polarized == 0, from_angle, polarized)
    elif not stokes:
        if amount:
            warn(
                f'{columns.reading.path.name} has "{amount.label}" and no column polarization_angle, so it is not '
                "used. The keys polarization and polarization_angle hold."
            )
        return {}
    if polarized.any():
        frame = "the north of the file's own frame" if np.any(north) else "north"
        columns.reading.assume(f"polarization angles from {frame} through east (IAU)")
        polarized *= np.exp(2j * (north - _faraday_rotation(columns, sources, polarized != 0)))
    return {"q": polarized.real, "u": polarized.imag}


def _polarized_flux(columns: Columns, heading: Heading, flux: Floats) -> Floats:
    if heading.meaning == "polarized_flux":
        return columns.values(heading, u.Jy, empty=0)
    fraction = columns.values(heading, u.one, "", empty=0)
    if fraction.min() < 0 or fraction.max() > 1:
        raise InputError(f'has "{heading.label}" outside 0 to 1. If it is in per cent, head it like `pol_frac [%]`.')
    return fraction * flux


def _faraday_rotation(columns: Columns, sources: dict[str, Floats], is_polarized: Floats) -> Floats | float:
    """The angle RM·λ² at the catalogue's frequency. Without it, the angles are those of the short waves observed."""
    heading, name = columns.find("rotation_measure"), columns.reading.path.name
    if heading is None or not (measure := columns.values(heading, u.rad / u.m**2, "rad/m2", 0) * is_polarized).any():
        return 0.0
    if (left := np.degrees(np.abs(measure).max() * _LONGEST_WAVELENGTH**2)) > 1:
        warn(f"Faraday rotation in the band is left out. For a source in {name} it is {left:.2g}° at 30 GHz.")
    if "frequency" not in sources:
        columns.reading.assume("the angles are already free of Faraday rotation, since the file gives no frequency")
        return 0.0
    columns.reading.assume("the angles hold at the reference frequency, and RM·λ² is taken out of them")
    return measure * (SPEED_OF_LIGHT / sources["frequency"]) ** 2


def _warn_of_what_points_cannot_be(columns: Columns, flux: Floats) -> None:
    table = columns.table
    losses = {"size": "have a size, and are taken as points", "curvature": "are no power laws, and are taken as such"}
    for meaning, loss in losses.items():
        marked = [heading.column for heading in columns.all(meaning)]
        count = sum(any(to_number(row[column], table.mark) for column in marked) for row in table.rows)
        if count:
            warn(f"{count:,} of the {len(flux):,} sources in {columns.reading.path.name} {loss}.")
