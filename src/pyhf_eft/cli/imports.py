"""The commands that convert the files of other tools."""

from __future__ import annotations

import os
import re
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import checks, import_combine, options
from pyhf_eft.cli.convert import attach_and_report, name_option, output_option, table_options
from pyhf_eft.exceptions import InputError
from pyhf_eft.results.tables import printable

_Names = tuple[str, ...]


@click.group("import", cls=checks.Group)
def import_() -> None:
    """Convert the files of other tools.

    \b
    Example:
      pyhf-eft import smefit workspaces/smefit/made_up.yaml workspaces/smefit/made_up.json
    """


@import_.command()
@click.argument("names", metavar="[DATA THEORY]...", nargs=-1)
@click.option("--runcard", metavar="FILE", help="Take the data sets and settings from a runcard.")
@click.option("--data", metavar="DIR", help="In place of the runcard's data_path.")
@click.option("--theory", metavar="DIR", help="In place of the runcard's theory_path.")
@click.option("--skip", multiple=True, metavar="NAME", help="Leave out this data set. Repeatable.")
@click.option("--order", default="LO", help="The block of terms, such as NLO_QCD.")
@click.option("--theory-cov", is_flag=True, help="Add the theory covariance.")
@click.option(
    "--theory-variant", metavar="NAME", help="Add this variant of it, in place of 'current'."
)
@click.option(
    "--t0/--no-t0",
    default=None,
    help="Scale MULT systematics by SM / data [default: yes, or a runcard's use_t0].",
)
@options.linear
@output_option
def smefit(
    names: _Names,
    runcard: str | None,
    order: str,
    theory_cov: bool,
    theory_variant: str | None,
    t0: bool | None,
    linear: bool,
    output: str,
    **choices: Any,
) -> None:
    """SMEFiT data sets, or a whole runcard, as one Gaussian measurement.

    \b
    Example:
      pyhf-eft import smefit workspaces/smefit/made_up.yaml workspaces/smefit/made_up.json \\
        --order NLO_QCD -o x.json
      pyhf-eft import smefit --runcard workspaces/smefit/runcard.yaml -o fit.json
    """
    if runcard:
        source = click.get_current_context().get_parameter_source("order")
        if names or theory_cov or theory_variant or source != click.core.ParameterSource.DEFAULT:
            raise InputError("a runcard states its own data sets, orders and theory covariance")
        result = pyhf_eft.importers.smefit_runcard(runcard, t0=t0, **choices)
    elif any(choices.values()) or not names:
        raise InputError(
            "give either pairs of files DATA THEORY, or --runcard with --data, --theory and --skip"
        )
    else:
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
@name_option
@options.linear
@output_option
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
        result = attach_and_report(pyhf_eft.load(workspace), sample, terms, name=name)
    else:
        raise InputError("give either --measurement, or --workspace with --sample")
    _write(result, linear, output)


@import_.command()
@click.argument("table", nargs=-1, required=True)
@click.option("--prediction", required=True, metavar="FILE", help="A terms file with 'sm'.")
@click.option(
    "--covariance",
    multiple=True,
    metavar="[LABEL=]TABLE",
    help="A covariance in place of all errors, or of those with this label. Repeatable.",
)
@click.option(
    "--correlation",
    multiple=True,
    metavar="[LABEL=]TABLE",
    help="The correlation of the errors with this label, or of the 'total'. Repeatable.",
)
@click.option(
    "--breakdown",
    multiple=True,
    metavar="[LABEL=]TABLE",
    help="The shift of each bin by each source, in place of those errors. Repeatable.",
)
@click.option(
    "--correlated", multiple=True, metavar="LABEL", help="Errors that move all bins. Repeatable."
)
@click.option(
    "--uncorrelated", multiple=True, metavar="LABEL", help="Errors of each bin alone. Repeatable."
)
@click.option("--ignore", multiple=True, metavar="LABEL", help="Errors to leave out. Repeatable.")
@click.option("--percent/--absolute", default=None, help="What errors without a % sign are.")
@click.option(
    "--percent-in", multiple=True, metavar="TABLE", help="They are in per cent here. Repeatable."
)
@click.option(
    "--column",
    multiple=True,
    metavar="NAME",
    help="The dependent variable, its number from 1, or 'all'. Repeatable.",
)
@click.option("--matrix-column", metavar="NAME", help="The dependent variable of the matrices.")
@click.option(
    "--matrix-bins",
    metavar="N,N-N,...",
    help="The position in the matrices of each bin, from 1, or 0 for none.",
)
@click.option(
    "--units",
    type=click.Choice(["relative", "absolute", "events"]),
    help="Of the terms, if the file does not say.",
)
@table_options
@options.linear
@output_option
def hepdata(linear: bool, output: str, table_choices: Any, **choices: Any) -> None:
    """A HEPData table and your prediction as a Gaussian measurement.

    The bins of several tables or columns follow each other. A LABEL may be a pattern, such as
    'sys*'.

    \b
    Example:
      pyhf-eft import hepdata workspaces/hepdata/table.yaml --correlated sys --uncorrelated stat \\
        --prediction workspaces/hepdata/prediction.yaml -o x.json
    """
    for kind in ("covariance", "correlation", "breakdown"):
        choices[kind] = [_labelled(text) for text in choices[kind]]
    if choices["matrix_bins"] is not None:
        choices["matrix_bins"] = _positions(choices["matrix_bins"])
    _write(pyhf_eft.importers.hepdata(**choices, **table_choices), linear, output)


def _positions(text: str) -> list[int]:
    """Parse ``--matrix-bins``: whole numbers and ranges of them, which may run backwards."""
    positions: list[int] = []
    for word in text.split(","):
        match = re.fullmatch(r" *([0-9]{1,4})(?:[-:]([0-9]{1,4}))? *", word)
        if match is None:
            raise InputError(f"--matrix-bins takes numbers and ranges, as in 11-20,0, not {word!r}")
        first, last = int(match[1]), int(match[2] or match[1])
        positions += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    return positions


def _labelled(text: str) -> tuple[str | None, str]:
    """Split LABEL=FILE into a pair. The label is None if the whole text names a file."""
    label, _, path = text.partition("=")
    return (label, path) if path and not os.path.exists(text) else (None, text)


@import_.command()
@click.argument("production", metavar="PROD")
@click.argument("decays", metavar="DECAY")
@click.option("--measurement", metavar="FILE", help="Write this measurement with the ratios.")
@click.option("--workspace", metavar="FILE", help="Write this workspace with the ratios.")
@click.option("--decay", metavar="NAME", help="Such as gamgam, for labels that end in no decay.")
@click.option(
    "--sample",
    "samples",
    multiple=True,
    metavar="SAMPLE[=BIN]",
    help="A sample to scale; by default those named like a bin. Repeatable.",
)
@click.option(
    "--pois", metavar="FILE", help="Keep and rescale coefficients as this pois.yaml says."
)
@click.option(
    "--ratios/--absolute", default=None, help="Whether the measured values are ratios to the SM."
)
@click.option(
    "--unmatched",
    type=click.Choice(["drop", "sm"]),
    help="Leave out the bins that have no production terms, or scale only their decay.",
)
@options.linear
@output_option
def stxs(samples: _Names, linear: bool, output: str, **choices: Any) -> None:
    """Higgs production × partial width / total width, onto a measurement or a workspace.

    \b
    Example:
      pyhf-eft import stxs workspaces/stxs/prod.json workspaces/stxs/decay.json \\
        --measurement workspaces/stxs/hgg.json --decay gamgam -o x.json
    """
    texts = [text if "=" in text else f"{text}={text}" for text in samples]
    labels = options.pairs(texts, "--sample", "SAMPLE or SAMPLE=BIN")
    result = pyhf_eft.importers.stxs(samples=labels, **choices)
    _write(result, linear, output)
    if choices["workspace"]:
        _report_samples(result)


def _report_samples(workspace: Any) -> None:
    """Name every sample without terms, since a Higgs sample among them would stay as in the SM."""
    from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, all_samples

    without = dict.fromkeys(
        sample["name"]
        for sample in all_samples(workspace)
        if not any(modifier["type"] in EFT_TYPES for modifier in sample["modifiers"])
    )
    if without:
        click.echo(printable(f"These samples stay as in the SM: {', '.join(without)}"), err=True)


def _write(result: Any, linear: bool, output: str) -> None:
    """Save an imported model, with only its linear terms if asked, and print a summary."""
    from pyhf_eft.workspace.names import listing

    result = pyhf_eft.build.keep(result, linear=True) if linear else result
    pyhf_eft.save(result, output)
    # One clause of a description may list a hundred data sets. Shorten each clause apart, so that
    # the later ones, which say how the data were read, still show.
    clauses = result.get("description", result.source).split("; ")
    summary = "; ".join(listing(clause.split(", ")) for clause in clauses)
    from pyhf_eft.results.base import counted

    count = counted(len(result.coefficients), "coefficient", "coefficients")
    click.echo(printable(f"{summary}: {count}"), err=True)


import_.add_command(import_combine.combine)
COMMANDS = (import_,)
