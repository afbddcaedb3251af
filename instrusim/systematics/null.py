"""Null tests: from a campaign, or stored data, to the band powers of the difference of two halves."""

from collections.abc import Sequence
from itertools import tee
from os import PathLike
from pathlib import Path

import numpy as np
from attrs import evolve

from instrusim.base.errors import InputError, noting_warnings, suggest, warn
from instrusim.base.physics import SPECTRA
from instrusim.base.types import Floats
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.stages.joint import joined, survey_seed
from instrusim.campaign.stages.stored import Source
from instrusim.campaign.stages.survey import SurveyStages
from instrusim.observing.sky import check_reach
from instrusim.response.visibilities import Visibilities
from instrusim.results.intervals import SamplingDistribution
from instrusim.systematics import outputs
from instrusim.systematics.halved_fields import from_chunks, stored_halves
from instrusim.systematics.halves import SPLITS, Halves, Splitter
from instrusim.systematics.null_result import NullTest
from instrusim.systematics.null_statistics import NullStatistics

# A sky whose power is off by this share should not move a band of the difference by a whole error.
_SPECTRUM_KNOWN_TO = 0.1


def null_test(
    campaign: Campaign,
    *data: Visibilities | str | PathLike[str],
    split: str = "time",
    seed: int | None = None,
    output: str | PathLike[str] | None = None,
) -> NullTest:
    """Split the data in two, and ask whether the halves differ by more than noise and the response allow.

    Parameters
    ----------
    campaign
        It gives the pixelizer, the bands, the nuisances, the fiducial spectrum, the geometry and the solver. Tests of
        one campaign with other seeds share the work that they can.
    *data
        Files of independent fields, as for `Campaign.estimate`. With none, the campaign is observed. Pixelized
        visibilities can be split only by their channels.
    split
        "time": the earlier against the later samples of each cell. "channels": the lower against the upper half of
        them. "orientations" or "baselines": every other one.
    seed
        A whole number from 0 up, in place of the campaign's own.
    output
        A folder for the table and the figure. They are also added to the report that is there, or to a new one.

    Returns
    -------
    NullTest
        The band powers of half the difference in µK², what is expected of them, and the PTE.
    """
    if split not in SPLITS:
        raise InputError(f'is "{split}", which is unknown. {suggest(str(split), SPLITS)}', "split")
    seed, name = campaign._seed(seed), f"null-{split}"
    files = [Path(each).resolve() for each in data if not isinstance(each, Visibilities)]
    for file in files:
        if files.count(file) > 1:
            raise InputError("is given twice. Give each file once.", source=str(file))
    if output is not None:
        outputs.check(Path(output), name, NullTest._FORMAT, campaign, files)

    heard: list[str] = []
    with noting_warnings(heard):
        halves = _stored(campaign, data, split) if data else _simulated(campaign, seed, split)
        visibilities, signs = _collected(halves)
        design = _design(campaign, visibilities, signs) if data else _shared(campaign, split, visibilities, signs)
        result = _measured(design, visibilities, split)
        _warn_of_residue(result)
    warnings = heard if data else [*campaign._pipeline.warnings, *heard]
    provenance = campaign._provenance(seed, warnings, None) | {"files": list(map(str, files))}
    result = evolve(result, provenance=provenance)
    if output is not None:
        outputs.write(result, Path(output), name)
    return result


def _simulated(campaign: Campaign, seed: int, split: str) -> list[list[Halves]]:
    """The halves of each field of each survey."""
    if campaign.simulation.noise == "none":
        raise InputError(
            'is "none", and a null test compares a difference with its noise. Remove it.', "simulation.noise"
        )

    def halves(survey: SurveyStages, index: int) -> list[Halves]:
        pixelizer = survey.design.pixelizer
        splitter = survey._stage(f"{split} halves", survey.design_inputs, lambda: Splitter(split, pixelizer))
        chunks, again = (survey.simulator.chunks(survey_seed(seed, index), in_halves=True) for _ in range(2))
        if campaign.simulation.noise == "per-visit":
            # Two samples of each visit are few enough to hold, and need not be simulated twice.
            chunks, again = tee(chunks)
        return [splitter(field) for field in from_chunks(chunks, again)]

    return campaign._pipeline.each(halves)


def _stored(campaign: Campaign, sources: Sequence[Source], split: str) -> list[list[Halves]]:
    surveys = campaign._pipeline.surveys
    if len(surveys) > 1 and len(sources) != len(surveys):
        raise InputError(
            f"are {len(surveys)}, and the files given are {len(sources)}. Give one for each survey, in their order.",
            "surveys",
        )

    shares = [sources] if len(surveys) == 1 else [[each] for each in sources]
    found, first = [], 0
    for survey, share in zip(surveys, shares, strict=True):
        found.append(stored_halves(share, survey.keys, campaign.data, split, first))
        first += 1 + max(max(each.group.fields) for each in found[-1])
    return found


def _collected(surveys: Sequence[Sequence[Halves]]) -> tuple[Visibilities, list[Floats | None]]:
    """All the fields, and the signs of each group of them."""
    collected, signs = [], []
    for halves in surveys:
        collected.append(Visibilities.collect(each.group for each in halves))
        sign_of_field = {each.group.fields[0]: each.sign for each in halves}
        signs += [sign_of_field[group.fields[0]] for group in collected[-1].groups]
    return joined(collected), signs


def _shared(
    campaign: Campaign, split: str, visibilities: Visibilities, signs: Sequence[Floats | None]
) -> NullStatistics:
    """The design of a simulation, which no seed and no effect changes."""
    pipeline = campaign._pipeline
    of_surveys = [(survey.design_inputs, survey.keys.nuisances) for survey in pipeline.surveys]
    route = (campaign.analysis, campaign.estimator.__analysis_keys__())
    inputs = (split, of_surveys, pipeline.survey.spectrum_inputs, campaign.bands, campaign.simulation.noise, route)
    return pipeline._cache.get("null", inputs, lambda: _design(campaign, visibilities, signs), [])


def _design(campaign: Campaign, visibilities: Visibilities, signs: Sequence[Floats | None]) -> NullStatistics:
    check_reach(campaign.sky.power, visibilities.reach[1])
    return NullStatistics(campaign._pipeline.new_analysis(visibilities), signs)


def _measured(statistics: NullStatistics, visibilities: Visibilities, split: str) -> NullTest:
    """The equations of `null_statistics`."""
    band_model = statistics.analysis.band_model
    fisher, mean = statistics.fisher, statistics.mean
    unmixing = band_model.inverse(fisher)
    power = unmixing @ (statistics.measure(visibilities) - statistics.noise_bias)
    expected = unmixing @ (mean - statistics.noise_bias)
    covariance = unmixing @ statistics.covariance @ unmixing.T

    bands = band_model.listed[: band_model.reported]
    spectrum = tuple(SPECTRA[band.spectrum] for band in bands)
    # A band of few modes is skewed. Its offset is all that its own statistic sees, in units of its power.
    distribution = SamplingDistribution(spectrum, expected, covariance, mean / np.diag(fisher) - expected)
    return NullTest(
        split=split,
        spectrum=spectrum,
        ell_min=2 * np.pi * np.array([band.low for band in bands]),
        ell_max=2 * np.pi * np.array([band.high for band in bands]),
        power=power,
        expected=expected,
        covariance=(covariance + covariance.T) / 2,
        pte=distribution.probability_to_exceed(power),
    )


def _warn_of_residue(result: NullTest) -> None:
    residue = np.abs(result.expected / result.error)
    if residue.max() * _SPECTRUM_KNOWN_TO > 1:
        worst = int(residue.argmax())
        warn(
            f"The halves share little of the sky in {result.spectrum[worst]} at ℓ = {result.ell_min[worst]:.0f}–"
            f"{result.ell_max[worst]:.0f}, where its residue is {residue[worst]:.0f} times the error. So the test also "
            f"fails if the sky's power is {1 / residue[worst]:.0%} or more from the fiducial spectrum's."
        )
