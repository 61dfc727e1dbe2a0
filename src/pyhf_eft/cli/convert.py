"""The commands that build and import files."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options, repeats
from pyhf_eft.exceptions import InputError
from pyhf_eft.results.tables import printable

_Names = tuple[str, ...]

_output = click.option(
    "-o", "--output", default="-", metavar="FILE", help="Where to write; - is standard output."
)
_name = click.option("--name", default="eft", help="The name of the new modifier.")
_channel = click.option(
    "--channel", "channels", multiple=True, metavar="NAME", help="Only in this channel. Repeatable."
)


def _edits(edit: Callable[..., Any]) -> Callable[..., None]:
    """Make a command of a function that takes a workspace and returns the edited one."""

    @options.files
    @options.patches
    @options.independent
    @_output
    @click.option("--as-patch", is_flag=True, help="Write the change as a JSON Patch.")
    @click.option("--poi", metavar="C", help="The new parameter of interest.")
    @options.fix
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
        independent: bool,
        output: str,
        as_patch: bool,
        poi: str | None,
        fix: _Names,
        bounds: _Names,
        **rest: Any,
    ) -> None:
        build, fixed, limits = (
            pyhf_eft.build,
            options.fixes(fix),
            options.ranges(bounds, "--bounds"),
        )
        before = pyhf_eft.load(*sources, patches=patches, independent=independent)
        # Fixing the old POI first spares the warning that it stays free.
        strengths = {
            name for name, kind in getattr(before, "modifiers", ()) if kind == "normfactor"
        }
        early = {name: value for name, value in fixed.items() if name in strengths}
        room = {name: pair for name, pair in limits.items() if name in early}
        edited = edit(build.configure(before, fix=early, bounds=room) if early else before, **rest)
        after = build.configure(edited, poi=poi, fix=fixed, bounds=limits)
        pyhf_eft.save(build.patch(before, after) if as_patch else after, output)

    return command


@click.command()
@click.option("--sample", required=True, metavar="NAME", help="The SM sample.")
@click.option("--terms", required=True, metavar="FILE", help="Its terms: JSON, YAML, CSV or TSV.")
@click.option(
    "--units", type=click.Choice(["relative", "events"]), help="If the file does not say."
)
@_channel
@_name
@_edits
def attach(workspace: Any, sample: str, terms: str, channels: _Names, **choices: Any) -> Any:
    """Attach per-bin terms to a sample of a workspace.

    \b
    Example:
      pyhf-eft attach workspaces/stock.json --sample WW --terms workspaces/terms.yaml \\
        --fix mu=1 -o eft.json
    """
    return _attach(workspace, sample, terms, channel=channels or None, **choices)


def _attach(workspace: Any, sample: str, terms: Any, **choices: Any) -> Any:
    """Attach the terms, and say which of the sample's channels got them."""
    from pyhf_eft.workspace.names import listing

    result = pyhf_eft.build.attach(workspace, sample, terms, **choices)
    got, without = [], []
    for before, after in zip(workspace["channels"], result["channels"], strict=True):
        if before != after:
            got.append(before["name"])
        elif any(one["name"] == sample for one in before["samples"]):
            without.append(before["name"])
    report = f"{sample} got terms in {listing(got)}"
    if without:
        report += f", and none in {listing(without)}"
    click.echo(printable(f"{report}. Coefficients: {listing(result.coefficients)}"), err=True)
    return result


@click.command()
@click.option(
    "--template", multiple=True, required=True, metavar="SAMPLE=MONOMIAL", help="Repeatable."
)
@_channel
@_edits
def mark(workspace: Any, template: _Names, channels: _Names) -> Any:
    """Mark samples as interference, square or cross templates.

    \b
    Example:
      pyhf-eft mark workspaces/stock.json --template 'top=fT0*fT0' --fix mu=1 -o marked.json
    """
    return pyhf_eft.build.mark(
        workspace,
        options.pairs(template, "--template", "SAMPLE=MONOMIAL"),
        channel=channels or None,
    )


@click.command()
@click.option(
    "--keep", "names", multiple=True, metavar="C", help="Keep only these coefficients. Repeatable."
)
@options.linear
@click.option(
    "--split-staterror", is_flag=True, help="Give each template that shares a staterror its own."
)
@options.stat_only
@options.drop_bins
@_edits
def edit(
    workspace: Any,
    names: _Names,
    linear: bool,
    split_staterror: bool,
    stat_only: bool,
    drop_bins: _Names,
) -> Any:
    """Keep some coefficients or the linear terms, or change settings.

    \b
    Example:
      pyhf-eft edit workspaces/diboson.json --keep cW --linear --bounds cW=-2:2 -o linear.json
    """
    if split_staterror:
        workspace = pyhf_eft.build.configure(workspace, split_staterror=True)
    if stat_only:
        workspace = pyhf_eft.build.configure(workspace, stat_only=True)
    if drop_bins:
        workspace = pyhf_eft.build.drop_bins(workspace, drop_bins)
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


@click.group("import", cls=repeats.Group)
def import_() -> None:
    """Convert the files of other tools.

    \b
    Example:
      pyhf-eft import smefit workspaces/smefit/data.yaml workspaces/smefit/theory.json --t0
    """


@import_.command()
@click.argument("names", metavar="DATA THEORY [DATA THEORY]...", nargs=-1, required=True)
@click.option("--order", default="LO", help="The block of terms, such as NLO_QCD.")
@click.option("--theory-cov", is_flag=True, help="Add the theory covariance.")
@click.option(
    "--theory-variant", metavar="NAME", help="Add this variant of it, in place of 'current'."
)
@click.option(
    "--t0/--no-t0", default=None, help="Scale MULT systematics by SM / data, as SMEFiT's use_t0."
)
@options.linear
@_output
def smefit(
    names: _Names,
    order: str,
    theory_cov: bool,
    theory_variant: str | None,
    t0: bool | None,
    linear: bool,
    output: str,
) -> None:
    """SMEFiT data sets as one Gaussian measurement.

    \b
    Example:
      pyhf-eft import smefit workspaces/smefit/data.yaml workspaces/smefit/theory.json \\
        --order NLO_QCD --t0 -o x.json
    """
    pairs: Any = [names[i : i + 2] for i in range(0, len(names), 2)]
    variant = theory_variant or ("current" if theory_cov else None)
    result = pyhf_eft.importers.smefit(pairs, order=order, theory_covariance=variant, t0=t0)
    _write(result, linear, output)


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
    help="The labels, edges (0-50) or positions of a channel's bins. Repeatable.",
)
@click.option(
    "--unmatched",
    type=click.Choice(["drop", "sm"]),
    help="Leave out the bins that have no scaling, or keep them as in the SM.",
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
    unmatched: str | None,
    name: str,
    linear: bool,
    output: str,
) -> None:
    """EFT2Obs scalings onto a measurement or a workspace sample.

    \b
    Example:
      pyhf-eft import eft2obs workspaces/eft2obs/scaling.json \\
        --measurement workspaces/eft2obs/measurement.yaml -o x.json
    """
    importers = pyhf_eft.importers
    if measurement and not (workspace or sample or bins):
        result = importers.eft2obs(scalings, measurement, ratios=ratios, unmatched=unmatched)
    elif workspace and sample and not measurement:
        given = options.pairs(bins, "--bins", "CHANNEL=LABEL,LABEL,...")
        labels = {
            name: [label.strip() for label in text.split(",")] for name, text in given.items()
        }
        terms = importers.eft2obs_terms(scalings, labels or None, unmatched=unmatched)
        result = _attach(pyhf_eft.load(workspace), sample, terms, name=name)
    else:
        raise InputError("give either --measurement, or --workspace with --sample")
    _write(result, linear, output)


def _write(result: Any, linear: bool, output: str) -> None:
    from pyhf_eft.workspace.names import listing

    result = pyhf_eft.build.keep(result, linear=True) if linear else result
    pyhf_eft.save(result, output)
    # A description may list a hundred data sets, and then says how they were read.
    clauses = result.get("description", result.source).split("; ")
    summary = "; ".join(listing(clause.split(", ")) for clause in clauses)
    click.echo(printable(f"{summary}: {len(result.coefficients)} coefficients"), err=True)


COMMANDS = (attach, mark, edit, derive, import_)
