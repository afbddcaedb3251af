"""The commands that look for systematic errors, and bound them."""

from typing import Annotated

import typer

from instrusim.cli.common import AsJson, CampaignName, Folder, Settings, print_result, working_on
from instrusim.cli.products import Files


def null(
    name: CampaignName,
    files: Files = None,
    split: Annotated[str, typer.Option(help="time, channels, orientations or baselines.")] = "time",
    output: Folder = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Band powers of the difference of two halves of the data, with a PTE.

    -o writes the table and the figure, and adds them to that folder's report.
    """
    with working_on(name, settings) as campaign:
        from instrusim.systematics.null import null_test

        result = null_test(campaign, *files or (), split=split, output=output)
    print_result(result, as_json)


def budget(
    name: CampaignName,
    limit: Annotated[float, typer.Option(help="How far a band or a free parameter may move, in σ.")] = 0.1,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Hold only this spectrum or free parameter to the limit. Default: all."),
    ] = None,
    realizations: Annotated[int, typer.Option(help="The most skies to use for an effect.")] = 32,
    output: Folder = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """The bias from each of the campaign's effects, and how large each may be.

    -o writes the table and the figure, and adds them to that folder's report.
    """
    with working_on(name, settings) as campaign:
        from instrusim.systematics import tolerances

        result = tolerances.budget(campaign, limit=limit, only=only, realizations=realizations, output=output)
    print_result(result, as_json)
