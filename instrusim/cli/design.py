"""The commands that compare surveys."""

from pathlib import Path
from typing import Annotated, Any

import typer

from instrusim.base.errors import InputError
from instrusim.cli.common import AsJson, CampaignName, Folder, Settings, assignment, print_result, say, working_on

FAILED_TASKS = 1

Vary = Annotated[
    list[str] | None, typer.Option("--vary", metavar="KEY=A,B", help="A key and its values: A,B,C or FIRST..LAST.")
]
TotalTime = Annotated[
    str | None, typer.Option("--time", help='The total, such as "180 days". Default: the campaign\'s.')
]


def plan(
    name: Annotated[str, typer.Argument(metavar="CAMPAIGN", help="A campaign or an instrument, by file or name.")],
    total_time: TotalTime = None,
    spectrum: Annotated[str | None, typer.Option(help="TT, EE or BB. Default: EE if it is measured.")] = None,
    ell: Annotated[float | None, typer.Option(help="The band's centre. Default: the shortest baseline.")] = None,
    sigma: Annotated[float, typer.Option(help="The significance of the detection.")] = 4.0,
    mosaic_fields: Annotated[int, typer.Option(help="How many mosaics share the time.")] = 1,
    sensitivity: Annotated[float | None, typer.Option(help="Jy s^½ on one baseline over the whole band.")] = None,
    time_per_field: Annotated[str | None, typer.Option(help="Take noise to equal signal after this time.")] = None,
    power: Annotated[float | None, typer.Option(help="Take D_ℓ to be this, in µK².")] = None,
    beam_fwhm: Annotated[str | None, typer.Option(help="Take the beam to be a Gaussian of this width.")] = None,
    exact: Annotated[bool, typer.Option(help="Also forecast each survey exactly.")] = True,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """The best survey of one band for a time budget, in closed form."""
    with working_on(name, settings, or_instrument=True) as campaign:
        from instrusim.planning import closed_form

        result = closed_form.plan(
            campaign,
            total_time,
            spectrum=spectrum,
            ell=ell,
            sigma=sigma,
            mosaic_fields=mosaic_fields,
            sensitivity=sensitivity,
            time_per_field=time_per_field,
            power=power,
            beam_fwhm=beam_fwhm,
            exact=exact,
        )
    print_result(result, as_json)


def optimize(
    name: CampaignName,
    vary: Vary = None,
    objective: Annotated[
        str | None,
        typer.Option(help="error:EE:2, error:EE@1300, error:r, snr:EE or width:TT:0.3. Default: snr of EE, or of TT."),
    ] = None,
    total_time: TotalTime = None,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help="Try every combination.")] = False,
    layout: Annotated[bool, typer.Option("--layout", help="Move the dishes instead.")] = False,
    radius: Annotated[
        str | None, typer.Option(help='With --layout: of the platform, such as "1.5 m". Default: what is taken up now.')
    ] = None,
    gap: Annotated[
        str | None, typer.Option(help="With --layout: the least distance between rims. Default: 0 m.")
    ] = None,
    symmetry: Annotated[int | None, typer.Option(help="With --layout: keep an N-fold rotational symmetry.")] = None,
    starts: Annotated[int | None, typer.Option(help="With --layout: how many layouts to improve. Default: 8.")] = None,
    output: Folder = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Search a strategy's keys at a fixed total time, with exact forecasts, or search for a layout.

    By default it varies the number of fields. The winner goes to best.toml, in results/CAMPAIGN-optimize unless -o
    names a folder. With --layout the folder is results/CAMPAIGN-layout, and also gets instrument.toml.
    """
    folder = output or Path("results") / f"{Path(name).stem}-{'layout' if layout else 'optimize'}"
    of_layout: dict[str, Any] = {"radius": radius, "gap": gap, "symmetry": symmetry, "starts": starts}
    of_layout = {option: value for option, value in of_layout.items() if value is not None}
    of_keys = [
        option for option, value in {"vary": vary, "time": total_time, "exhaustive": exhaustive}.items() if value
    ]
    with working_on(name, settings) as campaign:
        from instrusim.planning import search
        from instrusim.planning.beams import stokes_seen

        if layout and of_keys:
            raise InputError("does not go with --layout. Remove it, and change keys with --set.", f"--{of_keys[0]}")
        if of_layout and not layout:
            raise InputError("is for a search of layouts. Add --layout, or remove it.", f"--{next(iter(of_layout))}")
        spectra = campaign.bands.chosen(stokes_seen(campaign.instrument))
        aim = objective or f"snr:{'EE' if 'EE' in spectra else spectra[0]}"
        result: Any
        if layout:
            from instrusim.planning.layouts.search import optimize_layout

            result = optimize_layout(campaign, aim, output=folder, **of_layout)
        else:
            varied = _varied(vary or ["strategy.fields=1..10000"])
            result = search.optimize(campaign, varied, aim, total_time=total_time, exhaustive=exhaustive, output=folder)
    print_result(result, as_json)
    say(f"The winner is in {folder / 'best.toml'}" + (", and its instrument in instrument.toml." if layout else "."))


def sweep(
    name: CampaignName,
    vary: Vary = None,
    realizations: Annotated[int, typer.Option(help="Runs of each setting.")] = 1,
    forecast: Annotated[bool, typer.Option("--forecast", help="Forecast each setting instead.")] = False,
    objective: Annotated[str | None, typer.Option(help="Rank by a free parameter's error, as in error:r.")] = None,
    workers: Annotated[int, typer.Option(help="Local processes, which share the cores.")] = 1,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    output: Folder = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Many runs: a grid of settings, times realizations.

    The results go to results/CAMPAIGN-sweep unless -o names a folder. Run it again to do what is missing. The exit
    status is 1 if a task failed.
    """
    folder = output or Path("results") / f"{Path(name).stem}-sweep"
    with working_on(name, settings) as campaign:
        from instrusim.sweeps.sweep import sweep as run

        result = run(
            campaign,
            _varied(vary or []),
            realizations=realizations,
            forecast=forecast,
            objective=objective,
            workers=workers,
            scheduler=scheduler,
            output=folder,
        )
    print_result(result, as_json)
    say(f"The results are in {folder}.")
    if result.failures:
        raise typer.Exit(FAILED_TASKS)


def _varied(options: list[str]) -> dict[str, Any]:
    pairs = [assignment(each, "--vary") for each in options]
    if len(dict(pairs)) < len(pairs):
        raise InputError("names a key twice. List all its values in one.", "--vary")
    return dict(pairs)
