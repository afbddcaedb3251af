"""Point sources in the sky."""

from collections.abc import Callable
from functools import cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Complexes, Floats
from instrusim.contaminants.catalogue import SourceList
from instrusim.contaminants.counts import Counts
from instrusim.declarations.config import table
from instrusim.declarations.keys import number, one_of_group, quantity
from instrusim.declarations.plugins import name_of
from instrusim.declarations.ranges import FLUXES, FREQUENCIES
from instrusim.numerics.sphere import on_sphere, turn_polarization
from instrusim.observing.component import SkyComponent
from instrusim.observing.observation import Observation
from instrusim.readers.catalogues.curves import Curves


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
        u.Jy, minimum=0, within=FLUXES, shape=(None,), default=None, doc="Stokes I for each of offsets."
    )
    frequency: Quantity | None = quantity(
        u.Hz,
        positive=True,
        within=FREQUENCIES,
        default=None,
        doc="The frequency at which the fluxes hold. Default: mid-band.",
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
            raise InputError(
                "has no column flux. Add one headed like `flux [mJy]`, or name one with the key flux_column.",
                source=str(self.file),
            )
        count = len(next(iter(self._columns.values()), [0]))
        for name in ("fluxes", "spectral_index", "polarization", "polarization_angle"):
            if (values := getattr(self, name)) is not None and len(values) not in (1, count):
                cure = f"Give one, or {count}." if count > 1 else "Give one."
                raise InputError(f"has {len(values)} values. {cure}", name)
        if self.file and "q" in self._columns and any(self.polarization):
            warn(f"{self.file.name} gives each source's polarization, so the key polarization is not used.")

    @property
    def _emission_name(self) -> str:
        return "unresolved-sources" if self.counts else name_of(self)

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
        field_north: Floats | float = 0.0
        if "ra" in self._columns and "east" not in self._columns:
            # A catalogue's angles are about each source's own north, which is not the field's.
            _, _, field_north = observation._frame.to_sky(offsets)

        def observed(i: Floats, q: Floats, uu: Floats, law: Callable[[float], Floats]) -> Complexes:
            return observation.of_sources(offsets, np.column_stack([i, *turn_polarization(q, uu, field_north)]), law)

        middle = observation.instrument.correlator.band.mean() if self.frequency is None else self.frequency
        references = np.broadcast_to(self._columns.get("frequency", middle.to_value(u.Hz)), count)
        indices = np.broadcast_to(self._columns.get("spectral_index", self.spectral_index), count)
        indices = np.where(np.isnan(indices), self.spectral_index, indices)
        if (curves := self._catalogue.curves) is None:
            reference, index = references[chosen], indices[chosen]
            return observed(flux, q, uu, lambda hertz: (hertz / reference) ** index)

        # A curve may pass through zero at the reference frequency, so its law is relative to its typical size.
        size = np.where(curves.size > 0, curves.size, 1)[chosen]
        fluxes = self._fluxes_along(curves, references, indices, observation.response.frequency)
        zero = np.zeros(len(size))

        def law(hertz: float) -> Floats:
            return fluxes(hertz)[chosen] / size

        if not curves.has_polarization:
            scale = np.divide(size, flux, out=zero.copy(), where=flux != 0)
            return observed(size, q * scale, uu * scale, law)
        total = observed(size, zero, zero, law)
        total += observed(zero, size, zero, lambda hertz: law(hertz) * curves.polarization(hertz)[chosen].real)
        return total + observed(zero, zero, size, lambda hertz: law(hertz) * curves.polarization(hertz)[chosen].imag)

    def _fluxes_along(
        self, curves: Curves, references: Floats, indices: Floats, observed: Floats
    ) -> Callable[[float], Floats]:
        """Every source's flux in Jy against Hz. The user is warned if the `observed` frequencies are out of reach."""
        if any(self.spectral_index):
            indices = np.broadcast_to(self.spectral_index, len(indices))

        @cache
        def fluxes(hertz: float) -> Floats:
            return curves.flux(hertz, references, indices)

        for hertz in (observed.max(), observed.min()):
            if (beyond := curves.extrapolated(hertz, references)).any():
                warn(
                    f"The spectra of {beyond.sum():,} sources in {self.file} do not reach "
                    f"{hertz / 1e9:.4g} GHz. They go on as power laws, and the brightest has "
                    f"{np.abs(fluxes(hertz)[beyond]).max():.3g} Jy there. The key spectral_index sets their slope."
                )
                break
        return fluxes
