"""All that an estimate needs apart from the data, worked out once."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from instrusim.analysis.bands import Bands, well_covered
from instrusim.analysis.nuisance import Nuisance
from instrusim.analysis.parameters import Segments, build_model, list_bands
from instrusim.analysis.parts import cut_into_parts
from instrusim.base.errors import InputError, located
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.explicit import ExplicitStatistics
from instrusim.covariance.diagonal import noise_trace
from instrusim.covariance.model import IndependentPart
from instrusim.numerics.geometry import length
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.sky.spectrum import Spectrum

T = TypeVar("T")

# The least eigenvalue of a Fisher matrix with a unit diagonal that is more than rounding.
_SINGULAR = 1e-10
# In units of the noise. Beyond this, the noise is lost in rounding.
_LARGEST_DATUM = 1e15


class Analysis:
    """Bands, a fiducial spectrum and nuisances, on the response and the weights of `design`.

    It serves any visibilities that were observed in the same way, so realizations can share it.
    """

    def __init__(
        self, design: Visibilities, bands: Bands, spectrum: Spectrum, nuisances: Sequence[Nuisance] = ()
    ) -> None:
        self.spectrum = spectrum
        self._shapes = [(len(group.fields), *group.weight.shape) for group in design.groups]
        self._kept: dict[Hashable, Any] = {}
        with located(table="bands"):
            bands.chosen(design.stokes)
        multipoles = Segments(design.reach[1])
        (trace, count), u = _noise_trace(design, multipoles), multipoles.middle
        if not (np.isfinite(trace).all() and trace.max() > 1e-100):
            raise InputError("the data have next to no weight. Check the time, the noise and their units.")
        self.noise_windows = trace / np.maximum(count, 1)
        with located(table="bands"):
            self.bands = bands.resolved(design.stokes, u, trace.sum(axis=0) * u**2, resolution(design))
            self._bands = list_bands(self.bands, design.stokes, u, trace)

        self.segments = Segments(design.reach[1], [limit for band in self._bands for limit in (band.low, band.high)])
        emissions = [emission for nuisance in nuisances for emission in nuisance.emissions()]
        names = [emission.name for emission in emissions if emission.fitted]
        self._fitted = [
            f"{name} {names[:index].count(name) + 1}" if names.count(name) > 1 else name
            for index, name in enumerate(names)
        ]
        shaped = bands.shape == "fiducial"
        self.model = build_model(self._bands, shaped, self.segments, spectrum, self.segments.spread(trace), emissions)
        for nuisance in nuisances:
            nuisance._check(design)
        parts, self.sources = zip(*cut_into_parts(design, nuisances), strict=True)
        self.parts: tuple[IndependentPart, ...] = parts

    def data(self, visibilities: Visibilities) -> list[Complexes]:
        """The data of each of `parts`, (fields, rows, stokes) in Jy."""
        if [(len(group.fields), *group.weight.shape) for group in visibilities.groups] != self._shapes:
            raise InputError("these visibilities were not observed as the analysis expects. Make one from them.")
        found = [source.data(visibilities) for source in self.sources]
        largest = max((np.abs(data) * np.sqrt(part.weight)).max() for part, data in zip(self.parts, found, strict=True))
        if largest > _LARGEST_DATUM:
            raise InputError(
                f"the visibilities reach {largest:.2g} times their noise, too far apart to compute with. "
                "Check the units of the sky, the sources and the noise."
            )
        return found

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Keep work that does not depend on the data."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def quadratic_estimate(
        self, visibilities: Visibilities | None, statistics: Callable[[Floats, Floats], Floats]
    ) -> BandPowers:
        """Unbiased band powers from the statistics dᵀEd of each field, or with no visibilities their forecast.

        d is a field's N real numbers in units of their noise. `statistics` takes their fiducial covariance, (N, N), and
        its derivative by each parameter, (parameters, N, N), and returns a symmetric E for each. Errors are those at
        the fiducial spectrum.
        """
        made = [ExplicitStatistics(part, self.model, statistics) for part in self.parts]
        sensitivity, bias, covariance = (
            self.total([getattr(each, name) for each in made]) for name in ("sensitivity", "bias", "covariance")
        )
        inverse = self.inverse(self.model.onto_parameters(sensitivity))
        covariance = inverse @ covariance @ inverse.T
        if visibilities is None:
            return self.result(None, covariance, sensitivity)
        measured = sum(each.measure(data) for each, data in zip(made, self.data(visibilities), strict=True))
        return self.result(inverse @ (measured - bias), covariance, sensitivity, inverse @ bias)

    def total(self, per_field: Sequence[Floats]) -> Floats:
        """The sum over the survey of something given for one field of each part."""
        return np.sum([part.fields * values for part, values in zip(self.parts, per_field, strict=True)], axis=0)

    def inverse(self, matrix: Floats) -> Floats:
        """The inverse of a Fisher matrix or its like. If there is none, the error names the band at fault."""
        size = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
        scaled = matrix / size / size[:, None]
        strength, mixture = np.linalg.eigh((scaled + scaled.T) / 2)
        if not strength[0] > _SINGULAR:
            raise InputError(
                f"cannot all be measured: the data do not tell {self.label(np.abs(mixture[:, 0]).argmax())} apart from "
                "the rest. Use wider bands or fewer spectra, or remove less of the data.",
                "bands",
            )
        return np.linalg.inv(scaled) / size / size[:, None]

    def label(self, parameter: Any) -> str:
        if parameter >= len(self._bands):
            return self._fitted[parameter - len(self._bands)]
        band = self._bands[parameter]
        kind = " (a guard band)" if band.guard else ""
        return f"{SPECTRA[band.spectrum]} at ℓ = {2 * np.pi * band.low:.0f}–{2 * np.pi * band.high:.0f}{kind}"

    @property
    def reported(self) -> int:
        """How many of the model's parameters, the first ones, are the bands that were asked for."""
        return sum(not band.guard for band in self._bands)

    def result(
        self, values: Floats | None, covariance: Floats, sensitivity: Floats, bias: Floats | None = None, **details: Any
    ) -> BandPowers:
        """Band powers from the model's parameters; `values` is None in a forecast.

        `sensitivity`, (parameters, emissions, spectra, segments), is how the statistics that gave them respond to the
        power, in any normalization. `bias` is what was taken off the values for noise and held power. `details` are
        further fields of the result.
        """
        model, count = self.model, self.reported
        mixing = model.onto_parameters(sensitivity)
        response = np.tensordot(self.inverse(mixing), sensitivity[:, 0], 1)[:count]
        free = np.zeros(model.fixed_power.shape[1:], bool)
        for band in self._bands:
            free[band.spectrum] |= self.segments.within(band)
        # A band that follows TE's shape is an offset from it. Adding that shape back keeps ⟨power⟩ = windows · D.
        shift = np.tensordot(response, model.fixed_power[0] * free, 2)
        errors = np.sqrt(np.diag(covariance))
        amplitudes = {
            name: (1.0 if values is None else float(values[index]), float(errors[index]))
            for index, name in enumerate(self._fitted, len(self._bands))
        }
        offset = None
        if values is not None and bias is not None:
            # A band's own statistic, in units of its power: the power, the noise and what it sees of the other bands.
            offset = (mixing @ (values + bias) / np.diag(mixing) - values)[:count] - shift
        bands = self._bands[:count]
        return BandPowers(
            spectrum=tuple(SPECTRA[band.spectrum] for band in bands),
            ell_min=np.array([2 * np.pi * band.low for band in bands]),
            ell_max=np.array([2 * np.pi * band.high for band in bands]),
            power=None if values is None else values[:count] + shift,
            covariance=(covariance + covariance.T)[:count, :count] / 2,
            offset=offset,
            ell=self.segments.ell,
            fiducial=self.spectrum(self.segments.ell),
            windows=self.segments.summed(response * free),
            leakage=self.segments.summed(response * ~free),
            noise_windows=self.noise_windows,
            amplitudes=amplitudes,
            **details,
        )


def _noise_trace(design: Visibilities, multipoles: Segments) -> tuple[Floats, Floats]:
    plain = [IndependentPart(group.response, group.stokes, group.weight, len(group.fields)) for group in design.groups]
    traces, counts = zip(*(noise_trace(part, multipoles.edges) for part in plain), strict=True)
    return np.sum(traces, axis=0), np.sum(counts, axis=0)


def covered_range(design: Visibilities) -> tuple[float, float]:
    """The range of |u| that default bands span."""
    multipoles = Segments(design.reach[1])
    covered = well_covered(multipoles.middle, _noise_trace(design, multipoles)[0].sum(axis=0) * multipoles.middle**2)
    return float(covered[0]), float(covered[-1])


def resolution(design: Visibilities) -> float:
    """The sampling theorem's narrowest band in wavelengths: eq. 28 for one pointing, and less for a wider field."""
    widths = []
    for group in design.groups:
        kernels = group.response.kernels
        beam = 1 / kernels.dish.uv_fwhm(float(kernels.terms.frequency.mean()))
        widths.append(0.5 / (beam + float(length(np.ptp(group.response.pointings, axis=0))) / np.sqrt(2)))
    return min(widths)
