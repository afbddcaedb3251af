"""All that an estimate needs apart from the data, worked out once, and the way from statistics to band powers.

Every estimator forms statistics q whose mean is linear in the power D: ⟨q⟩ = b + (∂⟨q⟩/∂D) · (D − D_fixed), where the
bias b comes from the noise and from the power that is not fitted. Summing that sensitivity over each parameter's
profile gives the mixing matrix M = ∂⟨q⟩/∂θ, which for optimal weights is the Fisher matrix. Then

    θ = M⁻¹ (q − b),        cov θ = M⁻¹ (cov q) M⁻ᵀ,        window functions = M⁻¹ ∂⟨q⟩/∂D.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from functools import cached_property, partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from attrs import evolve

from instrusim.analysis.bands import Bands
from instrusim.analysis.coverage import resolution, survey_noise_trace, uv_coverage
from instrusim.analysis.data_block import DataBlock
from instrusim.analysis.nuisance import Nuisance
from instrusim.analysis.parameters import Segments, build_model, fitted_names, list_bands
from instrusim.analysis.parts import PartOrigin, cut_into_parts, warn_of_lost_fields
from instrusim.analysis.reference_sky import Estimates, ReferenceCovariances, reference_covariances
from instrusim.analysis.reporting import to_band_powers
from instrusim.analysis.scopes import scopes_of
from instrusim.analysis.sphere_advice import advice_on_sphere
from instrusim.base.errors import InputError, located
from instrusim.base.physics import SPECTRA, spectra_axis
from instrusim.base.types import Complexes, Floats
from instrusim.covariance.dense.explicit import ExplicitStatistics
from instrusim.covariance.diagonal import with_cross_traces
from instrusim.covariance.model import IndependentPart
from instrusim.covariance.probed_statistics import ProbedStatistics
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.sky.spectrum import Spectrum

T = TypeVar("T")

# The least eigenvalue of a Fisher matrix with a unit diagonal that is more than rounding.
_SINGULAR = 1e-10
# In units of the noise. Beyond this, the noise is lost in rounding.
_LARGEST_DATUM = 1e15
# A Fisher matrix goes as the square of tr(N⁻¹ ∂S/∂D). Below this, its products leave the range of a float.
_LEAST_TRACE = 1e-100


class SingularBandsError(InputError):
    """The data cannot tell some of the parameters apart."""


class Analysis:
    """Bands, a fiducial spectrum and nuisances, on the response and the weights of `design`.

    It serves any visibilities that were observed in the same way, so realizations can share it. An estimator needs
    `blocks`, `band_powers` and `cached`.

    Parameters
    ----------
    design
        Visibilities, with or without data. Only their response and weights are used.
    bands
        The band powers to estimate.
    spectrum
        The fiducial spectrum. It sets the weights, and the power outside the bands.
    nuisances
        What to project out of the data, or add to their covariance.

    Attributes
    ----------
    bands : Bands
        As given, but with every spectrum named and every edge listed.
    spectrum : Spectrum
        The fiducial spectrum.
    """

    def __init__(
        self,
        design: Visibilities,
        bands: Bands,
        spectrum: Spectrum,
        nuisances: Sequence[Nuisance] = (),
        *,
        _nuisances_of_groups: Sequence[Sequence[Nuisance]] | None = None,
    ) -> None:
        self.spectrum = spectrum
        self._shapes = _shapes_of(design)
        self._groups = [(group.fields, group.response) for group in design.groups]
        self._cache: dict[Hashable, Any] = {}
        self._plugin_cache: dict[Hashable, Any] = {}
        self._plugin: object = None
        with located(table="bands"):
            # This refuses spectra that are not measured, before any work is done.
            self._axis = spectra_axis(bands.chosen(design.stokes))

        multipoles = Segments(design.reach[1])
        u = multipoles.middle
        trace, count = survey_noise_trace(design, multipoles)
        if not (np.isfinite(trace).all() and trace.max() > _LEAST_TRACE):
            raise InputError("the data have next to no weight. Check the time, the noise and their units.")
        coverage = uv_coverage(trace, u)
        trace = np.vstack([trace, with_cross_traces(trace, self._axis)[len(trace) :]])
        self.noise_windows = trace / np.maximum(count, 1)
        with located(table="bands"):
            self.bands = bands.resolved(design.stokes, u, coverage, resolution(design))
            self._bands = list_bands(self.bands, design.stokes, u, trace)

        self.segments = Segments(design.reach[1], [limit for band in self._bands for limit in (band.low, band.high)])
        scopes = scopes_of(_nuisances_of_groups or [nuisances] * len(design.groups))
        emissions = [emission for scope in scopes for emission in scope.emissions]
        self._emissions, self._fitted = emissions, fitted_names(emissions)
        shaped = bands.shape == "fiducial"
        self.model = build_model(self._bands, shaped, self.segments, spectrum, self.segments.spread(trace), emissions)

        for scope in scopes:
            scope.nuisance.check_design(evolve(design, groups=tuple(design.groups[each] for each in scope.groups)))
        without_data = evolve(design, groups=tuple(evolve(group, data=None) for group in design.groups))
        self._cut = partial(cut_into_parts, without_data, scopes)
        self.on_sphere = False
        self.sphere: Analysis | None = None
        if all(group.response.latitude is not None for group in design.groups):
            # Flat strips are then made only for an estimator that asks, since they warn of a field that is too wide.
            self.sphere = self._twin_on_sphere()
        warn_of_lost_fields(design, (self.sphere or self).sources)

    @cached_property
    def blocks(self) -> tuple[DataBlock, ...]:
        """The data and their covariance, in blocks that are independent of each other.

        Fields that were observed alike make one block. There are more where fields differ in their response, weights
        or templates, and where a wide field on the curved sky is cut into strips.
        """
        blocks = []
        for index, (part, origin) in enumerate(zip(self.parts, self.sources, strict=True)):
            numbers, response = self._groups[origin.group]
            fields = tuple(numbers[place] for place in origin.fields)
            # A strip's own pointings are sheared. These are the ones that were observed.
            pointings = response.pointings[response.pointing[origin.rows]]
            blocks.append(DataBlock(part, self.model, fields, origin.mixture, pointings, partial(self._data_of, index)))
        return tuple(blocks)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters θ of the covariance: the bands as they are reported, any guard bands, and fitted emissions."""
        return tuple(self.label(parameter) for parameter in range(len(self.model)))

    def band_powers(
        self,
        visibilities: Visibilities | None,
        statistics: Callable[[DataBlock], Iterable[Any]],
        *,
        seed: int = 0,
        draws: int = 64,
    ) -> BandPowers:
        """Unbiased band powers from any quadratic statistics q = Σ dᵀEd, summed over all the data vectors.

        The nuisance templates are projected out, the bias from noise and from fixed power is subtracted, and the
        mixing between the statistics is undone. Errors are those at the fiducial spectrum, or at a smooth correction
        of it if the estimates reject it.

        Parameters
        ----------
        visibilities
            The data, or None for a forecast.
        statistics
            Takes each of `blocks`, and returns an E, (N, N), for each of `parameter_names`. E acts on data in Jy, and
            needs no normalization. For numpy matrices all traces are exact, and only the symmetric part counts. For
            `LinearOperator`s or sparse matrices, which must be symmetric, traces come from random probes.
        seed
            Keys those probes.
        draws
            The probes for each data vector. They add up to 1/draws to the variance, and the errors include that.

        Returns
        -------
        The band powers, with their covariance and window functions.
        """
        if not isinstance(draws, Integral) or draws < 2:
            raise InputError(f"is {draws!r}. Use a whole number, 2 or more.", "draws")
        moments = [
            block._moments(list(statistics(block)), draws, seed, f"block {index}")
            for index, block in enumerate(self.blocks)
        ]
        return self._unbiased(visibilities, moments)

    def quadratic_estimate(
        self, visibilities: Visibilities | None, statistics: Callable[[Floats, Floats], Floats]
    ) -> BandPowers:
        """`band_powers` in short, for statistics that need only the covariance and its derivatives.

        Parameters
        ----------
        visibilities
            The data, or None for a forecast.
        statistics
            Takes the fiducial covariance of a field's N real numbers, (N, N), and its derivative by each parameter,
            (parameters, N, N). Returns a symmetric E for each parameter, (parameters, N, N), for the statistic dᵀEd.
            Here d is in units of its noise, and in no stated order.

        Returns
        -------
        Unbiased band powers, with errors as for `band_powers`.
        """
        moments = [ExplicitStatistics.from_function(part, self.model, statistics) for part in self.parts]
        return self._unbiased(visibilities, moments)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Keep work that does not depend on the data, for later realizations.

        Parameters
        ----------
        key
            Names the work. It must hold every setting that the work depends on. instrusim's own keys are separate, and
            so are those of the other estimators in a sweep.
        make
            Does the work. It is called only the first time that `key` is seen.

        Returns
        -------
        What `make` returned.
        """
        if key not in self._plugin_cache:
            self._plugin_cache[key] = make()
        return self._plugin_cache[key]

    # The rest serves the built-in estimators, which work on `parts`: the blocks, as complex visibilities.

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """The same as `cached`, for instrusim's own work, which all estimators share."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def hand_to(self, estimator: object) -> None:
        """Drop what another estimator has `cached`, since this one may use the same keys."""
        if estimator is not self._plugin:
            self._plugin_cache.clear()
        self._plugin = estimator

    @cached_property
    def parts(self) -> tuple[IndependentPart, ...]:
        """The independent parts of the data. They are flat unless this is the analysis `on_sphere`."""
        return tuple(part for part, _ in self._parts_and_origins)

    @cached_property
    def sources(self) -> tuple[PartOrigin, ...]:
        """Where the data of each part are."""
        return tuple(origin for _, origin in self._parts_and_origins)

    @cached_property
    def _parts_and_origins(self) -> list[tuple[IndependentPart, PartOrigin]]:
        return self._cut(flat=not self.on_sphere, advice=lambda: self._way_to_the_sphere)

    @cached_property
    def _way_to_the_sphere(self) -> str:
        """What to tell a user for whom flat strips are too coarse."""
        if (sphere := self.sphere) is None:
            return "The sphere cannot be used, because other fields are of a flat sky."
        return advice_on_sphere(sphere.parts, sphere.model, sphere.reported)

    def _with_amplitudes(self, amplitudes: Floats) -> "Analysis":
        """A copy in the same geometry, in which each fitted emission's power is multiplied by its amplitude."""
        fitted, model = slice(len(self._bands), None), self.model
        fiducial, profiles = model.fiducial.copy(), model.profiles.copy()
        fiducial[model.emission[fitted]] *= amplitudes[:, None, None]
        profiles[fitted] *= amplitudes[:, None, None]
        scaled = copy(self)
        scaled.model, scaled.sphere, scaled._cache = evolve(model, fiducial=fiducial, profiles=profiles), None, {}
        scaled._plugin_cache = {}
        vars(scaled).pop("blocks", None)
        return scaled

    def _twin_on_sphere(self) -> "Analysis":
        """The same bands and nuisances, on fields that are not cut into strips."""
        twin = copy(self)
        twin.on_sphere, twin._cache = True, {}
        twin._plugin_cache = {}
        return twin

    def data(self, visibilities: Visibilities) -> list[Complexes]:
        """The complex data of each block, (fields, rows, stokes) in Jy."""
        self._require_same_design(visibilities)
        return [self._checked_data(index, visibilities) for index in range(len(self.parts))]

    def total(self, per_field: Sequence[Floats]) -> Floats:
        """The sum over the survey of an array that is given for one field of each block."""
        return np.sum([part.fields * values for part, values in zip(self.parts, per_field, strict=True)], axis=0)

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
        if parameter >= len(self._bands):
            return self._fitted[parameter - len(self._bands)]
        band = self._bands[parameter]
        kind = " (a guard band)" if band.guard else ""
        return f"{SPECTRA[band.spectrum]} at ℓ = {2 * np.pi * band.low:.0f}–{2 * np.pi * band.high:.0f}{kind}"

    @property
    def reported(self) -> int:
        """How many of the parameters, the first ones, are the bands that were asked for."""
        return sum(not band.guard for band in self._bands)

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
        shown = slice(len(self._axis))  # the model may also hold TB and EB that were not asked for
        response_to_cmb = np.tensordot(self.inverse(mixing), sensitivity[:, 0, shown], 1)
        offsets = None
        if values is not None and bias is not None:
            # A band's own statistic, in units of its power, is the power, the noise and what it sees of other bands.
            offsets = mixing @ (values + bias) / np.diag(mixing) - values
        errors = np.sqrt(np.diag(covariance))
        amplitudes = {
            name: (1.0 if values is None else float(values[index]), float(errors[index]))
            for index, name in enumerate(self._fitted, len(self._bands))
        }
        return to_band_powers(
            self._bands,
            self.segments,
            self.model.fixed_power[0, shown],
            values,
            covariance,
            response_to_cmb,
            offsets,
            ell=self.segments.ell,
            fiducial=self.spectrum._on_axis(self.segments.ell, self._axis),
            noise_windows=self.noise_windows,
            amplitudes=amplitudes,
            **(references.of_bands(self.reported) if references else {}),
            **details,
        )

    def _unbiased(
        self, visibilities: Visibilities | None, moments: Sequence[ExplicitStatistics | ProbedStatistics]
    ) -> BandPowers:
        """The equations at the head of this module."""
        sensitivity = self.total([each.sensitivity for each in moments])
        bias = self.total([each.bias for each in moments])
        unmixing = self.inverse(self.model.onto_parameters(sensitivity))
        at_fiducial = unmixing @ self.total([each.covariance for each in moments]) @ unmixing.T
        if visibilities is None:
            return self.result(None, at_fiducial, sensitivity)
        measured = sum(each.measure(data) for each, data in zip(moments, self.data(visibilities), strict=True))
        values, noise_bias = unmixing @ (measured - bias), unmixing @ bias
        estimates = Estimates(self.model, self.reported, values, noise_bias, np.tensordot(unmixing, sensitivity, 1))

        def covariance_at(power: Floats) -> Floats:
            departure = estimates.response(power - self.model.fiducial)
            return unmixing @ self.total([each.covariance_at(power, departure) for each in moments]) @ unmixing.T

        references = reference_covariances(estimates, at_fiducial, covariance_at)
        if references.smooth is None:
            return self.result(values, references.fiducial, sensitivity, noise_bias)
        return self.result(values, references.smooth, sensitivity, noise_bias, references)

    def _data_of(self, index: int, visibilities: Visibilities) -> Complexes:
        self._require_same_design(visibilities)
        return self._checked_data(index, visibilities)

    def _require_same_design(self, visibilities: Visibilities) -> None:
        if _shapes_of(visibilities) != self._shapes:
            raise InputError("these visibilities were not observed as the analysis expects. Make one from them.")

    def _checked_data(self, index: int, visibilities: Visibilities) -> Complexes:
        data = self.sources[index].data(visibilities)
        largest = (np.abs(data) * np.sqrt(self.parts[index].weight)).max()
        if largest > _LARGEST_DATUM:
            raise InputError(
                f"the visibilities reach {largest:.2g} times their noise, too far apart to compute with. "
                "Check the units of the sky, the sources and the noise."
            )
        return data


def _shapes_of(visibilities: Visibilities) -> list[tuple[int, ...]]:
    return [(len(group.fields), *group.weight.shape) for group in visibilities.groups]
