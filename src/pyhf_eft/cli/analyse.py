"""The commands that compute results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.job import Job, with_job

_Names = tuple[str, ...]


@click.command()
@click.option(
    "--poi", "pois", multiple=True, metavar="C", help="A coefficient; by default each in turn."
)
@options.levels
@options.profile
@click.option("--individual", is_flag=True, help="With --profile, also give the sets without it.")
@options.expected
@with_job
@options.with_method()
def interval(job: Job, pois: _Names, **choices: Any) -> None:
    """The confidence set of each coefficient, beside the Wilks set.

    \b
    Example:
      pyhf-eft interval workspaces/diboson.json --poi cW --cl 0.68 --cl 0.95
    """
    finished: list[Any] = []
    try:
        job.run(pyhf_eft.interval, poi=pois or "all", callback=finished.append, **choices)
    except KeyboardInterrupt:
        if finished:
            replace(job, plot=None, output=None).report(finished[-1])
        raise


@click.command()
@click.option(
    "--at", multiple=True, required=True, metavar="C=V", help="A tested value. Repeatable."
)
@options.profile
@with_job
@options.with_method()
def test(job: Job, at: _Names, **choices: Any) -> None:
    """Test one point, jointly in all its coefficients.

    \b
    Example:
      pyhf-eft test workspaces/diboson.json --at cW=0.2 --at cHWB=0
    """
    job.run(pyhf_eft.test_point, options.values(at), **choices)


@click.command()
@options.one_poi
@options.one_level
@click.option(
    "--test-stat",
    type=click.Choice(["t", "qtilde", "q"]),
    default="t",
    help="Two-sided, or one of pyhf's where the model moves along one line.",
)
@options.profile
@options.expected
@with_job
@options.with_method()
def limit(job: Job, **choices: Any) -> None:
    """CLs limits for both signs of a coefficient, with the expected band.

    \b
    Example:
      pyhf-eft limit workspaces/diboson.json --poi fT0 --test-stat qtilde
    """
    job.run(pyhf_eft.limit, **choices)


@click.command()
@click.option("--poi", "pois", multiple=True, metavar="C", help="A coefficient. Repeatable.")
@click.option("--at", multiple=True, metavar="C=V", help="A value other than 0. Repeatable.")
@options.profile
@with_job
def asimov(job: Job, pois: _Names, at: _Names, profile: _Names) -> None:
    """The case and its Asimov constants, at the SM by default.

    \b
    Example:
      pyhf-eft asimov workspaces/diboson.json --poi cW --at cW=0.1
    """
    job.run(pyhf_eft.asimov, poi=pois, at=options.values(at), profile=profile)


@click.command()
@click.option("--poi", "pois", multiple=True, metavar="C", help="A coefficient; give two.")
@options.levels
@options.profile
@click.option(
    "--range", "spans", multiple=True, metavar="C=LOW:HIGH", help="Scan only here; give both."
)
@click.option(
    "--expected/--no-expected", default=False, help="Whether to find the expected region too."
)
@with_job
@options.with_method()
def region(job: Job, pois: _Names, spans: _Names, **choices: Any) -> None:
    """The joint region of two coefficients, beside the Wilks one.

    \b
    Example:
      pyhf-eft region workspaces/paper_quadratic_by_quadratic.json --poi c1 --poi c2
    """
    ranges = options.ranges(spans, "--range") or None
    job.run(pyhf_eft.region, pois or "all", ranges=ranges, **choices)


@click.command()
@click.option(
    "--at",
    multiple=True,
    required=True,
    metavar="C=V",
    help="A value, a list V1,V2 or a range LOW:HIGH:STEPS. Repeatable.",
)
@options.levels
@options.profile
@click.option(
    "--refit", is_flag=True, help="Judge each toy by the distribution at its own fit (slow)."
)
@with_job
@options.with_method(choice=False)
def coverage(job: Job, at: _Names, **choices: Any) -> None:
    """Measure each method's coverage with toys of the full likelihood.

    \b
    Example:
      pyhf-eft coverage workspaces/diboson.json --at cW=-0.2:0.2:3 --toys 1000 --seed 1
    """
    given = options.pairs(at, "--at", "NAME=VALUE")
    grid = {name: options.series(text, f"--at {name}") for name, text in given.items()}
    job.run(pyhf_eft.coverage, grid, **choices)


@click.command()
@with_job
def inspect(job: Job) -> None:
    """Coefficients, samples, sensitivity, and what may go wrong.

    \b
    Example:
      pyhf-eft inspect workspaces/diboson.json
    """
    job.report(pyhf_eft.inspect(job.inputs()[1], **job.arguments))


COMMANDS = (interval, test, limit, asimov, region, coverage, inspect)
