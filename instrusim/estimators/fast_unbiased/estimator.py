"""The fast unbiased estimator: the quadratic estimator with the data weighted by their noise alone.

For the whitened data d of each field and B_a = ∂S/∂p_a, the statistics are q_a = ½ Σ dᵀE_a d, summed over the fields,
with E_a = B_a or its diagonal (see `statistics`). Their mean is linear in the parameters p,

    ⟨q⟩ = M p + b,    M_ab = ½ Σ tr(E_a B_b),

where the bias b comes from the noise and from any power that is held fixed. So p = M⁻¹(q − b) is unbiased whatever
the true spectrum, with no iteration. Its covariance is M⁻¹ V M⁻ᵀ, where V_ab = ½ Σ tr(E_a C E_b C) is that of q. V is
found in closed form and from mock fields, both at a smooth spectrum that fits the estimates (see `errors`).
"""

import numpy as np
from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.reference_sky import Estimates, ReferenceCovariances, reference_covariances, reference_seeds
from instrusim.base.errors import InputError
from instrusim.base.types import Floats
from instrusim.covariance.choice import use_dense
from instrusim.declarations.keys import choice, flag, integer, number
from instrusim.estimators.estimator import Estimator
from instrusim.estimators.fast_unbiased.dense import DenseStatistics
from instrusim.estimators.fast_unbiased.errors import smooth_power, warn_if_mocks_disagree, with_intervals_from
from instrusim.estimators.fast_unbiased.matrix_free import MatrixFreeStatistics
from instrusim.estimators.fast_unbiased.statistics import Statistics
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.running.random_streams import derived_seed
from instrusim.sky.spectrum import attainable

# n mocks give errors to 1/√(2n): 2% where they are quoted, and 9% where they only check the closed form.
_DEFAULT_MOCKS = {"mocks": 1000, "closed-form": 64}
_MOST_MOCKS = 1_000_000
# A band with this many modes is known to a tenth of its noise, so a negative estimate hardly changes its error.
_MODES_WITHOUT_CLIPPING = 200


@frozen(kw_only=True)
class FastUnbiasedEstimator(Estimator):
    """Least squares on products of whitened visibilities. It inverts no covariance, and its errors are larger.

    The data are weighted by their noise alone, so its errors approach those of maximum likelihood where noise
    dominates. It is unbiased whatever the true spectrum, and does not iterate.
    """

    diagonal: bool = flag(default=False, doc="Use only each visibility's own T, Q and U products, in O(N).")
    errors: str = choice(
        "closed-form", "mocks", default="closed-form", doc="Which errors to quote. The others are in the diagnostics."
    )
    mocks: int | None = integer(
        minimum=0,
        default=None,
        doc="Mock fields drawn from a smooth spectrum fitted to the estimates. Default: 1000 if their errors are "
        "quoted, and 64 as a check otherwise.",
    )
    solver: str = choice("auto", "dense", "iterative", default="auto", doc="Exact traces, random ones, or by size.")
    precision: float = number(
        positive=True, default=0.005, doc="iterative: half the rms Monte Carlo error of the errors."
    )

    def __attrs_post_init__(self) -> None:
        if self.mocks is not None and self.mocks > _MOST_MOCKS:
            raise InputError(
                f"is {self.mocks:,}, and would take days. Use at most {_MOST_MOCKS:,}, which give errors to 0.1%.",
                "mocks",
            )
        if self.mocks is not None and self.mocks < 10 and (self.mocks or self.errors == "mocks"):
            raise InputError(
                f"is {self.mocks}, too few to give errors. Use 10 or more, or 0 with the closed form.", "mocks"
            )

    def check(self, analysis: Analysis) -> None:
        """Raise an InputError if the solver would not fit in memory.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        """
        self._statistics(analysis)

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        """Unbiased band powers, with their errors at a smooth spectrum that fits them.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        visibilities
            The data, in Jy, observed as those that `analysis` was made from.
        seed
            Keys the mock fields, and the random probes of the iterative solver.

        Returns
        -------
        The band powers D_ℓ in µK², (bands,), with their covariance in µK⁴, (bands, bands), and their windows.
        """
        data = analysis.data(visibilities)
        of_parts = [part.measure(own) for part, own in zip(self._statistics(analysis), data, strict=True)]
        return self._result(analysis, np.sum(of_parts, axis=0), seed)

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        """This estimator's errors and windows at the fiducial spectrum, with no data.

        Parameters
        ----------
        analysis
            The bands, the fiducial spectrum and the nuisances, on the response and the weights of the data.
        seed
            Keys the mock fields, and the random probes of the iterative solver.

        Returns
        -------
        Band powers whose `power` is None, with their covariance in µK⁴, (bands, bands), and their windows.
        """
        return self._result(analysis, None, seed)

    def _statistics(self, analysis: Analysis) -> list[Statistics]:
        def make() -> list[Statistics]:
            kind = DenseStatistics if use_dense(analysis.parts, analysis.model, self.solver) else MatrixFreeStatistics
            return [kind(part, analysis.model, self.diagonal, self.precision) for part in analysis.parts]

        return analysis.shared(("fast", self.diagonal, self.solver, self.precision), make)

    def _result(self, analysis: Analysis, measured: Floats | None, seed: int) -> BandPowers:
        """The band powers from the survey's statistics q, or with none their forecast."""
        model, reported = analysis.model, analysis.reported
        survey = _SurveyStatistics(analysis, self._statistics(analysis), seed)
        if measured is None:
            estimates, noise_bias, references = None, None, None
            smooth = model.fiducial
        else:
            estimates = survey.unmixing @ (measured - survey.bias)
            noise_bias = survey.unmixing @ survey.bias
            references = survey.references(Estimates(model, reported, estimates, noise_bias, survey.windows))
            smooth = smooth_power(analysis, estimates, survey.windows)
        clipped = attainable(smooth)

        covariances = {"closed-form": survey.closed_form_covariance(clipped)}
        mock_count = _DEFAULT_MOCKS[self.errors] if self.mocks is None else self.mocks
        if mock_count and (estimates is not None or self.errors == "mocks"):
            mocks = survey.mocks(clipped, mock_count)
            covariances["mocks"] = analysis.total([np.atleast_2d(np.cov(of_part.T)) for of_part in mocks])
            warn_if_mocks_disagree(analysis, covariances["closed-form"], covariances["mocks"], mocks)

        from_probes = survey.monte_carlo_covariance(references.power if references else model.fiducial)
        quoted = covariances[self.errors] + from_probes
        result = analysis.result(estimates, quoted, survey.sensitivity, noise_bias, references)
        # Clipping negative power makes errors too large on average, so the intervals use the power without it.
        is_clipped = estimates is not None and not np.array_equal(smooth, clipped)
        if survey.is_dense and is_clipped and result._distribution.modes.min() < _MODES_WITHOUT_CLIPPING:
            result = with_intervals_from(result, survey.closed_form_covariance(smooth)[:reported, :reported])
        return evolve(result, diagnostics=survey.diagnostics(covariances, from_probes))


class _SurveyStatistics:
    """The statistics of all parts together: the `sensitivity` and the `bias` b of q, and `unmixing`, which is M⁻¹."""

    def __init__(self, analysis: Analysis, statistics: list[Statistics], seed: int) -> None:
        self._analysis = analysis
        self._parts_and_seeds = [(part, derived_seed(seed, index, "probes")) for index, part in enumerate(statistics)]
        self.is_dense = isinstance(statistics[0], DenseStatistics)

        self._expectations = expectations = [part.expectation(own_seed) for part, own_seed in self._parts_and_seeds]
        self.sensitivity = analysis.total([each.sensitivity for each in expectations])
        self.bias = analysis.total([each.bias for each in expectations])
        self.unmixing = analysis.inverse(analysis.model.onto_parameters(self.sensitivity))
        self.windows = np.tensordot(self.unmixing, self.sensitivity, 1)

    def monte_carlo_covariance(self, power: Floats) -> Floats:
        """What the scatter of any probes adds to the covariance of the estimates, for a sky with this power."""
        analysis, model = self._analysis, self._analysis.model
        departure = np.tensordot(self.windows, power - model.fixed_power, 3) - model.start
        # All fields of a part share one estimate of the mean, so its variance counts by the square of their number.
        of_parts = [
            part.fields * each.monte_carlo_covariance(departure)
            for part, each in zip(analysis.parts, self._expectations, strict=True)
        ]
        return self.unmixing @ analysis.total(of_parts) @ self.unmixing.T

    def closed_form_covariance(self, power: Floats) -> Floats:
        """M⁻¹ V M⁻ᵀ at this power."""
        of_parts = [part.covariance(power, seed) for part, seed in self._parts_and_seeds]
        return self.unmixing @ self._analysis.total(of_parts) @ self.unmixing.T

    def references(self, estimates: Estimates) -> ReferenceCovariances:
        """The covariances for the PTE and for fits. They are always in closed form."""
        analysis, parts = self._analysis, [part for part, _ in self._parts_and_seeds]

        def covariance_of_statistics(power: Floats) -> Floats:
            seeds = reference_seeds(len(parts))
            return analysis.total([part.covariance(power, seed) for part, seed in zip(parts, seeds, strict=True)])

        def covariance_at(power: Floats, of_statistics: Floats | None = None) -> Floats:
            if of_statistics is None:
                of_statistics = covariance_of_statistics(power)
            return self.unmixing @ of_statistics @ self.unmixing.T + self.monte_carlo_covariance(power)

        fiducial = analysis.model.fiducial
        shared = analysis.shared((*parts, "fiducial"), lambda: covariance_of_statistics(fiducial))
        return reference_covariances(estimates, covariance_at(fiducial, shared), covariance_at)

    def mocks(self, power: Floats, count: int) -> list[Floats]:
        """M⁻¹q of single mock fields, (count, parameters) for each part."""
        return [part.mocks(power, seed, count) @ self.unmixing.T for part, seed in self._parts_and_seeds]

    def diagnostics(self, covariances: dict[str, Floats], from_probes: Floats) -> dict[str, str | list[float]]:
        """The solver, and the errors of each kind that was found."""

        def errors(covariance: Floats) -> list[float]:
            return np.sqrt(np.diag(covariance))[: self._analysis.reported].tolist()

        diagnostics: dict[str, str | list[float]] = {"solver": "dense" if self.is_dense else "iterative"}
        for kind, name in (("closed-form", "closed_form_error"), ("mocks", "mock_error")):
            if kind in covariances:
                diagnostics[name] = errors(covariances[kind] + from_probes)
        if from_probes.any():
            diagnostics["monte_carlo_error"] = errors(from_probes)
        return diagnostics
