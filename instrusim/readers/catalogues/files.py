"""Reading catalogues of point sources: plain tables, pyradiosky's text files and OSKAR's sky models."""

import re
from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.text import read_text
from instrusim.base.types import Floats
from instrusim.readers.catalogues.columns import Columns, Heading, understood
from instrusim.readers.catalogues.oskar import fixed_sky_model, named_sky_model
from instrusim.readers.catalogues.places import read_places
from instrusim.readers.reading import Reading
from instrusim.readers.text.headings import COMMENT, frequencies_in, is_row_of_units, split_unit
from instrusim.readers.text.numerals import to_number
from instrusim.readers.text.tables import TextTable, parse_table

_STEEPEST_INDEX = 10  # as for the key spectral_index; catalogues write -99 for "unknown"
_LONGEST_WAVELENGTH = 0.01  # m: CMB interferometers work at 30 GHz and above
_REFERENCE = re.compile(r"\bref(erence)?(\b|_|freq)|freq\w*\s*[:=]|\b(nu|ν)_?(0|ref)?\s*[:=]|flux.*(\bat\b|@)", re.I)


@frozen(kw_only=True)
class FluxKeys:
    """Which column the keys name for the fluxes, and whether they give a frequency and a spectral index."""

    column: str | None = None
    has_frequency: bool = False
    has_spectral_index: bool = False


def read_catalogue(
    path: Path, *, columns: Sequence[str] | None = None, fluxes: FluxKeys | None = None
) -> dict[str, Floats]:
    """A catalogue's columns, each with one value for every source.

    Parameters
    ----------
    columns
        Headings that take the place of the file's own.
    fluxes
        None if only the places are wanted.

    Returns
    -------
    east, north (radians) and perhaps field; or else ra and dec (ICRS, radians). With `fluxes`, also those that the
    file gives of flux, q, u (Jy; about the source's own north in ICRS), frequency (Hz) and spectral_index.
    """
    text, reading = read_text(path), Reading(path)
    with located(source=str(path)):
        table = _table(text, path, columns, reading)
        if table is None or not table.rows:
            reading.report("a header and no sources")
            return {name: np.zeros(0) for name in ("east", "north", "flux")}
        found = Columns(table.renamed(columns), reading)
        sources, north = read_places(found)
        if fluxes and (flux := _flux_heading(found, fluxes.column)):
            sources["flux"] = found.values(flux, u.Jy)
            if flux.unit == "MJy":
                warn(f"The fluxes in {path.name} are read as megajanskys, as stated. For millijanskys write mJy.")
            sources |= _spectra(found, flux, fluxes)
            sources |= _polarization(found, sources, north)
            _warn_of_what_points_cannot_be(found, sources["flux"])
    reading.leave("column", table.unused(found.used))
    from_column = f", the flux from {flux.label}" if "flux" in sources and flux and flux.rank else ""
    count = "1 source" if len(table.rows) == 1 else f"{len(table.rows):,} sources"
    reading.report(f"{count}, with {', '.join(sources)}{from_column}")
    return sources


def _table(text: str, path: Path, columns: Sequence[str] | None, reading: Reading) -> TextTable | None:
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


def _flux_heading(columns: Columns, chosen: str | None) -> Heading | None:
    labels = columns.table.labels
    if chosen is None:
        found = columns.all("flux")
        rivals = [heading.label for heading in found if heading.rank == found[0].rank]
        if len(rivals) > 1:
            raise InputError(f"has several columns of flux: {', '.join(rivals)}. Choose one with the key flux_column.")
        return found[0] if found else None
    for column, label in enumerate(labels):
        name, unit = split_unit(label)
        if chosen.strip().lower() in (label.lower(), name.lower()):
            frequency = next(iter(frequencies_in(label)), None)
            return understood(label, column) or Heading(column, label, "flux", 1, unit, "", frequency)
    raise InputError(f'has no column "{chosen}", which the key flux_column names. Choose from: {", ".join(labels)}.')


def _spectra(columns: Columns, flux: Heading, keys: FluxKeys) -> dict[str, Floats]:
    """frequency and spectral_index, as far as the file gives them."""
    found, reading = {}, columns.reading
    if heading := columns.find("spectral_index"):
        found["spectral_index"] = _spectral_indices(columns, heading)
    elif not keys.has_spectral_index:
        reading.assume("flat spectra (the key spectral_index overrules it)")
    slopes = bool(found["spectral_index"].any()) if found else keys.has_spectral_index
    if heading := columns.find("frequency"):
        hertz = columns.values(heading, u.Hz)
        if flux.frequency and not np.allclose(hertz, flux.frequency):
            raise InputError(f'has "{flux.label}", and other frequencies under "{heading.label}". Correct one of them.')
        if hertz.min() < 0 or (hertz.any() and not hertz.all() and not found and slopes):
            raise InputError(f'has a frequency of {hertz.min():g} under "{heading.label}". Give one above zero.')
        if found and not hertz.all():
            reading.assume("a flat spectrum where the frequency is 0, as in OSKAR")
            found["spectral_index"] = np.where(hertz > 0, found["spectral_index"], 0)
        if hertz.any():
            found["frequency"] = np.where(hertz > 0, hertz, hertz.max())
    elif stated := flux.frequency or (None if keys.has_frequency else _noted_frequency(columns, flux, slopes)):
        found["frequency"] = np.full(len(columns.table.rows), stated)
        reading.assume(f"fluxes at {stated / 1e9:g} GHz, as {'their heading' if flux.frequency else 'a comment'} says")
    elif slopes and not keys.has_frequency:
        reading.assume("fluxes at mid-band (the key frequency overrules it)")
    return found


def _spectral_indices(columns: Columns, heading: Heading) -> Floats:
    indices = columns.values(heading, u.one, "")
    if np.abs(indices).max() > _STEEPEST_INDEX:
        worst = np.abs(indices).argmax()
        raise InputError(f"line {columns.table.lines[worst]} has a spectral index of {indices[worst]:g}. Correct it.")
    if re.search(
        r"(nu|ν|freq\w*)[^\n]{0,12}(\^|\*\*)\s*[({]?\s*-\s*\\?(alpha|α)", "\n".join(columns.table.notes), re.I
    ):
        columns.reading.assume("flux ∝ ν^−index, as a comment says")
        return -indices
    columns.reading.assume("flux ∝ ν^+index")
    return indices


def _noted_frequency(columns: Columns, flux: Heading, is_needed: bool) -> float | None:
    """The reference frequency in a comment. A mere mention of one is refused, where the fluxes depend on it."""
    notes = columns.table.notes
    references = [note for note in notes if _REFERENCE.search(note)]
    if len(stated := frequencies_in("\n".join(references))) == 1:
        return stated[0]
    hints = [
        note for note in notes if frequencies_in(note) or (note in references and re.search(r"freq.*\d", note, re.I))
    ]
    hints += [flux.label] if re.search(r"\d", flux.label) else []
    hints += [label for label in columns.table.labels if re.search(r"freq|wavelength|lambda", label, re.I)]
    if is_needed and hints:
        raise InputError(
            f'has "{hints[0].strip()}", which may give the frequency of its fluxes. Say where they hold with the '
            'key frequency, such as frequency = "1.4 GHz".'
        )
    return None


def _polarization(columns: Columns, sources: dict[str, Floats], north: Floats | float) -> dict[str, Floats]:
    """q and u about the north of ICRS. `north` is the position angle there of the catalogue's own north."""
    polarized = np.zeros(len(sources["flux"]), complex)  # Q + iU
    stokes = {factor: heading for factor, name in ((1, "q"), (1j, "u")) if (heading := columns.find(name))}
    for factor, heading in stokes.items():
        polarized += factor * columns.values(heading, u.Jy)
    amount, angle = columns.find("fraction") or columns.find("polarized_flux"), columns.find("angle")
    if amount and angle:
        from_angle = _polarized_flux(columns, amount, sources["flux"]) * np.exp(
            2j * columns.values(angle, u.rad, "deg")
        )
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
        return columns.values(heading, u.Jy)
    fraction = columns.values(heading, u.one, "")
    if fraction.min() < 0 or fraction.max() > 1:
        raise InputError(f'has "{heading.label}" outside 0 to 1. If it is in per cent, head it like `pol_frac [%]`.')
    return fraction * flux


def _faraday_rotation(columns: Columns, sources: dict[str, Floats], is_polarized: Floats) -> Floats | float:
    """The angle RM·λ² at the catalogue's frequency. Without it, the angles are those of the short waves observed."""
    heading, name = columns.find("rotation_measure"), columns.reading.path.name
    if heading is None or not (measure := columns.values(heading, u.rad / u.m**2, "rad/m2") * is_polarized).any():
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
