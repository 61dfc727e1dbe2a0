"""The commands that print, draw and export saved results, and write out the examples."""

from __future__ import annotations

from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.job import echo_remarks, echo_table
from pyhf_eft.cli.outputs import CSV, FIGURE, LATEX, Output
from pyhf_eft.exceptions import InputError
from pyhf_eft.results.tables import printable

_result_files = click.argument("sources", metavar="RESULT.json...", nargs=-1, required=True)


def _loaded(sources: tuple[str, ...]) -> list[Any]:
    """Load saved results and repeat their warnings, which also hold for a figure or a table."""
    from pyhf_eft.results.saved import gathered

    results = gathered(sources)
    echo_remarks(results)
    return results


@click.command()
@_result_files
@click.option(
    "-o",
    "--output",
    cls=Output,
    kind=FIGURE,
    required=True,
    metavar="FILE",
    help="A .png, .pdf or .svg file.",
)
@options.labels
@options.wilks
@click.option("--against", metavar="TITLE", help="Draw sets against their names, read as numbers.")
@options.with_reach
@options.with_frame
def plot(
    sources: tuple[str, ...], output: str, frame: dict[str, Any], reach: Any, **choices: Any
) -> None:
    """Draw saved results. It needs the plot extra.

    \b
    Example:
      pyhf-eft plot workspaces/saved/cW.json --labels workspaces/labels.yaml -o scan.pdf
    """
    pyhf_eft.plot.save(_loaded(sources), output, **choices, **reach, **frame)


@click.command()
@_result_files
def show(sources: tuple[str, ...]) -> None:
    """Print saved results. Those of one kind share their tables.

    \b
    Example:
      pyhf-eft show workspaces/saved/cW.json
    """
    from pyhf_eft.results.saved import gathered

    results = gathered(sources)
    echo_table(results)
    echo_remarks(results)


@click.command()
@_result_files
@click.option("--latex", cls=Output, kind=LATEX, metavar="FILE", help="Write LaTeX tables.")
@click.option("--csv", cls=Output, kind=CSV, metavar="FILE", help="Write CSV.")
@click.option("--hepdata", metavar="DIR", help="Write a HEPData submission; needs that extra.")
@options.labels
@options.with_reach
def export(
    sources: tuple[str, ...],
    latex: str | None,
    csv: str | None,
    hepdata: str | None,
    labels: str | None,
    reach: Any,
) -> None:
    """Tables for a paper, from saved results.

    \b
    Example:
      pyhf-eft export workspaces/saved/cW.json --latex sets.tex --csv sets.csv
    """
    if not (latex or csv or hepdata):
        raise InputError("give --latex FILE, --csv FILE or --hepdata DIR")
    results = _loaded(sources)
    if hepdata:
        pyhf_eft.export.hepdata(results, hepdata, labels=labels, **reach)
    if latex:
        pyhf_eft.export.latex(results, latex, labels=labels, **reach)
    if csv:
        pyhf_eft.export.csv(results, csv, labels=labels, **reach)


@click.command()
@click.argument("name", required=False)
@click.option("-o", "--output", default="workspaces", metavar="DIR", help="The folder.")
def example(name: str | None, output: str) -> None:
    """Write out the made-up inputs that the examples use: all, or one.

    \b
    Example:
      pyhf-eft example diboson -o inputs
    """
    paths = pyhf_eft.example(name, output)
    click.echo(printable(str(paths[0]) if len(paths) == 1 else f"{len(paths)} files in {output}"))


COMMANDS = (show, plot, export, example)
