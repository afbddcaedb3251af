"""What a campaign observes."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from attrs import frozen

from instrusim.base.errors import InputError, located, warn
from instrusim.declarations.config import build, table, tables
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choice, column_names, key, one_of_group, to_path
from instrusim.observing.component import SkyComponent
from instrusim.readers.maps.files import image_centre
from instrusim.readers.maps.keys import SkyMap, to_sky_map
from instrusim.readers.spectra.files import read_spectrum
from instrusim.readers.spectra.scales import quantity_key, unit_key
from instrusim.running.progress import inform
from instrusim.sky.bundled import BUNDLED, bundled_spectrum
from instrusim.sky.cosmology import Cosmology
from instrusim.sky.spectrum import Spectrum


def _spectrum_source(value: Any) -> str | Path | Spectrum:
    if isinstance(value, Spectrum | Mapping):
        return build(Spectrum, value)
    if isinstance(value, str) and value in BUNDLED:
        return str(value)
    try:
        return to_path(Path(value) if isinstance(value, PathLike) else value)
    except InputError as error:
        error.problem += f" The bundled spectra are {' and '.join(BUNDLED)}."
        raise


@frozen(kw_only=True)
class Sky(HasKeys):
    """A Gaussian CMB or a map, and other components. The spectrum is also the fiducial one of the analysis."""

    spectrum: str | Path | Spectrum | None = key(
        _spectrum_source,
        "a bundled name, a path or a table",
        default=None,
        group="power",
        doc="lcdm-2002 (the default), planck-2018, a file, or a table of lists ell, TT, EE, BB, TE, TB and EB "
        "(D_ℓ in µK²).",
    )
    cosmology: Cosmology | None = table(
        Cosmology, default=None, group="power", doc="Parameters from which CAMB computes the spectrum."
    )
    columns: tuple[str, ...] | None = column_names(doc="The file's columns, if it does not name them.")
    unit: str | None = key(
        lambda value: unit_key(str(value)),
        '"uK2", "mK2", "K2" or "dimensionless"',
        default=None,
        doc="The file's unit, if it does not say.",
    )
    quantity: str | None = key(
        lambda value: quantity_key(str(value)),
        '"D_ell" or "C_ell"',
        default=None,
        doc="What the file holds, if it does not say.",
    )
    map: SkyMap | None = key(
        to_sky_map,
        "a path or a table",
        default=None,
        doc="A HEALPix map, a_ℓm or a flat FITS image, observed in place of a Gaussian sky.",
    )
    geometry: str | None = choice(
        "flat",
        "curved",
        default=None,
        doc="Whether the sky is a flat patch or a sphere. Default: curved for a HEALPix map or a_ℓm, and otherwise "
        "flat.",
    )
    components: tuple[SkyComponent, ...] = tables(SkyComponent, doc="Sources and foregrounds.")

    def __attrs_post_init__(self) -> None:
        given = one_of_group(self, "power", required=False)
        if given is None:
            object.__setattr__(self, "spectrum", BUNDLED[0])
        for name in ("columns", "unit", "quantity"):
            if getattr(self, name) is not None and not isinstance(self.spectrum, Path):
                raise InputError("describes a spectrum file, and none is named. Remove it.", name)
        with located(table=given or ""):
            self.power  # noqa: B018 (a bad file is refused at once)
        if self.map and self.geometry and (self.geometry == "curved") != self.is_curved:
            raise InputError(f'is "{self.geometry}", and the map is not. Remove the key.', "geometry")

    @cached_property
    def image_centre(self) -> tuple[float, float] | None:
        """RA and declination of the middle of the map, if that is a flat image."""
        return image_centre(self.map) if self.map else None

    @property
    def is_curved(self) -> bool:
        """Whether the sky is simulated on the sphere, and not on a flat patch."""
        return self.image_centre is None if self.map else self.geometry == "curved"

    @cached_property
    def power(self) -> Spectrum:
        """The Spectrum itself (D_ℓ in µK²), however it was given."""
        if self.cosmology:
            return self.cosmology.spectrum()
        if isinstance(self.spectrum, Path):
            spectrum, reading = read_spectrum(
                self.spectrum, columns=self.columns, unit=self.unit, quantity=self.quantity
            )
            inform(reading)
            return spectrum
        return self.spectrum if isinstance(self.spectrum, Spectrum) else bundled_spectrum(str(self.spectrum))


def check_reach(spectrum: Spectrum, wavelengths: float) -> None:
    ell_reach = 2 * np.pi * wavelengths
    if spectrum.ell[-1] < ell_reach:
        warn(
            f"The spectrum ends at ℓ = {spectrum.ell[-1]:.0f}, but the instrument reaches ℓ = {ell_reach:.0f}. "
            "The sky is taken to have no power in between."
        )
