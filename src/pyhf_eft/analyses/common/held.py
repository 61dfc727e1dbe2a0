"""Hold parameters at the global fit, and check whether their nominal values fit the data."""

from __future__ import annotations

import numpy as np
from scipy import special

from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Problem, coefficients_of, set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, warning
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


@single_threaded
def fixed_at_best_fit(workspace: Workspace) -> Workspace:
    """A copy in which each measurement fixes its constrained parameters at its own global fit."""
    spec = files.read(workspace)
    for index, measurement in enumerate(spec["measurements"]):
        config = measurement["config"]
        names = [*workspace.coefficients, *dict(workspace.modifiers)]
        poi = config["poi"] if config["poi"] in names else None
        model = workspace.model(measurement_index=index, poi_name=poi)
        if not (tested := [poi] if poi else coefficients_of(model)):
            raise InputError(
                f"{workspace.source}: there is no parameter of interest to fit; name one with "
                "--poi, or hold the nominal values with --at-nominal (at_nominal=True)"
            )
        fitted = best_parameters(set_up(workspace.data(model), model, tested), seed=0)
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
    return workspace.edited(spec)


def best_parameters(problem: Problem, seed: int) -> Array:
    """The global fit, as pyhf's list of parameters."""
    best = Profile(problem, seed).best
    if not np.isfinite(best.deviance):
        raise InputError("the data are impossible in this model, so there is no best fit to hold")
    return problem.pars(best.c, best.theta)


def nominal_doubts(problem: Problem, free: Problem, seed: int) -> list[Remark]:
    """The warning for a stat.-only model whose nominal values do not describe the data."""
    nominal, best = Profile(problem, seed), Profile(free, seed).best
    q, bins = nominal.q(best.c[problem.mask]), len(problem.likelihood.bins)
    if q < _MAX_SHIFT_Q and special.chdtrc(bins, nominal.best.deviance) > _MIN_FIT_PVALUE:
        return []
    cause = (
        "The nominal values of the nuisance parameters do not fit the data, and can fake a signal: "
        f"−2 ln L is {nominal.best.deviance:.3g} above the saturated model for {bins} bins, and "
        f"the best fit of {few(problem.tested)} lies {np.sqrt(q):.1f} statistical errors from "
        "that of the full model."
    )
    return [warning("nominal values", cause, "Hold the parameters at the best fit instead.")]
