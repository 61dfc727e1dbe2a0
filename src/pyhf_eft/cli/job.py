"""The options that all analysis commands share: load their input, and report their result."""

from __future__ import annotations

import dataclasses
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.outputs import FIGURE, RESULT, Output
from pyhf_eft.cli.startup import import_pyhf, kept_to_the_end
from pyhf_eft.exceptions import InputError
from pyhf_eft.results.tables import Table, terminal_width

#: These commands never look at the observations.
_ALWAYS_BLIND = ("inspect", "eigenbasis")
_JOB_OPTIONS = [
    options.files,
    options.patches,
    options.independent,
    click.option(
        "--measurement", metavar="NAME", help="The measurement to use; by default the first."
    ),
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
    click.option(
        "--name", "title", metavar="TEXT", help="What legends and tables call the result."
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
    keep: tuple[str, ...]
    linear: bool
    fix: tuple[str, ...]
    stat_only: bool
    at_nominal: bool
    at_best_fit: bool
    drop_bins: tuple[str, ...]
    floor: float | None
    blind: bool
    lumi_scale: float | None
    title: str | None
    output: str | None
    as_json: bool
    plot: str | None
    labels: str | None
    wilks: bool | None
    frame: dict[str, Any]

    @property
    def workspace(self) -> Any:
        return self._workspace_and_model[0]

    @property
    def model(self) -> Any:
        return self._workspace_and_model[1]

    @property
    def inputs(self) -> tuple[Any, Any]:
        """The arguments (data, model) of an analysis. The data are None with ``--blind``."""
        return None if self.blind else self.workspace.data(self.model), self.model

    @cached_property
    def _workspace_and_model(self) -> tuple[Any, Any]:
        from pyhf_eft.analyses.common.options import Options

        self._check_plot()
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(Options)}
        own["fix"] = options.fixes(self.fix)
        changes, context = Options(**own), click.get_current_context()
        is_blind = self.blind or context.command.name in _ALWAYS_BLIND
        changes.check(is_blind)
        with kept_to_the_end():
            loaded = pyhf_eft.load(
                *self.sources, patches=self.patches, independent=self.independent
            )
        return changes.applied(loaded, self._model_of, is_blind, context.params.get("seed", 0))

    def _model_of(self, workspace: Any, **settings: Any) -> Any:
        if not isinstance(workspace, pyhf_eft.Workspace):
            return workspace.model(self.measurement)
        # A background-only workspace may name a POI that only exists once a signal is patched in,
        # so the POI is set only if the model has it.
        with kept_to_the_end():
            model = workspace.model(self.measurement, poi_name=None, **settings)
        name = self.measurement or workspace.measurement_names[0]
        poi = workspace["measurements"][workspace.measurement_names.index(name)]["config"]["poi"]
        if poi in model.config.parameters:
            model.config.set_poi(poi)
        return model

    def tested(self, names: Sequence[str]) -> Sequence[str]:
        """Check that ``--fix`` holds none of these coefficients, and return them.

        If there are none, the model's POI is checked in their place.
        """
        if names:
            self._check_free(names, options.fixes(self.fix))
        else:
            self._check_free([self.model.config.poi_name], self._fixed)
        return names

    def unfixed(self) -> list[str]:
        """The coefficients that ``--fix`` leaves free."""
        names = [name for name in self.workspace.coefficients if name not in self._fixed]
        if self.workspace.coefficients and not names:
            raise InputError("--fix holds every coefficient; name the one to test with --poi")
        return names

    def profiled(self, names: Sequence[str]) -> Sequence[str]:
        """The coefficients to profile, checked against ``--fix``. 'all' omits the fixed ones."""
        self._check_free(names, options.fixes(self.fix))
        if "all" not in names or not self._fixed.intersection(self.workspace.coefficients):
            return names
        others = (name for name in self.workspace.coefficients if name not in self._fixed)
        return [*(name for name in names if name != "all"), *others]

    def named(self, result: Any) -> Any:
        """The result with its ``--name``."""
        return dataclasses.replace(result, name=self.title)

    def show(self, result: Any) -> None:
        """Give one result its ``--name``, and report it."""
        self.report(self.named(result))

    def report(self, result: Any, drawn: Any = None) -> None:
        """Save, print and plot a result as the options ask. ``drawn`` replaces it in the plot."""
        if self.output not in (None, "-"):
            result.save(self.output)
        if self.as_json or self.output == "-":
            click.echo(result.to_json())
            _warn(result._table())
        else:
            echo_table(result._table())
        if self.plot:
            plot_options = {"labels": self.labels, "wilks": self.wilks, **self.frame}
            pyhf_eft.plot.save(drawn or result, self.plot, **plot_options)

    @cached_property
    def _fixed(self) -> set[str]:
        """The names of the parameters that the patterns of ``--fix`` match."""
        from pyhf_eft.workspace.patterns import matches

        known = self.model.config.parameters
        return {name for pattern in options.fixes(self.fix) for name in matches(pattern, known)}

    def _check_free(self, names: Iterable[str], fixed: Iterable[str]) -> None:
        clash = set(names).intersection(fixed)
        if clash:
            raise InputError(f"--fix holds {min(clash)}, so it cannot be tested or profiled")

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


def echo_table(table: Table) -> None:
    """Print a table, and its warnings on standard error."""
    click.echo(dataclasses.replace(table, warnings=()).text(terminal_width(sys.stdout)))
    _warn(table)


def _warn(table: Table) -> None:
    for message in table.warnings:
        warnings.warn(message, pyhf_eft.EFTWarning, stacklevel=1)


def _job(**values: Any) -> Job:
    import_pyhf()
    return Job(**values)


def with_job(command: options.Command) -> options.Command:
    """Add the options of a :class:`Job` to a command, and pass it as ``job``."""
    keys = [field.name for field in dataclasses.fields(Job)]
    return options.with_frame(options.option_group(_JOB_OPTIONS, keys, "job", _job)(command))
