"""What the headings of a source catalogue mean."""

import re

import astropy.units as u
from astropy.units import UnitBase
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.declarations.units import parse_unit
from instrusim.readers.catalogues.declared import DeclaredTable
from instrusim.readers.reading import Reading
from instrusim.readers.text.headings import FREQUENCY, frequencies_in, name_and_unit, split_unit
from instrusim.readers.text.tables import TextTable

_FRAME = r"icrs|fk[45]|[jb]?(?:19|20)\d\d"
_EQUATORIAL = rf"(?P<frame>{_FRAME})?(?P<unit>deg|rad|hms|dms)?"
_POLARIZED = r"(?:pol|polari[sz](?:ed|ation))"
# Headings are matched in lower case, by their letters and digits alone. Within a meaning, the plainest comes first.
_HEADINGS = {
    "east": ("east(?:offset)?", "x"),
    "north": ("north(?:offset)?", "y"),
    "ra": (rf"(?:ra|rightascension|alpha(?={_FRAME})){_EQUATORIAL}",),
    "dec": (rf"(?:dec?l?|declination|delta(?={_FRAME})){_EQUATORIAL}",),
    "longitude": ("glon|gall(?:on)?|galacticl(?:on(?:gitude)?)?|lgalactic", "l"),
    "latitude": ("glat|gal(?:b|lat)|galactic(?:b|lat(?:itude)?)|bgalactic", "b"),
    "flux": (
        "flux",
        "i",
        r"fluxdensityi?|(?:flux)?stokesi|fluxi|iflux|(?:int|integrated|total)flux|flux(?:int|total)|[fs](?:int|nu)|s",
        r"(?:flux|[fs]int|int(?:flux)?|s|f|i)\d+",
    ),
    "q": ("q", "stokesq|flux(?:density)?q|qflux"),
    "u": ("u", "stokesu|flux(?:density)?u|uflux"),
    "frequency": ("frequency", "freq", "ref(?:erence)?freq(?:uency)?|(?:freq(?:uency)?|nu|ν|f)(?:0|ref)|nu|ν"),
    "spectral_index": ("spectralindex", "alpha|α", "sp(?:ec(?:tral)?)?(?:index|inde?x?|idx|ix)|si"),
    "logarithmic": ("logarithmicsi|logspecidx",),
    "field": ("field",),
    "fraction": (rf"{_POLARIZED}frac(?:tion)?|frac(?:tional)?{_POLARIZED}|fpol|pfrac|polari[sz]ation",),
    "polarized_flux": (rf"{_POLARIZED}(?:flux|intensity)",),
    "angle": (rf"{_POLARIZED}(?:ang(?:le)?|pa)|evpa|chi|psi|χ|ψ",),
    "rotation_measure": ("rm|rot(?:ation)?meas(?:ure)?",),
    "size": ("(?:fwhm|semi|b|dc)?maj(?:or)?(?:ax(?:is)?)?(?:fwhm)?|fwhm|size",),
    "curvature": ("(?:spec(?:tral)?)?curv(?:ature)?|linewidth",),
}
_FLUXES = ("flux", "q", "u", "polarized_flux")


@frozen
class Heading:
    """One heading, taken apart. `rank` is lower for a plainer name, and `frequency` is in Hz."""

    column: int
    label: str
    meaning: str
    rank: int
    unit: str
    frame: str
    frequency: float | None


def understood(label: str, column: int = 0) -> Heading | None:
    """What a heading such as `ra_icrs [deg]` or `Flux at 1.4 GHz (mJy)` says, or None if it is of no use."""
    if split_unit(label)[0].lower() in ("_x", "_y"):
        return None  # VizieR's offsets from the centre of a query, which is no field's centre
    frequency = next(iter(frequencies_in(label)), None)
    text = re.sub(r"(?:\bat\b|@)\s*$", "", re.sub(r"[\[(]\s*[\])]", "", FREQUENCY.sub("", label)).strip("_ "))
    text = re.sub(rf"[\[(]({_FRAME})[\])]", r"_\1", re.sub(r"\bat\b|@", "", text), flags=re.I).strip()
    text = re.sub(r"fk[45]_([jb]\d{4})\.0+", r"\1", text, flags=re.I)  # as pyradiosky writes an equinox
    whole, bracketed = split_unit(text)
    name, unit = name_and_unit(text)
    stem, _, suffix = whole.replace(" ", "_").rpartition("_")
    readings = [(name, unit)]
    if len(suffix) > 1 and parse_unit(suffix):  # a rarer unit, as in flux_kJy
        readings.append((name_and_unit(stem)[0], bracketed or suffix))
    for name, unit in readings:
        for meaning, patterns in _HEADINGS.items():
            for rank, pattern in enumerate(patterns):
                if match := re.fullmatch(pattern, name):
                    parts = match.groupdict()
                    unit = unit.strip("-") or parts.get("unit") or ""
                    return Heading(column, label, meaning, rank, unit, parts.get("frame") or "", frequency)
    return None


def has_flux_unit(spelling: str) -> bool:
    """Whether this spells a flux density, perhaps for each beam."""
    unit = parse_unit(re.sub(r"/beam$", "", spelling, flags=re.I).replace("MJY", "mJy"))
    return unit is not None and unit.is_equivalent(u.Jy)


class Columns:
    """A catalogue's columns by meaning. It remembers which of them were used."""

    def __init__(self, table: TextTable, reading: Reading) -> None:
        self.table, self.reading = table, reading
        self.headings = [found for column, label in enumerate(table.labels) if (found := understood(label, column))]
        if isinstance(table, DeclaredTable) and any(map(has_flux_unit, table.units)):
            # Where units are declared, they settle a name: Q without one is a quality flag, and SI in Jy is a flux.
            self.headings = [each for each in self.headings if (each.meaning in _FLUXES) == has_flux_unit(each.unit)]
        self.used: set[int] = set()

    def all(self, meaning: str) -> list[Heading]:
        return sorted((each for each in self.headings if each.meaning == meaning), key=lambda each: each.rank)

    def find(self, meaning: str, frequency: float | None = None) -> Heading | None:
        """The plainest heading of this meaning. Of several at different frequencies, it is the one at `frequency`."""
        found = self.all(meaning)
        found = [each for each in found if frequency and each.frequency == frequency] or found
        if len(found) > 1 and found[0].rank == found[1].rank:
            raise InputError(
                f'has the columns "{found[0].label}" and "{found[1].label}", which both mean {meaning}. '
                'Keep one, or name all columns in order with the key columns, and "-" for those to leave out.'
            )
        return found[0] if found else None

    def values(self, heading: Heading, unit: UnitBase, usual: str | None = None, empty: float | None = None) -> Floats:
        """A column in `unit`. Without a unit of its own it is in the `usual` one, if there is one.

        `empty` stands for the cells that a survey declares to have no value.
        """
        self.used.add(heading.column)
        return self.table.numbers(heading.column, empty) * self.unit_of(heading, unit, usual).to(unit)

    def unit_of(self, heading: Heading, like: UnitBase, usual: str | None) -> UnitBase:
        name, spelling = split_unit(heading.label)[0], heading.unit
        if not spelling and usual is not None:
            spelling = usual
            if usual:
                self.reading.assume(f"{name} in {usual}")
        if spelling.lower().endswith("/beam"):
            spelling = spelling[: -len("/beam")]
            self.reading.assume("unresolved sources, whose flux per beam is their flux")
        if spelling in ("MJY", "Mjy"):
            spelling = "mJy"
            self.reading.assume(f"{heading.unit} means mJy, since no source has a megajansky")
        found = parse_unit(spelling)
        if found is None or not found.is_equivalent(like):
            example = f"`{name} [{'arcmin' if like == 'rad' else like}]`" if str(like) else f"`{name}`"
            has = f', which has "{heading.unit}"' if heading.unit else ""
            raise InputError(
                f"needs a unit for the column {name}{has}. Head it like {example}, in the file or in the key columns."
            )
        return found
