"""The commands that show what a result rests on."""

from __future__ import annotations

from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.job import Job, with_job

_Names = tuple[str, ...]


@click.command()
@click.option(
    "--poi", "pois", multiple=True, metavar="C", help="A coefficient to fit; by default the POI."
)
@options.profile
@click.option(
    "--ends/--no-ends",
    default=None,
    help="Add the prediction at the ends of the set; by default if one coefficient is free.",
)
@with_job
@options.with_method()
def fit(job: Job, pois: _Names, **choices: Any) -> None:
    """The global fit: parameters, other minima, yields, goodness of fit.

    The p-value of the goodness of fit comes from toys, unless chi-square holds.

    \b
    Example:
      pyhf-eft fit workspaces/diboson.json --poi cW --profile cHWB
    """
    job.run(pyhf_eft.fit, poi=pois or None, **choices)


@click.command()
@options.one_poi
@options.one_level
@click.option(
    "--group",
    multiple=True,
    metavar="NAME=PATTERN,...",
    help="Also fix these parameters together. Repeatable.",
)
@click.option(
    "--only", multiple=True, metavar="PATTERN", help="Vary only these one by one. Repeatable."
)
@options.profile
@with_job
@options.with_method()
def impacts(job: Job, group: _Names, only: _Names, **choices: Any) -> None:
    """Pulls, and how far each nuisance parameter moves the ends of the set.

    \b
    Example:
      pyhf-eft impacts workspaces/diboson.json --poi cW --group 'MC=staterror*'
    """
    given = options.pairs(group, "--group", "NAME=PATTERN,PATTERN,...")
    groups = {name: [part.strip() for part in text.split(",")] for name, text in given.items()}
    job.run(pyhf_eft.impacts, groups=groups, only=only or None, **choices)


COMMANDS = (fit, impacts)
