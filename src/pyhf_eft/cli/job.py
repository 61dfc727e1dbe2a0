"""The input of a command that computes, and where its result goes."""

from __future__ import annotations

import dataclasses
import json
import math
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import click

import pyhf_eft
from pyhf_eft.cli import options
from pyhf_eft.cli.outputs import FIGURE, Output
from pyhf_eft.exceptions import InputError
from pyhf_eft.results.tables import Table, terminal_width

_OPTIONS = [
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
    options.drop_bins,
    click.option("--floor", type=float, metavar="V", help="Raise any bin's total yield to V."),
    click.option("--blind", is_flag=True, help="Use SM Asimov data in place of the observations."),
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
    """The values of the options that all those commands have."""

    sources: tuple[str, ...]
    patches: tuple[str, ...]
    independent: bool
    measurement: str | None
    keep: tuple[str, ...]
    linear: bool
    fix: tuple[str, ...]
    stat_only: bool
    drop_bins: tuple[str, ...]
    floor: float | None
    blind: bool
    as_json: bool
    plot: str | None
    labels: str | None
    wilks: bool | None

    @cached_property
    def workspace(self) -> Any:
        self._check_plot()
        build, fixed = pyhf_eft.build, options.fixes(self.fix)
        loaded = pyhf_eft.load(*self.sources, patches=self.patches, independent=self.independent)
        if self.keep or self.linear:
            loaded = build.keep(loaded, self.keep or None, linear=self.linear)
        if fixed or self.stat_only:
            loaded = build.configure(loaded, fix=fixed, stat_only=self.stat_only)
        return build.drop_bins(loaded, self.drop_bins) if self.drop_bins else loaded

    @cached_property
    def model(self) -> Any:
        if self.floor is not None and not 0 <= self.floor < math.inf:
            raise InputError(f"--floor must be a finite yield of at least 0, not {self.floor:g}")
        workspace = self.workspace
        if not isinstance(workspace, pyhf_eft.Workspace):
            if self.floor is not None:
                raise InputError(
                    "--floor is for workspaces; a Gaussian measurement may predict any value"
                )
            return workspace.model(self.measurement)
        # A background-only workspace names a POI that only a signal patch brings.
        model = workspace.model(self.measurement, poi_name=None, clip_bin_data=self.floor)
        name = self.measurement or workspace.measurement_names[0]
        poi = workspace["measurements"][workspace.measurement_names.index(name)]["config"]["poi"]
        if poi in model.config.parameters:
            model.config.set_poi(poi)
        return model

    @property
    def inputs(self) -> tuple[Any, Any]:
        """The (data, model) that every function takes."""
        return None if self.blind else self.workspace.data(self.model), self.model

    def tested(self, names: Sequence[str]) -> Sequence[str]:
        """The coefficients that were named, checked against ``--fix``; none means the POI."""
        if names:
            self._check_free(names, options.fixes(self.fix))
        else:
            self._check_free([self.model.config.poi_name], self._fixed)
        return names

    def unfixed(self) -> list[str]:
        """The coefficients that ``--fix`` leaves."""
        names = [name for name in self.workspace.coefficients if name not in self._fixed]
        if self.workspace.coefficients and not names:
            raise InputError("--fix holds every coefficient; name the one to test with --poi")
        return names

    def profiled(self, names: Sequence[str]) -> Sequence[str]:
        """The same for ``--profile``, whose 'all' leaves out those that ``--fix`` holds."""
        self._check_free(names, options.fixes(self.fix))
        if "all" not in names or not self._fixed.intersection(self.workspace.coefficients):
            return names
        others = (name for name in self.workspace.coefficients if name not in self._fixed)
        return [*(name for name in names if name != "all"), *others]

    def show(self, result: Any) -> None:
        """Report one result."""
        self.report([result], result._table(), result.to_dict() if self.as_json else None)

    def report(self, results: Sequence[Any], table: Table, document: Any) -> None:
        """Print the results and their warnings, then save the plot."""
        if self.as_json:
            click.echo(json.dumps(document, indent=2, allow_nan=False))
        else:
            click.echo(dataclasses.replace(table, warnings=()).text(terminal_width(sys.stdout)))
        for message in table.warnings:
            warnings.warn(message, pyhf_eft.EFTWarning, stacklevel=1)
        if self.plot:
            pyhf_eft.plot.save(results, self.plot, labels=self.labels, wilks=self.wilks)

    @cached_property
    def _fixed(self) -> set[str]:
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
            from pyhf_eft.plot.style import Names

            check_target(self.plot)
            Names(self.labels)
        elif self.labels is not None or self.wilks is not None:
            raise InputError("--labels and --wilks are for a figure; give --plot FILE too")


with_job = options.gathered(_OPTIONS, [field.name for field in dataclasses.fields(Job)], "job", Job)
