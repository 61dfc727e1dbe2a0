"""The commands that build and import files."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.exceptions import InputError

_Names = tuple[str, ...]

_output = click.option(
    "-o", "--output", default="-", metavar="FILE", help="Where to write; - is standard output."
)
_name = click.option("--name", default="eft", help="The name of the new modifier.")
_channel = click.option("--channel", metavar="NAME", help="Only in this channel.")


def _edits(edit: Callable[..., Any]) -> Callable[..., None]:
    """Make a command of a function that takes a workspace and returns the edited one."""

    @options.files
    @options.patches
    @_output
    @click.option("--as-patch", is_flag=True, help="Write the change as a JSON Patch.")
    @click.option("--poi", metavar="C", help="The new parameter of interest.")
    @click.option(
        "--fix", multiple=True, metavar="NAME=V", help="Fix a parameter, such as mu=1. Repeatable."
    )
    @click.option(
        "--bounds",
        multiple=True,
        metavar="C=LOW:HIGH",
        help="Physical bounds, such as c=0:inf. Repeatable.",
    )
    @functools.wraps(edit)
    def command(
        sources: _Names,
        patches: _Names,
        output: str,
        as_patch: bool,
        poi: str | None,
        fix: _Names,
        bounds: _Names,
        **rest: Any,
    ) -> None:
        build, fixed, limits = (
            pyhf_eft.build,
            options.values(fix, "--fix"),
            options.ranges(bounds, "--bounds"),
        )
        before = pyhf_eft.load(*sources, patches=patches)
        # Fixing the old POI first spares the warning that it stays free.
        stock = {name: fixed[name] for name, _ in getattr(before, "modifiers", ()) if name in fixed}
        edited = edit(build.configure(before, fix=stock) if stock else before, **rest)
        after = build.configure(edited, poi=poi, fix=fixed, bounds=limits)
        pyhf_eft.save(build.patch(before, after) if as_patch else after, output)

    return command


@click.command()
@click.option("--sample", required=True, metavar="NAME", help="The SM sample.")
@click.option("--terms", required=True, metavar="FILE", help="Its terms; see docs/building.md.")
@click.option(
    "--units", type=click.Choice(["relative", "events"]), help="If the file does not say."
)
@_channel
@_name
@_edits
def attach(workspace: Any, sample: str, terms: str, **choices: Any) -> Any:
    """Attach per-bin terms to a sample of a workspace.

    \b
    Example:
      pyhf-eft attach workspaces/stock.json --sample WW --terms workspaces/terms.yaml \\
        --fix mu=1 -o eft.json
    """
    return pyhf_eft.build.attach(workspace, sample, terms, **choices)


@click.command()
@click.option(
    "--template", multiple=True, required=True, metavar="SAMPLE=MONOMIAL", help="Repeatable."
)
@_channel
@_edits
def mark(workspace: Any, template: _Names, channel: str | None) -> Any:
    """Mark samples as interference, square or cross templates.

    \b
    Example:
      pyhf-eft mark workspaces/stock.json --template 'top=fT0*fT0' --fix mu=1 -o marked.json
    """
    return pyhf_eft.build.mark(
        workspace, options.pairs(template, "--template", "SAMPLE=MONOMIAL"), channel=channel
    )


@click.command()
@click.option(
    "--keep", "names", multiple=True, metavar="C", help="Keep only these coefficients. Repeatable."
)
@options.linear
@_edits
def edit(workspace: Any, names: _Names, linear: bool) -> Any:
    """Keep some coefficients or the linear terms, or change settings.

    \b
    Example:
      pyhf-eft edit workspaces/diboson.json --keep cW --linear --bounds cW=-2:2 -o linear.json
    """
    return pyhf_eft.build.keep(workspace, names or None, linear=linear)


@click.command()
@click.argument("benchmarks")
@click.option("--degree", default=2, help="The highest degree to fit.")
@click.option(
    "--units",
    type=click.Choice(["events", "relative"]),
    default="events",
    help="Of the terms written.",
)
@_output
def derive(benchmarks: str, degree: int, units: str, output: str) -> None:
    """Derive terms from samples simulated at benchmark points.

    \b
    Example:
      pyhf-eft derive workspaces/benchmarks.yaml -o terms.json
    """
    result = pyhf_eft.build.derive(benchmarks, degree=degree)
    pyhf_eft.save(result.to_terms(units), output)
    click.echo(result, err=output == "-")


@click.group("import")
def import_() -> None:
    """Convert the files of other tools.

    \b
    Example:
      pyhf-eft import smefit commondata/X.yaml theory/X.json -o x.json
    """


@import_.command()
@click.argument("names", metavar="DATA THEORY [DATA THEORY]...", nargs=-1, required=True)
@click.option("--order", default="LO", help="The block of terms, such as NLO_QCD.")
@click.option("--theory-cov", is_flag=True, help="Add the theory covariance.")
@click.option(
    "--theory-variant", metavar="NAME", help="Add this variant of it, in place of 'current'."
)
@options.linear
@_output
def smefit(
    names: _Names,
    order: str,
    theory_cov: bool,
    theory_variant: str | None,
    linear: bool,
    output: str,
) -> None:
    """SMEFiT data sets as one Gaussian measurement.

    \b
    Example:
      pyhf-eft import smefit commondata/X.yaml theory/X.json --order NLO_QCD -o x.json
    """
    pairs: Any = [names[i : i + 2] for i in range(0, len(names), 2)]
    variant = theory_variant or ("current" if theory_cov else None)
    _write(pyhf_eft.importers.smefit(pairs, order=order, theory_covariance=variant), linear, output)


@import_.command()
@click.argument("scalings", metavar="SCALING...", nargs=-1, required=True)
@click.option("--measurement", metavar="FILE", help="Write this measurement with the terms.")
@click.option("--ratios/--absolute", default=None, help="Whether its values are ratios to the SM.")
@click.option("--workspace", metavar="FILE", help="Write this workspace with the terms.")
@click.option("--sample", metavar="NAME", help="The workspace's sample that gets them.")
@click.option(
    "--bins",
    multiple=True,
    metavar="CHANNEL=LABEL,...",
    help="The labels of a channel's bins. Repeatable.",
)
@_name
@options.linear
@_output
def eft2obs(
    scalings: _Names,
    measurement: str | None,
    ratios: bool | None,
    workspace: str | None,
    sample: str | None,
    bins: _Names,
    name: str,
    linear: bool,
    output: str,
) -> None:
    """EFT2Obs scalings onto a measurement or a workspace sample.

    \b
    Example:
      pyhf-eft import eft2obs scaling.json --measurement measurement.yaml -o x.json
    """
    if measurement and not (workspace or sample or bins):
        _write(pyhf_eft.importers.eft2obs(scalings, measurement, ratios=ratios), linear, output)
    elif workspace and sample and bins and not measurement:
        given = options.pairs(bins, "--bins", "CHANNEL=LABEL,LABEL,...")
        labels = {
            name: [label.strip() for label in text.split(",")] for name, text in given.items()
        }
        terms = pyhf_eft.importers.eft2obs_terms(scalings, labels)
        _write(pyhf_eft.build.attach(workspace, sample, terms, name=name), linear, output)
    else:
        raise InputError("give either --measurement, or all of --workspace, --sample and --bins")


def _write(result: Any, linear: bool, output: str) -> None:
    result = pyhf_eft.build.keep(result, linear=True) if linear else result
    pyhf_eft.save(result, output)
    click.echo(
        f"{result.get('description', result.source)}: {len(result.coefficients)} coefficients",
        err=True,
    )


COMMANDS = (attach, mark, edit, derive, import_)
