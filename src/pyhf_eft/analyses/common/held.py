"""Set up a problem in which parameters are held at their best fit, or at their nominal values.

For ``at_best_fit``, a global fit comes first and gives the values to hold. For ``stat_only``, the
fit at the nominal values is compared with that of the full model, and a poor one gets a warning.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pyhf_eft.exceptions import InputError
from pyhf_eft.fitting.problem import Overrides, Problem, set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.results.base import few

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
    if request and not blind:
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
    best = Profile(all_free, request.seed).best
    fitted = all_free.pars(best.c, best.theta)
    if not np.isfinite(best.deviance):
        raise InputError("the data are impossible in this model, so there is no best fit to hold")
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
        "model. They can fake a signal. Use --at-best-fit (at_best_fit=True) for the stat.-only "
        "scan of a paper."
    ]
