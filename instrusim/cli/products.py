"""The commands that make things other than band powers."""

from pathlib import Path
from typing import Annotated

import typer

from instrusim.cli.common import (
    AsJson,
    CampaignName,
    Folder,
    Settings,
    print_json,
    print_result,
    say,
    working,
    working_on,
)

Files = Annotated[
    list[Path] | None, typer.Argument(metavar="[FILE...]", help="Stored visibilities. Default: observe the campaign.")
]


def maps(
    name: CampaignName,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="A FITS file.")],
    files: Files = None,
    fields: Annotated[list[int] | None, typer.Option("--field", help="A field to map, from 0. Default: all.")] = None,
    components: Annotated[
        bool, typer.Option("--components", help="Separate the CMB and the foregrounds among the nuisances.")
    ] = False,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Wiener-filtered T, E and B maps, and dirty maps.

    Fields that are estimated on the sphere also get HEALPix files, named after the output.
    """
    with working_on(name, settings) as campaign:
        from instrusim.campaign.overwriting import check_maps_output, remove_stale_healpix
        from instrusim.io.files import by_suffix, write
        from instrusim.io.maps_fits import healpix_files

        by_suffix(output, {".fits": None})
        check_maps_output(output, campaign, files)
        write(found := campaign.maps(*files or (), fields=fields or None, components=components), output)
        remove_stale_healpix(output, found)
        beside = [str(file) for file in healpix_files(found, output)]
    if as_json:
        separated = {"components": list(found[0].components)} if components else {}
        print_json({"file": str(output), "fields": [each.field for each in found], "healpix": beside, **separated})
    say(f"The maps are in {output}" + (f", and as HEALPix in {', '.join(beside)}." if beside else "."))


def gaussianity(
    name: CampaignName,
    files: Files = None,
    output: Folder = None,
    mocks: Annotated[int, typer.Option(help="How many Gaussian mocks of the survey.")] = 200,
    fields: Annotated[list[int] | None, typer.Option("--field", help="A field to test, from 0. Default: all.")] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Test the maps against Gaussian mocks.

    It gives PTEs for the variance, skewness, kurtosis, genus and the other Minkowski functionals of T and E.
    """
    with working_on(name, settings) as campaign:
        result = campaign.gaussianity(*files or (), mocks=mocks, fields=fields or None, output=output)
    print_result(result, as_json)


def sources(
    name: CampaignName,
    files: Files = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="An ECSV catalogue.")] = None,
    threshold: Annotated[float, typer.Option(help="The least S/N.")] = 5.0,
    spectral_index: Annotated[float, typer.Option(help="Flux ∝ ν^this, for the filter.")] = 0.0,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Find point sources with a matched filter.

    The nuisance known-sources reads the catalogue.
    """
    with working_on(name, settings) as campaign:
        from instrusim.campaign.overwriting import check_outputs
        from instrusim.io.ecsv import records, write_table

        if output:
            check_outputs(output.parent, {output.name: "instrusim-sources"}, Path(name), campaign, files)
        table = campaign.find_sources(*files or (), threshold=threshold, spectral_index=spectral_index)
        if output:
            write_table(table, output, "instrusim-sources", 2)
    if as_json:
        print_json({"sources": records(table)})
    else:
        for column in table.itercols():
            if column.dtype.kind == "f":
                column.format = ".5g"
        print("\n".join(table.pformat(max_lines=-1, max_width=-1)) if len(table) else "No source was found.")


def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A bandpowers.h5.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Ending in .sacc, .fits or .ecsv. With --cobaya, a folder."
        ),
    ],
    cobaya: Annotated[bool, typer.Option("--cobaya", help="Write a likelihood that cobaya-run takes.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write stored band powers as SACC, with windows and covariance, or for Cobaya."""
    with working():
        from instrusim.campaign.cobaya_export import export_cobaya
        from instrusim.campaign.overwriting import check_not_read, check_same_kind
        from instrusim.io.bandpowers_hdf5 import read_band_powers
        from instrusim.io.files import write
        from instrusim.running.atomic import check_name, check_writable

        check_name(file)
        if cobaya:
            output = export_cobaya(read_band_powers(file), output)
        else:
            check_writable(output.parent)
            check_not_read([output], file)
            check_same_kind(output, band_powers=True)
            write(read_band_powers(file), output)
    if as_json:
        print_json({"file": str(output)})
    say(f"Give {output} to cobaya-run." if cobaya else f"The band powers are in {output}.")
