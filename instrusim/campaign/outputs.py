"""The folder that a run, a forecast or an estimate leaves."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from attrs import evolve, frozen

from instrusim.analysis.analysis import Analysis
from instrusim.base.errors import InputError, warn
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
from instrusim.campaign.imaging import filter_for
from instrusim.campaign.overwriting import BAND_TABLE, check_campaign_kept, check_outputs, check_replaceable
from instrusim.campaign.repeating import needs
from instrusim.figures.style import png
from instrusim.imaging.maps import FieldMaps, field_maps
from instrusim.io.files import write
from instrusim.io.hdf5 import BAND_POWERS, VISIBILITIES
from instrusim.observing.engine import Engine
from instrusim.report.page import report_page
from instrusim.response.visibilities import Visibilities
from instrusim.results.band_powers import BandPowers
from instrusim.running.atomic import staged

if TYPE_CHECKING:
    from instrusim.campaign.campaign import Campaign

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


@frozen(eq=False)
class Outcome:
    """A forecast's `visibilities` have no data. `engine` is there if they were simulated in this job."""

    campaign: "Campaign"
    result: BandPowers
    analysis: Analysis
    visibilities: Visibilities
    engine: Engine | None


def check_output(folder: Path, job: str, campaign: "Campaign", files: Sequence[Path]) -> None:
    """`job` is "forecast", "estimate" or "run", and `files` are the data that it reads."""
    check_outputs(folder, _ALWAYS_WRITTEN | _ALSO_WRITTEN[job], campaign, files)
    check_replaceable(folder / "campaign.toml", CAMPAIGN)
    check_campaign_kept(folder / "campaign.toml", campaign)
    for name in _ALSO_WRITTEN["run"]:
        left = name not in _ALSO_WRITTEN[job] and (folder / name).resolve() not in map(Path.resolve, files)
        if left and (folder / name).is_file() and written_as(folder / name) and (folder / "bandpowers.h5").exists():
            raise InputError(
                f"holds the band powers and the {name} of other data. This {job} would replace only some of its "
                "files. Choose another folder.",
                source=str(folder),
            )


def write_outputs(outcome: Outcome, folder: Path) -> None:
    """No earlier file is replaced until all the new ones are written."""
    result, provenance = outcome.result, outcome.result.provenance
    maps = _maps(outcome)
    with staged(folder) as scratch:
        (scratch / "campaign.toml").write_bytes(sealed_toml(_heading(outcome) + provenance["campaign"]))
        for name in ("bandpowers.ecsv", "bandpowers.h5"):
            write(result, scratch / name)
        if outcome.engine:
            visibilities = outcome.visibilities
            write(
                evolve(visibilities, provenance={**visibilities.provenance, **provenance}), scratch / "visibilities.h5"
            )
        if maps:
            write(maps, scratch / "maps.fits")
        spectra = signed_png(png(result.plot(), dpi=170))
        (scratch / "spectra.png").write_bytes(spectra)
        page = report_page(
            result, outcome.campaign.instrument, outcome.visibilities, maps, spectra, outcome.campaign.description
        )
        (scratch / "report.html").write_bytes(sealed_html(page))
    if not maps and result.power is not None and written_as(folder / "maps.fits") == MAPS:
        (folder / "maps.fits").unlink(missing_ok=True)


def _heading(outcome: Outcome) -> str:
    start = f"{HEADING} {outcome.result.provenance['package_version']}."
    if needed := needs(outcome.campaign, "campaign.toml"):
        return f"{start}\n{needed}"
    return f"{start} {_how_to_repeat(outcome)}\n"


def _how_to_repeat(outcome: Outcome) -> str:
    if outcome.engine or outcome.result.power is None:
        return f"`instrusim {'run' if outcome.engine else 'forecast'}` on this file repeats the job."
    files = "".join(f"\n#   {json.dumps(file)}" for file in outcome.result.provenance["files"])
    return f"`instrusim estimate` on this file and the same visibilities repeats the job.{files}"


def _maps(outcome: Outcome) -> list[FieldMaps]:
    """Those of the first few fields. Band powers are not given up for them."""
    if outcome.result.power is None:
        return []
    fields = sorted(field for group in outcome.visibilities.groups for field in group.fields)[:_FIELDS_MAPPED]
    try:
        survey = filter_for(outcome.campaign.estimator, outcome.analysis, outcome.visibilities)
        truth = outcome.engine.sky_modes(outcome.result.provenance["seed"], fields[0]) if outcome.engine else None
        return [field_maps(survey, field, truth if field == fields[0] else None) for field in fields]
    except InputError as error:
        warn(f"No maps were made: {error}")
        return []
