"""The remarks on the fits that a result rests on, and on the searches for them."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from pyhf_eft.fitting.global_search import Found
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, warning
from pyhf_eft.surfaces.lowest import MIN_AGREEING_SEARCHES
from pyhf_eft.workspace.names import listing

#: A positive rate below this counts as 0. It is a thousand times the least rate that fits allow.
_AT_ZERO_RATE = 1e-7
#: A fit that stopped early has too high a q, which is harmless if the point is accepted anyway.
#: Below this q it is, even at 68% at the end of a half-line, where the critical value is 0.22.
_MAX_ACCEPTED_Q = 0.2


def best_fit_remarks(profile: Profile) -> list[Remark]:
    """The remarks on the global fit and on the search for it."""
    likelihood, best, remarks = profile.problem.likelihood, profile.best, search_doubts(profile)
    if not likelihood.counts:
        return remarks
    rates = likelihood.rates(best.m[None], best.theta[None])[0]
    if bins := listing(np.array(likelihood.bins)[(rates > 0) & (rates < _AT_ZERO_RATE)]):
        cause = f"The best fit lies at the edge of the model, where the yield in {bins} is 0."
        remarks.append(note("best fit at the edge", cause))
    if names := listing(np.array(likelihood.coefficients)[likelihood.is_infinite(best.c)]):
        cause = (
            f"The best fit runs off to infinity in {names}, where a normalisation cancels the "
            "growth of the terms. q has converged all the same."
        )
        remarks.append(warning("runs off", cause, "Do not quote that best fit.", -1.0))
    return remarks


def run_offs(profile: Profile, points: Iterable[Array]) -> list[Remark]:
    """A warning if a result rests on fits in which profiled coefficients are infinite."""
    fits = [profile.best, *map(profile.at, points)]
    if not (names := sorted({name for fit in fits for name in profile.runs_off(fit)})):
        return []
    cause = (
        f"Fits that this result rests on run off to infinity in {listing(names)}, where the ratios "
        "level off. q may be too high there, and the EFT does not hold."
    )
    return [warning("runs off", cause, "State bounds on those coefficients.")]


def search_doubts(profile: Profile) -> list[Remark]:
    """The remarks on searches that may have missed a minimum."""
    found, problem = profile.found, profile.problem
    names = listing(problem.likelihood.coefficients)
    # Every q rests on the global minimum, so that is the worst one to miss.
    remarks = weak_minimum(found, f"The global minimum in {names}", math.inf)
    if found.out_of_budget:
        cause = (
            "The search could not prove that it found every minimum and piece, since it ran out of "
            "its budget. The usual cause is more coefficients than the data can tell apart."
        )
        remarks.append(note("no proof", cause))
    doubtful = (point for point in profile.unconverged if profile.q(point) > _MAX_ACCEPTED_Q)
    places = [problem.describe(point) for point in doubtful]
    if places or not found.converged:
        which = f"fit at {places[0]}" if places else f"global fit of {names}"
        cause = f"The {which} ran out of steps, so a value may be excluded wrongly."
        remarks.append(warning("out of steps", cause, "State bounds on the coefficients."))
    return remarks


def weak_minimum(found: Found, what: str, severity: float = 0.0) -> list[Remark]:
    """The warning for a minimum that too few searches reached."""
    if found.reached is None or found.reached >= MIN_AGREEING_SEARCHES:
        return []
    cause = (
        f"{what} is confirmed by fewer than {MIN_AGREEING_SEARCHES} of {found.started} independent "
        "searches, so there may be a lower one."
    )
    advice = "Compare with the result of another seed."
    return [warning("weak minimum", cause, advice, severity - found.reached)]
