"""A campaign: everything that a run needs, as one object or one TOML file.

Its methods only join up the stages in `stages/`. What reads or writes files is imported where it is used, so that a
forecast starts quickly.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import astropy.units as u
import numpy as np
from attrs import Factory, evolve, field, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.analysis.bands import Bands
from instrusim.analysis.nuisance import Nuisance
from instrusim.analysis.options import AnalysisOptions, require_agreement
from instrusim.base.errors import InputError, located, noting_warnings, suggest, warn
from instrusim.base.version import package_version
from instrusim.campaign.idle_keys import check_changes
from instrusim.campaign.repeating import needs
from instrusim.campaign.stages import fit
from instrusim.campaign.stages.cache import Cache
from instrusim.campaign.stages.imaging import maps_of, separating_filter, with_components
from instrusim.campaign.stages.joint import gathered, survey_seed
from instrusim.campaign.stages.survey import SurveyKeys, SurveyStages
from instrusim.campaign.surveys import SURVEY_KEYS, CampaignSurvey, first_instrument, set_key, to_instrument
from instrusim.declarations.config import Table, build, opened, read_toml, table, tables, to_table
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import integer, key, text
from instrusim.declarations.plugins import registered
from instrusim.estimators.estimator import Estimator
from instrusim.estimators.quadratic import QuadraticEstimator
from instrusim.hardware.instrument import INSTRUMENTS, Instrument
from instrusim.imaging.filtering import Filter
from instrusim.imaging.finder import find_sources
from instrusim.imaging.gaussianity import check_mocks, gaussianity_of
from instrusim.imaging.gaussianity_result import Gaussianity
from instrusim.imaging.maps import FieldMaps
from instrusim.io.uvdata.reader import DataConventions
from instrusim.observing.effect import Effect
from instrusim.observing.engine import Simulation
from instrusim.observing.sky import Sky
from instrusim.parameters.table import Parameters
from instrusim.pixelizers.pixelizer import Pixelizer
from instrusim.response.visibilities import Chunk, Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import check_name
from instrusim.running.random_streams import new_seed
from instrusim.survey.calendar import Calendar
from instrusim.survey.strategy import Strategy

if TYPE_CHECKING:
    from astropy.table import Table as Catalogue

Place = str | PathLike[str]
T = TypeVar("T", bound=dict[str, Any])
_STEEPEST_INDEX = 100


def bundled_campaigns() -> dict[str, Path]:
    """The file of each campaign that comes with instrusim, by name."""
    return {file.stem: file for file in sorted((Path(__file__).parent / "bundled").glob("*.toml"))}


def names_an_instrument(name: str) -> bool:
    """Whether a name or a path is that of an instrument, and not of a campaign."""
    check_name(Path(name))
    if Path(name).is_file():
        return not {"dish", "dishes"}.isdisjoint(read_toml(Path(name)))
    return name in registered(INSTRUMENTS) and name not in bundled_campaigns()


@frozen(kw_only=True)
class Campaign(HasKeys):
    """An instrument, a sky, a way to observe it and a way to analyse the data.

    Its arguments are the keys of a campaign file, and take what that takes, as well as quantities and objects. It
    cannot be altered: `changed` makes a copy. It keeps the work that does not depend on the seed, so a second `run` is
    quicker.
    """

    description: str | None = text(default=None, doc="One line on what it is for.")
    seed: int = integer(
        minimum=0, default=Factory(new_seed), doc="Keys every random draw. Default: drawn, and recorded."
    )
    surveys: tuple[CampaignSurvey, ...] = tables(
        CampaignSurvey,
        doc="Surveys of independent fields, to which the bands are fitted at once. Each has any of instrument, "
        "strategy, pixelizer, calendar, effects and nuisances, and takes the rest from the campaign.",
    )
    instrument: Instrument = key(
        to_instrument,
        "a name, a path or a table",
        default=Factory(lambda self: first_instrument(self.surveys), takes_self=True),
        doc="A registered instrument, or a file. It may be left out only if each of the surveys has one.",
    )
    sky: Sky = table(Sky, default=Factory(Sky), doc="What is observed.")
    strategy: Strategy | None = table(Strategy, default=None, doc="How time is spent. Only `estimate` can do without.")
    calendar: Calendar | None = table(Calendar, default=None, doc="When the fields can be seen from the site.")
    effects: tuple[Effect, ...] = tables(Effect, doc="Errors of the instrument, and ground pickup.")
    simulation: Simulation = table(Simulation, default=Simulation(), doc="How visibilities are made.")
    data: DataConventions | None = table(DataConventions, default=None, doc="How to take files of visibilities.")
    pixelizer: Pixelizer | None = table(
        Pixelizer,
        default_type="grid",
        default=None,
        doc="How they are compressed. Default: cells that follow the beam.",
    )
    bands: Bands = table(Bands, default=Bands(), doc="Which band powers are estimated.")
    nuisances: tuple[Nuisance, ...] = tables(Nuisance, doc="What is kept out of the band powers.")
    analysis: AnalysisOptions | None = table(
        AnalysisOptions, default=None, doc="The geometry and the solver, for every estimator and job."
    )
    estimator: Estimator = table(
        Estimator,
        default_type="quadratic",
        default=QuadraticEstimator(),
        doc="The method that estimates the band powers.",
    )
    parameters: Parameters | None = table(Parameters, default=None, doc="What is fitted to the band powers.")
    # The file that it was loaded from and whether it has been changed since, so that no job writes over that file.
    _file: Path | None = field(default=None, init=False, eq=False, repr=False)
    _changed: bool = field(default=False, init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.analysis:
            require_agreement(self.analysis, self.estimator.__analysis_keys__())
        if self.parameters:
            with located(table="parameters"):
                self.parameters._check(self.sky.cosmology, self.bands.spectra)

    @classmethod
    def load(cls, name: Place, changes: Mapping[str, Any] | None = None) -> "Campaign":
        """Read a campaign.

        Parameters
        ----------
        name
            The path of a TOML file, or a bundled name such as "amiba-hex-19".
        changes
            New values for dotted keys, such as ``{"strategy.fields": 5, "strategy.time_per_field": "10 h"}``.

        Returns
        -------
        Campaign
            With the file's seed, or a newly drawn one if it has none.

        Raises
        ------
        InputError
            If there is no such campaign, or a key or its value cannot be used.
        """
        # Unlike Path's own, this leaves an unknown ~user as it is.
        path, bundled = Path(os.path.expanduser(name)), bundled_campaigns()  # noqa: PTH111
        check_name(path)
        if not path.is_file():
            if str(name) not in bundled:
                raise InputError(
                    f"is neither a file nor a bundled campaign. {suggest(str(name), bundled)}", source=str(name)
                )
            path = bundled[str(name)]
        campaign = cls._built(read_toml(path, str(name)), changes or {}, is_new=bool(changes))
        return campaign._from(path.absolute(), changed=bool(changes))

    def changed(self, changes: Mapping[str, Any]) -> "Campaign":
        """A copy with other values for some keys. It keeps the seed, unless that is one of them.

        Parameters
        ----------
        changes
            New values for dotted keys, such as ``{"strategy.fields": 5}``. A value may be a whole table or an object.

        Returns
        -------
        Campaign
            The copy, checked as a file would be.
        """
        return self._built(self._without_stand_in(opened(self)), changes)._from(
            self._file, changed=self._changed or bool(changes)
        )

    def to_toml(self) -> str:
        """The campaign as a file that stands by itself.

        Returns
        -------
        str
            TOML, with the seed and the instrument written out, and with absolute paths.
        """
        import tomli_w

        return tomli_w.dumps(self._without_stand_in(to_table(self)))

    def resolved(self) -> "Campaign":
        """A copy in which the pixelizer's cells and the bands' edges are spelled out.

        Returns
        -------
        Campaign
            One that gives the same results, and shows what the defaults came to.
        """
        return evolve(self._with_pixelizers(), bands=self._pipeline.analysis.bands)

    def forecast(self, output: Place | None = None) -> BandPowers:
        """The errors, correlations and windows at the fiducial spectrum, with no simulation.

        It allows for the nuisances, but leaves out the effects, the sky's components and its map.

        Parameters
        ----------
        output
            A folder for the band powers, their figure, the report and the resolved campaign. By default nothing is
            written.

        Returns
        -------
        BandPowers
            In µK². Their `power` is None, and `expected` stands in for it.
        """
        self._check_output(output, "forecast", self.seed)
        return self._finish("forecast", fit.forecast(self._pipeline, self.estimator, self.seed), self.seed, output)

    def run(self, output: Place | None = None, *, seed: int | None = None) -> BandPowers:
        """Observe, pixelize and estimate. Runs of one campaign with other seeds share the work that they can.

        Parameters
        ----------
        output
            A folder for the band powers, their figure, the visibilities, maps, the report and the resolved campaign. By
            default nothing is written.
        seed
            A whole number from 0 up, in place of the campaign's own.

        Returns
        -------
        BandPowers
            The estimates, in µK².
        """
        seed = self._seed(seed)
        self._check_output(output, "run", seed)
        found = fit.run(self._pipeline, self.estimator, partial(self._observe, seed), seed)
        return self._finish("run", found, seed, output)

    def chunks(self, *, seed: int | None = None) -> Iterator[Chunk]:
        """Every sample of every field, in time order and in bounded memory.

        Parameters
        ----------
        seed
            A whole number from 0 up, in place of the campaign's own.

        Returns
        -------
        Iterator[Chunk]
            Consecutive samples of one field at a time, whose `data` are (samples, products, stokes) in Jy.
        """
        return self._pipeline.chunks(self._seed(seed))

    def observe(self, *, seed: int | None = None) -> Visibilities:
        """Simulate the survey and pixelize it.

        Parameters
        ----------
        seed
            A whole number from 0 up, in place of the campaign's own.

        Returns
        -------
        Visibilities
            Groups of fields that were observed alike, whose `data` are (fields, rows, stokes) in Jy.
        """
        return self._observe(self._seed(seed))

    def write_visibilities(self, path: Place, *, raw: bool = False) -> None:
        """Observe into a file.

        Parameters
        ----------
        path
            Its suffix picks the format: .h5, .uvh5 or .uvfits. A file that instrusim did not write is never replaced.
            Only pixelized .h5 holds several surveys. Otherwise x.uvh5 stands for x-0.uvh5, x-1.uvh5 and so on.
        raw
            Keep every sample, in time order. Otherwise .h5 holds the pixelized visibilities, and the other formats one
            sample for each visit.
        """
        from instrusim.campaign.recording import checked_format, observe_into, one_for_each_survey
        from instrusim.io.files import write
        from instrusim.io.hdf5_failures import guarding_other_writers

        file, survey = Path(path), self._pipeline.survey
        with guarding_other_writers() if file.suffix.lower() == ".uvh5" else nullcontext():
            form = checked_format(file, self)
            if form == "hdf5" and not raw:
                write(self.observe(), file)
                return
            if len(self.surveys) <= 1:
                # Raw samples each get their own noise, so the stored campaign must say so to repeat the draws.
                per_sample = raw and self.simulation.noise == "per-visit"
                stored = self.changed({"simulation.noise": "per-sample"}) if per_sample else self
                observe_into(file, form, survey, partial(stored._provenance, self.seed), raw=raw)
                return
        for campaign, own in zip(self._each_survey(), one_for_each_survey(file, len(self.surveys), self), strict=True):
            campaign.write_visibilities(own, raw=raw)

    def estimate(self, *data: Visibilities | Place, output: Place | None = None) -> BandPowers:
        """Band powers from stored visibilities, with this campaign's pixelizer, bands, nuisances and estimator.

        Parameters
        ----------
        *data
            Visibilities, or their files (.h5, .uvh5 or .uvfits). They are taken to hold independent fields.
            Several surveys take one each, in order, or the one that holds them all.
        output
            A folder for the band powers, their figure, maps, the report and the resolved campaign. By default nothing
            is written.

        Returns
        -------
        BandPowers
            The estimates, in µK².
        """
        files = [Path(each) for each in data if not isinstance(each, Visibilities)]
        self._check_output(output, "estimate", self.seed, files)
        found = fit.estimate(self._pipeline, self.estimator, partial(self._gather, data), self.seed)
        return self._finish("estimate", found, self.seed, output)

    def maps(
        self, *data: Visibilities | Place, fields: Iterable[int] | None = None, components: bool = False
    ) -> list[FieldMaps]:
        """Wiener-filtered maps of T, E and B in µK, and dirty maps of T, Q and U in Jy/beam.

        Parameters
        ----------
        *data
            Stored visibilities or their files, as for `estimate`. With none, the campaign is observed.
        fields
            The fields to map, numbered from 0. By default all.
        components
            Also map each foreground among the nuisances, and give every map an error. Those with `fit` are fitted
            first, and the filter takes their fitted power.

        Returns
        -------
        list[FieldMaps]
            One for each field. They hold the input sky too if the campaign was observed, and HEALPix maps if the
            analysis is on the sphere.
        """
        sky_of = None if data else partial(self._pipeline.true_sky, self.seed)
        if not components:
            return maps_of(self._filter(data), fields, sky_of)
        survey = separating_filter(self.estimator, *self._analysed(data, self.seed), self.seed)
        return with_components(survey, maps_of(survey, fields, sky_of), self.seed)

    def gaussianity(
        self,
        *data: Visibilities | Place,
        mocks: int = 200,
        fields: Iterable[int] | None = None,
        output: Place | None = None,
        seed: int | None = None,
    ) -> Gaussianity:
        """Test the Wiener-filtered T and E maps against Gaussian mocks through the same response.

        Parameters
        ----------
        *data
            Stored visibilities or their files, as for `estimate`. With none, the campaign is observed.
        mocks
            How many mock surveys, 30 or more. No PTE can be below 1/(mocks + 1).
        fields
            The fields to test together, numbered from 0. By default all.
        output
            A folder for the table and the figure. By default nothing is written.
        seed
            In place of the campaign's own, for the observation alone. The mocks keep the campaign's and are not made
            again, so many skies cost little more than one.

        Returns
        -------
        Gaussianity
            The variance, skewness, kurtosis and Minkowski functionals, each with a PTE, and one PTE for all.
        """
        from instrusim.campaign.gaussianity_outputs import check_folder, write_folder

        check_mocks(mocks)
        if output is not None:
            check_folder(Path(output), self, [Path(each) for each in data if not isinstance(each, Visibilities)])
        analysis, visibilities = self._analysed(data, self._seed(seed))
        if visibilities.provenance["noiseless"] if data else self.simulation.noise == "none":
            warn("The visibilities have no noise and the mocks do, so a Gaussian sky may fail. Simulate the noise.")
        result = gaussianity_of(Filter(analysis, visibilities), fields, mocks, self.seed)
        if output is not None:
            write_folder(result, Path(output), self)
        return result

    def find_sources(
        self, *data: Visibilities | Place, threshold: float = 5.0, spectral_index: float = 0.0
    ) -> "Catalogue":
        """Find point sources in T, with a filter matched against the CMB and the noise.

        Parameters
        ----------
        *data
            Stored visibilities or their files, as for `estimate`. With none, the campaign is observed.
        threshold
            The least signal-to-noise ratio of a source, 3 or more.
        spectral_index
            The α of flux ∝ ν^α that the filter assumes.

        Returns
        -------
        astropy.table.Table
            A row for each source, which the nuisance known-sources can read: `field`; `east` and `north` of its centre
            in arcmin; `ra` and `dec` in degrees; `flux` and `flux_error` in Jy at the mean frequency; `snr`; and
            whether it is `resolved`. A decrement has a negative `flux` and `snr`. A resolved object has the flux of
            the point source that fits it best, which is less than its total.
        """
        if not abs(spectral_index) <= _STEEPEST_INDEX:
            raise InputError(f"is {spectral_index:g}. Give a number within ±{_STEEPEST_INDEX}.", "spectral_index")
        return find_sources(self._filter(data), threshold, spectral_index)

    @cached_property
    def _pipeline(self) -> fit.Pipeline:
        if not self._changed:  # a changed one was checked with its changes
            check_changes(self, (), is_new=True)
        return self._stages(Cache())

    def _use_cache(self, cache: Cache) -> None:
        """Share work with the other campaigns that use this cache."""
        object.__setattr__(self, "_pipeline", self._stages(cache))

    def _stages(self, cache: Cache) -> fit.Pipeline:
        surveys = [
            SurveyStages(SurveyKeys(**keys), self.sky, self.simulation, cache.of_survey(index))
            for index, keys in enumerate(self._keys_of_surveys())
        ]
        options = self.analysis or AnalysisOptions()
        return fit.Pipeline(surveys, self.bands, options, self.estimator, cache, listed=bool(self.surveys))

    def _keys_of_surveys(self) -> list[dict[str, Any]]:
        """What each survey has or takes from the campaign. A campaign that lists none is one survey."""
        common = {name: getattr(self, name) for name in SURVEY_KEYS}
        return [common | survey._own() for survey in self.surveys] or [common]

    def _each_survey(self) -> list["Campaign"]:
        """Each survey as a campaign by itself, with the same draws. Its fields are numbered from 0."""
        return [
            evolve(self, surveys=(), seed=survey_seed(self.seed, index), **keys)
            for index, keys in enumerate(self._keys_of_surveys())
        ]

    def _with_pixelizers(self) -> "Campaign":
        """A copy in which each survey's cells are spelled out."""
        pixelizers = self._pipeline.each(lambda survey, _: survey.design.pixelizer)
        if not self.surveys:
            return evolve(self, pixelizer=pixelizers[0])
        surveys = [evolve(survey, pixelizer=own) for survey, own in zip(self.surveys, pixelizers, strict=True)]
        return evolve(self, surveys=tuple(surveys))

    def _without_stand_in(self, keys: T) -> T:
        """The campaign's table, less an instrument that only stands for the first survey's."""
        own = [survey.instrument for survey in self.surveys]
        if own and all(own) and self.instrument is own[0]:
            del keys["instrument"]
        return keys

    def _dates(self) -> dict[str, Any] | None:
        """The calendar's summary. Those of several surveys are in the report alone."""
        return self._pipeline.survey.layout.dates if len(self.surveys) <= 1 else None

    def _observe(self, seed: int) -> Visibilities:
        pipeline, heard = self._pipeline, list[str]()
        with noting_warnings(heard):
            observed = pipeline.observe(seed)
        warnings = [*(message for survey in pipeline.surveys for message in survey.warnings), *heard]
        provenance = self._with_pixelizers()._provenance(seed, warnings, self._dates())
        pixelizers = [to_table(survey.design.pixelizer) for survey in pipeline.surveys]
        provenance["pixelizer"] = pixelizers if len(pixelizers) > 1 else pixelizers[0]
        return evolve(observed, provenance={**observed.provenance, **provenance})

    def _gather(self, data: Sequence[Visibilities | Place]) -> Visibilities:
        return gathered(data, [survey.keys for survey in self._pipeline.surveys], self.data)

    def _filter(self, data: Sequence[Visibilities | Place]) -> Filter:
        return Filter(*self._analysed(data, self.seed))

    def _analysed(self, data: Sequence[Visibilities | Place], seed: int) -> tuple[Analysis, Visibilities]:
        """Stored visibilities or else simulated ones, after their analysis."""
        visibilities = self._gather(data) if data else self._observe(seed)
        analysis = self._pipeline.new_analysis(visibilities) if data else self._pipeline.analysis_for(visibilities)
        return analysis, visibilities

    def _provenance(self, seed: int, warnings: list[str], dates: dict[str, Any] | None) -> dict[str, Any]:
        """What every result carries: the campaign that repeats it, its warnings, and its calendar's `dates`."""
        instruments = [keys["instrument"] for keys in self._keys_of_surveys()]
        edges = np.concatenate([each.correlator.band.to_value(u.GHz).ravel() for each in instruments])
        cautions = [message for each in instruments for message in each._cautions]
        provenance = {
            "campaign": evolve(self, seed=seed).to_toml(),
            "seed": seed,
            "package_version": package_version(),
            "band_ghz": [float(edges.min()), float(edges.max())],
            "warnings": list(dict.fromkeys([*cautions, *warnings])),
        }
        if dates:
            provenance["calendar"] = dict(dates)
        return provenance

    def _check_output(self, output: Place | None, job: str, seed: int, files: Sequence[Path] = ()) -> None:
        if output is not None:
            from instrusim.campaign.outputs import check_output

            changed = self._changed or seed != self.seed
            check_output(Path(output), job, self, seed, self._file if changed else None, files)

    def _finish(self, job: str, found: fit.Fit, seed: int, output: Place | None) -> BandPowers:
        """Add the parameters and the provenance to a job's band powers, and write its folder."""
        if self.parameters:
            found = fit.with_parameters(found, self.parameters, self.sky)
        if job == "estimate":
            resolved, dates = evolve(self, bands=found.analysis.bands), None
        else:
            resolved, dates = self.resolved(), self._dates()
        provenance = {**found.result.provenance, **resolved._provenance(seed, found.warnings, dates)}
        result = evolve(found.result, provenance=provenance)
        if output is not None:
            from instrusim.campaign.outputs import Outcome, write_outputs

            outcome = Outcome(
                job=job,
                fit=evolve(found, result=result),
                pipeline=self._pipeline,
                estimator=self.estimator,
                description=self.description,
                needs=needs(resolved, "campaign.toml"),
            )
            write_outputs(outcome, Path(output))
        return result

    def _from(self, file: Path | None, *, changed: bool) -> "Campaign":
        object.__setattr__(self, "_file", file)
        object.__setattr__(self, "_changed", changed)
        return self

    def _seed(self, seed: int | None) -> int:
        return self.seed if seed is None else self.changed({"seed": seed}).seed

    @classmethod
    def _built(cls, keys: Table, changes: Mapping[str, Any], *, is_new: bool = False) -> "Campaign":
        with located(source=keys.source):
            for dotted, value in changes.items():
                set_key(keys, dotted, value)
        campaign = build(cls, keys)
        with located(source=keys.source):
            check_changes(campaign, changes, is_new=is_new)
        return campaign
