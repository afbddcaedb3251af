"""The commands that run a campaign's stages."""

from pathlib import Path
from typing import Annotated

import typer

from instrusim.cli.common import AsJson, CampaignName, Folder, Settings, print_json, print_result, say, working_on


def run(name: CampaignName, output: Folder = None, settings: Settings = None, as_json: AsJson = False) -> None:
    """Observe, pixelize and estimate band powers.

    The results go to results/CAMPAIGN unless -o names a folder.
    """
    folder = output or Path("results") / Path(name).stem
    with working_on(name, settings) as campaign:
        result = campaign.run(folder)
    print_result(result, as_json)
    say(f"The results are in {folder}.")


def forecast(name: CampaignName, output: Folder = None, settings: Settings = None, as_json: AsJson = False) -> None:
    """Errors, correlations and windows, with no simulation."""
    with working_on(name, settings) as campaign:
        result = campaign.forecast(output)
    print_result(result, as_json)


def observe(
    name: CampaignName,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="Its suffix picks the format.")],
    raw: Annotated[bool, typer.Option("--raw", help="Keep every sample, in time order.")] = False,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Write visibilities to a file."""
    from instrusim.campaign.recording import files_of

    with working_on(name, settings) as campaign:
        campaign.write_visibilities(output, raw=raw)
    files = [str(file) for file in files_of(output, len(campaign.surveys), raw=raw)]
    if as_json:
        print_json({"file": files[0], "seed": campaign.seed} | ({"files": files} if len(files) > 1 else {}))
    say(f"The visibilities are in {', '.join(files)}.")


def estimate(
    name: CampaignName,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Visibilities of independent fields.")],
    output: Folder = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Band powers from stored visibilities.

    The campaign gives the dish, the pixelizer, the bands and the estimator.
    """
    with working_on(name, settings) as campaign:
        result = campaign.estimate(*files, output=output)
    print_result(result, as_json)
