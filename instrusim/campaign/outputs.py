"""The folder that a run, a forecast or an estimate leaves."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from attrs import evolve, frozen

from instrusim.base.atomic import check_writable, staged
from instrusim.base.errors import InputError, warn
from instrusim.base.figures import png
from instrusim.campaign.imaging import filter_for
from instrusim.campaign.overwriting import check_not_read
from instrusim.estimators.analysis import Analysis
from instrusim.estimators.maps import FieldMaps, field_maps
from instrusim.estimators.results import BandPowers
from instrusim.io.files import write
from instrusim.observing.engine import Engine
from instrusim.observing.visibilities import Visibilities
from instrusim.report.page import report_page

if TYPE_CHECKING:
    from instrusim.campaign.campaign import Campaign

_HEADING = "# Resolved by instrusim"
_FIELDS_MAPPED = 4
_ALWAYS_WRITTEN = ("bandpowers.ecsv", "bandpowers.h5", "spectra.png", "report.html")
_ALSO_WRITTEN = {"forecast": (), "estimate": ("maps.fits",), "run": ("maps.fits", "visibilities.h5")}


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
    check_writable(folder)
    file = folder / "campaign.toml"
    if file.is_file() and not file.read_bytes().startswith(_HEADING.encode()):
        raise InputError(
            "would be overwritten, and instrusim did not write it. Choose another folder.", source=str(file)
        )
    check_not_read([folder / name for name in (*_ALWAYS_WRITTEN, *_ALSO_WRITTEN[job])], campaign, files)
    for name in _ALSO_WRITTEN["run"]:
        left = name not in _ALSO_WRITTEN[job] and (folder / name).resolve() not in map(Path.resolve, files)
        if left and (folder / name).exists() and (folder / "bandpowers.h5").exists():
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
        heading = f"{_HEADING} {provenance['package_version']}. {_how_to_repeat(outcome)}\n"
        (scratch / "campaign.toml").write_text(heading + provenance["campaign"], encoding="utf-8")
        for name in ("bandpowers.ecsv", "bandpowers.h5"):
            write(result, scratch / name)
        if outcome.engine:
            visibilities = outcome.visibilities
            write(
                evolve(visibilities, provenance={**visibilities.provenance, **provenance}), scratch / "visibilities.h5"
            )
        if maps:
            write(maps, scratch / "maps.fits")
        spectra = png(result.plot(), dpi=170)
        (scratch / "spectra.png").write_bytes(spectra)
        page = report_page(
            result, outcome.campaign.instrument, outcome.visibilities, maps, spectra, outcome.campaign.description
        )
        (scratch / "report.html").write_text(page, encoding="utf-8")
    if not maps and result.power is not None:
        (folder / "maps.fits").unlink(missing_ok=True)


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
