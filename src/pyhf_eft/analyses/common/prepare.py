"""Turn a model, its data and the options into the problem that an analysis works on.

This is the only way in, for the functions and for the commands that call them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.held import AT_BEST_FIT, best_parameters, nominal_doubts
from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.rebuilding import rebuilt
from pyhf_eft.builders.settings import (
    AT_NOMINAL,
    describe_fixes,
    fixed_values,
    nominal_values,
    require_nuisances,
)
from pyhf_eft.exceptions import InputError
from pyhf_eft.fitting.problem import Names, Overrides, Problem, listed, set_up
from pyhf_eft.results.tables import natural
from pyhf_eft.workspace.storage.changes import in_order


def prepare(
    model: Any,
    data: Any,
    options: Options,
    tested: Names | None = None,
    profile: Names = (),
    seed: int = 0,
) -> Problem:
    """The problem with these tested coefficients; by default the model's POI."""
    return Prepared(model, data, options, seed).problem(tested, profile)


class Prepared:
    """A model and its data with the options applied, for an analysis that needs several problems.

    ``seed`` is for the global fit at which parameters are held.
    """

    def __init__(self, model: Any, data: Any, options: Options, seed: int = 0) -> None:
        if not hasattr(model, "config"):
            raise InputError("the arguments are (data, model), with model = workspace.model()")
        if options.stat_only:
            require_nuisances(model)
        self.model, self.data = rebuilt(model, data, options)
        self.options, self._seed = options, seed
        #: The model's Wilson coefficients by name. A stock pyhf model has none.
        self.coefficients = getattr(self.model.config, "coefficients", {})
        #: The value of each parameter that ``fix`` matches, or None if it states none.
        self.fixed = fixed_values(options.fixes, self.model.config.parameters)

    def free(self, names: Names | None = "all") -> list[str] | None:
        """The names as a list, in which "all" stands for each coefficient that is not fixed."""
        known = self.coefficients
        if not (isinstance(names, str) and names == "all" and "all" not in known):
            return None if names is None else listed(names)
        found = [name for name, one in known.items() if not (one.is_fixed or name in self.fixed)]
        if known and not found:
            raise InputError("every coefficient is fixed; name the one to test")
        return sorted(found, key=natural) or None

    def problem(
        self, tested: Names | None, profile: Names = (), held: Mapping[str, float] | None = None
    ) -> Problem:
        """``held`` has the values of coefficients that are neither tested nor profiled."""
        options, config, tested = self.options, self.model.config, self.free(tested)
        named = [*(tested or []), *listed(profile)]
        # A pattern gives way to a coefficient that is named, but not to the model's own POI.
        clashes = {*named} & {*options.fixes} | (
            {config.poi_name} & {*self.fixed} if not tested else set()
        )
        if clashes:
            raise InputError(f"--fix holds {min(clashes)}, so it cannot be tested or profiled")
        fixed = {name: value for name, value in self.fixed.items() if name not in named}
        stated = {name: value for name, value in fixed.items() if value is not None}
        for name in stated:
            self._check_bounds(name, stated[name])
        unstated = [name for name in fixed if name not in stated]
        constrained = [
            name for name in config.auxdata_order if options.stat_only and name not in fixed
        ]
        # On the Asimov data of a blind analysis, the best fit is at the nominal values.
        fitted = unstated * options.at_best_fit + constrained * (not options.at_nominal)
        fitted *= not options.blind
        values = {**(held or {}), **stated}
        values |= {name: self._nominal(name) for name in unstated if name not in fitted}

        def holding(more: Mapping[str, Any], also_free: Sequence[str] = ()) -> Problem:
            return self._holding({**values, **more}, tested, [*listed(profile), *also_free])

        if fitted:
            coefficients = [name for name in fitted if name in self.coefficients]
            best = best_parameters(holding({}, coefficients), self._seed)
            values |= {name: best[config.par_slice(name)] for name in fitted}
        problem = holding({name: self._nominal(name) for name in constrained if name not in fitted})
        doubts = []
        if options.at_nominal and not options.blind:
            doubts = nominal_doubts(problem, holding({}), self._seed)
        return replace(
            problem,
            remarks=(*problem.remarks, *doubts),
            changes=in_order([*problem.changes, *self._changes()]),
            name=None if options.name is None else str(options.name),
        )

    def _changes(self) -> list[str]:
        """How results describe the parameters that the options hold."""
        options, fixes = self.options, self.options.fixes
        is_fitted = options.at_best_fit and not options.blind
        later = {name: value for name, value in fixes.items() if is_fitted and value is None}
        now = {name: value for name, value in fixes.items() if name not in later}
        stat_only = AT_NOMINAL if options.at_nominal or options.blind else AT_BEST_FIT
        found = [describe_fixes(now)] * bool(now) + [stat_only] * bool(options.stat_only)
        return found + [f"{describe_fixes(later)} at the best fit"] * bool(later)

    def _check_bounds(self, name: str, value: float) -> None:
        coefficient = self.coefficients.get(name)
        if coefficient and not coefficient.physical[0] <= value <= coefficient.physical[1]:
            raise InputError(f"{name!r} is fixed at {value:g}, outside its bounds")

    def _nominal(self, name: str) -> Any:
        """The nominal values of a parameter. One that is fixed already keeps its value."""
        if name in self.coefficients:
            return self.coefficients[name].value
        parameter = self.model.config.param_set(name)
        return np.where(
            parameter.suggested_fixed, parameter.suggested_init, nominal_values(parameter)
        )

    def _holding(self, values: Mapping[str, Any], tested: Names | None, profile: Names) -> Problem:
        model, config = self.model, self.model.config
        start, is_fixed = (
            np.array(config.suggested_init(), float),
            np.array(config.suggested_fixed()),
        )
        for name in values.keys() & set(config.parameters):
            start[config.par_slice(name)], is_fixed[config.par_slice(name)] = values[name], True
        # An unknown name counts as a coefficient, so that ``set_up`` refuses it.
        others = set(config.parameters) - set(self.coefficients)
        held = {name: float(np.ravel(v)[0]) for name, v in values.items() if name not in others}
        overrides = Overrides(init_pars=start, fixed_params=is_fixed)
        blind = self.options.blind
        return set_up(
            self.data, model, tested, profile, blind=blind, overrides=overrides, held=held
        )
