"""Parameters that are held: at the global fit, or at nominal values that may not fit the data."""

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

#: Nominal values get a warning if they move the best fit by more than this q, which is one
#: statistical error, or if the goodness of fit with them is below this p-value.
_MOVED, _POOR_FIT = 1.0, 0.01


@dataclass(frozen=True)
class Held:
    """What a model's attribute ``held`` asks of each analysis.

    The global fit depends on which coefficients are free, so it cannot be made beforehand.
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
    """``set_up``, with what the model's ``held`` asks for."""
    problem = set_up(data, model, tested, profile, blind=blind, held=held)
    asked: Held | None = getattr(model, "held", None)
    if asked and asked.at_best_fit:
        return _at_best_fit(problem, data, asked, blind, held or {})
    if asked and not blind:
        free = set_up(
            data,
            model,
            tested,
            profile,
            held=held,
            overrides=Overrides(fixed_params=asked.fixed_otherwise),
        )
        return replace(problem, notes=(*problem.notes, *_misfit(problem, free, asked.seed)))
    return problem


def _at_best_fit(
    problem: Problem, data: Any, asked: Held, blind: bool, held: Mapping[str, float]
) -> Problem:
    model, names = (
        problem.model,
        set(asked.at_best_fit).intersection(problem.model.config.parameters),
    )
    coefficients = sorted(names.intersection(model.config.coefficients).difference(problem.tested))
    whole = problem
    if coefficients:
        whole = set_up(
            data, model, problem.tested, [*problem.profiled, *coefficients], blind=blind, held=held
        )
    best = Profile(whole, asked.seed).best
    fitted = whole.pars(best.c, best.theta)
    if not np.isfinite(best.deviance):
        raise InputError("the data are impossible in this model, so there is no best fit to hold")
    values, is_fixed = problem.parameters.values.copy(), problem.parameters.fixed.copy()
    for name in names.difference(problem.tested):
        own = model.config.par_slice(name)
        values[own], is_fixed[own] = fitted[own], True
    moved = {name: float(fitted[model.config.par_slice(name)][0]) for name in coefficients}
    overrides = Overrides(init_pars=values, fixed_params=is_fixed)
    profiled = [name for name in problem.profiled if name not in moved]
    final = set_up(
        data,
        model,
        problem.tested,
        profiled,
        blind=blind,
        overrides=overrides,
        held={**held, **moved},
    )
    notes = [
        f"{name} is held at {c:g}, not at 0, also in the SM hypothesis."
        for name, c in moved.items()
        if c
    ]
    return replace(final, notes=(*final.notes, *notes))


def _misfit(problem: Problem, free: Problem, seed: int) -> list[str]:
    """The warning for a stat.-only model whose nominal values do not describe the data."""
    nominal, best = Profile(problem, seed), Profile(free, seed).best
    q, bins = nominal.q(best.c[problem.mask]), len(problem.likelihood.bins)
    if q < _MOVED and special.chdtrc(bins, nominal.best.deviance) > _POOR_FIT:
        return []
    return [
        "The nominal values of the nuisance parameters do not fit the data: −2 ln L is "
        f"{nominal.best.deviance:.3g} above the saturated model for {bins} bins, and the best fit "
        f"of {few(problem.tested)} lies {np.sqrt(q):.1f} statistical errors from that of the full "
        "model. They can fake a signal. Use --at-best-fit (at_best_fit=True) for the stat.-only "
        "scan of a paper."
    ]
