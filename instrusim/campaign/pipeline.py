"""A campaign's stages, joined up. What does not depend on the seed is worked out once."""

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
from attrs import evolve

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError, located, noting_warnings
from instrusim.base.version import package_version
from instrusim.campaign import cautions
from instrusim.declarations.config import to_table
from instrusim.observing.engine import Engine
from instrusim.observing.sky import check_reach
from instrusim.pixelizers.auto import AutoPixelizer
from instrusim.pixelizers.pixelizer import Compressor, Pixelizer
from instrusim.response.visibilities import Visibilities, average_repeats
from instrusim.results.band_powers import BandPowers
from instrusim.running.memory import require_memory

if TYPE_CHECKING:
    from instrusim.campaign.campaign import Campaign


class Pipeline:
    def __init__(self, campaign: "Campaign") -> None:
        self.campaign = campaign
        # Shared work warns only the first time, yet every result has to carry its warnings.
        self._standing: list[str] = []

    @cached_property
    def engine(self) -> Engine:
        campaign = self.campaign
        if campaign.strategy is None:
            raise InputError("is missing. Add a [strategy] table; `instrusim new` shows one.", "strategy")
        with noting_warnings(self._standing):
            engine = Engine(
                campaign.instrument,
                campaign.strategy,
                campaign.sky,
                campaign.simulation,
                campaign.effects,
                campaign.calendar,
            )
            check_reach(campaign.sky.power, engine.design().reach[1])
        return engine

    @cached_property
    def pixelizer(self) -> Pixelizer:
        return self.pixelizer_for(self.engine.design())

    def pixelizer_for(self, visibilities: Visibilities) -> Pixelizer:
        return (self.campaign.pixelizer or AutoPixelizer()).resolved(visibilities.groups[0].response)

    @cached_property
    def design(self) -> Visibilities:
        """The pixelized response and weights, with no data."""
        groups = self.engine.design().groups
        with located(table="pixelizer"):
            return self._compressor.compress(groups)

    @cached_property
    def analysis(self) -> Analysis:
        design = self.design
        with noting_warnings(self._standing):
            cautions.check_channels(self.campaign.instrument.correlator)
            return self.analysis_of(design)

    def resolved(self) -> "Campaign":
        return evolve(self.campaign, pixelizer=self.pixelizer, bands=self.analysis.bands)

    def provenance(self, campaign: "Campaign", seed: int, heard: list[str]) -> dict[str, Any]:
        provenance = {
            "campaign": evolve(campaign, seed=seed).to_toml(),
            "seed": seed,
            "package_version": package_version(),
            "band_ghz": campaign.instrument.correlator.band.to_value(u.GHz).tolist(),
            "warnings": list(dict.fromkeys([*self._standing, *heard])),
        }
        if campaign.calendar and "engine" in vars(self):
            provenance["calendar"] = campaign.calendar.summary(self.engine.survey.bookings)
        return provenance

    def inherit(self, other: "Pipeline") -> None:
        """Take over the work that another campaign has done, as far as it is this one's too."""
        ours, theirs = self.campaign, other.campaign

        def alike(*names: str) -> bool:
            return all(attrgetter(name)(ours) == attrgetter(name)(theirs) for name in names)

        planned = alike("instrument", "strategy", "calendar", "sky.is_curved", "sky.image_centre")
        binned = planned and alike("pixelizer")
        spectra = alike("sky.spectrum", "sky.cosmology", "sky.columns", "sky.unit", "sky.quantity")
        shared = dict.fromkeys(("pixelizer", "_compressor", "design"), binned) | {
            "engine": planned and alike("sky", "effects", "simulation"),
            "analysis": binned and spectra and alike("bands", "nuisances"),
        }
        taken = {name: work for name, work in vars(other).items() if shared.get(name)}
        vars(self).update(taken)
        if "analysis" in taken:
            self._standing = list(other._standing)
        elif other._standing:
            # The engine's warnings cannot be told from the analysis's, so it is made again.
            vars(self).pop("engine", None)

    def observe(self, seed: int) -> Visibilities:
        size = sum(48.0 * len(group.fields) * group.weight.size for group in self.design.groups)
        require_memory(
            size, f"the visibilities of {self.design.fields:,} fields", "Use fewer, or bin them more coarsely."
        )
        heard: list[str] = []
        with noting_warnings(heard):
            observed = self._compressor.compress(average_repeats(self.engine.chunks(seed)))
        provenance = self.provenance(evolve(self.campaign, pixelizer=self.pixelizer), seed, heard)
        return evolve(observed, provenance=provenance | {"pixelizer": to_table(self.pixelizer)})

    def forecast(self, output: Path | None) -> BandPowers:
        self._check_output(output, "forecast")
        seed, heard = self.campaign.seed, list[str]()
        with noting_warnings(heard):
            result = self.campaign.estimator.forecast(self.analysis, seed)
            left_out = cautions.left_out_of_forecast(self.campaign.sky, self.campaign.effects)
        if left_out and isinstance(result, BandPowers):
            result = evolve(result, provenance={**result.provenance, "not_in_forecast": left_out})
        return self._finished(result, self.resolved(), seed, heard, self.analysis, self.design, output)

    def run(self, seed: int, output: Path | None) -> BandPowers:
        self._check_output(output, "run")
        estimator, heard = self.campaign.estimator, list[str]()
        with noting_warnings(heard):
            estimator.check(self.analysis)
            if self.campaign.simulation.noise == "none":
                cautions.warn_of_no_noise()
            observed = self.observe(seed)
            analysis = self.analysis if observed.is_like(self.design) else self.analysis_of(observed)
            result = estimator.fit(analysis, observed, seed)
        return self._finished(result, self.resolved(), seed, heard, analysis, observed, output, simulated=True)

    def estimate(self, gather: Callable[[], Visibilities], files: Sequence[Path], output: Path | None) -> BandPowers:
        self._check_output(output, "estimate", files)
        campaign, heard = self.campaign, list[str]()
        with noting_warnings(heard):
            visibilities = gather()
            if visibilities.provenance["noiseless"]:
                cautions.warn_of_no_noise()
            check_reach(campaign.sky.power, visibilities.reach[1])
            analysis = self.analysis_of(visibilities)
            result = campaign.estimator.fit(analysis, visibilities, campaign.seed)
            cautions.check_chi_squared(result)
        left_out = visibilities.provenance["left_out"]
        diagnostics = {**result.diagnostics, **({"left_out": left_out} if left_out else {})}
        result = evolve(result, provenance={"files": visibilities.provenance["files"]}, diagnostics=diagnostics)
        return self._finished(
            result, evolve(campaign, bands=analysis.bands), campaign.seed, heard, analysis, visibilities, output
        )

    @cached_property
    def _compressor(self) -> Compressor:
        return Compressor(self.pixelizer)

    def analysis_of(self, visibilities: Visibilities) -> Analysis:
        return Analysis(visibilities, self.campaign.bands, self.campaign.sky.power, self.campaign.nuisances)

    def _check_output(self, output: Path | None, job: str, files: Sequence[Path] = ()) -> None:
        if output is not None:
            from instrusim.campaign.outputs import check_output

            check_output(output, job, self.campaign, files)

    def _finished(
        self,
        result: BandPowers,
        resolved: "Campaign",
        seed: int,
        heard: list[str],
        analysis: Analysis,
        visibilities: Visibilities,
        output: Path | None,
        *,
        simulated: bool = False,
    ) -> BandPowers:
        if not isinstance(result, BandPowers):
            raise InputError(f"returned a {type(result).__name__}. It must return BandPowers.", "estimator")
        result = evolve(result, provenance={**result.provenance, **self.provenance(resolved, seed, heard)})
        if output is not None:
            from instrusim.campaign.outputs import Outcome, write_outputs

            write_outputs(Outcome(resolved, result, analysis, visibilities, self.engine if simulated else None), output)
        return result
