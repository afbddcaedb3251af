"""The folder that a run, a forecast or an estimate leaves."""

import json
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from attrs import evolve, frozen

from instrusim.base.errors import InputError, warn
from instrusim.base.types import Floats
from instrusim.campaign.authorship import (
    CAMPAIGN,
    FIGURE,
    HEADING,
    MAPS,
    REPORT,
    sealed_html,
    sealed_toml,
    signed_png,
    written_as,
)
from instrusim.campaign.leftovers import check_derived_files, check_same_campaign, stored_job
from instrusim.campaign.overwriting import (
    BAND_TABLE,
    check_campaign_kept,
    check_maps_output,
    check_outputs,
    check_replaceable,
    remove_stale_healpix,
)
from instrusim.campaign.stages.fit import Fit, Pipeline
from instrusim.campaign.stages.joint import apart
from instrusim.campaign.stages.survey import SurveyStages
from instrusim.declarations.config import parts_of
from instrusim.estimators.estimator import Estimator
from instrusim.figures.style import png
from instrusim.imaging.filtering import Filter
from instrusim.imaging.maps import FieldMaps, field_maps, foreground_images
from instrusim.io.files import write
from instrusim.io.hdf5 import BAND_POWERS, VISIBILITIES
from instrusim.report.page import report_page
from instrusim.report.summary import Observing, SurveyShown
from instrusim.running.atomic import staged

_FIELDS_MAPPED = 4
_ALWAYS_WRITTEN = {
    "bandpowers.ecsv": BAND_TABLE,
    "bandpowers.h5": BAND_POWERS,
    "spectra.png": FIGURE,
    "report.html": REPORT,
}
_ALSO_WRITTEN: dict[str, dict[str, str]] = {
    "forecast": {},
    "estimate": {"maps.fits": MAPS},
    "run": {"maps.fits": MAPS, "visibilities.h5": VISIBILITIES},
}


@frozen(kw_only=True, eq=False)
class Outcome:
    """A finished `job`: "forecast", "estimate" or "run". `needs` is a comment on classes that are not installed."""

    job: str
    fit: Fit
    pipeline: Pipeline
    estimator: Estimator
    description: str | None
    needs: str


def check_output(
    folder: Path, job: str, campaign: Any, seed: int, changed_from: Path | None, files: Sequence[Path]
) -> None:
    """Refuse a folder before the work is done. The job reads `files`, and those that the `campaign` names."""
    check_outputs(folder, _ALWAYS_WRITTEN | _ALSO_WRITTEN[job], campaign, files)
    if "maps.fits" in _ALSO_WRITTEN[job]:
        check_maps_output(folder / "maps.fits", campaign, files)
    check_replaceable(folder / "campaign.toml", CAMPAIGN)
    check_campaign_kept(folder / "campaign.toml", changed_from)
    for name in _ALSO_WRITTEN["run"]:
        left = name not in _ALSO_WRITTEN[job] and (folder / name).resolve() not in map(Path.resolve, files)
        if left and (folder / name).is_file() and written_as(folder / name) and (folder / "bandpowers.h5").exists():
            raise InputError(
                f"holds the band powers and the {name} of other data. This {job} would replace only some of its "
                "files. Choose another folder.",
                source=str(folder),
            )
    inputs = [part for part in parts_of([campaign, files]) if isinstance(part, Path)]
    is_repeat = partial(_repeats, job, campaign, seed, files, inputs)
    check_derived_files(folder, is_repeat, partial(_has_same_keys, job, campaign, inputs), inputs)
    check_same_campaign(folder, campaign.to_toml(), {"campaign.toml", *_ALWAYS_WRITTEN})


def _repeats(job: str, campaign: Any, seed: int, files: Sequence[Path], inputs: Sequence[Path], stored: Path) -> bool:
    """Whether this job would give the band powers in the file `stored` again."""
    earlier_job, provenance = stored_job(stored)
    if earlier_job != job or not _has_same_keys(job, campaign, inputs, stored):
        return False
    if job == "estimate":
        return bool(files) and provenance["files"] == [str(file.resolve()) for file in files]
    # Only a run's seed draws its data.
    return job != "run" or seed == tomllib.loads(provenance["campaign"]).get("seed")


def _has_same_keys(job: str, campaign: Any, inputs: Sequence[Path], stored: Path) -> bool:
    """Whether the band powers in `stored` are of this campaign, with any seed, and are newer than its `inputs`."""
    written = stored.stat().st_mtime
    if any(not file.exists() or file.stat().st_mtime > written for file in inputs):
        return False
    earlier = tomllib.loads(stored_job(stored)[1].get("campaign", ""))
    if job == "estimate":
        # The data settle the default bands, so only the keys that are given can be compared.
        keys = tomllib.loads(campaign.to_toml())
        keys["bands"] = earlier.get("bands", {}) | keys["bands"]
    else:
        keys = tomllib.loads(campaign.resolved().to_toml())
    return keys | {"seed": earlier.get("seed")} == earlier


def write_outputs(outcome: Outcome, folder: Path) -> None:
    """No earlier file is replaced until all the new ones are written."""
    result, visibilities = outcome.fit.result, outcome.fit.visibilities
    provenance = result.provenance
    maps, foregrounds = _maps(outcome)
    with staged(folder) as scratch:
        (scratch / "campaign.toml").write_bytes(sealed_toml(_heading(outcome) + provenance["campaign"]))
        for name in ("bandpowers.ecsv", "bandpowers.h5"):
            write(result, scratch / name)
        if outcome.job == "run":
            write(
                evolve(visibilities, provenance={**visibilities.provenance, **provenance}), scratch / "visibilities.h5"
            )
        if maps:
            write(maps, scratch / "maps.fits")
        spectra = signed_png(png(result.plot(), dpi=170))
        (scratch / "spectra.png").write_bytes(spectra)
        page = report_page(result, _surveys(outcome), maps, spectra, outcome.description, foregrounds)
        (scratch / "report.html").write_bytes(sealed_html(page))
    if not maps and result.power is not None and written_as(folder / "maps.fits") == MAPS:
        (folder / "maps.fits").unlink(missing_ok=True)
    if result.power is not None:
        remove_stale_healpix(folder / "maps.fits", maps)


def _surveys(outcome: Outcome) -> list[SurveyShown]:
    surveys = outcome.pipeline.surveys
    shares = zip(surveys, apart(outcome.fit.visibilities, len(surveys)), strict=True)
    return [SurveyShown(survey.keys.instrument, _observing(survey, outcome.job), share) for survey, share in shares]


def _observing(survey: SurveyStages, job: str) -> Observing | None:
    """None for stored data, which need not have been taken as the campaign's strategy says."""
    strategy = survey.keys.strategy
    if job == "estimate" or strategy is None:
        return None
    return Observing(strategy, survey.layout.seconds, survey.layout.dates)


def _heading(outcome: Outcome) -> str:
    provenance = outcome.fit.result.provenance
    start = f"{HEADING} {provenance['package_version']}."
    if outcome.needs:
        return f"{start}\n{outcome.needs}"
    if outcome.job != "estimate":
        return f"{start} `instrusim {outcome.job}` on this file repeats the job.\n"
    files = "".join(f"\n#   {json.dumps(file)}" for file in provenance["files"])
    return f"{start} `instrusim estimate` on this file and the same visibilities repeats the job.{files}\n"


def _maps(outcome: Outcome) -> tuple[list[FieldMaps], dict[str, Floats]]:
    """Those of the first few fields, and the first one's foregrounds. Band powers are not given up for them."""
    fit = outcome.fit
    if fit.result.power is None:
        return [], {}
    try:
        survey = Filter(fit.analysis, fit.visibilities)
        first, *others = survey.fields[:_FIELDS_MAPPED]
        seed = fit.result.provenance["seed"]
        truth = outcome.pipeline.true_sky(seed, first, fit.analysis.geometry) if outcome.job == "run" else None
        maps = [field_maps(survey, first, truth), *(field_maps(survey, field) for field in others)]
        return maps, foreground_images(survey, first)
    except InputError as error:
        warn(f"No maps were made: {error}")
        return [], {}
