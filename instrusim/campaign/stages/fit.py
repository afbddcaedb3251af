"""From visibilities to band powers: the analysis, and the three jobs that use it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeVar

from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.bands import Bands
from instrusim.analysis.coverage import covered_range
from instrusim.analysis.options import AnalysisOptions
from instrusim.base.errors import InputError, located, noting_warnings, warn
from instrusim.campaign.stages import cautions
from instrusim.campaign.stages.cache import Cache
from instrusim.campaign.stages.joint import apart, joined, survey_seed
from instrusim.campaign.stages.survey import SurveyStages
from instrusim.estimators.estimator import Estimator, own_analysis
from instrusim.observing.engine import Engine
from instrusim.observing.sky import Sky, check_reach
from instrusim.parameters.fisher import fit_parameters
from instrusim.parameters.table import Parameters
from instrusim.readers.maps.healpix import SphericalMap
from instrusim.response.visibilities import Chunk, Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.sky.modes import SkyModes
from instrusim.survey.overlap import warn_of_overlap

T = TypeVar("T")


class Pipeline:
    """One or more surveys and their analysis. `warnings` holds those of all the cached stages that have been asked for.

    `listed` says whether the surveys come from [[surveys]], in which case errors name theirs.
    """

    def __init__(
        self,
        surveys: Sequence[SurveyStages],
        bands: Bands,
        options: AnalysisOptions,
        estimator: Estimator,
        cache: Cache,
        *,
        listed: bool = False,
    ) -> None:
        self.surveys = surveys
        self._bands = bands
        self._options = options
        self._estimator = estimator
        self._cache = cache
        self._listed = listed
        self._analysis_warnings: list[str] = []

    @property
    def survey(self) -> SurveyStages:
        """The first, or the only one. All have the same sky and simulation."""
        return self.surveys[0]

    @property
    def engine(self) -> Engine:
        return self.survey.engine

    @cached_property
    def design(self) -> Visibilities:
        """The pixelized response and weights of all the surveys, with no data."""
        return joined(self.each(lambda survey, _: survey.design.visibilities))

    @cached_property
    def covered_range(self) -> tuple[float, float]:
        """The range of |u| that the design covers well."""
        return covered_range(self.design)

    @cached_property
    def analysis(self) -> Analysis:
        """That of the design, which all realizations share."""
        design = self.design

        def make() -> Analysis:
            for survey in self.surveys:
                cautions.check_channels(survey.keys.instrument.correlator)
            cure = "Move them apart with strategy.centres, use fewer, or make neighbours the pointings of one field."
            warn_of_overlap(design, self._placed_fields(), cure)
            return self._plain_analysis(design)

        of_surveys = [(survey.design_inputs, survey.keys.nuisances) for survey in self.surveys]
        inputs = (of_surveys, self.survey.spectrum_inputs, self._bands)
        return self._with_options(self._cache.get("analysis", inputs, make, self._analysis_warnings))

    @property
    def warnings(self) -> list[str]:
        return [*(message for survey in self.surveys for message in survey.warnings), *self._analysis_warnings]

    def each(self, work: Callable[[SurveyStages, int], T]) -> list[T]:
        """The result of `work` on each survey and its number."""
        results = []
        for index, survey in enumerate(self.surveys):
            with located(table=f"surveys.{index}") if self._listed else nullcontext():
                results.append(work(survey, index))
        return results

    def observe(self, seed: int) -> Visibilities:
        """One realization of all the surveys, pixelized."""
        return joined(self.each(lambda survey, index: survey.observe(survey_seed(seed, index))))

    def chunks(self, seed: int) -> Iterator[Chunk]:
        """Every sample of each survey in turn."""
        engines = self.each(lambda survey, _: survey.simulator)
        firsts = accumulate((engine.fields for engine in engines), initial=0)
        return (
            evolve(chunk, field=first + chunk.field)
            for index, (engine, first) in enumerate(zip(engines, firsts, strict=False))
            for chunk in engine.chunks(survey_seed(seed, index), every_sample=True)
        )

    def true_sky(self, seed: int, field: int, geometry: str) -> SkyModes | SphericalMap:
        """The sky of a field, by its number in the whole campaign."""
        index = 0
        while field >= (engine := self.surveys[index].simulator_for_pixels).fields:
            field -= engine.fields
            index += 1
        seed = survey_seed(seed, index)
        return engine.sky_sphere(seed, field) if geometry == "sphere" else engine.sky_modes(seed, field)

    def analysis_for(self, observed: Visibilities) -> Analysis:
        """The shared analysis, unless this realization was binned or weighted differently from the design."""
        return self.analysis if observed.is_like(self.design) else self.new_analysis(observed)

    def new_analysis(self, visibilities: Visibilities) -> Analysis:
        """That of other visibilities, in the campaign's geometry and with its solver."""
        return self._with_options(self._plain_analysis(visibilities))

    def _with_options(self, analysis: Analysis) -> Analysis:
        analysis = analysis.changed("analysis", geometry=self._options.geometry, solver=self._options.solver)
        return own_analysis(self._estimator, analysis)

    def _plain_analysis(self, visibilities: Visibilities) -> Analysis:
        shares = zip(self.surveys, apart(visibilities, len(self.surveys)), strict=True)
        of_groups = [survey.keys.nuisances for survey, share in shares for _ in share.groups]
        return Analysis(visibilities, self._bands, self.survey.sky.power, _nuisances_of_groups=of_groups)

    def _placed_fields(self) -> set[int]:
        parts = zip(self.surveys, apart(self.design, len(self.surveys)), strict=True)
        groups = [group for survey, part in parts if survey.has_places for group in part.groups]
        return {field for group in groups for field in group.fields}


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
        pipeline.analysis.hand_to(estimator)
        result = _checked(estimator.forecast(pipeline.analysis, seed))
        cautions.check_band_shape(result, pipeline.analysis.bands, pipeline.design)
        effects = [effect for survey in pipeline.surveys for effect in survey.keys.effects]
        emissions = set.intersection(*(_emission_names(survey) for survey in pipeline.surveys))
        left_out = cautions.left_out_of_forecast(pipeline.survey.sky, effects, emissions)
    if left_out:
        result = evolve(result, provenance={**result.provenance, "not_in_forecast": left_out})
    return Fit(result, pipeline.analysis, pipeline.design, [*pipeline.warnings, *pipeline.analysis.warnings, *heard])


def run(pipeline: Pipeline, estimator: Estimator, observe: Callable[[], Visibilities], seed: int) -> Fit:
    """Simulate and fit. An estimator that cannot do the job says so before anything is observed."""
    heard: list[str] = []
    with noting_warnings(heard):
        pipeline.analysis.hand_to(estimator)
        estimator.check(pipeline.analysis)
        observed = observe()
        analysis = pipeline.analysis_for(observed)
        result = _fitted(estimator, analysis, observed, seed, noiseless=pipeline.survey.simulation.noise == "none")
    return Fit(result, analysis, observed, [*pipeline.warnings, *analysis.warnings, *heard])


def estimate(pipeline: Pipeline, estimator: Estimator, gather: Callable[[], Visibilities], seed: int) -> Fit:
    """Read and fit. Stored data bring their own response, so none of the survey's stages is used."""
    heard: list[str] = []
    with noting_warnings(heard):
        stored = gather()
        check_reach(pipeline.survey.sky.power, stored.reach[1])
        cure = "Each file's fields are counted apart from the others', so put all the data of one place in one file."
        warn_of_overlap(stored, set(stored.provenance["placed"]), cure)
        analysis = pipeline.new_analysis(stored)
        result = _fitted(estimator, analysis, stored, seed, noiseless=stored.provenance["noiseless"])
        cautions.check_chi_squared(result)
    diagnostics = dict(result.diagnostics)
    if left_out := stored.provenance["left_out"]:
        diagnostics["left_out"] = left_out
    result = evolve(result, provenance={"files": stored.provenance["files"]}, diagnostics=diagnostics)
    return Fit(result, analysis, stored, heard)


def with_parameters(found: Fit, parameters: Parameters, sky: Sky) -> Fit:
    """Fit the free parameters to the band powers. Those of data are not given up if that cannot be done."""
    result, heard = found.result, list[str]()
    with noting_warnings(heard):
        try:
            with located(table="parameters"):
                result = evolve(result, parameters=fit_parameters(result, parameters, sky.cosmology))
        except InputError as error:
            if result.power is None:
                raise
            warn(f"No parameters were fitted: {error}")
    return evolve(found, result=result, warnings=[*found.warnings, *heard])


def _fitted(estimator: Estimator, analysis: Analysis, data: Visibilities, seed: int, *, noiseless: bool) -> BandPowers:
    if noiseless:
        cautions.warn_of_no_noise()
    result = _checked(estimator.fit(analysis, data, seed))
    cautions.check_band_shape(result, analysis.bands, data)
    return result


def _emission_names(survey: SurveyStages) -> set[str]:
    return {emission.name for nuisance in survey.keys.nuisances for emission in nuisance.emissions()}


def _checked(result: Any) -> BandPowers:
    if not isinstance(result, BandPowers):
        raise InputError(f"returned a {type(result).__name__}. It must return BandPowers.", "estimator")
    return result
