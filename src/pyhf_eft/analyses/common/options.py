"""The options that every analysis takes to change its model, in Python and on the command line."""

from __future__ import annotations

import copy
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, TypeVar, cast

import numpy as np

from pyhf_eft.analyses.common.held import AT_BEST_FIT, Held
from pyhf_eft.builders.breakdowns import drop_bins
from pyhf_eft.builders.editing import as_names
from pyhf_eft.builders.luminosity import scale_luminosity
from pyhf_eft.builders.selection import keep
from pyhf_eft.builders.settings import describe_fixes, require_nuisances, with_settings
from pyhf_eft.exceptions import InputError
from pyhf_eft.fitting.problem import checked_data
from pyhf_eft.polynomial import Array
from pyhf_eft.results.kinds.interval import Intervals
from pyhf_eft.workspace.gaussian import GaussianMeasurement, GaussianModel
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.patterns import matches, matching
from pyhf_eft.workspace.storage.changes import record

_R = TypeVar("_R")

#: ``with_options`` adds these lines to the "Args" section of each analysis's docstring.
_OPTION_DOCS = """\
name: What legends and tables call the result.
keep: The only coefficients to keep.
linear: Whether to keep only the linear terms.
fix: A dict from names or patterns to the value at which to hold those parameters, or to None for
    their nominal values. A single name or a list of names also means nominal values.
stat_only: Whether to hold every constrained parameter at its value in the global fit.
at_nominal: Whether ``stat_only`` holds them at their nominal values instead.
at_best_fit: Whether ``fix`` uses the global fit in place of nominal values.
drop_bins: Patterns of the bins to leave out.
floor: The least total yield of a bin.
lumi_scale: Project a blind result to this many times the luminosity.
"""


@dataclass(frozen=True)
class Options:
    """What is changed in a model before it is analysed."""

    _: KW_ONLY
    keep: str | Sequence[str] = ()
    linear: bool = False
    fix: Mapping[str, float | None] | str | Sequence[str] = ()
    stat_only: bool = False
    at_nominal: bool = False
    at_best_fit: bool = False
    drop_bins: str | Sequence[str] = ()
    floor: float | None = None
    lumi_scale: float | None = None

    @property
    def fixes(self) -> dict[str, float | None]:
        """The value for each pattern of ``fix``."""
        return (
            dict(self.fix) if isinstance(self.fix, Mapping) else dict.fromkeys(as_names(self.fix))
        )

    def check(self, blind: bool) -> None:
        """Refuse options that do not go together."""
        if self.floor is not None and not 0 <= self.floor < math.inf:
            raise InputError(f"--floor must be a finite yield of at least 0, not {self.floor:g}")
        if self.at_best_fit and not (self.stat_only or None in self.fixes.values()):
            raise InputError("--at-best-fit needs --stat-only, or a --fix without a value")
        if self.at_nominal and (self.at_best_fit or not self.stat_only):
            raise InputError("--at-nominal needs --stat-only, and contradicts --at-best-fit")
        if self.lumi_scale is not None and not blind:
            raise InputError("--lumi-scale needs --blind, since no data exist at that luminosity")

    def applied(
        self, loaded: Any, build: Callable[..., Any], blind: bool, seed: int = 0
    ) -> tuple[Any, Any]:
        """The changed workspace or measurement, and its model.

        ``build`` makes the model of a workspace, given further options of ``Workspace.model``.
        """
        if self.floor is not None and not isinstance(loaded, Workspace):
            raise InputError(
                "--floor is for workspaces; a Gaussian measurement may predict any value"
            )
        floor = {} if self.floor is None else {"clip_bin_data": self.floor}
        if len(self.keep) or self.linear:
            loaded = keep(loaded, self.keep if len(self.keep) else None, linear=self.linear)
        if self.lumi_scale is not None:
            loaded = scale_luminosity(loaded, self.lumi_scale)
        # On the Asimov data of a blind analysis, the best fit is at the nominal values.
        is_fitted = self.stat_only and not (self.at_nominal or blind)
        patterns = [
            k for k, v in self.fixes.items() if self.at_best_fit and not blind and v is None
        ]
        fixed_now = {k: v for k, v in self.fixes.items() if k not in patterns}
        loaded = free = with_settings(loaded, fix=fixed_now) if fixed_now else loaded
        if self.stat_only and not is_fitted:
            loaded = with_settings(free, nominal_only=True)
        known = [*loaded.coefficients, *dict(getattr(loaded, "modifiers", ()))] if patterns else []
        names = [name for pattern in patterns for name in matching(pattern, known, "parameter")]
        changes = [f"{describe_fixes(dict.fromkeys(patterns))} at the best fit"] if patterns else []
        if is_fitted:
            require_nuisances(loaded)
            changes.append(AT_BEST_FIT)
        loaded = _with_record(self._without_bins(loaded), changes)
        model = build(loaded, **floor)
        if changes:
            constrained = model.config.auxdata_order if is_fitted else []
            model.held = Held(seed, at_best_fit=(*names, *constrained))
        elif self.at_nominal and not blind:
            fixed = build(self._without_bins(free)).config.suggested_fixed()
            model.held = Held(seed, fixed_otherwise=tuple(fixed))
        return loaded, model

    def _without_bins(self, loaded: Any) -> Any:
        return drop_bins(loaded, self.drop_bins) if len(self.drop_bins) else loaded


def _with_record(loaded: Any, changes: Sequence[str]) -> Any:
    """A copy of a workspace or a measurement that lists these changes, if there are any."""
    if not changes:
        return loaded
    spec = copy.deepcopy(dict(loaded))
    for change in changes:
        record(spec, change)
    return type(loaded)(spec, source=loaded.source)


def with_options(function: Callable[..., _R]) -> Callable[..., _R]:
    """Give an analysis the fields of :class:`Options`, and ``name``, as further arguments."""
    signature, added = inspect.signature(function), inspect.signature(Options).parameters

    @functools.wraps(function)
    def analysis(*arguments: Any, name: str | None = None, **keywords: Any) -> _R:
        chosen = {f.name: keywords.pop(f.name) for f in fields(Options) if f.name in keywords}
        bound = signature.bind(*arguments, **keywords)
        if any(_is_set(value) for value in chosen.values()):
            _change_model(
                bound.arguments, Options(**chosen), is_blind="data" not in signature.parameters
            )
        result: Any = function(*bound.args, **bound.kwargs)
        if name is not None and isinstance(result, Intervals):
            result = Intervals(replace(one, name=str(name)) for one in result)
        elif name is not None:
            result = replace(result, name=str(name))
        return cast(_R, result)

    name = inspect.Parameter(
        "name", inspect.Parameter.KEYWORD_ONLY, default=None, annotation="str | None"
    )
    parameters = [*signature.parameters.values(), name, *added.values()]
    vars(analysis)["__signature__"] = signature.replace(parameters=parameters)
    text = inspect.cleandoc(function.__doc__ or "")
    option_docs = textwrap.indent(_OPTION_DOCS, " " * 4)
    analysis.__doc__ = text.replace("\n\nReturns:", f"\n{option_docs}\nReturns:", 1)
    return analysis


def _is_set(value: Any) -> bool:
    """Whether an option was given. A floor of 0 counts, but False and an empty list do not."""
    return (
        value is not None
        and value is not False
        and (not isinstance(value, Sized) or len(value) > 0)
    )


def _change_model(arguments: dict[str, Any], options: Options, is_blind: bool) -> None:
    """Apply the options to an analysis's ``arguments``, in place.

    This replaces the model and the data. It also expands ``profile="all"`` to the coefficients that
    ``fix`` leaves free.
    """
    model, data = arguments["model"], arguments.get("data")
    is_blind = is_blind or arguments.get("blind", False)
    options.check(is_blind)
    if not hasattr(model, "config"):
        raise InputError("the arguments are (data, model), with model = workspace.model()")
    config = model.config
    values = np.zeros(config.nmaindata) if is_blind else checked_data(data, model)
    settings: dict[str, Any] = {}
    if isinstance(model, GaussianModel):
        poi = {"poi": config.poi_name} if config.poi_name else {}
        loaded: Any = GaussianMeasurement({**model.spec, "observed": values, **poi})
    else:
        loaded = Workspace.build(model, values)
        settings = {"modifier_settings": config.modifier_settings}
        settings |= {
            key: getattr(model.main_model, key) for key in ("clip_bin_data", "clip_sample_data")
        }
    seed = arguments.get("seed") or getattr(arguments.get("method"), "seed", 0)
    loaded, new = options.applied(
        loaded, lambda one, **more: one.model(**settings | more), is_blind, seed
    )
    arguments["model"] = new
    if not is_blind:
        arguments["data"] = loaded.data(new, include_auxdata=False) + _auxiliary_data(
            values, config, new.config
        )
    if "all" in as_names(arguments.get("profile", ())) and options.fixes:
        known = new.config.parameters
        held = {name for pattern in options.fixes for name in matches(pattern, known)}
        arguments["profile"] = [name for name in loaded.coefficients if name not in held]


def _auxiliary_data(data: Array, old: Any, new: Any) -> list[float]:
    """The caller's auxiliary data, which may be a toy's, for the parameters of the new model."""
    first, given = old.nmaindata, {}
    for name in old.auxdata_order:
        size = old.param_set(name).n_parameters
        if not np.array_equal(data[first : first + size], old.param_set(name).auxdata):
            given[name] = data[first : first + size].tolist()
        first += size
    values: list[float] = []
    for name in new.auxdata_order:
        own = new.param_set(name).auxdata
        if len(given.get(name, own)) != len(own):
            raise InputError(f"drop_bins cannot carry over your own auxiliary data of {name!r}")
        values += given.get(name, own)
    return values
