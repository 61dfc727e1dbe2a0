"""The commands that build and edit files."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import bases, options
from pyhf_eft.cli.outputs import MODEL, TERMS, Output
from pyhf_eft.results.tables import printable

_Names = tuple[str, ...]


def _output_option_for(kind: str) -> Any:
    what = "Where to write; - is standard output."
    return click.option(
        "-o", "--output", cls=Output, kind=kind, default="-", metavar="FILE", help=what
    )


output_option = _output_option_for(MODEL)
name_option = click.option("--name", default="eft", help="The name of the new modifier.")


def _table_choices(headings: _Names, skip: _Names) -> dict[str, Any]:
    return {"headings": options.pairs(headings, "--heading", "HEADING=MONOMIAL"), "skip": skip}


table_options = options.option_group(
    [
        click.option(
            "--heading",
            "headings",
            multiple=True,
            metavar="HEADING=MONOMIAL",
            help="The term under this heading of a table. Repeatable.",
        ),
        click.option(
            "--skip",
            multiple=True,
            metavar="NAME",
            help="Leave out this column or row. Repeatable.",
        ),
    ],
    "table_choices",
    _table_choices,
)
_channel_option = click.option(
    "--channel", "channels", multiple=True, metavar="NAME", help="Only in this channel. Repeatable."
)


def _editing_command(edit: Callable[..., Any]) -> Callable[..., None]:
    """Make a command of a function that takes a workspace and returns the edited one."""

    @options.files
    @options.patches
    @options.independent
    @output_option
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
        from pyhf_eft.builders.settings import define_settings

        build = pyhf_eft.build
        fixed, limits = options.fixes(fix), options.ranges(bounds, "--bounds")
        before = pyhf_eft.load(*sources, patches=patches, independent=independent)
        # Fix normalisation factors before the edit, or it would warn that the old POI stays free.
        normfactors = {
            name for name, kind in getattr(before, "modifiers", ()) if kind == "normfactor"
        }
        fixed_first = {name: value for name, value in fixed.items() if name in normfactors}
        their_bounds = {name: pair for name, pair in limits.items() if name in fixed_first}
        directions = rest.pop("directions", None)
        held = {key: rest.pop(key) for key in ("stat_only", "at_nominal") if key in rest}
        edited = edit(
            define_settings(before, fix=fixed_first, bounds=their_bounds)
            if fixed_first
            else before,
            **rest,
        )
        if directions is not None:
            edited = bases.to_eigenbasis(edited, directions, fixed, quiet=output == "-")
        # Only ``edit`` records its settings as changes. Those of ``attach`` and ``mark`` are part
        # of the definition of the model that they build.
        configure: Any = build.configure if edit.__name__ == "edit" else define_settings
        after = configure(edited, poi=poi, fix=fixed, bounds=limits, **held)
        pyhf_eft.save(build.patch(before, after) if as_patch else after, output)

    return command


@click.command()
@click.option("--sample", required=True, metavar="NAME", help="The SM sample.")
@click.option("--terms", required=True, metavar="FILE", help="Its terms: JSON, YAML, CSV or TSV.")
@click.option(
    "--units", type=click.Choice(["relative", "events"]), help="If the file does not say."
)
@_channel_option
@name_option
@table_options
@_editing_command
def attach(
    workspace: Any, sample: str, terms: str, channels: _Names, table_choices: Any, **choices: Any
) -> Any:
    """Attach per-bin terms to a sample of a workspace.

    \b
    Example:
      pyhf-eft attach workspaces/stock.json --sample WW --terms workspaces/terms.yaml \\
        --fix mu=1 -o eft.json
    """
    return attach_and_report(
        workspace, sample, terms, channel=channels or None, **table_choices, **choices
    )


def attach_and_report(workspace: Any, sample: str, terms: Any, **choices: Any) -> Any:
    """Attach the terms, and say which of the sample's channels got them."""
    from pyhf_eft.workspace.names import listing

    result = pyhf_eft.build.attach(workspace, sample, terms, **choices)
    with_terms, without_terms = [], []
    for before, after in zip(workspace["channels"], result["channels"], strict=True):
        if before != after:
            with_terms.append(before["name"])
        elif any(one["name"] == sample for one in before["samples"]):
            without_terms.append(before["name"])
    report = f"{sample} got terms in {listing(with_terms)}"
    if without_terms:
        report += f", and none in {listing(without_terms)}"
    click.echo(printable(f"{report}. Coefficients: {listing(result.coefficients)}"), err=True)
    return result


@click.command()
@click.option(
    "--template", multiple=True, required=True, metavar="SAMPLE=MONOMIAL", help="Repeatable."
)
@_channel_option
@_editing_command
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
@options.at_nominal
@options.drop_bins
@bases.define
@bases.rotation
@bases.directions
@_editing_command
def edit(
    workspace: Any,
    names: _Names,
    linear: bool,
    split_staterror: bool,
    drop_bins: _Names,
    relations: _Names,
    rotation: str | None,
) -> Any:
    """Change the basis, keep some coefficients or the linear terms, or change settings.

    The order is --define, --rotation, --keep and --linear, --eigenbasis, --stat-only.

    \b
    Example:
      pyhf-eft edit workspaces/diboson.json --keep cW --linear --bounds cW=-2:2 -o linear.json
    """
    if split_staterror:
        workspace = pyhf_eft.build.configure(workspace, split_staterror=True)
    if drop_bins:
        workspace = pyhf_eft.build.drop_bins(workspace, drop_bins)
    workspace = bases.changed(workspace, relations, rotation)
    return pyhf_eft.build.keep(workspace, names or None, linear=linear)


@click.command()
@click.argument("benchmarks")
@click.option("--degree", default=2, help="The highest degree to fit.")
@click.option("--partial", is_flag=True, help="Leave out terms that the points cannot determine.")
@click.option("--approximate", is_flag=True, help="Accept a fit that misses the benchmarks.")
@click.option(
    "--units",
    type=click.Choice(["events", "relative"]),
    default="events",
    help="Of the terms written.",
)
@_output_option_for(TERMS)
def derive(benchmarks: str, units: str, output: str, **choices: Any) -> None:
    """Derive terms from samples simulated at benchmark points.

    \b
    Example:
      pyhf-eft derive workspaces/benchmarks.yaml -o terms.json
    """
    result = pyhf_eft.build.derive(benchmarks, **choices)
    pyhf_eft.save(result.to_terms(units), output)
    click.echo(result, err=output == "-")


COMMANDS = (attach, mark, edit, derive)
