"""How far a fit is from the Gaussian limit, and when to say so.

docs/validation.md has the coverage measurements behind the thresholds.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.fitting.local_fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.mean_shift import mean_shift
from pyhf_eft.polynomial import format_monomial

#: The mean shift, in σ, above which ``corrected`` is needed, and above which only toys will do.
SMALL_SHIFT = 0.06
LARGE_SHIFT = 0.18
#: The least effective number of events.
FEW_EVENTS = 20.0

TOYS = "Use --method toys (method='toys')."


def effective_events(fit: Fit) -> tuple[float, str]:
    """The count of one Poisson bin that is as skewed as the least Gaussian template's score.

    Also returns the bin that contributes most.
    """
    information = fit.information
    lengths = np.linalg.norm(information.root, axis=0)
    if not fit.likelihood.counts or not lengths.any():
        return math.inf, ""
    scores = information.scores / np.where(lengths > 0, lengths, np.inf)
    skews = np.abs(scores) ** 3 / information.weights[:, None]
    worst = skews[:, skews.sum(axis=0).argmax()]
    return max(float(worst.sum()), 1e-100) ** -2, fit.likelihood.bins[worst.argmax()]


def require_asymptotics(problem: Problem, fit: Fit) -> None:
    """Raise if a term fills a bin that is empty here, which makes the information infinite."""
    if not fit.likelihood.counts:
        return
    information = fit.information
    filled = np.argwhere((information.rates[:, None] <= 0) & (information.terms != 0))
    if len(filled):
        index, term = filled[0]
        raise AsymptoticsError(
            f"at {problem.describe(fit.c)} the yield in bin {fit.likelihood.bins[index]} is 0 "
            f"but the term {format_monomial(fit.likelihood.monomials[term])} fills it, so no "
            f"asymptotic distribution holds. {TOYS}"
        )


def assumption_warnings(problem: Problem, fits: Iterable[Fit], method: str) -> list[str]:
    """Why not to trust an asymptotic result that rests on these fits, and what to run instead."""
    valid = [fit for fit in fits if np.isfinite(fit.deviance)]
    if method == "toys" or not valid or not problem.likelihood.counts:
        return []
    messages = []
    shift, fit = max(((np.linalg.norm(mean_shift(f)), f) for f in valid), key=lambda pair: pair[0])
    if shift > (LARGE_SHIFT if method == "corrected" else SMALL_SHIFT):
        advice = TOYS if shift > LARGE_SHIFT else "Use --method corrected (method='corrected')."
        messages.append(
            f"Non-linear nuisance parameters shift the mean by {shift:.2f}σ at "
            f"{problem.describe(fit.c)}, so the coverage may be off by more than a point. {advice}"
        )
    (events, name), fit = min(((effective_events(f), f) for f in valid), key=lambda pair: pair[0])
    if events < FEW_EVENTS:
        messages.append(
            f"Few events carry the sensitivity at {problem.describe(fit.c)}: in effect "
            f"{events:.2g}, chiefly in bin {name}. {TOYS}"
        )
    nuisances = problem.likelihood.nuisances
    for fit in valid:
        gap = np.minimum(fit.theta - nuisances.lower, nuisances.upper - fit.theta)
        names = [
            nuisances.names[i]
            for i in np.flatnonzero((gap < 1e-6) & (nuisances.lower < nuisances.upper))
        ]
        if names:
            listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
            messages.append(
                f"A nuisance parameter is at its bound at {problem.describe(fit.c)}: {listed}. "
                f"If the bound is not physical, widen it. {TOYS}"
            )
            break
    return messages


def profiling_warnings(problem: Problem, method: str) -> list[str]:
    """Say so if the distribution of q depends on the true values of profiled coefficients."""
    powers, others = problem.likelihood.basis.powers, ~problem.mask
    curved = powers[powers.sum(axis=1) > 1][:, others].any()
    bounded = np.isfinite([problem.box.lower[others], problem.box.upper[others]]).any()
    if method == "wilks" or not (curved or bounded):
        return []
    return [
        "The distribution of q depends on the true values of the profiled coefficients, and their "
        "fitted values stand in. A 95% set has then been measured to cover as little as 94%, and "
        "up to 99.9% when the truth is near the SM, where it is wider than it need be. Measure "
        "it with 'coverage --refit' (refit=True)."
    ]
