"""The folder that a test of Gaussianity leaves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from instrusim.campaign.authorship import FIGURE, signed_png
from instrusim.campaign.leftovers import campaign_digest, check_same_campaign
from instrusim.campaign.overwriting import check_outputs
from instrusim.figures.style import png
from instrusim.imaging.gaussianity_result import Gaussianity
from instrusim.io.ecsv import write_table
from instrusim.running.atomic import staged

_TABLE = "instrusim-gaussianity"


def check_folder(folder: Path, campaign: Any, files: Sequence[Path]) -> None:
    check_outputs(folder, {"gaussianity.ecsv": _TABLE, "gaussianity.png": FIGURE}, campaign, files)
    check_same_campaign(folder, campaign.to_toml(), {"gaussianity.ecsv"})


def write_folder(result: Gaussianity, folder: Path, campaign: Any) -> None:
    digest = campaign_digest(campaign.to_toml())
    with staged(folder) as scratch:
        write_table(result.to_table(), scratch / "gaussianity.ecsv", _TABLE, 1, campaign_digest=digest)
        (scratch / "gaussianity.png").write_bytes(signed_png(png(result.plot())))
