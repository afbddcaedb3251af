"""The commands that check instrusim against its paper, and a plugin against instrusim."""

from pathlib import Path
from typing import Annotated

import typer

from instrusim.cli.common import AsJson, Folder, Settings, changes_from, print_json, print_result, say, working

FAILED_CHECKS = 1


def reproduce(
    items: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ITEM]...", help="fig1 to fig6, table2, table3, dasi or ideal. Default: all."),
    ] = None,
    output: Folder = None,
    as_json: AsJson = False,
) -> None:
    """The paper's figures and tables, with its values beside ours.

    They go to results/paper unless -o names a folder.
    """
    folder = output or Path("results") / "paper"
    with working():
        from instrusim.paper.reproduction import reproduce as run

        result = run(items or (), folder)
    print_result(result, as_json)
    say(f"The figures are in {folder}.")


def check(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A plugin's name, KIND:NAME, or an instrument file.")],
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Test that a plugin conforms, physics included.

    --set gives its keys. The exit status is 1 if a check fails.
    """
    with working():
        from instrusim.testing.lookup import check_named

        reports = check_named(name, changes_from(settings))
    passed = all(report.passed for report in reports)
    if as_json:
        print_json({"passed": passed, "plugins": [report.to_dict() for report in reports]})
    else:
        print("\n\n".join(map(repr, reports)))
    if not passed:
        raise typer.Exit(FAILED_CHECKS)
