"""Set up a problem in which parameters are held at their best fit, or at their nominal values.

For the best fit, a global fit comes first and gives the values to hold. For the nominal values, the
fit with them is compared with that of the full model, and a poor one gets a warning.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Overrides, Problem, coefficients_of, set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import few
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import record

#: The recorded change of a model whose constrained parameters are held at the global fit.
AT_BEST_FIT = "stat. only at the best fit"
#: Nominal values get a warning if they move the best fit by this q, which is one statistical error.
_MAX_SHIFT_Q = 1.0
#: Nominal values also get a warning if the goodness of fit with them is below this p-value. A
#: higher one would catch more wrong values, but would also warn more often by chance.
_MIN_FIT_PVALUE = 0.01


@dataclass(frozen=True)
class Held:
    """A request to hold parameters, which ``Options`` stores in the model's attribute ``held``.

    The global fit depends on which coefficients an analysis frees, so each analysis carries out the
    request itself, in :func:`prepare_problem`.
    """

    seed: int
    #: The parameters to hold at the global fit.
    at_best_fit: tuple[str, ...] = ()
    #: Which of pyhf's parameters would be fixed if the model were not stat. only.
    fixed_otherwise: tuple[bool, ...] = ()


def prepare_problem(
    data: Any,
    model: Any,
    tested: str | Sequence[str] | None,
    profile: str | Sequence[str] = (),
    *,
    blind: bool = False,
    held: Mapping[str, float] | None = None,
) -> Problem:
    """Call ``set_up``, and carry out the model's :class:`Held` request if it has one.

    The argument ``held`` is separate from that request: it gives the values of coefficients that
    are neither tested nor profiled.
    """
    problem = set_up(data, model, tested, profile, blind=blind, held=held)
    request: Held | None = getattr(model, "held", None)
    if request and request.at_best_fit:
        return _hold_at_best_fit(problem, data, request, blind, held or {})
    if request:
        free = set_up(
            data,
            model,
            tested,
            profile,
            held=held,
            overrides=Overrides(fixed_params=request.fixed_otherwise),
        )
        return replace(
            problem, notes=(*problem.notes, *_nominal_fit_warnings(problem, free, request.seed))
        )
    return problem


@single_threaded
def fixed_at_best_fit(workspace: Workspace) -> Workspace:
    """A copy in which each measurement fixes its constrained parameters at its own global fit."""
    spec = files.read(workspace)
    for index, measurement in enumerate(spec["measurements"]):
        config = measurement["config"]
        poi = config["poi"] if config["poi"] in _parameter_names(workspace) else None
        model = workspace.model(measurement_index=index, poi_name=poi)
        if not (tested := [poi] if poi else coefficients_of(model)):
            raise InputError(
                f"{workspace.source}: there is no parameter of interest to fit; name one with "
                "--poi, or hold the nominal values with --at-nominal (at_nominal=True)"
            )
        fitted = _best_parameters(set_up(workspace.data(model), model, tested), seed=0)
        # The model may have given templates Monte Carlo errors of their own, which are held too.
        spec["channels"] = files.read(model.spec["channels"])
        settings = {one["name"]: dict(one) for one in model.spec["parameters"]}
        for name in model.config.auxdata_order:
            values = fitted[model.config.par_slice(name)]
            setting = settings.setdefault(name, {"name": name})
            setting.update(fixed=True, inits=values.tolist())
            # pyhf refuses a value outside the bounds that it suggests.
            low, high = np.transpose(model.config.param_set(name).suggested_bounds)
            if np.any((values < low) | (values > high)):
                bounds = np.minimum(low, values), np.maximum(high, values)
                setting["bounds"] = np.transpose(bounds).tolist()
        config["parameters"] = list(settings.values())
    record(spec, AT_BEST_FIT)
    return Workspace(spec, source=workspace.source)


def _parameter_names(workspace: Workspace) -> set[str]:
    return {*workspace.coefficients, *dict(workspace.modifiers)}


def _best_parameters(problem: Problem, seed: int) -> Array:
    """The global fit, as pyhf's list of parameters."""
    best = Profile(problem, seed).best
    if not np.isfinite(best.deviance):
        raise InputError("the data are impossible in this model, so there is no best fit to hold")
    return problem.pars(best.c, best.theta)


def _hold_at_best_fit(
    problem: Problem, data: Any, request: Held, blind: bool, held: Mapping[str, float]
) -> Problem:
    """The problem with the requested parameters fixed at their values in the global fit."""
    model = problem.model
    names = set(request.at_best_fit).intersection(model.config.parameters)
    coefficients = sorted(names.intersection(model.config.coefficients).difference(problem.tested))
    all_free = problem
    if coefficients:
        all_free = set_up(
            data, model, problem.tested, [*problem.profiled, *coefficients], blind=blind, held=held
        )
    fitted = _best_parameters(all_free, request.seed)
    values, is_fixed = problem.parameters.values.copy(), problem.parameters.fixed.copy()
    for name in names.difference(problem.tested):
        indices = model.config.par_slice(name)
        values[indices], is_fixed[indices] = fitted[indices], True
    fitted_coefficients = {
        name: float(fitted[model.config.par_slice(name)][0]) for name in coefficients
    }
    overrides = Overrides(init_pars=values, fixed_params=is_fixed)
    profiled = [name for name in problem.profiled if name not in fitted_coefficients]
    final = set_up(
        data,
        model,
        problem.tested,
        profiled,
        blind=blind,
        overrides=overrides,
        held={**held, **fitted_coefficients},
    )
    notes = [
        f"{name} is held at {c:g}, not at 0, also in the SM hypothesis."
        for name, c in fitted_coefficients.items()
        if c
    ]
    return replace(final, notes=(*final.notes, *notes))


def _nominal_fit_warnings(problem: Problem, free: Problem, seed: int) -> list[str]:
    """The warning for a stat.-only model whose nominal values do not describe the data."""
    nominal, best = Profile(problem, seed), Profile(free, seed).best
    q, bins = nominal.q(best.c[problem.mask]), len(problem.likelihood.bins)
    if q < _MAX_SHIFT_Q and special.chdtrc(bins, nominal.best.deviance) > _MIN_FIT_PVALUE:
        return []
    return [
        "The nominal values of the nuisance parameters do not fit the data: −2 ln L is "
        f"{nominal.best.deviance:.3g} above the saturated model for {bins} bins, and the best fit "
        f"of {few(problem.tested)} lies {np.sqrt(q):.1f} statistical errors from that of the full "
        "model. They can fake a signal. Leave out --at-nominal (at_nominal=True) for the "
        "stat.-only scan of a paper."
    ]
