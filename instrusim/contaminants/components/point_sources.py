"""Point sources in the sky."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.base.types import Complexes
from instrusim.contaminants.catalogue import SourceList
from instrusim.contaminants.counts import Counts
from instrusim.declarations.config import table
from instrusim.declarations.keys import number, one_of_group, quantity
from instrusim.numerics.sphere import on_sphere, turn_polarization
from instrusim.observing.component import SkyComponent
from instrusim.observing.observation import Observation


@frozen(kw_only=True)
class PointSources(SourceList, SkyComponent):
    """Point sources from a list, a catalogue file or number counts.

    A file also has the column flux, and may have q, u, spectral_index and frequency, which overrule the keys.
    Polarization is about the celestial north at each source if that has an RA and a declination, and otherwise about
    the field's north.
    """

    example = {"offsets": [["5 arcmin", "0 arcmin"]], "fluxes": ["2 Jy"], "polarization": 0.1}

    counts: Counts | None = table(Counts, default=None, group="sources", doc="Random sources, new in each field.")
    fluxes: Quantity | None = quantity(
        u.Jy, minimum=0, shape=(None,), default=None, doc="Stokes I for each of offsets."
    )
    frequency: Quantity | None = quantity(
        u.Hz, positive=True, default=None, doc="The frequency at which the fluxes hold. Default: mid-band."
    )
    spectral_index: tuple[float, ...] = number(
        minimum=-10, maximum=10, shape=(None,), default=(0.0,), doc="Flux ∝ ν^this: one value, or one for each."
    )
    polarization: tuple[float, ...] = number(
        minimum=0, maximum=1, shape=(None,), default=(0.0,), doc="The polarized fraction: one value, or one for each."
    )
    polarization_angle: Quantity | None = quantity(
        u.rad, shape=(None,), default=None, doc="From north through east: one value, or one for each. Default: random."
    )

    def __attrs_post_init__(self) -> None:
        given = one_of_group(self, "sources")
        if (given == "offsets") != (self.fluxes is not None):
            raise InputError("and offsets go together. Give both, or neither.", "fluxes")
        if given == "file" and "flux" not in self._columns:
            raise InputError("has no column flux. Add one headed like `flux [mJy]`.", source=str(self.file))
        count = len(next(iter(self._columns.values()), [0]))
        for name in ("fluxes", "spectral_index", "polarization", "polarization_angle"):
            if (values := getattr(self, name)) is not None and len(values) not in (1, count):
                cure = f"Give one, or {count}." if count > 1 else "Give one."
                raise InputError(f"has {len(values)} values. {cure}", name)

    def visibilities(self, observation: Observation) -> Complexes:
        random, chosen = observation.random(), slice(None)
        if self.counts:
            offsets, flux = self.counts.draw(observation.bounds, random)
            if (latitude := observation.response.latitude) is not None:
                real = on_sphere(offsets, latitude)
                offsets, flux = offsets[real], flux[real]
            count = len(flux)
        else:
            chosen, offsets = self._in_field(observation.field, observation.offsets_of)  # type: ignore[assignment]
            flux = np.zeros(()) if self.fluxes is None else self.fluxes.to_value(u.Jy)
            count = len(next(iter(self._columns.values())))

        def each(name: str, otherwise: Any) -> Any:
            return np.broadcast_to(self._columns.get(name, otherwise), count)[chosen]

        angle = (
            random.uniform(0, np.pi, count)
            if self.polarization_angle is None
            else self.polarization_angle.to_value(u.rad)
        )
        flux = each("flux", flux)
        polarized = flux * each("", np.multiply(self.polarization, np.exp(2j * angle)))
        q, uu = (
            each(name, 0) if name in self._columns else part
            for name, part in (("q", polarized.real), ("u", polarized.imag))
        )
        if "ra" in self._columns and "east" not in self._columns:
            # A catalogue's angles are about each source's own north, which is not the field's.
            _, _, field_north = observation._frame.to_sky(offsets)
            q, uu = turn_polarization(q, uu, field_north)
        middle = observation.instrument.correlator.band.mean() if self.frequency is None else self.frequency
        reference, index = each("frequency", middle.to_value(u.Hz)), each("spectral_index", self.spectral_index)
        return observation.of_sources(
            offsets, np.column_stack([flux, q, uu]), lambda hertz: (hertz / reference) ** index
        )
