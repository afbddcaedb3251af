"""The folder that a run, a forecast or an estimate leaves."""

from pathlib import Path
from typing import TYPE_CHECKING

from attrs import evolve, frozen

from instrusim.base.atomic import check_writable, staged
from instrusim.base.errors import InputError
from instrusim.estimators.results import BandPowers
from instrusim.io.files import write
from instrusim.observing.engine import Engine
from instrusim.observing.visibilities import Visibilities

if TYPE_CHECKING:
    from instrusim.campaign.campaign import Campaign

_HEADING = "# Resolved by instrusim"


@frozen(eq=False)
class Outcome:
    """A forecast's `visibilities` have no data. `engine` is there if they were simulated in this job."""

    campaign: "Campaign"
    result: BandPowers
    visibilities: Visibilities
    engine: Engine | None


def check_output(folder: Path) -> None:
    check_writable(folder)
    file = folder / "campaign.toml"
    if file.is_file() and not file.read_bytes().startswith(_HEADING.encode()):
        raise InputError(
            "would be overwritten, and instrusim did not write it. Choose another folder.", source=str(file)
        )


def write_outputs(outcome: Outcome, folder: Path) -> None:
    """No earlier file is replaced until all the new ones are written."""
    result, provenance = outcome.result, outcome.result.provenance
    with staged(folder) as scratch:
        heading = f"{_HEADING} {provenance['package_version']}. Run this file to repeat the job.\n"
        (scratch / "campaign.toml").write_text(heading + provenance["campaign"], encoding="utf-8")
        for name in ("bandpowers.ecsv", "bandpowers.h5"):
            write(result, scratch / name)
        if outcome.engine:
            visibilities = outcome.visibilities
            write(
                evolve(visibilities, provenance={**visibilities.provenance, **provenance}), scratch / "visibilities.h5"
            )
        result.plot().savefig(scratch / "spectra.png", dpi=170)
