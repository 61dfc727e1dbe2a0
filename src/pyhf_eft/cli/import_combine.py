"""The command that imports a Combine datacard."""

from __future__ import annotations

import os

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.convert import output_option
from pyhf_eft.results.tables import printable


@click.command()
@click.argument("cards", nargs=-1, required=True, metavar="[LABEL=]CARD...")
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
    cards: tuple[str, ...],
    scaling: str | None,
    mass: str | None,
    signals: tuple[str, ...],
    freeze: tuple[str, ...],
    bounds: tuple[str, ...],
    output: str,
) -> None:
    """A counting or template datacard of CMS Combine as a workspace.

    Several cards are joined as by combineCards.py, with the labels ch1, ch2, ... by default.

    \b
    Example:
      pyhf-eft import combine workspaces/combine/card.txt -o workspace.json
    """
    from pyhf_eft.workspace.names import listing

    workspace = pyhf_eft.importers.combine(
        [_labelled(card) for card in cards],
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
    tested = f"POI {poi}" if poi else "no POI"
    sizes = f"{len(workspace.channels)} channels, {sum(workspace.channel_nbins.values())} bins"
    click.echo(printable(f"{workspace.source}: {sizes}; {content}; {tested}"), err=True)


def _labelled(word: str) -> str | tuple[str, str]:
    """Split LABEL=CARD into a pair, unless the whole word names a file."""
    label, equals, path = word.partition("=")
    return (label, path) if equals and not os.path.exists(word) else word
