"""From visibilities to band powers: the analysis, and the three jobs that use it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.bands import Bands
from instrusim.analysis.nuisance import Nuisance
from instrusim.base.errors import InputError, noting_warnings
from instrusim.campaign.stages import cautions
from instrusim.campaign.stages.cache import Cache
from instrusim.campaign.stages.survey import SurveyStages
from instrusim.estimators.estimator import Estimator
from instrusim.observing.engine import Engine
from instrusim.observing.sky import check_reach
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers


class Pipeline:
    """A survey and its analysis. `warnings` holds those of all the cached stages that have been asked for."""

    def __init__(self, survey: SurveyStages, bands: Bands, nuisances: tuple[Nuisance, ...], cache: Cache) -> None:
        self.survey, self._bands, self._nuisances, self._cache = survey, bands, nuisances, cache
        self._analysis_warnings: list[str] = []

    @property
    def engine(self) -> Engine:
        return self.survey.engine

    @property
    def design(self) -> Visibilities:
        """The pixelized response and weights, with no data."""
        return self.survey.design.visibilities

    @cached_property
    def analysis(self) -> Analysis:
        """That of the design, which all realizations share."""
        design = self.design

        def make() -> Analysis:
            cautions.check_channels(self.survey.keys.instrument.correlator)
            return self.new_analysis(design)

        inputs = (*self.survey.design_inputs, self.survey.spectrum_inputs, self._bands, self._nuisances)
        return self._cache.get("analysis", inputs, make, self._analysis_warnings)

    @property
    def warnings(self) -> list[str]:
        return [*self.survey.warnings, *self._analysis_warnings]

    def analysis_for(self, observed: Visibilities) -> Analysis:
        """The shared analysis, unless this realization was binned or weighted differently from the design."""
        return self.analysis if observed.is_like(self.design) else self.new_analysis(observed)

    def new_analysis(self, visibilities: Visibilities) -> Analysis:
        return Analysis(visibilities, self._bands, self.survey.sky.power, self._nuisances)


@frozen(eq=False)
class Fit:
    """Band powers, with what they were found from. A forecast's `visibilities` have no data."""

    result: BandPowers
    analysis: Analysis
    visibilities: Visibilities
    warnings: list[str]


def forecast(pipeline: Pipeline, estimator: Estimator, seed: int) -> Fit:
    """The errors that the design would give."""
    heard: list[str] = []
    with noting_warnings(heard):
        result = _checked(estimator.forecast(pipeline.analysis, seed))
        left_out = cautions.left_out_of_forecast(pipeline.survey.sky, pipeline.survey.keys.effects)
    if left_out:
        result = evolve(result, provenance={**result.provenance, "not_in_forecast": left_out})
    return Fit(result, pipeline.analysis, pipeline.design, [*pipeline.warnings, *heard])


def run(pipeline: Pipeline, estimator: Estimator, observe: Callable[[], Visibilities], seed: int) -> Fit:
    """Simulate and fit. An estimator that cannot do the job says so before anything is observed."""
    heard: list[str] = []
    with noting_warnings(heard):
        estimator.check(pipeline.analysis)
        observed = observe()
        analysis = pipeline.analysis_for(observed)
        result = _fitted(estimator, analysis, observed, seed, noiseless=pipeline.survey.simulation.noise == "none")
    return Fit(result, analysis, observed, [*pipeline.warnings, *heard])


def estimate(pipeline: Pipeline, estimator: Estimator, gather: Callable[[], Visibilities], seed: int) -> Fit:
    """Read and fit. Stored data bring their own response, so none of the survey's stages is used."""
    heard: list[str] = []
    with noting_warnings(heard):
        stored = gather()
        check_reach(pipeline.survey.sky.power, stored.reach[1])
        analysis = pipeline.new_analysis(stored)
        result = _fitted(estimator, analysis, stored, seed, noiseless=stored.provenance["noiseless"])
        cautions.check_chi_squared(result)
    diagnostics = dict(result.diagnostics)
    if left_out := stored.provenance["left_out"]:
        diagnostics["left_out"] = left_out
    result = evolve(result, provenance={"files": stored.provenance["files"]}, diagnostics=diagnostics)
    return Fit(result, analysis, stored, heard)


def _fitted(estimator: Estimator, analysis: Analysis, data: Visibilities, seed: int, *, noiseless: bool) -> BandPowers:
    if noiseless:
        cautions.warn_of_no_noise()
    return _checked(estimator.fit(analysis, data, seed))


def _checked(result: Any) -> BandPowers:
    if not isinstance(result, BandPowers):
        raise InputError(f"returned a {type(result).__name__}. It must return BandPowers.", "estimator")
    return result
