"""The command and the options that change the basis of the coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.job import Job, echo_remarks, echo_table, with_job
from pyhf_eft.results.tables import printable

define = click.option(
    "--define",
    "relations",
    multiple=True,
    metavar="C=EXPRESSION",
    help="Replace a coefficient, as in 'cA=0.5*x-y'. Repeatable.",
)
rotation = click.option(
    "--rotation", metavar="FILE", help="Replace coefficients by the directions in this file."
)
directions = click.option(
    "--eigenbasis",
    "directions",
    type=int,
    metavar="N",
    help="Replace them by the N best measured directions.",
)


@click.command()
@click.option("--directions", "count", type=int, metavar="N", help="Only the N best measured.")
@with_job
def eigenbasis(job: Job, count: int | None) -> None:
    """The eigenvectors of the expected information, and what each is made of.

    \b
    Example:
      pyhf-eft eigenbasis workspaces/diboson.json --keep cW --keep cHWB
    """
    job.report(pyhf_eft.eigenbasis(job.inputs()[1], count, **job.arguments))


def changed(workspace: Any, relations: Sequence[str], rotation: str | None) -> Any:
    """Apply ``--define`` and ``--rotation``, and name the coefficients that result."""
    if relations:
        given = options.pairs(relations, "--define", "C=EXPRESSION")
        workspace = pyhf_eft.build.define(workspace, given)
    if rotation:
        workspace = pyhf_eft.build.rotate(workspace, rotation)
    if relations or rotation:
        click.echo(printable(f"Coefficients: {', '.join(workspace.coefficients)}"), err=True)
    return workspace


def to_eigenbasis(
    workspace: Any, count: int, fixed: Mapping[str, float | None], quiet: bool
) -> Any:
    """Apply ``--eigenbasis``. Parameters that ``--fix`` holds are left out of the information.

    The table of directions goes to standard output, or to standard error if ``quiet``.
    """
    from pyhf_eft.builders.settings import define_settings

    held = {name: value for name, value in fixed.items() if not name.startswith("EV")}
    workspace = define_settings(workspace, fix=held)
    result = pyhf_eft.eigenbasis(workspace.model(poi_name=None), count)
    echo_table([result], err=quiet)
    echo_remarks([result])
    return pyhf_eft.build.rotate(workspace, result)


COMMANDS = (eigenbasis,)
