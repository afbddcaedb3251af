"""The folder that a test of Gaussianity leaves."""

from pathlib import Path
from typing import Any

from instrusim.campaign.authorship import FIGURE, signed_png
from instrusim.campaign.overwriting import check_outputs
from instrusim.figures.style import png
from instrusim.imaging.gaussianity_result import Gaussianity
from instrusim.io.ecsv import write_table
from instrusim.running.atomic import staged

_TABLE = "instrusim-gaussianity"


def check_folder(folder: Path, *inputs: Any) -> None:
    check_outputs(folder, {"gaussianity.ecsv": _TABLE, "gaussianity.png": FIGURE}, *inputs)


def write_folder(result: Gaussianity, folder: Path) -> None:
    with staged(folder) as scratch:
        write_table(result.to_table(), scratch / "gaussianity.ecsv", _TABLE, 1)
        (scratch / "gaussianity.png").write_bytes(signed_png(png(result.plot())))
