"""The files of a null test or a budget: a table, a figure, and a section of the folder's report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from instrusim.campaign.authorship import FIGURE, REPORT, sealed_html, signed_png
from instrusim.campaign.campaign import Campaign
from instrusim.campaign.leftovers import campaign_digest, check_same_campaign
from instrusim.campaign.overwriting import check_outputs
from instrusim.figures.style import png
from instrusim.io.ecsv import write_table
from instrusim.report.sections import section, with_section
from instrusim.running.atomic import staged

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


class Result(Protocol):
    _FORMAT: ClassVar[str]

    @property
    def provenance(self) -> Mapping[str, Any]: ...

    @property
    def _title(self) -> str: ...

    def to_table(self) -> "Table": ...

    def plot(self) -> "Figure": ...

    def _cells(self) -> list[list[str]]: ...

    def _remarks(self) -> list[str]: ...


def check(folder: Path, name: str, form: str, campaign: Campaign, files: Sequence[Path] = ()) -> None:
    """Refuse a folder before the work is done."""
    check_outputs(folder, {f"{name}.ecsv": form, f"{name}.png": FIGURE, "report.html": REPORT}, campaign, files)
    check_same_campaign(folder, campaign.to_toml(), {f"{name}.ecsv"})


def write(result: Result, folder: Path, name: str) -> None:
    report, provenance = folder / "report.html", result.provenance
    figure = signed_png(png(result.plot(), dpi=150))
    new = section(name, result._title, result._cells(), result._remarks(), figure, provenance)
    page = with_section(report.read_text("utf-8") if report.is_file() else "", name, new)
    with staged(folder) as scratch:
        notes = {key: provenance[key] for key in ("seed", "files") if key in provenance}
        notes["campaign_digest"] = campaign_digest(provenance["campaign"])
        write_table(result.to_table(), scratch / f"{name}.ecsv", result._FORMAT, 1, **notes)
        (scratch / f"{name}.png").write_bytes(figure)
        (scratch / "report.html").write_bytes(sealed_html(page))
