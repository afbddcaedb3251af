"""The parameters of an analysis, and the way from their estimates to band powers. Neither depends on the geometry."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.bands import Bands
from instrusim.analysis.coverage import resolution, survey_noise_trace, uv_coverage
from instrusim.analysis.nuisance import Emission
from instrusim.analysis.parameters import Band, Segments, build_model, fitted_names, list_bands
from instrusim.analysis.reference_sky import ReferenceCovariances
from instrusim.analysis.reporting import to_band_powers
from instrusim.base.errors import InputError, located
from instrusim.base.physics import SPECTRA, spectra_axis
from instrusim.base.types import Floats
from instrusim.covariance.diagonal import with_cross_traces
from instrusim.covariance.model import PowerModel
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.sky.spectrum import Spectrum

# The least eigenvalue of a Fisher matrix with a unit diagonal that is more than rounding.
_SINGULAR = 1e-10
# A Fisher matrix goes as the square of tr(N⁻¹ ∂S/∂D). Below this, its products leave the range of a float.
_LEAST_TRACE = 1e-100


class SingularBandsError(InputError):
    """The data cannot tell some of the parameters apart."""


@frozen(kw_only=True, eq=False)
class BandModel:
    """The parameters are the `listed` bands, of which the guard bands come last, and then the fitted emissions.

    Attributes
    ----------
    bands
        The user's table, with every spectrum named and every edge listed.
    spectrum
        The fiducial spectrum.
    axis
        The spectra along which results give their windows.
    noise_windows
        The mean signal-to-noise of a datum for unit power, (spectra, multipoles).
    model
        The power of the CMB and the `emissions` on the `segments`, as a function of the parameters.
    """

    bands: Bands
    listed: Sequence[Band]
    spectrum: Spectrum
    axis: tuple[str, ...]
    noise_windows: Floats
    segments: Segments
    emissions: Sequence[Emission]
    model: PowerModel

    @classmethod
    def of(cls, design: Visibilities, bands: Bands, spectrum: Spectrum, emissions: Sequence[Emission]) -> Self:
        """For the response and the weights of `design`."""
        with located(table="bands"):
            # This refuses spectra that are not measured, before any work is done.
            axis = spectra_axis(bands.chosen(design.stokes))

        multipoles = Segments(design.reach[1])
        trace, count = survey_noise_trace(design, multipoles)
        if not (np.isfinite(trace).all() and trace.max() > _LEAST_TRACE):
            raise InputError("the data have next to no weight. Check the time, the noise and their units.")
        coverage = uv_coverage(trace, multipoles.middle)
        trace = np.vstack([trace, with_cross_traces(trace, axis)[len(trace) :]])
        with located(table="bands"):
            resolved = bands.resolved(design.stokes, multipoles.middle, coverage, resolution(design))
            listed = list_bands(resolved, design.stokes, multipoles.middle, trace)

        segments = Segments(design.reach[1], [limit for band in listed for limit in (band.low, band.high)])
        shaped = bands.shape == "fiducial"
        return cls(
            bands=resolved,
            listed=listed,
            spectrum=spectrum,
            axis=axis,
            noise_windows=trace / np.maximum(count, 1),
            segments=segments,
            emissions=emissions,
            model=build_model(listed, shaped, segments, spectrum, segments.spread(trace), emissions),
        )

    @property
    def reported(self) -> int:
        """How many of the parameters, the first ones, are the bands that were asked for."""
        return sum(not band.guard for band in self.listed)

    @property
    def fitted(self) -> list[str]:
        """The names of the fitted emissions."""
        return fitted_names(self.emissions)

    def with_amplitudes(self, amplitudes: Floats) -> Self:
        """A copy in which each fitted emission's power is multiplied by its amplitude."""
        fitted = slice(len(self.listed), None)
        fiducial = self.model.fiducial.copy()
        fiducial[self.model.emission[fitted]] *= amplitudes[:, None, None]
        profiles = self.model.profiles.copy()
        profiles[fitted] *= amplitudes[:, None, None]
        return evolve(self, model=evolve(self.model, fiducial=fiducial, profiles=profiles))

    def inverse(self, matrix: Floats) -> Floats:
        """The inverse of a Fisher or mixing matrix, (parameters, parameters). An error names any band at fault."""
        # Bands differ by many orders of magnitude, so the matrix is first scaled to a unit diagonal.
        scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
        scaled = matrix / scale / scale[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh((scaled + scaled.T) / 2)
        if not eigenvalues[0] > _SINGULAR:
            worst = np.abs(eigenvectors[:, 0]).argmax()
            raise SingularBandsError(
                f"cannot all be measured: the data do not tell {self.label(worst)} apart from the rest. "
                "Use wider bands or fewer spectra, or remove less of the data.",
                "bands",
            )
        return np.linalg.inv(scaled) / scale / scale[:, None]

    def label(self, parameter: Any) -> str:
        """The name of the parameter with this index, such as "TT at ℓ = 63–1257"."""
        if parameter >= len(self.listed):
            return self.fitted[parameter - len(self.listed)]
        band = self.listed[parameter]
        kind = " (a guard band)" if band.guard else ""
        return f"{SPECTRA[band.spectrum]} at ℓ = {2 * np.pi * band.low:.0f}–{2 * np.pi * band.high:.0f}{kind}"

    def result(
        self,
        values: Floats | None,
        covariance: Floats,
        sensitivity: Floats,
        bias: Floats | None = None,
        references: ReferenceCovariances | None = None,
        **details: Any,
    ) -> BandPowers:
        """Band powers from estimates of all the parameters.

        Parameters
        ----------
        values
            The estimates, (parameters,), or None in a forecast. Bands are in µK².
        covariance
            Their covariance, (parameters, parameters).
        sensitivity
            How the statistics that gave them respond to the power, in any normalization: (parameters, emissions,
            spectra, segments).
        bias
            What was taken off the values for noise and fixed power, (parameters,).
        references
            The covariances for the PTE and for fits, where `covariance` does not serve for both.
        details
            Further fields of the result.
        """
        mixing = self.model.onto_parameters(sensitivity)
        shown = slice(len(self.axis))  # the model may also hold TB and EB that were not asked for
        response_to_cmb = np.tensordot(self.inverse(mixing), sensitivity[:, 0, shown], 1)
        offsets = None
        if values is not None and bias is not None:
            # A band's own statistic, in units of its power, is the power, the noise and what it sees of other bands.
            offsets = mixing @ (values + bias) / np.diag(mixing) - values
        errors = np.sqrt(np.diag(covariance))
        amplitudes = {
            name: (1.0 if values is None else float(values[index]), float(errors[index]))
            for index, name in enumerate(self.fitted, len(self.listed))
        }
        return to_band_powers(
            self.listed,
            self.segments,
            self.model.fixed_power[0, shown],
            values,
            covariance,
            response_to_cmb,
            offsets,
            ell=self.segments.ell,
            fiducial=self.spectrum._on_axis(self.segments.ell, self.axis),
            noise_windows=self.noise_windows,
            amplitudes=amplitudes,
            **(references.of_bands(self.reported) if references else {}),
            **details,
        )
