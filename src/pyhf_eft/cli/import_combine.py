"""The command that imports a Combine datacard."""

from __future__ import annotations

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.convert import output_option
from pyhf_eft.cli.startup import import_pyhf
from pyhf_eft.results.tables import printable


@click.command()
@click.argument("card")
@click.option("--scaling", metavar="FILE", help="The scaling.json of an InterferenceModel.")
@click.option("--mass", metavar="M", help="What $MASS stands for.")
@click.option(
    "--signal",
    "signals",
    multiple=True,
    metavar="PATTERN=NAME",
    help="Scale these processes by NAME in place of r, such as 'ggH*=r_ggH'. Repeatable.",
)
@click.option(
    "--freeze",
    multiple=True,
    metavar="NAME",
    help="Fix a group, nuisance parameter or signal strength at its nominal value. Repeatable.",
)
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="In place of Combine's range, such as r=-5:5. Repeatable.",
)
@output_option
def combine(
    card: str,
    scaling: str | None,
    mass: str | None,
    signals: tuple[str, ...],
    freeze: tuple[str, ...],
    bounds: tuple[str, ...],
    output: str,
) -> None:
    """A counting or template datacard of CMS Combine as a workspace.

    \b
    Example:
      pyhf-eft import combine workspaces/combine/card.txt -o workspace.json
    """
    from pyhf_eft.workspace.names import listing

    import_pyhf()
    workspace = pyhf_eft.importers.combine(
        card,
        scaling=scaling,
        mass=mass,
        signals=options.pairs(signals, "--signal", "PATTERN=NAME"),
        freeze=freeze,
        bounds=options.ranges(bounds, "--bounds"),
    )
    pyhf_eft.save(workspace, output)
    poi = workspace["measurements"][0]["config"]["poi"]
    content = (
        f"coefficients {listing(workspace.coefficients)}"
        if workspace.coefficients
        else "no EFT terms"
    )
    sizes = f"{len(workspace.channels)} channels, {sum(workspace.channel_nbins.values())} bins"
    click.echo(printable(f"{workspace.source}: {sizes}; {content}; POI {poi}"), err=True)
