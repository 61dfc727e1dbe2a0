"""The commands that compute results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.job import Job, with_job
from pyhf_eft.exceptions import InputError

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
def interval(
    job: Job,
    method: Any,
    pois: _Names,
    cl: tuple[float, ...],
    profile: _Names,
    individual: bool,
    expected: bool,
) -> None:
    """The confidence set of each coefficient, beside the Wilks set.

    \b
    Example:
      pyhf-eft interval workspaces/diboson.json --poi cW --cl 0.68 --cl 0.95
    """
    from pyhf_eft.analyses.many_intervals import each_interval, rows_for
    from pyhf_eft.analyses.one_interval import Request
    from pyhf_eft.hypothesis.method import confidence_levels

    names: Any = job.tested(list(dict.fromkeys(pois)) or job.unfixed()) or [None]
    rows = rows_for(names, job.profiled(profile), individual)
    request, done = Request(confidence_levels(cl), method, expected, job.blind), {}
    try:
        for number, results in each_interval(*job.inputs, rows, request):
            done[number] = results
    except KeyboardInterrupt:
        if done:
            _report_intervals(replace(job, plot=None, output=None), done)
        raise
    _report_intervals(job, done)


def _report_intervals(job: Job, rows: dict[int, Any]) -> None:
    """Report the finished rows in order. ``rows`` maps each row's index to its results."""
    results = pyhf_eft.Intervals(job.named(result) for n in sorted(rows) for result in rows[n])
    # With nothing left to profile, the individual and the profiled set are equal. Plot only one.
    distinct = {(result.poi, result.cl, result.profiled): result for result in results}
    job.report(results, list(distinct.values()))


@click.command()
@click.option(
    "--at", multiple=True, required=True, metavar="C=V", help="A tested value. Repeatable."
)
@options.profile
@with_job
@options.with_method()
def test(job: Job, method: Any, at: _Names, profile: _Names) -> None:
    """Test one point, jointly in all its coefficients.

    \b
    Example:
      pyhf-eft test workspaces/diboson.json --at cW=0.2 --at cHWB=0
    """
    point = options.values(at)
    job.tested(list(point))
    others = job.profiled(profile)
    job.show(
        pyhf_eft.test_point(*job.inputs, point, profile=others, method=method, blind=job.blind)
    )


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
def limit(job: Job, poi: str | None, profile: _Names, **choices: Any) -> None:
    """CLs limits for both signs of a coefficient, with the expected band.

    \b
    Example:
      pyhf-eft limit workspaces/diboson.json --poi fT0 --test-stat qtilde
    """
    job.tested([poi] if poi else [])
    others = job.profiled(profile)
    job.show(pyhf_eft.limit(*job.inputs, poi=poi, profile=others, blind=job.blind, **choices))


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
    point = options.values(at)
    job.tested([*pois, *point])
    others = job.profiled(profile)
    job.show(pyhf_eft.asimov(*job.inputs, poi=pois, at=point, profile=others, blind=job.blind))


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
def region(job: Job, pois: _Names, spans: _Names, profile: _Names, **choices: Any) -> None:
    """The joint region of two coefficients, beside the Wilks one.

    \b
    Example:
      pyhf-eft region workspaces/paper_quadratic_by_quadratic.json --poi c1 --poi c2
    """
    from pyhf_eft.workspace.names import listing

    names, given = job.tested(pois or job.unfixed()), options.ranges(spans, "--range")
    if given and set(given) != set(names):
        raise InputError(f"--range must be given for each of {listing(names)}")
    ranges = [given[name] for name in names] if given else None
    choices.update(ranges=ranges, profile=job.profiled(profile), blind=job.blind)
    job.show(pyhf_eft.region(*job.inputs, names, **choices))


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
def coverage(job: Job, at: _Names, profile: _Names, **choices: Any) -> None:
    """Measure each method's coverage with toys of the full likelihood.

    \b
    Example:
      pyhf-eft coverage workspaces/diboson.json --at cW=-0.2:0.2:3 --toys 1000 --seed 1
    """
    given = options.pairs(at, "--at", "NAME=VALUE")
    grid = {name: options.series(text, f"--at {name}") for name, text in given.items()}
    job.tested(list(grid))
    others = job.profiled(profile)
    job.show(pyhf_eft.coverage(*job.inputs, grid, profile=others, blind=job.blind, **choices))


@click.command()
@with_job
def inspect(job: Job) -> None:
    """Coefficients, samples, sensitivity, and what may go wrong.

    \b
    Example:
      pyhf-eft inspect workspaces/diboson.json
    """
    job.show(pyhf_eft.inspect(job.model))


COMMANDS = (interval, test, limit, asimov, region, coverage, inspect)
