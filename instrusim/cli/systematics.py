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
