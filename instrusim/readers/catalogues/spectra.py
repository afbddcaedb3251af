"""What a catalogue says of its sources' spectra."""

import re

import astropy.units as u
import numpy as np
from attrs import evolve, frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.readers.catalogues.columns import Columns, Heading
from instrusim.readers.catalogues.curves import POLYNOMIAL_REACH, STEEPEST_INDEX, FluxTable, Polynomials
from instrusim.readers.catalogues.declared import DeclaredTable
from instrusim.readers.fits_headers import AGREEMENT
from instrusim.readers.text.headings import frequencies_in
from instrusim.readers.text.numerals import to_number

_UNKNOWN_INDEX = 99  # catalogues write -99 or -999 for "unknown"
_LOWEST_FREQUENCY = 1e6  # Hz
# "Reference: Condon 1998" cites a paper.
_REFERENCE = re.compile(
    r"\bref(erence)?(\b(?!s?\.?\s*:\s*(?!freq)[a-z])|_|freq)|freq\w*\s*[:=]|\b(nu|ν)_?(0|ref)?\s*[:=]"
    r"|flux.*(\bat\b|@)",
    re.I,
)
_RANGE = re.compile(r"\d\s*(?:-|–|to|and)\s*[\d.]+\s*[kmg]hz", re.I)
_NEGATIVE_INDEX = re.compile(r"(nu|ν|freq\w*)[^\n]{0,12}(\^|\*\*)\s*[({]?\s*-\s*[\\{]?(alpha|α)", re.I)


@frozen(kw_only=True)
class FluxKeys:
    """Which column the keys name for the fluxes, their frequency in Hz, and whether they give a spectral index."""

    column: str | None = None
    frequency: float | None = None
    has_spectral_index: bool = False


def read_spectra(
    columns: Columns, flux: Heading, jansky: Floats, keys: FluxKeys
) -> tuple[dict[str, Floats], Polynomials | None]:
    """frequency and spectral_index, as far as the file gives them, and the polynomials if any spectrum needs one."""
    found, reading = {}, columns.reading
    polynomials = None
    if heading := columns.find("spectral_index"):
        if listed := _polynomials(columns, heading, jansky):
            found["spectral_index"] = listed.slopes
            polynomials = listed if listed.is_curved.any() else None
        else:
            found["spectral_index"] = _spectral_indices(columns, heading, keys)
        if keys.has_spectral_index and not polynomials and not np.isnan(found["spectral_index"]).any():
            warn(f"{reading.path.name} gives each source's spectral index, so the key spectral_index is not used.")
    elif not keys.has_spectral_index:
        reading.assume("flat spectra (the key spectral_index overrules it)")
    slopes = keys.has_spectral_index
    if found:
        indices = found["spectral_index"]
        from_key = keys.has_spectral_index and np.isnan(indices).any()
        slopes = bool(polynomials or from_key or np.nan_to_num(indices).any())
    if heading := columns.find("frequency"):
        hertz = _frequencies(columns, heading)
        if flux.frequency and not np.allclose(hertz, flux.frequency):
            raise InputError(f'has "{flux.label}", and other frequencies under "{heading.label}". Correct one of them.')
        if hertz.min() < 0 or (hertz.any() and not hertz.all() and not found and slopes):
            raise InputError(f'has a frequency of {hertz.min():g} under "{heading.label}". Give one above zero.')
        if found and not hertz.all():
            reading.assume("a flat spectrum where the frequency is 0, as in OSKAR")
            found["spectral_index"] = np.where(hertz > 0, found["spectral_index"], 0)
            polynomials = polynomials and evolve(polynomials, terms=polynomials.terms * (hertz > 0)[:, None])
        if hertz.any():
            found["frequency"] = np.where(hertz > 0, hertz, hertz.max())
            warn_of_unused_frequency(columns, found["frequency"], keys)
    elif flux.frequency:
        found["frequency"] = np.full(len(jansky), flux.frequency)
        reading.assume(f"fluxes at {flux.frequency / 1e9:g} GHz, as their heading says")
        warn_of_unused_frequency(columns, found["frequency"], keys)
    elif noted := _noted_frequency(columns, flux, is_needed=slopes and keys.frequency is None):
        if keys.frequency is None:
            found["frequency"] = np.full(len(jansky), noted)
            reading.assume(f"fluxes at {noted / 1e9:g} GHz, as a comment says")
        elif not np.isclose(noted, keys.frequency, rtol=AGREEMENT):
            warn(
                f"{reading.path.name} has a comment that gives its fluxes at {noted / 1e9:g} GHz. The key frequency "
                f"overrules that with {keys.frequency / 1e9:g} GHz."
            )
    elif slopes and keys.frequency is None:
        reading.assume("fluxes at mid-band (the key frequency overrules it)")
        if isinstance(columns.table, DeclaredTable):
            # A table that was written for this instrument may mean that. A survey hardly does.
            warn(f"{reading.path.name} does not give its frequency, so mid-band is taken. Give the key frequency.")
    if polynomials:
        warn(
            f"{polynomials.is_curved.sum():,} of the {len(jansky):,} sources in {reading.path.name} are no power laws. "
            f"Their polynomials are followed to a factor {POLYNOMIAL_REACH} from the reference frequency, which may "
            "be beyond the band in which they were fitted."
        )
    return found, polynomials


def read_flux_table(columns: Columns, headings: list[Heading], north: Floats | float) -> FluxTable:
    """The spectra in these columns of flux, each at its own frequency. `north` is as for `read_places`."""
    headings = sorted(headings, key=lambda heading: heading.frequency or 0)
    frequencies = np.array([heading.frequency for heading in headings])
    if not (np.diff(frequencies) > 0).all():
        raise InputError("has two columns of flux at one frequency. Choose one with the key flux_column.")
    fluxes = np.column_stack([columns.values(heading, u.Jy, empty=np.nan) for heading in headings])
    polarized = np.zeros(fluxes.shape, complex)
    for factor, meaning in ((1, "q"), (1j, "u")):
        for heading in columns.all(meaning):
            if heading.frequency in frequencies:
                place = int(np.argmax(frequencies == heading.frequency))
                polarized[:, place] += factor * columns.values(heading, u.Jy, empty=0)
    if polarized.any():
        columns.reading.assume("polarization angles from north through east (IAU)")
    if gaps := int(np.isnan(fluxes).sum()):
        columns.reading.assume(f"{gaps:,} missing fluxes are interpolated, or equal to the nearest")
    return FluxTable.with_gaps_filled(frequencies, fluxes, polarized * np.exp(2j * np.reshape(north, (-1, 1))))


def warn_of_unused_frequency(columns: Columns, hertz: Floats, keys: FluxKeys) -> None:
    """The file's columns overrule the key frequency, which must not pass unsaid if they differ."""
    if keys.frequency is not None and not np.allclose(hertz, keys.frequency, rtol=AGREEMENT):
        warn(
            f"{columns.reading.path.name} gives the frequencies of its fluxes, so the key frequency, "
            f"{keys.frequency / 1e9:g} GHz, is not used."
        )


def _frequencies(columns: Columns, heading: Heading) -> Floats:
    """In Hz. pyradiosky's column has no unit, and in any unit but Hz its numbers would be beyond a terahertz."""
    numbers = columns.table.numbers(heading.column)
    is_in_hertz = numbers.any() and numbers[numbers != 0].min() >= _LOWEST_FREQUENCY
    return columns.values(heading, u.Hz, "Hz" if is_in_hertz else None)


def _polynomials(columns: Columns, heading: Heading, jansky: Floats) -> Polynomials | None:
    """From cells such as [-0.7, 0.1]. It is None if the cells are plain numbers."""
    table = columns.table
    cells = [row[heading.column] for row in table.rows]
    if not any(cell.startswith("[") for cell in cells):
        return None
    lists = [re.findall(r"[^\s,\[\]]+", cell) for cell in cells]
    terms = np.zeros((len(cells), max(1, *map(len, lists))))
    for row, words in enumerate(lists):
        numbers = [to_number(word, ".") for word in words]
        if any(number is None or not np.isfinite(number) for number in numbers):
            raise InputError(f'{table.place(row)} has "{cells[row]}" where finite numbers should be. Correct it.')
        terms[row, : len(numbers)] = numbers
    is_logarithmic = np.ones(len(cells), bool)
    if kind := columns.find("logarithmic"):
        columns.used.add(kind.column)
        is_logarithmic = np.array([row[kind.column].lower() not in ("false", "0") for row in table.rows])
    unknown = is_logarithmic & (np.abs(terms[:, 0]) >= _UNKNOWN_INDEX) & ~terms[:, 1:].any(axis=1)
    if unknown.any():
        row = int(unknown.argmax())
        raise InputError(f"{table.place(row)} has a spectral index of {terms[row, 0]:g}. Correct it.")
    columns.used.add(heading.column)
    return Polynomials(jansky, terms, is_logarithmic)


def _spectral_indices(columns: Columns, heading: Heading, keys: FluxKeys) -> Floats:
    """They are NaN where a survey has none."""
    table, reading = columns.table, columns.reading
    indices = columns.values(heading, u.one, "", empty=np.nan)
    steepness = np.abs(np.nan_to_num(indices))
    if steepness.max() > STEEPEST_INDEX:
        worst = int(steepness.argmax())
        raise InputError(f"{table.place(worst)} has a spectral index of {indices[worst]:g}. Correct it.")
    if missing := int(np.isnan(indices).sum()):
        if keys.has_spectral_index:
            reading.assume(f"the key spectral_index for the {missing:,} sources that have none")
        else:
            warn(
                f"{missing:,} of the {len(indices):,} sources in {reading.path.name} have no spectral index, and are "
                "taken as flat. The key spectral_index gives them one."
            )
    if _NEGATIVE_INDEX.search("\n".join([*table.notes, table.description(heading.column)])):
        reading.assume("flux ∝ ν^−index, as a comment says")
        return -indices
    reading.assume("flux ∝ ν^+index")
    return indices


def _noted_frequency(columns: Columns, flux: Heading, is_needed: bool) -> float | None:
    """The reference frequency in a comment. A mere mention of one is refused, where the fluxes depend on it."""
    description = columns.table.description(flux.column)
    if len(described := frequencies_in(description)) == 1 and not _RANGE.search(description):
        return described[0]
    notes = columns.table.notes
    references = [note for note in notes if _REFERENCE.search(note)]
    if len(stated := frequencies_in("\n".join(references))) == 1 and not _RANGE.search("\n".join(references)):
        return stated[0]
    hints = [note for note in (description, *notes) if frequencies_in(note)]
    hints += [note for note in references if re.search(r"freq.*\d", note, re.I)]
    hints += [flux.label] if re.search(r"\d", flux.label) else []
    hints += [label for label in columns.table.labels if re.search(r"freq|wavelength|lambda", label, re.I)]
    if is_needed and hints:
        raise InputError(
            f'has "{hints[0].strip()}", which may give the frequency of its fluxes. Say where they hold with the '
            'key frequency, such as frequency = "1.4 GHz".'
        )
    return None
