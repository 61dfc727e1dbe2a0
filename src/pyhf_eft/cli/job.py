"""The options that all analysis commands share: load their input, and report their result."""

from __future__ import annotations

import dataclasses
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.outputs import FIGURE, RESULT, Output
from pyhf_eft.exceptions import InputError
from pyhf_eft.remarks import LOG
from pyhf_eft.results.tables import terminal_width

#: These become the keyword arguments that every analysis takes.
_ANALYSIS_OPTIONS = [
    click.option(
        "--keep", multiple=True, metavar="C", help="Keep only these coefficients. Repeatable."
    ),
    options.linear,
    options.fix,
    options.stat_only,
    options.at_nominal,
    click.option(
        "--at-best-fit", is_flag=True, help="Make --fix use the global fit, not nominal values."
    ),
    options.drop_bins,
    click.option("--floor", type=float, metavar="V", help="Raise any bin's total yield to V."),
    click.option("--blind", is_flag=True, help="Use SM Asimov data in place of the observations."),
    click.option(
        "--lumi-scale", type=float, metavar="X", help="With --blind: X times the luminosity."
    ),
    click.option("--name", metavar="TEXT", help="What legends and tables call the result."),
]
_JOB_OPTIONS = [
    options.files,
    options.patches,
    options.independent,
    click.option(
        "--measurement", metavar="NAME", help="The measurement to use; by default the first."
    ),
    click.option(
        "-o",
        "--output",
        cls=Output,
        kind=RESULT,
        metavar="FILE",
        help="Also save the result as JSON.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Write JSON in place of a table."),
    click.option(
        "--plot",
        cls=Output,
        kind=FIGURE,
        metavar="FILE",
        help="Also save a plot (.png, .pdf, .svg).",
    ),
    options.labels,
    options.wilks,
]


@dataclass(frozen=True)
class Job:
    """The values of the options that every analysis command has."""

    sources: tuple[str, ...]
    patches: tuple[str, ...]
    independent: bool
    measurement: str | None
    output: str | None
    as_json: bool
    plot: str | None
    labels: str | None
    wilks: bool | None
    frame: dict[str, Any]
    #: The keyword arguments for the analysis.
    arguments: dict[str, Any]

    def inputs(self) -> tuple[Any, Any]:
        """The arguments (data, model) of an analysis."""
        self._check_plot()
        loaded: Any = pyhf_eft.load(
            *self.sources, patches=self.patches, independent=self.independent
        )
        if not isinstance(loaded, pyhf_eft.Workspace):
            model = loaded.model(self.measurement)
            return loaded.data(model), model
        # A background-only workspace may name a POI that only exists once a signal is patched in,
        # so the POI is set only if the model has it.
        model = loaded.model(self.measurement, poi_name=None)
        index = loaded.measurement_names.index(self.measurement) if self.measurement else 0
        if (poi := loaded["measurements"][index]["config"]["poi"]) in model.config.parameters:
            model.config.set_poi(poi)
        return loaded.data(model), model

    def run(self, analysis: Callable[..., Any], *arguments: Any, **choices: Any) -> None:
        """Call an analysis on the data and the model, and report its result."""
        self.report(analysis(*self.inputs(), *arguments, **choices, **self.arguments))

    def report(self, result: Any) -> None:
        """Save, print and plot a result as the options ask."""
        results = result if isinstance(result, tuple) else [result]
        if self.output not in (None, "-"):
            result.save(self.output)
        if self.as_json or self.output == "-":
            click.echo(result.to_json())
        else:
            echo_table(results)
        echo_remarks(results)
        if self.plot:
            pyhf_eft.plot.save(
                result, self.plot, labels=self.labels, wilks=self.wilks, **self.frame
            )

    def _check_plot(self) -> None:
        """Fail before any computing if the plot could not be made."""
        if self.plot:
            from pyhf_eft.plot.figures import check_target
            from pyhf_eft.plot.frame import Frame
            from pyhf_eft.plot.style import Names

            check_target(self.plot)
            Names(self.labels)
            Frame(**self.frame)
        elif self.labels is not None or self.wilks is not None:
            raise InputError("--labels and --wilks are for a figure; give --plot FILE too")
        elif self.frame:
            raise InputError(f"--{next(iter(self.frame))} is for a figure; give --plot FILE too")


def echo_table(results: Sequence[Any], err: bool = False) -> None:
    """Print results without their warnings."""
    from pyhf_eft.results.base import table_of

    table = dataclasses.replace(table_of(results), warnings=())
    click.echo(table.text(terminal_width(sys.stdout)), err=err)


def echo_remarks(results: Sequence[Any]) -> None:
    """Print the warnings of results on standard error, and with ``-v`` their notes."""
    from pyhf_eft.results.base import warnings_of

    for text in dict.fromkeys(text for result in results for text in result.notes):
        LOG.info(text)
    for text in warnings_of(results):
        warnings.warn(text, pyhf_eft.EFTWarning, stacklevel=1)


def _arguments(fix: Sequence[str], **others: Any) -> dict[str, Any]:
    return {"fix": options.fixes(fix), **others}


def with_job(command: options.Command) -> options.Command:
    """Add the options of a :class:`Job` to a command, and pass it as ``job``."""
    command = options.option_group(_JOB_OPTIONS, "job", Job, ("frame", "arguments"))(command)
    return options.with_frame(
        options.option_group(_ANALYSIS_OPTIONS, "arguments", _arguments)(command)
    )
