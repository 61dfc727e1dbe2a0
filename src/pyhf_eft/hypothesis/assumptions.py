"""Check how far a fit is from the Gaussian limit.

There are two measures. The mean shift comes from non-linear nuisance parameters. The effective
number of events measures the skewness of the Poisson counts. The thresholds on both are empirical,
and docs/validation.md has the measurements of coverage behind them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.mean_shift import chief_causes, mean_shift
from pyhf_eft.hypothesis.nominal_pulls import second_truth
from pyhf_eft.polynomial import format_monomial
from pyhf_eft.remarks import Remark, warning
from pyhf_eft.workspace.names import listing

#: The largest mean shift, in σ, for which the asymptotic distribution is trusted. In the measured
#: model, its coverage is off by one percentage point at about 0.08σ.
MAX_ASYMPTOTIC_SHIFT = 0.06
#: The largest mean shift for which ``corrected`` is trusted. In the same model, its coverage is off
#: by one percentage point at about this shift.
MAX_CORRECTED_SHIFT = 0.18
#: The fewest effective events for which the asymptotic coverage of a single bin was found to be
#: right to about one percentage point.
_MIN_EFFECTIVE_EVENTS = 20.0

#: A nuisance parameter this close to a bound counts as at it. The minimiser puts a parameter
#: exactly on a bound that holds it back, so the value matters little.
_AT_BOUND_DISTANCE = 1e-6


class Concern(NamedTuple):
    """A reason why a method may not hold, as a sentence."""

    cause: str
    #: Whether only toys remove it. Otherwise the method ``corrected`` does.
    needs_toys: bool = True

    @property
    def warning(self) -> Remark:
        """The warning for a result whose method was not left to ``auto``."""
        return warning("method", self.cause, "Use the method auto.", self.needs_toys)


def effective_events(fit: Fit) -> tuple[float, str]:
    """Return the effective number of events, and the name of the count that limits it most.

    It is the count of a single Poisson bin that is as skewed as the score of the most skewed
    template. The contributions of all counts, auxiliary ones included, are added without their
    signs, so they cannot cancel.
    """
    likelihood, information = fit.likelihood, fit.information
    lengths = np.linalg.norm(information.root, axis=0)
    if not likelihood.counts or not lengths.any():
        return math.inf, ""
    counts = likelihood.noise.counts
    means = likelihood.expected(fit.m, fit.theta)[counts]
    means[: len(likelihood.bins)] = 1 / information.weights
    scores = likelihood.scores(information)[counts] / np.where(lengths > 0, lengths, np.inf)
    skews = np.abs(scores) ** 3 * means[:, None]
    worst = skews[:, skews.sum(axis=0).argmax()]
    return max(float(worst.sum()), 1e-100) ** -2, likelihood.name_of(int(counts[worst.argmax()]))


def empty_bins(problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
    """A concern if a term fills a bin whose rate is 0, which makes the information infinite."""
    for fit in fits:
        information, likelihood = fit.information, fit.likelihood
        for index, term in np.argwhere(
            (information.rates[:, None] <= 0) & (information.terms != 0)
        ):
            cause = (
                f"At {problem.describe(fit.c)} the yield in bin {likelihood.bins[index]} is 0 but "
                f"the term {format_monomial(likelihood.monomials[term])} fills it, so no "
                "asymptotic distribution holds."
            )
            return [Concern(cause)]
    return []


def require_asymptotics(problem: Problem, fit: Fit) -> None:
    """Raise if no asymptotic distribution exists at this fit."""
    if fit.likelihood.counts and (found := empty_bins(problem, [fit])):
        raise AsymptoticsError(found[0].cause)


def far_from_gaussian(problem: Problem, fits: Sequence[Fit], max_shift: float) -> list[Concern]:
    """The reasons not to trust the Gaussian limit at these fits, each for its worst case."""
    found = []
    shift, fit = max(((np.linalg.norm(mean_shift(f)), f) for f in fits), key=lambda pair: pair[0])
    if shift > max_shift:
        cause = (
            f"Non-linear nuisance parameters, chiefly {chief_causes(fit)}, shift the mean by "
            f"{shift:.2f}σ at {problem.describe(fit.c)}, so the asymptotic coverage may be off by "
            "more than one percentage point."
        )
        found.append(Concern(cause, bool(shift > MAX_CORRECTED_SHIFT)))
    (events, name), fit = min(((effective_events(f), f) for f in fits), key=lambda pair: pair[0])
    if events < _MIN_EFFECTIVE_EVENTS:
        cause = (
            f"Few events carry the sensitivity at {problem.describe(fit.c)}: in effect "
            f"{events:.2g}, chiefly in {name}."
        )
        found.append(Concern(cause))
    found += _at_bounds(problem, fits)
    return found if any(one.needs_toys for one in found) else found + true_pulls(problem, fits)


def _at_bounds(problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
    nuisances = problem.likelihood.nuisances
    for fit in fits:
        gap = np.minimum(fit.theta - nuisances.lower, nuisances.upper - fit.theta)
        stuck = np.flatnonzero((gap < _AT_BOUND_DISTANCE) & (nuisances.lower < nuisances.upper))
        if names := listing(sorted(nuisances.names[i] for i in stuck)):
            place = problem.describe(fit.c)
            return [Concern(f"A nuisance parameter is at its bound at {place}: {names}.")]
    return []


def true_pulls(problem: Problem, fits: Sequence[Fit]) -> list[Concern]:
    """A concern if the distribution of q at one of the fits depends on the true pulls."""
    for fit in fits:
        if other := second_truth(problem, fit):
            cause = (
                f"At {problem.describe(fit.c)}, one-sided variations, chiefly "
                f"{chief_causes(other)}, make the distribution of q depend on the true pulls. A "
                "set that takes the fitted pulls as true can be too tight."
            )
            return [Concern(cause)]
    return []
