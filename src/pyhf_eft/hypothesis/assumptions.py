"""Check how far a fit is from the Gaussian limit, and word the warnings about it.

There are two measures. The mean shift comes from non-linear nuisance parameters. The effective
number of events measures the skewness of the Poisson counts. The thresholds on both are empirical,
and docs/validation.md has the measurements of coverage behind them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.global_search import Found
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.mean_shift import mean_shift
from pyhf_eft.hypothesis.nominal_pulls import second_truth
from pyhf_eft.polynomial import Array, format_monomial
from pyhf_eft.results.caveats import Caveat
from pyhf_eft.surfaces.lowest import MIN_AGREEING_SEARCHES

#: The largest mean shift, in σ, for which the asymptotic distribution is trusted. In the measured
#: model, its coverage is off by one percentage point at about 0.08σ.
_MAX_ASYMPTOTIC_SHIFT = 0.06
#: The largest mean shift for which ``corrected`` is trusted. In the same model, its coverage is off
#: by one percentage point at about this shift.
_MAX_CORRECTED_SHIFT = 0.18
#: The fewest effective events for which the asymptotic coverage of a single bin was found to be
#: right to about one percentage point.
_MIN_EFFECTIVE_EVENTS = 20.0

#: A nuisance parameter this close to a bound counts as at it. The minimiser puts a parameter
#: exactly on a bound that holds it back, so the value matters little.
_AT_BOUND_DISTANCE = 1e-6
#: A positive rate below this counts as 0. It is a thousand times the least rate that fits allow.
_AT_ZERO_RATE = 1e-7
#: A fit that stopped early has too high a q, which is harmless if the point is accepted anyway.
#: Below this q it is, even at 68% at the end of a half-line, where the critical value is 0.22.
_MAX_ACCEPTED_Q = 0.2

ADVICE = "Use --method auto (method='auto')"


class Concern(NamedTuple):
    """A reason why a method may not hold, as a sentence, and the cheapest method that would."""

    cause: str
    remedy: str
    kind: str = ""

    def __str__(self) -> str:
        return f"{self.cause} {ADVICE}, which here means --method {self.remedy}."


def concern_warnings(found: Sequence[Concern]) -> list[str]:
    """Return a warning for each concern. The last one names the method that removes them all."""
    if not found:
        return []
    remedy = "toys" if any(concern.remedy == "toys" for concern in found) else "corrected"
    texts = [*(concern.cause for concern in found[:-1]), str(found[-1]._replace(remedy=remedy))]
    return [
        Caveat(text, f"{concern.kind}, {remedy}")
        for text, concern in zip(texts, found, strict=True)
    ]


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


def _filled_empty_bin(problem: Problem, fit: Fit) -> str | None:
    """A message if a term fills a bin whose rate is 0, which makes the information infinite."""
    information = fit.information
    filled = np.argwhere((information.rates[:, None] <= 0) & (information.terms != 0))
    if not len(filled):
        return None
    index, term = filled[0]
    return (
        f"At {problem.describe(fit.c)} the yield in bin {fit.likelihood.bins[index]} is 0 but the "
        f"term {format_monomial(fit.likelihood.monomials[term])} fills it, so no asymptotic "
        "distribution holds."
    )


def require_asymptotics(problem: Problem, fit: Fit) -> None:
    """Raise if no asymptotic distribution exists at this fit."""
    if fit.likelihood.counts and (cause := _filled_empty_bin(problem, fit)):
        raise AsymptoticsError(str(Concern(cause, "toys")))


def concerns(problem: Problem, fits: Iterable[Fit], method: str) -> list[Concern]:
    """Return the reasons not to trust an asymptotic result that rests on these fits."""
    valid = [fit for fit in fits if np.isfinite(fit.deviance)]
    if method == "toys" or not valid or not problem.likelihood.counts:
        return []
    empty = (_filled_empty_bin(problem, fit) for fit in valid)
    found = [Concern(cause, "toys", "empty bin") for cause in empty if cause and method != "wilks"][
        :1
    ]
    shift, fit = max(((np.linalg.norm(mean_shift(f)), f) for f in valid), key=lambda pair: pair[0])
    if shift > (_MAX_CORRECTED_SHIFT if method == "corrected" else _MAX_ASYMPTOTIC_SHIFT):
        cause = (
            f"Non-linear nuisance parameters shift the mean by {shift:.2f}σ at "
            f"{problem.describe(fit.c)}, so the coverage may be off by more than one percentage "
            "point."
        )
        found.append(
            Concern(cause, "toys" if shift > _MAX_CORRECTED_SHIFT else "corrected", "mean shift")
        )
    (events, name), fit = min(((effective_events(f), f) for f in valid), key=lambda pair: pair[0])
    if events < _MIN_EFFECTIVE_EVENTS:
        cause = (
            f"Few events carry the sensitivity at {problem.describe(fit.c)}: in effect "
            f"{events:.2g}, chiefly in {name}."
        )
        found.append(Concern(cause, "toys", "few events"))
    causes = (_at_bound(problem, fit) for fit in valid)
    found += [Concern(cause, "toys", "at bound") for cause in causes if cause][:1]
    needs_toys = any(concern.remedy == "toys" for concern in found)
    if not needs_toys and (by_pulls := _depends_on_pulls(problem, valid)):
        found.append(Concern(by_pulls, "toys", "true pulls"))
    return found


def _at_bound(problem: Problem, fit: Fit) -> str | None:
    nuisances = problem.likelihood.nuisances
    gap = np.minimum(fit.theta - nuisances.lower, nuisances.upper - fit.theta)
    stuck = np.flatnonzero((gap < _AT_BOUND_DISTANCE) & (nuisances.lower < nuisances.upper))
    if not len(stuck):
        return None
    names = sorted(nuisances.names[i] for i in stuck)
    listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    return f"A nuisance parameter is at its bound at {problem.describe(fit.c)}: {listed}."


def best_fit_warnings(profile: Profile) -> list[str]:
    """Return the warnings about the global fit and about the search for it."""
    problem, best = profile.problem, profile.best
    messages = search_doubts(profile)
    if not problem.likelihood.counts:
        return messages
    rates = problem.likelihood.rates(best.m[None], best.theta[None])[0]
    if np.any((rates > 0) & (rates < _AT_ZERO_RATE)):
        messages.append("The best fit lies where a yield is 0, at the edge of the model.")
    if problem.likelihood.is_infinite(best.c).any():
        messages.append(
            "The best fit runs off to infinity, where a normalisation cancels the growth of the "
            "terms. Its value means nothing, but q has converged."
        )
    return messages


def construction_warnings(problem: Problem, fits: Iterable[Fit]) -> list[str]:
    """Return a warning if it matters that plain toys are generated at the fitted pulls alone."""
    cause = _depends_on_pulls(problem, fits)
    if cause is None:
        return []
    text = f"{cause} Plain toys take the fitted ones, and their sets can be too tight. {ADVICE}."
    return [Caveat(text, "true pulls")]


def _depends_on_pulls(problem: Problem, fits: Iterable[Fit]) -> str | None:
    """A sentence that says so if the distribution of q at a fit depends on the true pulls."""
    for fit in fits:
        if fit.likelihood.counts and np.isfinite(fit.deviance) and second_truth(problem, fit):
            return (
                f"At {problem.describe(fit.c)}, one-sided variations make the distribution of q "
                "depend on the true pulls."
            )
    return None


def run_off_warnings(profile: Profile, points: Iterable[Array]) -> list[str]:
    """Return a warning if a result rests on fits in which profiled coefficients are infinite."""
    fits = [profile.best, *map(profile.at, points)]
    names = sorted({name for fit in fits for name in profile.runs_off(fit)})
    if not names:
        return []
    return [
        f"Fits that this result rests on run off to infinity in {', '.join(names)}, where the "
        "ratios level off. q may be too high there, so that values are excluded wrongly, and the "
        "EFT does not hold. State bounds on the profiled coefficients."
    ]


def search_doubts(profile: Profile) -> list[str]:
    """The warnings for searches that may have missed a minimum."""
    found, problem = profile.found, profile.problem
    messages = weak_minimum(found)
    if found.out_of_budget:
        messages.append(
            "The search could not prove that it found every minimum and piece, since it ran out of "
            "its budget. The usual cause is more coefficients than the data can tell apart."
        )
    doubtful = (point for point in profile.unconverged if profile.q(point) > _MAX_ACCEPTED_Q)
    places = [problem.describe(point) for point in doubtful]
    if places or not found.converged:
        which = f"fit at {places[0]}" if places else "global fit"
        text = (
            f"The {which} ran out of steps, so q is not reliable there, and a value may be "
            "excluded wrongly. State bounds on the coefficients."
        )
        messages.append(Caveat(text, "out of steps"))
    return messages


def weak_minimum(found: Found, place: str = "") -> list[str]:
    """The warning for a minimum, global or at a place, that too few searches reached."""
    if found.reached is None or found.reached >= MIN_AGREEING_SEARCHES:
        return []
    what = f"The minimum at {place}" if place else "The global minimum"
    text = (
        f"{what} was reached by only {found.reached} of {found.started} independent searches, so "
        "there may be a lower one. Compare with the result of another --seed (Method(seed=...))."
    )
    # Every q rests on the global minimum, so that is the worst one to miss.
    return [Caveat(text, "weak minimum", -found.reached if place else math.inf)]


def profiling_warnings(problem: Problem, method: str) -> list[str]:
    """Return a warning if the distribution of q depends on the true profiled coefficients."""
    powers, others = problem.likelihood.basis.powers, ~problem.mask
    curved = powers[powers.sum(axis=1) > 1][:, others].any()
    bounded = np.isfinite([problem.box.lower[others], problem.box.upper[others]]).any()
    if method == "wilks" or not (curved or bounded):
        return []
    return [
        "The distribution of q takes the profiled coefficients' fitted values as the true ones."
    ]
