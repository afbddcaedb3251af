"""Lists of point sources, given as keys or as a catalogue."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Floats, Indices
from instrusim.declarations.keys import column_names, path, quantity, text
from instrusim.declarations.ranges import OFFSETS
from instrusim.readers.catalogues.files import Catalogue, read_catalogue
from instrusim.readers.catalogues.spectra import FluxKeys


@frozen(kw_only=True)
class SourceList:
    """The keys that say where sources are."""

    offsets: Quantity | None = quantity(
        u.rad,
        within=OFFSETS,
        shape=(None, 2),
        default=None,
        group="sources",
        doc="East and north of each field's centre.",
    )
    file: Path | None = path(
        default=None,
        group="sources",
        doc="A catalogue as text, VOTable, FITS or skyh5, with east and north (and perhaps field), or ra and dec.",
    )
    columns: tuple[str, ...] | None = column_names(doc='The file\'s columns, such as "flux [mJy]", if it does not say.')
    flux_column: str | None = text(default=None, doc="The heading of the fluxes, if the file has several.")

    @property
    def _columns(self) -> dict[str, Floats]:
        return self._catalogue.columns

    @cached_property
    def _catalogue(self) -> Catalogue:
        if self.file:
            return read_catalogue(self.file, columns=self.columns, fluxes=self._flux_keys())
        for name in ("columns", "flux_column"):
            if getattr(self, name) is not None:
                raise InputError("describes a file, and none is named. Remove it.", name)
        if self.offsets is None:
            return Catalogue({})
        return Catalogue(dict(zip(("east", "north"), self.offsets.to_value(u.rad).T, strict=True)))

    def _flux_keys(self) -> FluxKeys | None:
        """None for a list without the key fluxes: it needs places only, and a file's fluxes are left unread."""
        if not hasattr(self, "fluxes"):
            return None
        frequency = getattr(self, "frequency", None)
        return FluxKeys(
            column=self.flux_column,
            frequency=None if frequency is None else float(frequency.to_value(u.Hz)),
            has_spectral_index=bool(np.any(getattr(self, "spectral_index", 0))),
        )

    def _in_field(self, field: int, offsets_of: Callable[[Floats, Floats], Floats]) -> tuple[Indices, Floats]:
        """Which sources a field has, and their offsets."""
        columns = self._columns
        if "east" not in columns:
            return np.arange(len(columns["ra"])), offsets_of(columns["ra"], columns["dec"])
        chosen = np.flatnonzero(columns.get("field", np.full(len(columns["east"]), field)) == field)
        return chosen, np.column_stack([columns["east"], columns["north"]])[chosen]
